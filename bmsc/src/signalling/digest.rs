//! Checks SIP digest credentials (RFC 8760): each proof works once, and guessing is slowed.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use mcptt_net::random;
use mcptt_net::sip::{Request, Response};
use mcptt_proto::{Domain, UserId};
use md5::{Digest, Md5};
use ring::{digest, hmac};

use crate::directory::{Credentials, hex};

/// A nonce must first be used within this time. From then on it serves until it is crowded out.
const FIRST_USE: Duration = Duration::from_secs(60);
const NONCES_PER_USER: usize = 8;
/// A failed login takes this long to be forgotten. One address may have so many on its record
/// for one user, and so many for all users together.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(6);
const FAILURES_PER_USER: u32 = 5;
const FORGOTTEN_AFTER_FOR_ADDRESS: Duration = Duration::from_millis(200);
const FAILURES_PER_ADDRESS: u32 = 200;
/// Records of failures that are kept. When all are taken, whoever has none shares one.
const MAX_RECORDS: usize = 65_536;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Proved,
    /// No credentials, or right ones that cannot be used (any more).
    Challenge {
        stale: bool,
    },
    Wrong,
    /// Too many failures: the credentials were not looked at.
    Wait(Duration),
}

#[derive(Debug)]
struct Used {
    serial: u64,
    highest: u32,
    /// Bit n is set if the count n below the highest has been used: requests can overtake.
    seen: u128,
}

#[derive(Debug, Default)]
struct Nonces {
    used: Vec<Used>,
    /// No nonce up to this one may be taken for unused.
    crowded_out: u64,
}

/// A nonce is signed and not stored, so that asking for challenges costs the server no memory.
#[derive(Debug)]
pub(super) struct Verifier {
    realm: Domain,
    key: hmac::Key,
    origin: Instant,
    serial: u64,
    nonces: HashMap<UserId, Nonces>,
    /// When the failures of an address, for one user or for any, will all be forgotten.
    failures: HashMap<Option<(IpAddr, Option<UserId>)>, Instant>,
}

impl Verifier {
    pub(super) fn new(realm: Domain, now: Instant) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &random::bytes::<32>());
        let (nonces, failures) = Default::default();
        Self { realm, key, origin: now, serial: 0, nonces, failures }
    }

    /// MD5 comes first, since older clients read no further. Agents take the strongest.
    pub(super) fn challenge(&mut self, stale: bool, now: Instant) -> Response {
        self.serial += 1;
        let nonce = self.nonce(self.serial, (now - self.origin).as_secs());
        let (realm, stale) = (&self.realm, if stale { ", stale=true" } else { "" });
        ["MD5", "SHA-256"].into_iter().fold(Response::new(401), |response, algorithm| {
            let terms = format!(r#"realm="{realm}", nonce="{nonce}", qop="auth""#);
            response
                .with("WWW-Authenticate", format!("Digest {terms}, algorithm={algorithm}{stale}"))
        })
    }

    /// `credentials` is `None` for a user who is unknown or has no password, which is not let on.
    pub(super) fn verify(
        &mut self,
        request: &Request,
        (from, user): (IpAddr, &UserId),
        credentials: Option<&Credentials>,
        now: Instant,
    ) -> Verdict {
        let proofs = request.headers("Authorization").chain(request.headers("Proxy-Authorization"));
        let mut proofs = proofs.filter_map(parameters);
        let Some(proof) = proofs.find(|p| p.get("realm").is_some_and(|r| r == self.realm.as_str()))
        else {
            return Verdict::Challenge { stale: false };
        };
        let Some((serial, issued)) = proof.get("nonce").and_then(|nonce| self.read_nonce(nonce))
        else {
            return Verdict::Challenge { stale: true };
        };
        // Others behind the same NAT or proxy cannot shut out a user who is already logged in.
        let in_use =
            self.nonces.get(user).is_some_and(|n| n.used.iter().any(|u| u.serial == serial));
        let records = [
            (Some((from, Some(user.clone()))), FORGOTTEN_AFTER, FAILURES_PER_USER),
            (Some((from, None)), FORGOTTEN_AFTER_FOR_ADDRESS, FAILURES_PER_ADDRESS),
        ]
        .map(|(who, each, most)| (who.filter(|who| self.has_room_for(who)), each, most));
        let wait = records.iter().filter_map(|(who, each, most)| {
            self.failures.get(who)?.checked_duration_since(now + *each * (most - 1))
        });
        if let Some(wait) = wait.max().filter(|wait| !in_use && !wait.is_zero()) {
            return Verdict::Wait(wait);
        }
        let method = request.method().to_string();
        let Some(count) = credentials.and_then(|known| check(&proof, &method, known)) else {
            // Whoever has only seen a nonce on the wire gets one guess with it.
            self.nonces.get_mut(user).into_iter().for_each(|nonces| nonces.crowd_out(serial));
            for (who, each, _) in records {
                let forgotten = self.failures.entry(who).or_insert(now);
                *forgotten = (*forgotten).max(now) + each;
            }
            return Verdict::Wrong;
        };
        let is_fresh = now < self.origin + Duration::from_secs(issued) + FIRST_USE;
        match self.nonces.entry(user.clone()).or_default().spend(serial, count, is_fresh) {
            true => Verdict::Proved,
            false => Verdict::Challenge { stale: true },
        }
    }

    /// Drops the records that have run out.
    pub(super) fn tidy(&mut self, now: Instant) {
        self.failures.retain(|_, forgotten| now < *forgotten);
    }

    /// Drops the nonces of users who have left the directory.
    pub(super) fn keep_users(&mut self, exists: impl Fn(&UserId) -> bool) {
        self.nonces.retain(|user, _| exists(user));
    }

    fn has_room_for(&self, who: &(IpAddr, Option<UserId>)) -> bool {
        self.failures.len() < MAX_RECORDS || self.failures.contains_key(&Some(who.clone()))
    }

    fn nonce(&self, serial: u64, issued: u64) -> String {
        let text = format!("{serial:x}.{issued:x}");
        format!("{text}.{}", hex(&hmac::sign(&self.key, text.as_bytes()).as_ref()[..16]))
    }

    fn read_nonce(&self, nonce: &str) -> Option<(u64, u64)> {
        let mut numbers = nonce.split('.').map(|number| u64::from_str_radix(number, 16).ok());
        let (serial, issued) = (numbers.next()??, numbers.next()??);
        is_same(&self.nonce(serial, issued), nonce).then_some((serial, issued))
    }
}

impl Nonces {
    /// Whether this use of a nonce is its first with this count.
    fn spend(&mut self, serial: u64, count: u32, is_fresh: bool) -> bool {
        let Some(used) = self.used.iter_mut().find(|used| used.serial == serial) else {
            let is_new = is_fresh && serial > self.crowded_out;
            if is_new {
                self.used.push(Used { serial, highest: count, seen: 1 });
            }
            if self.used.len() > NONCES_PER_USER {
                self.crowd_out(self.used[0].serial);
            }
            return is_new;
        };
        if count > used.highest {
            used.seen = used.seen.checked_shl(count - used.highest).unwrap_or(0);
            used.highest = count;
        }
        let bit = 1u128.checked_shl(used.highest - count).filter(|bit| used.seen & bit == 0);
        bit.map(|bit| used.seen |= bit).is_some()
    }

    fn crowd_out(&mut self, serial: u64) {
        if self.used.extract_if(.., |used| used.serial == serial).count() > 0 {
            self.crowded_out = self.crowded_out.max(serial);
        }
    }
}

/// The nonce count of a proof that is right. Without `qop` there is none, and it works once.
fn check(proof: &HashMap<String, String>, method: &str, known: &Credentials) -> Option<u32> {
    let field = |name: &str| proof.get(name).map(String::as_str);
    let (secret, hash): (_, fn(String) -> String) =
        match field("algorithm").unwrap_or("MD5").to_ascii_uppercase().as_str() {
            "MD5" => (&known.md5, |text| hex(&Md5::digest(text))),
            "SHA-256" => (&known.sha256, |text| {
                hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref())
            }),
            _ => return None,
        };
    // The URI is not compared with the request's, which a proxy may have rewritten.
    let (nonce, target) = (field("nonce")?, hash(format!("{method}:{}", field("uri")?)));
    let (count, expected) = match field("qop") {
        None => (0, hash(format!("{secret}:{nonce}:{target}"))),
        Some("auth") => {
            let (count, own) = (field("nc")?, field("cnonce")?);
            let expected = hash(format!("{secret}:{nonce}:{count}:{own}:auth:{target}"));
            (u32::from_str_radix(count, 16).ok()?, expected)
        }
        Some(_) => return None,
    };
    is_same(&expected, &field("response")?.to_ascii_lowercase()).then_some(count)
}

/// The `name=value` pairs of a `Digest` header, with names in lower case and quotes removed.
fn parameters(header: &str) -> Option<HashMap<String, String>> {
    let (scheme, mut rest) = header.trim().split_once(char::is_whitespace)?;
    let mut found = HashMap::new();
    while let Some((name, after)) = rest.split_once('=') {
        let after = after.trim_start();
        let (value, after) = match after.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => after.split_once(',').unwrap_or((after, "")),
        };
        found.insert(
            name.trim_matches([',', ' ', '\t']).to_ascii_lowercase(),
            value.trim().to_owned(),
        );
        rest = after;
    }
    scheme.eq_ignore_ascii_case("Digest").then_some(found)
}

/// Takes as long wherever the two differ.
fn is_same(a: &str, b: &str) -> bool {
    mcptt_net::config::Secret::new(a) == mcptt_net::config::Secret::new(b)
}

/// Reads a request's digest headers, as far as comparing their proofs.
#[cfg(feature = "fuzzing")]
pub fn check_digest(request: &Request) {
    let verifier = Verifier::new(Domain::default(), Instant::now());
    let known = Credentials { md5: String::new(), sha256: String::new() };
    for proof in request.headers("Authorization").filter_map(parameters) {
        proof.get("nonce").and_then(|nonce| verifier.read_nonce(nonce));
        check(&proof, "REGISTER", &known);
    }
}

#[cfg(test)]
mod tests {
    use mcptt_net::config::Secret;
    use mcptt_net::sip::{Login, Method};

    use super::*;

    struct Story {
        verifier: Verifier,
        now: Instant,
    }

    impl Story {
        fn new() -> Self {
            let now = Instant::now();
            Self { verifier: Verifier::new(Domain::default(), now), now }
        }

        fn login(&mut self, password: &str) -> Login {
            let mut login = Login::new("alice", &Secret::new(password));
            assert!(login.take_challenge(&self.verifier.challenge(false, self.now)));
            login
        }

        fn judge(&mut self, request: &Request, from: [u8; 4]) -> Verdict {
            let alice = "alice".parse().unwrap();
            let known = Credentials::new(&alice, &Domain::default(), &Secret::new("right"));
            self.verifier.verify(request, (from.into(), &alice), Some(&known), self.now)
        }

        fn attempt(&mut self, password: &str, from: [u8; 4]) -> Verdict {
            let request = signed(&mut self.login(password));
            self.judge(&request, from)
        }
    }

    const HERE: [u8; 4] = [127, 0, 0, 1];
    const STALE: Verdict = Verdict::Challenge { stale: true };

    fn signed(login: &mut Login) -> Request {
        let alice = "sip:alice@example.org";
        let mut request = Request::new(Method::Register, "sip:example.org", alice, alice);
        login.sign(&mut request);
        request
    }

    #[test]
    fn a_proof_works_once_in_whatever_order_it_comes() {
        let mut story = Story::new();
        let mut login = story.login("right");
        let requests = [signed(&mut login), signed(&mut login), signed(&mut login)];
        assert!(requests[0].header("Authorization").unwrap().contains("SHA-256"));
        assert_eq!(
            [0, 2, 1].map(|n| story.judge(&requests[n], HERE)),
            [const { Verdict::Proved }; 3]
        );
        assert_eq!([0, 2, 1].map(|n| story.judge(&requests[n], HERE)), [STALE; 3]);
    }

    #[test]
    fn a_proof_cannot_be_replayed_once_its_nonce_is_crowded_out_nor_at_another_server() {
        let mut story = Story::new();
        let first = signed(&mut story.login("right"));
        assert_eq!(story.judge(&first, HERE), Verdict::Proved);
        (0..20).for_each(|_| assert_eq!(story.attempt("right", HERE), Verdict::Proved));
        assert_eq!([story.judge(&first, HERE), Story::new().judge(&first, HERE)], [STALE; 2]);
    }

    #[test]
    fn an_unused_nonce_goes_stale_and_one_in_use_does_not() {
        let mut story = Story::new();
        let (mut used, mut unused) = (story.login("right"), story.login("right"));
        assert_eq!(story.judge(&signed(&mut used), HERE), Verdict::Proved);
        story.now += Duration::from_secs(3600);
        assert_eq!(story.judge(&signed(&mut used), HERE), Verdict::Proved);
        assert_eq!(story.judge(&signed(&mut unused), HERE), STALE);
    }

    #[test]
    fn after_five_failures_an_address_waits_while_the_user_elsewhere_does_not() {
        let mut story = Story::new();
        let mut logged_in = story.login("right");
        assert_eq!(story.judge(&signed(&mut logged_in), HERE), Verdict::Proved);
        (0..5).for_each(|_| assert_eq!(story.attempt("guess", HERE), Verdict::Wrong));
        assert_eq!(story.attempt("right", HERE), Verdict::Wait(FORGOTTEN_AFTER));
        assert_eq!(story.attempt("right", [127, 0, 0, 2]), Verdict::Proved);
        assert_eq!(story.judge(&signed(&mut logged_in), HERE), Verdict::Proved);
        story.now += FORGOTTEN_AFTER;
        assert_eq!(story.attempt("right", HERE), Verdict::Proved);
    }
}
