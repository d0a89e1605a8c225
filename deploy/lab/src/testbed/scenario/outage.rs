//! The servers of a scenario, and what befalls them.

use std::fmt;
use std::time::Duration;

use mcptt_net::config::{duration, optional_duration};
use mcptt_proto::GroupId;
use serde::{Deserialize, Serialize};

use super::Repeat;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Cluster {
    pub nodes: usize,
    /// Its members.
    pub etcd: usize,
    /// Groups with no members, which only need an owner.
    pub idle_groups: usize,
}

impl Default for Cluster {
    fn default() -> Self {
        Self { nodes: 3, etcd: 3, idle_groups: 0 }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Outage {
    pub of: Victim,
    /// Whose owner, for `of: owner`. By default the first group's.
    pub group: Option<GroupId>,
    #[serde(default)]
    pub how: Blow,
    #[serde(with = "duration")]
    pub at: Duration,
    /// Without it, to the end.
    #[serde(default, rename = "for", with = "optional_duration")]
    pub length: Option<Duration>,
    pub repeat: Option<Repeat>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Victim {
    /// The server, or every node.
    Bmsc,
    Owner,
    /// The first node, and with each repeat the one after.
    NextNode,
    /// Every member.
    Etcd,
    EtcdLeader,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Blow {
    /// SIGKILL, and a new start at the end.
    #[default]
    Kill,
    /// SIGTERM, and a new start at the end, once it has stopped.
    Stop,
    /// SIGSTOP, and SIGCONT at the end.
    Freeze,
    /// Its link to etcd goes down.
    CutFromEtcd,
    /// It reaches neither etcd nor the other nodes, but still the UEs.
    Isolate,
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let victim = match self.of {
            Victim::Bmsc => "bmsc",
            Victim::Owner => "the owner",
            Victim::NextNode => "the next node",
            Victim::Etcd => "etcd",
            Victim::EtcdLeader => "etcd's leader",
        };
        let blow = match self.how {
            Blow::Kill => "killed",
            Blow::Stop => "stopped",
            Blow::Freeze => "frozen",
            Blow::CutFromEtcd => "cut off from etcd",
            Blow::Isolate => "cut off from etcd and the other nodes",
        };
        write!(f, "{victim} {blow}")
    }
}
