//! SIP over UDP. Answers leave from the address that the request came to, as a NAT demands.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::{Instant, interval_at};

use super::dispatch::Core;
use super::limits::MAX_MESSAGE;
use super::peer::{PING_INTERVAL, Path, Reply};
use super::{Error, Peer, Transport, wire};

/// Room for a crowd that registers all at once. The kernel may grant less.
const LISTENER_BUFFER: usize = 4 << 20;

thread_local! {
    /// One for each thread rather than each socket: a process may hold thousands.
    static DATAGRAM: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_MESSAGE]);
}

#[derive(Debug)]
pub(super) struct Flow {
    socket: Weak<UdpSocket>,
    shared: bool,
}

impl Flow {
    /// Whether the socket is a listener's.
    pub(super) fn is_shared(&self) -> bool {
        self.shared
    }

    pub(super) fn send(
        &self,
        bytes: &[u8],
        from: IpAddr,
        mut to: SocketAddr,
        port: Option<u16>,
    ) -> Result<(), Error> {
        let socket = self.socket.upgrade().ok_or(Error::Closed)?;
        to.set_port(port.unwrap_or(to.port()));
        let (v4, v6);
        let source = match from {
            IpAddr::V4(ip) => {
                let ipi_spec_dst = libc::in_addr { s_addr: u32::from(ip).to_be() };
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: ipi_spec_dst };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(ip) => {
                let ipi6_addr = libc::in6_addr { s6_addr: ip.octets() };
                v6 = libc::in6_pktinfo { ipi6_addr, ipi6_ifindex: 0 };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        };
        let (data, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
        match socket::sendmsg(socket.as_raw_fd(), &data, &[source], MsgFlags::empty(), Some(&to)) {
            // A full buffer is one more way to lose a datagram, which is then sent again.
            Ok(_) | Err(Errno::EAGAIN | Errno::ENOBUFS) => Ok(()),
            Err(errno) => Err(io::Error::from(errno).into()),
        }
    }
}

/// The wildcard address of `remote`'s family, unless an address is given.
pub(super) fn source_for(local_ip: Option<IpAddr>, remote: SocketAddr) -> SocketAddr {
    let any: IpAddr =
        if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    SocketAddr::new(local_ip.unwrap_or(any), 0)
}

pub(super) fn bind_listener(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(LISTENER_BUFFER)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub(super) fn listen(core: &Arc<Core>, socket: std::net::UdpSocket) -> io::Result<SocketAddr> {
    let bound = socket.local_addr()?;
    match bound {
        SocketAddr::V4(_) => socket::setsockopt(&socket, socket::sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => {
            socket::setsockopt(&socket, socket::sockopt::Ipv6RecvPacketInfo, &true)?;
        }
    }
    let (socket, shared) = (Arc::new(UdpSocket::from_std(socket)?), core.clone());
    core.spawn(async move {
        while let Some(received) = shared.shutdown.run_until_cancelled(receive(&socket)).await {
            let Ok((bytes, Some(remote), local_ip)) = received else { continue };
            let local = SocketAddr::new(local_ip.unwrap_or(bound.ip()), bound.port());
            let path = Path::Udp(Flow { socket: Arc::downgrade(&socket), shared: true });
            let peer = Peer::new(Transport::Udp, remote, local, path, shared.shutdown.clone());
            deliver(&shared, bytes, &peer);
        }
    });
    Ok(bound)
}

/// A socket of the client's own, which hears this server and nobody else.
pub(super) async fn connect(core: &Arc<Core>, remote: SocketAddr) -> io::Result<Peer> {
    let socket = Arc::new(UdpSocket::bind(source_for(core.config.local_ip, remote)).await?);
    socket.connect(remote).await?;
    let path = Path::Udp(Flow { socket: Arc::downgrade(&socket), shared: false });
    let closed = core.shutdown.child_token();
    let peer = Peer::new(Transport::Udp, remote, socket.local_addr()?, path, closed);
    let (owned, shared) = (peer.owned(), core.clone());
    core.spawn(async move {
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        loop {
            tokio::select! {
                () = peer.closed() => break,
                _ = pings.tick() => if peer.ping().is_err() { break },
                received = receive(&socket) => match received {
                    Ok((bytes, ..)) => deliver(&shared, bytes, &peer),
                    Err(error) if error.kind() == ErrorKind::ConnectionRefused => break,
                    Err(error) => tracing::debug!(%peer, %error, "SIP datagram not delivered"),
                },
            }
        }
        peer.close();
    });
    Ok(owned)
}

fn deliver(core: &Arc<Core>, bytes: Bytes, peer: &Peer) {
    match bytes.iter().position(|byte| !b"\r\n".contains(byte)) {
        Some(start) => core.receive(bytes.slice(start..), peer, Reply::to(peer)),
        None if bytes == wire::PING => drop(peer.write(Bytes::from_static(wire::PONG), None)),
        None => {}
    }
}

/// A datagram, its source, and the address that it came to.
async fn receive(udp: &UdpSocket) -> io::Result<(Bytes, Option<SocketAddr>, Option<IpAddr>)> {
    let read = |buffer: &mut Vec<u8>| {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo);
        let mut data = [IoSliceMut::new(buffer)];
        let (fd, flags) = (udp.as_raw_fd(), MsgFlags::empty());
        let got = socket::recvmsg::<SockaddrStorage>(fd, &mut data, Some(&mut control), flags)?;
        let local = got.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
            _ => None,
        });
        let remote = got.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4));
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
        });
        let length = got.bytes;
        Ok((Bytes::copy_from_slice(&buffer[..length]), remote, local))
    };
    udp.async_io(Interest::READABLE | Interest::ERROR, || DATAGRAM.with_borrow_mut(read)).await
}
