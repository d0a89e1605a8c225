//! What an agent is doing now.

use std::net::SocketAddr;

use mcptt_net::telemetry::Drops;
use mcptt_proto::delivery::Channel;
use mcptt_proto::terms::{Urgency, VoiceFormat};
use mcptt_proto::ue::{FloorState, Frames};
use mcptt_proto::{GroupId, Tmgi, UserId};
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Status {
    pub user: UserId,
    pub registered: bool,
    pub server: Option<String>,
    /// Why the agent is not registered.
    pub reason: Option<String>,
    pub groups: Vec<GroupStatus>,
    pub bearers: Vec<BearerStatus>,
    #[schema(value_type = Option<String>)]
    pub rtp_in: Option<SocketAddr>,
    #[schema(value_type = std::collections::BTreeMap<String, std::collections::BTreeMap<String, u64>>)]
    pub dropped: Drops,
}

/// Its counts add up over all of the group's sessions.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct GroupStatus {
    pub id: GroupId,
    /// The SIP Call-ID, or off-network the call's ID.
    pub session: Option<String>,
    /// Why there is no session.
    pub reason: Option<String>,
    pub sip_sessions: u64,
    pub urgency: Urgency,
    pub voice: Option<VoiceFormat>,
    /// Our unicast ports, as the SDP gives them.
    #[schema(value_type = Option<String>)]
    pub voice_address: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    pub floor_address: Option<SocketAddr>,
    pub channel: Channel,
    pub bearer: Option<Tmgi>,
    /// Why the channel is unicast.
    pub not_mbms: Option<String>,
    pub floor: FloorState,
    pub pressed: bool,
    pub talkers: Vec<UserId>,
    /// Off-network: who is in the call and in range, with this user.
    pub participants: Option<Vec<UserId>>,
    pub switches: u64,
    pub frames: Frames,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct BearerStatus {
    pub tmgi: Tmgi,
    #[schema(value_type = Option<String>)]
    pub general_purpose: Option<SocketAddr>,
    pub heard: bool,
    /// Why its general purpose subchannel is not joined.
    pub reason: Option<String>,
}
