//! The path to the server: its name, the connection, the certificate, the user and the groups.

use std::time::Duration;

use futures_util::future::join_all;
use mcptt_net::config::Security;
use mcptt_net::sip::{self, Endpoint, Method, Peer, Request, Response, Target, Transport, enquiry};
use mcptt_net::tls::Trust;
use mcptt_proto::body::{Content, UsageInfo};
use mcptt_proto::{GroupId, UserId};
use tokio::net::lookup_host;
use tokio::time::{Instant, timeout, timeout_at};

use super::report::{About, Check};
use crate::agent::{CLOSING, login_of, open_endpoint};
use crate::signalling::{Failure, Outcome, answer_to, success};
use crate::{Config, StartError};

/// For a server's name, the connection and the first answer together.
const TIME_TO_REACH: Duration = Duration::from_secs(5);
/// For the groups, and then again for the round trips.
const TIME_TO_ANSWER: Duration = Duration::from_millis(2500);
const ROUND_TRIPS: usize = 5;
/// A press takes a round trip, and MCPTT allows it 300 ms (TS 22.179 clause 6.15.3).
const SLOWEST_ROUND_TRIP: Duration = Duration::from_millis(300);

/// A server that knows the user.
pub(super) struct Server<'a> {
    config: &'a Config,
    user: &'a UserId,
    endpoint: Endpoint,
    pub(super) peer: Peer,
    /// It carries the announcement.
    pub(super) answer: Response,
}

/// Tries every server at once, and gives the one that the agent would use.
pub(super) async fn reach_any<'a>(
    config: &'a Config,
    user: &'a UserId,
) -> Result<(Vec<Check>, Option<Server<'a>>), StartError> {
    let (endpoint, _) = open_endpoint(config)?;
    let tries = config.server.iter().map(async |target| {
        let mut attempt = Attempt {
            config,
            endpoint: &endpoint,
            target,
            deadline: Instant::now() + TIME_TO_REACH,
            passed: Vec::new(),
        };
        (attempt.run(user).await, attempt.passed)
    });
    let (mut checks, mut first) = (Vec::new(), None);
    for (outcome, passed) in join_all(tries).await {
        checks.extend(passed);
        match outcome {
            Ok(reached) => first = first.or(Some(reached)),
            Err(failed) => checks.push(failed),
        }
    }
    Ok((checks, first.map(|(peer, answer)| Server { config, user, endpoint, peer, answer })))
}

fn enquiry_by(user: &UserId, config: &Config) -> Request {
    let uri = user.uri(&config.domain);
    Request::new(Method::Register, &format!("sip:{}", config.domain), &uri, &uri)
}

/// Sends an enquiry, and again with the password if that is asked for.
async fn enquire(
    (endpoint, peer): (&Endpoint, &Peer),
    mut login: Option<sip::Login>,
    mut request: Request,
    deadline: Instant,
) -> Outcome {
    let left = || deadline.saturating_duration_since(Instant::now());
    let answer = answer_to(endpoint.request(peer, request.again()), left()).await?;
    let Some(login) = &mut login else { return Ok(answer) };
    if !login.take_challenge(&answer) {
        return Ok(answer);
    }
    let mut signed = request.again();
    login.sign(&mut signed);
    answer_to(endpoint.request(peer, signed), left()).await
}

struct Attempt<'a> {
    config: &'a Config,
    endpoint: &'a Endpoint,
    target: &'a Target,
    deadline: Instant,
    passed: Vec<Check>,
}

impl Attempt<'_> {
    async fn run(&mut self, user: &UserId) -> Result<(Peer, Response), Check> {
        self.resolve().await?;
        let peer = self.connect().await?;
        let Self { config, endpoint, deadline, .. } = *self;
        let ask = |request| enquire((endpoint, &peer), login_of(config, user), request, deadline);
        let outcome = ask(enquiry_by(user, self.config)).await;
        // Over UDP only an answer shows that there is a path.
        let answer = outcome.map_err(|error| self.unreachable(error))?;
        let ends = format!("from {} to {}", peer.local(), peer.remote());
        self.passed.push(About("connection", self.target).ok(ends));
        let about = About("certificate", self.target);
        self.passed.push(match &self.config.ca {
            _ if !self.target.transport.is_secure() => about.note("none: SIP is not encrypted"),
            Some(ca) => about.ok(format_args!("trusted by {}", ca.display())),
            None if config.security == Security::Secure => about.ok("trusted by the system"),
            None => about.note("not checked, since `ca` is not set"),
        });
        let about = About("registration", user);
        let answer = success(Ok(answer)).map_err(|failure| {
            let fix =
                "compare `user`, `password`, `domain` and `security` with the server's `users`";
            about.failed(failure, fix)
        })?;
        self.passed.push(match answer.contact() {
            Some(contact) => about.ok(format_args!("known, and registered at {}", contact.uri)),
            None => about.ok("known, and not registered at present"),
        });
        let with_bearers = ask(enquiry_by(user, self.config).with("Accept", UsageInfo::TYPE)).await;
        let answer = with_bearers.map_err(|_| {
            let detail = "short answers come but the long announcement does not";
            let fix = "the path probably drops fragments; use quic:// or tcp:// in `server`";
            About("connection", self.target).failed(detail, fix)
        })?;
        Ok((peer, answer))
    }

    async fn resolve(&mut self) -> Result<(), Check> {
        let Target { host, port, .. } = self.target;
        let about = About("name", host);
        let fix = "correct `server`, or this host's DNS";
        let found = timeout_at(self.deadline, lookup_host((host.as_str(), *port))).await;
        let found = found.map_err(|_| about.failed("the resolver does not answer", fix))?;
        let found = found.map_err(|error| about.failed(error, fix))?;
        let addresses: Vec<_> = found.map(|address| address.ip().to_string()).collect();
        self.passed.push(about.ok(addresses.join(", ")));
        Ok(())
    }

    async fn connect(&self) -> Result<Peer, Check> {
        let cause = match timeout_at(self.deadline, self.endpoint.connect(self.target)).await {
            Ok(Ok(peer)) => return Ok(peer),
            Ok(Err(sip::Error::Connect { cause, .. })) => Failure::local(cause),
            Ok(Err(other)) => Failure::local(other),
            Err(_) => return Err(self.unreachable("no answer")),
        };
        if self.target.transport.is_secure() && self.connects_unchecked().await {
            let fix = "set `ca` to the server's certificate, and `server` to a name that is in it";
            return Err(About("certificate", self.target).failed(cause, fix));
        }
        Err(self.unreachable(cause))
    }

    /// If it does, then only the certificate was in the way. Nothing is sent on the connection.
    async fn connects_unchecked(&self) -> bool {
        let (trust, local_ip) = (Some(Trust::anyone()), self.config.local_address);
        let bound = Endpoint::bind(sip::Config { trust, local_ip, ..sip::Config::default() });
        let Ok((endpoint, _)) = bound else { return false };
        matches!(timeout_at(self.deadline, endpoint.connect(self.target)).await, Ok(Ok(_)))
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> Check {
        let Target { transport, port, .. } = self.target;
        let protocol = match transport {
            Transport::Udp | Transport::Quic => "UDP",
            Transport::Tcp | Transport::Tls => "TCP",
        };
        let fix = format!(
            "see that bmsc runs with `sip.{transport}` on that address, and that no firewall \
             blocks {protocol} port {port}"
        );
        About("connection", self.target).failed(cause, fix)
    }
}

impl Server<'_> {
    pub(super) async fn examine(&self, groups: &[GroupId]) -> Vec<Check> {
        let mut checks = join_all(groups.iter().map(|group| self.group(group))).await;
        checks.push(self.round_trip().await);
        checks
    }

    pub(super) async fn close(self) {
        let _ = timeout(CLOSING, self.endpoint.close()).await;
    }

    async fn ask(&self, request: Request) -> Result<Response, Failure> {
        let (login, deadline) = (login_of(self.config, self.user), Instant::now() + TIME_TO_ANSWER);
        success(enquire((&self.endpoint, &self.peer), login, request, deadline).await)
    }

    async fn group(&self, group: &GroupId) -> Check {
        let (about, user) = (About("group", group), self.user);
        let uri = group.uri(&self.config.domain);
        match self.ask(enquiry_by(user, self.config).with(enquiry::GROUP, uri)).await {
            Ok(answer) if answer.header(enquiry::GROUP).is_some() => {
                about.ok(format_args!("{user} is a member"))
            }
            Ok(_) => about.note("this server does not say who its members are"),
            Err(failure) => {
                let fix = match failure.status {
                    Some(404) => "correct `groups`, or add the group to the server".to_owned(),
                    Some(403) => format!("add {user} to the group's `members` on the server"),
                    _ => "read the server's log, and look for loss on the way to it".to_owned(),
                };
                about.failed(failure, fix)
            }
        }
    }

    async fn round_trip(&self) -> Check {
        let (about, mut times) = (About("round_trip", self.peer.remote()), Vec::new());
        let (server, user) = (self.config.domain.mcptt_uri(), self.user.uri(&self.config.domain));
        let deadline = Instant::now() + TIME_TO_ANSWER;
        for _ in 0..ROUND_TRIPS {
            let (sent, ping) =
                (Instant::now(), Request::new(Method::Options, &server, &user, &server));
            match timeout_at(deadline, self.endpoint.request(&self.peer, ping)).await {
                Ok(Ok(_)) => times.push(sent.elapsed()),
                _ => break,
            }
        }
        let fix = "look for loss or full queues on the way to the server";
        let (Some(&least), Some(most)) = (times.iter().min(), times.iter().max()) else {
            return about.failed("OPTIONS gets no answer", fix);
        };
        let detail = format!("{least:.1?} to {most:.1?}, in {} tries", times.len());
        if least > SLOWEST_ROUND_TRIP { about.failed(detail, fix) } else { about.ok(detail) }
    }
}
