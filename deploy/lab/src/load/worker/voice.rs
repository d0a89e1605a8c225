//! The applications at the two ends. Each frame carries its group, its number and when it was spoken.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use mcptt_net::udp::MAX_PACKET;
use mcptt_proto::Ssrc;
use mcptt_proto::amr::{self, FRAME_TICKS, Frame, FrameType};
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::wire::rtp::Rtp;

use crate::load::orders::Tally;
use crate::stamps::{self, wall_clock};

pub(super) const FRAME: Duration = Duration::from_millis(20);
/// 23.85 kbit/s, the largest of AMR-WB.
const FRAME_TYPE: u8 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Label {
    group: u32,
    number: u32,
    spoken: Duration,
}

impl Label {
    fn payload(self) -> Vec<u8> {
        let kind = FrameType::new(FRAME_TYPE).expect("AMR-WB has this mode");
        let spoken = self.spoken.as_nanos() as u64;
        let label =
            [&self.group.to_be_bytes()[..], &self.number.to_be_bytes(), &spoken.to_be_bytes()];
        let mut data = label.concat();
        data.resize(kind.bytes(), 0);
        let frame = Frame::new(kind, &data).expect("the data has the mode's length");
        amr::pack(&[frame], VoiceFormat::default().packing).expect("one frame fits")
    }

    fn read(packet: &[u8]) -> Option<Self> {
        let frames = amr::unpack(Rtp::parse(packet).ok()?.payload, VoiceFormat::default().packing);
        let frames = frames.ok()?;
        let (group, rest) = frames.first()?.data().split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let spoken = Duration::from_nanos(u64::from_be_bytes(*rest.first_chunk()?));
        Some(Self {
            group: u32::from_be_bytes(*group),
            number: u32::from_be_bytes(*number),
            spoken,
        })
    }
}

/// Speaks into one agent's `rtp_in`.
#[derive(Debug)]
pub(super) struct Mouth {
    socket: UdpSocket,
    group: u32,
    frames: u32,
}

impl Mouth {
    pub(super) fn new(group: usize, rtp_in: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((rtp_in.ip(), 0))?;
        socket.connect(rtp_in)?;
        Ok(Self { socket, group: group as u32, frames: 0 })
    }

    pub(super) fn speak(&mut self, begins: bool) -> io::Result<()> {
        self.frames += 1;
        let label = Label { group: self.group, number: self.frames, spoken: wall_clock() };
        let packet = Rtp {
            marker: begins,
            payload_type: VoiceFormat::default().payload_type,
            sequence: self.frames as u16,
            timestamp: self.frames.wrapping_mul(FRAME_TICKS),
            ssrc: Ssrc(self.group),
            payload: &label.payload(),
        };
        self.socket.send(&packet.to_bytes()).map(drop)
    }
}

/// The `rtp_out` of several listeners of one group, who are told apart by their ports.
#[derive(Debug)]
pub(super) struct Ear {
    socket: UdpSocket,
    group: u32,
    latest: HashMap<Option<u16>, u32>,
}

impl Ear {
    pub(super) fn new(group: usize, address: Ipv4Addr) -> io::Result<Self> {
        let socket = UdpSocket::bind((address, 0))?;
        stamps::stamp_arrivals(&socket)?;
        Ok(Self { socket, group: group as u32, latest: HashMap::new() })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Counts all that has come.
    pub(super) fn drain(&mut self, tally: &mut Tally) {
        let mut buffer = [0; MAX_PACKET];
        while let Some(packet) = stamps::receive(&self.socket, &mut buffer) {
            let latest = self.latest.entry(packet.port).or_default();
            match Label::read(&buffer[..packet.len]) {
                Some(label) if label.group == self.group && label.number > *latest => {
                    *latest = label.number;
                    tally.heard += 1;
                    tally.mouth_to_ear.record(packet.at.saturating_sub(label.spoken));
                }
                _ => tally.wrong += 1,
            }
        }
    }

    /// When the next waiting packet came.
    pub(super) fn next_arrival(&self) -> Option<Duration> {
        stamps::receive(&self.socket, &mut [0; MAX_PACKET]).map(|packet| packet.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_that_repeat_or_belong_to_another_group_are_not_counted_as_heard() {
        let (mut ear, mut tally) = (Ear::new(7, Ipv4Addr::LOCALHOST).unwrap(), Tally::default());
        let [mut ours, mut other] = [7, 8].map(|g| Mouth::new(g, ear.address().unwrap()).unwrap());
        ours.speak(true).unwrap();
        ours.speak(false).unwrap();
        ours.frames -= 1;
        ours.speak(false).unwrap();
        other.speak(true).unwrap();
        let deadline = std::time::Instant::now() + Duration::from_secs(10);
        while tally.heard + tally.wrong < 4 && std::time::Instant::now() < deadline {
            ear.drain(&mut tally);
        }
        assert_eq!((tally.heard, tally.wrong), (2, 2));
    }
}
