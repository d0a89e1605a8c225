//! The socket of a QUIC client. quinn's own is made for bulk: it sets aside 3 MB for reading, and
//! probes the kernel at each try to connect.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::udp;
use crate::udp::{Dscp, Received, Socket};

/// A socket, and the address that `remote` will see. Bound to a wildcard, it follows the route.
pub(super) fn open(
    ip: Option<IpAddr>,
    remote: SocketAddr,
) -> io::Result<(Arc<dyn AsyncUdpSocket>, SocketAddr)> {
    let source = udp::source_for(ip, remote);
    let (socket, probe) = (Socket::bind(source, Dscp::BEST_EFFORT)?, UdpSocket::bind(source)?);
    probe.connect(remote)?;
    let local = SocketAddr::new(probe.local_addr()?.ip(), socket.local_addr().port());
    Ok((Arc::new(OneByOne(socket)), local))
}

#[derive(Debug)]
struct OneByOne(Socket);

impl AsyncUdpSocket for OneByOne {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let (Some(buffer), Some(meta)) = (buffers.first_mut(), meta.first_mut()) else {
            return Poll::Ready(Ok(0));
        };
        let (len, mut from) = match ready!(self.0.poll_recv(cx, buffer))? {
            Received::Packet { len, from } => (len, from),
            Received::Oversized { from } => (0, from),
        };
        // quinn knows its peer by an address in the socket's own family.
        if let (IpAddr::V4(ip), true) = (from.ip(), self.0.local_addr().is_ipv6()) {
            from.set_ip(ip.to_ipv6_mapped().into());
        }
        (meta.addr, meta.len, meta.stride) = (from, len, len);
        Poll::Ready(Ok(1))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(NeverWaits)
    }

    /// A datagram that cannot leave is one more that is lost, and QUIC sends its content again.
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        if let Err(error) = self.0.send_to(transmit.contents, transmit.destination) {
            tracing::debug!(%error, "QUIC datagram not sent");
        }
        Ok(())
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.0.local_addr())
    }
}

#[derive(Debug)]
struct NeverWaits;

impl UdpPoller for NeverWaits {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
