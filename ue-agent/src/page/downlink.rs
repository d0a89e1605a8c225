//! Decodes and mixes one group's talkers for a page.

use std::time::{Duration, Instant};

use mcptt_proto::terms::Packing;
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::{GroupId, Ssrc};
use tokio::sync::broadcast::{Receiver, error::TryRecvError};
use tokio::task::{JoinError, spawn_blocking};

use crate::audio::Mixer;

/// A burst starts this much later than it came, so that a packet that is a little late leaves no gap.
const JITTER: Duration = Duration::from_millis(40);

#[derive(Debug, Clone)]
pub(crate) struct Sound {
    pub(crate) group: GroupId,
    pub(crate) stream: Ssrc,
    /// An RTP packet, or `None` at the end of the burst.
    pub(crate) packet: Option<(Packing, Vec<u8>)>,
}

pub(super) struct Downlink {
    sounds: Receiver<Sound>,
    mixer: Mixer<Ssrc>,
    start: Instant,
}

impl Downlink {
    pub(super) fn new(sounds: Receiver<Sound>) -> Self {
        Self { sounds, mixer: Mixer::default(), start: Instant::now() }
    }

    /// The group's sound since the last call.
    pub(super) async fn take(&mut self, group: Option<&GroupId>) -> Result<Vec<i16>, JoinError> {
        let mut arrived = Vec::new();
        for _ in 0..self.sounds.len() {
            match self.sounds.try_recv() {
                Ok(sound) if Some(&sound.group) == group => arrived.push(sound),
                // The ends of bursts may be among what was missed.
                Err(TryRecvError::Lagged(_)) => *self = Self::new(self.sounds.resubscribe()),
                _ => {}
            }
        }
        let now = self.start.elapsed();
        if !arrived.is_empty() {
            let mixer = std::mem::take(&mut self.mixer);
            self.mixer = spawn_blocking(move || mix(mixer, arrived, now + JITTER)).await?;
        }
        Ok(self.mixer.take(now))
    }
}

fn mix(mut mixer: Mixer<Ssrc>, sounds: Vec<Sound>, at: Duration) -> Mixer<Ssrc> {
    for Sound { stream, packet, .. } in sounds {
        let Some((packing, packet)) = packet else {
            mixer.end(&stream);
            continue;
        };
        if let Ok(rtp) = Rtp::parse(&packet)
            && let Err(error) = mixer.packet(stream, at, packing, rtp.timestamp, rtp.payload)
        {
            tracing::debug!(%error, "a packet was not played to a page");
        }
    }
    mixer
}
