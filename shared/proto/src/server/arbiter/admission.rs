//! Who gets the floor and who loses it: requests, the queue, pre-emption, override and revoke.

use std::time::Instant;

use super::timers::{REPEAT_GRANT, REPEAT_IDLE, REPEAT_REVOKE, WARN_INTRUDER};
use super::{Arbiter, Queued, Rank, Revocation, STRAGGLERS, Talker, Unheard, Why};
use crate::Priority;
use crate::server::{LegId, Preempt};
use crate::wire::continuity::Role;
use crate::wire::floor::{DenyCause, RevokeCause};

impl Arbiter {
    pub(super) fn request(&mut self, leg: LegId, asked: Option<Priority>, now: Instant) {
        if self.is_talker(leg) {
            return self.tell_talker(leg, now);
        }
        let Some(member) = self.members.get(&leg) else { return };
        if let Some(cause) = self.refusal(leg, member, now) {
            return self.deny(leg, cause);
        }
        let highest = member.rights.priority;
        let rank =
            Rank { urgency: member.urgency, priority: asked.unwrap_or(highest).min(highest) };
        let queueing = self.settings.queueing && member.rights.queueing;
        let numbered = member.rights.numbered;
        self.unheard.retain(|unheard| unheard.leg != leg);

        if let Some(same) = self.queue.iter_mut().find(|q| q.leg == leg && q.rank == rank) {
            (same.informed, same.reported) = (queueing, None);
            return self.settle(now);
        }
        self.queue.retain(|queued| queued.leg != leg);
        let pre_emptive = self.talkers.iter().any(|talker| self.displaces(rank, talker));
        if self.has_room() {
            self.grant(leg, rank, Role::Ordinary, false, now);
        } else if !pre_emptive && !queueing {
            self.deny(leg, DenyCause::AnotherHasPermission);
        } else if !pre_emptive && self.queue.len() >= self.settings.queue_limit.into() {
            self.deny(leg, DenyCause::QueueFull);
        } else {
            // A talker usually yields at once, so an agent that pre-empts hears of the queue only
            // if it has to ask again. Its user is then told "granted", and not "queued".
            let informed = queueing && !(pre_emptive && numbered);
            let place = self.queue.partition_point(|queued| queued.rank >= rank);
            self.queue.insert(place, Queued { leg, rank, informed, reported: None });
        }
        self.settle(now);
    }

    pub(super) fn release(&mut self, leg: LegId, now: Instant) {
        self.unheard.retain_mut(|unheard| match &mut unheard.why {
            Why::Muted { released } if unheard.leg == leg => {
                *released = true;
                true
            }
            _ => unheard.leg != leg,
        });
        if !self.is_talker(leg) {
            self.tell_state(leg);
        }
        self.withdraw(leg, now);
        self.settle(now);
    }

    pub(super) fn on_voice_without_floor(&mut self, leg: LegId, now: Instant) {
        if let Some(unheard) = self.unheard.iter_mut().find(|unheard| unheard.leg == leg) {
            unheard.last_voice = now;
            return;
        }
        let Some(member) = self.members.get(&leg) else { return };
        if member.rights.unstoppable && !member.rights.receive_only {
            let rank = Rank { urgency: member.urgency, priority: member.rights.priority };
            self.queue.retain(|queued| queued.leg != leg);
            self.unheard.push(Unheard { leg, why: Why::Displaced(rank), last_voice: now });
            self.settle(now);
        } else if member.stragglers_until.is_none_or(|until| until <= now) {
            let why = Why::Intruding(WARN_INTRUDER.start(now));
            self.unheard.push(Unheard { leg, why, last_voice: now });
            self.tell_revoked(leg, RevokeCause::NoPermission, now);
        }
    }

    pub(super) fn revoke(&mut self, leg: LegId, cause: RevokeCause, now: Instant) {
        let grace_ends = now + self.settings.revoke_grace;
        let Some(talker) = self.talker_mut(leg).filter(|t| t.revocation.is_none()) else { return };
        talker.repeat_grant = None;
        talker.revocation =
            Some(Revocation { cause, repeat: REPEAT_REVOKE.start(now), grace_ends });
        let rank = talker.rank;
        let Some(member) = self.members.get(&leg) else { return };
        let unstoppable = member.rights.unstoppable;
        if matches!(cause, RevokeCause::TooLong | RevokeCause::Other) {
            self.barred.retain(|(_, until)| *until > now);
            self.barred.push((member.rights.user.clone(), now + self.settings.retry_after));
        }
        self.tell_revoked(leg, cause, now);
        // Rule 4: it will not stop, so there is nothing to wait for.
        if unstoppable {
            self.withdraw(leg, now);
            let why = match cause {
                RevokeCause::PreEmpted | RevokeCause::OnlyOneUser => Why::Displaced(rank),
                _ => Why::Muted { released: false },
            };
            self.unheard.push(Unheard { leg, why, last_voice: now });
        }
    }

    /// Takes a participant off the floor and out of the queue. [`Self::settle`] must follow.
    pub(super) fn withdraw(&mut self, leg: LegId, now: Instant) {
        self.queue.retain(|queued| queued.leg != leg);
        let Some(at) = self.talkers.iter().position(|talker| talker.leg == leg) else { return };
        let ended = self.talkers.remove(at);
        self.finished.push(leg);
        if let Some(member) = self.members.get_mut(&leg) {
            member.stragglers_until = Some(now + STRAGGLERS);
        }
        let partner = self.talkers.iter_mut().find(|talker| talker.role != Role::Ordinary);
        if let Some(partner) = partner.filter(|_| ended.role != Role::Ordinary) {
            // Rule 4: the floor goes back to whoever is left, and everyone hears it.
            partner.role = Role::Ordinary;
            let partner = partner.leg;
            if ended.role == Role::Overriding {
                self.announce_override_ended();
            }
            self.confirm(partner, now);
        } else if !self.talkers.is_empty() {
            self.announce_one_ended(&ended);
        }
    }

    /// Hands the floor on for as long as someone can have it, and tells those who are left waiting.
    pub(super) fn settle(&mut self, now: Instant) {
        if let Some(cause) = self.refusal_for_all() {
            for queued in std::mem::take(&mut self.queue) {
                self.deny(queued.leg, cause);
            }
        } else {
            while self.fill_room(now) || self.pre_empt(now) || self.override_displaced(now) {}
        }
        if !self.finished.is_empty() {
            self.announce_state();
            self.repeat_idle = REPEAT_IDLE.start(now);
            self.inactive_at = self.settings.hang_time.map(|hang| now + hang);
        }
        self.review_queue();
    }

    fn fill_room(&mut self, now: Instant) -> bool {
        if !self.has_room() {
            return false;
        }
        let head = self.queue.first().map(|queued| (queued.leg, queued.rank));
        let displaced = (self.first_displaced())
            .filter(|&(_, rank)| head.is_none_or(|(_, head)| !self.outranks(head, rank)));
        let Some((leg, rank)) = displaced.or(head) else { return false };
        self.grant(leg, rank, Role::Ordinary, true, now);
        true
    }

    fn pre_empt(&mut self, now: Instant) -> bool {
        let leaving = self.leaving();
        let Some(&Queued { leg, rank, .. }) = self.queue.get(leaving) else { return false };
        let staying = self.talkers.iter().filter(|talker| talker.revocation.is_none());
        let victim = staying.filter(|talker| self.displaces(rank, talker)).min_by_key(|t| t.rank);
        let Some(victim) = victim.map(|talker| talker.leg) else { return false };
        let unstoppable = self.members.get(&victim).is_some_and(|m| m.rights.unstoppable);
        if self.may_share(unstoppable) && leaving == 0 {
            self.set_role(victim, Role::Overridden);
            self.grant(leg, rank, Role::Overriding, false, now);
        } else {
            self.revoke(victim, RevokeCause::PreEmpted, now);
        }
        true
    }

    /// Rule 4: an unstoppable talker counts as overridden while someone else holds the floor.
    fn override_displaced(&mut self, now: Instant) -> bool {
        let Some((leg, rank)) = self.first_displaced() else { return false };
        let holder = self.talkers.iter().find(|talker| talker.revocation.is_none());
        let Some(holder) = holder.map(|talker| talker.leg).filter(|_| self.may_share(true)) else {
            return false;
        };
        self.set_role(holder, Role::Overriding);
        self.seat(leg, rank, Role::Overridden, now);
        self.confirm(holder, now);
        true
    }

    fn review_queue(&mut self) {
        let mut place = 0;
        while let Some(queued) = self.queue.get_mut(place) {
            let (leg, position) = (queued.leg, u8::try_from(place + 1).ok());
            let moved = queued.informed && queued.reported != position;
            queued.reported = position;
            let queueing = self.members.get(&leg).is_some_and(|member| member.rights.queueing);
            // Without queueing, one waits only for a talker who is on the way out.
            if !(queueing && self.settings.queueing) && place >= self.leaving() {
                self.queue.remove(place);
                self.deny(leg, DenyCause::AnotherHasPermission);
                continue;
            }
            if moved {
                self.tell_position(leg);
            }
            place += 1;
        }
    }

    /// A grant that answers no request just received is `unprompted`, and repeats on T20.
    fn grant(&mut self, leg: LegId, rank: Rank, role: Role, unprompted: bool, now: Instant) {
        let talker = self.seat(leg, rank, role, now);
        talker.repeat_grant = REPEAT_GRANT.start(now).filter(|_| unprompted);
        self.confirm(leg, now);
    }

    fn seat(&mut self, leg: LegId, rank: Rank, role: Role, now: Instant) -> &mut Talker {
        self.queue.retain(|queued| queued.leg != leg);
        self.unheard.retain(|unheard| unheard.leg != leg);
        (self.repeat_idle, self.inactive_at) = (None, None);
        let stream = self.new_stream();
        self.talkers.push_mut(Talker {
            leg,
            stream,
            role,
            rank,
            last_heard: now,
            first_voice: None,
            repeat_grant: None,
            revocation: None,
        })
    }

    fn set_role(&mut self, leg: LegId, role: Role) {
        if let Some(talker) = self.talker_mut(leg) {
            talker.role = role;
        }
    }

    fn first_displaced(&self) -> Option<(LegId, Rank)> {
        self.unheard.iter().find_map(|unheard| match unheard.why {
            Why::Displaced(rank) => Some((unheard.leg, rank)),
            _ => None,
        })
    }

    fn has_room(&self) -> bool {
        let seated = self.talkers.iter().filter(|talker| talker.role != Role::Overriding).count();
        seated < self.settings.max_talkers.into()
    }

    /// How many revoked talkers are about to make room for the head of the queue.
    fn leaving(&self) -> usize {
        let leaving = |t: &&Talker| t.revocation.is_some() && t.role != Role::Overridden;
        self.talkers.iter().filter(leaving).count()
    }

    /// Whether two talkers may share one place on the floor. There is at most one such pair.
    fn may_share(&self, overridden_is_unstoppable: bool) -> bool {
        let allowed = self.settings.preempt == Preempt::Override
            || overridden_is_unstoppable && self.settings.overridden_is_heard;
        allowed && !self.is_dual()
    }

    pub(super) fn is_dual(&self) -> bool {
        self.talkers.iter().any(|talker| talker.role != Role::Ordinary)
    }

    /// A pair that shares a place is displaced through its overriding half, by one above both.
    fn displaces(&self, request: Rank, talker: &Talker) -> bool {
        let above = |talker: &Talker| self.outranks(request, talker.rank);
        match talker.role {
            Role::Ordinary => above(talker),
            Role::Overriding => self.talkers.iter().filter(|t| t.role != Role::Ordinary).all(above),
            Role::Overridden => false,
        }
    }

    fn outranks(&self, request: Rank, talker: Rank) -> bool {
        let pre_emptive = self.settings.preempt_from.is_some_and(|from| request.priority >= from);
        request > talker && (request.urgency > talker.urgency || pre_emptive)
    }
}
