//! Speaks recorded sound into a group: press, wait for the floor, speak in real time, release.

use std::sync::Arc;
use std::time::Duration;

use mcptt_net::http::syntax::IdOrUri;
use mcptt_proto::terms::{Packing, VoiceFormat};
use mcptt_proto::ue::{Event, PressAnswer};
use mcptt_proto::wire::rtp::{FRAME_TICKS, Rtp};
use mcptt_proto::{GroupId, Priority, Ssrc};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::{self, error::TryRecvError};
use tokio::sync::mpsc;
use tokio::time::{Instant, interval};
use utoipa::{IntoParams, ToSchema};

use crate::audio::{Encoder, FRAME_SAMPLES};
use crate::group::{Command, GroupHandle};
use crate::microphone::Microphone;
use crate::{AgentEvent, ControlError, Handle, PressRequest, PressResult};

const FRAME: Duration = Duration::from_millis(20);
/// The longest wait in the floor queue.
const MAX_QUEUED: Duration = Duration::from_secs(120);
/// Frames encoded in one go, and frames encoded ahead of the speech.
const CHUNK_FRAMES: usize = 5;
const FRAMES_AHEAD: usize = 50;

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct TalkRequest {
    #[param(value_type = Option<IdOrUri>)]
    pub group: Option<String>,
    pub priority: Option<Priority>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct TalkResult {
    /// The last answer to the press.
    #[serde(flatten)]
    pub press: PressResult,
    /// Frames that were sent.
    pub frames: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stopped: Option<Stopped>,
}

/// Why a talk ended before its sound did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stopped {
    Revoked,
    FloorLost,
    CallEnded,
    Released,
}

/// Releases PTT however the talk ends, even if its future is dropped.
struct Pressed<'a>(&'a Microphone);

impl Drop for Pressed<'_> {
    fn drop(&mut self) {
        self.0.end_talk();
    }
}

impl Handle {
    /// Speaks 16 kHz mono samples, and returns when they have been sent. Dropping it releases PTT.
    pub async fn talk(
        &self,
        TalkRequest { group, priority }: TalkRequest,
        samples: impl Into<Arc<[i16]>>,
    ) -> Result<TalkResult, ControlError> {
        let events = self.events();
        let request = PressRequest { group, priority, ..PressRequest::default() };
        let (group, answer) = self.begin_press(request, true).await?;
        let pressed = Pressed(&self.microphone);
        let press = answer.await.map_err(|_| ControlError::Gone(group.id.clone()))?;
        let mut talk =
            Talk { group, events, result: TalkResult { press, frames: 0, stopped: None } };
        if let Some(format) = talk.wait_for_floor().await? {
            talk.speak(samples.into(), format).await;
        }
        drop(pressed);
        // Commands are taken in order, so the answer shows that the release was.
        let _ = talk.group.status().await;
        Ok(talk.result)
    }
}

struct Talk {
    group: GroupHandle,
    events: broadcast::Receiver<AgentEvent>,
    result: TalkResult,
}

impl Talk {
    /// The call's voice format, once the floor is ours.
    async fn wait_for_floor(&mut self) -> Result<Option<VoiceFormat>, ControlError> {
        let (give_up, mut ticks) = (Instant::now() + MAX_QUEUED, interval(FRAME));
        loop {
            let status = self.group.status().await?;
            self.read_events();
            match self.result.press.answer {
                PressAnswer::Denied { .. } | PressAnswer::Timeout => return Ok(None),
                _ if !status.pressed => {
                    self.result.stopped.get_or_insert(Stopped::Released);
                    return Ok(None);
                }
                PressAnswer::Granted => return Ok(status.voice),
                PressAnswer::Queued { .. } if ticks.tick().await >= give_up => {
                    self.result.press.answer = PressAnswer::Timeout;
                }
                PressAnswer::Queued { .. } => {}
            }
        }
    }

    async fn speak(&mut self, samples: Arc<[i16]>, format: VoiceFormat) {
        let mut payloads = encode(samples, format.packing);
        let (ssrc, mut ticks) = (Ssrc(fastrand::u32(..)), None);
        self.result.stopped = None;
        while let Some(payload) = payloads.recv().await {
            ticks.get_or_insert_with(|| interval(FRAME)).tick().await;
            let frame = self.result.frames;
            let packet = Rtp {
                marker: frame == 0,
                payload_type: format.payload_type,
                sequence: frame as u16,
                timestamp: frame.wrapping_mul(FRAME_TICKS),
                ssrc,
                payload: &payload,
            };
            let taken = self.group.ask(|reply| Command::Talk(packet.to_bytes(), reply)).await;
            self.read_events();
            if taken != Ok(true) {
                self.result.stopped.get_or_insert(Stopped::Released);
                return;
            }
            self.result.frames += 1;
        }
    }

    fn read_events(&mut self) {
        loop {
            match self.events.try_recv() {
                Ok(event) => self.result.note(&self.group.id, event),
                Err(TryRecvError::Lagged(_)) => {}
                Err(_) => return,
            }
        }
    }
}

impl TalkResult {
    fn note(&mut self, ours: &GroupId, event: AgentEvent) {
        let stopped = match event {
            AgentEvent::Left { group, .. } if group == *ours => Stopped::CallEnded,
            AgentEvent::Call { group, event } if group == *ours => match event {
                Event::Revoked { .. } => Stopped::Revoked,
                Event::FloorLost => Stopped::FloorLost,
                event => {
                    if let (PressAnswer::Queued { .. }, Some(answer)) =
                        (&self.press.answer, event.answer())
                    {
                        self.press.answer = answer;
                    }
                    return;
                }
            },
            _ => return,
        };
        self.stopped.get_or_insert(stopped);
    }
}

/// Encodes a little ahead of the reader, off the runtime's workers.
fn encode(samples: Arc<[i16]>, packing: Packing) -> mpsc::Receiver<Vec<u8>> {
    let (sender, payloads) = mpsc::channel(FRAMES_AHEAD);
    tokio::spawn(async move {
        let mut encoder = Box::new(Encoder::new(packing));
        for chunk in samples.chunks(CHUNK_FRAMES * FRAME_SAMPLES).map(<[i16]>::to_vec) {
            let job = tokio::task::spawn_blocking(move || {
                let payloads: Vec<_> = encoder.payloads(&chunk).collect();
                (encoder, payloads)
            });
            let Ok((returned, payloads)) = job.await else { return };
            encoder = returned;
            for payload in payloads {
                if sender.send(payload).await.is_err() {
                    return;
                }
            }
        }
    });
    payloads
}
