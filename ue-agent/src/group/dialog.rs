//! A call's SIP dialog once it is set up: refreshes, moves, changes of urgency, and its end.

use std::collections::VecDeque;
use std::time::Duration;

use mcptt_net::sip::{
    Dialog, Incoming, Method, Outgoing, PING_AFTER, Refresher, Request, Response, SessionTimer,
};
use mcptt_proto::body::{Body, CallSdp, ListeningStatus, McpttInfo};
use mcptt_proto::terms::Urgency;
use tokio::time::Instant;

use super::Group;
use super::media::{Media, Remote};
use super::transactions::Purpose;
use crate::backoff::Backoff;
use crate::inbox::{bad_request, capabilities};
use crate::signalling::{ALLOW, Failure, Outcome, PATIENCE, body_of, success};
use crate::{AgentEvent, GroupStatus};

/// The wait after a refresh that was refused, or had no link to leave on.
const REFRESH_RETRY: Duration = Duration::from_secs(2);
/// While the call hears the server, its connection is told so this often, and need not ping.
const VOUCH_EVERY: Duration = Duration::from_millis(250);
/// A session that ends sooner than this counts as one more failure to join.
const STABLE: Duration = Duration::from_secs(2);

pub(super) struct Call {
    pub(super) dialog: Dialog,
    pub(super) media: Media,
    pub(super) urgency: Urgency,
    /// The urgency that the server has allowed this user.
    pub(super) raised: Urgency,
    /// Listening reports that wait for the one under way: the latest for each bearer.
    pub(super) reports: VecDeque<ListeningStatus>,
    /// Our present session description.
    pub(super) sdp: CallSdp,
    /// The server has yet to accept the address in it.
    moved: bool,
    timer: Option<SessionTimer>,
    refresh_at: Option<Instant>,
    began: Instant,
    vouch_at: Instant,
    /// The epoch of the link that the dialog uses, and the last in which the server knew it.
    epoch: u64,
    known_in: u64,
}

impl Call {
    pub(super) fn new(
        dialog: Dialog,
        timer: Option<SessionTimer>,
        media: Media,
        sdp: CallSdp,
        epoch: u64,
        raised: Urgency,
    ) -> Self {
        Self {
            dialog,
            media,
            urgency: Urgency::Normal,
            raised,
            reports: VecDeque::new(),
            sdp,
            moved: false,
            timer,
            refresh_at: timer.and_then(|timer| timer.refresh_at()),
            began: Instant::now(),
            vouch_at: Instant::now(),
            epoch,
            known_in: epoch,
        }
    }

    /// A re-INVITE or UPDATE, each of which also refreshes the session (RFC 4028).
    pub(super) fn request(&mut self, method: Method) -> Request {
        self.timer.iter().fold(self.dialog.request(method), |request, timer| timer.refresh(request))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.refresh_at.into_iter().chain(self.timer.map(|timer| timer.expires_at())).min()
    }

    fn set_timer(&mut self, timer: Option<SessionTimer>) {
        self.timer = timer;
        self.refresh_at = timer.and_then(|timer| timer.refresh_at());
    }

    fn note_description(&mut self, sdp: &CallSdp) {
        self.media.protection.iter_mut().for_each(|protection| protection.take_keys(sdp));
        self.media.remote = Remote::of(sdp, self.dialog.peer()).unwrap_or(self.media.remote);
        self.media.session.keep_alive_now(std::time::Instant::now());
    }

    /// Our 200 to a re-INVITE or UPDATE, and the urgency that it leaves the call with.
    fn accept_change(&mut self, request: &Request) -> Result<(Response, Urgency), Response> {
        let body = body_of(request).map_err(bad_request)?;
        let offer = body.get::<CallSdp>().map_err(|e| Response::new(488).with_reason(e))?;
        if offer.as_ref().is_some_and(|offer| !offer.formats.contains(&self.media.format)) {
            return Err(Response::new(488));
        }
        self.set_timer(timer_asked_in(request)?);
        let mut response = self.timer.iter().fold(self.dialog.response(200), |ok, t| t.confirm(ok));
        if let Some(offer) = &offer {
            self.note_description(offer);
            self.sdp = self.sdp.clone().answering(offer);
        }
        if offer.is_some() || *request.method() == Method::Invite {
            response = response.carrying(&Body::of(&self.sdp));
        }
        Ok((response, urgency_in(&body, self.urgency)))
    }

    pub(super) fn describe(&self, status: &mut GroupStatus) {
        let session = self.media.session.status();
        status.session = Some(self.dialog.id().call_id.clone());
        status.urgency = self.urgency;
        status.voice = Some(self.media.format);
        status.voice_address = Some(self.sdp.voice);
        status.floor_address = self.sdp.floor.as_ref().map(|floor| floor.address);
        status.channel = session.channel;
        status.bearer = session.bearer;
        status.not_mbms = self.media.join_problem().map(str::to_owned).or(session.not_mbms);
        status.floor = session.floor;
        status.pressed |= self.media.session.is_pressed();
        status.talkers = session.talkers;
        status.switches += session.switches;
        status.frames += session.frames;
    }
}

/// Our server may ask for any interval: a 422 to a re-INVITE would lose the news in it.
pub(super) fn timer_asked_in(request: &Request) -> Result<Option<SessionTimer>, Response> {
    SessionTimer::from_request_within(request, Refresher::Uas, Duration::ZERO, Duration::MAX)
}

/// The urgency that a body's indications make of the present one.
pub(super) fn urgency_in(body: &Body, present: Urgency) -> Urgency {
    let info = body.get::<McpttInfo>().ok().flatten().unwrap_or_default();
    match (info.emergency, info.imminent_peril, present) {
        (Some(true), _, _) | (None, _, Urgency::Emergency) => Urgency::Emergency,
        (_, Some(true), _) | (_, None, Urgency::ImminentPeril) => Urgency::ImminentPeril,
        _ => Urgency::Normal,
    }
}

/// Marks an INVITE, and the body that it is to get, as changing a call's urgency.
pub(super) fn with_urgency(
    request: Request,
    info: &mut McpttInfo,
    present: Urgency,
    wanted: Urgency,
) -> Request {
    let indication = |level| (wanted == level || present == level).then_some(wanted == level);
    match wanted.max(present) {
        Urgency::Normal => return request,
        Urgency::Emergency if wanted != Urgency::ImminentPeril => {
            (info.emergency, info.alert) = (indication(Urgency::Emergency), Some(false));
        }
        _ => info.imminent_peril = indication(Urgency::ImminentPeril),
    }
    // The levels are each operator's choice (RFC 8101).
    match wanted {
        Urgency::Emergency => request.with("Resource-Priority", "mcpttp.15"),
        Urgency::ImminentPeril => request.with("Resource-Priority", "mcpttp.14"),
        Urgency::Normal => request,
    }
}

impl Group {
    pub(super) fn advance_dialog(&mut self, now: Instant) {
        let Some(call) = &mut self.call else { return };
        // The bearer proves nothing of the uplink, so one that could go off-network keeps asking.
        if std::mem::take(&mut call.media.has_heard)
            && call.vouch_at <= now
            && self.context.config.off_network.is_none()
        {
            call.vouch_at = now + VOUCH_EVERY;
            call.dialog.peer().vouch(PING_AFTER);
        }
        if call.timer.is_some_and(|timer| timer.expires_at() <= now) {
            self.hang_up("the session timer ran out");
        } else if call.refresh_at.is_some_and(|due| due <= now) {
            call.refresh_at = Some(now + REFRESH_RETRY);
            self.check_session();
        }
    }

    /// Moves the dialog to the present link, if that is a new one.
    pub(super) fn follow_link(&mut self) {
        let (Some(call), Some(link)) = (&mut self.call, self.context.link()) else { return };
        if call.epoch == link.epoch {
            return;
        }
        call.epoch = link.epoch;
        call.dialog.set_contact(&self.context.contact(&link.peer));
        call.dialog.set_peer(link.peer.clone());
        let ip = link.peer.local().ip();
        if ip != call.sdp.voice.ip() {
            call.moved = true;
            call.sdp.origin.version += 1;
            call.sdp.voice.set_ip(ip);
            call.sdp.floor.iter_mut().for_each(|floor| floor.address.set_ip(ip));
        }
        self.on_interfaces();
        self.transactions.abandon(|purpose| matches!(purpose, Purpose::Refresh | Purpose::Report));
        self.check_session();
        self.send_next_report();
    }

    /// Asks by UPDATE whether the server still has the session.
    pub(super) fn check_session(&mut self) {
        let (Some(call), Some(link)) = (&mut self.call, self.context.link()) else { return };
        if self.transactions.any(|purpose| matches!(purpose, Purpose::Refresh)) {
            return;
        }
        let body = if call.moved { Body::of(&call.sdp) } else { Body::default() };
        let request = call.request(Method::Update).carrying(&body);
        self.send(&link, request, Purpose::Refresh, PATIENCE);
    }

    pub(super) fn on_refresh_outcome(&mut self, epoch: u64, outcome: Outcome) {
        match (self.on_dialog_outcome(epoch, outcome), &mut self.call) {
            (Ok(_), Some(call)) => call.moved = false,
            (Err(Failure { status: None | Some(408), .. }), _) => self.context.doubt(epoch),
            (Err(Failure { status: Some(491 | 500..600), .. }), Some(call)) => {
                call.refresh_at = Some(Instant::now() + REFRESH_RETRY);
            }
            _ => {}
        }
    }

    /// Takes note of the response to a re-INVITE or UPDATE.
    pub(super) fn on_dialog_outcome(
        &mut self,
        epoch: u64,
        outcome: Outcome,
    ) -> Result<Response, Failure> {
        let result = success(outcome);
        match (&result, &mut self.call) {
            (Ok(response), Some(call)) => {
                call.known_in = call.known_in.max(epoch);
                call.dialog.answered(response);
                call.set_timer(SessionTimer::from_response(response));
                if let Ok(Some(answer)) = body_of(response).and_then(|body| body.get()) {
                    call.note_description(&answer);
                }
            }
            (Err(Failure { status: Some(481), .. }), Some(call)) => {
                // This is about one session. The next INVITE shows whether the server has restarted.
                let forgotten = Some(call.known_in).filter(|known_in| *known_in < call.epoch);
                self.end_call("the server no longer has the session");
                (self.setup.forgotten, self.setup.prearranged) = (forgotten, false);
            }
            _ => {}
        }
        result
    }

    pub(super) fn on_request(&mut self, incoming: Incoming) {
        if incoming.request.dialog_id().is_none() {
            return self.on_invited(incoming);
        }
        let response = self.answer_in_dialog(&incoming.request).unwrap_or_else(|refusal| refusal);
        drop(incoming.respond(response));
    }

    fn answer_in_dialog(&mut self, request: &Request) -> Result<Response, Response> {
        let is_reinviting = self.is_reinviting();
        let call = self.call.as_mut().ok_or_else(|| Response::new(481))?;
        call.dialog.receive(request)?;
        match request.method() {
            Method::Bye => {
                // The call may go on at another node.
                if self.context.is_in_a_cluster() && !self.setup.prearranged {
                    self.hold_running_press();
                }
                self.end_call("the server ended the call");
                self.setup.dismissed = !self.setup.prearranged;
                Ok(Response::new(200))
            }
            Method::Invite if is_reinviting => Err(Response::new(491)),
            Method::Invite | Method::Update => {
                let (response, urgency) = call.accept_change(request)?;
                self.set_urgency(urgency);
                Ok(response)
            }
            Method::Options => Ok(capabilities()),
            _ => Err(Response::new(405).with("Allow", ALLOW)),
        }
    }

    pub(super) fn is_reinviting(&self) -> bool {
        self.transactions
            .any(|purpose| matches!(purpose, Purpose::Upgrade(_) | Purpose::Downgrade(_)))
    }

    pub(super) fn set_urgency(&mut self, urgency: Urgency) {
        if let Some(call) = self.call.as_mut().filter(|call| call.urgency != urgency) {
            (call.urgency, call.raised) = (urgency, call.raised.min(urgency));
            tracing::info!(?urgency, "the call's urgency changed");
            self.context.emit(AgentEvent::Urgency { group: self.id.clone(), urgency });
        }
    }

    /// Ends the call with a BYE, which leaves whether or not it is awaited.
    pub(super) fn hang_up(&mut self, reason: &str) -> Option<Outgoing> {
        let mut dialog = self.end_call(reason)?;
        let bye = dialog.request(Method::Bye);
        Some(self.context.request(dialog.peer(), bye))
    }

    fn end_call(&mut self, reason: &str) -> Option<Dialog> {
        self.route_dialog(None);
        self.flush();
        let call = self.call.take()?;
        let last = call.media.session.status();
        self.ownership.last_session = Some((call.dialog.id().call_id.clone(), Instant::now()));
        self.totals.switches += last.switches;
        self.totals.frames += last.frames;
        self.transactions.abandon(|_| true);
        if call.began.elapsed() > STABLE {
            self.setup.backoff = Backoff::default();
        }
        if !self.setup.prearranged {
            self.setup.retry_at = Some(Instant::now() + self.setup.backoff.next());
        }
        tracing::info!(reason, "left");
        self.context.emit(AgentEvent::Left { group: self.id.clone(), reason: reason.to_owned() });
        // A held press can still be met by the next session.
        if self.held.is_none() && self.direct.is_none() {
            self.fail_press(&Failure::local(reason));
        }
        Some(call.dialog)
    }
}
