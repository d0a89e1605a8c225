//! A participant's SIP session once it stands: re-INVITE, UPDATE, BYE and its timers.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use mcptt_net::sip::{self, Dialog, Incoming, Message, Method, Peer, Request, Response};
use mcptt_net::sip::{SessionTimer, Transport};
use mcptt_proto::UserId;
use mcptt_proto::body::{Body, CallSdp};
use mcptt_proto::server::LegId;
use mcptt_proto::srtp::MasterKey;
use mcptt_proto::terms::Urgency;

use super::negotiation::{agree_format, floor_params, group_key_in};
use super::{CallTask, Outcome, Proposal};
use crate::events::{Departure, Event};
use crate::refusal::{ALLOW, Refusal};
use crate::services::random;
use crate::signalling::{Notice, capabilities};

/// A UE with no connection and no keep-alive for this long is gone, not just changing address.
const LONGEST_ABSENCE: Duration = Duration::from_secs(30);
/// A request of ours that crossed theirs is sent again after a random part of this (RFC 3261 14.1).
const RETRY_WITHIN_MS: u64 = 2000;

#[derive(Debug)]
pub(super) struct Session {
    pub(super) dialog: Dialog,
    /// The urgency that the UE knows of.
    pub(super) told: Urgency,
    /// The latest group key that the UE is known to have.
    pub(super) group_key: Option<MasterKey>,
    timer: Option<SessionTimer>,
    /// It takes UPDATE, which spares a refresh the SDP.
    by_update: bool,
    /// Our 2xx responses that have had no ACK.
    unacknowledged: usize,
    /// Our request that has had no answer.
    asking: Option<Question>,
    retry_at: Option<Instant>,
    /// The UE may have restarted, so a refresh is to find out whether it knows this session.
    in_doubt: bool,
    disconnected_at: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Question {
    Update,
    /// An UPDATE with an offer that has a new group key.
    Rekey,
    /// It tells of this urgency.
    Reinvite(Urgency),
}

impl Session {
    pub(super) fn new(dialog: Dialog, timer: Option<SessionTimer>, by_update: bool) -> Self {
        Self {
            dialog,
            told: Urgency::Normal,
            group_key: None,
            timer,
            by_update,
            unacknowledged: 0,
            asking: None,
            retry_at: None,
            in_doubt: false,
            disconnected_at: None,
        }
    }

    /// Why the session has to end now, if it has to.
    pub(super) fn lapse(&mut self, kept_alive: Option<Instant>, now: Instant) -> Option<Departure> {
        let peer = self.dialog.peer();
        self.disconnected_at = peer.is_closed().then(|| self.disconnected_at.unwrap_or(now));
        // UDP has no connection to lose, so there only an agent's keep-alives tell.
        let watched = self.disconnected_at.is_some() || peer.transport() == Transport::Udp;
        let last_sign = self.disconnected_at.max(kept_alive).filter(|_| watched);
        if last_sign.is_some_and(|at| at + LONGEST_ABSENCE <= now) {
            return Some(Departure::Unreachable);
        }
        self.timer.filter(|timer| timer.expires_at() <= now.into()).map(|_| Departure::Expired)
    }

    /// What we have to send now, if anything.
    pub(super) fn question(
        &self,
        urgency: Urgency,
        group_key: Option<MasterKey>,
        now: Instant,
    ) -> Option<Question> {
        let busy = self.asking.is_some() || self.unacknowledged > 0;
        if busy || self.disconnected_at.is_some() || self.retry_at.is_some_and(|at| now < at) {
            return None;
        }
        let refresh_at = self.timer.and_then(|timer| timer.refresh_at());
        let due = self.in_doubt || refresh_at.is_some_and(|at| at <= now.into());
        let lacks_key = self.group_key != group_key;
        if self.told != urgency || (due || lacks_key) && !self.by_update {
            Some(Question::Reinvite(urgency))
        } else if lacks_key {
            Some(Question::Rekey)
        } else {
            due.then_some(Question::Update)
        }
    }
}

fn sdp_in<Line>(message: &Message<Line>) -> Option<CallSdp> {
    Body::parse(message.content_type(), message.body()).ok()?.get().ok()?
}

impl CallTask {
    pub(super) fn on_in_dialog(
        &mut self,
        user: &UserId,
        incoming: Incoming,
        proposal: &Proposal,
        now: Instant,
    ) {
        let id = match self.enter(user, &incoming, proposal, now) {
            Ok(id) => id,
            Err(refusal) => return self.services.refuse(incoming, refusal),
        };
        match incoming.request.method() {
            Method::Bye => {
                self.remove(user, Departure::HungUp, now);
                incoming.respond(Response::new(200));
            }
            Method::Invite | Method::Update => {
                let before = self.urgency;
                match self.modify(id, user, &incoming, proposal, now) {
                    Ok((timer, body)) => self.accept(id, incoming, timer, &body),
                    Err(refusal) => self.services.refuse(incoming, refusal),
                }
                if self.urgency != before {
                    self.review_sessions(now);
                }
            }
            Method::Options => drop(incoming.respond(capabilities())),
            _ => drop(incoming.respond(Response::new(200))),
        }
    }

    /// Finds a request's leg and follows its connection. A report in it is taken whatever becomes
    /// of the rest, since a UE that has lost its bearer cannot wait.
    fn enter(
        &mut self,
        user: &UserId,
        incoming: &Incoming,
        proposal: &Proposal,
        now: Instant,
    ) -> Result<LegId, Refusal> {
        let Some(&id) = self.leg_of.get(user) else {
            // It has missed our BYE and still wants the call, which it cannot rejoin uninvited.
            if matches!(incoming.request.method(), Method::Invite | Method::Update) {
                let (user, group) = (user.clone(), self.handle.group.clone());
                self.services.notify(Notice::Forgotten { user, group });
            }
            return Err(Refusal::status(481));
        };
        let leg = self.legs.get_mut(&id).ok_or_else(|| Refusal::status(481))?;
        leg.session.dialog.receive(&incoming.request)?;
        self.follow_peer(id, &incoming.peer);
        if let Some(report) = &proposal.report {
            self.take_report(user, report, now)?;
        }
        Ok(id)
    }

    fn follow_peer(&mut self, id: LegId, peer: &Peer) {
        let contact = self.contact(peer);
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.session.dialog.set_peer(peer.clone());
            leg.session.dialog.set_contact(&contact);
            leg.session.disconnected_at = None;
        }
    }

    pub(super) fn on_registered(&mut self, user: &UserId, peer: Option<Peer>, is_new: bool) {
        if let Some((invitee, peer)) = self.postponed.get_mut(user).zip(peer.as_ref()) {
            invitee.peer = peer.clone();
        }
        let Some(&id) = self.leg_of.get(user) else { return };
        if let Some(peer) = peer {
            self.follow_peer(id, &peer);
        }
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.session.in_doubt |= is_new && leg.joiner.continuity;
        }
    }

    /// Takes a re-INVITE or an UPDATE, and gives the timer and the body of its 200.
    fn modify(
        &mut self,
        id: LegId,
        user: &UserId,
        incoming: &Incoming,
        proposal: &Proposal,
        now: Instant,
    ) -> Result<(Option<SessionTimer>, Body), Refusal> {
        let leg = self.legs.get(&id).ok_or_else(|| Refusal::status(481))?;
        let negotiates = *incoming.request.method() == Method::Invite || proposal.offer.is_some();
        if negotiates && leg.session.asking.is_some_and(|asked| asked != Question::Update) {
            return Err(Refusal::status(491));
        }
        // A request that only carries a report must not switch the timer off.
        let timer = self.session_timer(&incoming.request)?;
        let timer = timer.or(leg.session.timer.map(SessionTimer::restarted));
        let (declared, cancels) = (proposal.urgency(), proposal.cancels(self.urgency));
        let rights = &self.member(user)?.user;
        if !rights.may_declare(declared) || cancels && !rights.may_declare(self.urgency) {
            return Err(Refusal::MayNotDeclare);
        }
        // A refresh repeats the SDP as it was, and with it a request that was settled long ago.
        let is_new = |offer: &&CallSdp| **offer != leg.theirs || declared != Urgency::Normal;
        let new_offer = proposal.offer.as_ref().filter(is_new);
        let requested = new_offer.is_some_and(|offer| floor_params(offer).implicit_request);
        if let Some(offer) = &proposal.offer {
            self.take_sdp(id, offer.clone(), now)?;
        }
        if cancels {
            self.call.declare(id, Urgency::Normal, now, &mut self.sockets);
        }
        if declared != Urgency::Normal {
            self.call.declare(id, declared, now, &mut self.sockets);
        }
        let changes_urgency = self.call.urgency() != self.urgency;
        self.set_urgency(self.call.urgency(), user);
        if requested {
            self.call.request_floor(id, now, &mut self.sockets);
        }
        let ours = self.answer(id, &incoming.peer, requested).filter(|_| negotiates);
        let body = ours.as_ref().map(Body::of).unwrap_or_default();
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.ours = ours.or(leg.ours.take());
            if changes_urgency {
                leg.session.told = self.urgency;
            }
        }
        Ok((timer, body))
    }

    fn take_sdp(&mut self, id: LegId, theirs: CallSdp, now: Instant) -> Result<(), Refusal> {
        agree_format(&theirs, self.voice, self.services.security)?;
        if let Some(leg) = self.legs.get_mut(&id) {
            self.sockets.addresses.declare(id, &theirs, leg.session.dialog.peer().remote().ip());
            if let Some((keys, own)) = self.sockets.keys.as_mut().zip(leg.key) {
                keys.set_leg(id, own, &theirs);
            }
            leg.theirs = theirs;
        }
        self.review_standing(id, now);
        Ok(())
    }

    /// Sends the 200 to an INVITE or an UPDATE.
    pub(super) fn accept(
        &mut self,
        id: LegId,
        incoming: Incoming,
        timer: Option<SessionTimer>,
        body: &Body,
    ) {
        let Some(ok) = self.legs.get(&id).map(|leg| leg.session.dialog.response(200)) else {
            return;
        };
        let mut ok =
            self.as_owner(ok, &incoming.peer).with("Allow", ALLOW).with("Supported", "timer");
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.session.timer = timer;
        if let Some(timer) = timer {
            ok = timer.confirm(ok);
        }
        let is_invite = *incoming.request.method() == Method::Invite;
        let ack = incoming.respond(ok.carrying(body));
        if is_invite {
            leg.session.unacknowledged += 1;
            let (user, call_id) = (leg.joiner.user.clone(), leg.call_id().to_owned());
            self.outcomes.push(ack.map(|ack| Outcome::Acknowledged { user, call_id, ack }).boxed());
        }
    }

    /// The others learn of it at the next [`Self::review_sessions`].
    pub(super) fn set_urgency(&mut self, urgency: Urgency, by: &UserId) {
        if std::mem::replace(&mut self.urgency, urgency) != urgency {
            let group = self.handle.group.clone();
            tracing::info!(%group, user = %by, ?urgency, "urgency changed");
            self.declared_by = Some(by.clone());
            self.services.publish(Event::Urgency { group, urgency });
        }
    }

    fn session(&mut self, user: &UserId, call_id: &str) -> Option<(LegId, &mut Session)> {
        let id = *self.leg_of.get(user)?;
        let leg = self.legs.get_mut(&id).filter(|leg| leg.call_id() == call_id)?;
        Some((id, &mut leg.session))
    }

    pub(super) fn on_ack(
        &mut self,
        user: &UserId,
        call_id: &str,
        ack: Result<Request, sip::Error>,
        now: Instant,
    ) {
        let Some((id, session)) = self.session(user, call_id) else { return };
        session.unacknowledged = session.unacknowledged.saturating_sub(1);
        match ack.map(|ack| sdp_in(&ack)) {
            Ok(Some(answer)) => _ = self.take_sdp(id, answer, now),
            // A lost connection is judged by whether the UE comes back.
            Ok(None) | Err(sip::Error::Closed) => {}
            Err(_) => self.remove(user, Departure::Unreachable, now),
        }
    }

    pub(super) fn ask(&mut self, id: LegId, question: Question) {
        let Some(leg) = self.legs.get(&id) else { return };
        let (user, call_id) = (leg.joiner.user.clone(), leg.call_id().to_owned());
        let (peer, told) = (leg.session.dialog.peer().clone(), leg.session.told);
        let offer = self.answer(id, &peer, false).filter(|_| question != Question::Update);
        let mut body = offer.as_ref().map(Body::of).unwrap_or_default();
        if told != self.urgency {
            body = body.with(&self.info(&user, told));
        }
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let method =
            if matches!(question, Question::Reinvite(_)) { Method::Invite } else { Method::Update };
        leg.ours = offer.or(leg.ours.take());
        leg.session.asking = Some(question);
        let mut request = leg.session.dialog.request(method).carrying(&body);
        if let Some(timer) = leg.session.timer {
            request = timer.refresh(request);
        }
        let answer = self.services.endpoint.request(&peer, request);
        self.outcomes
            .push(answer.map(|answer| Outcome::Refreshed { user, call_id, answer }).boxed());
    }

    pub(super) fn on_refreshed(
        &mut self,
        user: &UserId,
        call_id: &str,
        answer: Result<Response, sip::Error>,
        now: Instant,
    ) {
        let offered =
            self.leg_of.get(user).and_then(|id| group_key_in(self.legs.get(id)?.ours.as_ref()?));
        let Some((id, session)) = self.session(user, call_id) else { return };
        let question = session.asking.take();
        match answer {
            Ok(response) if response.status() == 481 => {
                self.remove(user, Departure::Forgotten, now);
                let (user, group) = (user.clone(), self.handle.group.clone());
                self.services.notify(Notice::Forgotten { user, group });
            }
            Err(sip::Error::Timeout) => self.remove(user, Departure::Unreachable, now),
            Ok(response) if response.status() == 408 => {
                self.remove(user, Departure::Unreachable, now)
            }
            // Even a refusal shows that the UE is there and knows the session.
            Ok(response) if response.status() != 491 => {
                session.dialog.answered(&response);
                let agreed = SessionTimer::from_response(&response);
                session.timer = agreed.or(session.timer.map(SessionTimer::restarted));
                session.in_doubt = false;
                // One that refuses the new key is not asked again: it has chosen not to hear.
                if question != Some(Question::Update) {
                    session.group_key = offered;
                }
                if let Some(Question::Reinvite(urgency)) = question {
                    session.told = urgency;
                }
                if let Some(answer) = sdp_in(&response).filter(|_| response.is_success()) {
                    _ = self.take_sdp(id, answer, now);
                }
            }
            _ => session.retry_at = Some(now + Duration::from_millis(random() % RETRY_WITHIN_MS)),
        }
    }
}
