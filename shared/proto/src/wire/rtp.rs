//! RTP packets: read in any form, and written with the bare 12-byte header.

use rtp_types::RtpPacket;

use super::{Dropped, is_control};
use crate::terms::Packing;
use crate::{Ssrc, amr};

/// The largest voice payload. With its headers and parity it still fits a datagram.
pub const MAX_PAYLOAD: usize = 1200;
/// Ticks of the RTP clock in one 20 ms frame.
pub const FRAME_TICKS: u32 = 320;
/// Ticks of the RTP clock in a millisecond.
pub const TICKS_PER_MS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rtp<'a> {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: Ssrc,
    pub payload: &'a [u8],
}

impl<'a> Rtp<'a> {
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Dropped> {
        if datagram.len() > super::MAX_DATAGRAM {
            return Err(Dropped::Oversized);
        }
        let packet = RtpPacket::parse(datagram).map_err(|_| Dropped::Malformed)?;
        let payload = datagram.get(packet.payload_offset()..).filter(|_| !is_control(datagram));
        let payload = payload.and_then(|rest| rest.get(..packet.payload_len()));
        Ok(Self {
            marker: packet.marker_bit(),
            payload_type: packet.payload_type(),
            sequence: packet.sequence_number(),
            timestamp: packet.timestamp(),
            ssrc: Ssrc(packet.ssrc()),
            payload: payload.ok_or(Dropped::Malformed)?,
        })
    }

    /// Refuses what cannot be AMR-WB: by its table of contents, without decoding it.
    pub fn check_voice(&self, packing: Packing) -> Result<amr::Contents, Dropped> {
        if self.payload.len() > MAX_PAYLOAD {
            return Err(Dropped::Oversized);
        }
        amr::inspect(self.payload, packing).map_err(|_| Dropped::Malformed)
    }

    /// Replaces the contents of `out`, so that a buffer can be used again.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.clear();
        out.reserve(12 + self.payload.len());
        out.extend([0x80, u8::from(self.marker) << 7 | self.payload_type]);
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.timestamp.to_be_bytes());
        out.extend(self.ssrc.0.to_be_bytes());
        out.extend_from_slice(self.payload);
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }
}
