//! What travels on a call's UDP ports: RTP, and control messages in RTCP packets.

mod app;
pub mod continuity;
pub mod fec;
mod field;
pub mod floor;
pub mod group_call;
pub mod nack;
pub mod presence;
pub mod rtp;
pub mod subchannel;

use self::app::App;
use self::continuity::ContinuityMessage;
use self::floor::FloorMessage;
use self::nack::Nack;
use self::subchannel::SubchannelMessage;
use crate::Ssrc;

/// The largest datagram taken on a voice or floor port. Twelve AMR-WB frames need 750 bytes.
pub const MAX_DATAGRAM: usize = 1400;

/// Why a datagram was dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Dropped {
    #[error("malformed or truncated")]
    Malformed,
    #[error("larger than {MAX_DATAGRAM} bytes")]
    Oversized,
    #[error("not part of this call")]
    Foreign,
    #[error("voice from someone who may not talk")]
    NotPermitted,
    #[error("forged, replayed, or under a key that we do not have")]
    Unauthenticated,
}

/// Tells RTCP from RTP, by the second byte (RFC 5761 section 4).
pub fn is_control(datagram: &[u8]) -> bool {
    matches!(datagram.get(1), Some(192..=223))
}

/// One message of a control datagram.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Control {
    Floor(FloorMessage),
    /// With its sender, which a Bearer Announcement does not have.
    Subchannel(Option<Ssrc>, SubchannelMessage),
    Continuity(Ssrc, ContinuityMessage),
    Nack(Nack),
}

impl Control {
    /// Splits a datagram into its messages. RTCP that is well formed but unknown is left out.
    pub fn parse_all(mut datagram: &[u8]) -> Result<Vec<Self>, Dropped> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(Dropped::Oversized);
        }
        let mut messages = Vec::new();
        loop {
            let &[0x80..=0xbf, 192..=223, high, low, ..] = datagram else {
                return Err(Dropped::Malformed);
            };
            let length = (usize::from(u16::from_be_bytes([high, low])) + 1) * 4;
            let (packet, rest) = datagram.split_at_checked(length).ok_or(Dropped::Malformed)?;
            messages.extend(Self::parse(packet)?);
            if rest.is_empty() {
                return Ok(messages);
            }
            datagram = rest;
        }
    }

    fn parse(packet: &[u8]) -> Result<Option<Self>, Dropped> {
        if packet[1] != app::PACKET_TYPE {
            return Ok(Nack::parse(packet)?.map(Self::Nack));
        }
        let app = App::parse(packet)?;
        Ok(match (&app.name, app.ssrc) {
            (floor::NAME, Some(ssrc)) => FloorMessage::parse(ssrc, &app)?.map(Self::Floor),
            (subchannel::NAME | subchannel::OLD_NAME, ssrc) => {
                SubchannelMessage::parse(&app)?.map(|message| Self::Subchannel(ssrc, message))
            }
            (continuity::NAME, Some(ssrc)) => {
                ContinuityMessage::parse(&app)?.map(|message| Self::Continuity(ssrc, message))
            }
            _ => None,
        })
    }
}

/// Whether `new` comes after `old` in a series of 16-bit numbers that wraps.
pub(crate) fn is_newer(new: u16, old: u16) -> bool {
    new.wrapping_sub(old).cast_signed() > 0
}
