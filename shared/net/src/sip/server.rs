//! Server transactions: a request on its way to the user, and the user's answer on its way back.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use sipx_sip::transaction::ServerState;
use sipx_sip::{self as sipx, Output, ServerTransaction, TransactionKey};
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::dispatch::{Core, ack_key};
use super::limits::MAX_MESSAGE;
use super::peer::Reply;
use super::timers::{Timers, until};
use super::{Error, Method, Peer, Request, Response, lock, token, wire};

/// A request that awaits its answer; never an ACK or a CANCEL. Dropped unanswered, it gets 500.
#[derive(Debug)]
pub struct Incoming {
    pub request: Request,
    pub peer: Peer,
    duty: Duty,
}

#[derive(Debug)]
struct Duty(Arc<Served>);

impl Drop for Duty {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        if state.place.is_some() {
            self.0.respond_locked(&mut state, Response::new(500), None);
        }
    }
}

impl Incoming {
    /// Sends the final response at once. Await the result only after a 2xx to an INVITE.
    pub fn respond(self, response: Response) -> Ack {
        let (sender, receiver) = oneshot::channel();
        self.duty.0.respond(response, Some(sender));
        Ack(receiver)
    }

    /// Sends a provisional response such as 180. 100 Trying goes by itself.
    pub fn progress(&self, response: Response) {
        self.duty.0.respond(response, None);
    }

    /// Whether this INVITE has had a CANCEL or lost its connection. It has then been given 487.
    pub fn is_cancelled(&self) -> bool {
        self.duty.0.cancelled.is_cancelled()
    }

    /// Completes when [`is_cancelled`](Self::is_cancelled) turns true.
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + use<> {
        self.duty.0.cancelled.clone().cancelled_owned()
    }

    /// The To tag of our responses, if the request brought none.
    pub(super) fn tag(&self) -> &str {
        &self.duty.0.tag
    }
}

/// The ACK to a 2xx, which is repeated until then whether or not this is kept.
///
/// On [`Error::Cancelled`] the 2xx never left, and there is no call. On [`Error::Timeout`] or
/// [`Error::Closed`] no ACK came: end the call with a BYE (RFC 3261 13.3.1.4).
#[derive(Debug)]
pub struct Ack(oneshot::Receiver<Result<Request, Error>>);

type AckSender = oneshot::Sender<Result<Request, Error>>;

impl Future for Ack {
    type Output = Result<Request, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(cx).map(|sent| sent.unwrap_or(Err(Error::Closed)))
    }
}

/// One server transaction.
pub(super) struct Served {
    core: Arc<Core>,
    peer: Peer,
    key: TransactionKey,
    /// What its responses repeat of the request.
    echo: Request,
    pub(super) tag: String,
    cancelled: CancellationToken,
    /// Only an INVITE, or a request over UDP, has timers, and a task to keep them.
    is_timed: bool,
    timers_changed: Notify,
    state: Mutex<State>,
}

impl std::fmt::Debug for Served {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Served").field("peer", &self.peer).finish_non_exhaustive()
    }
}

struct State {
    machine: ServerTransaction,
    reply: Reply,
    /// Our latest. Until there is one, the machine makes its own 100 Trying.
    response: Option<Bytes>,
    timers: Timers,
    /// Held until the final response.
    place: Option<OwnedSemaphorePermit>,
    accepted: Option<Accepted>,
    finished: bool,
}

/// A 2xx to an INVITE that has had no ACK.
struct Accepted {
    bytes: Bytes,
    interval: Duration,
    repeat_at: Instant,
    user: Option<AckSender>,
}

impl Served {
    pub(super) fn begin(
        core: &Arc<Core>,
        key: TransactionKey,
        parsed: sipx::Request,
        request: Request,
        peer: &Peer,
        reply: Reply,
        place: OwnedSemaphorePermit,
    ) -> Incoming {
        let is_invite = parsed.method == Method::Invite;
        // The machine copies the request, and reads the headers of none but an INVITE.
        let parsed = if is_invite { parsed } else { sipx::Request::new(parsed.method, parsed.uri) };
        let (machine, outputs) = ServerTransaction::new(parsed, peer.reliability(), core.timing());
        let (timers, place) = (Timers::default(), Some(place));
        let state = State {
            machine,
            reply,
            response: None,
            timers,
            place,
            accepted: None,
            finished: false,
        };
        let served = Arc::new(Self {
            core: core.clone(),
            peer: peer.clone(),
            key: key.clone(),
            echo: request.echo(),
            tag: token(),
            cancelled: CancellationToken::new(),
            is_timed: is_invite || !peer.reliability().is_reliable(),
            timers_changed: Notify::new(),
            state: Mutex::new(state),
        });
        served.apply(&mut lock(&served.state), outputs);
        lock(&core.servers).insert(key, served.clone());
        if served.is_timed {
            core.spawn(served.clone().keep_time());
        }
        Incoming { request, peer: peer.clone(), duty: Duty(served) }
    }

    fn apply(&self, state: &mut State, outputs: Vec<Output>) {
        for output in outputs {
            match output {
                Output::Send(message) => {
                    let last = message.as_response().is_some_and(|r| r.status.is_final());
                    let bytes = state.response.clone().unwrap_or_else(|| message.to_bytes());
                    state.reply.send(&self.core, bytes, last);
                }
                Output::SetTimer { timer, after } => state.timers.set(timer, after),
                Output::ClearTimer(timer) => state.timers.clear(timer),
                Output::Terminated(_) => state.finished = true,
                _ => {}
            }
        }
        self.note_progress(state);
    }

    /// Tells the task. A transaction that has none is over with its final response.
    fn note_progress(&self, state: &mut State) {
        if self.is_timed {
            self.timers_changed.notify_one();
        } else if state.place.is_none() {
            state.finished = true;
            lock(&self.core.servers).remove(&self.key);
        }
    }

    fn respond(self: &Arc<Self>, response: Response, user: Option<AckSender>) {
        self.respond_locked(&mut lock(&self.state), response, user);
    }

    fn respond_locked(
        self: &Arc<Self>,
        state: &mut State,
        response: Response,
        user: Option<AckSender>,
    ) {
        if state.place.is_none() {
            if let Some(user) = user.filter(|_| self.cancelled.is_cancelled()) {
                let _ = user.send(Err(Error::Cancelled));
            }
            return;
        }
        let build = |response: Response| {
            let status = sipx::StatusCode::new(response.status())?;
            let bytes = wire::encode(&response.answering(&self.echo, &self.tag));
            (bytes.len() <= MAX_MESSAGE).then_some((status, bytes))
        };
        let Some((status, bytes)) = build(response).or_else(|| build(Response::new(500))) else {
            (state.place, state.finished) = (None, true);
            return self.note_progress(state);
        };
        if status.is_final() {
            state.place = None;
        }
        if status.is_success() && *self.echo.method() != Method::Options {
            self.peer.welcome();
        }
        if status.is_success() && *self.echo.method() == Method::Invite && !state.finished {
            let (bytes, interval) = (bytes.clone(), self.core.config.t1);
            let repeat_at = Instant::now() + interval;
            state.accepted = Some(Accepted { bytes, interval, repeat_at, user });
            lock(&self.core.unacknowledged).insert(ack_key(&self.echo), self.clone());
        }
        state.response = Some(bytes);
        // The machine goes by the status alone, and only ever repeats the latest response.
        let outputs = state.machine.on_tu_response(sipx::Response::new(status, Bytes::new()));
        self.apply(state, outputs);
    }

    /// The request again, or the ACK to a refusal.
    pub(super) fn repeated(&self, request: &sipx::Request) {
        let mut state = lock(&self.state);
        if !state.finished {
            let outputs = state.machine.on_request(request);
            self.apply(&mut state, outputs);
        }
    }

    pub(super) fn cancel(self: &Arc<Self>) {
        let mut state = lock(&self.state);
        if state.place.is_some() && state.machine.request().method == Method::Invite {
            self.respond_locked(&mut state, Response::new(487), None);
            self.cancelled.cancel();
        }
    }

    pub(super) fn acknowledged(&self, ack: Request) {
        let mut state = lock(&self.state);
        if let Some(user) = state.accepted.take().and_then(|accepted| accepted.user) {
            let _ = user.send(Ok(ack));
        }
        // Only UDP can still bring a copy of the INVITE.
        state.finished |= self.peer.reliability().is_reliable();
        self.timers_changed.notify_one();
    }

    /// Fires what is due. Gives the next deadline, or breaks when the transaction is over.
    fn tick(&self) -> std::ops::ControlFlow<(), Option<Instant>> {
        let state = &mut *lock(&self.state);
        while let Some(timer) = state.timers.pop_due() {
            let outputs = state.machine.on_timer(timer);
            self.apply(state, outputs);
        }
        if state.finished {
            return std::ops::ControlFlow::Break(());
        }
        let now = Instant::now();
        if let Some(accepted) = state.accepted.as_mut().filter(|a| a.repeat_at <= now) {
            state.reply.send(&self.core, accepted.bytes.clone(), true);
            accepted.interval = self.core.timing().double_capped(accepted.interval);
            accepted.repeat_at = now + accepted.interval;
        }
        let repeat = state.accepted.as_ref().map(|accepted| accepted.repeat_at);
        std::ops::ControlFlow::Continue(state.timers.next().into_iter().chain(repeat).min())
    }

    async fn keep_time(self: Arc<Self>) {
        let mut connected = true;
        while let std::ops::ControlFlow::Continue(deadline) = self.tick() {
            tokio::select! {
                () = until(deadline) => {}
                () = self.timers_changed.notified() => {}
                () = self.core.shutdown.cancelled() => break,
                () = self.peer.closed(), if connected => {
                    connected = false;
                    self.cancel();
                    // An ACK to a 2xx may yet come on another connection.
                    if lock(&self.state).machine.state() != ServerState::Accepted {
                        break;
                    }
                }
            }
        }
        self.cancel();
        lock(&self.core.servers).remove(&self.key);
        let mut state = lock(&self.state);
        state.finished = true;
        if let Some(accepted) = state.accepted.take() {
            lock(&self.core.unacknowledged).remove(&ack_key(&self.echo));
            let error = if self.peer.is_closed() { Error::Closed } else { Error::Timeout };
            if let Some(user) = accepted.user {
                let _ = user.send(Err(error));
            }
        }
    }
}
