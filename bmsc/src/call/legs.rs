//! Participants: how they come and go, and which channel each is on.

use std::sync::Arc;
use std::time::Instant;

use mcptt_net::sip::cluster::{CONTINUES, OWNER};
use mcptt_net::sip::{Dialog, Message, Method, Outgoing, Peer, SessionTimer};
use mcptt_proto::UserId;
use mcptt_proto::body::{Body, CallSdp, ListeningStatus};
use mcptt_proto::delivery::Channel;
use mcptt_proto::server::{Call, Joiner, LegId};
use mcptt_proto::srtp::MasterKey;
use mcptt_proto::terms::{Continuity, Urgency};

use super::negotiation::{floor_params, group_key_in};
use super::session::Session;
use super::{CallTask, Join, settings};
use crate::bearer::BearerHandle;
use crate::directory::Group;
use crate::events::{Departure, Event};
use crate::refusal::Refusal;
use crate::services::random;
use crate::signalling::Notice;

/// Of a session that a client says it continues.
const MAX_CALL_ID: usize = 256;

#[derive(Debug)]
pub(super) struct Leg {
    /// Its lasting standing: what it declared or requested on the way in is left out.
    pub(super) joiner: Joiner,
    pub(super) session: Session,
    pub(super) theirs: CallSdp,
    /// `None` until its INVITE is answered.
    pub(super) ours: Option<CallSdp>,
    /// An agent has them.
    pub(super) terms: Option<Continuity>,
    /// In secure mode, for our floor messages to it alone.
    pub(super) key: Option<MasterKey>,
    pub(super) channel: Channel,
    /// The session on another node that this one takes over from.
    continues: Option<String>,
}

impl Leg {
    pub(super) fn new(
        joiner: Joiner,
        session: Session,
        theirs: CallSdp,
        terms: Option<Continuity>,
        key: Option<MasterKey>,
    ) -> Self {
        Self {
            joiner,
            session,
            theirs,
            ours: None,
            terms,
            key,
            channel: Channel::Unicast,
            continues: None,
        }
    }

    pub(super) fn call_id(&self) -> &str {
        &self.session.dialog.id().call_id
    }
}

pub(super) fn allows_update<Line>(message: &Message<Line>) -> bool {
    message.list("Allow").any(|method| method == "UPDATE")
}

impl CallTask {
    /// Everything about an INVITE that could be refused.
    pub(super) fn vet(&self, join: &Join) -> Result<(Leg, Option<SessionTimer>), Refusal> {
        let Join { user, incoming, proposal, .. } = join;
        let offer = proposal.offer.as_ref().ok_or(Refusal::NoOffer)?;
        let joiner = self.joiner(user, offer)?;
        let timer = self.session_timer(&incoming.request)?;
        let dialog = Dialog::accept(incoming, &self.contact(&incoming.peer))?;
        if !self.has_room_for(user) && proposal.urgency() != Urgency::Emergency {
            return Err(Refusal::CallIsFull);
        }
        let terms =
            joiner.continuity.then(|| self.call.terms(random(), joiner.hears, joiner.unstoppable));
        let by_update = joiner.continuity || allows_update(&incoming.request);
        Ok((
            Leg::new(
                joiner,
                Session::new(dialog, timer, by_update),
                offer.clone(),
                terms,
                self.services.new_key(),
            ),
            timer,
        ))
    }

    /// A caller who waits for the first answer has its place already.
    pub(super) fn has_room_for(&self, user: &UserId) -> bool {
        let waiting = self.origination.iter().filter(|waiting| waiting.join.user != *user).count();
        self.leg_of.contains_key(user) || self.legs.len() + waiting < self.group.max_participants
    }

    /// Answers an INVITE.
    pub(super) fn admit(&mut self, join: Join, now: Instant) {
        let (mut leg, timer) = match self.vet(&join) {
            Ok(_) if join.incoming.is_cancelled() => return,
            Ok(vetted) => vetted,
            Err(refusal) => return self.services.refuse(join.incoming, refusal),
        };
        let Join { user, incoming, proposal, coverage } = join;
        let continues = incoming.request.header(CONTINUES).filter(|_| self.ownership.is_some());
        leg.continues = continues.filter(|call_id| call_id.len() <= MAX_CALL_ID).map(str::to_owned);
        let (urgency, requested) = (proposal.urgency(), floor_params(&leg.theirs).implicit_request);
        self.invitations.remove(&user);
        self.postponed.remove(&user);
        self.claim_session(&user, leg.call_id());
        let id = self.seat(leg, coverage, urgency, requested, now);
        if self.call.urgency() > self.urgency {
            self.set_urgency(self.call.urgency(), &user);
        }
        let Some(answer) = self.answer(id, &incoming.peer, requested) else { return };
        let mut body = Body::of(&answer);
        if self.urgency != Urgency::Normal || self.broadcaster.is_some() {
            body = body.with(&self.info(&user, Urgency::Normal));
        }
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.session.group_key = group_key_in(&answer);
            (leg.ours, leg.session.told) = (Some(answer), self.urgency);
        }
        self.accept(id, incoming, timer, &body);
        if urgency != Urgency::Normal {
            self.review_sessions(now);
        }
    }

    /// In a cluster, names this node and its epoch.
    pub(super) fn as_owner<Line>(&self, message: Message<Line>, to: &Peer) -> Message<Line> {
        let owner = self.ownership.as_ref().and_then(|ownership| ownership.told_to(to));
        owner.into_iter().fold(message, |message, owner| message.with(OWNER, owner))
    }

    /// Has requests with this Call-ID brought here.
    pub(super) fn claim_session(&self, user: &UserId, call_id: &str) {
        let (user, group, call_id) = (user.clone(), self.handle.group.clone(), call_id.to_owned());
        self.services.notify(Notice::Session { user, group, call_id });
    }

    /// Puts a participant in the call, in place of any earlier leg of its user.
    pub(super) fn seat(
        &mut self,
        leg: Leg,
        coverage: Vec<BearerHandle>,
        urgency: Urgency,
        implicit_request: bool,
        now: Instant,
    ) -> LegId {
        let (group, user) = (self.handle.group.clone(), leg.joiner.user.clone());
        if !std::mem::replace(&mut self.started, true) {
            // The hang time must not count the wait for the first answer.
            let mut settings = settings(&self.group, self.broadcaster.is_some());
            settings.voice = self.voice;
            self.call = Call::new(settings, self.source, now)
                .with_epoch(self.ownership.as_ref().map(|owner| owner.epoch));
            tracing::info!(%group, "call started");
            self.services.metrics.calls.inc();
            self.services.publish(Event::CallStarted { group: group.clone() });
        }
        self.services.room.enter();
        self.remove(&user, Departure::Replaced, now);
        let id = self.sockets.addresses.add(leg.terms.as_ref().map(|terms| terms.token));
        self.sockets.addresses.declare(id, &leg.theirs, leg.session.dialog.peer().remote().ip());
        if let Some((keys, own)) = self.sockets.keys.as_mut().zip(leg.key) {
            keys.tell(&user);
            keys.set_leg(id, own, &leg.theirs);
        }
        let joiner = Joiner { urgency, implicit_request, ..leg.joiner.clone() };
        let session = leg.call_id().to_owned();
        self.sockets.meter.open(id, &group, &user, &session, leg.continues.clone());
        self.legs.insert(id, leg);
        self.leg_of.insert(user.clone(), id);
        self.call.join(id, joiner, now, &mut self.sockets);
        for bearer in coverage {
            self.on_coverage(&user, bearer, true, now);
        }
        tracing::info!(%group, %user, "joined");
        self.services.metrics.on(Channel::Unicast).participants.inc();
        self.services.publish(Event::Joined { group, user, session });
        id
    }

    /// Takes a user out of the call, or off its way in.
    pub(super) fn dismiss(&mut self, user: &UserId, reason: Departure, now: Instant) {
        self.invitations.remove(user);
        self.postponed.remove(user);
        if let Some(waiting) = self.origination.take_if(|waiting| waiting.join.user == *user) {
            self.services.refuse(waiting.join.incoming, Refusal::NotAffiliated);
        }
        self.remove(user, reason, now);
    }

    pub(super) fn remove(&mut self, user: &UserId, reason: Departure, now: Instant) {
        let Some(id) = self.leg_of.remove(user) else { return };
        self.call.leave(id, now, &mut self.sockets);
        self.sockets.addresses.remove(id);
        self.sockets.keys.iter_mut().for_each(|keys| keys.remove_leg(id));
        self.sockets.meter.close(id, reason);
        if let Some(leg) = self.legs.remove(&id) {
            self.see_off(leg, reason);
        }
        self.ending |= reason != Departure::Replaced && self.broadcaster.as_ref() == Some(user);
    }

    /// Reports that a leg has ended, and sends BYE unless its UE knows.
    pub(super) fn see_off(&self, mut leg: Leg, reason: Departure) -> Option<Outgoing> {
        let (group, session) = (self.handle.group.clone(), leg.call_id().to_owned());
        let user = leg.joiner.user;
        tracing::info!(%group, %user, ?reason, "left");
        self.services.room.leave();
        self.services.metrics.on(leg.channel).participants.dec();
        self.services.publish(Event::Left { group, user, session, reason });
        (!matches!(reason, Departure::HungUp | Departure::Forgotten)).then(|| {
            let bye = leg.session.dialog.request(Method::Bye);
            self.services.endpoint.request(leg.session.dialog.peer(), bye)
        })
    }

    pub(super) fn configure(&mut self, group: Arc<Group>, now: Instant) {
        self.ending |= group.kind != self.group.kind;
        self.call.reconfigure(settings(&group, self.broadcaster.is_some()), now, &mut self.sockets);
        if let Some(keys) = &mut self.sockets.keys {
            keys.review_holders(|user| group.members.contains_key(user), now);
        }
        self.group = group;
        for id in self.legs.keys().copied().collect::<Vec<_>>() {
            self.review_standing(id, now);
        }
        self.review_sessions(now);
    }

    /// Brings a participant's standing into line with the directory and its SDP.
    pub(super) fn review_standing(&mut self, id: LegId, now: Instant) {
        let Some(leg) = self.legs.get(&id) else { return };
        let Ok(new) = self.joiner(&leg.joiner.user, &leg.theirs) else { return };
        // Queueing and the extension were negotiated, and no participant can be told otherwise.
        let joiner =
            Joiner { queueing: leg.joiner.queueing, continuity: leg.joiner.continuity, ..new };
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.joiner != joiner) else { return };
        leg.joiner = joiner.clone();
        self.call.update(id, joiner, now, &mut self.sockets);
    }

    pub(super) fn on_coverage(
        &mut self,
        user: &UserId,
        bearer: BearerHandle,
        covered: bool,
        now: Instant,
    ) {
        let tmgi = bearer.tmgi;
        if let Some(&id) = self.leg_of.get(user) {
            self.bearers.insert(tmgi, bearer);
            self.call.set_coverage(id, tmgi, covered, now, &mut self.sockets);
        } else if let Some(coverage) = self.coverage_on_the_way_in(user) {
            coverage.retain(|other| other.tmgi != tmgi);
            coverage.extend(covered.then_some(bearer));
        }
    }

    pub(super) fn take_report(
        &mut self,
        user: &UserId,
        status: &ListeningStatus,
        now: Instant,
    ) -> Result<(), Refusal> {
        let Some(&id) = self.leg_of.get(user) else {
            return if status.listening { Err(Refusal::NotInCall) } else { Ok(()) };
        };
        if status.listening {
            let taken =
                status.tmgis.iter().any(|&tmgi| self.call.report_listening(id, tmgi, now).is_ok());
            self.sockets.meter.moved(id, self.call.listening(id));
            return if taken { Ok(()) } else { Err(Refusal::NotMapped) };
        }
        // A UE that has moved to another bearer reports the old one after the new.
        let is_named = |tmgi| status.tmgis.is_empty() || status.tmgis.contains(&tmgi);
        if self.call.listening(id).is_none_or(is_named) {
            self.call.report_not_listening(id, status.resume.as_ref(), now, &mut self.sockets);
        }
        Ok(())
    }

    pub(super) fn note_channel(&mut self, id: LegId, channel: Channel) {
        self.sockets.meter.moved(id, self.call.listening(id));
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.channel != channel) else { return };
        self.services.metrics.on(leg.channel).participants.dec();
        self.services.metrics.on(channel).participants.inc();
        leg.channel = channel;
        let (group, user) = (self.handle.group.clone(), leg.joiner.user.clone());
        tracing::debug!(%group, %user, ?channel, "switched");
        self.services.publish(Event::Switched { group, user, channel });
    }
}
