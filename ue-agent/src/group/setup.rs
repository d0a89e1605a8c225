//! Gets a group into its call: by our INVITE, or by the server's (TS 24.379 clause 10.1).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcptt_net::config::Security;
use mcptt_net::sip::cluster::{self, Owner};
use mcptt_net::sip::{Dialog, Incoming, Method, Request, Response, SessionTimer};
use mcptt_proto::Ssrc;
use mcptt_proto::body::{
    Body, CallSdp, Extension, FloorLine, FloorParams, McpttInfo, Origin, SessionType,
};
use mcptt_proto::srtp::CallKeys;
use mcptt_proto::terms::{Packing, Urgency, VoiceFormat};
use mcptt_proto::ue::{Session, SessionSettings};
use tokio::time::Instant;

use super::Group;
use super::dialog::{Call, timer_asked_in, urgency_in, with_urgency};
use super::media::{Media, Ports, Remote};
use super::press::HOLD_LIMIT;
use super::protection::Protection;
use super::transactions::Purpose;
use crate::AgentEvent;
use crate::backoff::Backoff;
use crate::config::Key;
use crate::context::{Link, lock};
use crate::inbox::bad_request;
use crate::signalling::{ALLOW, Failure, Outcome, body_of, success};

const OFFERED: [VoiceFormat; 2] = [
    VoiceFormat { payload_type: 97, packing: Packing::BandwidthEfficient },
    VoiceFormat { payload_type: 98, packing: Packing::OctetAligned },
];
/// Warning codes of TS 24.379 clause 4.4.2.
const GROUP_IS_PREARRANGED: u16 = 117;
const GROUP_IS_CHAT: u16 = 118;
const NOT_AFFILIATED: u16 = 120;
const USER_UNKNOWN: u16 = 141;

/// How a group stands towards a call that it is not in.
#[derive(Default)]
pub(super) struct Setup {
    /// Its calls start with a press, or with the server's INVITE.
    pub(super) prearranged: bool,
    /// No INVITE leaves before this.
    pub(super) retry_at: Option<Instant>,
    pub(super) backoff: Backoff,
    /// The server forgot what it knew of us in this epoch; the next INVITE needs a later one.
    pub(super) forgotten: Option<u64>,
    /// The server ended the last session, as it does when it stops, so the next may not know us.
    pub(super) dismissed: bool,
    pub(super) reason: Option<String>,
}

/// An INVITE of ours that is under way.
pub(super) struct Attempt {
    pub(super) prearranged: bool,
    urgency: Urgency,
    request: Request,
    link: Link,
    ports: Ports,
    offer: CallSdp,
}

/// What both sides have settled.
struct Agreed {
    dialog: Dialog,
    timer: Option<SessionTimer>,
    ports: Ports,
    remote: Remote,
    ours: CallSdp,
    theirs: CallSdp,
    urgency: Urgency,
    epoch: u64,
}

fn describe(
    ports: &Ports,
    ip: IpAddr,
    formats: &[VoiceFormat],
    params: FloorParams,
    security: Security,
) -> CallSdp {
    let [voice, address] =
        [&ports.voice, &ports.floor].map(|s| SocketAddr::new(ip, s.local_addr().port()));
    let floor = FloorLine { address, params, extension: Extension::Supported, keys: None };
    let mut sdp = CallSdp::new(
        Origin::new(fastrand::u32(..).into(), ip),
        voice,
        formats.to_vec(),
        Some(floor),
    );
    sdp.keys = (security == Security::Secure).then(|| CallKeys::of(mcptt_net::random::key()));
    sdp
}

/// A secure agent never falls back to a call in clear.
fn check_protection(ours: &CallSdp, theirs: &CallSdp) -> Result<(), Failure> {
    match ours.keys.is_some() == theirs.keys.is_some() {
        true => Ok(()),
        false => Err(Failure::local("the server and this agent differ in `security`")),
    }
}

impl Group {
    fn wants_call(&self) -> bool {
        self.call.is_none()
            && !self.is_inviting()
            && (!self.setup.prearranged || self.held.is_some())
    }

    pub(super) fn advance_setup(&mut self, now: Instant) {
        self.setup.retry_at.take_if(|retry_at| *retry_at <= now);
        if self.setup.retry_at.is_some() || !self.wants_call() {
            return;
        }
        let Some(link) = self.context.link() else { return };
        if self.setup.forgotten.is_some_and(|epoch| link.epoch <= epoch) {
            return;
        }
        if self.setup.forgotten.take().is_some() {
            self.context.restarted.send_replace(link.since);
        }
        match Ports::open(&self.context, &link.peer) {
            Ok(ports) => self.send_invite(self.attempt(link, ports)),
            Err(error) => self.on_setup_failure(&Failure::local(error)),
        }
    }

    fn wished_urgency(&self) -> Urgency {
        self.held.as_ref().map(|held| held.wish.urgency()).unwrap_or_default()
    }

    fn attempt(&self, link: Link, ports: Ports) -> Attempt {
        let (context, prearranged) = (&self.context, self.setup.prearranged);
        let urgency = self.wished_urgency();
        // A chat INVITE outlives the press, so it asks for no floor.
        let wish = self.held.as_ref().filter(|_| prearranged).map(|held| held.wish);
        let implicit_request = wish.is_some_and(|wish| wish.press.is_some());
        let params = FloorParams { queueing: true, implicit_request, ..FloorParams::default() };
        let offer =
            describe(&ports, link.peer.local().ip(), &OFFERED, params, context.config.security);
        let mut info = McpttInfo {
            session_type: Some(if prearranged {
                SessionType::Prearranged
            } else {
                SessionType::Chat
            }),
            broadcast: wish.is_some_and(|wish| wish.broadcast).then_some(true),
            ..self.info_on_group()
        };
        let service = context.config.domain.mcptt_uri();
        let request = context
            .service_request(Method::Invite, &service, &service)
            .with("Contact", context.contact(&link.peer))
            .with("Allow", ALLOW)
            .with_mcptt_accept_contact();
        let mut request = SessionTimer::offer(request, context.config.session_expires);
        if context.is_in_a_cluster() {
            request.add("Supported", cluster::OPTION);
            self.ownership
                .last_session
                .iter()
                .for_each(|(call_id, _)| request.set(cluster::CONTINUES, call_id));
        }
        let request = with_urgency(request, &mut info, Urgency::Normal, urgency);
        let request = request.carrying(&Body::of(&offer).with(&info));
        Attempt { prearranged, urgency, request, link, ports, offer }
    }

    pub(super) fn info_on_group(&self) -> McpttInfo {
        McpttInfo {
            request_uri: Some(self.id.uri(&self.context.config.domain)),
            client_id: Some(self.context.client_id.clone()),
            ..McpttInfo::default()
        }
    }

    fn send_invite(&mut self, attempt: Attempt) {
        let (link, request) = (attempt.link.clone(), attempt.request.clone());
        self.route_dialog(Some(request.call_id()));
        self.send(&link, request, Purpose::Invite(Box::new(attempt)), HOLD_LIMIT);
    }

    /// Has the requests of this Call-ID, and of no other, brought to this group.
    pub(super) fn route_dialog(&self, call_id: Option<&str>) {
        let mut dialogs = lock(&self.context.dialogs);
        dialogs.retain(|_, group| *group != self.id);
        dialogs.extend(call_id.map(|call_id| (call_id.to_owned(), self.id.clone())));
    }

    pub(super) fn on_invite_outcome(&mut self, mut attempt: Attempt, outcome: Outcome) {
        self.route_dialog(None);
        let response = outcome.as_ref().ok();
        if response.and_then(|r| SessionTimer::retry(&mut attempt.request, r)).is_some() {
            return self.send_invite(attempt);
        }
        let status = response.map(Response::status).filter(|_| self.context.is_in_a_cluster());
        self.ownership.is_in_doubt |= status == Some(503);
        if let Some(owner) = response.filter(|_| status.is_some()).and_then(Owner::named_in) {
            let (before, is_current) = (self.context.clone(), self.on_owner(&owner));
            if !Arc::ptr_eq(&before, &self.context) {
                return;
            }
            self.ownership.is_in_doubt |= !is_current;
        }
        // The nodes do not agree yet. A press that waits is kept.
        if matches!(status, Some(302))
            || status == Some(503) && response.is_some_and(|r| r.header("Retry-After") == Some("0"))
        {
            self.setup.reason = Some("the cluster is finding the group an owner".to_owned());
            self.setup.retry_at = Some(Instant::now() + self.setup.backoff.next());
            return;
        }
        let warning = response.and_then(Response::warning).map(|warning| warning.code);
        let was_dismissed = response.is_some() && std::mem::take(&mut self.setup.dismissed);
        let may_be_unknown = was_dismissed || warning == Some(USER_UNKNOWN);
        if warning == Some(USER_UNKNOWN) {
            self.context.doubt(attempt.link.epoch);
            self.setup.forgotten = Some(attempt.link.epoch);
        } else if was_dismissed {
            self.context.refresh.notify_one();
        }
        // Nobody may answer a prearranged call, but a chat INVITE is answered at once.
        if response.is_none() && !attempt.prearranged {
            self.context.doubt(attempt.link.epoch);
        }
        match (success(outcome), warning) {
            (Ok(response), _) => {
                if let Err(failure) = self.on_accepted(attempt, &response) {
                    self.on_setup_failure(&failure);
                }
            }
            (Err(_), Some(GROUP_IS_PREARRANGED)) if !attempt.prearranged => {
                (self.setup.prearranged, self.setup.reason) = (true, None);
            }
            (Err(_), Some(GROUP_IS_CHAT)) if attempt.prearranged => {
                self.setup.prearranged = false;
                self.setup.retry_at = Some(Instant::now() + self.setup.backoff.next());
            }
            // An urgent press has come meanwhile, which a server past its capacity still takes.
            (Err(Failure { status: Some(503), .. }), _)
                if self.wished_urgency() > attempt.urgency => {}
            // A user with no right to that urgency may still join in the ordinary way.
            (Err(failure @ Failure { status: Some(403), .. }), _)
                if !attempt.prearranged && attempt.urgency != Urgency::Normal =>
            {
                self.fail_press(&failure);
            }
            (Err(failure), _) => {
                self.on_setup_failure(&failure);
                let may_pass_soon = may_be_unknown || warning == Some(NOT_AFFILIATED);
                if may_pass_soon && failure.retry_after.is_none() {
                    self.setup.retry_at = Some(Instant::now() + self.setup.backoff.next());
                }
            }
        }
    }

    fn on_accepted(&mut self, attempt: Attempt, response: &Response) -> Result<(), Failure> {
        let Attempt { link, ports, offer: ours, urgency: raised, .. } = attempt;
        let contact = self.context.contact(&link.peer);
        let mut dialog =
            Dialog::establish(response, link.peer.clone(), &contact).map_err(Failure::local)?;
        let answer = body_of(response).map_err(Failure::local).and_then(|body| {
            let theirs: CallSdp = body.require().map_err(Failure::local)?;
            check_protection(&ours, &theirs)?;
            let remote = Remote::of(&theirs, &link.peer);
            let remote = remote.ok_or_else(|| Failure::local("the call has no floor control"))?;
            Ok((urgency_in(&body, raised), theirs, remote))
        });
        let (urgency, theirs, remote) = answer.inspect_err(|_| {
            self.context.request(&link.peer, dialog.request(Method::Bye));
        })?;
        let (timer, epoch) = (SessionTimer::from_response(response), link.epoch);
        self.begin(Agreed { dialog, timer, ports, remote, ours, theirs, urgency, epoch }, raised);
        Ok(())
    }

    fn on_setup_failure(&mut self, failure: &Failure) {
        let reason = failure.to_string();
        if self.setup.reason.as_ref() != Some(&reason) {
            tracing::warn!(%reason, "not in the call");
            self.context
                .emit(AgentEvent::JoinFailed { group: self.id.clone(), reason: reason.clone() });
        }
        self.setup.reason = Some(reason);
        let wait = match failure.retry_after {
            Some(asked) => self.setup.backoff.as_asked(asked),
            None => self.setup.backoff.after(failure.status),
        };
        self.setup.retry_at = Some(Instant::now() + wait);
        if self.direct.is_none() {
            self.fail_press(failure);
        }
    }

    /// The server invites us to a prearranged call.
    pub(super) fn on_invited(&mut self, incoming: Incoming) {
        if incoming.is_cancelled() {
            return;
        }
        if Owner::named_in(&incoming.request).is_some_and(|owner| !self.on_owner(&owner)) {
            return drop(
                incoming.respond(Response::new(480).with_reason("The Group Has a Later Owner")),
            );
        }
        match self.consider(&incoming) {
            Ok((agreed, response)) => {
                drop(incoming.respond(response));
                self.transactions.abandon(|purpose| matches!(purpose, Purpose::Invite(_)));
                self.hang_up("the server began a new session");
                self.setup.prearranged = true;
                self.begin(agreed, Urgency::Normal);
            }
            Err(refusal) => drop(incoming.respond(refusal)),
        }
    }

    fn consider(&self, incoming: &Incoming) -> Result<(Agreed, Response), Response> {
        // Our own INVITE has crossed this one, and brings us into the same call.
        if self.transactions.any(|purpose| matches!(purpose, Purpose::Invite(a) if a.prearranged)) {
            return Err(Response::new(486));
        }
        let link = self.context.link();
        let peer = link.as_ref().map_or(&incoming.peer, |link| &link.peer);
        let body = body_of(&incoming.request).map_err(bad_request)?;
        let theirs: CallSdp = body.require().map_err(|e| Response::new(488).with_reason(e))?;
        let remote = Remote::of(&theirs, peer).ok_or_else(|| Response::new(488))?;
        let timer = timer_asked_in(&incoming.request)?;
        let mut dialog = Dialog::accept(incoming, &self.context.contact(peer))?;
        dialog.set_peer(peer.clone());
        let ports = Ports::open(&self.context, peer).map_err(|_| Response::new(503))?;

        let offered = theirs.floor.as_ref().map(|floor| floor.params).unwrap_or_default();
        let params = FloorParams {
            queueing: offered.queueing,
            priority: offered.priority,
            ..FloorParams::default()
        };
        let format = theirs.formats.get(..1).unwrap_or_default();
        let security = self.context.config.security;
        let ours = describe(&ports, peer.local().ip(), format, params, security).answering(&theirs);
        check_protection(&ours, &theirs)
            .map_err(|failure| Response::new(488).with_reason(failure))?;
        let response = timer.iter().fold(dialog.response(200), |ok, timer| timer.confirm(ok));
        let response = response.with("Allow", ALLOW).carrying(&Body::of(&ours));
        let (urgency, epoch) = (urgency_in(&body, Urgency::Normal), link.map_or(0, |l| l.epoch));
        Ok((Agreed { dialog, timer, ports, remote, ours, theirs, urgency, epoch }, response))
    }

    fn begin(&mut self, agreed: Agreed, raised: Urgency) {
        let Agreed { dialog, timer, ports, remote, mut ours, theirs, urgency, epoch } = agreed;
        let config = &self.context.config;
        let voice = theirs.formats.first().copied().unwrap_or_default();
        let params = theirs.floor.as_ref().map(|floor| floor.params).unwrap_or_default();
        let protection = Protection::agreed(&ours, &theirs);
        let continuity = match theirs.floor.map(|floor| floor.extension) {
            Some(Extension::Terms(terms)) => Some(terms),
            _ => None,
        };
        let settings = SessionSettings {
            domain: config.domain.clone(),
            group: self.id.clone(),
            user: self.context.user.clone(),
            voice,
            continuity,
            ssrc: params.ssrc.unwrap_or_else(|| Ssrc(fastrand::u32(..))),
            floor_ssrc: params.floor_ssrc,
            keyed_by_voice: config.audio.key == Key::Voice,
            switching: config.switching.into(),
        };
        // Later offers keep to what was agreed, and ask for no floor.
        ours.formats = vec![voice];
        ours.origin.version += 1;
        ours.floor.iter_mut().for_each(|floor| floor.params.implicit_request = false);

        let session = dialog.id().call_id.clone();
        tracing::info!(%session, "joined");
        self.route_dialog(Some(&session));
        self.context.emit(AgentEvent::Joined { group: self.id.clone(), session });
        let mut media =
            Media::new(Session::new(settings, std::time::Instant::now()), voice, ports, remote);
        media.protection = protection;
        self.call = Some(Call::new(dialog, timer, media, ours, epoch, raised));
        self.totals.sessions += 1;
        self.ownership.last_session = None;
        (self.setup.reason, self.setup.retry_at, self.setup.forgotten) = (None, None, None);
        self.set_urgency(urgency);
        // The press must come before the Floor Granted that may already be waiting.
        self.advance_press(Instant::now());
        self.follow_link();
    }

    /// A new registration may be with a server that has other groups and rules.
    pub(super) fn on_link(&mut self) {
        if self.context.link().is_none() {
            return;
        }
        if self.call.is_none() {
            self.setup = Setup { forgotten: self.setup.forgotten, ..Setup::default() };
        }
        self.follow_link();
    }

    pub(super) fn why_no_call(&self) -> String {
        match (&*self.context.link.borrow(), &self.setup.reason) {
            (Err(reason), _) => format!("not registered: {reason}"),
            (_, Some(reason)) => reason.clone(),
            _ if self.setup.prearranged && !self.is_inviting() => {
                "the group is prearranged, and no call is running; a press starts one".to_owned()
            }
            _ => "joining".to_owned(),
        }
    }
}
