//! What a session tells its user, in the shape that the agent's API gives it.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::delivery::Channel;
use crate::wire::floor::{DenyCause, RevokeCause};
use crate::{Tmgi, UserId};

/// The states of the floor participant (TS 24.380 clause 6.2.4), with rule 2's pending revoke.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum FloorState {
    #[default]
    HasNoPermission,
    PendingRequest,
    Queued,
    HasPermission,
    PendingRevoke,
    PendingRelease,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum SwitchReason {
    /// To MBMS: the subchannel has delivered well for long enough.
    Proved,
    /// To MBMS: the group has no heartbeats to prove it by, so its Map is believed.
    Mapped,
    /// Nothing came for much longer than usual.
    Silence,
    Loss,
    /// The bearer's delay leaves no room within the mouth-to-ear limit.
    TooSlow,
    /// The server took the subchannel back.
    Unmapped,
    /// The bearer's general purpose subchannel is gone, or the bearer was cancelled.
    NoCoverage,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = CallEvent))]
pub enum Event {
    Floor {
        state: FloorState,
    },
    Granted {
        seconds: Option<u16>,
    },
    Queued {
        position: u8,
    },
    Denied {
        cause: DenyCause,
    },
    /// The server did not answer.
    Timeout,
    /// The user let go before the answer came.
    Cancelled,
    /// `retry_after` is in seconds.
    Revoked {
        cause: RevokeCause,
        retry_after: Option<u16>,
    },
    /// Off-network, the talk limit is this many seconds away.
    TalkLimitNear {
        seconds: u16,
    },
    /// The server has freed the floor without a Revoke, as it does when no voice comes.
    FloorLost,
    Talkers {
        talkers: Vec<UserId>,
    },
    Switched {
        channel: Channel,
        reason: SwitchReason,
        bearer: Tmgi,
    },
    /// More was said before the grant than can be kept. The beginning is kept.
    BufferFull,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "result", rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum PressAnswer {
    Granted,
    Queued { position: u8 },
    Denied { cause: DenyCause },
    Timeout,
}

impl Event {
    /// What this event means to a press that waits for its answer.
    pub fn answer(&self) -> Option<PressAnswer> {
        Some(match *self {
            Self::Granted { .. } => PressAnswer::Granted,
            Self::Queued { position } => PressAnswer::Queued { position },
            Self::Denied { cause } => PressAnswer::Denied { cause },
            Self::Cancelled => PressAnswer::Denied { cause: DenyCause::Other },
            Self::Timeout => PressAnswer::Timeout,
            _ => return None,
        })
    }
}

/// Voice packets by their fate. What was played is `unicast + mbms + off_network + recovered`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Frames {
    pub unicast: u64,
    pub mbms: u64,
    #[serde(default)]
    pub off_network: u64,
    /// Played after repair or FEC.
    pub recovered: u64,
    /// Dropped as a second copy.
    pub duplicate: u64,
    /// Never came.
    pub lost: u64,
    /// The part of `recovered` that parity mended.
    pub recovered_by_fec: u64,
}

impl Frames {
    pub fn played(&self) -> u64 {
        self.unicast + self.mbms + self.off_network + self.recovered
    }
}

impl AddAssign for Frames {
    fn add_assign(&mut self, other: Self) {
        self.unicast += other.unicast;
        self.mbms += other.mbms;
        self.off_network += other.off_network;
        self.recovered += other.recovered;
        self.duplicate += other.duplicate;
        self.lost += other.lost;
        self.recovered_by_fec += other.recovered_by_fec;
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionStatus {
    pub channel: Channel,
    pub floor: FloorState,
    pub talkers: Vec<UserId>,
    pub switches: u64,
    pub frames: Frames,
    /// The bearer that it listens on.
    pub bearer: Option<Tmgi>,
    /// Why it is on unicast.
    pub not_mbms: Option<String>,
}
