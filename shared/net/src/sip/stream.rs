//! SIP over TCP and TLS.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::dispatch::Core;
use super::limits::MAX_WRITE_QUEUE;
use super::peer::{PING_INTERVAL, Path, Reply};
use super::timers::until;
use super::wire::{self, Frame, Framer};
use super::{Peer, Transport, udp};

const BACKLOG: u32 = 4096;
/// The kernel gives up a peer that has acknowledged nothing for this long, probes included.
const DEAD_AFTER: Duration = Duration::from_secs(60);
/// The time for last words, such as a 413, to get out before the connection closes.
const LINGER: Duration = Duration::from_millis(250);
/// The pause after a failed accept, which most often means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

fn socket_for(address: SocketAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}

pub(super) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket_for(address)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(super) fn listen(
    core: &Arc<Core>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
) -> io::Result<SocketAddr> {
    let (bound, shared) = (listener.local_addr()?, core.clone());
    core.spawn(async move {
        while let Some(accepted) = shared.shutdown.run_until_cancelled(listener.accept()).await {
            let Ok((tcp, _)) = accepted else {
                shared.count(|c| c.refused_connections += 1);
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let Some(place) = shared.admit() else { continue };
            let (core, tls) = (shared.clone(), tls.clone());
            shared.spawn(async move {
                serve(core, tcp, tls).await;
                drop(place);
            });
        }
    });
    Ok(bound)
}

async fn serve(core: Arc<Core>, tcp: TcpStream, tls: Option<TlsAcceptor>) {
    let Ok((peer, queue)) = prepare(&core, &tcp, tls.is_some()) else { return };
    let Some(tls) = tls else { return run(core, tcp, peer, queue, false).await };
    let handshake = Box::pin(timeout(core.config.limits.slow_timeout, tls.accept(tcp)));
    match core.shutdown.run_until_cancelled(handshake).await {
        Some(Ok(Ok(secured))) => Box::pin(run(core, Box::new(secured), peer, queue, false)).await,
        Some(Ok(Err(_))) => core.count(|c| c.malformed += 1),
        Some(Err(_)) => core.count(|c| c.timed_out += 1),
        None => {}
    }
}

pub(super) async fn connect(
    core: &Arc<Core>,
    remote: SocketAddr,
    tls: Option<(TlsConnector, ServerName<'static>)>,
) -> io::Result<Peer> {
    let socket = socket_for(remote)?;
    if core.config.local_ip.is_some() {
        socket.bind(udp::source_for(core.config.local_ip, remote))?;
    }
    let tcp = socket.connect(remote).await?;
    let (peer, queue) = prepare(core, &tcp, tls.is_some())?;
    let owned = peer.owned();
    match tls {
        Some((connector, name)) => {
            let secured = Box::new(connector.connect(name, tcp).await?);
            core.spawn(run(core.clone(), secured, peer, queue, true));
        }
        None => core.spawn(run(core.clone(), tcp, peer, queue, true)),
    }
    Ok(owned)
}

fn prepare(core: &Core, tcp: &TcpStream, tls: bool) -> io::Result<(Peer, mpsc::Receiver<Bytes>)> {
    tcp.set_nodelay(true)?;
    let socket = socket2::SockRef::from(tcp);
    let probes = socket2::TcpKeepalive::new().with_time(DEAD_AFTER / 2);
    socket.set_tcp_keepalive(&probes.with_interval(DEAD_AFTER / 6))?;
    socket.set_tcp_user_timeout(Some(DEAD_AFTER))?;
    let (sender, queue) = mpsc::channel(MAX_WRITE_QUEUE);
    let transport = if tls { Transport::Tls } else { Transport::Tcp };
    let (path, closed) = (Path::Stream(sender), core.shutdown.child_token());
    Ok((Peer::new(transport, tcp.peer_addr()?, tcp.local_addr()?, path, closed), queue))
}

async fn run(
    core: Arc<Core>,
    stream: impl AsyncRead + AsyncWrite,
    peer: Peer,
    mut queue: mpsc::Receiver<Bytes>,
    dialled: bool,
) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let limits = core.config.limits;
    let mut writing = std::pin::pin!(async {
        loop {
            let bytes = tokio::select! {
                biased;
                Some(bytes) = queue.recv() => bytes,
                () = peer.closed() => break,
                () = sleep(PING_INTERVAL), if dialled => Bytes::from_static(wire::PING),
            };
            let write = async { writer.write_all(&bytes).await.and(writer.flush().await) };
            match timeout(limits.slow_timeout, write).await {
                Ok(Ok(())) => {}
                Ok(Err(_)) => return,
                Err(_) => return core.count(|c| c.timed_out += 1),
            }
        }
        let _ = writer.shutdown().await;
    });
    tokio::select! {
        () = &mut writing => return peer.close(),
        () = read(&core, &mut reader, &peer, dialled) => {}
        () = peer.loitered(limits.stranger_timeout) => core.count(|c| c.timed_out += 1),
        () = peer.closed() => {}
    }
    peer.close();
    // Closing with input unread would reset the connection and could destroy those last words.
    let drain = async { while fill(&mut reader, |_| {}).await {} };
    let _ = timeout(LINGER, async { tokio::join!(writing, drain) }).await;
}

/// Hands the next bytes to `take`; false at the end. The buffer lives only while it is polled.
async fn fill(reader: &mut (impl AsyncRead + Unpin), mut take: impl FnMut(&[u8])) -> bool {
    std::future::poll_fn(|cx| {
        let mut chunk = [0; 4096];
        let mut chunk = ReadBuf::new(&mut chunk);
        let result = ready!(Pin::new(&mut *reader).poll_read(cx, &mut chunk));
        take(chunk.filled());
        Poll::Ready(result.is_ok() && !chunk.filled().is_empty())
    })
    .await
}

async fn read(core: &Arc<Core>, reader: &mut (impl AsyncRead + Unpin), peer: &Peer, dialled: bool) {
    let (mut framer, mut deadline) = (Framer::default(), None);
    loop {
        let open = tokio::select! {
            biased;
            open = fill(reader, |bytes| framer.push(bytes)) => open,
            () = until(deadline) => return core.count(|c| c.timed_out += 1),
        };
        while let Some(frame) = framer.pop() {
            deadline = None;
            match frame {
                Frame::Message(bytes) => core.receive(bytes, peer, Reply::to(peer)),
                // To a client, two pongs would look like a ping.
                Frame::Ping if dialled => {}
                Frame::Ping => drop(peer.write(Bytes::from_static(wire::PONG), None)),
                Frame::Oversized(start) => return core.reject(&start, 413, peer, Reply::to(peer)),
                Frame::Unframed(start) => return core.reject(&start, 400, peer, Reply::to(peer)),
            }
        }
        if !open {
            return core.count(|c| c.malformed += u64::from(framer.is_mid_message()));
        }
        if framer.is_mid_message() {
            deadline.get_or_insert_with(|| Instant::now() + core.config.limits.slow_timeout);
        }
    }
}
