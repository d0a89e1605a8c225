//! What an endpoint's tasks share, and the way from a received message to its transaction.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use sipx_sip::{self as sipx, TransactionKey};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::limits::MAX_TRANSACTIONS;
use super::peer::Reply;
use super::server::Served;
use super::{Config, Counters, Error, Incoming, Method, Peer, Request, Response};
use super::{lock, token, wire};

/// Call-ID, From tag and CSeq, which are all that an ACK to a 2xx shares with its INVITE.
pub(super) type AckKey = (String, String, u32);

pub(super) fn ack_key(request: &Request) -> AckKey {
    let tag = request.from().and_then(|from| from.tag().map(str::to_owned));
    (request.call_id().to_owned(), tag.unwrap_or_default(), request.cseq())
}

#[derive(Debug)]
pub(super) struct Core {
    pub(super) config: Config,
    /// The one that the endpoint was bound in. Its tasks and timers are there, whoever calls it.
    pub(super) runtime: Handle,
    pub(super) shutdown: CancellationToken,
    /// Each task holds a receiver, so this closes when the last has ended.
    pub(super) tasks: watch::Sender<()>,
    pub(super) clients: Mutex<HashMap<TransactionKey, mpsc::Sender<Box<sipx::Response>>>>,
    pub(super) servers: Mutex<HashMap<TransactionKey, Arc<Served>>>,
    pub(super) unacknowledged: Mutex<HashMap<AckKey, Arc<Served>>>,
    /// Taken at shutdown, so that the user's receiver ends.
    requests: Mutex<Option<mpsc::Sender<Incoming>>>,
    pending: Arc<Semaphore>,
    connections: Arc<Semaphore>,
    counters: Mutex<Counters>,
}

impl Core {
    pub(super) fn new(config: Config, requests: mpsc::Sender<Incoming>) -> Self {
        Self {
            runtime: Handle::current(),
            shutdown: CancellationToken::new(),
            tasks: watch::Sender::new(()),
            clients: Mutex::default(),
            servers: Mutex::default(),
            unacknowledged: Mutex::default(),
            requests: Mutex::new(Some(requests)),
            pending: Arc::new(Semaphore::new(config.limits.max_pending)),
            connections: Arc::new(Semaphore::new(config.limits.max_connections)),
            counters: Mutex::default(),
            config,
        }
    }

    pub(super) fn stop(&self) {
        self.shutdown.cancel();
        lock(&self.requests).take();
    }

    /// Runs a task that ends by itself soon after shutdown.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = self.tasks.subscribe();
        // Boxed, because an async block would hold room for the task twice.
        let task = Box::pin(task);
        self.runtime.spawn(async move {
            task.await;
            drop(running);
        });
    }

    /// As `spawn`, but runs the task here as far as it goes, which keeps messages in their order.
    pub(super) fn start(&self, task: impl Future<Output = ()> + Send + 'static) {
        let _inside = self.runtime.enter();
        let mut task = Box::pin(task);
        if tokio::task::unconstrained(task.as_mut()).now_or_never().is_none() {
            self.spawn(task);
        }
    }

    pub(super) fn timing(&self) -> sipx::Timers {
        sipx::Timers { t1: self.config.t1, ..sipx::Timers::default() }
    }

    pub(super) fn count(&self, change: impl FnOnce(&mut Counters)) {
        change(&mut lock(&self.counters));
    }

    pub(super) fn counters(&self) -> Counters {
        let connections = self.config.limits.max_connections - self.connections.available_permits();
        let clients = lock(&self.clients).len();
        let transactions = clients + lock(&self.servers).len();
        Counters { connections, transactions, ..*lock(&self.counters) }
    }

    /// A place for one more accepted connection.
    pub(super) fn admit(&self) -> Option<OwnedSemaphorePermit> {
        let place = self.connections.clone().try_acquire_owned().ok();
        if place.is_none() {
            self.count(|c| c.refused_connections += 1);
        }
        place
    }

    /// Takes in one message. `reply` is the way back, should it be a request.
    pub(super) fn receive(self: &Arc<Self>, bytes: Bytes, peer: &Peer, reply: Reply) {
        let mut message = match wire::parse(bytes.clone()) {
            Ok(message) => message,
            Err(Error::TooLarge(_)) => return self.reject(&bytes, 413, peer, reply),
            Err(_) => return self.reject(&bytes, 400, peer, reply),
        };
        if let Some(finding) = sipx::validate(&message).iter().find(|f| !f.is_repairable()) {
            return self.reject(&bytes, finding.status(), peer, reply);
        }
        let port = match &mut message {
            sipx::Message::Request(request) => wire::stamp_via(&mut request.headers, peer.remote()),
            sipx::Message::Response(_) => Some(0),
        };
        let Some(port) = port else { return self.reject(&bytes, 400, peer, reply) };
        self.count(|c| c.received += 1);
        peer.note_message();
        match message {
            sipx::Message::Request(request) => self.on_request(request, peer, reply.at_port(port)),
            sipx::Message::Response(response) => {
                let key = TransactionKey::from_response(&response);
                if let Some(client) = key.and_then(|key| lock(&self.clients).get(&key).cloned()) {
                    let _ = client.try_send(Box::new(response));
                }
            }
        }
    }

    /// Counts bad input, and refuses it if it is enough like a request.
    pub(super) fn reject(&self, bytes: &[u8], status: u16, peer: &Peer, reply: Reply) {
        self.count(|c| if status == 413 { c.oversized += 1 } else { c.malformed += 1 });
        tracing::debug!(%peer, status, length = bytes.len(), "bad SIP message");
        if let Some((request, port)) = wire::salvage(bytes, peer.remote()) {
            self.answer_statelessly(&request, Response::new(status), reply.at_port(port));
        }
    }

    fn answer_statelessly(&self, request: &Request, response: Response, mut reply: Reply) {
        reply.send(self, wire::encode(&response.answering(request, &token())), true);
    }

    fn on_request(self: &Arc<Self>, parsed: sipx::Request, peer: &Peer, reply: Reply) {
        let Some(key) = TransactionKey::from_request(&parsed) else { return };
        let request = wire::request(&parsed);
        if parsed.method == Method::Ack {
            let accepted = lock(&self.unacknowledged).remove(&ack_key(&request));
            if let Some(invite) = accepted {
                return invite.acknowledged(request);
            }
        }
        let known = lock(&self.servers).get(&key).cloned();
        if let Some(served) = known {
            return served.repeated(&parsed);
        }
        if parsed.method == Method::Ack {
            return;
        }
        let has_room = lock(&self.servers).len() < MAX_TRANSACTIONS;
        if let Some(invite) = TransactionKey::for_cancelled_invite(&parsed) {
            let invite = lock(&self.servers).get(&invite).cloned();
            // The INVITE's transaction outlasts any repeat of its CANCEL, which so needs none.
            let Some(invite) = invite else {
                return self.answer_statelessly(&request, Response::new(481), reply);
            };
            let (ok, mut reply) = (Response::new(200).answering(&request, &invite.tag), reply);
            reply.send(self, wire::encode(&ok), true);
            return invite.cancel();
        }
        let place = self.pending.clone().try_acquire_owned().ok().filter(|_| has_room);
        let slot = lock(&self.requests).clone().and_then(|queue| queue.try_reserve_owned().ok());
        let (Some(place), Some(slot)) = (place, slot) else {
            self.count(|c| c.overloaded += 1);
            let busy = Response::new(503).with("Retry-After", fastrand::u8(1..=5));
            return self.answer_statelessly(&request, busy, reply);
        };
        slot.send(Served::begin(self, key, parsed, request, peer, reply, place));
    }
}
