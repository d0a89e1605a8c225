//! The socket of a QUIC client, made so that quinn keeps little memory for it.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use nix::sys::socket::{setsockopt, sockopt::UdpGroSegment};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, UdpPoller};

use super::udp;

/// A socket, and the address that `remote` will see. Bound to a wildcard, it follows the route.
pub(super) fn open(
    ip: Option<IpAddr>,
    remote: SocketAddr,
) -> io::Result<(Arc<dyn AsyncUdpSocket>, SocketAddr)> {
    let source = udp::source_for(ip, remote);
    let (socket, probe) = (UdpSocket::bind(source)?, UdpSocket::bind(source)?);
    probe.connect(remote)?;
    let local = SocketAddr::new(probe.local_addr()?.ip(), socket.local_addr()?.port());
    let same = socket.try_clone()?;
    let socket = quinn::TokioRuntime.wrap_udp_socket(socket)?;
    // quinn has just turned it on. A kernel that does not know the option joins nothing anyway.
    let _ = setsockopt(&same, UdpGroSegment, &false);
    Ok((Arc::new(OneByOne(socket)), local))
}

/// The kernel joins none of its datagrams. If it did, quinn would set aside 3 MB to read them.
#[derive(Debug)]
struct OneByOne(Arc<dyn AsyncUdpSocket>);

impl AsyncUdpSocket for OneByOne {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(cx, buffers, meta)
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_receive_segments(&self) -> usize {
        1
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}
