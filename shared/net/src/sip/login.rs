//! The client's side of digest authentication (RFC 3261 22, RFC 8760).

use std::fmt;

use sipx_sip::auth::{Challenge, Credentials, respond, strongest};

use super::{Request, Response};
use crate::config::Secret;
use crate::random;

/// Signs requests with the latest challenge, so that only the first costs a second round trip.
pub struct Login {
    credentials: Credentials,
    /// With the number of requests that have used it.
    challenge: Option<(Challenge, u32)>,
}

impl Login {
    pub fn new(username: &str, password: &Secret) -> Self {
        Self { credentials: Credentials::new(username, password.expose()), challenge: None }
    }

    /// Takes up the challenge of a 401. Returns whether there was one that we can answer.
    pub fn take_challenge(&mut self, response: &Response) -> bool {
        let offered = response.headers("WWW-Authenticate").filter(|_| response.status() == 401);
        let offered = offered.filter_map(|value| Challenge::parse(value.as_bytes(), false));
        let challenge = strongest(offered.collect());
        challenge.map(|challenge| self.challenge = Some((challenge, 0))).is_some()
    }

    /// The challenge came from a server that we are no longer speaking to.
    pub fn forget(&mut self) {
        self.challenge = None;
    }

    pub fn sign(&mut self, request: &mut Request) {
        let Some((challenge, count)) = &mut self.challenge else { return };
        *count = count.saturating_add(1);
        let (method, own) = (request.method().to_string(), format!("{:016x}", random::number()));
        let proof = respond(challenge, &self.credentials, &method, request.uri(), *count, &own);
        request.set("Authorization", proof);
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}
