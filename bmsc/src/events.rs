//! What `/v1/events` tells.

use std::net::SocketAddr;

use mcptt_proto::delivery::Channel;
use mcptt_proto::terms::Urgency;
use mcptt_proto::{GroupId, Tmgi, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Event {
    Registered {
        user: UserId,
    },
    Unregistered {
        user: UserId,
        reason: Departure,
    },
    CallStarted {
        group: GroupId,
    },
    CallEnded {
        group: GroupId,
    },
    Joined {
        group: GroupId,
        user: UserId,
        session: String,
    },
    Left {
        group: GroupId,
        user: UserId,
        session: String,
        reason: Departure,
    },
    Talkers {
        group: GroupId,
        talkers: Vec<UserId>,
    },
    Urgency {
        group: GroupId,
        urgency: Urgency,
    },
    Switched {
        group: GroupId,
        user: UserId,
        channel: Channel,
    },
    Mapped {
        group: GroupId,
        tmgi: Tmgi,
        #[schema(value_type = String)]
        address: SocketAddr,
    },
    Unmapped {
        group: GroupId,
        tmgi: Tmgi,
    },
    Suspended {
        tmgi: Tmgi,
    },
    Resumed {
        tmgi: Tmgi,
    },
}

/// Why a session or a registration ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Departure {
    HungUp,
    /// The same user joined again.
    Replaced,
    LoggedOff,
    /// It was not refreshed in time.
    Expired,
    Deaffiliated,
    /// The directory no longer allows it.
    Removed,
    Unreachable,
    /// The UE no longer knows the session, as after its restart.
    Forgotten,
    CallEnded,
    /// The call went on at another node of the cluster.
    Moved,
    /// The server was killed. Only usage records say this.
    Interrupted,
}
