//! What UEs report of the bearers, by MESSAGE or inside a call (TS 24.379 clause 14.3).

use mcptt_net::sip::{Incoming, Response};
use mcptt_proto::body::{Body, ListeningStatus, UsageInfo};
use mcptt_proto::{GroupId, Tmgi, UserId};

use super::Signalling;
use super::identity::user_part;
use crate::bearer::{self, BearerHandle};
use crate::call::{CallHandle, Command, Proposal};
use crate::refusal::Refusal;

/// A report that names no call is about the one whose dialog carries it, or else about them all.
fn is_about_a_call(status: &ListeningStatus, in_dialog: bool) -> bool {
    status.session_id.is_some() || in_dialog && status.general_purpose.is_none()
}

impl Signalling {
    pub(super) fn on_message(&mut self, user: &UserId, incoming: Incoming, body: &Body) {
        let usage = self.read_usage(body).and_then(|usage| usage.ok_or(Refusal::UnsupportedBody));
        let usage = match usage {
            Ok(usage) => usage,
            Err(refusal) => return self.services.refuse(incoming, refusal),
        };
        match usage.listening.clone().filter(|status| is_about_a_call(status, false)) {
            Some(status) => {
                let call = self.named_call(user, status.session_id.as_deref().unwrap_or_default());
                self.hand_over(call, Command::Report(user.clone(), Box::new(incoming), status));
            }
            None => drop(incoming.respond(Response::new(200))),
        }
        self.apply_to_user(user, &usage, false);
    }

    /// Hands a request to the call whose dialog it is in.
    pub(super) fn on_in_dialog(&mut self, user: &UserId, incoming: Incoming, body: &Body) {
        let read = || -> Result<_, Refusal> {
            let group = self.group_of_session(user, incoming.request.call_id());
            let call = self.call(group.ok_or(Refusal::status(481))?);
            Ok((call, Proposal::read(body)?, self.read_usage(body)?.unwrap_or_default()))
        };
        let (call, mut proposal, usage) = match read() {
            Ok(read) => read,
            Err(refusal) => return self.services.refuse(incoming, refusal),
        };
        proposal.report = usage.listening.clone().filter(|status| is_about_a_call(status, true));
        self.hand_over(call, Command::InDialog(user.clone(), Box::new((incoming, proposal))));
        self.apply_to_user(user, &usage, true);
    }

    fn read_usage(&self, body: &Body) -> Result<Option<UsageInfo>, Refusal> {
        let Some(usage) = body.get::<UsageInfo>()? else { return Ok(None) };
        let listening = usage.listening.iter().filter(|s| s.listening).map(|s| &s.tmgis);
        let suspending = usage.suspension.iter().filter(|s| s.suspending).map(|s| &s.suspended);
        let announced = |tmgis: &Vec<Tmgi>| {
            !tmgis.is_empty() && tmgis.iter().all(|tmgi| self.bearers.contains_key(tmgi))
        };
        let valid = listening.chain(suspending).all(announced);
        if valid { Ok(Some(usage)) } else { Err(Refusal::UnannouncedBearer) }
    }

    fn hand_over(&self, call: Option<&CallHandle>, command: Command) {
        match call {
            Some(call) => call.send(command),
            None => command.decline(&self.services),
        }
    }

    fn group_of_session(&self, user: &UserId, call_id: &str) -> Option<&GroupId> {
        let sessions = &self.registrations.get(user)?.sessions;
        sessions.iter().find(|(_, known)| *known == call_id).map(|(group, _)| group)
    }

    /// `session_id` is the URI from the call's Contact.
    fn named_call(&self, user: &UserId, session_id: &str) -> Option<&CallHandle> {
        let name = user_part(session_id)?;
        self.calls_of(user).find(|call| *call.name == *name)
    }

    /// Applies what holds beyond one call. That call's part has gone first, since it has the replay.
    fn apply_to_user(&mut self, user: &UserId, usage: &UsageInfo, in_dialog: bool) {
        if let Some(status) = &usage.listening {
            let covered = status.listening && status.general_purpose != Some(false);
            let says_so = status.general_purpose.is_some() && covered == status.listening;
            if says_so || !is_about_a_call(status, in_dialog) {
                self.set_coverage(user, &status.tmgis, covered);
            }
        }
        if let Some(status) = &usage.suspension {
            let is_named = |tmgi| status.suspended.is_empty() || status.suspended.contains(tmgi);
            for (_, handle) in self.bearers.iter().filter(|(tmgi, _)| is_named(*tmgi)) {
                let suspending = status.suspending;
                handle.send(bearer::Command::Report { user: user.clone(), suspending });
            }
        }
    }

    /// With no TMGI, this is about every bearer.
    pub(super) fn set_coverage(&mut self, user: &UserId, tmgis: &[Tmgi], covered: bool) {
        for (tmgi, bearer) in &self.bearers {
            if !tmgis.is_empty() && !tmgis.contains(tmgi) {
                continue;
            }
            let Some(registration) = self.registrations.get_mut(user) else { return };
            let coverage = &mut registration.coverage;
            _ = if covered { coverage.insert(*tmgi) } else { coverage.remove(tmgi) };
            for call in self.calls_of(user) {
                call.send(Command::Coverage {
                    user: user.clone(),
                    bearer: bearer.clone(),
                    covered,
                });
            }
        }
    }

    pub(super) fn coverage_of(&self, user: &UserId) -> Vec<BearerHandle> {
        let tmgis = self.registrations.get(user).into_iter().flat_map(|r| &r.coverage);
        tmgis.filter_map(|tmgi| self.bearers.get(tmgi).cloned()).collect()
    }
}
