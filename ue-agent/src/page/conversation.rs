//! One open page: takes its orders and its speech, and sends it status, events and sound.

use std::time::Duration;

use anyhow::{Context, bail};
use axum::extract::ws::{Message, WebSocket};
use mcptt_proto::GroupId;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::downlink::Downlink;
use super::uplink::Uplink;
use crate::{Handle, PressRequest, Status};

const SOUND_EVERY: Duration = Duration::from_millis(40);
const STATUS_EVERY: Duration = Duration::from_secs(1);
/// A page that takes nothing for this long, or holds the button and sends nothing, has gone.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
enum Order {
    /// The group to hear, and to talk in.
    Select {
        group: String,
    },
    Press {
        #[serde(default)]
        emergency: bool,
    },
    Release,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Notice {
    Status {
        selected: Option<GroupId>,
        #[serde(flatten)]
        status: Box<Status>,
    },
    Error {
        detail: String,
    },
}

struct Conversation<'a> {
    agent: &'a Handle,
    socket: WebSocket,
    selected: Option<GroupId>,
    downlink: Downlink,
    /// There while the button is held.
    uplink: Option<Uplink<'a>>,
    last_heard: Instant,
}

/// However it ends, the button is released.
pub(super) async fn hold(agent: &Handle, socket: WebSocket) {
    let mut conversation = Conversation {
        agent,
        socket,
        selected: agent.group(None).ok().map(|group| group.id),
        downlink: Downlink::new(agent.context.pages.listen()),
        uplink: None,
        last_heard: Instant::now(),
    };
    if let Err(error) = conversation.run().await {
        tracing::debug!("a page has gone: {error:#}");
    }
}

impl Conversation<'_> {
    async fn run(&mut self) -> anyhow::Result<()> {
        let mut events = self.agent.events();
        let [mut sound_due, mut status_due] = [SOUND_EVERY, STATUS_EVERY].map(|period| {
            let mut ticks = interval(period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks
        });
        while !self.agent.context.pages.seats.is_closed() {
            tokio::select! {
                // The socket comes first, so that a stall of our own never looks like a silent page.
                biased;
                message = self.socket.recv() => {
                    let Some(message) = message else { break };
                    self.last_heard = Instant::now();
                    if let Err(error) = self.on_message(message?).await {
                        self.tell(&Notice::Error { detail: format!("{error:#}") }).await?;
                    }
                }
                _ = sound_due.tick() => {
                    let samples = self.downlink.take(self.selected.as_ref()).await?;
                    if samples.iter().any(|&sample| sample != 0) {
                        let bytes: Vec<_> = samples.into_iter().flat_map(i16::to_le_bytes).collect();
                        self.send(bytes.into()).await?;
                    }
                }
                _ = status_due.tick() => {
                    if self.uplink.is_some() && self.last_heard.elapsed() > PATIENCE {
                        bail!("it held the button and sent nothing");
                    }
                    let status = Box::new(self.agent.status().await);
                    self.tell(&Notice::Status { selected: self.selected.clone(), status }).await?;
                }
                event = events.recv() => {
                    if let Ok(event) = event {
                        self.tell(&event).await?;
                    }
                    status_due.reset_immediately();
                }
            }
        }
        Ok(())
    }

    async fn on_message(&mut self, message: Message) -> anyhow::Result<()> {
        match (message, &mut self.uplink) {
            (Message::Binary(bytes), Some(uplink)) => uplink.speak(&bytes).await,
            (Message::Text(text), _) => self.obey(serde_json::from_str(&text)?).await,
            _ => Ok(()),
        }
    }

    async fn obey(&mut self, order: Order) -> anyhow::Result<()> {
        match order {
            Order::Select { group } => {
                let selected = self.agent.group(Some(&group))?.id;
                self.uplink = None;
                self.downlink = Downlink::new(self.agent.context.pages.listen());
                self.selected = Some(selected);
                let status = Box::new(self.agent.status().await);
                self.tell(&Notice::Status { selected: self.selected.clone(), status }).await?;
            }
            Order::Press { .. } if self.uplink.is_some() => {}
            Order::Press { emergency } => {
                let group = self.selected.as_ref().map(ToString::to_string);
                let request = PressRequest { group, emergency, ..PressRequest::default() };
                self.uplink = Some(Uplink::press(self.agent, request).await?);
            }
            Order::Release => self.uplink = None,
        }
        Ok(())
    }

    async fn tell(&mut self, notice: &impl Serialize) -> anyhow::Result<()> {
        self.send(serde_json::to_string(notice)?.into()).await
    }

    async fn send(&mut self, message: Message) -> anyhow::Result<()> {
        Ok(timeout(PATIENCE, self.socket.send(message))
            .await
            .context("it has stopped reading")??)
    }
}
