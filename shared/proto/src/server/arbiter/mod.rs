//! The floor control server (TS 24.380 clauses 6.3.4 to 6.3.6): decides who talks.
//!
//! It says who is to get a message, and knows nothing of bearers. The standard's states are read
//! off its lists: 'G: Floor Idle' is no talker, 'U: permitted' is a talker, 'pending Floor Revoke'
//! is a talker with a [`Revocation`], and 'U: not permitted but sends media' is an [`Unheard`].

mod admission;
mod messages;
mod timers;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{FloorSettings, LegId};
use crate::deadline::ms;
use crate::terms::Urgency;
use crate::wire::continuity::{Role, Standing};
use crate::wire::floor::{self, DenyCause, FloorMessage, Kind, RevokeCause, TrackInfo};
use crate::wire::is_newer;
use crate::{Priority, Ssrc, UserId};

/// Voice that was on its way when a burst ended draws no Revoke for this long.
const STRAGGLERS: Duration = ms(500);

/// A participant's rights, as signalling settled them.
#[derive(Debug)]
pub(super) struct Rights {
    pub(super) user: UserId,
    pub(super) uri: String,
    pub(super) priority: Priority,
    pub(super) queueing: bool,
    pub(super) receive_only: bool,
    pub(super) unstoppable: bool,
    /// It numbers its floor messages, and wants ours numbered, so that stale ones can be dropped.
    pub(super) numbered: bool,
}

#[derive(Debug)]
struct Member {
    rights: Rights,
    urgency: Urgency,
    last_sequence: Option<u16>,
    stragglers_until: Option<Instant>,
    track: Option<TrackInfo>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    urgency: Urgency,
    priority: Priority,
}

/// A message that is sent again until it has had its effect.
#[derive(Debug, Clone, Copy)]
struct Repeat {
    due: Instant,
    left: u8,
}

#[derive(Debug, Clone, Copy)]
struct Revocation {
    cause: RevokeCause,
    /// T8.
    repeat: Option<Repeat>,
    /// T3.
    grace_ends: Instant,
}

#[derive(Debug)]
pub(super) struct Talker {
    pub(super) leg: LegId,
    pub(super) stream: Ssrc,
    pub(super) role: Role,
    rank: Rank,
    /// T1 runs from here: the grant, or the latest voice.
    last_heard: Instant,
    /// T2 runs from here.
    first_voice: Option<Instant>,
    /// T20.
    repeat_grant: Option<Repeat>,
    revocation: Option<Revocation>,
}

#[derive(Debug)]
struct Queued {
    leg: LegId,
    rank: Rank,
    /// Whether it is told its position at all, and the last one that it was told.
    informed: bool,
    reported: Option<u8>,
}

/// Someone who sends voice that is not forwarded.
#[derive(Debug)]
struct Unheard {
    leg: LegId,
    why: Why,
    last_voice: Instant,
}

#[derive(Debug, Clone, Copy)]
enum Why {
    /// It has no permission, and is told so a few times.
    Intruding(Option<Repeat>),
    /// It is unstoppable, and takes the floor as soon as there is room.
    Displaced(Rank),
    /// It is unstoppable and was revoked: nothing more of this burst is heard.
    Muted { released: bool },
}

#[derive(Debug)]
pub(super) enum Decision {
    Answer(LegId, FloorMessage),
    /// For everyone but `except`. For those in `answers` it is an answer too.
    Announce {
        message: FloorMessage,
        except: Option<LegId>,
        answers: Vec<LegId>,
    },
    /// T4 has run out.
    Inactive,
}

#[derive(Debug)]
pub(super) struct Arbiter {
    settings: FloorSettings,
    source: Ssrc,
    next_stream: Ssrc,
    /// One series for every message that carries a sequence number, on either channel.
    sequence: u16,
    urgency: Urgency,
    closed: bool,
    members: BTreeMap<LegId, Member>,
    talkers: Vec<Talker>,
    /// By rank, then by arrival.
    queue: Vec<Queued>,
    unheard: Vec<Unheard>,
    /// T9. It is kept by user, so that leaving and joining does not end it.
    barred: Vec<(UserId, Instant)>,
    /// Talkers whose bursts have just ended. The next announcement answers them.
    finished: Vec<LegId>,
    /// T7.
    repeat_idle: Option<Repeat>,
    /// T4.
    inactive_at: Option<Instant>,
    decisions: Vec<Decision>,
}

impl Arbiter {
    pub(super) fn new(settings: FloorSettings, source: Ssrc, now: Instant) -> Self {
        Self {
            inactive_at: settings.hang_time.map(|hang| now + hang),
            settings,
            source,
            next_stream: source.next(),
            sequence: 0,
            urgency: Urgency::Normal,
            closed: false,
            members: BTreeMap::new(),
            talkers: Vec::new(),
            queue: Vec::new(),
            unheard: Vec::new(),
            barred: Vec::new(),
            finished: Vec::new(),
            repeat_idle: None,
            decisions: Vec::new(),
        }
    }

    pub(super) fn talkers(&self) -> &[Talker] {
        &self.talkers
    }

    pub(super) fn queue(&self) -> impl Iterator<Item = LegId> {
        self.queue.iter().map(|queued| queued.leg)
    }

    pub(super) fn urgency(&self) -> Urgency {
        self.urgency
    }

    pub(super) fn take_decisions(&mut self) -> Vec<Decision> {
        std::mem::take(&mut self.decisions)
    }

    pub(super) fn reconfigure(&mut self, settings: FloorSettings, now: Instant) {
        self.settings = settings;
        self.settle(now);
    }

    pub(super) fn join(&mut self, leg: LegId, rights: Rights, urgency: Urgency) {
        let member =
            Member { rights, urgency, last_sequence: None, stragglers_until: None, track: None };
        self.members.insert(leg, member);
        self.urgency = self.urgency.max(urgency);
    }

    pub(super) fn set_rights(&mut self, leg: LegId, rights: Rights, now: Instant) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.rights = rights;
        if member.rights.receive_only {
            if self.queue.extract_if(.., |queued| queued.leg == leg).count() > 0 {
                self.deny(leg, DenyCause::ReceiveOnly);
            }
            self.unheard.retain(|unheard| unheard.leg != leg);
            self.revoke(leg, RevokeCause::NoPermission, now);
        }
        self.settle(now);
    }

    /// Tells a newcomer how the floor stands, or takes its INVITE as a Floor Request.
    pub(super) fn welcome(&mut self, leg: LegId, requesting: bool, now: Instant) {
        if requesting {
            self.request(leg, None, now);
        }
        self.tell_state(leg);
        self.settle(now);
    }

    pub(super) fn leave(&mut self, leg: LegId, now: Instant) {
        self.withdraw(leg, now);
        self.unheard.retain(|unheard| unheard.leg != leg);
        self.members.remove(&leg);
        if let (1, [alone]) = (self.members.len(), &self.talkers[..]) {
            self.revoke(alone.leg, RevokeCause::OnlyOneUser, now);
        }
        self.settle(now);
    }

    /// A participant raises the call's urgency, and its own rank; or cancels it for everyone.
    pub(super) fn declare(&mut self, leg: LegId, urgency: Urgency, now: Instant) {
        for (_, member) in
            self.members.iter_mut().filter(|(id, _)| **id == leg || urgency == Urgency::Normal)
        {
            member.urgency = urgency;
        }
        self.urgency = if urgency == Urgency::Normal { urgency } else { self.urgency.max(urgency) };
        let talking = self.talkers.iter_mut().map(|talker| (talker.leg, &mut talker.rank));
        for (leg, rank) in talking.chain(self.queue.iter_mut().map(|q| (q.leg, &mut q.rank))) {
            rank.urgency = self.members.get(&leg).map_or(rank.urgency, |member| member.urgency);
        }
        self.queue.sort_by_key(|queued| std::cmp::Reverse(queued.rank));
        self.settle(now);
        self.announce_state();
    }

    /// Cuts every talker off, as the operator asks.
    pub(super) fn revoke_all(&mut self, cause: RevokeCause, now: Instant) {
        for leg in self.talkers.iter().map(|talker| talker.leg).collect::<Vec<_>>() {
            self.revoke(leg, cause, now);
        }
        self.settle(now);
    }

    /// From here on there are no resources: talkers are revoked, and requests denied.
    pub(super) fn close(&mut self, now: Instant) {
        self.closed = true;
        self.revoke_all(RevokeCause::NoResources, now);
    }

    pub(super) fn on_message(&mut self, leg: LegId, message: &FloorMessage, now: Instant) {
        if let Some(ack) = message.ack(self.source, floor::FROM_CONTROLLER) {
            self.decisions.push(Decision::Answer(leg, ack));
        }
        if !self.is_current(leg, message.sequence()) {
            return;
        }
        if let (Some(track), Some(member)) = (message.track_info(), self.members.get_mut(&leg)) {
            member.track = Some(track.clone());
        }
        match message.kind {
            Kind::Request => self.request(leg, message.priority(), now),
            Kind::Release => self.release(leg, now),
            Kind::PositionRequest if self.is_talker(leg) => self.tell_talker(leg, now),
            Kind::PositionRequest => self.tell_position(leg),
            _ => {}
        }
    }

    /// Mends whatever lost messages have left a UE and the server disagreeing about.
    pub(super) fn on_standing(&mut self, leg: LegId, said: Standing, number: u16, now: Instant) {
        if !self.is_current(leg, Some(number)) {
            return;
        }
        let (talking, queued) = (self.is_talker(leg), self.queue().any(|queued| queued == leg));
        match said {
            Standing::Listening if talking || queued => self.release(leg, now),
            Standing::Granted if queued => self.tell_position(leg),
            Standing::Granted if !talking => self.tell_state(leg),
            _ => {}
        }
    }

    /// The stream that a participant's voice belongs to, or `None` if it is not to be forwarded.
    pub(super) fn on_voice(&mut self, leg: LegId, now: Instant) -> Option<Ssrc> {
        if !self.is_talker(leg) {
            self.on_voice_without_floor(leg, now);
        }
        let talker = self.talker_mut(leg)?;
        talker.last_heard = now;
        talker.first_voice.get_or_insert(now);
        talker.repeat_grant = None;
        Some(talker.stream)
    }

    /// Moves a talker to a new stream, before the sequence numbers of its present one run out.
    pub(super) fn renew_stream(&mut self, leg: LegId, now: Instant) {
        let stream = self.new_stream();
        if let Some(talker) = self.talker_mut(leg) {
            talker.stream = stream;
            self.confirm(leg, now);
        }
    }

    pub(super) fn is_talker(&self, leg: LegId) -> bool {
        self.talkers.iter().any(|talker| talker.leg == leg)
    }

    fn talker_mut(&mut self, leg: LegId) -> Option<&mut Talker> {
        self.talkers.iter_mut().find(|talker| talker.leg == leg)
    }

    fn new_stream(&mut self) -> Ssrc {
        let next = self.next_stream.next();
        std::mem::replace(&mut self.next_stream, next)
    }

    /// Notes a participant's message number. `false` if a later message has overtaken this one.
    fn is_current(&mut self, leg: LegId, number: Option<u16>) -> bool {
        let Some(member) = self.members.get_mut(&leg) else { return false };
        let Some(number) = number.filter(|_| member.rights.numbered) else { return true };
        let stale = member.last_sequence.is_some_and(|last| is_newer(last, number));
        if !stale {
            member.last_sequence = Some(number);
        }
        !stale
    }

    fn refusal(&self, leg: LegId, member: &Member, now: Instant) -> Option<DenyCause> {
        let muted = |u: &Unheard| u.leg == leg && matches!(u.why, Why::Muted { .. });
        if member.rights.receive_only {
            Some(DenyCause::ReceiveOnly)
        } else if self.barred_for(member, now).is_some() || self.unheard.iter().any(muted) {
            Some(DenyCause::RetryAfter)
        } else {
            self.refusal_for_all()
        }
    }

    fn refusal_for_all(&self) -> Option<DenyCause> {
        let alone = (self.members.len() < 2).then_some(DenyCause::OnlyOneParticipant);
        self.closed.then_some(DenyCause::NoResourceAvailable).or(alone)
    }

    /// What remains of a member's retry-after time.
    fn barred_for(&self, member: &Member, now: Instant) -> Option<Duration> {
        let bars = self.barred.iter().filter(|(user, _)| *user == member.rights.user);
        bars.map(|(_, until)| until.saturating_duration_since(now)).find(|left| !left.is_zero())
    }
}
