//! What a group's configuration decides about its calls.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::deadline::ms;
use crate::terms::VoiceFormat;
use crate::{Domain, GroupId, Priority};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CallSettings {
    pub domain: Domain,
    pub group: GroupId,
    pub voice: VoiceFormat,
    pub floor: FloorSettings,
    pub delivery: DeliverySettings,
}

/// What happens to a talker who is outranked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Preempt {
    #[default]
    Revoke,
    /// Both go on talking (rule 4).
    Override,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FloorSettings {
    pub queueing: bool,
    /// At most [`Self::MAX_QUEUE`].
    pub queue_limit: u8,
    /// T2, and T12. `None` for no limit.
    pub max_talk: Option<Duration>,
    /// T9: after a revoke by the talk limit or the operator.
    pub retry_after: Duration,
    /// From 1 to [`Self::MAX_TALKERS`].
    pub max_talkers: u8,
    pub preempt_from: Option<Priority>,
    pub preempt: Preempt,
    /// Someone's hearing rule lets them hear an overridden talker. Such a group forwards an
    /// unstoppable talker beside the floor's holder even when it pre-empts by revoking.
    pub overridden_is_heard: bool,
    /// T1, and T11: the floor is freed after this long without voice.
    pub end_of_media: Duration,
    /// T3: how long a revoked talker has to finish.
    pub revoke_grace: Duration,
    /// T4: the call reports that it is inactive after this long. `None` for a chat call.
    pub hang_time: Option<Duration>,
    /// A broadcast call. Everyone but its originator joins as receive-only.
    pub broadcast: bool,
}

impl FloorSettings {
    /// Queue positions above this have other meanings on the wire.
    pub const MAX_QUEUE: u8 = 253;
    /// As many as one roster can name, with the longest IDs.
    pub const MAX_TALKERS: u8 = 8;
}

impl Default for FloorSettings {
    fn default() -> Self {
        Self {
            queueing: false,
            queue_limit: 64,
            max_talk: Some(ms(30_000)),
            retry_after: ms(5000),
            max_talkers: 1,
            preempt_from: None,
            preempt: Preempt::Revoke,
            overridden_is_heard: false,
            end_of_media: ms(4000),
            revoke_grace: ms(3000),
            hang_time: None,
            broadcast: false,
        }
    }
}

/// Parity packets on the subchannel. With both counts at 0 there are none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fec {
    /// Voice packets in a block, up to [`crate::wire::fec::MAX_BLOCK`].
    pub block: u8,
    /// Parity packets for each block while no listener reports loss.
    pub min_parity: u8,
    /// The most that reported loss raises that to, up to [`crate::wire::fec::MAX_PARITY`].
    pub max_parity: u8,
}

impl Default for Fec {
    fn default() -> Self {
        Self { block: 4, min_parity: 0, max_parity: 3 }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeliverySettings {
    /// `false` keeps the group on unicast.
    pub mbms: bool,
    /// Participants in a bearer's coverage that make it worth a subchannel.
    pub min_listeners: usize,
    pub heartbeat: bool,
    pub replay: bool,
    pub repair: bool,
    pub fec: Fec,
    /// T15: after this much silence, another group may take the subchannel.
    pub rest_after: Duration,
}

impl Default for DeliverySettings {
    fn default() -> Self {
        Self {
            mbms: true,
            min_listeners: 2,
            heartbeat: true,
            replay: true,
            repair: true,
            fec: Fec::default(),
            rest_after: ms(30_000),
        }
    }
}
