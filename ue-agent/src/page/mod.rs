//! The push-to-talk page: its files, and the WebSocket that carries its button and its sound.

mod conversation;
mod downlink;
mod uplink;

use std::sync::OnceLock;

use axum::Router;
use axum::extract::State;
use axum::extract::ws::{CloseFrame, Message, WebSocketUpgrade, close_code};
use axum::response::Response;
use axum::routing::get;
use tokio::sync::{Semaphore, broadcast};

pub(crate) use self::downlink::Sound;
use crate::Handle;

/// Each page decodes for itself.
const MAX_PAGES: usize = 16;
/// Two seconds of sound.
const MAX_MESSAGE: usize = 64 * 1024;
/// Packets that a page may fall behind by: a talker's whole backlog fits.
const SOUND_QUEUE: usize = 2048;

/// What the open pages share.
#[derive(Debug)]
pub(crate) struct Pages {
    /// Closed when the agent stops.
    seats: Semaphore,
    /// Made for the first page, since most agents never have one.
    sounds: OnceLock<broadcast::Sender<Sound>>,
}

impl Default for Pages {
    fn default() -> Self {
        Self { seats: Semaphore::new(MAX_PAGES), sounds: OnceLock::new() }
    }
}

impl Pages {
    /// `sound` is called only while a page is open.
    pub(crate) fn play(&self, sound: impl FnOnce() -> Sound) {
        if let Some(sounds) = self.sounds.get().filter(|sounds| sounds.receiver_count() > 0) {
            let _ = sounds.send(sound());
        }
    }

    pub(crate) fn close(&self) {
        self.seats.close();
    }

    fn listen(&self) -> broadcast::Receiver<Sound> {
        self.sounds.get_or_init(|| broadcast::Sender::new(SOUND_QUEUE)).subscribe()
    }
}

pub(crate) fn routes() -> Router<Handle> {
    let files = mcptt_net::web_files![
        "index.html",
        "button.js",
        "capture.js",
        "link.js",
        "microphone.js",
        "radio.css",
        "radio.js",
        "speaker.js",
        "wording.js",
    ];
    mcptt_net::http::pages(files).route("/v1/audio", get(connect))
}

async fn connect(State(agent): State<Handle>, upgrade: WebSocketUpgrade) -> Response {
    let upgrade = upgrade.max_message_size(MAX_MESSAGE).max_frame_size(MAX_MESSAGE);
    upgrade.protocols(["ptt"]).on_upgrade(async move |mut socket| {
        if let Ok(_seat) = agent.context.pages.seats.try_acquire() {
            return conversation::hold(&agent, socket).await;
        }
        // A browser shows its page the reason for a close, but not the body of a refusal.
        let reason = format!("{MAX_PAGES} pages are open on this agent; close one.").into();
        let _ =
            socket.send(Message::Close(Some(CloseFrame { code: close_code::AGAIN, reason }))).await;
    })
}
