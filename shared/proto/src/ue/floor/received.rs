//! What each message from the server does to the floor participant, state by state.

use std::time::{Duration, Instant};

use super::talkers::Named;
use super::{ASK_POSITION, Action, Participant, REQUEST_FOR, Repeat};
use crate::delivery::Channel;
use crate::ue::Event;
use crate::ue::FloorState::*;
use crate::wire::floor::{self, DenyCause, FloorMessage, Indicator, Kind, RevokeCause};

impl Participant {
    pub(in crate::ue) fn on_message(&mut self, message: &FloorMessage, by: Channel, now: Instant) {
        if by == Channel::Unicast {
            self.actions.extend(message.ack(self.ssrc, floor::FROM_PARTICIPANT).map(Action::Send));
        }
        match message.kind {
            Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker => {
                self.on_announcement(message, by, now);
            }
            // On a subchannel, an answer would be an answer to everyone.
            _ if by == Channel::Mbms => {}
            _ if !self.order.admit_answer(message, now) => {}
            Kind::Granted => self.on_granted(message, now),
            Kind::Deny => self.on_deny(message.deny_cause()),
            Kind::Revoke => self.on_revoke(message, now),
            Kind::PositionInfo => self.on_position(message.position(), now),
            _ if message.cancels_queued_request() => self.on_position(None, now),
            _ => {}
        }
    }

    fn on_granted(&mut self, granted: &FloorMessage, now: Instant) {
        self.stream = granted.stream();
        match self.state {
            HasPermission | PendingRevoke => {}
            // Rule 3: the user has let go, so the floor goes back at once.
            PendingRelease => self.send(Kind::Release),
            HasNoPermission if !self.keyed => self.let_go(now),
            // PTT is still down while queued, so there is no T132: the grant is taken up.
            HasNoPermission | PendingRequest | Queued => {
                if !granted.indicator().has(Indicator::DUAL_FLOOR | Indicator::MULTI_TALKER) {
                    self.talkers.clear();
                }
                self.enter(HasPermission);
                self.tell(Event::Granted { seconds: granted.seconds() });
            }
        }
    }

    fn on_deny(&mut self, cause: DenyCause) {
        match self.state {
            PendingRequest | Queued => self.refuse(Event::Denied { cause }),
            // The grant that we took was the late answer to an earlier press.
            HasPermission if self.order.is_numbered() => self.refuse(Event::Denied { cause }),
            _ => {}
        }
    }

    fn on_position(&mut self, position: Option<u8>, now: Instant) {
        match (self.state, position.filter(|&position| position != floor::NOT_QUEUED)) {
            (HasPermission, _) if !self.order.is_numbered() => {}
            (PendingRequest | Queued | HasPermission, Some(position)) if self.press.is_some() => {
                let news = self.state != Queued || position != self.position;
                self.position = position;
                self.enter(Queued);
                let due = now + ASK_POSITION;
                self.repeat = Some(Repeat { due, until: due + REQUEST_FOR });
                if news {
                    self.tell(Event::Queued { position });
                }
            }
            // Like an unwanted Granted: the server holds a place that the user has let go of.
            (HasNoPermission | HasPermission, Some(_)) if !self.keyed => self.let_go(now),
            (PendingRequest | Queued, None) => {
                self.refuse(Event::Denied { cause: DenyCause::Other });
            }
            _ => {}
        }
    }

    /// Rule 2.
    fn on_revoke(&mut self, revoke: &FloorMessage, now: Instant) {
        use RevokeCause::*;
        let (cause, retry_after) = (revoke.revoke_cause(), revoke.seconds().filter(|&s| s > 0));
        let barred = self.retry_at.is_some_and(|at| now < at);
        if let Some(seconds) = retry_after.filter(|_| !barred) {
            self.retry_at = Some(now + Duration::from_secs(seconds.into()));
        }
        let revoked = Event::Revoked { cause, retry_after };
        match (self.state, cause) {
            // Rule 4: the radio talks on, so a Release would be untrue.
            _ if self.keyed => {
                self.end_press();
                self.refuse(revoked);
            }
            // It is about voice of the last burst, and our Request clears that.
            (PendingRequest | Queued, NoPermission) => {}
            (HasPermission, TooLong | PreEmpted | Other) => {
                self.press = None;
                self.tell(revoked);
                self.enter(PendingRevoke);
            }
            (PendingRevoke, TooLong | PreEmpted | Other) | (PendingRelease, _) => {}
            (HasPermission | PendingRevoke | PendingRequest | Queued, _) => {
                self.tell(revoked);
                self.end_press();
                self.let_go(now);
            }
            (HasNoPermission, _) => self.let_go(now),
        }
    }

    fn on_announcement(&mut self, message: &FloorMessage, by: Channel, now: Instant) {
        if !self.order.admit_announcement(message.sequence(), by, now) {
            return;
        }
        let standing = self.talkers.on_announcement(message, &self.domain, &self.user, now);
        if standing == Named::NotTalking {
            self.order.note_exclusion(message.sequence(), now);
        }
        // Multicast can be slower than unicast, so this may be older than our Granted.
        if self.order.precedes_answer(message.sequence(), now) {
            return;
        }
        match (self.state, standing) {
            // On MBMS a talker gets its own Taken, and that answers nothing.
            (_, Named::Talking) => {}
            (PendingRelease, Named::Unsaid) if message.kind == Kind::ReleaseMultiTalker => {}
            (PendingRelease, _) => self.released(now),
            (HasNoPermission, _) => self.repeat = None,
            // Without numbers a fresh message cannot be told from a stale one, and the grant stands.
            (HasPermission, Named::NotTalking) if self.order.is_numbered() => {
                self.refuse(Event::FloorLost);
            }
            (PendingRevoke, Named::NotTalking) if self.order.is_numbered() => self.released(now),
            // An idle floor has no queue. Asking again is right whether or not the Idle is stale.
            (Queued, Named::NotTalking) if message.kind == Kind::Idle => self.request(now),
            // A Taken does not end a request: the Deny or the queue position is still to come.
            _ => {}
        }
    }

    /// PTT counts as let go. A press that is still waiting gets its answer.
    fn end_press(&mut self) {
        self.press = None;
        if self.unanswered.is_some() {
            self.tell(Event::Denied { cause: DenyCause::Other });
        }
    }
}
