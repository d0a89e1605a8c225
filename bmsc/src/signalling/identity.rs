//! Who sent a request: whoever From names, once that is proved.

use std::time::Instant;

use mcptt_net::config::Security;
use mcptt_net::sip::{Incoming, Method, Peer, Response};
use mcptt_proto::UserId;

use super::Signalling;
use super::digest::Verdict;
use crate::refusal::Refusal;

impl Signalling {
    /// In secure mode, a hop that anyone could read is open to the operator's own proxies alone.
    pub(super) fn check_transport(&self, peer: &Peer) -> Result<(), Refusal> {
        let is_open = self.services.security == Security::Open;
        let allowed = is_open || peer.transport().is_secure() || self.is_proxy(peer);
        if allowed { Ok(()) } else { Err(Refusal::PlainTransport) }
    }

    /// `None` for a user who is not known. The host of From may be an IMS domain or an address.
    pub(super) fn identify(&mut self, incoming: &Incoming) -> Result<Option<UserId>, Refusal> {
        let (Incoming { request, peer, .. }, domain) = (incoming, &self.services.domain);
        let named = |uri: &str| domain.user(&format!("sip:{}@{domain}", user_part(uri)?)).ok();
        let Some(claimed) = request.from().and_then(|from| named(&from.uri)) else {
            return Ok(None);
        };
        let user = self.directory.users.get(&claimed);
        let id = user.map(|user| user.id.clone());

        // A connection that a user has registered on is that user's. A proxy's is everyone's.
        let registered_here = self.registrations.get(&claimed).is_some_and(|r| r.peer == *peer);
        let is_proved =
            registered_here && !self.is_proxy(peer) && *request.method() != Method::Register;
        if self.services.security == Security::Open || is_proved {
            return Ok(id);
        }
        let (now, from) = (Instant::now(), peer.remote().ip());
        let credentials = user.and_then(|user| user.credentials.as_ref());
        match self.verifier.verify(request, (from, &claimed), credentials, now) {
            Verdict::Proved => Ok(id),
            Verdict::Challenge { stale } => Err(self.verifier.challenge(stale, now).into()),
            Verdict::Wrong => {
                tracing::warn!(user = %claimed, %from, "failed login");
                Err(Refusal::WrongPassword)
            }
            Verdict::Wait(wait) => {
                let response = Response::new(503).with_reason("Too Many Failed Logins");
                Err(response.with("Retry-After", wait.as_secs() + 1).into())
            }
        }
    }

    pub(super) fn is_proxy(&self, peer: &Peer) -> bool {
        self.services.sip.proxies.contains(&peer.remote().ip())
    }
}

/// What lies between a SIP URI's scheme and its host.
pub(super) fn user_part(uri: &str) -> Option<&str> {
    uri.split_once(':')?.1.split_once('@')?.0.split([';', ':']).next()
}
