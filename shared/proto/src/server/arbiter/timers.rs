//! What the arbiter does when nothing arrives.

use std::time::{Duration, Instant};

use super::{Arbiter, Decision, Repeat, Talker, Unheard, Why};
use crate::deadline::{earliest, expired, ms};
use crate::server::LegId;
use crate::wire::floor::RevokeCause;

/// How often, and how many more times, a message is sent after its first.
pub(super) struct Schedule {
    every: Duration,
    repeats: u8,
}

/// T7 and C7.
pub(super) const REPEAT_IDLE: Schedule = Schedule { every: ms(1000), repeats: 9 };
/// T8, until T3 ends it.
pub(super) const REPEAT_REVOKE: Schedule = Schedule { every: ms(1000), repeats: u8::MAX };
/// T8 for voice without permission. Someone who has not stopped by then is not going to.
pub(super) const WARN_INTRUDER: Schedule = Schedule { every: ms(1000), repeats: 2 };
/// T20 and C20.
pub(super) const REPEAT_GRANT: Schedule = Schedule { every: ms(1000), repeats: 2 };

/// The silence that ends a burst which is not being forwarded.
const UNHEARD_ENDS: Duration = ms(1000);
/// The same after a Release, which a gateway may send while its radio talks on.
const UNHEARD_ENDS_RELEASED: Duration = ms(250);

impl Schedule {
    pub(super) fn start(&self, now: Instant) -> Option<Repeat> {
        Some(Repeat { due: now + self.every, left: self.repeats })
    }

    /// Whether a repeat is due. If so, the next is scheduled, or the timer stops.
    fn fires(&self, timer: &mut Option<Repeat>, now: Instant) -> bool {
        let Some(fired) = timer.take_if(|repeat| repeat.due <= now) else { return false };
        *timer = (fired.left > 1).then(|| Repeat { due: now + self.every, left: fired.left - 1 });
        true
    }
}

fn due(timer: Option<Repeat>) -> Option<Instant> {
    timer.map(|repeat| repeat.due)
}

impl Unheard {
    fn ends(&self) -> Instant {
        let released = matches!(self.why, Why::Muted { released: true });
        self.last_voice + if released { UNHEARD_ENDS_RELEASED } else { UNHEARD_ENDS }
    }
}

impl Arbiter {
    /// T1, or T3 if that is sooner.
    fn burst_ends(&self, talker: &Talker) -> Instant {
        let silent = talker.last_heard + self.settings.end_of_media;
        talker.revocation.map_or(silent, |revocation| revocation.grace_ends.min(silent))
    }

    /// T2.
    fn talk_limit(&self, talker: &Talker) -> Option<Instant> {
        let running = talker.first_voice.filter(|_| talker.revocation.is_none());
        running?.checked_add(self.settings.max_talk?)
    }

    pub(in crate::server) fn deadline(&self) -> Option<Instant> {
        let talkers = self.talkers.iter().flat_map(|talker| {
            let repeat = talker.revocation.map_or(talker.repeat_grant, |r| r.repeat);
            [Some(self.burst_ends(talker)), self.talk_limit(talker), due(repeat)]
        });
        let unheard = self.unheard.iter().flat_map(|unheard| match unheard.why {
            Why::Intruding(repeat) => [Some(unheard.ends()), due(repeat)],
            _ => [Some(unheard.ends()), None],
        });
        earliest(talkers.chain(unheard).chain([due(self.repeat_idle), self.inactive_at]))
    }

    pub(in crate::server) fn on_timer(&mut self, now: Instant) {
        if self.deadline().is_none_or(|due| now < due) {
            return;
        }
        self.unheard.retain(|unheard| now < unheard.ends());
        for at in 0..self.unheard.len() {
            if let Why::Intruding(repeat) = &mut self.unheard[at].why
                && WARN_INTRUDER.fires(repeat, now)
            {
                self.tell_revoked(self.unheard[at].leg, RevokeCause::NoPermission, now);
            }
        }
        for leg in self.talkers.iter().map(|talker| talker.leg).collect::<Vec<_>>() {
            self.on_talker_timer(leg, now);
        }
        if REPEAT_IDLE.fires(&mut self.repeat_idle, now) {
            self.announce_state();
        }
        if expired(&mut self.inactive_at, now) {
            self.decisions.push(Decision::Inactive);
        }
        self.settle(now);
    }

    fn on_talker_timer(&mut self, leg: LegId, now: Instant) {
        let Some(talker) = self.talkers.iter().find(|talker| talker.leg == leg) else { return };
        if self.burst_ends(talker) <= now {
            return self.withdraw(leg, now);
        }
        if self.talk_limit(talker).is_some_and(|limit| limit <= now) {
            return self.revoke(leg, RevokeCause::TooLong, now);
        }
        let repeat = self.talker_mut(leg).is_some_and(|talker| match &mut talker.revocation {
            Some(revocation) => REPEAT_REVOKE.fires(&mut revocation.repeat, now),
            None => REPEAT_GRANT.fires(&mut talker.repeat_grant, now),
        });
        if repeat {
            self.tell_talker(leg, now);
        }
    }
}
