//! UDP sockets for voice and floor messages. Sending never waits: a packet that cannot leave now is of no use later.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::iter;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use nix::sys::socket::{
    MsgFlags, MultiHeaders, SockaddrIn, SockaddrLike, SockaddrStorage, recvmsg, sendmmsg,
};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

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

/// A bound socket. It belongs to the tokio runtime that first waits on it.
#[derive(Debug)]
pub struct Socket {
    inner: Arc<UdpSocket>,
    /// Made at the first wait, so a socket that only sends is never watched.
    watch: OnceLock<AsyncFd<Arc<UdpSocket>>>,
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
        let inner = Arc::new(UdpSocket::from(socket));
        Ok(Self { local: inner.local_addr()?, inner, watch: OnceLock::new() })
    }

    fn watched(&self) -> io::Result<&AsyncFd<Arc<UdpSocket>>> {
        if let Some(watch) = self.watch.get() {
            return Ok(watch);
        }
        // Were the runtime to watch for room to write, every packet sent would wake a thread.
        #[expect(deprecated, reason = "its successor is unsafe; a UdpSocket owns its descriptor")]
        let watch = AsyncFd::with_interest(self.inner.clone(), Interest::READABLE);
        // It fails for a task that has come second.
        watch.map(|watch| self.watch.get_or_init(|| watch)).or_else(|e| self.watch.get().ok_or(e))
    }

    /// Takes the socket out of epoll until the next wait. The kernel calls on epoll for each copy
    /// that a watched socket sends, so before a hundred or more this is the cheaper way.
    pub fn unwatch(&mut self) {
        self.watch.take();
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Cancel-safe.
    pub async fn recv(&self, buffer: &mut [u8]) -> io::Result<Received> {
        self.watched()?.async_io(Interest::READABLE, |_| self.read(buffer)).await
    }

    /// For a task that reads many sockets into one buffer. Only the last task to poll is woken.
    pub fn poll_recv(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        loop {
            if let Ok(result) =
                ready!(self.watched()?.poll_read_ready(cx))?.try_io(|_| self.read(buffer))
            {
                return Poll::Ready(result);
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
        self.inner.send_to(packet, to).map(drop)
    }

    /// Sends one packet to every address, and returns how many of those sends failed.
    pub fn send_to_many(&self, packet: &[u8], to: impl IntoIterator<Item = SocketAddr>) -> usize {
        // The headers hold raw pointers, so they cannot move between threads with a task.
        thread_local! {
            static IPV4: RefCell<Batch<SockaddrIn>> = RefCell::new(Batch::new());
            static ANY: RefCell<Batch<SockaddrStorage>> = RefCell::new(Batch::new());
        }
        let (fd, to) = (self.inner.as_raw_fd(), to.into_iter());
        if self.local.is_ipv6() {
            return ANY.with_borrow_mut(|batch| batch.send(fd, packet, to.map(Into::into)));
        }
        // Its addresses take 16 bytes each in place of 128.
        let mut unreachable = 0;
        let to = to.filter_map(|address| match address {
            SocketAddr::V4(address) => Some(address.into()),
            SocketAddr::V6(_) => {
                unreachable += 1;
                None
            }
        });
        IPV4.with_borrow_mut(|batch| batch.send(fd, packet, to)) + unreachable
    }
}

/// The arguments of one `sendmmsg`, kept to spare the allocations.
struct Batch<Address> {
    headers: MultiHeaders<Address>,
    addresses: Vec<Option<Address>>,
}

impl<Address: SockaddrLike + Copy> Batch<Address> {
    fn new() -> Self {
        Self {
            headers: MultiHeaders::preallocate(BATCH, None),
            addresses: Vec::with_capacity(BATCH),
        }
    }

    /// Returns how many sends failed.
    fn send(&mut self, fd: RawFd, packet: &[u8], to: impl Iterator<Item = Address>) -> usize {
        let (mut to, slices, mut failed) = (to.fuse(), [IoSlice::new(packet)], 0);
        loop {
            self.addresses.clear();
            self.addresses.extend(to.by_ref().take(BATCH).map(Some));
            if self.addresses.is_empty() {
                return failed;
            }
            let mut rest = self.addresses.as_slice();
            // sendmmsg stops at the first failure, and reports it only if nothing was sent before it.
            while !rest.is_empty() {
                let packets = iter::repeat(&slices);
                let sent = sendmmsg(fd, &mut self.headers, packets, rest, [], MsgFlags::empty())
                    .map_or(0, Iterator::count);
                failed += usize::from(sent == 0);
                rest = &rest[sent.max(1)..];
            }
        }
    }
}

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
