//! One press of a page's button: encodes what is said into it, and releases PTT when dropped.

use anyhow::ensure;
use mcptt_net::telemetry::{Port, Reason};
use mcptt_proto::Ssrc;
use mcptt_proto::wire::rtp::{FRAME_TICKS, Rtp};
use tokio::task::spawn_blocking;

use crate::audio::{Encoder, FRAME_SAMPLES};
use crate::group::{Command, GroupHandle};
use crate::{ControlError, Handle, PressRequest};

const FRAME_BYTES: usize = 2 * FRAME_SAMPLES;
/// Kept until a call says how its voice is packed: 8 s, which is longer than a press waits for one.
const MAX_WAITING: usize = 400 * FRAME_SAMPLES;

pub(super) struct Uplink<'a> {
    agent: &'a Handle,
    group: GroupHandle,
    waiting: Vec<i16>,
    /// With the call's payload type.
    encoder: Option<(Box<Encoder>, u8)>,
    ssrc: Ssrc,
    frames: u32,
}

impl<'a> Uplink<'a> {
    /// The answer reaches the page as an event.
    pub(super) async fn press(
        agent: &'a Handle,
        request: PressRequest,
    ) -> Result<Self, ControlError> {
        let (group, _) = agent.begin_press(request, true).await?;
        let ssrc = Ssrc(fastrand::u32(..));
        Ok(Self { agent, group, waiting: Vec::new(), encoder: None, ssrc, frames: 0 })
    }

    /// The group keeps what is said before the grant.
    pub(super) async fn speak(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        ensure!(
            bytes.len().is_multiple_of(FRAME_BYTES),
            "sound comes in frames of {FRAME_BYTES} bytes: 20 ms of 16-bit mono at 16 kHz"
        );
        let drops = &self.agent.context.drops;
        if self.waiting.len() < MAX_WAITING {
            self.waiting.extend(bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes));
        } else {
            drops.count(Port::RtpIn, Reason::OverLimit);
        }
        if self.encoder.is_none() {
            let voice = self.group.status().await.ok().and_then(|status| status.voice);
            self.encoder =
                voice.map(|voice| (Box::new(Encoder::new(voice.packing)), voice.payload_type));
        }
        let Some((mut encoder, payload_type)) = self.encoder.take() else { return Ok(()) };
        let samples = std::mem::take(&mut self.waiting);
        let job = spawn_blocking(move || (encoder.payloads(&samples).collect::<Vec<_>>(), encoder));
        let (payloads, encoder) = job.await?;
        self.encoder = Some((encoder, payload_type));
        for payload in &payloads {
            let packet = Rtp {
                marker: self.frames == 0,
                payload_type,
                sequence: self.frames as u16,
                timestamp: self.frames.wrapping_mul(FRAME_TICKS),
                ssrc: self.ssrc,
                payload,
            };
            self.frames = self.frames.wrapping_add(1);
            if let Err(reason) = self.group.offer(Command::Voice(packet.to_bytes())) {
                drops.count(Port::RtpIn, reason);
            }
        }
        Ok(())
    }
}

impl Drop for Uplink<'_> {
    fn drop(&mut self) {
        self.agent.microphone.end_talk();
    }
}
