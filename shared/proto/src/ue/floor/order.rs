//! Tells fresh floor messages from stale ones, by their sequence numbers.
//!
//! The standard numbers only Taken and Idle, perhaps in a series for each channel. Our server has
//! one series for all that it sends an agent, which puts every message in order with every other.

use std::time::{Duration, Instant};

use crate::deadline::ms;
use crate::delivery::Channel;
use crate::wire::floor::{FloorMessage, Kind};
use crate::wire::is_newer;

/// No message is under way this long. Later, the series may have wrapped without our seeing it.
const LIFETIME: Duration = ms(30_000);

/// The latest number seen on one kind of message.
#[derive(Debug, Clone, Copy, Default)]
struct Mark(Option<(u16, Instant)>);

impl Mark {
    /// Whether `number` is this mark, or comes before it.
    fn covers(self, number: Option<u16>, now: Instant) -> bool {
        (self.0.zip(number))
            .is_some_and(|((mark, at), number)| !is_newer(number, mark) && now < at + LIFETIME)
    }

    /// Moves the mark on to `number`. `false` if that is stale.
    fn advance(&mut self, number: Option<u16>, now: Instant) -> bool {
        let fresh = !self.covers(number, now);
        if let Some(number) = number.filter(|_| fresh) {
            self.0 = Some((number, now));
        }
        fresh
    }
}

#[derive(Debug, Default)]
pub(super) struct Order {
    numbered: bool,
    own: u16,
    /// Taken and Idle, by unicast and by MBMS. With numbering they share the first.
    announcements: [Mark; 2],
    answers: Mark,
    /// Announcements by which we are not a talker.
    exclusions: Mark,
}

impl Order {
    pub(super) fn new(numbered: bool) -> Self {
        Self { numbered, ..Self::default() }
    }

    pub(super) fn is_numbered(&self) -> bool {
        self.numbered
    }

    pub(super) fn own(&self) -> u16 {
        self.own
    }

    pub(super) fn next_own(&mut self) -> Option<u16> {
        self.own = self.own.wrapping_add(1);
        self.numbered.then_some(self.own)
    }

    pub(super) fn admit_announcement(
        &mut self,
        number: Option<u16>,
        by: Channel,
        now: Instant,
    ) -> bool {
        self.announcements[usize::from(by == Channel::Mbms && !self.numbered)].advance(number, now)
    }

    pub(super) fn admit_answer(&mut self, answer: &FloorMessage, now: Instant) -> bool {
        let number = answer.sequence().filter(|_| self.numbered);
        let grant_is_over = answer.kind == Kind::Granted && self.exclusions.covers(number, now);
        !grant_is_over && self.answers.advance(number, now)
    }

    pub(super) fn note_exclusion(&mut self, number: Option<u16>, now: Instant) {
        self.exclusions.advance(number, now);
    }

    /// Whether the server sent an announcement before the latest answer that we have.
    pub(super) fn precedes_answer(&self, number: Option<u16>, now: Instant) -> bool {
        self.answers.covers(number, now)
    }
}
