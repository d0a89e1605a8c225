//! The floor participant (TS 24.380 clause 6.2.4), with rules 2 and 3. This file has what the user
//! and the timers cause; `received.rs` has what the server's messages do.
//!
//! It holds no voice. It says whether voice may be accepted and sent, and is told when all is sent.

mod order;
mod received;
mod talkers;

use std::time::{Duration, Instant};

use self::order::Order;
pub(super) use self::talkers::END_OF_MEDIA;
use self::talkers::Talkers;
use super::FloorState::{self, *};
use super::{Event, SessionSettings};
use crate::deadline::{earliest, ms};
use crate::terms::Urgency;
use crate::wire::continuity::Standing;
use crate::wire::floor::{DenyCause, Field, FloorMessage, Kind};
use crate::{Domain, Priority, Ssrc, UserId};

/// T100, T101 and T104. A lost message must not cost the user a second.
const REPEAT: Duration = ms(200);
/// C100, as a time.
const RELEASE_FOR: Duration = ms(2400);
/// C101 and C104, as a time. It outlasts T3, which a pre-empting request may have to wait out.
const REQUEST_FOR: Duration = ms(4000);
/// A queued user asks for its position this often, and so learns if the server has lost it.
const ASK_POSITION: Duration = ms(2000);

/// What a user asks the floor with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Press {
    /// `None` for the user's own.
    pub priority: Option<Priority>,
    pub urgency: Urgency,
}

#[derive(Debug)]
pub(super) enum Action {
    Send(FloorMessage),
    Tell(Event),
}

/// The one message that the present state repeats: Request, Position Request or Release.
#[derive(Debug, Clone, Copy)]
struct Repeat {
    due: Instant,
    until: Instant,
}

#[derive(Debug)]
pub(super) struct Participant {
    domain: Domain,
    user: UserId,
    ssrc: Ssrc,
    state: FloorState,
    /// PTT is down.
    press: Option<Press>,
    /// Since when a press has waited for its answer.
    unanswered: Option<Instant>,
    /// A radio behind this gateway is talking, whatever the floor says (rule 4).
    keyed: bool,
    repeat: Option<Repeat>,
    /// No Floor Request leaves before this (rule 2).
    retry_at: Option<Instant>,
    /// The SSRC that the server granted.
    stream: Option<Ssrc>,
    position: u8,
    order: Order,
    talkers: Talkers,
    actions: Vec<Action>,
}

impl Participant {
    pub(super) fn new(settings: &SessionSettings) -> Self {
        Self {
            domain: settings.domain.clone(),
            user: settings.user.clone(),
            ssrc: settings.floor_ssrc.unwrap_or(settings.ssrc),
            state: HasNoPermission,
            press: None,
            unanswered: None,
            keyed: false,
            repeat: None,
            retry_at: None,
            stream: None,
            position: 0,
            order: Order::new(settings.continuity.is_some()),
            talkers: Talkers::default(),
            actions: Vec::new(),
        }
    }

    pub(super) fn press(&mut self, press: Press, now: Instant) {
        if self.retry_at.is_some_and(|at| now < at) {
            return self.tell(Event::Denied { cause: DenyCause::RetryAfter });
        }
        let changed = self.press.replace(press) != Some(press);
        self.unanswered.get_or_insert(now);
        match self.state {
            HasNoPermission => self.request(now),
            Queued if changed => self.request(now),
            Queued => self.tell(Event::Queued { position: self.position }),
            HasPermission => self.tell(Event::Granted { seconds: None }),
            // The Request follows once the Release is answered, so that the two cannot cross.
            PendingRequest | PendingRevoke | PendingRelease => {}
        }
    }

    pub(super) fn release(&mut self, now: Instant) {
        self.press = None;
        if self.unanswered.is_some() {
            self.tell(Event::Cancelled);
        }
        // With permission, the Release waits for `on_voice_sent`.
        if matches!(self.state, PendingRequest | Queued) {
            self.let_go(now);
        }
    }

    pub(super) fn set_keyed(&mut self, keyed: bool, now: Instant) {
        self.keyed = keyed;
        match self.state {
            _ if self.press.is_some() => {}
            PendingRelease | HasNoPermission if keyed => self.enter(HasNoPermission),
            // It may be overridden or muted, and the server is to know that the burst is over.
            HasNoPermission if !keyed => self.let_go(now),
            _ => {}
        }
    }

    /// Nothing is buffered. A Release that waited for that goes now.
    pub(super) fn on_voice_sent(&mut self, now: Instant) {
        if self.state == PendingRevoke || self.state == HasPermission && !self.wants_floor() {
            self.let_go(now);
        }
    }

    /// Rule 3: voice proves nothing about a Release, which may have been lost. So in every state
    /// it only starts T103 for its talker.
    pub(super) fn on_voice(&mut self, stream: Ssrc, now: Instant) {
        self.talkers.heard(stream, now);
    }

    pub(super) fn on_timer(&mut self, now: Instant) {
        self.talkers.on_timer(now);
        let Some(repeat) = self.repeat.as_mut().filter(|repeat| repeat.due <= now) else { return };
        repeat.due = now + REPEAT;
        match (self.state, now < repeat.until) {
            (PendingRequest, true) => self.send(Kind::Request),
            (Queued, true) => self.send(Kind::PositionRequest),
            (PendingRelease | HasNoPermission, true) => self.send(Kind::Release),
            // The Request may have arrived and only the answers been lost, so it is withdrawn. A
            // new press need not wait for that.
            (PendingRequest, false) => {
                self.refuse(Event::Timeout);
                self.send_release(now);
            }
            (Queued, false) => {
                self.press = None;
                self.let_go(now);
                self.tell(Event::Timeout);
            }
            (PendingRelease, false) => self.released(now),
            (HasNoPermission | HasPermission | PendingRevoke, _) => self.repeat = None,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest([self.repeat.map(|repeat| repeat.due), self.talkers.deadline()])
    }

    /// Whether new voice is taken from the user.
    pub(super) fn accepts_voice(&self) -> bool {
        self.keyed || self.press.is_some() && self.state != PendingRevoke
    }

    /// Whether the user's voice may go to the server.
    pub(super) fn permits_voice(&self) -> bool {
        self.keyed || matches!(self.state, HasPermission | PendingRevoke)
    }

    pub(super) fn is_pressed(&self) -> bool {
        self.press.is_some()
    }

    pub(super) fn state(&self) -> FloorState {
        self.state
    }

    /// A gateway's voice does not wait for a grant, so it cannot use the SSRC of one.
    pub(super) fn granted_stream(&self) -> Option<Ssrc> {
        self.stream.filter(|_| !self.keyed)
    }

    /// What a keep-alive says of the floor: our standing, and the number of our latest message.
    pub(super) fn standing(&self) -> (Standing, u16) {
        let standing = match self.state {
            HasPermission => Standing::Granted,
            HasNoPermission if !self.keyed => Standing::Listening,
            _ => Standing::Busy,
        };
        (standing, self.order.own())
    }

    /// The talkers, as floor messages have named them.
    pub(super) fn talkers(&self) -> Vec<UserId> {
        let own = matches!(self.state, HasPermission | PendingRevoke).then(|| self.user.clone());
        self.talkers.users().filter(|user| **user != self.user).cloned().chain(own).collect()
    }

    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    fn wants_floor(&self) -> bool {
        self.keyed || self.press.is_some()
    }

    fn request(&mut self, now: Instant) {
        // A press that has already waited for a Release still gets two seconds of repeats.
        let until = (self.unanswered.unwrap_or(now) + REQUEST_FOR).max(now + RELEASE_FOR);
        self.send(Kind::Request);
        self.enter(PendingRequest);
        self.repeat = Some(Repeat { due: now + REPEAT, until });
    }

    fn let_go(&mut self, now: Instant) {
        self.enter(PendingRelease);
        self.send_release(now);
    }

    fn send_release(&mut self, now: Instant) {
        self.send(Kind::Release);
        self.repeat = Some(Repeat { due: now + REPEAT, until: now + RELEASE_FOR });
    }

    /// The floor is known to be let go of. A press that came meanwhile is taken up.
    fn released(&mut self, now: Instant) {
        self.enter(HasNoPermission);
        match self.press {
            Some(_) if self.retry_at.is_some_and(|at| now < at) => {
                self.refuse(Event::Denied { cause: DenyCause::RetryAfter });
            }
            Some(_) => self.request(now),
            None => {}
        }
    }

    /// Ends a press that is not going to have the floor.
    fn refuse(&mut self, why: Event) {
        self.press = None;
        self.enter(HasNoPermission);
        self.tell(why);
    }

    fn enter(&mut self, state: FloorState) {
        self.repeat = None;
        if std::mem::replace(&mut self.state, state) != state {
            self.tell(Event::Floor { state });
        }
    }

    fn send(&mut self, kind: Kind) {
        let press = self.press.filter(|_| kind == Kind::Request);
        let priority = press.and_then(|press| press.priority).map(Field::Priority);
        let indicator = press.map(|press| Field::Indicator(press.urgency.into()));
        let fields = [priority, indicator, self.order.next_own().map(Field::Sequence)];
        let message = FloorMessage::new(kind, self.ssrc, fields.into_iter().flatten());
        self.actions.push(Action::Send(message));
    }

    fn tell(&mut self, event: Event) {
        if event.answer().is_some() {
            self.unanswered = None;
        }
        self.actions.push(Action::Tell(event));
    }
}
