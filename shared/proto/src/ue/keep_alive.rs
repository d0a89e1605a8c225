//! Times a session's keep-alives, and learns the round trip and the server's clock from them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::deadline::{ms, wire_clock};
use crate::wire::continuity::{KEEP_ALIVE_AT_REST, KEEP_ALIVE_INTERVAL as INTERVAL};

/// Without an answer for this long, the server may have forgotten the session.
const SILENT: Duration = ms(3000);
/// The round trip that is assumed until one has been measured.
const FIRST_GUESS: Duration = ms(100);
const SAMPLES: usize = 5;

#[derive(Debug)]
pub(super) struct KeepAliveTimer {
    origin: Instant,
    due: Instant,
    last_sent: Option<Instant>,
    unanswered: u32,
    silent_at: Instant,
    /// The session has needed nothing of the server since the last keep-alive left.
    at_rest: bool,
    /// The latest round trips, each with the server's clock less ours.
    samples: VecDeque<(Duration, u32)>,
}

impl KeepAliveTimer {
    pub(super) fn new(now: Instant) -> Self {
        let (silent_at, samples) = (now + SILENT, VecDeque::new());
        Self {
            origin: now,
            due: now,
            last_sent: None,
            unanswered: 0,
            silent_at,
            at_rest: false,
            samples,
        }
    }

    pub(super) fn clock(&self, now: Instant) -> u32 {
        wire_clock(self.origin, now)
    }

    pub(super) fn deadline(&self) -> Instant {
        self.due
    }

    /// Brings the next one forward, but leaves the last one time to be answered.
    pub(super) fn send_by(&mut self, at: Instant) {
        let spacing = (self.round_trip() * 3 / 2 + ms(20)) * (1 + self.unanswered / 4);
        self.due = self.due.min(self.last_sent.map_or(at, |sent| at.max(sent + spacing)));
    }

    /// The server has confirmed that we are on MBMS. If we are at rest, the next one can wait.
    pub(super) fn rest(&mut self) {
        if let Some(sent) = self.last_sent.filter(|_| self.at_rest) {
            self.due = sent + KEEP_ALIVE_AT_REST;
            self.silent_at = self.due + SILENT - INTERVAL;
        }
    }

    /// Nobody is expected to answer, so the next one can wait as long as at rest.
    pub(super) fn put_off(&mut self) {
        self.due = self.last_sent.map_or(self.due, |sent| sent + KEEP_ALIVE_AT_REST);
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.at_rest
    }

    /// Returns to the usual pace, in its old phase: a crowd that wakes at once does not send at once.
    pub(super) fn wake(&mut self, now: Instant) {
        self.at_rest = false;
        let beats = (1..).map(|beat| self.last_sent.unwrap_or(now) + INTERVAL * beat);
        self.due =
            beats.take_while(|beat| *beat < self.due).find(|beat| *beat >= now).unwrap_or(self.due);
    }

    /// Whether one is to be sent now.
    pub(super) fn fires(&mut self, at_rest: bool, now: Instant) -> bool {
        if now < self.due {
            return false;
        }
        self.at_rest = at_rest;
        let retry = (self.round_trip() * 2).clamp(ms(250), INTERVAL);
        self.due = now + if self.unanswered < 3 { retry } else { INTERVAL };
        (self.last_sent, self.unanswered) = (Some(now), self.unanswered.saturating_add(1).min(200));
        true
    }

    /// Whether the server has now been silent for long enough to say so, once more.
    pub(super) fn finds_server_silent(&mut self, now: Instant) -> bool {
        let silent = self.silent_at <= now && self.unanswered > 2;
        if silent {
            self.silent_at = now + SILENT;
        }
        silent
    }

    pub(super) fn on_answer(&mut self, echo: u32, server_clock: u32, now: Instant) {
        let round_trip = self.clock(now).wrapping_sub(echo);
        if ms(round_trip.into()) > SILENT {
            return;
        }
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        let offset = server_clock.wrapping_sub(echo.wrapping_add(round_trip / 2));
        self.samples.push_back((ms(round_trip.into()), offset));
        if std::mem::take(&mut self.unanswered) > 0 {
            self.due = self.last_sent.unwrap_or(now) + INTERVAL;
        }
        self.silent_at = now + SILENT;
    }

    pub(super) fn round_trip(&self) -> Duration {
        let total: Duration = self.samples.iter().map(|sample| sample.0).sum();
        total.checked_div(self.samples.len() as u32).unwrap_or(FIRST_GUESS)
    }

    /// How long ago the server's clock read `sent_at`. The quickest exchange tells that best.
    pub(super) fn age_of(&self, sent_at: u32, now: Instant) -> Option<Duration> {
        let (_, offset) = self.samples.iter().min_by_key(|sample| sample.0)?;
        let age = self.clock(now).wrapping_add(*offset).wrapping_sub(sent_at).cast_signed();
        Some(ms(age.max(0).unsigned_abs().into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_that_is_put_off_waits_as_at_rest_unless_it_is_called_for() {
        let mut now = Instant::now();
        let mut timer = KeepAliveTimer::new(now);
        while !timer.finds_server_silent(now) {
            now = timer.deadline();
            assert!(timer.fires(false, now));
        }
        assert_eq!(timer.deadline(), now + INTERVAL);
        timer.put_off();
        assert_eq!(timer.deadline(), now + KEEP_ALIVE_AT_REST);
        timer.send_by(now + INTERVAL);
        assert_eq!(timer.deadline(), now + INTERVAL);
    }
}
