//! Finds the call that an INVITE is for, or starts it, if the caller may be in it.

use std::sync::Arc;

use mcptt_net::sip::{Incoming, Request};
use mcptt_proto::body::{Body, BodyError, McpttInfo, SessionType};
use mcptt_proto::terms::Urgency;
use mcptt_proto::{GroupId, UserId};

use super::Signalling;
use super::identity::user_part;
use crate::call::{self, CallHandle, Command, Invitee, Join, Proposal};
use crate::config::CallKind;
use crate::directory::Group;
use crate::refusal::Refusal;

impl Signalling {
    pub(super) fn on_invite(&mut self, user: &UserId, incoming: Incoming, body: &Body) {
        match self.admit(user, &incoming.request, body) {
            Ok((call, proposal, invitees)) => {
                let (user, coverage) = (user.clone(), self.coverage_of(user));
                let join = Join { user, incoming, proposal, coverage };
                call.send(Command::Join(Box::new(join), invitees));
            }
            Err(refusal) => self.services.refuse(incoming, refusal),
        }
    }

    /// Gives the call, what the caller proposes, and whom a new call is to invite.
    fn admit(
        &mut self,
        user: &UserId,
        request: &Request,
        body: &Body,
    ) -> Result<(CallHandle, Proposal, Vec<Invitee>), Refusal> {
        let proposal = Proposal::read(body)?;
        let group = self.target(user, request, &proposal.info)?;
        let id = &group.settings.group;
        let member = group.members.get(user).ok_or(Refusal::NotMember)?;
        match (&proposal.info.session_type, group.kind) {
            (Some(SessionType::Chat), CallKind::Prearranged) => Err(Refusal::GroupIsPrearranged),
            (Some(SessionType::Prearranged), CallKind::Chat) => Err(Refusal::GroupIsChat),
            (_, CallKind::Prearranged) if !self.is_affiliated(user, id) => {
                Err(Refusal::NotAffiliated)
            }
            _ if !member.user.may_declare(proposal.urgency()) => Err(Refusal::MayNotDeclare),
            _ => Ok(()),
        }?;
        let offer = proposal.offer.as_ref().ok_or(Refusal::NoOffer)?;
        let mut invitees = Vec::new();
        let call = if let Some(call) = self.call(id) {
            call.clone()
        } else {
            call::agree_format(offer, group.settings.voice, self.services.security)?;
            if proposal.urgency() == Urgency::Normal {
                if group.kind == CallKind::Prearranged && member.receive_only {
                    return Err(Refusal::MayNotStart);
                }
                self.services.room.places().map_err(Refusal::PastCapacity)?;
            }
            let mut broadcaster = None;
            if group.kind == CallKind::Prearranged {
                let others = group.members.keys().filter(|other| *other != user);
                invitees = others.filter_map(|other| self.invitee(other, id)).collect();
                if invitees.is_empty() {
                    return Err(Refusal::NobodyAnswers);
                }
                broadcaster = (proposal.info.broadcast == Some(true)).then(|| user.clone());
            }
            self.start_call(&group, broadcaster)?
        };
        if self.registrations.get_mut(user).is_some_and(|r| r.affiliations.insert(id.clone())) {
            self.notify_subscriber(user, None);
        }
        Ok((call, proposal, invitees))
    }

    /// The group is named in the body. A rejoin may name the call instead, and a plain SIP phone
    /// can only dial the group.
    pub(super) fn target(
        &self,
        user: &UserId,
        request: &Request,
        info: &McpttInfo,
    ) -> Result<Arc<Group>, Refusal> {
        if let Some(SessionType::Other(_)) = info.session_type {
            return Err(Refusal::UnsupportedCallType);
        }
        let domain = &self.services.domain;
        let id = match (&info.request_uri, user_part(request.uri())) {
            (Some(uri), _) => domain.group(uri).ok(),
            (None, Some("mcptt") | None) => Err(BodyError::Missing("mcptt-request-uri"))?,
            (None, Some(name)) => match self.calls_of(user).find(|call| *call.name == *name) {
                Some(call) => Some(call.group.clone()),
                None => domain.group(&format!("sip:{name}@{domain}")).ok(),
            },
        };
        id.and_then(|id| self.directory.groups.get(&id)).cloned().ok_or(Refusal::NoSuchGroup)
    }

    fn start_call(
        &mut self,
        group: &Arc<Group>,
        broadcaster: Option<UserId>,
    ) -> Result<CallHandle, Refusal> {
        let id = &group.settings.group;
        let opened = call::open(
            self.services.clone(),
            group.clone(),
            broadcaster,
            self.owners.get(id).cloned(),
        );
        let (call, task) = opened.map_err(|error| {
            tracing::warn!(group = %id, "cannot start a call: {error}");
            Refusal::NoMediaPorts
        })?;
        self.call_tasks.spawn_on(task, &self.services.media_threads);
        self.calls.insert(id.clone(), call.clone());
        Ok(call)
    }

    pub(super) fn is_affiliated(&self, user: &UserId, group: &GroupId) -> bool {
        self.registrations.get(user).is_some_and(|r| r.affiliations.contains(group))
    }

    fn invitee(&self, user: &UserId, group: &GroupId) -> Option<Invitee> {
        let registration =
            self.registrations.get(user).filter(|_| self.is_affiliated(user, group))?;
        Some(Invitee {
            user: user.clone(),
            peer: registration.roomy_peer().clone(),
            contact: registration.contact.clone(),
            identity: registration.identity.clone(),
            coverage: self.coverage_of(user),
        })
    }

    /// Adds an affiliated member to a group's call, if that is prearranged and running.
    pub(super) fn invite_late(&self, user: &UserId, group: &GroupId) {
        let kind = self.directory.groups.get(group).map(|group| group.kind);
        if kind == Some(CallKind::Prearranged)
            && let Some(call) = self.call(group)
            && let Some(invitee) = self.invitee(user, group)
        {
            call.send(Command::Invite(Box::new(invitee)));
        }
    }
}
