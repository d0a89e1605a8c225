//! In a cluster: sends each client to the node that owns its group, and tells agents of a move.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcptt_net::sip::cluster::{NO_OWNER, OWNER, Owner};
use mcptt_net::sip::{Incoming, Method, Peer, Request, Response, Target, enquiry};
use mcptt_proto::body::Body;
use mcptt_proto::{GroupId, UserId};
use tokio::sync::oneshot;

use super::identity::user_part;
use super::{Registration, Signalling};
use crate::call::{Command, Proposal};
use crate::cluster::{Owners, Ownership};
use crate::config::CallKind;
use crate::refusal::Refusal;

/// The longest that an INVITE waits for its group to get an owner, or for the members to gather.
const FOR_AN_OWNER: Duration = Duration::from_secs(3);
const FOR_THE_MEMBERS: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Waiting {
    since: Instant,
    user: UserId,
    incoming: Incoming,
    body: Body,
}

/// By the transport that this peer uses, if the node has it.
pub(crate) fn target_for(sip: &[Target], peer: &Peer) -> Option<Target> {
    sip.iter().find(|target| target.transport == peer.transport()).or(sip.first()).cloned()
}

impl Ownership {
    pub(crate) fn told_to(&self, peer: &Peer) -> Option<Owner> {
        Some(Owner { node: target_for(&self.sip, peer)?, epoch: self.epoch })
    }

    pub(super) fn redirection(&self, incoming: &Incoming) -> Response {
        let Some(owner) = self.told_to(&incoming.peer) else { return Response::new(503) };
        let (name, node) =
            (user_part(incoming.request.uri()).unwrap_or("mcptt"), owner.node.to_string());
        let (transport, place) = node.split_once("://").unwrap_or_default();
        Response::new(302)
            .with("Contact", format_args!("<sip:{name}@{place};transport={transport}>"))
            .with(OWNER, owner)
    }
}

impl Signalling {
    /// An INVITE outside any dialog, which may be for another node or have to wait.
    pub(super) fn route_invite(
        &mut self,
        user: UserId,
        incoming: Incoming,
        body: Body,
        since: Instant,
    ) {
        let proposal = Proposal::read(&body).ok().filter(|_| self.services.cluster.is_some());
        let group = proposal
            .and_then(|proposal| self.target(&user, &incoming.request, &proposal.info).ok());
        let Some(group) = group.filter(|group| group.members.contains_key(&user)) else {
            return self.on_invite(&user, incoming, &body);
        };
        let id = &group.settings.group;
        // A prearranged call invites only those who are affiliated here when it starts.
        let is_gathering = |owner: &Ownership| {
            group.kind == CallKind::Prearranged
                && self.call(id).is_none()
                && self.affiliated(id) < owner.expects()
        };
        match self.owners.get(id) {
            Some(owner) if !owner.is_here => {
                let redirection = owner.redirection(&incoming);
                drop(incoming.respond(redirection));
            }
            Some(owner) if !is_gathering(owner) || since.elapsed() > FOR_THE_MEMBERS => {
                self.on_invite(&user, incoming, &body)
            }
            None if since.elapsed() > FOR_AN_OWNER || self.services.unreadiness().is_some() => {
                self.services.refuse(incoming, Refusal::NoOwner);
            }
            _ => self.waiting.push(Waiting { since, user, incoming, body }),
        }
    }

    pub(super) fn route_waiting(&mut self) {
        for Waiting { since, user, incoming, body } in std::mem::take(&mut self.waiting) {
            self.route_invite(user, incoming, body, since);
        }
    }

    fn affiliated(&self, group: &GroupId) -> usize {
        let members =
            self.directory.groups.get(group).into_iter().flat_map(|group| group.members.keys());
        members.filter(|user| self.is_affiliated(user, group)).count()
    }

    pub(super) fn pause(&self, group: &GroupId, reply: oneshot::Sender<usize>) {
        let is_prearranged = self
            .directory
            .groups
            .get(group)
            .is_some_and(|group| group.kind == CallKind::Prearranged);
        match self.call(group) {
            Some(call) => call.send(Command::Pause(reply)),
            None => _ = reply.send(if is_prearranged { self.affiliated(group) } else { 0 }),
        }
    }

    /// The header that names a group's owner to this peer.
    pub(super) fn owner_for(&self, group: &GroupId, peer: &Peer) -> String {
        let owner = self.owners.get(group).and_then(|owner| owner.told_to(peer));
        owner.map_or(NO_OWNER.to_owned(), |owner| owner.to_string())
    }

    pub(super) fn tell_owner(&self, agent: &Registration, group: &GroupId, owner: &str) {
        let domain = &self.services.domain;
        let notice =
            Request::new(Method::Message, &agent.contact, &domain.mcptt_uri(), &agent.identity)
                .with(enquiry::GROUP, group.uri(domain))
                .with(OWNER, owner);
        self.services.endpoint.request(&agent.peer, notice);
    }

    pub(super) fn follow_owners(&mut self, owners: Arc<Owners>) {
        let old = std::mem::replace(&mut self.owners, owners);
        for (id, group) in &self.directory.groups {
            let (before, now) = (old.get(id), self.owners.get(id));
            let [was_here, is_here] =
                [before, now].map(|owner| owner.is_some_and(|owner| owner.is_here));
            // That another node's group has no owner for a moment is no news.
            if before == now || now.is_none() && !was_here {
                continue;
            }
            let affiliated = group.members.keys().filter(|user| self.is_affiliated(user, id));
            for registration in affiliated
                .filter_map(|user| self.registrations.get(user))
                .filter(|r| r.follows_owners)
            {
                self.tell_owner(registration, id, &self.owner_for(id, &registration.peer));
            }
            if let Some(call) = self.call(id).filter(|_| !is_here) {
                call.send(Command::Moved);
            }
        }
        self.route_waiting();
    }
}
