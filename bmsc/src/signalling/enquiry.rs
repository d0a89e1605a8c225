//! Answers a REGISTER with no Contact: what a user would meet, with nothing changed.

use mcptt_net::sip::{Incoming, Response, cluster, enquiry};
use mcptt_proto::UserId;
use mcptt_proto::body::{Content, UsageInfo};

use super::{Registration, Signalling};
use crate::refusal::Refusal;

impl Signalling {
    pub(super) fn on_enquiry(&self, user: &UserId, incoming: Incoming) {
        match self.answer_enquiry(user, &incoming) {
            Ok(response) => drop(incoming.respond(response)),
            Err(refusal) => self.services.refuse(incoming, refusal),
        }
    }

    fn answer_enquiry(&self, user: &UserId, incoming: &Incoming) -> Result<Response, Refusal> {
        let (request, domain) = (&incoming.request, &self.services.domain);
        let mut response =
            self.registrations.get(user).map_or(Response::new(200), Registration::confirmation);
        if let Some(uri) = request.header(enquiry::GROUP) {
            let id = domain.group(uri).map_err(|_| Refusal::NoSuchGroup)?;
            let group = self.directory.groups.get(&id).ok_or(Refusal::NoSuchGroup)?;
            group.members.get(user).ok_or(Refusal::NotMember)?;
            response.set(enquiry::GROUP, id.uri(domain));
            if self.services.cluster.is_some() {
                response.set(cluster::OWNER, self.owner_for(&id, &incoming.peer));
            }
        }
        let wants_bearers = request.list("Accept").any(|kind| kind == UsageInfo::TYPE);
        if !wants_bearers || self.announcement.bearers.is_empty() {
            return Ok(response);
        }
        for (tmgi, bearer) in &self.directory.bearers {
            let source = bearer.egress().source(bearer.general_purpose.ip());
            let source = source.map_or(enquiry::NO_SENDER.to_owned(), |ip| ip.to_string());
            response.add(enquiry::SENDER, format_args!("{tmgi} {source}"));
        }
        Ok(response.carrying(&self.announcement_for(user, &incoming.peer, &[])))
    }
}
