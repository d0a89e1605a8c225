//! UDP sockets for voice and floor messages. Sending never waits: a packet that cannot leave now is of no use later.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::iter;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmsg, sendmmsg};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::config::PortRange;

/// A receive buffer of this size holds any packet that fits an Ethernet frame.
pub const MAX_PACKET: usize = 1500;
/// Bytes asked for each kernel buffer. Linux grants up to `net.core.rmem_max` and `wmem_max`.
const KERNEL_BUFFER: usize = 4 << 20;
/// Destinations in one system call.
const BATCH: usize = 256;
/// Tries at finding a free neighbour for a port that the OS picked.
const PAIR_ATTEMPTS: usize = 200;

/// A Differentiated Services code point (RFC 2474), 0 to 63.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Dscp(u8);

impl Dscp {
    pub const BEST_EFFORT: Self = Self(0);
    /// Expedited Forwarding (RFC 3246).
    pub const VOICE: Self = Self(46);

    /// The whole byte of the IP header, with no ECN.
    pub(crate) fn traffic_class(self) -> u8 {
        self.0 << 2
    }
}

impl TryFrom<i64> for Dscp {
    type Error = &'static str;

    fn try_from(value: i64) -> Result<Self, Self::Error> {
        u8::try_from(value)
            .ok()
            .filter(|&value| value < 64)
            .map(Self)
            .ok_or("a DSCP is from 0 to 63; voice is 46")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Received {
    /// A whole datagram, in the first `len` bytes of the buffer.
    Packet { len: usize, from: SocketAddr },
    /// A datagram that was larger than the buffer.
    Oversized { from: SocketAddr },
}

/// A bound socket. It must be made inside a tokio runtime.
#[derive(Debug)]
pub struct Socket {
    inner: UdpSocket,
    local: SocketAddr,
}

impl Socket {
    /// `[::]` serves IPv4 as well, and reports those senders by their IPv4 addresses.
    pub fn bind(address: SocketAddr, dscp: Dscp) -> io::Result<Self> {
        let socket = open(address.ip(), dscp)?;
        socket.bind(&address.into()).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot bind UDP {address}: {error}"))
        })?;
        Self::register(socket)
    }

    /// An even port and the odd one above it, from `range` or else from wherever the OS likes.
    pub fn bind_pair(ip: IpAddr, range: Option<PortRange>, dscp: Dscp) -> io::Result<(Self, Self)> {
        let attempt = |port| {
            let first = Self::bind(SocketAddr::new(ip, port), dscp)?;
            let port = first.local.port();
            let second = Self::bind(SocketAddr::new(ip, port ^ 1), dscp)?;
            Ok(if port.is_multiple_of(2) { (first, second) } else { (second, first) })
        };
        let is_final = |result: &io::Result<_>| !matches!(result, Err(error) if error.kind() == ErrorKind::AddrInUse);
        let found = match range.map(PortRange::pairs) {
            // A random start keeps the search short, and a call's stray packets away from the next call.
            Some(pairs) => {
                let start = fastrand::u16(pairs.clone());
                (start..=*pairs.end())
                    .chain(*pairs.start()..start)
                    .map(|pair| attempt(pair * 2))
                    .find(is_final)
            }
            None => iter::repeat_n(0, PAIR_ATTEMPTS).map(attempt).find(is_final),
        };
        found.unwrap_or_else(|| {
            let advice =
                range.map(|range| format!(" in {range}; widen the range")).unwrap_or_default();
            Err(io::Error::new(
                ErrorKind::AddrInUse,
                format!("no pair of UDP ports is free on {ip}{advice}"),
            ))
        })
    }

    pub(crate) fn register(socket: socket2::Socket) -> io::Result<Self> {
        let inner = UdpSocket::from_std(socket.into())?;
        Ok(Self { local: inner.local_addr()?, inner })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Cancel-safe.
    pub async fn recv(&self, buffer: &mut [u8]) -> io::Result<Received> {
        self.inner.async_io(Interest::READABLE, || self.read(buffer)).await
    }

    /// For a task that reads many sockets into one buffer. Only the last task to poll is woken.
    pub fn poll_recv(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        loop {
            ready!(self.inner.poll_recv_ready(cx))?;
            match self.inner.try_io(Interest::READABLE, || self.read(buffer)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// What is waiting now, if anything.
    pub fn try_recv(&self, buffer: &mut [u8]) -> io::Result<Option<Received>> {
        match self.read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            result => result.map(Some),
        }
    }

    fn read(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut slices = [IoSliceMut::new(buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.inner.as_raw_fd(),
            &mut slices,
            None,
            MsgFlags::empty(),
        )?;
        let from =
            message.address.as_ref().and_then(socket_address).ok_or(ErrorKind::InvalidData)?;
        if message.flags.contains(MsgFlags::MSG_TRUNC) {
            return Ok(Received::Oversized { from });
        }
        Ok(Received::Packet { len: message.bytes, from })
    }

    pub fn send_to(&self, packet: &[u8], to: SocketAddr) -> io::Result<()> {
        // tokio's try_send_to would refuse until the runtime has first polled the socket.
        SockRef::from(&self.inner).send_to(packet, &to.into()).map(drop)
    }

    /// Sends one packet to every address, and returns how many of those sends failed.
    pub fn send_to_many(&self, packet: &[u8], to: impl IntoIterator<Item = SocketAddr>) -> usize {
        // The headers hold raw pointers, so they cannot move between threads with a task.
        thread_local!(static SCRATCH: Cell<Option<Scratch>> = const { Cell::new(None) });
        let (mut headers, mut batch) = SCRATCH
            .take()
            .unwrap_or_else(|| (MultiHeaders::preallocate(BATCH, None), Vec::with_capacity(BATCH)));
        let mut to = to.into_iter().fuse();
        let slices = [IoSlice::new(packet)];
        let mut failed = 0;
        loop {
            batch.clear();
            batch.extend(
                to.by_ref().take(BATCH).map(|address| Some(SockaddrStorage::from(address))),
            );
            if batch.is_empty() {
                break;
            }
            let mut rest = batch.as_slice();
            // sendmmsg stops at the first failure, and reports it only if nothing was sent before it.
            while !rest.is_empty() {
                let fd = self.inner.as_raw_fd();
                let sent =
                    sendmmsg(fd, &mut headers, iter::repeat(&slices), rest, [], MsgFlags::empty())
                        .map_or(0, Iterator::count);
                failed += usize::from(sent == 0);
                rest = &rest[sent.max(1)..];
            }
        }
        SCRATCH.set(Some((headers, batch)));
        failed
    }
}

type Scratch = (MultiHeaders<SockaddrStorage>, Vec<Option<SockaddrStorage>>);

/// An unbound, non-blocking socket in the family of `ip`.
pub(crate) fn open(ip: IpAddr, dscp: Dscp) -> io::Result<socket2::Socket> {
    let domain = if ip.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let socket = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    socket.set_recv_buffer_size(KERNEL_BUFFER)?;
    socket.set_send_buffer_size(KERNEL_BUFFER)?;
    socket.set_tos_v4(dscp.traffic_class().into())?;
    if ip.is_ipv6() {
        socket.set_only_v6(false)?;
        socket.set_tclass_v6(dscp.traffic_class().into())?;
    }
    Ok(socket)
}

pub(crate) fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    if let Some(&v4) = address.as_sockaddr_in() {
        return Some(v4.into());
    }
    let v6 = address.as_sockaddr_in6()?;
    Some(v6.ip().to_ipv4_mapped().map_or_else(|| (*v6).into(), |ip| (ip, v6.port()).into()))
}
