//! Tells who is asking: reads a bearer token, limits guesses at it, and spots pages of other sites.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, RETRY_AFTER, USER_AGENT, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use super::Problem;
use crate::config::Secret;

/// The wrong tokens that one address may send in each window.
const MAX_FAILURES: u32 = 10;
const WINDOW: Duration = Duration::from_secs(60);
/// Addresses that are counted one by one. Any more are over the limit at once.
const MAX_ADDRESSES: usize = 10_000;

pub fn bearer_token(headers: &HeaderMap) -> Option<Secret> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| Secret::new(token.trim()))
}

/// Whether a browser sent it for a page that we did not serve.
pub fn is_from_another_site(headers: &HeaderMap) -> bool {
    headers.get(ORIGIN).is_some_and(|origin| {
        let site = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
        site.zip(headers.get(HOST)).is_none_or(|((_, site), host)| host != site)
    })
}

/// Another site can point its own name at our address, and its pages then pass for ours.
pub fn is_called_by_name(headers: &HeaderMap) -> bool {
    headers.get(HOST).is_some_and(|host| {
        !Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']);
            name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
        })
    })
}

/// Over plain HTTP, a GET from a page to its own site has no mark of a browser but the User-Agent.
/// Every browser's has "Gecko" in it, whereas "Mozilla" is in PowerShell's too.
pub fn is_from_a_browser(headers: &HeaderMap) -> bool {
    let program = headers.get(USER_AGENT).and_then(|name| name.to_str().ok());
    headers.contains_key(ORIGIN)
        || headers.contains_key("sec-fetch-site")
        || program.is_some_and(|name| name.contains("Gecko"))
}

pub fn unauthorised(detail: &str) -> Response {
    ([(WWW_AUTHENTICATE, "Bearer")], Problem::new(StatusCode::UNAUTHORIZED, detail)).into_response()
}

/// The count of wrong tokens from each address.
#[derive(Debug)]
pub struct Guesses(Mutex<Failures>);

impl Default for Guesses {
    fn default() -> Self {
        Self(Mutex::new(Failures { window_began: Instant::now(), by_address: HashMap::new() }))
    }
}

impl Guesses {
    /// Counts one, and answers 401 with this advice, or 429 if there have been too many.
    pub fn refuse(&self, from: IpAddr, advice: &str) -> Response {
        let mut failures = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(wait) = failures.count(from, Instant::now()) else { return unauthorised(advice) };
        let seconds = wait.as_secs() + 1;
        let detail = format!("too many wrong tokens from {from}; wait {seconds} s");
        let problem = Problem::new(StatusCode::TOO_MANY_REQUESTS, detail);
        ([(RETRY_AFTER, seconds.to_string())], problem).into_response()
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
