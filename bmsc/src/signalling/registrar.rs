//! REGISTER: where each user is, and for how long (RFC 3261 clause 10).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use mcptt_net::sip::limits::RETRY_SPREAD;
use mcptt_net::sip::{Incoming, Peer, Request, Response, Transport, cluster};
use mcptt_proto::{GroupId, Tmgi, UserId};

use super::Signalling;
use super::affiliation::{Publication, Subscription};
use super::ownership::target_for;
use crate::bearer;
use crate::call::Command;
use crate::config::LONGEST_REGISTRATION;
use crate::events::{Departure, Event};

/// For a request that names no time.
const USUAL_EXPIRY: Duration = Duration::from_secs(3600);
/// About what one core takes in, with the handshake and the joining of a call.
const LOGINS_IN_A_SECOND: usize = 550;

/// A user has one device: its latest REGISTER counts.
#[derive(Debug)]
pub(super) struct Registration {
    pub(super) peer: Peer,
    /// A connection that a UE on UDP has opened for a large request of its own.
    pub(super) stream: Option<Peer>,
    /// The URI of its Contact.
    pub(super) contact: String,
    /// The URI of its From.
    pub(super) identity: String,
    call_id: String,
    expires: Instant,
    pub(super) affiliations: BTreeSet<GroupId>,
    pub(super) publication: Publication,
    pub(super) subscription: Option<Box<Subscription>>,
    /// The bearers whose general purpose subchannel it hears.
    pub(super) coverage: BTreeSet<Tmgi>,
    /// The Call-ID of its latest session in each group.
    pub(super) sessions: BTreeMap<GroupId, String>,
    /// The bearers changed while its connection was closed.
    pub(super) missed_announcement: bool,
    /// It wants to be told when a group moves to another node.
    pub(super) follows_owners: bool,
}

fn follows_owners(request: &Request) -> bool {
    request.list("Supported").any(|option| option == cluster::OPTION)
}

impl Registration {
    fn asked_for(incoming: &Incoming, contact: String, time: Duration) -> Option<Self> {
        Some(Self {
            peer: incoming.peer.clone(),
            contact,
            identity: incoming.request.from()?.bare_uri().to_owned(),
            call_id: incoming.request.call_id().to_owned(),
            follows_owners: follows_owners(&incoming.request),
            expires: Instant::now() + time,
            affiliations: BTreeSet::new(),
            publication: Publication::default(),
            subscription: None,
            coverage: BTreeSet::new(),
            sessions: BTreeMap::new(),
            stream: None,
            missed_announcement: false,
        })
    }

    /// The way for an announcement or an INVITE, which a path that drops fragments would lose.
    pub(super) fn roomy_peer(&self) -> &Peer {
        self.stream.as_ref().filter(|stream| !stream.is_closed()).unwrap_or(&self.peer)
    }
    pub(super) fn confirmation(&self) -> Response {
        let left = self.expires.saturating_duration_since(Instant::now()).as_secs_f64().ceil();
        Response::new(200)
            .with("Contact", format_args!("<{}>;expires={left}", self.contact))
            .with("Expires", left)
    }
}

/// How long a REGISTER or a SUBSCRIBE is granted.
pub(super) fn granted_time(request: &Request) -> Duration {
    let asked = request.expires().map(|seconds| Duration::from_secs(seconds.into()));
    asked.unwrap_or(USUAL_EXPIRY).min(LONGEST_REGISTRATION)
}

impl Signalling {
    pub(super) fn on_register(&mut self, user: &UserId, incoming: Incoming) {
        let request = &incoming.request;
        let (time, least) = (granted_time(request), self.services.sip.min_register_expires);
        let answer = match (request.header("Contact"), request.contact()) {
            (None, _) => return self.on_enquiry(user, incoming),
            _ if time.is_zero() => {
                self.log_off(user, Departure::LoggedOff);
                Response::new(200).with("Expires", 0)
            }
            (_, None) => Response::new(400).with_reason("Bad Contact"),
            _ if time < least => Response::new(423).with("Min-Expires", least.as_secs_f64().ceil()),
            (_, Some(contact)) => match Registration::asked_for(&incoming, contact.uri, time) {
                Some(new) => return self.bind(user, new, Some(incoming)),
                None => Response::new(400),
            },
        };
        incoming.respond(answer);
    }

    /// A standard client that follows a redirection has registered with another node, and will not
    /// think of doing so here. An agent does, and has to find out if it has been forgotten.
    pub(super) fn register_implicitly(&mut self, user: &UserId, incoming: &Incoming) {
        let request = &incoming.request;
        if self.services.cluster.is_none()
            || self.registrations.contains_key(user)
            || follows_owners(request)
        {
            return;
        }
        let contact = request
            .contact()
            .map_or_else(|| format!("sip:{}", incoming.peer.remote()), |contact| contact.uri);
        if let Some(new) = Registration::asked_for(incoming, contact, LONGEST_REGISTRATION) {
            self.bind(user, new, None);
        }
    }

    fn bind(&mut self, user: &UserId, mut new: Registration, asking: Option<Incoming>) {
        let peer = new.peer.clone();

        // A client keeps its Call-ID for as long as it runs (10.2).
        let (mut is_new, mut moved, mut missed) = (true, false, false);
        if let Some(old) = self.registrations.remove(user) {
            (is_new, moved) = (old.call_id != new.call_id, old.peer != peer);
            missed = old.missed_announcement;
            new.stream = old.stream.filter(|_| !is_new && !moved);
            (new.affiliations, new.publication) = (old.affiliations, old.publication);
            (new.coverage, new.sessions) = (old.coverage, old.sessions);
            new.subscription = old.subscription;
        }
        if let Some(subscription) = new.subscription.as_mut().filter(|_| moved) {
            subscription.dialog.set_peer(peer.clone());
        }
        let spread = self.directory.users.len().div_ceil(LOGINS_IN_A_SECOND);
        let node =
            self.services.cluster.as_ref().and_then(|cluster| target_for(&cluster.sip(), &peer));
        let confirmation =
            node.into_iter().fold(new.confirmation(), |ok, node| ok.with(cluster::NODE, node));
        if let Some(incoming) = asking {
            incoming.respond(confirmation.with(RETRY_SPREAD, spread));
        }
        self.note_expiry(new.expires);
        self.registrations.insert(user.clone(), new);
        self.services.metrics.registrations.set(self.registrations.len() as i64);
        if is_new {
            tracing::info!(%user, %peer, "registered");
            self.services.publish(Event::Registered { user: user.clone() });
            self.set_coverage(user, &[], false);
        }
        if is_new || missed {
            self.announce_to(user);
        }
        for call in self.calls_of(user).filter(|_| is_new || moved) {
            let peer = moved.then(|| peer.clone());
            call.send(Command::Registered { user: user.clone(), peer, is_new });
            // Its affiliations have outlived the old client, so no PUBLISH will bring it in.
            if is_new {
                self.invite_late(user, &call.group);
            }
        }
    }

    /// Keeps the connection of a user who is registered over UDP, since we cannot dial one through
    /// a NAT. The announcement that went by UDP may have been lost, so it goes again.
    pub(super) fn note_stream(&mut self, user: &UserId, peer: &Peer) {
        let is_direct_stream = peer.transport() == Transport::Tcp && !self.is_proxy(peer);
        let Some(registration) = self.registrations.get_mut(user).filter(|_| is_direct_stream)
        else {
            return;
        };
        if registration.roomy_peer().transport() == Transport::Udp
            && registration.peer.remote().ip() == peer.remote().ip()
        {
            peer.welcome();
            registration.stream = Some(peer.clone());
            if registration.coverage.is_empty() {
                self.announce_to(user);
            }
        }
    }

    /// Ends everything that hangs on a user's registration.
    pub(super) fn log_off(&mut self, user: &UserId, reason: Departure) {
        self.set_affiliations(user, BTreeSet::new(), reason);
        self.end_subscription(user, "noresource");
        if self.registrations.remove(user).is_none() {
            return;
        }
        for handle in self.bearers.values() {
            handle.send(bearer::Command::Report { user: user.clone(), suspending: false });
        }
        tracing::info!(%user, ?reason, "unregistered");
        self.services.metrics.registrations.set(self.registrations.len() as i64);
        self.services.publish(Event::Unregistered { user: user.clone(), reason });
    }

    pub(super) fn note_expiry(&mut self, at: Instant) {
        self.first_expiry = Some(self.first_expiry.map_or(at, |first| first.min(at)));
    }

    /// Looks through the registrations only when one may have ended.
    pub(super) fn expire(&mut self) {
        let now = Instant::now();
        self.verifier.tidy(now);
        if self.first_expiry.is_none_or(|first| now < first) {
            return;
        }
        let (mut registered, mut subscribed) = (Vec::new(), Vec::new());
        for (user, registration) in &self.registrations {
            if registration.expires <= now {
                registered.push(user.clone());
            } else if registration.subscription.as_ref().is_some_and(|s| s.expires <= now) {
                subscribed.push(user.clone());
            }
        }
        registered.iter().for_each(|user| self.log_off(user, Departure::Expired));
        subscribed.iter().for_each(|user| self.end_subscription(user, "timeout"));
        let ends = |r: &Registration| {
            r.subscription.as_ref().map_or(r.expires, |s| s.expires.min(r.expires))
        };
        self.first_expiry = self.registrations.values().map(ends).min();
    }
}
