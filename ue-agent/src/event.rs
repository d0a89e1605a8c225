//! What an agent tells its user as it happens.

use mcptt_proto::terms::Urgency;
use mcptt_proto::ue::Event;
use mcptt_proto::wire::floor::DenyCause;
use mcptt_proto::{GroupId, Tmgi, UserId};
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum AgentEvent {
    Registered {
        server: String,
    },
    Unregistered {
        reason: String,
    },
    /// The agent is in the group's call, under this SIP Call-ID, or off-network the call's ID.
    Joined {
        group: GroupId,
        session: String,
    },
    Left {
        group: GroupId,
        reason: String,
    },
    JoinFailed {
        group: GroupId,
        reason: String,
    },
    Urgency {
        group: GroupId,
        urgency: Urgency,
    },
    /// A bearer's general purpose subchannel began or ceased to be heard.
    Coverage {
        tmgi: Tmgi,
        heard: bool,
    },
    /// The group goes on without a server.
    OffNetwork {
        group: GroupId,
        reason: String,
    },
    /// It is back with the server.
    OnNetwork {
        group: GroupId,
    },
    /// Off-network: who is now in the call and in range.
    Participants {
        group: GroupId,
        participants: Vec<UserId>,
    },
    /// A press failed in signalling, before any Floor Request. Or off-network it was sent to call
    /// setup, and its answer is still to come.
    Denied {
        group: GroupId,
        cause: DenyCause,
        detail: String,
    },
    /// The signalling for a press had no answer.
    Timeout {
        group: GroupId,
    },
    /// From floor control or the switch, under the event's own `type`.
    #[serde(untagged)]
    Call {
        group: GroupId,
        #[serde(flatten)]
        event: Event,
    },
}
