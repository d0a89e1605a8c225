//! Which groups' calls a user gets: PUBLISH, SUBSCRIBE and NOTIFY (TS 24.379 clause 9).

use std::collections::BTreeSet;
use std::time::Instant;

use mcptt_net::sip::{Dialog, Incoming, Method, Request, Response, mcptt_contact};
use mcptt_proto::body::{Affiliation, AffiliationStatus, Body, ClientAffiliations, Presence};
use mcptt_proto::{GroupId, UserId};

use super::Signalling;
use super::registrar::granted_time;
use crate::call::Command;
use crate::events::Departure;
use crate::refusal::Refusal;
use crate::services::random;

/// The body of the other PUBLISH that a client may send, which changes nothing here.
pub(super) const SETTINGS: &str = "application/poc-settings+xml";
/// The only Expires, beside 0, that an affiliation may have.
const FOR_EVER: u32 = u32::MAX;

/// What is kept of a user's latest PUBLISH.
#[derive(Debug, Default)]
pub(super) struct Publication {
    etag: Option<String>,
    client_id: Option<String>,
    p_id: Option<String>,
}

#[derive(Debug)]
pub(super) struct Subscription {
    pub(super) dialog: Dialog,
    pub(super) expires: Instant,
    /// Its Event header, whose `id` each NOTIFY repeats.
    event: String,
}

fn is_about(request: &Request, package: &str) -> bool {
    let named = request.header("Event").and_then(|value| value.split(';').next());
    named.is_some_and(|named| named.trim().eq_ignore_ascii_case(package))
}

fn published(etag: &str, expires: u64) -> Response {
    Response::new(200).with("SIP-ETag", etag).with("Expires", expires)
}

impl Signalling {
    pub(super) fn on_publish(&mut self, user: &UserId, incoming: Incoming, body: &Body) {
        let (request, etag) = (&incoming.request, format!("{:016x}", random()));
        if is_about(request, "poc-settings") {
            let expires = request.expires().map_or(granted_time(request).as_secs(), u64::from);
            return drop(incoming.respond(published(&etag, expires)));
        }
        let groups = match self.take_publication(user, request, body, &etag) {
            Ok(groups) => groups,
            Err(refusal) => return self.services.refuse(incoming, refusal),
        };
        // A client that follows no moves can still be sent to the one node that has all its groups.
        let follows = self.registrations.get(user).is_some_and(|r| r.follows_owners);
        let owner = groups
            .first()
            .and_then(|group| self.owners.get(group))
            .filter(|owner| !owner.is_here && !follows);
        if let Some(owner) = owner.filter(|first| {
            groups
                .iter()
                .all(|group| self.owners.get(group).is_some_and(|other| other.sip == first.sip))
        }) {
            let redirection = owner.redirection(&incoming);
            return drop(incoming.respond(redirection));
        }
        let expires = request.expires().unwrap_or_default();
        incoming.respond(published(&etag, expires.into()));
        // The outcome is notified even when nothing has changed, since the client awaits its p-id.
        if !self.set_affiliations(user, groups, Departure::Deaffiliated) {
            self.notify_subscriber(user, None);
        }
    }

    /// Gives the groups that the user asks for and may have.
    fn take_publication(
        &mut self,
        user: &UserId,
        request: &Request,
        body: &Body,
        etag: &str,
    ) -> Result<BTreeSet<GroupId>, Refusal> {
        if !is_about(request, "presence") {
            return Err(Response::new(489).with("Allow-Events", "presence, poc-settings").into());
        }
        let Some(expires @ (0 | FOR_EVER)) = request.expires() else {
            return Err(Response::new(423).with("Min-Expires", FOR_EVER).into());
        };
        let registration = self.registrations.get_mut(user).ok_or(Refusal::NotRegistered)?;
        let (publication, matching) =
            (&mut registration.publication, request.header("SIP-If-Match"));
        if matching.is_some() && matching != publication.etag.as_deref() {
            return Err(Refusal::status(412));
        }
        let may_omit = expires == 0 || matching.is_some();
        let presence: Option<Presence> = if may_omit { body.get()? } else { Some(body.require()?) };
        publication.etag = Some(etag.to_owned());
        if let Some(presence) = &presence {
            publication.client_id = presence.clients.first().map(|client| client.client_id.clone());
            publication.p_id = presence.p_id.clone();
        }
        Ok(match presence {
            _ if expires == 0 => BTreeSet::new(),
            None => registration.affiliations.clone(),
            Some(presence) => {
                let named =
                    presence.groups().filter_map(|uri| self.services.domain.group(uri).ok());
                self.allowed(user, named)
            }
        })
    }

    fn allowed(&self, user: &UserId, groups: impl Iterator<Item = GroupId>) -> BTreeSet<GroupId> {
        let known = groups.filter_map(|id| self.directory.groups.get(&id));
        let own = known.filter(|group| group.members.contains_key(user));
        own.map(|group| group.settings.group.clone()).collect()
    }

    /// Ends the affiliations that the directory no longer allows.
    pub(super) fn review_affiliations(&mut self, user: &UserId) {
        let Some(registration) = self.registrations.get(user) else { return };
        let groups = self.allowed(user, registration.affiliations.iter().cloned());
        self.set_affiliations(user, groups, Departure::Removed);
    }

    /// Takes the user out of the calls that it leaves, for `reason`, and invites it to those that
    /// it gains. Says whether anything changed.
    pub(super) fn set_affiliations(
        &mut self,
        user: &UserId,
        groups: BTreeSet<GroupId>,
        reason: Departure,
    ) -> bool {
        let registration = self.registrations.get_mut(user);
        let Some(registration) = registration.filter(|r| r.affiliations != groups) else {
            return false;
        };
        let old = std::mem::replace(&mut registration.affiliations, groups.clone());
        self.notify_subscriber(user, None);
        for call in old.difference(&groups).filter_map(|group| self.call(group)) {
            call.send(Command::Dismiss { user: user.clone(), reason });
        }
        groups.difference(&old).for_each(|group| self.invite_late(user, group));
        true
    }

    pub(super) fn on_subscribe(&mut self, user: &UserId, incoming: Incoming) {
        let time = granted_time(&incoming.request);
        let expires = Instant::now() + time;
        match self.take_subscription(user, &incoming) {
            Ok(subscription) => {
                subscription.expires = expires;
                incoming.respond(subscription.dialog.response(200).with("Expires", time.as_secs()));
                self.note_expiry(expires);
            }
            Err(refusal) => return self.services.refuse(incoming, refusal),
        }
        if time.is_zero() {
            self.end_subscription(user, "timeout");
        } else {
            self.notify_subscriber(user, None);
        }
    }

    /// A user has one subscription, and a new one takes its place.
    fn take_subscription(
        &mut self,
        user: &UserId,
        incoming: &Incoming,
    ) -> Result<&mut Subscription, Refusal> {
        let request = &incoming.request;
        if !is_about(request, "presence") {
            return Err(Response::new(489).with("Allow-Events", "presence").into());
        }
        let held =
            &mut self.registrations.get_mut(user).ok_or(Refusal::NotRegistered)?.subscription;
        if request.dialog_id().is_some() {
            let subscription = held.as_mut().ok_or(Refusal::status(481))?;
            subscription.dialog.receive(request)?;
            subscription.dialog.set_peer(incoming.peer.clone());
            return Ok(subscription);
        }
        let dialog = Dialog::accept(incoming, &mcptt_contact(&incoming.peer.contact_uri("mcptt")))?;
        let event = request.header("Event").unwrap_or_default().to_owned();
        Ok(held.insert(Box::new(Subscription { dialog, expires: Instant::now(), event })))
    }

    pub(super) fn end_subscription(&mut self, user: &UserId, reason: &str) {
        self.notify_subscriber(user, Some(reason));
        if let Some(registration) = self.registrations.get_mut(user) {
            registration.subscription = None;
        }
    }

    /// Sends the user's affiliations, if it has subscribed to them.
    pub(super) fn notify_subscriber(&mut self, user: &UserId, ending: Option<&str>) {
        let Some(registration) = self.registrations.get_mut(user) else { return };
        let Some(subscription) = &mut registration.subscription else { return };
        let (domain, publication) = (&self.services.domain, &registration.publication);
        let status = Some(AffiliationStatus::Affiliated);
        let groups = registration.affiliations.iter();
        let client = ClientAffiliations {
            client_id: publication.client_id.clone().unwrap_or_else(|| user.to_string()),
            groups: groups.map(|group| Affiliation { group: group.uri(domain), status }).collect(),
        };
        let presence = Presence {
            entity: user.uri(domain),
            clients: vec![client],
            p_id: publication.p_id.clone(),
        };
        let left = subscription.expires.saturating_duration_since(Instant::now()).as_secs();
        let state = match ending {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={left}"),
        };
        let notify = subscription.dialog.request(Method::Notify);
        let notify = notify.with("Event", &subscription.event).with("Subscription-State", state);
        let notify = notify.carrying(&Body::of(&presence));
        self.services.endpoint.request(subscription.dialog.peer(), notify);
    }
}
