//! Rule 1: which channel carries what, for a UE in each status.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Channel {
    Unicast,
    Mbms,
    /// Only an agent is ever on it: with no server, all goes to the whole group.
    OffNetwork,
}

/// The two UDP ports of a call, or of a subchannel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Voice,
    Floor,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Transmitting,
    Receiving(Channel),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// SIP, in either direction.
    Sip,
    FloorUp,
    VoiceUp,
    /// The voice of the only talker, or a UE's own.
    VoiceDown,
    /// Someone else's voice while there are several talkers: override or multi-talker.
    SharedVoiceDown,
    /// Floor Taken, Floor Idle and whatever else is meant for the whole group.
    Announcement,
    /// Anything meant for one UE: Granted, Deny, a Taken or Idle that answers it, a repair.
    Answer,
}

/// The channel that carries `traffic` to or from a UE, or `None` when it is not sent at all.
pub fn route(status: Status, traffic: Traffic) -> Option<Channel> {
    use {Status::*, Traffic::*};
    match (status, traffic) {
        (_, Sip | FloorUp | Answer) => Some(Channel::Unicast),
        (Transmitting, VoiceUp | SharedVoiceDown | Announcement) => Some(Channel::Unicast),
        (Transmitting, VoiceDown) | (Receiving(_), VoiceUp) => None,
        (Receiving(channel), VoiceDown | SharedVoiceDown | Announcement) => Some(channel),
    }
}

#[cfg(test)]
mod tests {
    use super::{Channel::*, Status::*, Traffic::*, route};

    #[test]
    fn every_cell_of_the_delivery_tables() {
        let (u, m) = (Some(Unicast), Some(Mbms));
        let columns = [Sip, FloorUp, VoiceUp, VoiceDown, SharedVoiceDown, Announcement, Answer];
        for (status, row) in [
            (Transmitting, [u, u, u, None, u, u, u]),
            (Receiving(Unicast), [u, u, None, u, u, u, u]),
            (Receiving(Mbms), [u, u, None, m, m, m, u]),
        ] {
            assert_eq!(columns.map(|traffic| route(status, traffic)), row, "{status:?}");
        }
    }
}
