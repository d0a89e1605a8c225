//! Who may use `/v1`: the two tokens, and the limit on wrong guesses.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::{AUTHORIZATION, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mcptt_net::config::{Secret, Security};
use mcptt_net::http::{self, Problem};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::OpenApi;

use super::backup::EXPORT;
use crate::Config;
use crate::store::{DataDir, StoreError};

pub(crate) const ADMIN_TOKEN_FILE: &str = "admin.token";
const READ_TOKEN_FILE: &str = "read.token";
/// The wrong tokens that one address may send in each window.
const MAX_FAILURES: u32 = 10;
const WINDOW: Duration = Duration::from_secs(60);
/// Addresses that are counted one by one. Any more are over the limit at once.
const MAX_ADDRESSES: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Access {
    Admin,
    Read,
}

#[derive(Debug)]
pub(crate) struct Tokens {
    admin: Secret,
    read: Option<Secret>,
}

impl Tokens {
    /// `None` if the API is open to all. It blocks.
    pub(crate) fn load(config: &Config, folder: &DataDir) -> Result<Option<Self>, StoreError> {
        let trimmed = |token: &Option<Secret>| Some(Secret::new(token.as_ref()?.expose().trim()));
        let (admin, read) = (trimmed(&config.http.token), trimmed(&config.http.read_token));
        if config.security == Security::Open {
            return Ok(admin.map(|admin| Self { admin, read }));
        }
        let admin = admin.map_or_else(|| folder.token(ADMIN_TOKEN_FILE), Ok)?;
        let read = read.map_or_else(|| folder.token(READ_TOKEN_FILE), Ok)?;
        Ok(Some(Self { admin, read: Some(read) }))
    }
}

#[derive(Debug)]
struct Failures {
    window_began: Instant,
    by_address: HashMap<IpAddr, u32>,
}

impl Failures {
    /// Counts one, and gives the time to wait if its address is over the limit.
    fn count(&mut self, address: IpAddr, now: Instant) -> Option<Duration> {
        if now >= self.window_began + WINDOW {
            *self = Self { window_began: now, by_address: HashMap::new() };
        }
        let address = match address.to_canonical() {
            // One host has a whole /64 to choose from.
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
        let wait = self.window_began + WINDOW - now;
        if self.by_address.len() >= MAX_ADDRESSES && !self.by_address.contains_key(&address) {
            return Some(wait);
        }
        let count = self.by_address.entry(address).or_default();
        *count = count.saturating_add(1);
        (*count > MAX_FAILURES).then_some(wait)
    }
}

#[derive(Debug)]
pub(super) struct Gate {
    tokens: Option<Tokens>,
    failures: Mutex<Failures>,
}

impl Gate {
    pub(super) fn new(tokens: Option<Tokens>) -> Self {
        let failures = Failures { window_began: Instant::now(), by_address: HashMap::new() };
        Self { tokens, failures: Mutex::new(failures) }
    }

    fn refuse_guess(&self, from: IpAddr) -> Response {
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(wait) = failures.count(from, Instant::now()) else {
            return unauthorised("the token is wrong; use http.token, or admin.token in data_dir");
        };
        let seconds = wait.as_secs() + 1;
        let detail = format!("too many wrong tokens from {from}; wait {seconds} s");
        let problem = Problem::new(StatusCode::TOO_MANY_REQUESTS, detail);
        ([(RETRY_AFTER, seconds.to_string())], problem).into_response()
    }
}

fn unauthorised(detail: &str) -> Response {
    ([(WWW_AUTHENTICATE, "Bearer")], Problem::new(StatusCode::UNAUTHORIZED, detail)).into_response()
}

fn forbidden(detail: &str) -> Response {
    Problem::new(StatusCode::FORBIDDEN, detail).into_response()
}

fn bearer_token(headers: &HeaderMap) -> Option<Secret> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| Secret::new(token.trim()))
}

/// With no token to stop it, any page in the operator's browser could otherwise cut a talker off.
fn is_from_another_site(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    text("origin").is_some_and(|origin| origin.split_once("://").map(|o| o.1) != text("host"))
}

pub(super) async fn admit(
    State(gate): State<Arc<Gate>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let access = match (&gate.tokens, bearer_token(request.headers())) {
        (None, _) if is_from_another_site(request.headers()) => {
            return forbidden("requests from the pages of other sites are refused");
        }
        (None, _) => Access::Admin,
        (Some(_), None) => {
            return unauthorised(
                "send the header `Authorization: Bearer <token>`, \
                with http.token, or admin.token in data_dir",
            );
        }
        (Some(tokens), Some(given)) if given == tokens.admin => Access::Admin,
        (Some(tokens), given) if given == tokens.read => Access::Read,
        (Some(_), Some(_)) => return gate.refuse_guess(peer.ip()),
    };
    if access == Access::Read && (!request.method().is_safe() || request.uri().path() == EXPORT) {
        return forbidden("the read-only token cannot change or export; use the admin token");
    }
    request.extensions_mut().insert(access);
    next.run(request).await
}

/// Adds what [`admit`] asks and answers to each operation.
pub(super) fn describe(description: &mut OpenApi, wants_token: bool) {
    http::add_problem(description, 403, "The token is read-only, or another site's page has asked");
    if wants_token {
        http::require_token(description);
        http::add_problem(description, 429, "Too many wrong tokens; see Retry-After");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limit_holds_for_one_address_and_lifts_with_the_window() {
        let now = Instant::now();
        let mut failures = Failures { window_began: now, by_address: HashMap::new() };
        let [one, other] = ["127.0.0.1", "127.0.0.2"].map(|text| text.parse().unwrap());
        assert!((0..MAX_FAILURES).all(|_| failures.count(one, now).is_none()));
        assert_eq!(failures.count(one, now + WINDOW / 4), Some(WINDOW * 3 / 4));
        assert_eq!(failures.count(other, now), None);
        assert_eq!(failures.count(one, now + WINDOW), None);
    }
}
