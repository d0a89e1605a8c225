//! Receives one group and port on one interface.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::task::{Context, Poll, ready};

use socket2::InterfaceIndexOrAddress;

use super::{MulticastError, check};
use crate::interface::{self, Interface, Link};
use crate::udp::{self, Dscp, Received, Socket};

/// One join, which lasts until it is dropped. Each has its own socket, since Linux allows only 20 joins on one.
#[derive(Debug)]
pub struct Membership {
    socket: Socket,
    interface: Interface,
    link: Link,
    source: Option<IpAddr>,
}

impl Membership {
    /// With a `source`, only its packets are received. Must be called inside a tokio runtime.
    ///
    /// The join itself names the source only for IPv4, on an interface with an address of its own. Otherwise it is
    /// for any source, and the others are left out here.
    pub fn join(
        interface: &Interface,
        group: SocketAddr,
        source: Option<IpAddr>,
    ) -> Result<Self, MulticastError> {
        check(group.ip(), source)?;
        let link = interface.resolve()?;
        let socket = open(&link, group, source).map_err(|cause| MulticastError::Socket {
            group: group.ip(),
            through: link.name.clone(),
            cause,
        })?;
        Ok(Self { socket, interface: interface.clone(), link, source })
    }

    /// The group and port. If port 0 was asked for, this has the one that the OS picked.
    pub fn group(&self) -> SocketAddr {
        let local = self.socket.local_addr();
        SocketAddr::new(local.ip(), local.port())
    }

    /// Whether the interface has gone or been replaced, so that only a new join will receive anything.
    /// Ask after each of [`Changes`](crate::interface::Changes).
    pub fn is_stale(&self) -> bool {
        !self.interface.resolve().is_ok_and(|link| link.index == self.link.index)
    }

    /// Cancel-safe.
    pub async fn recv(&self, buffer: &mut [u8]) -> io::Result<Received> {
        loop {
            let received = self.socket.recv(buffer).await?;
            if self.wants(received) {
                return Ok(received);
            }
        }
    }

    /// For a task that reads many sockets into one buffer. Only the last task to poll is woken.
    pub fn poll_recv(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        loop {
            // Spending the task's budget makes it yield under a flood from other sources.
            let budget = ready!(tokio::task::coop::poll_proceed(cx));
            let received = ready!(self.socket.poll_recv(cx, buffer))?;
            budget.made_progress();
            if self.wants(received) {
                return Poll::Ready(Ok(received));
            }
        }
    }

    /// What is waiting now, if anything. A flood from other sources can hide it.
    pub fn try_recv(&self, buffer: &mut [u8]) -> io::Result<Option<Received>> {
        const MAX_SKIPPED: usize = 256;
        for _ in 0..MAX_SKIPPED {
            match self.socket.try_recv(buffer)? {
                Some(received) if !self.wants(received) => {}
                found => return Ok(found),
            }
        }
        Ok(None)
    }

    fn wants(&self, received: Received) -> bool {
        let (Received::Packet { from, .. } | Received::Oversized { from }) = received;
        self.source.is_none_or(|source| source == from.ip())
    }
}

fn open(link: &Link, group: SocketAddr, source: Option<IpAddr>) -> io::Result<Socket> {
    let socket = udp::open(group.ip(), Dscp::BEST_EFFORT)?;
    socket.set_reuse_address(true)?;
    match group.ip() {
        IpAddr::V4(ip) => {
            // Otherwise Linux also delivers what other sockets have joined on other interfaces.
            socket.set_multicast_all_v4(false)?;
            match (source, source.and_then(|_| unique_address(link))) {
                (Some(IpAddr::V4(source)), Some(local)) => {
                    socket.join_ssm_v4(&source, &ip, &local)?
                }
                _ => socket
                    .join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(link.index.get()))?,
            }
        }
        IpAddr::V6(ip) => {
            // For IPv6, Linux does not compare a packet's interface with that of the join.
            socket.bind_device_by_index_v6(Some(link.index))?;
            socket.join_multicast_v6(&ip, link.index.get())?;
        }
    }
    // A socket bound to the wildcard would get every group that uses this port.
    socket.bind(&group.into())?;
    Socket::register(socket)
}

/// A source-specific join names its interface by address, so that must be one which no other interface has.
fn unique_address(link: &Link) -> Option<Ipv4Addr> {
    let mut others = interface::links().ok()?;
    others.retain(|other| other.index != link.index);
    link.addresses.iter().find_map(|address| match address {
        IpAddr::V4(v4) if !others.iter().any(|other| other.addresses.contains(address)) => {
            Some(*v4)
        }
        _ => None,
    })
}
