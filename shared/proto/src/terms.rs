//! What signalling settles between a UE and the server, for the call's machines to act on.

use serde::{Deserialize, Serialize};

use crate::Ssrc;

/// How urgent a call, or a request for its floor, is. Later ones outrank earlier ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

/// Whom a participant hears while one talker overrides another (rule 4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Hears {
    #[default]
    Overriding,
    Overridden,
    Both,
}

/// The two ways of RFC 4867 to lay AMR-WB frames out in a packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Packing {
    #[default]
    BandwidthEfficient,
    OctetAligned,
}

/// How a group's voice is carried. Multicast cannot be repacked for each UE, so a group has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct VoiceFormat {
    #[cfg_attr(feature = "openapi", schema(minimum = 96, maximum = 126))]
    pub payload_type: u8,
    pub packing: Packing,
}

impl Default for VoiceFormat {
    fn default() -> Self {
        Self { payload_type: 97, packing: Packing::default() }
    }
}

/// A place in a call's voice: everything from here on is still to come.
///
/// Each talk burst is a stream. A call's streams have consecutive SSRCs, and each counts its
/// packets from 0.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Position {
    /// This stream, and every later one, is to come whole.
    pub next_stream: Ssrc,
    /// Earlier streams that are not finished, each with its first packet that is still to come.
    pub open: Vec<(Ssrc, u16)>,
}

impl Position {
    /// The most open streams that a position names.
    pub const MAX_OPEN: usize = 64;

    /// Whether a packet lies at or after this place.
    pub fn awaits(&self, stream: Ssrc, sequence: u16) -> bool {
        stream.since(self.next_stream) >= 0
            || self.open.iter().any(|&(open, from)| open == stream && sequence >= from)
    }
}

/// The server's terms for our extensions: keep-alive, heartbeat, replay, repair and FEC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Continuity {
    /// Names the participant in its keep-alives, so that the server can follow its address.
    pub token: u64,
    /// The SSRC of the server's control messages in this call, on both channels.
    pub source: Ssrc,
    /// Where the participant came in.
    pub start: Position,
    pub hears: Hears,
    /// The server lets this participant's voice take the floor (rule 4).
    pub unstoppable: bool,
    /// Silences on the subchannel are filled with heartbeats.
    pub heartbeat: bool,
    /// The server sends single packets again when asked.
    pub repair: bool,
    /// The server replays what was missed, after a fallback.
    pub replay: bool,
}
