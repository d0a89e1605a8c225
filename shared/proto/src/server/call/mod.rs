//! One group call on the server: joins the arbiter, the streams and the bearers together.

mod bearers;
mod deliver;
mod mending;
mod recipients;
mod uplink;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

pub use self::bearers::NotMapped;
use self::mending::Allowance;
pub use self::mending::Resent;
use self::recipients::{Recipient, Recipients};
use self::uplink::Uplink;
pub use self::uplink::keep_alive_token;
use super::arbiter::{Arbiter, Rights};
use super::streams::Streams;
use super::subchannel::BearerUse;
use super::{CallSettings, Demand, Downlink, LegId};
use crate::deadline::{earliest, expired};
use crate::delivery::Channel;
use crate::terms::{Continuity, Hears, Position, Urgency};
use crate::wire::floor::RevokeCause;
use crate::{Priority, Ssrc, Tmgi, UserId};

/// A participant, as signalling and the directory describe it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Joiner {
    pub user: UserId,
    /// The highest floor priority that it gets, and the default of its requests.
    pub priority: Priority,
    /// It negotiated `mc_queueing`.
    pub queueing: bool,
    pub receive_only: bool,
    pub unstoppable: bool,
    pub hears: Hears,
    /// It supports our extensions. Otherwise it is a standard client, and is sent none by unicast.
    pub continuity: bool,
    /// The payload type that it uses for the group's voice by unicast.
    pub payload_type: u8,
    /// Its `mc_floor_ssrc`.
    pub floor_ssrc: Option<Ssrc>,
    /// What its INVITE declared. The caller has checked its right to.
    pub urgency: Urgency,
    /// Its INVITE is also a Floor Request.
    pub implicit_request: bool,
}

/// What the driver has to act on, or may want to report.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CallEvent {
    /// The talkers have changed.
    Talkers,
    Switched {
        leg: LegId,
        channel: Channel,
    },
    /// For the bearer's [`super::Pool`].
    Demand {
        tmgi: Tmgi,
        demand: Option<Demand>,
    },
    /// For the bearer's [`super::Pool`]: a recalled subchannel is free.
    Returned {
        tmgi: Tmgi,
    },
    /// T4: nobody has talked for the hang time.
    Inactive,
}

#[derive(Debug)]
struct Leg {
    joiner: Joiner,
    /// The bearer on which it gets this call.
    listening: Option<Tmgi>,
    allowance: Allowance,
    /// Made when it first sends voice, which most participants never do.
    uplink: Option<Box<Uplink>>,
}

/// Each method takes the time and a [`Downlink`], and sends what it has to before it returns.
/// Afterwards the driver reads [`Self::poll_event`], and sleeps until [`Self::deadline`].
#[derive(Debug)]
pub struct Call {
    settings: CallSettings,
    group_uri: String,
    source: Ssrc,
    arbiter: Arbiter,
    streams: Streams,
    legs: BTreeMap<LegId, Leg>,
    /// Everyone who is not listening on a bearer. Sending costs nothing for those who are.
    by_unicast: Recipients,
    standard_clients: usize,
    epoch: Option<u64>,
    bearers: Vec<BearerUse>,
    /// Talkers whose voice, or Release, waits for a packet that is late.
    waiting: Vec<LegId>,
    /// Someone has the floor, or had it within T15.
    in_conversation: bool,
    /// T15.
    rests_at: Option<Instant>,
    /// The recipients of the packet being sent, kept to spare an allocation.
    recipients: Vec<LegId>,
    resent: Resent,
    events: VecDeque<CallEvent>,
}

impl Call {
    /// `source` is a fresh random number. The call's streams take the SSRCs that follow it.
    pub fn new(settings: CallSettings, source: Ssrc, now: Instant) -> Self {
        Self {
            group_uri: settings.group.uri(&settings.domain),
            source,
            arbiter: Arbiter::new(settings.floor.clone(), source, now),
            streams: Streams::new(source.next(), now),
            settings,
            legs: BTreeMap::new(),
            by_unicast: Recipients::default(),
            standard_clients: 0,
            epoch: None,
            bearers: Vec::new(),
            waiting: Vec::new(),
            in_conversation: false,
            rests_at: None,
            recipients: Vec::new(),
            resent: Resent::default(),
            events: VecDeque::new(),
        }
    }

    /// In a cluster, the epoch under which this node owns the group.
    #[must_use]
    pub fn with_epoch(self, epoch: Option<u64>) -> Self {
        Self { epoch, ..self }
    }

    /// The terms for an agent's SDP. It is owed all voice from this moment, so take them just
    /// before [`Self::join`], or when the INVITE to it leaves. `token` is a fresh random number.
    pub fn terms(&self, token: u64, hears: Hears, unstoppable: bool) -> Continuity {
        let delivery = &self.settings.delivery;
        Continuity {
            token,
            source: self.source,
            start: self.streams.position(),
            hears,
            unstoppable,
            heartbeat: delivery.heartbeat,
            repair: delivery.repair,
            replay: delivery.replay,
        }
    }

    pub fn join(&mut self, leg: LegId, joiner: Joiner, now: Instant, out: &mut impl Downlink) {
        let rights = self.rights(&joiner);
        let (urgency, requesting) = (joiner.urgency, joiner.implicit_request);
        let allowance = Allowance::full(now);
        if !joiner.continuity {
            self.standard_clients += 1;
            self.bearers.iter_mut().for_each(|bearer| bearer.resume_maps(now));
        }
        self.by_unicast.insert(Recipient::new(leg, &joiner));
        self.legs.insert(leg, Leg { joiner, listening: None, allowance, uplink: None });
        self.arbiter.join(leg, rights, urgency);
        self.arbiter.welcome(leg, requesting, now);
        self.send_roster(leg, out);
        self.carry_out(now, out);
        self.review_demand(now);
    }

    /// A participant's rights or terms have changed. It keeps its channel, its urgency and, unless
    /// it may no longer talk, the floor or its place in the queue.
    pub fn update(&mut self, leg: LegId, joiner: Joiner, now: Instant, out: &mut impl Downlink) {
        self.arbiter.set_rights(leg, self.rights(&joiner), now);
        if let Some(known) = self.legs.get_mut(&leg) {
            if known.listening.is_none() {
                self.by_unicast.insert(Recipient::new(leg, &joiner));
            }
            known.joiner = joiner;
        }
        self.carry_out(now, out);
    }

    fn rights(&self, joiner: &Joiner) -> Rights {
        Rights {
            user: joiner.user.clone(),
            uri: joiner.user.uri(&self.settings.domain),
            priority: joiner.priority,
            queueing: joiner.queueing,
            receive_only: joiner.receive_only,
            unstoppable: joiner.unstoppable,
            numbered: joiner.continuity,
        }
    }

    pub fn leave(&mut self, leg: LegId, now: Instant, out: &mut impl Downlink) {
        self.flush_uplink(leg, now, out);
        let Some(Leg { joiner, .. }) = self.legs.remove(&leg) else { return };
        self.standard_clients -= usize::from(!joiner.continuity);
        self.by_unicast.remove(leg);
        for bearer in &mut self.bearers {
            bearer.in_coverage.remove(&leg);
            bearer.awaiting_map.remove(&leg);
            bearer.listeners.remove(&leg);
        }
        self.arbiter.leave(leg, now);
        self.carry_out(now, out);
        self.review_demand(now);
    }

    /// A participant upgrades the call, or with [`Urgency::Normal`] cancels that for everyone.
    pub fn declare(&mut self, leg: LegId, urgency: Urgency, now: Instant, out: &mut impl Downlink) {
        self.arbiter.declare(leg, urgency, now);
        self.carry_out(now, out);
        self.review_demand(now);
    }

    /// The implicit Floor Request of a re-INVITE.
    pub fn request_floor(&mut self, leg: LegId, now: Instant, out: &mut impl Downlink) {
        self.arbiter.welcome(leg, true, now);
        self.carry_out(now, out);
    }

    /// Cuts the talkers off, with cause "other" and the group's retry-after time.
    pub fn revoke(&mut self, now: Instant, out: &mut impl Downlink) {
        self.arbiter.revoke_all(RevokeCause::Other, now);
        self.carry_out(now, out);
    }

    /// The call is ending: revokes and denies for lack of resources, and unmaps every subchannel.
    pub fn close(&mut self, now: Instant, out: &mut impl Downlink) {
        self.arbiter.close(now);
        self.carry_out(now, out);
        self.unmap_all(now, out);
    }

    /// The call goes on elsewhere, so nobody loses the floor or the wish for it.
    pub fn unmap_all(&mut self, now: Instant, out: &mut impl Downlink) {
        for tmgi in self.bearers.iter().map(|bearer| bearer.tmgi).collect::<Vec<_>>() {
            self.recall(tmgi, now, out);
        }
    }

    /// Takes new floor and delivery settings. What participants negotiated stays as it is.
    pub fn reconfigure(&mut self, settings: CallSettings, now: Instant, out: &mut impl Downlink) {
        self.arbiter.reconfigure(settings.floor.clone(), now);
        self.settings = CallSettings { voice: self.settings.voice, ..settings };
        self.carry_out(now, out);
        self.review_demand(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let bearers = self.bearers.iter().map(|bearer| bearer.deadline(&self.settings.delivery));
        earliest(bearers.chain([self.arbiter.deadline(), self.uplink_deadline(), self.rests_at]))
    }

    pub fn on_timer(&mut self, now: Instant, out: &mut impl Downlink) {
        self.on_uplink_timer(now, out);
        self.arbiter.on_timer(now);
        self.carry_out(now, out);
        if expired(&mut self.rests_at, now) {
            self.in_conversation = false;
            self.review_demand(now);
        }
        self.on_bearer_timers(now, out);
    }

    pub fn poll_event(&mut self) -> Option<CallEvent> {
        self.events.pop_front()
    }

    /// Each talker, with the SSRC that its voice has on the downlink.
    pub fn talkers(&self) -> impl Iterator<Item = (LegId, Ssrc)> {
        self.arbiter.talkers().iter().map(|talker| (talker.leg, talker.stream))
    }

    /// Those who wait for the floor, the next first.
    pub fn queue(&self) -> impl Iterator<Item = LegId> {
        self.arbiter.queue()
    }

    pub fn urgency(&self) -> Urgency {
        self.arbiter.urgency()
    }

    /// The bearer on which a participant gets this call, or `None` for unicast.
    pub fn listening(&self, leg: LegId) -> Option<Tmgi> {
        self.legs.get(&leg)?.listening
    }

    /// How far the call's voice has come.
    pub fn position(&self) -> Position {
        self.streams.position()
    }
}
