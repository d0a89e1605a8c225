//! The other end of a connection or a UDP flow, and the ways of sending to it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use sipx_sip::Reliability;
use tokio::sync::mpsc::{self, error::TrySendError};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::address::escape_uri;
use super::dispatch::Core;
use super::quic_liveness::Liveness;
use super::{Error, Transport, lock, quic, stream, udp, wire};

/// How often a client pings over UDP, TCP and TLS: inside the 30 s of a hasty NAT.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(20);
/// How long a large request waits for TCP before it goes by UDP, and how long that verdict holds.
const TWIN_TIMEOUT: Duration = Duration::from_secs(1);
const TWIN_RETRY: Duration = Duration::from_secs(30);

/// The way to someone: their connection, or the UDP address that they send from. Cheap to clone.
/// Two are equal if they are the same connection or flow.
///
/// A connection from [`connect`](super::Endpoint::connect) closes when the `Peer` that it returned
/// and all clones of that one are gone.
#[derive(Debug, Clone)]
pub struct Peer {
    link: Arc<Link>,
    owner: Option<Arc<Owner>>,
}

#[derive(Debug)]
struct Link {
    transport: Transport,
    remote: SocketAddr,
    local: SocketAddr,
    path: Path,
    closed: CancellationToken,
    /// When the last message came; `None` once the peer is no stranger.
    heard: Mutex<Option<Instant>>,
}

#[derive(Debug)]
struct Owner {
    _closes: DropGuard,
    twin: tokio::sync::Mutex<Twin>,
}

/// The TCP connection that carries a UDP flow's large requests.
#[derive(Debug)]
enum Twin {
    Untried,
    Open(Peer),
    Failed(Instant),
}

/// Sockets are held weakly, so a `Peer` that is kept cannot keep one open.
#[derive(Debug)]
pub(super) enum Path {
    Udp(udp::Flow),
    Stream(mpsc::Sender<Bytes>),
    Quic(quic::Path),
}

/// An IPv4 peer of a dual-stack socket, as plain IPv4.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Peer {
    pub(super) fn new(
        transport: Transport,
        remote: SocketAddr,
        local: SocketAddr,
        path: Path,
        closed: CancellationToken,
    ) -> Self {
        let heard = Mutex::new(Some(Instant::now()));
        Self { link: Arc::new(Link { transport, remote, local, path, closed, heard }), owner: None }
    }

    /// The handle for whoever dialled.
    pub(super) fn owned(&self) -> Self {
        self.welcome();
        let closes = self.link.closed.clone().drop_guard();
        let owner = Owner { _closes: closes, twin: Twin::Untried.into() };
        Self { link: self.link.clone(), owner: Some(Arc::new(owner)) }
    }

    /// The server has shown by other means that it is alive, so QUIC need not ask it for this long.
    pub fn vouch(&self, time: Duration) {
        self.liveness().into_iter().for_each(|liveness| liveness.vouch(time));
    }

    pub(super) fn liveness(&self) -> Option<&Liveness> {
        if let Path::Quic(path) = &self.link.path { Some(&path.liveness) } else { None }
    }

    pub fn transport(&self) -> Transport {
        self.link.transport
    }

    /// Where the peer is now; over QUIC this can change.
    pub fn remote(&self) -> SocketAddr {
        let moved = if let Path::Quic(path) = &self.link.path { path.remote() } else { None };
        canonical(moved.unwrap_or(self.link.remote))
    }

    /// Our address towards this peer, even if the listener is bound to a wildcard.
    pub fn local(&self) -> SocketAddr {
        let moved = if let Path::Quic(path) = &self.link.path { path.rebound() } else { None };
        canonical(moved.unwrap_or(self.link.local))
    }

    /// A URI at which this peer reaches us, for a Contact: `sip:user@address;transport=tcp`.
    pub fn contact_uri(&self, user: &str) -> String {
        format!("sip:{}@{};transport={}", escape_uri(user), self.local(), self.transport())
    }

    /// Completes when the connection has ended. A UDP client's flow ends when the server's port
    /// turns out to be shut; a flow to a UDP listener lasts as long as the endpoint.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        self.link.closed.clone().cancelled_owned()
    }

    pub fn is_closed(&self) -> bool {
        self.link.closed.is_cancelled()
    }

    /// Ends the connection. A flow to a UDP listener has none to end.
    pub fn close(&self) {
        if !matches!(&self.link.path, Path::Udp(flow) if flow.is_shared()) {
            self.link.closed.cancel();
        }
    }

    /// Sends a CRLF keep-alive now. A client does so by itself every 20 s, and QUIC has its own.
    pub fn ping(&self) -> Result<(), Error> {
        self.write(Bytes::from_static(wire::PING), None)
    }

    /// Moves a client's QUIC connection to a new socket, on `local_ip` or wherever the route now
    /// leads. Other transports cannot move: connect again, and give each dialog the new peer.
    pub fn rebind(&self, local_ip: Option<IpAddr>) -> Result<(), Error> {
        match &self.link.path {
            Path::Quic(path) => path.rebind(local_ip, self.link.remote),
            _ => Err(std::io::Error::from(std::io::ErrorKind::Unsupported).into()),
        }
    }

    pub(super) fn reliability(&self) -> Reliability {
        match self.transport() {
            Transport::Udp => Reliability::Unreliable,
            _ => Reliability::Reliable,
        }
    }

    pub(super) fn send_request(&self, core: &Arc<Core>, bytes: Bytes) -> Result<(), Error> {
        match &self.link.path {
            Path::Quic(path) if !self.is_closed() => path.send_request(core, self, bytes),
            _ => self.write(bytes, None),
        }
    }

    /// Writes without waiting, by UDP to `port` if one is given. QUIC takes only whole
    /// transactions, so has nothing to do here.
    pub(super) fn write(&self, bytes: Bytes, port: Option<u16>) -> Result<(), Error> {
        match &self.link.path {
            _ if self.is_closed() => Err(Error::Closed),
            Path::Udp(flow) => flow.send(&bytes, self.link.local.ip(), self.link.remote, port),
            Path::Stream(queue) => queue.try_send(bytes).map_err(|error| match error {
                TrySendError::Full(_) => Error::Congested,
                TrySendError::Closed(_) => Error::Closed,
            }),
            Path::Quic(_) => Ok(()),
        }
    }

    /// Only a client has one: the way to a UE behind a NAT is its UDP flow or nothing.
    pub(super) async fn tcp_twin(&self, core: &Arc<Core>) -> Option<Peer> {
        let mut twin = self.owner.as_ref()?.twin.lock().await;
        match &*twin {
            Twin::Open(peer) if !peer.is_closed() => return Some(peer.clone()),
            Twin::Failed(at) if at.elapsed() < TWIN_RETRY => return None,
            _ => {}
        }
        let dialled = timeout(TWIN_TIMEOUT, stream::connect(core, self.link.remote, None)).await;
        let peer = dialled.ok().and_then(Result::ok);
        *twin = peer.clone().map_or(Twin::Failed(Instant::now()), Twin::Open);
        peer
    }

    pub(super) fn note_message(&self) {
        if let Some(heard) = lock(&self.link.heard).as_mut() {
            *heard = Instant::now();
        }
    }

    /// Lets the connection idle from now on.
    pub fn welcome(&self) {
        *lock(&self.link.heard) = None;
    }

    /// Completes if the peer is a stranger and has said nothing for `limit`.
    pub(super) async fn loitered(&self, limit: Duration) {
        loop {
            let heard = *lock(&self.link.heard);
            match heard {
                Some(at) if at.elapsed() >= limit => return,
                Some(at) => sleep_until(at + limit).await,
                None => std::future::pending().await,
            }
        }
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        let (a, b) = (&self.link, &other.link);
        let both_udp = a.transport == Transport::Udp && b.transport == Transport::Udp;
        Arc::ptr_eq(a, b) || both_udp && (a.remote, a.local) == (b.remote, b.local)
    }
}

impl Eq for Peer {}

impl Hash for Peer {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.link.remote, self.link.local).hash(state);
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport(), self.remote())
    }
}

/// The way back for the responses to one request.
pub(super) enum Reply {
    Direct(Peer, Option<u16>),
    Quic(quic::Responder),
    /// What came is itself an answer.
    Nowhere,
}

impl Reply {
    pub(super) fn to(peer: &Peer) -> Self {
        Self::Direct(peer.clone(), None)
    }

    pub(super) fn at_port(self, port: u16) -> Self {
        match self {
            Self::Direct(peer, _) => Self::Direct(peer, Some(port)),
            other => other,
        }
    }

    pub(super) fn send(&mut self, core: &Core, bytes: Bytes, is_final: bool) {
        match self {
            Self::Direct(peer, port) => {
                // A stream never repeats a response, so losing one must be made plain.
                if let Err(Error::Congested) = peer.write(bytes, *port) {
                    core.count(|c| c.timed_out += 1);
                    peer.close();
                }
            }
            Self::Quic(responder) => responder.send(core, &bytes, is_final),
            Self::Nowhere => {}
        }
    }
}
