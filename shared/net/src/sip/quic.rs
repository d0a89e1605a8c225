//! SIP over QUIC. Either side opens a bidirectional stream for each request, writes it and
//! finishes; the other writes its responses there and finishes after the final one.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, RecvStream, Runtime, SendStream, TransportConfig, VarInt};
use ring::hmac;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::dispatch::Core;
use super::limits::{MAX_MESSAGE, MAX_QUIC_STREAMS, MAX_WRITE_QUEUE};
use super::peer::{self, Reply};
use super::quic_gate::Gate;
use super::quic_liveness::Liveness;
use super::quic_strays::{CheckedIds, CountingSocket};
use super::wire::{Frame, Framer};
use super::{Error, Peer, Transport, lock, quic_client_socket, udp};
use crate::tls::{Identity, Trust};

const ALPN: &[u8] = b"sip/2";
/// A client pings at least this often, so that the server and any NAT remember it.
const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// The server forgets a silent client after this many milliseconds.
const IDLE_TIMEOUT_MS: u32 = 15_000;
/// The time for the news of a close to leave before the socket goes.
const LINGER: Duration = Duration::from_millis(250);
/// The time for connections to let go of a socket that the endpoint has given up.
const HANDOVER: Duration = Duration::from_millis(10);
/// How long a request that is only partly here holds back later ones, to keep CSeq in order.
const ORDER_WAIT: Duration = Duration::from_millis(500);
/// Unread and unacknowledged bytes on one connection, each way.
pub(super) const WINDOW: u32 = 4 * MAX_MESSAGE as u32;
/// quinn keeps some 400 bytes for each stream that a peer may open. So a peer is allowed this many
/// at first, and [`MAX_QUIC_STREAMS`] once it has half as many open.
const FIRST_STREAMS: u32 = 12;

fn transport(keep_alive: Option<Duration>) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(FIRST_STREAMS.into())
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .receive_window(WINDOW.into())
        .stream_receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        // Taking turns would let a short request overtake a longer one with a lower CSeq.
        .send_fairness(false)
        // With it, each connection that has sent a long message keeps a buffer of ten datagrams.
        .enable_segmentation_offload(false)
        .mtu_discovery_config(None)
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .keep_alive_interval(keep_alive);
    Arc::new(config)
}

pub(super) fn listen(
    core: &Arc<Core>,
    address: SocketAddr,
    identity: &Identity,
) -> io::Result<SocketAddr> {
    let mut tls = (*identity.server_config()).clone();
    (tls.alpn_protocols, tls.send_tls13_tickets) = (vec![ALPN.to_vec()], 0);
    let crypto = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;
    let mut server = quinn::ServerConfig::with_crypto(Arc::new(crypto));
    server.transport_config(transport(None));
    // With the same key after a restart, the first packet from an old client earns a reset.
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, identity.lasting_secret());
    let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(|| Box::new(CheckedIds)).min_reset_interval(Duration::from_micros(50));
    let runtime = Arc::new(quinn::TokioRuntime);
    let socket = runtime.wrap_udp_socket(udp::bind_listener(address)?)?;
    let socket = Arc::new(CountingSocket { socket, core: Arc::downgrade(core) });
    let endpoint =
        quinn::Endpoint::new_with_abstract_socket(config, Some(server), socket, runtime)?;
    let (bound, shared) = (endpoint.local_addr()?, core.clone());
    core.spawn(async move {
        let mut gate = Gate::default();
        while let Some(Some(attempt)) = shared.shutdown.run_until_cancelled(endpoint.accept()).await
        {
            let ticket = gate.pass(std::time::Instant::now());
            shared.count(|c| c.refused_connections += u64::from(ticket.is_none()));
            let Some((ticket, place)) = ticket.and_then(|ticket| Some((ticket, shared.admit()?)))
            else {
                attempt.refuse();
                continue;
            };
            let core = shared.clone();
            let handshake = Box::pin(timeout(core.config.limits.slow_timeout, attempt));
            shared.spawn(async move {
                let outcome = core.shutdown.run_until_cancelled(handshake).await;
                drop(ticket);
                match outcome {
                    Some(Ok(Ok(connection))) => {
                        let ip = connection.local_ip().unwrap_or(bound.ip());
                        let (local, connection) = ((ip, bound.port()).into(), Arc::new(connection));
                        let peer = peer_of(&core, &connection, local, Weak::new());
                        serve(&core, &connection, &peer).await;
                    }
                    Some(Ok(Err(_))) => core.count(|c| c.malformed += 1),
                    Some(Err(_)) => core.count(|c| c.timed_out += 1),
                    None => {}
                }
                drop(place);
            });
        }
        retire(&endpoint).await;
    });
    Ok(bound)
}

async fn retire(endpoint: &quinn::Endpoint) {
    endpoint.close(VarInt::from_u32(0), b"");
    let _ = timeout(LINGER, endpoint.wait_idle()).await;
    // Connections that are still draining would hold the port, which a restart needs.
    // quinn also keeps the socket before its present one, hence twice.
    for _ in 0..2 {
        let spare = endpoint.local_addr().and_then(|bound| UdpSocket::bind((bound.ip(), 0)));
        let _ = spare.and_then(|spare| endpoint.rebind(spare));
    }
    sleep(HANDOVER).await;
}

pub(super) async fn connect(
    core: &Arc<Core>,
    remote: SocketAddr,
    name: &str,
    trust: &Trust,
) -> io::Result<Peer> {
    let mut tls = (*trust.client_config()).clone();
    tls.alpn_protocols = vec![ALPN.to_vec()];
    let crypto = QuicClientConfig::try_from(tls).map_err(io::Error::other)?;
    let mut config = quinn::ClientConfig::new(Arc::new(crypto));
    config.transport_config(transport(Some(KEEP_ALIVE)));
    let (socket, local) = quic_client_socket::open(core.config.local_ip, remote)?;
    let runtime = Arc::new(quinn::TokioRuntime);
    let endpoint =
        quinn::Endpoint::new_with_abstract_socket(Default::default(), None, socket, runtime)?;
    let connecting = endpoint.connect_with(config, remote, name).map_err(io::Error::other)?;
    let connection = Arc::new(connecting.await.map_err(not_connected)?);
    let endpoint = Arc::new(endpoint);
    let peer = peer_of(core, &connection, local, Arc::downgrade(&endpoint));
    let (owned, shared) = (peer.owned(), core.clone());
    core.spawn(async move {
        let liveness = peer.liveness().expect("it has just been made for QUIC");
        tokio::select! {
            () = serve(&shared, &connection, &peer) => {}
            () = liveness.lost(&connection) => peer.close(),
        }
        endpoint.close(VarInt::from_u32(0), b"");
        let _ = timeout(LINGER, endpoint.wait_idle()).await;
    });
    Ok(owned)
}

/// A server that is there and has no room is told apart, since it is to be given time.
fn not_connected(error: quinn::ConnectionError) -> io::Error {
    match &error {
        quinn::ConnectionError::ConnectionClosed(close)
            if close.error_code == quinn::TransportErrorCode::CONNECTION_REFUSED =>
        {
            io::Error::new(io::ErrorKind::ResourceBusy, "the server is full, or stopping")
        }
        _ => io::Error::other(error),
    }
}

fn peer_of(
    core: &Core,
    connection: &Arc<Connection>,
    local: SocketAddr,
    client: Weak<quinn::Endpoint>,
) -> Peer {
    let path = peer::Path::Quic(Path {
        connection: Arc::downgrade(connection),
        client,
        rebound: Mutex::new(None),
        unwritten: Arc::new(Semaphore::new(MAX_WRITE_QUEUE)),
        opening: Arc::default(),
        liveness: Liveness::default(),
    });
    let closed = core.shutdown.child_token();
    Peer::new(Transport::Quic, connection.remote_address(), local, path, closed)
}

async fn serve(core: &Arc<Core>, connection: &Connection, peer: &Peer) {
    let accepting = async {
        let open = Arc::new(());
        while let Ok((send, receive)) = connection.accept_bi().await {
            if Arc::strong_count(&open) == FIRST_STREAMS as usize / 2 {
                connection.set_max_concurrent_bi_streams(MAX_QUIC_STREAMS.into());
            }
            let reply =
                Responder { stream: Some(send), unwritten: Vec::new(), _open: open.clone() };
            let mut reading = Box::pin(read_request(core.clone(), peer.clone(), reply, receive));
            if timeout(ORDER_WAIT, &mut reading).await.is_err() {
                core.spawn(reading);
            }
        }
    };
    tokio::select! {
        () = accepting => {}
        () = peer.closed() => {}
        () = peer.loitered(core.config.limits.stranger_timeout) => core.count(|c| c.timed_out += 1),
    }
    peer.close();
    connection.close(VarInt::from_u32(0), b"");
}

async fn read_request(core: Arc<Core>, peer: Peer, reply: Responder, mut receive: RecvStream) {
    let mut bytes = Vec::new();
    let reading = async {
        while bytes.len() <= MAX_MESSAGE
            && let Some(chunk) = receive.read_chunk(MAX_MESSAGE, true).await?
        {
            bytes.extend_from_slice(&chunk.bytes);
        }
        Ok::<(), quinn::ReadError>(())
    };
    match timeout(core.config.limits.slow_timeout, reading).await {
        Ok(Ok(())) => core.receive(bytes.into(), &peer, Reply::Quic(reply)),
        Ok(Err(_)) => core.count(|c| c.malformed += 1),
        Err(_) => core.count(|c| c.timed_out += 1),
    }
}

async fn read_responses(core: &Arc<Core>, peer: &Peer, mut receive: RecvStream) {
    let mut framer = Framer::default();
    while let Ok(Some(chunk)) = receive.read_chunk(MAX_MESSAGE, true).await {
        framer.push(&chunk.bytes);
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Message(bytes) => core.receive(bytes, peer, Reply::Nowhere),
                Frame::Ping => {}
                Frame::Oversized(start) => return core.reject(&start, 413, peer, Reply::Nowhere),
                Frame::Unframed(start) => return core.reject(&start, 400, peer, Reply::Nowhere),
            }
        }
    }
    core.count(|c| c.malformed += u64::from(framer.is_mid_message()));
}

#[derive(Debug)]
pub(super) struct Path {
    connection: Weak<Connection>,
    /// Dangling on the server's side.
    client: Weak<quinn::Endpoint>,
    rebound: Mutex<Option<SocketAddr>>,
    unwritten: Arc<Semaphore>,
    /// Requests that wait for a stream get theirs in order, which quinn does not see to.
    opening: Arc<tokio::sync::Mutex<()>>,
    pub(super) liveness: Liveness,
}

impl Path {
    pub(super) fn remote(&self) -> Option<SocketAddr> {
        Some(self.connection.upgrade()?.remote_address())
    }

    pub(super) fn rebound(&self) -> Option<SocketAddr> {
        *lock(&self.rebound)
    }

    pub(super) fn rebind(&self, ip: Option<IpAddr>, remote: SocketAddr) -> Result<(), Error> {
        let endpoint = self.client.upgrade().ok_or(Error::Closed)?;
        let (socket, local) = quic_client_socket::open(ip, remote)?;
        endpoint.rebind_abstract(socket)?;
        *lock(&self.rebound) = Some(local);
        Ok(())
    }

    pub(super) fn send_request(
        &self,
        core: &Arc<Core>,
        peer: &Peer,
        bytes: Bytes,
    ) -> Result<(), Error> {
        let connection = self.connection.upgrade().ok_or(Error::Closed)?;
        let place = self.unwritten.clone().try_acquire_owned().map_err(|_| Error::Congested)?;
        let (shared, peer, opening) = (core.clone(), peer.clone(), self.opening.clone());
        core.start(async move {
            let writing = async move {
                let turn = opening.lock().await;
                let (mut send, receive) = connection.open_bi().await.ok()?;
                drop(turn);
                send.write_chunk(bytes).await.ok()?;
                drop(place);
                Some(receive)
            };
            // Past these times the transaction has failed, and nobody waits for the stream.
            let patience = shared.timing().timeout();
            if let Ok(Some(receive)) = timeout(patience, writing).await {
                let reading = read_responses(&shared, &peer, receive);
                let _ = timeout(super::limits::RING_TIMEOUT + patience, reading).await;
            }
        });
        Ok(())
    }
}

/// The answering half of a request's stream. Dropping a stream finishes it.
pub(super) struct Responder {
    stream: Option<SendStream>,
    /// What flow control has held back of the provisional responses.
    unwritten: Vec<u8>,
    /// Counts this stream among the open ones of its connection.
    _open: Arc<()>,
}

impl Responder {
    pub(super) fn send(&mut self, core: &Core, bytes: &[u8], is_final: bool) {
        let Some(mut stream) = self.stream.take() else { return };
        if is_final || self.unwritten.is_empty() {
            self.unwritten.extend_from_slice(bytes);
        }
        if is_final {
            let (rest, limit) = (std::mem::take(&mut self.unwritten), core.config.limits);
            return core.start(async move {
                let _ = timeout(limit.slow_timeout, stream.write_chunk(rest.into())).await;
            });
        }
        if let Some(Ok(written)) = stream.write(&self.unwritten).now_or_never() {
            self.unwritten.drain(..written);
        }
        self.stream = Some(stream);
    }
}
