//! Holds a call's floor still while the call moves between nodes. Floor Requests then go
//! unanswered: their senders repeat them, and keep what is said meanwhile.

use std::time::{Duration, Instant};

use tokio::sync::oneshot;

/// The longest wait for those who were in the call on the node before.
const GATHERING: Duration = Duration::from_secs(2);
/// A call that has not been moved by now goes on here.
const PAUSE: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(super) struct Handover {
    /// Until when the floor is held, unless this many participants come sooner.
    held: Option<(Instant, usize)>,
    /// Is told the number of participants, at the next pause between bursts.
    pub(super) awaits_pause: Option<oneshot::Sender<usize>>,
}

impl Handover {
    pub(super) fn expecting(participants: usize, now: Instant) -> Self {
        Self { held: Some((now + GATHERING, participants)), awaits_pause: None }
    }

    pub(super) fn holds_floor(&self, now: Instant) -> bool {
        self.held.is_some_and(|(until, _)| now < until)
    }

    pub(super) fn review(&mut self, participants: usize, is_idle: impl FnOnce() -> bool) {
        self.held.take_if(|(_, expected)| participants >= *expected);
        if let Some(waiting) = self.awaits_pause.take_if(|_| is_idle())
            && waiting.send(participants).is_ok()
        {
            self.held = Some((Instant::now() + PAUSE, usize::MAX));
        }
    }
}
