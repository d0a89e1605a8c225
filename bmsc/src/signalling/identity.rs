//! Who sent a request.

use mcptt_net::sip::Incoming;
use mcptt_proto::UserId;

use super::Signalling;

impl Signalling {
    /// With open security, whoever From names. Its host may be an IMS domain or an address.
    pub(super) fn identify(&self, incoming: &Incoming) -> Option<UserId> {
        let (from, domain) = (incoming.request.from()?, &self.services.domain);
        let id = domain.user(&format!("sip:{}@{domain}", user_part(&from.uri)?)).ok()?;
        Some(self.directory.users.get(&id)?.id.clone())
    }
}

/// What lies between a SIP URI's scheme and its host.
pub(super) fn user_part(uri: &str) -> Option<&str> {
    uri.split_once(':')?.1.split_once('@')?.0.split([';', ':']).next()
}
