//! Prearranged calls: the server invites the members, and the caller waits for the first of them.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable};
use mcptt_net::sip::{self, Dialog, MCPTT_ICSI, Method, Peer, Request, Response, SessionTimer};
use mcptt_proto::UserId;
use mcptt_proto::body::{Body, CallSdp, FloorParams};
use mcptt_proto::srtp::MasterKey;
use mcptt_proto::terms::{Continuity, Urgency};

use super::legs::{Leg, allows_update};
use super::negotiation::group_key_in;
use super::session::Session;
use super::{CallTask, Invitee, Join, Outcome};
use crate::bearer::BearerHandle;
use crate::capacity::Full;
use crate::refusal::{ALLOW, Refusal};
use crate::services::random;

/// How long a member has to answer.
const RING_TIME: Duration = Duration::from_secs(30);
/// The most invitations that were put off and go out in one step of the review.
const RESUMED_AT_ONCE: usize = 32;

/// The INVITE of a caller who is still alone.
#[derive(Debug)]
pub(super) struct Origination {
    pub(super) join: Join,
    _watch: Withdrawal,
}

impl Origination {
    pub(super) fn is_cancelled(&self) -> bool {
        self.join.incoming.is_cancelled()
    }
}

/// Drops what is being awaited. For our INVITE, that sends CANCEL.
#[derive(Debug)]
struct Withdrawal(AbortHandle);

impl Drop for Withdrawal {
    fn drop(&mut self) {
        self.0.abort();
    }
}

#[derive(Debug)]
pub(super) struct Invitation {
    invitee: Invitee,
    request: Request,
    offer: CallSdp,
    terms: Continuity,
    key: Option<MasterKey>,
    urgency: Urgency,
    /// It has been sent again with a longer session interval.
    retried: bool,
    transaction: Withdrawal,
}

impl CallTask {
    pub(super) fn on_join(&mut self, join: Join, invitees: Vec<Invitee>, now: Instant) {
        let repeats = self.origination.as_ref().is_some_and(|first| first.join.user == join.user);
        // The INVITE that starts a prearranged call has been let in, and its invitees with it.
        let has_place = repeats || !invitees.is_empty() || self.leg_of.contains_key(&join.user);
        if !has_place
            && join.proposal.urgency() == Urgency::Normal
            && let Err(full) = self.places()
        {
            return self.services.refuse(join.incoming, Refusal::PastCapacity(full));
        }
        if invitees.is_empty() && !repeats {
            self.admit(join, now);
            return self.admit_originator(now);
        }
        if let Err(refusal) = self.vet(&join) {
            return self.services.refuse(join.incoming, refusal);
        }
        if let Some(first) = self.origination.take() {
            self.services.refuse(first.join.incoming, Refusal::status(487));
        }
        self.originator = Some(join.user.clone());
        self.set_urgency(join.proposal.urgency(), &join.user);
        let watch = self.watch(join.incoming.cancelled().map(|()| Outcome::Withdrawn));
        self.origination = Some(Origination { join, _watch: watch });
        self.first_invitees = invitees;
    }

    /// How many more the server's capacity lets into this call.
    fn places(&self) -> Result<usize, Full> {
        match self.urgency {
            Urgency::Emergency => Ok(usize::MAX),
            _ => self.services.room.places(),
        }
    }

    /// Invites a member to the running call, as soon as the server has room.
    pub(super) fn invite_late(&mut self, invitee: Invitee) {
        if self.places().is_ok() || self.invitations.contains_key(&invitee.user) {
            self.postponed.remove(&invitee.user);
            self.invite(invitee);
        } else if !self.leg_of.contains_key(&invitee.user) {
            self.postponed.insert(invitee.user.clone(), invitee);
        }
    }

    pub(super) fn invite_postponed(&mut self) {
        let places = self.places().unwrap_or(0).saturating_sub(self.invitations.len());
        for _ in 0..places.min(RESUMED_AT_ONCE) {
            let Some((_, invitee)) = self.postponed.pop_first() else { return };
            self.invite(invitee);
        }
    }

    fn admit_originator(&mut self, now: Instant) {
        if let Some(waiting) = self.origination.take_if(|_| !self.legs.is_empty()) {
            self.admit(waiting.join, now);
        }
    }

    pub(super) fn give_up_origination(&mut self) {
        if let Some(waiting) = self.origination.take() {
            self.services.refuse(waiting.join.incoming, Refusal::NobodyAnswers);
        }
    }

    pub(super) fn coverage_on_the_way_in(
        &mut self,
        user: &UserId,
    ) -> Option<&mut Vec<BearerHandle>> {
        match &mut self.origination {
            Some(waiting) if waiting.join.user == *user => Some(&mut waiting.join.coverage),
            _ => {
                let invited = self.invitations.get_mut(user).map(|sent| &mut sent.invitee);
                Some(&mut invited.or(self.postponed.get_mut(user))?.coverage)
            }
        }
    }

    pub(super) fn invite(&mut self, invitee: Invitee) {
        let Invitee { user, peer, contact, identity, .. } = &invitee;
        let is_calling = self.origination.as_ref().is_some_and(|first| first.join.user == *user);
        let Ok(member) = self.member(user) else { return };
        if is_calling || self.leg_of.contains_key(user) || !self.has_room_for(user) {
            return;
        }
        let terms = self.call.terms(random(), member.hears, member.user.unstoppable);
        let params = FloorParams {
            queueing: self.group.settings.floor.queueing,
            priority: Some(member.user.priority),
            ..FloorParams::default()
        };
        let key = self.services.new_key();
        let offer = self.describe(peer, params, Some(terms.clone()), key);
        self.sockets.keys.iter_mut().for_each(|keys| keys.tell(user));
        let service = self.services.domain.mcptt_uri();
        let request = Request::new(Method::Invite, contact, &service, identity)
            .with("Contact", self.contact(peer))
            .with_mcptt_accept_contact()
            .with("P-Asserted-Identity", format_args!("<{service}>"))
            .with("P-Asserted-Service", MCPTT_ICSI)
            .with("Answer-Mode", "Auto")
            .with("Allow", ALLOW)
            .with("Supported", "timer")
            .with("Session-Expires", self.services.sip.session_expires.as_secs());
        let request = self
            .as_owner(request, peer)
            .carrying(&Body::of(&offer).with(&self.info(user, Urgency::Normal)));
        self.claim_session(user, request.call_id());
        let transaction = self.send_invite(user, peer, request.clone());
        let (user, urgency) = (user.clone(), self.urgency);
        let invitation = Invitation {
            invitee,
            request,
            offer,
            terms,
            key,
            urgency,
            retried: false,
            transaction,
        };
        self.invitations.insert(user, invitation);
    }

    fn send_invite(&mut self, user: &UserId, peer: &Peer, request: Request) -> Withdrawal {
        let (user, call_id) = (user.clone(), request.call_id().to_owned());
        let answer = tokio::time::timeout(RING_TIME, self.services.endpoint.request(peer, request));
        self.watch(answer.map(|answer| Outcome::Invited {
            user,
            call_id,
            answer: answer.unwrap_or(Err(sip::Error::Timeout)),
        }))
    }

    fn watch(&mut self, outcome: impl Future<Output = Outcome> + Send + 'static) -> Withdrawal {
        let (outcome, handle) = abortable(outcome);
        self.outcomes.push(outcome.map(|outcome| outcome.unwrap_or(Outcome::Withdrawn)).boxed());
        Withdrawal(handle)
    }

    pub(super) fn on_invited(
        &mut self,
        user: &UserId,
        call_id: &str,
        answer: Result<Response, sip::Error>,
        now: Instant,
    ) {
        if self.invitations.get(user).is_none_or(|latest| latest.request.call_id() != call_id) {
            return;
        }
        let Some((mut invitation, response)) = self.invitations.remove(user).zip(answer.ok())
        else {
            return tracing::debug!(group = %self.handle.group, %user, "no answer");
        };
        let peer = invitation.invitee.peer.clone();
        if !invitation.retried
            && let Some(again) = SessionTimer::retry(&mut invitation.request, &response)
        {
            (invitation.transaction, invitation.retried) =
                (self.send_invite(user, &peer, again), true);
            self.invitations.insert(user.clone(), invitation);
            return;
        }
        let Ok(mut dialog) = Dialog::establish(&response, peer.clone(), &self.contact(&peer))
        else {
            return tracing::debug!(group = %self.handle.group, %user, "declined: {}", response.status());
        };
        let body = Body::parse(response.content_type(), response.body());
        let answer = body.and_then(|body| body.require::<CallSdp>()).ok();
        let agreed = answer.and_then(|theirs| Some((self.joiner(user, &theirs).ok()?, theirs)));
        let Some((joiner, theirs)) = agreed.filter(|_| self.has_room_for(user)) else {
            return drop(self.services.endpoint.request(&peer, dialog.request(Method::Bye)));
        };
        let Invitation { invitee, offer, terms, key, urgency, .. } = invitation;
        let terms = joiner.continuity.then_some(terms);
        let missed = terms.as_ref().map(|terms| terms.start.clone());
        let by_update = joiner.continuity || allows_update(&response);
        let mut session = Session::new(dialog, SessionTimer::from_response(&response), by_update);
        (session.told, session.group_key) = (urgency, group_key_in(&offer));
        let mut leg = Leg::new(joiner, session, theirs, terms, key);
        leg.ours = Some(offer);
        let id = self.seat(leg, invitee.coverage, Urgency::Normal, false, now);
        // An agent is owed what was said while it was being invited.
        if let Some(start) = missed.filter(|start| *start != self.call.position()) {
            self.call.report_not_listening(id, Some(&start), now, &mut self.sockets);
        }
        self.admit_originator(now);
    }
}
