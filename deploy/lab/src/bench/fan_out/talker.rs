//! The voice that every contender is given: AMR-WB at 12.65 kbit/s, one frame to a packet.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use mcptt_proto::Ssrc;
use mcptt_proto::srtp::{MasterKey, UplinkSealer};
use mcptt_proto::wire::rtp::{Rtp, TICKS_PER_MS};

use super::LOOPBACK;

pub(super) const PAYLOAD_TYPE: u8 = 97;
pub(super) const FRAME: Duration = Duration::from_millis(20);
pub(super) const FRAME_BYTES: usize = 33;
/// No mode request, then one good frame of mode 2, bandwidth-efficient (RFC 4867 section 4.3).
const FRAME_HEADER: [u8; 2] = [0xf1, 0x40];

#[derive(Debug)]
pub(super) struct Talker {
    socket: UdpSocket,
    pub(super) ssrc: Ssrc,
    frames: u32,
    sealer: Option<UplinkSealer>,
}

impl Talker {
    pub(super) fn new() -> io::Result<Self> {
        let socket = UdpSocket::bind((LOOPBACK, 0))?;
        Ok(Self { socket, ssrc: Ssrc(fastrand::u32(1..)), frames: 0, sealer: None })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub(super) fn protect(&mut self, key: MasterKey) {
        self.sealer = Some(UplinkSealer::new(key, None));
    }

    /// A voice packet or a floor message, as it goes on the wire.
    pub(super) fn seal(&mut self, packet: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        let Some(sealer) = &mut self.sealer else { return Ok(packet) };
        Ok(sealer.seal(&packet, &mut Vec::new()).context("cannot protect a packet")?.to_vec())
    }

    pub(super) fn say(&mut self, to: SocketAddr) -> anyhow::Result<()> {
        let mut payload = [0; FRAME_BYTES];
        payload[..2].copy_from_slice(&FRAME_HEADER);
        fastrand::fill(&mut payload[2..FRAME_BYTES - 1]);
        let voice = Rtp {
            marker: self.frames == 0,
            payload_type: PAYLOAD_TYPE,
            sequence: self.frames as u16,
            timestamp: self.frames.wrapping_mul(FRAME.subsec_millis() * TICKS_PER_MS),
            ssrc: self.ssrc,
            payload: &payload,
        };
        self.frames += 1;
        let packet = self.seal(voice.to_bytes())?;
        self.socket.send_to(&packet, to)?;
        Ok(())
    }
}
