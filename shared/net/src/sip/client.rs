//! Client transactions: a request sent until it is answered, with its CANCEL and its ACK.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use sipx_sip::transaction::ClientState;
use sipx_sip::{self as sipx, ClientTransaction, Output, TransactionKey, TuEvent};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::dispatch::Core;
use super::limits::{MAX_UDP_REQUEST, RING_TIMEOUT};
use super::timers::{Timers, until};
use super::{Dialog, Error, Method, Peer, Request, Response, Transport, lock, token, wire};

/// Responses that may wait for one transaction's task.
const RESPONSE_QUEUE: usize = 32;
/// Dialogs that one forked INVITE may open.
const MAX_FORKS: usize = 8;

type Outcome = Result<Response, Error>;

/// A request under way; await it for the final response. A 2xx to an INVITE is ACKed for you.
///
/// Dropping it cancels an INVITE, and hangs up if a 2xx comes all the same. Any other request
/// runs to its end.
#[derive(Debug)]
pub struct Outgoing {
    outcome: oneshot::Receiver<Outcome>,
    cancel: CancellationToken,
}

impl Outgoing {
    /// Cancels an INVITE. Go on awaiting it: the response is 487, or a 2xx that won the race.
    pub fn cancel(&self) {
        self.cancel.cancel();
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.cancel.cancel();
    }
}

impl Future for Outgoing {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        Pin::new(&mut self.outcome).poll(cx).map(|sent| sent.unwrap_or(Err(Error::Closed)))
    }
}

/// Starts a transaction. A CANCEL keeps the Via that it brings; anything else gets a new one.
pub(super) fn send(core: &Arc<Core>, peer: &Peer, request: Request) -> Outgoing {
    let (user, outcome) = oneshot::channel();
    let cancel = CancellationToken::new();
    let mut client = Client {
        core: core.clone(),
        peer: peer.clone(),
        request,
        user: Some(user),
        cancel: cancel.clone(),
        timers: Timers::default(),
        acks: Vec::new(),
    };
    core.start(async move {
        if let (Err(error), Some(user)) = (client.run().await, client.user.take()) {
            let _ = user.send(Err(error));
        }
    });
    Outgoing { outcome, cancel }
}

fn put_via(request: &mut Request, peer: &Peer) {
    let transport = peer.transport().as_str().to_ascii_uppercase();
    let via = format!("SIP/2.0/{transport} {};branch=z9hG4bK{};rport", peer.local(), token());
    request.remove("Via");
    request.headers.insert(0, ("Via".into(), via));
}

struct Client {
    core: Arc<Core>,
    peer: Peer,
    request: Request,
    user: Option<oneshot::Sender<Outcome>>,
    cancel: CancellationToken,
    timers: Timers,
    /// The ACK for each To tag that has sent a 2xx.
    acks: Vec<(Option<String>, Bytes)>,
}

impl Client {
    async fn run(&mut self) -> Result<(), Error> {
        if *self.request.method() != Method::Cancel {
            put_via(&mut self.request, &self.peer);
            if self.peer.transport() == Transport::Udp
                && wire::encode(&self.request).len() > MAX_UDP_REQUEST
                && let Some(stream) = Box::pin(self.peer.tcp_twin(&self.core)).await
            {
                put_via(&mut self.request, &stream);
                self.peer = stream;
            }
        }
        let invalid = |why: &str| Error::Invalid(why.to_owned());
        let sipx::Message::Request(parsed) = wire::parse(wire::encode(&self.request))? else {
            return Err(invalid("not a request"));
        };
        if let Some(finding) = sipx::validate_request(&parsed).first() {
            return Err(invalid(&format!("{finding:?}")));
        }
        if parsed.method == Method::Ack {
            return Err(invalid("the endpoint sends ACK by itself"));
        }
        let key = TransactionKey::from_sent_request(&parsed).ok_or_else(|| invalid("no Via"))?;
        let (sender, responses) = mpsc::channel(RESPONSE_QUEUE);
        lock(&self.core.clients).insert(key.clone(), sender);
        let result = self.transact(parsed, responses).await;
        lock(&self.core.clients).remove(&key);
        result
    }

    async fn transact(
        &mut self,
        parsed: sipx::Request,
        mut responses: mpsc::Receiver<Box<sipx::Response>>,
    ) -> Result<(), Error> {
        let (is_invite, timing) = (parsed.method == Method::Invite, self.core.timing());
        let (mut machine, first) = ClientTransaction::new(parsed, self.peer.reliability(), timing);
        self.apply(first)?;
        let (mut patience, mut cancelled) = (Instant::now() + RING_TIMEOUT, false);
        loop {
            match machine.state() {
                ClientState::Terminated => return Ok(()),
                // Nothing repeats a 2xx over QUIC, and only an INVITE has repeats to answer.
                ClientState::Accepted if self.peer.transport() == Transport::Quic => return Ok(()),
                ClientState::Completed if !is_invite => return Ok(()),
                _ => {}
            }
            // A CANCEL must wait for a provisional response (RFC 3261 9.1).
            let ringing = is_invite && machine.state() == ClientState::Proceeding;
            let outputs = tokio::select! {
                biased;
                Some(response) = responses.recv() => machine.on_response(*response),
                () = self.peer.closed() => return Err(Error::Closed),
                () = until(self.timers.next()) => {
                    self.timers.pop_due().map(|timer| machine.on_timer(timer)).unwrap_or_default()
                }
                () = self.cancel.cancelled(), if ringing && !cancelled => {
                    (patience, cancelled) = (Instant::now() + timing.timeout(), true);
                    send(&self.core, &self.peer, self.cancellation());
                    continue;
                }
                () = until(Some(patience)), if ringing => {
                    if cancelled {
                        return Err(Error::Timeout);
                    }
                    self.cancel.cancel();
                    continue;
                }
            };
            self.apply(outputs)?;
        }
    }

    fn apply(&mut self, outputs: Vec<Output>) -> Result<(), Error> {
        for output in outputs {
            match output {
                Output::Send(message) => {
                    let sent = self.peer.send_request(&self.core, message.to_bytes());
                    // A refusal stands even if its ACK cannot leave.
                    if message.as_request().is_some_and(|sent| sent.method != Method::Ack) {
                        sent?;
                    }
                }
                Output::SetTimer { timer, after } => self.timers.set(timer, after),
                Output::ClearTimer(timer) => self.timers.clear(timer),
                Output::ToTu(event) => match *event {
                    TuEvent::Response(response) if response.status.is_final() => {
                        self.on_final(wire::response(&response));
                    }
                    TuEvent::Timeout => return Err(Error::Timeout),
                    _ => {}
                },
                _ => {}
            }
        }
        Ok(())
    }

    fn on_final(&mut self, response: Response) {
        let (mut opened, mut new_ack) = (None, None);
        if *self.request.method() == Method::Invite && response.is_success() {
            let tag = response.to().and_then(|to| to.tag().map(str::to_owned));
            if let Some((_, ack)) = self.acks.iter().find(|(known, _)| *known == tag) {
                let _ = self.peer.send_request(&self.core, ack.clone());
                return;
            }
            if self.acks.len() == MAX_FORKS {
                return;
            }
            let is_initial = self.request.dialog_id().is_none();
            if is_initial {
                opened = Dialog::establish(&response, self.peer.clone(), "").ok();
            }
            let mut ack = match &opened {
                Some(dialog) => dialog.numbered(Method::Ack, self.request.cseq()),
                None => self.ack_along_the_same_route(&response),
            };
            ack.copy("Authorization", &self.request);
            ack.copy("Proxy-Authorization", &self.request);
            put_via(&mut ack, &self.peer);
            let ack = wire::encode(&ack);
            self.acks.push((tag, ack.clone()));
            new_ack = Some(ack);
        }
        let wanted = self.user.take().is_some_and(|user| user.send(Ok(response)).is_ok());
        // The ACK may draw a request at once, and by then our user must know of the dialog.
        if let Some(ack) = new_ack {
            let _ = self.peer.send_request(&self.core, ack);
        }
        if let Some(mut dialog) = opened.filter(|_| !wanted) {
            send(&self.core, &self.peer, dialog.request(Method::Bye));
        }
    }

    /// A request that shares the INVITE's Route, From, Call-ID and CSeq number.
    fn sibling(&self, method: Method, uri: &str) -> Request {
        let cseq = format!("{} {method}", self.request.cseq());
        let mut sibling = Request::bare(method, uri);
        for name in ["Via", "Max-Forwards", "Route", "From", "Call-ID"] {
            sibling.copy(name, &self.request);
        }
        sibling.with("CSeq", cseq)
    }

    fn cancellation(&self) -> Request {
        let mut cancel = self.sibling(Method::Cancel, self.request.uri());
        cancel.copy("To", &self.request);
        cancel
    }

    fn ack_along_the_same_route(&self, response: &Response) -> Request {
        let target = response.contact().map(|contact| contact.uri);
        let mut ack = self.sibling(Method::Ack, target.as_deref().unwrap_or(self.request.uri()));
        ack.copy("To", response);
        ack
    }
}
