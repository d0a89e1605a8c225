//! The handle on a set of SIP listeners and connections.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustls::pki_types::ServerName;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::dispatch::Core;
use super::{Counters, Error, Incoming, Limits, Outgoing, Peer, Request, Target, Transport};
use super::{client, quic, stream, udp};
use crate::tls::{Identity, Trust};

/// The time allowed for resolving a name, connecting and the handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The head start of each of a host's addresses on the next (RFC 8305).
const CONNECT_STAGGER: Duration = Duration::from_millis(250);
/// Tries at finding a port that is free for both UDP and TCP.
const PORT_TRIES: usize = 16;

/// Incoming requests. It ends when the endpoint closes; if it is dropped, they get 503.
pub type Requests = mpsc::Receiver<Incoming>;

/// How to set up an [`Endpoint`]. The default is a client with no listeners.
#[derive(Debug, Clone)]
pub struct Config {
    /// If this and `tcp` both ask for port 0, they get the same port.
    pub udp: Option<SocketAddr>,
    pub tcp: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
    pub quic: Option<SocketAddr>,
    /// Needed to listen for TLS or QUIC.
    pub identity: Option<Identity>,
    /// Needed to connect by TLS or QUIC.
    pub trust: Option<Trust>,
    /// The address to connect from; otherwise the route decides.
    pub local_ip: Option<IpAddr>,
    /// RFC 3261's estimate of a round trip. A transaction times out after 64 of these.
    pub t1: Duration,
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            udp: None,
            tcp: None,
            tls: None,
            quic: None,
            identity: None,
            trust: None,
            local_ip: None,
            t1: Duration::from_millis(500),
            limits: Limits::default(),
        }
    }
}

/// Sends and receives SIP. Cheap to clone; dropping the last clone closes everything.
#[derive(Debug, Clone)]
pub struct Endpoint(Arc<Handle>);

#[derive(Debug)]
struct Handle {
    core: Arc<Core>,
    listeners: Vec<(Transport, SocketAddr)>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.core.stop();
    }
}

impl Endpoint {
    /// Opens the listeners. Call it inside the tokio runtime that is to run its tasks.
    pub fn bind(config: Config) -> Result<(Self, Requests), Error> {
        let (sender, requests) = mpsc::channel(config.limits.max_pending.max(1));
        let core = Arc::new(Core::new(config, sender));
        let mut handle = Handle { core: core.clone(), listeners: Vec::new() };
        let Config { udp, tcp, tls, quic, identity, .. } = &core.config;
        let identity = || identity.as_ref().ok_or_else(|| io::Error::other("no certificate"));
        let mut pair = udp.zip(*tcp).and_then(|(udp, tcp)| bind_pair(udp, tcp)).unzip();
        for (transport, address) in Transport::ALL.into_iter().zip([*udp, *tcp, *tls, *quic]) {
            let Some(address) = address else { continue };
            let mut listen = || match transport {
                Transport::Udp => {
                    let socket = pair.0.take().map_or_else(|| udp::bind_listener(address), Ok);
                    udp::listen(&core, socket?)
                }
                Transport::Tcp => {
                    let listener = pair.1.take().map_or_else(|| stream::bind(address), Ok);
                    stream::listen(&core, listener?, None)
                }
                Transport::Tls => {
                    let acceptor = identity()?.server_config().into();
                    stream::listen(&core, stream::bind(address)?, Some(acceptor))
                }
                Transport::Quic => quic::listen(&core, address, identity()?),
            };
            let bound = listen().map_err(|cause| Error::Bind { transport, address, cause })?;
            handle.listeners.push((transport, bound));
        }
        Ok((Self(Arc::new(handle)), requests))
    }

    /// Where this transport's listener is bound.
    pub fn local_addr(&self, transport: Transport) -> Option<SocketAddr> {
        self.0.listeners.iter().find(|(kind, _)| *kind == transport).map(|(_, bound)| *bound)
    }

    /// The same, as something to connect to.
    pub fn target(&self, transport: Transport) -> Option<Target> {
        Some(Target::new(transport, self.local_addr(transport)?))
    }

    /// Opens a new connection, to whichever of the host's addresses answers first. UDP has no
    /// handshake, so it takes the first that has a route, IPv4 before IPv6.
    pub async fn connect(&self, target: &Target) -> Result<Peer, Error> {
        let core = &self.0.core;
        let mut attempts = Box::pin(timeout(CONNECT_TIMEOUT, async {
            let resolved = tokio::net::lookup_host((target.host.as_str(), target.port)).await?;
            let family = core.config.local_ip.map(|ip| ip.is_ipv4());
            let mut addresses: Vec<_> =
                resolved.filter(|a| family.is_none_or(|v4| v4 == a.is_ipv4())).collect();
            addresses.sort_by_key(SocketAddr::is_ipv6);
            let attempt = |(address, place): (SocketAddr, u32)| async move {
                if place > 0 {
                    sleep(CONNECT_STAGGER * place).await;
                }
                dial(core, target, address).await
            };
            let mut race: FuturesUnordered<_> =
                addresses.into_iter().zip(0..).map(attempt).collect();
            let mut first_error = None;
            while let Some(result) = race.next().await {
                match result {
                    Ok(peer) => return Ok(peer),
                    Err(error) => first_error = first_error.or(Some(error)),
                }
            }
            Err(first_error.unwrap_or_else(|| io::Error::other("no address in our IP family")))
        }));
        let attempts = poll_fn(|cx| {
            let _inside = core.runtime.enter();
            attempts.as_mut().poll(cx)
        });
        let result = core.shutdown.run_until_cancelled(attempts).await.ok_or(Error::Closed)?;
        result
            .unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
            .map_err(|cause| Error::Connect { target: target.clone(), cause })
    }

    /// Sends a request at once, whether or not the result is awaited.
    pub fn request(&self, peer: &Peer, request: Request) -> Outgoing {
        client::send(&self.0.core, peer, request)
    }

    pub fn counters(&self) -> Counters {
        self.0.core.counters()
    }

    /// Closes every listener and connection, for all clones, and waits until the ports are free.
    /// Transactions under way fail, so await any that matter first.
    pub async fn close(&self) {
        self.0.core.stop();
        self.0.core.tasks.closed().await;
    }
}

/// One port for both, if the choice is ours: large requests look for TCP on the UDP port.
fn bind_pair(
    udp: SocketAddr,
    tcp: SocketAddr,
) -> Option<(std::net::UdpSocket, tokio::net::TcpListener)> {
    let tries = if udp.port() == 0 && tcp.port() == 0 { PORT_TRIES } else { 0 };
    (0..tries).find_map(|_| {
        let listener = stream::bind(tcp).ok()?;
        let same_port = SocketAddr::new(udp.ip(), listener.local_addr().ok()?.port());
        Some((udp::bind_listener(same_port).ok()?, listener))
    })
}

async fn dial(core: &Arc<Core>, target: &Target, address: SocketAddr) -> io::Result<Peer> {
    let untrusting = || io::Error::other("no CA is set to check the server's certificate with");
    let trust = core.config.trust.as_ref().ok_or_else(untrusting);
    match target.transport {
        Transport::Udp => udp::connect(core, address).await,
        Transport::Tcp => stream::connect(core, address, None).await,
        Transport::Tls => {
            let name = ServerName::try_from(target.host.clone()).map_err(io::Error::other)?;
            stream::connect(core, address, Some((trust?.client_config().into(), name))).await
        }
        Transport::Quic => quic::connect(core, address, &target.host, trust?).await,
    }
}
