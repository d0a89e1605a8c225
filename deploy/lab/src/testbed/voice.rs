//! The applications at the two ends: speech into a talker's `rtp_in`, and what leaves `rtp_out`.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};

use mcptt_proto::Ssrc;
use mcptt_proto::amr::{self, FRAME_TICKS, Frame};
use mcptt_proto::terms::{Packing, VoiceFormat};
use mcptt_proto::wire::rtp::Rtp;
use nix::poll::{PollFd, PollFlags, poll};
use ue_agent::audio::{Encoder, wav};

use super::clock::{Clock, Ms};
use super::plan::{FRAME, Plan};
use super::scenario::Scenario;
use super::settings::RTP_IN;

const MESSAGES: [&[u8]; 3] = [
    include_bytes!("../../speech/1.wav"),
    include_bytes!("../../speech/2.wav"),
    include_bytes!("../../speech/3.wav"),
];
/// The bytes of a 23.85 kbit/s frame that hold its number. Its bits are sorted by how much they
/// matter, and these are the last whole bytes, so the speech is hardly changed.
const NUMBER: std::ops::Range<usize> = 55..59;

/// A frame's burst in the plan, and its place in that burst.
pub(super) type FrameId = (usize, usize);

/// The payload of every frame in the plan. No two are the same.
#[derive(Debug)]
pub(super) struct Speech {
    pub bursts: Vec<Vec<Vec<u8>>>,
    ids: HashMap<Vec<u8>, FrameId>,
}

/// One datagram at a listener's `rtp_out`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    pub at: Ms,
    /// `None` when its payload is not one that was sent, byte for byte.
    pub frame: Option<FrameId>,
}

impl Speech {
    pub(super) fn new(scenario: &Scenario, plan: &Plan) -> anyhow::Result<Self> {
        let mut messages: [Vec<Frame>; MESSAGES.len()] = Default::default();
        let (mut bursts, mut ids) = (Vec::new(), HashMap::new());
        for (index, burst) in plan.bursts.iter().enumerate() {
            let voice = burst.host % MESSAGES.len();
            if messages[voice].is_empty() {
                messages[voice] = encode(MESSAGES[voice])?;
            }
            let packing = scenario.groups[burst.group].voice().packing;
            let mut payloads = Vec::new();
            for frame in messages[voice].iter().cycle().take(burst.frames as usize) {
                let mut data = frame.data().to_vec();
                data[NUMBER].copy_from_slice(&u32::try_from(ids.len())?.to_be_bytes());
                let payload = amr::pack(&[Frame::new(frame.kind(), &data)?], packing)?;
                ids.insert(payload.clone(), (index, payloads.len()));
                payloads.push(payload);
            }
            bursts.push(payloads);
        }
        Ok(Self { bursts, ids })
    }

    /// Sends a burst to the agent in real time, and returns when each frame left.
    pub(super) fn speak(
        &self,
        burst: usize,
        format: VoiceFormat,
        socket: &UdpSocket,
        clock: &Clock,
    ) -> std::io::Result<Vec<Ms>> {
        let start = clock.on_timeline(clock.now());
        let mut sent = Vec::new();
        for (payload, index) in self.bursts[burst].iter().zip(0u32..) {
            let packet = Rtp {
                marker: index == 0,
                payload_type: format.payload_type,
                sequence: index as u16,
                timestamp: index.wrapping_mul(FRAME_TICKS),
                ssrc: Ssrc(burst as u32 + 1),
                payload,
            };
            let datagram = packet.to_bytes();
            clock.sleep_until(start + f64::from(index) * FRAME);
            sent.push(clock.on_timeline(clock.now()));
            socket.send_to(&datagram, RTP_IN)?;
        }
        // A microphone is let go when its last frame is over.
        clock.sleep_until(start + sent.len() as f64 * FRAME);
        Ok(sent)
    }

    /// Collects what comes to a socket that has its arrivals stamped.
    pub(super) fn listen(
        &self,
        socket: &UdpSocket,
        clock: &Clock,
        stop: &AtomicBool,
    ) -> Vec<Arrival> {
        let (mut arrivals, mut buffer) = (Vec::new(), [0; 2048]);
        loop {
            let last_round = stop.load(Ordering::Relaxed);
            while let Some((length, at)) = clock.receive(socket, &mut buffer) {
                let packet = Rtp::parse(&buffer[..length]).ok();
                let frame = packet.and_then(|packet| self.ids.get(packet.payload).copied());
                arrivals.push(Arrival { at: clock.on_timeline(at), frame });
            }
            if last_round {
                return arrivals;
            }
            // However the wait ends, the next step is to look again.
            let _ = poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], 50u8);
        }
    }
}

fn encode(message: &[u8]) -> anyhow::Result<Vec<Frame>> {
    let (samples, packing) = (wav::read(message)?, Packing::OctetAligned);
    let mut frames = Vec::new();
    for payload in Encoder::new(packing).payloads(&samples) {
        frames.extend(amr::unpack(&payload, packing)?);
    }
    Ok(frames)
}
