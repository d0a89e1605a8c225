//! Keeps the agent connected, registered and affiliated, whatever happens to the server or the path.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mcptt_net::interface::{self, Changes, Interface};
use mcptt_net::sip::limits::RETRY_SPREAD;
use mcptt_net::sip::{Method, Peer, Request, Target, Transport, cluster};
use mcptt_proto::body::{Body, McpttInfo, Presence};
use tokio::time::{Instant, interval_at, sleep, sleep_until, timeout};

use crate::AgentEvent;
use crate::backoff::Backoff;
use crate::context::{Context, Link, lock};
use crate::signalling::{Failure, PARTING, PATIENCE, answer_to, success};

const CONNECT_PATIENCE: Duration = Duration::from_millis(2500);
/// Over UDP and outside any call, only a request can find out that the server has restarted.
const IDLE_UDP_REFRESH: Duration = Duration::from_secs(5);
/// For an agent that no server has advised yet.
const FIRST_SPREAD: Duration = Duration::from_secs(6);
/// With the wait before going off-network, these stay under 5 s.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_PATIENCE: Duration = Duration::from_millis(2500);
/// A link that ends sooner than this counts as one more failure.
const STABLE: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Registration {
    context: Arc<Context>,
    /// The last REGISTER, whose Call-ID the refreshes keep.
    register: Request,
    expires: u32,
    epoch: u64,
    /// What the server last advised for when it turns us away.
    spread: Duration,
}

impl Registration {
    pub(crate) fn new(context: Arc<Context>) -> Self {
        let expires = u32::try_from(context.config.register_expires.as_secs()).unwrap_or(u32::MAX);
        Self {
            register: first_register(&context),
            context,
            expires,
            epoch: 0,
            spread: FIRST_SPREAD,
        }
    }

    pub(crate) async fn run(&mut self) {
        let context = self.context.clone();
        if context.config.server.is_empty() {
            return std::future::pending().await;
        }
        let (mut backoff, mut changes) = (Backoff::default(), Changes::subscribe());
        loop {
            let (mut reasons, mut statuses) = (Vec::new(), Vec::new());
            context.is_turned_away.store(false, Relaxed);
            // In a cluster each registration is with one node, and the groups find the others.
            let servers =
                context.node.get().map_or(&context.config.server[..], std::slice::from_ref);
            for target in servers {
                match Box::pin(self.connect(target)).await {
                    Ok((link, refresh_at)) => {
                        let since = link.since;
                        context.is_turned_away.store(false, Relaxed);
                        let failure = self.hold(link, refresh_at, &mut changes).await;
                        (reasons, statuses) = (vec![format!("{target}: {failure}")], vec![None]);
                        if since.elapsed() > STABLE {
                            backoff = Backoff::default();
                        }
                        break;
                    }
                    Err(failure) => {
                        reasons.push(format!("{target}: {failure}"));
                        statuses.push(failure.status);
                    }
                }
            }
            self.set_unregistered(reasons.join("; "));
            // A server that did not answer sorts first, and is worth another try soon.
            let wait = match context.is_turned_away.load(Relaxed) {
                true => backoff.when_crowded(self.spread),
                false => backoff.after(statuses.into_iter().min().flatten()),
            };
            tokio::select! {
                () = sleep(wait) => {}
                () = changes.next() => {}
            }
        }
    }

    /// Logs off, which also ends the affiliations.
    pub(crate) async fn end(&mut self) {
        if let Some(link) = self.context.link() {
            self.register.set("Expires", 0);
            let request = self.context.request(&link.peer, self.register.again());
            let _ = answer_to(request, PARTING).await;
        }
        self.context.set_link(Err("the agent has stopped".to_owned()));
    }

    fn set_unregistered(&self, reason: String) {
        if self.context.link.borrow().as_ref().err() != Some(&reason) {
            tracing::warn!(user = %self.context.user, %reason, "not registered");
            self.context.set_link(Err(reason.clone()));
            if self.context.links().is_empty() {
                self.context.emit(AgentEvent::Unregistered { reason });
            }
        }
    }

    async fn connect(&mut self, target: &Target) -> Result<(Link, Instant), Failure> {
        let connected = timeout(CONNECT_PATIENCE, self.context.endpoint.connect(target)).await;
        let peer = connected.map_err(|_| Failure::local("no answer"))?.map_err(|e| match e {
            mcptt_net::sip::Error::Connect { cause, .. } => {
                let is_busy = cause.kind() == std::io::ErrorKind::ResourceBusy;
                self.context.is_turned_away.fetch_or(is_busy, Relaxed);
                Failure::local(cause)
            }
            other => Failure::local(other),
        })?;
        self.register = first_register(&self.context);
        lock(&self.context.login).iter_mut().for_each(mcptt_net::sip::Login::forget);
        self.open_link(peer, target.to_string(), Instant::now()).await
    }

    /// Registers on a new connection or address, and lets the groups use it.
    async fn open_link(
        &mut self,
        peer: Peer,
        server: String,
        since: Instant,
    ) -> Result<(Link, Instant), Failure> {
        let multicast = &self.context.config.multicast;
        if multicast.enabled && multicast.interface.is_none() {
            let towards_server = Interface::Address(peer.local().ip()).resolve().ok();
            lock(&self.context.radio).interface = towards_server.map(|l| Interface::Name(l.name));
        }
        let refresh_at = self.send_register(&peer).await?;
        self.epoch += 1;
        let link = Link { peer, server: server.clone(), epoch: self.epoch, since };
        tracing::info!(user = %self.context.user, %server, "registered");
        self.context.set_link(Ok(link.clone()));
        self.context.emit(AgentEvent::Registered { server });
        Ok((link, refresh_at))
    }

    /// Gives the time of the next refresh.
    async fn send_register(&mut self, peer: &Peer) -> Result<Instant, Failure> {
        self.register.set("Contact", self.context.contact(peer));
        self.register.set("Expires", self.expires);
        let context = &self.context;
        let mut outcome = answer_to(context.request(peer, self.register.again()), PATIENCE).await;
        if context.take_challenge(&outcome) {
            outcome = answer_to(context.request(peer, self.register.again()), PATIENCE).await;
        }
        let too_brief = outcome.as_ref().ok().filter(|response| response.status() == 423);
        if let Some(least) = too_brief.and_then(|r| r.header("Min-Expires")?.trim().parse().ok()) {
            self.expires = least;
            self.register.set("Expires", least);
            outcome = answer_to(context.request(peer, self.register.again()), PATIENCE).await;
        }
        let response = success(outcome)?;
        if let Some(node) = response.header(cluster::NODE).and_then(|node| node.parse().ok()) {
            context.node.get_or_init(|| node);
        }
        let advised = response.header(RETRY_SPREAD).and_then(|seconds| seconds.trim().parse().ok());
        self.spread = advised.map_or(self.spread, Duration::from_secs);
        let granted = response.expires().unwrap_or(self.expires).min(self.expires);
        Ok(Instant::now() + Duration::from_secs(granted.max(1).into()) / 2)
    }

    /// Affiliates to just the present groups. A refusal leaves the link as it is.
    async fn publish(&self, peer: &Peer) -> Result<(), Failure> {
        let context = &self.context;
        let (domain, user) = (&context.config.domain, context.user_uri());
        let groups: Vec<_> = lock(&context.groups).iter().map(|g| g.id.uri(domain)).collect();
        let request = context
            .service_request(Method::Publish, &domain.mcptt_uri(), &user)
            .with("Supported", cluster::OPTION)
            .with("Event", "presence")
            .with("Expires", if groups.is_empty() { 0 } else { u32::MAX });
        let presence = Presence::wanting(user, context.client_id.clone(), groups);
        let request = request.carrying(&Body::of(&context.info_on_user()).with(&presence));
        match success(answer_to(context.request(peer, request), PATIENCE).await) {
            Err(failure) if failure.status.is_some_and(|status| status < 500) => {
                tracing::warn!(user = %context.user, %failure, "not affiliated");
                Ok(())
            }
            other => other.map(drop),
        }
    }

    /// Refreshes the link for as long as it lasts, and says why it ended.
    async fn hold(&mut self, mut link: Link, mut due: Instant, changes: &mut Changes) -> Failure {
        let context = self.context.clone();
        let mut doubted = context.doubted.subscribe();
        let mut idle = interval_at(Instant::now() + IDLE_UDP_REFRESH, IDLE_UDP_REFRESH);
        let is_udp = link.peer.transport() == Transport::Udp;
        loop {
            if let Err(failure) = Box::pin(self.publish(&link.peer)).await {
                return failure;
            }
            let mut unanswered = Box::pin(unanswered(context.clone(), link.peer.clone()));
            let moved = loop {
                tokio::select! {
                    () = &mut unanswered => return Failure::local("the server is silent"),
                    () = link.peer.closed() => return Failure::local("the connection closed"),
                    _ = doubted.wait_for(|epoch| *epoch >= link.epoch) => {
                        return Failure::local("the server is silent, or has restarted");
                    }
                    () = changes.next() => if self.has_moved(&link.peer) { break true },
                    () = sleep_until(due) => break false,
                    () = context.refresh.notified() => break false,
                    _ = idle.tick(), if is_udp => {
                        idle.reset();
                        if lock(&context.dialogs).is_empty() { break false }
                    }
                }
            };
            let renewed = if !moved {
                Box::pin(self.send_register(&link.peer)).await.map(|due| (link, due))
            } else if link.peer.rebind(None).is_ok() {
                Box::pin(self.open_link(link.peer, link.server, link.since)).await
            } else {
                return Failure::local("our address changed");
            };
            match renewed {
                Ok(renewed) => (link, due) = renewed,
                Err(failure) => return failure,
            }
        }
    }

    /// Whether the route to the server now leaves from another address.
    fn has_moved(&self, peer: &Peer) -> bool {
        self.context.config.local_address.is_none()
            && interface::route_to(peer.remote()).is_ok_and(|(ip, _)| ip != peer.local().ip())
    }
}

/// Ends when the server has stopped answering, if the agent could go on without it. QUIC finds that
/// out by itself, and as soon.
async fn unanswered(context: Arc<Context>, peer: Peer) {
    if context.crews.is_empty() || peer.transport() == Transport::Quic {
        return std::future::pending().await;
    }
    let service = context.config.domain.mcptt_uri();
    loop {
        sleep(PING_INTERVAL).await;
        let ping =
            context.request(&peer, context.service_request(Method::Options, &service, &service));
        // A proxy answers 408 or 503 for a server that it cannot reach.
        if !answer_to(ping, PING_PATIENCE)
            .await
            .is_ok_and(|answer| !matches!(answer.status(), 408 | 503))
        {
            return;
        }
    }
}

fn first_register(context: &Context) -> Request {
    let (registrar, user) = (format!("sip:{}", context.config.domain), context.user_uri());
    let info = McpttInfo { client_id: Some(context.client_id.clone()), ..McpttInfo::default() };
    Request::new(Method::Register, &registrar, &user, &user)
        .with("Supported", cluster::OPTION)
        .carrying(&Body::of(&info))
}
