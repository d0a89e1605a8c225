//! Tells users of the bearers, and of each change to them (TS 24.379 clause 14.2.2).

use mcptt_net::sip::{MCPTT_ACCEPT_CONTACT, MCPTT_ICSI, Method, Peer, Request};
use mcptt_proto::body::{AnnouncedBearer, Announcement, Body, GeneralPurpose, Origin};
use mcptt_proto::{Tmgi, UserId};

use super::Signalling;
use crate::bearer;
use crate::services::random;

impl Signalling {
    /// Announces anew if the bearers, their source addresses or the voice formats have changed.
    pub(super) fn review_announcement(&mut self) {
        let bearers = self.bearers.keys().filter_map(|&tmgi| self.describe(tmgi)).collect();
        let formats = self.directory.formats();
        let new = Announcement { bearers, formats, ..Announcement::default() };
        if new == self.announcement {
            return;
        }
        let old = std::mem::replace(&mut self.announcement, new);
        let told = old.bearers.iter().map(|bearer| bearer.tmgi);
        let cancelled: Vec<_> = told.filter(|tmgi| !self.bearers.contains_key(tmgi)).collect();
        for user in self.registrations.keys() {
            self.send_announcement(user, &cancelled);
        }
        for registration in self.registrations.values_mut() {
            registration.missed_announcement |= registration.peer.is_closed();
        }
    }

    pub(super) fn announce_to(&self, user: &UserId) {
        self.send_announcement(user, &[]);
    }

    /// Forgets a bearer that has left the directory, now that no call is on it.
    pub(super) fn cancel_bearer(&mut self, tmgi: Tmgi) {
        if self.directory.bearers.contains_key(&tmgi) {
            return;
        }
        let covered = self.registrations.iter().filter(|(_, r)| r.coverage.contains(&tmgi));
        for user in covered.map(|(user, _)| user.clone()).collect::<Vec<_>>() {
            self.set_coverage(&user, &[tmgi], false);
        }
        if let Some(handle) = self.bearers.remove(&tmgi) {
            handle.send(bearer::Command::Stop);
        }
        self.review_announcement();
    }

    fn describe(&self, tmgi: Tmgi) -> Option<AnnouncedBearer> {
        let Some(bearer) = self.directory.bearers.get(&tmgi) else {
            // It is retiring, and stays as it was announced until its listeners are on unicast.
            return self.announcement.bearers.iter().find(|told| told.tmgi == tmgi).cloned();
        };
        let address = bearer.general_purpose;
        // The nodes of a cluster send from different addresses, unless a tunnel gives them one.
        let has_one_source = self.services.cluster.is_none() || bearer.egress().is_tunnel();
        let source = (bearer.source_specific && has_one_source)
            .then(|| bearer.egress().source(address.ip()).ok());
        Some(AnnouncedBearer {
            tmgi,
            qci: Some(bearer.qci),
            service_areas: bearer.service_areas.clone(),
            general_purpose: Some(GeneralPurpose {
                address,
                ttl: Some(bearer.marking.ttl),
                source: source.flatten(),
                beacon: Some(self.bearers.get(&tmgi)?.beacon),
                key: self.bearers.get(&tmgi)?.sealer.as_ref().map(|sealer| sealer.key()),
            }),
        })
    }

    pub(super) fn announcement_for(&self, user: &UserId, peer: &Peer, cancelled: &[Tmgi]) -> Body {
        let announcement = Announcement {
            addressee: Some(user.uri(&self.services.domain)),
            cancelled: cancelled.to_vec(),
            ..self.announcement.clone()
        };
        let address = self.services.media.address.unwrap_or(peer.local().ip());
        announcement.to_body(Origin::new(random(), address))
    }

    /// The answer is not awaited: a client that refuses it just stays on unicast.
    fn send_announcement(&self, user: &UserId, cancelled: &[Tmgi]) {
        let Some(registration) = self.registrations.get(user) else { return };
        if self.announcement.bearers.is_empty() && cancelled.is_empty() {
            return;
        }
        let (domain, peer) = (&self.services.domain, registration.roomy_peer());
        let body = self.announcement_for(user, peer, cancelled);
        let service = domain.mbms_uri();
        let message =
            Request::new(Method::Message, &registration.contact, &service, &registration.identity)
                .with("Accept-Contact", MCPTT_ACCEPT_CONTACT[1])
                .with("P-Asserted-Service", MCPTT_ICSI)
                .with("P-Asserted-Identity", format_args!("<{service}>"));
        self.services.endpoint.request(peer, message.carrying(&body));
    }
}
