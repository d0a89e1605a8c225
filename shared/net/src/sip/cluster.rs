//! Our headers for a cluster, in which each group's call has one owner among the nodes.

use std::fmt;

use super::{Message, Target};

/// In Supported: the client follows its groups from node to node, and wants to be told of a move.
pub const OPTION: &str = "mcptt-cluster";
/// In the 200 to a REGISTER: where this very node is reached. Only a node of a cluster sends it.
pub const NODE: &str = "MCPTT-Node";
/// An [`Owner`], or [`NO_OWNER`].
pub const OWNER: &str = "MCPTT-Owner";
pub const NO_OWNER: &str = "unknown";
/// In an INVITE: the Call-ID of the session on another node that this one takes over from.
pub const CONTINUES: &str = "MCPTT-Continues";

/// Written `quic://10.0.0.2:5061;epoch=17`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Owner {
    pub node: Target,
    /// etcd's revision when the node got the group. A later owner has a higher one.
    pub epoch: u64,
}

impl Owner {
    pub fn named_in<Line>(message: &Message<Line>) -> Option<Self> {
        let (node, epoch) = message.header(OWNER)?.split_once(";epoch=")?;
        Some(Self { node: node.parse().ok()?, epoch: epoch.trim().parse().ok()? })
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{};epoch={}", self.node, self.epoch)
    }
}
