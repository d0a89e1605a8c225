//! The generic NACK of RFC 4585, by which a listener asks for packets again.

use rtcp_types::TransportFeedback;
use rtcp_types::prelude::*;

use super::Dropped;
use crate::Ssrc;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Nack {
    pub sender: Ssrc,
    pub stream: Ssrc,
    pub missing: Vec<u16>,
}

impl Nack {
    /// The most packets that one NACK asks for.
    pub const MAX_MISSING: usize = 256;

    /// `None` for any other RTCP packet.
    pub(super) fn parse(packet: &[u8]) -> Result<Option<Self>, Dropped> {
        if packet[0] & 0x1f != 1 || packet[1] != TransportFeedback::PACKET_TYPE {
            return Ok(None);
        }
        // The crate trusts the padding count, and nothing that we send is padded.
        if packet[0] & 0x20 != 0 {
            return Err(Dropped::Malformed);
        }
        let feedback = TransportFeedback::parse(packet).map_err(|_| Dropped::Malformed)?;
        let list = feedback.parse_fci::<rtcp_types::Nack>().map_err(|_| Dropped::Malformed)?;
        Ok(Some(Self {
            sender: Ssrc(feedback.sender_ssrc()),
            stream: Ssrc(feedback.media_ssrc()),
            missing: list.entries().take(Self::MAX_MISSING).collect(),
        }))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let list = (self.missing.iter().take(Self::MAX_MISSING))
            .fold(rtcp_types::Nack::builder(), |list, &number| list.add_rtp_sequence(number));
        let feedback = TransportFeedback::builder_owned(list)
            .sender_ssrc(self.sender.0)
            .media_ssrc(self.stream.0);
        let mut out = vec![0; 12 + 4 * self.missing.len()];
        let size = feedback.write_into(&mut out).expect("there is a word for each number");
        out.truncate(size);
        out
    }
}
