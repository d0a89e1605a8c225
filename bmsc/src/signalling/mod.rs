//! The task that takes every SIP request. It serves what concerns users, and hands calls the rest.
//!
//! It never waits for a call or a bearer, so one user's requests take effect in their order.

mod adrift;
mod affiliation;
mod announcement;
pub(crate) mod digest;
mod enquiry;
mod identity;
mod invite;
mod ownership;
mod registrar;
mod reports;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcptt_net::config::Security;
use mcptt_net::interface::Changes;
use mcptt_net::sip::{Incoming, Method, Request, Requests, Response, cluster};
use mcptt_proto::body::{Announcement, Body, CallSdp, Content, McpttInfo, Presence, UsageInfo};
use mcptt_proto::{GroupId, Tmgi, UserId};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use self::digest::Verifier;
use self::ownership::Waiting;
use self::registrar::Registration;
use crate::Directory;
use crate::bearer::{self, BearerHandle};
use crate::call::{CallHandle, Command};
use crate::cluster::Owners;
use crate::events::Departure;
use crate::refusal::{ACCEPT, ALLOW, Refusal};
use crate::services::Services;

/// How often registrations and subscriptions are checked for expiry.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(250);

/// What the other tasks tell or ask this one.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A user's requests with this Call-ID belong to this group's call.
    Session {
        user: UserId,
        group: GroupId,
        call_id: String,
    },
    /// A UE has lost its place in a call without leaving it, and may be invited again.
    Forgotten {
        user: UserId,
        group: GroupId,
    },
    /// An INVITE reached a call that had just ended.
    Unserved(Box<Incoming>),
    CallEnded(GroupId),
    /// A bearer that was told to retire has all its subchannels back.
    Retired(Tmgi),
    Directory(Directory),
    Owners(Arc<Owners>),
    /// A group is about to move. The answer is the number of those who will follow it.
    Pause(GroupId, oneshot::Sender<usize>),
    Calls(oneshot::Sender<Vec<CallHandle>>),
    Call(GroupId, oneshot::Sender<Option<CallHandle>>),
    Bearer(Tmgi, oneshot::Sender<Option<BearerHandle>>),
    Stop,
}

#[derive(Debug)]
pub(crate) struct Signalling {
    services: Arc<Services>,
    directory: Directory,
    verifier: Verifier,
    registrations: HashMap<UserId, Registration>,
    /// No registration or subscription ends before this.
    first_expiry: Option<Instant>,
    calls: BTreeMap<GroupId, CallHandle>,
    owners: Arc<Owners>,
    /// When this node, adrift, last had all its agents look for later owners.
    last_search: Option<Instant>,
    /// The SIP endpoint bounds them, as they await their answers.
    waiting: Vec<Waiting>,
    /// With those that have left the directory, until their subchannels are back.
    bearers: BTreeMap<Tmgi, BearerHandle>,
    /// What every registered user has been told.
    announcement: Announcement,
    call_tasks: JoinSet<()>,
    bearer_tasks: JoinSet<()>,
    stopping: bool,
}

impl Signalling {
    pub(crate) fn new(services: Arc<Services>, directory: Directory) -> Self {
        let mut signalling = Self {
            verifier: Verifier::new(services.domain.clone(), Instant::now()),
            services,
            directory: Directory::default(),
            registrations: HashMap::new(),
            first_expiry: None,
            calls: BTreeMap::new(),
            owners: Arc::default(),
            last_search: None,
            waiting: Vec::new(),
            bearers: BTreeMap::new(),
            announcement: Announcement::default(),
            call_tasks: JoinSet::new(),
            bearer_tasks: JoinSet::new(),
            stopping: false,
        };
        signalling.follow(directory);
        signalling
    }

    pub(crate) async fn run(
        mut self,
        mut requests: Requests,
        mut notices: mpsc::UnboundedReceiver<Notice>,
    ) {
        let mut interfaces = Changes::subscribe();
        let mut expiry = interval(EXPIRY_INTERVAL);
        expiry.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !self.stopping {
            tokio::select! {
                Some(incoming) = requests.recv() => {
                    // A call gives notice of a session before the UE can know of it.
                    while let Ok(notice) = notices.try_recv() {
                        self.on_notice(notice);
                    }
                    let began = std::time::Instant::now();
                    self.on_request(incoming);
                    self.services.metrics.sip_handling.observe(began.elapsed().as_secs_f64());
                }
                Some(notice) = notices.recv() => self.on_notice(notice),
                _ = expiry.tick() => {
                    self.expire();
                    self.route_waiting();
                    self.send_scout();
                }
                () = interfaces.next() => self.review_announcement(),
                Some(_) = self.call_tasks.join_next() => {}
                Some(_) = self.bearer_tasks.join_next() => {}
            }
        }
        drop((requests, notices));
        self.calls.values().for_each(|call| call.send(Command::End));
        while self.call_tasks.join_next().await.is_some() {}
    }

    fn on_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Session { user, group, call_id } => {
                if let Some(registration) = self.registrations.get_mut(&user) {
                    registration.sessions.insert(group, call_id);
                }
            }
            Notice::Forgotten { user, group } => self.invite_late(&user, &group),
            Notice::Unserved(incoming) => self.on_request(*incoming),
            Notice::CallEnded(group) => {
                if self.call(&group).is_none() {
                    self.calls.remove(&group);
                }
            }
            Notice::Retired(tmgi) => self.cancel_bearer(tmgi),
            Notice::Directory(directory) => self.follow(directory),
            Notice::Owners(owners) => self.follow_owners(owners),
            Notice::Pause(group, reply) => self.pause(&group, reply),
            Notice::Calls(reply) => _ = reply.send(self.calls.values().cloned().collect()),
            Notice::Call(group, reply) => _ = reply.send(self.call(&group).cloned()),
            Notice::Bearer(tmgi, reply) => _ = reply.send(self.bearers.get(&tmgi).cloned()),
            Notice::Stop => self.stopping = true,
        }
    }

    fn on_request(&mut self, incoming: Incoming) {
        let (user, body) = match self.screen(&incoming) {
            Ok(Some(screened)) => screened,
            Ok(None) => return drop(incoming.respond(capabilities())),
            Err(refusal) => return self.services.refuse(incoming, refusal),
        };
        let in_dialog = incoming.request.dialog_id().is_some();
        match (incoming.request.method(), in_dialog) {
            (Method::Register, _) => self.on_register(&user, incoming),
            (Method::Publish, _) => self.on_publish(&user, incoming, &body),
            (Method::Subscribe, _) => self.on_subscribe(&user, incoming),
            (Method::Invite, false) => self.route_invite(user, incoming, body, Instant::now()),
            (Method::Message, false) if incoming.request.header(cluster::OWNER).is_some() => {
                self.on_sighting(incoming)
            }
            (Method::Message, false) => self.on_message(&user, incoming, &body),
            (_, true) => self.on_in_dialog(&user, incoming, &body),
            (_, false) => self.services.refuse(incoming, Refusal::status(481)),
        }
    }

    /// The checks that every request gets. An OPTIONS outside a dialog needs no sender.
    fn screen(&mut self, incoming: &Incoming) -> Result<Option<(UserId, Body)>, Refusal> {
        let request = &incoming.request;
        let method = request.method();
        if !ALLOW.split(", ").any(|allowed| allowed == method.to_string()) {
            return Err(Response::new(405).with("Allow", ALLOW).into());
        }
        self.check_transport(&incoming.peer)?;
        request.check_require(&["timer"])?;
        let in_dialog = request.dialog_id().is_some();
        if *method == Method::Options && !in_dialog {
            return Ok(None);
        }
        let has_no_session = in_dialog || matches!(method, Method::Bye | Method::Update);
        let refuse = |why| if has_no_session { Refusal::status(481) } else { why };
        let user = self.identify(incoming)?.ok_or_else(|| refuse(Refusal::UnknownUser))?;
        if !in_dialog && matches!(method, Method::Invite | Method::Publish) {
            self.register_implicitly(&user, incoming);
        }
        if *method != Method::Register {
            let registration = self.registrations.get_mut(&user);
            let registration = registration.ok_or_else(|| refuse(Refusal::NotRegistered))?;
            if registration.peer.is_closed() {
                registration.peer = incoming.peer.clone();
            }
            self.note_stream(&user, &incoming.peer);
        }
        Ok(Some((user, read_body(request)?)))
    }

    /// A group's call, if it is still running.
    fn call(&self, group: &GroupId) -> Option<&CallHandle> {
        self.calls.get(group).filter(|call| call.is_running())
    }

    /// The calls that a user is in, or is being invited to, are among these.
    fn calls_of<'a>(&'a self, user: &UserId) -> impl Iterator<Item = &'a CallHandle> + use<'a> {
        let groups = self.registrations.get(user).into_iter().flat_map(|r| &r.affiliations);
        groups.filter_map(|group| self.call(group))
    }

    fn follow(&mut self, directory: Directory) {
        let old = std::mem::replace(&mut self.directory, directory);
        self.verifier.keep_users(|user| self.directory.users.contains_key(user));
        let users: Vec<_> = self.registrations.keys().cloned().collect();
        for user in users {
            // Whoever logged in with a password that has been changed must log in again.
            let proof =
                |directory: &Directory| Some(directory.users.get(&user)?.credentials.clone());
            let is_open = self.services.security == Security::Open;
            if proof(&self.directory).is_some_and(|new| is_open || Some(new) == proof(&old)) {
                self.review_affiliations(&user);
            } else {
                self.log_off(&user, Departure::Removed);
            }
        }
        for (id, call) in &self.calls {
            match self.directory.groups.get(id) {
                Some(group) if old.groups.get(id) == Some(group) => {}
                Some(group) => call.send(Command::Configure(group.clone())),
                None => call.send(Command::End),
            }
        }
        for (tmgi, handle) in &self.bearers {
            handle.send(match self.directory.bearers.get(tmgi) {
                Some(bearer) => bearer::Command::Configure(Box::new(bearer.clone())),
                None => bearer::Command::Retire,
            });
        }
        for (&tmgi, bearer) in &self.directory.bearers {
            self.bearers.entry(tmgi).or_insert_with(|| {
                let (handle, task) = bearer::open(self.services.clone(), bearer.clone());
                self.bearer_tasks.spawn_on(task, &self.services.media_threads);
                handle
            });
        }
        self.review_announcement();
    }
}

/// The answer to OPTIONS.
pub(crate) fn capabilities() -> Response {
    Response::new(200).with("Allow", ALLOW).with("Accept", ACCEPT).with("Supported", "timer")
}

/// Parts that we do not know are passed over, but an offer or a report must have one that we do.
fn read_body(request: &Request) -> Result<Body, Refusal> {
    if !matches!(
        request.method(),
        Method::Invite | Method::Update | Method::Message | Method::Publish
    ) {
        return Ok(Body::default());
    }
    let body = Body::parse(request.content_type(), request.body())?;
    let known =
        [CallSdp::TYPE, McpttInfo::TYPE, UsageInfo::TYPE, Presence::TYPE, affiliation::SETTINGS];
    if body.parts.is_empty() || known.iter().any(|kind| body.part(kind).is_some()) {
        Ok(body)
    } else {
        Err(Refusal::UnsupportedBody)
    }
}
