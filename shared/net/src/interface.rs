//! Names the host's network interfaces, finds them, and tells when they change.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, OwnedFd};
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fmt, io, thread};

use nix::libc;
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// Longest name that Linux gives an interface.
const MAX_NAME: usize = 15;
/// Changes come in bursts; those within this time are told as one.
const SETTLE: Duration = Duration::from_millis(100);
/// How often subscribers are told to look for themselves, where the kernel will not report changes.
const BLIND_INTERVAL: Duration = Duration::from_millis(800);

/// An interface as a user names it. It need not exist yet.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Interface {
    Name(String),
    /// Whichever has this address. Every 127.x.y.z means the loopback interface.
    Address(IpAddr),
}

/// An interface as it is now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    /// It changes when the interface is deleted and made again.
    pub index: NonZeroU32,
    pub up: bool,
    /// A cable is in, or a program holds the other end of a TUN.
    pub carrier: bool,
    pub loopback: bool,
    /// It is marked as able to carry multicast, or is the loopback, which does so unmarked.
    pub multicast: bool,
    /// Best first: the one that it was named by, and link-local ones last.
    pub addresses: Vec<IpAddr>,
}

#[derive(Debug, thiserror::Error)]
pub enum InterfaceError {
    #[error("no interface {name:?} (this host has {known})")]
    NoSuchName { name: String, known: String },
    #[error("no interface has the address {address} (this host has {known})")]
    NoSuchAddress { address: IpAddr, known: String },
    #[error("no interface leads to {remote}: {cause}")]
    NoRoute { remote: IpAddr, cause: io::Error },
    #[error("cannot list the network interfaces: {0}")]
    Unlisted(io::Error),
}

impl Interface {
    pub fn resolve(&self) -> Result<Link, InterfaceError> {
        let links = links()?;
        match *self {
            Self::Name(ref name) => {
                links.iter().find(|link| link.name == *name).cloned().ok_or_else(|| {
                    let known =
                        links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
                    InterfaceError::NoSuchName { name: name.clone(), known }
                })
            }
            Self::Address(address) => {
                let address = address.to_canonical();
                let in_127 = address.is_ipv4() && address.is_loopback();
                let owner = links
                    .iter()
                    .find(|link| link.addresses.contains(&address) || (in_127 && link.loopback));
                let mut link = owner.cloned().ok_or_else(|| {
                    let known =
                        links.iter().flat_map(|link| &link.addresses).map(IpAddr::to_string);
                    InterfaceError::NoSuchAddress {
                        address,
                        known: known.collect::<Vec<_>>().join(", "),
                    }
                })?;
                link.addresses.retain(|other| *other != address);
                link.addresses.insert(0, address);
                Ok(link)
            }
        }
    }
}

impl Link {
    /// Its best address in the same family as `peer`.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == peer.is_ipv4())
    }
}

/// Every interface of the host.
pub fn links() -> Result<Vec<Link>, InterfaceError> {
    let mut links: Vec<Link> = Vec::new();
    for entry in
        nix::ifaddrs::getifaddrs().map_err(|errno| InterfaceError::Unlisted(errno.into()))?
    {
        // An address may carry a label, as in eth0:1.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let address =
            entry.address.as_ref().and_then(crate::udp::socket_address).map(|address| address.ip());
        if let Some(link) = links.iter_mut().find(|link| link.name == name) {
            link.addresses.extend(address);
        } else if let Some(index) = if_nametoindex(name).ok().and_then(NonZeroU32::new) {
            links.push(Link {
                name: name.to_owned(),
                index,
                up: entry.flags.contains(InterfaceFlags::IFF_UP),
                carrier: entry.flags.contains(InterfaceFlags::IFF_LOWER_UP),
                multicast: entry
                    .flags
                    .intersects(InterfaceFlags::IFF_MULTICAST | InterfaceFlags::IFF_LOOPBACK),
                loopback: entry.flags.contains(InterfaceFlags::IFF_LOOPBACK),
                addresses: address.into_iter().collect(),
            });
        }
    }
    for link in &mut links {
        link.addresses.sort_by_key(|address| match address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        });
    }
    Ok(links)
}

/// The local address that the host would use to reach `remote`, and the interface that has it. Nothing is sent.
pub fn route_to(remote: SocketAddr) -> Result<(IpAddr, Link), InterfaceError> {
    let local = UdpSocket::bind((any_address_for(remote.ip()), 0))
        .and_then(|socket| socket.connect(remote).and_then(|()| socket.local_addr()))
        .map_err(|cause| InterfaceError::NoRoute { remote: remote.ip(), cause })?
        .ip()
        .to_canonical();
    Ok((local, Interface::Address(local).resolve()?))
}

/// The wildcard address in the same family as `peer`.
pub fn any_address_for(peer: IpAddr) -> IpAddr {
    if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

/// A subscription to changes of interfaces, addresses and routes. One thread serves the whole process.
///
/// Subscribe first and look afterwards, so that nothing is missed. Most changes concern some other interface.
#[derive(Debug, Clone)]
pub struct Changes(watch::Receiver<()>);

static CHANGES: LazyLock<watch::Sender<()>> = LazyLock::new(|| {
    let sender = watch::Sender::new(());
    // Opened before the first subscriber returns, so that no later change is missed.
    let reports = kernel_reports()
        .inspect_err(|error| {
            tracing::warn!("interface changes are not reported, so they are polled: {error}")
        })
        .ok();
    let announcer = sender.clone();
    let watcher = thread::Builder::new().name("interfaces".to_owned()).spawn(move || {
        loop {
            wait_for_change(reports.as_ref());
            announcer.send_replace(());
        }
    });
    if let Err(error) = watcher {
        tracing::error!("interface changes will go unnoticed: {error}");
    }
    sender
});

fn kernel_reports() -> nix::Result<OwnedFd> {
    let addresses = libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    let routes = libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE;
    let fd = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    socket::bind(
        fd.as_raw_fd(),
        &NetlinkAddr::new(0, (libc::RTMGRP_LINK | addresses | routes).cast_unsigned()),
    )?;
    Ok(fd)
}

fn wait_for_change(reports: Option<&OwnedFd>) {
    /// A host whose routes never rest must not keep subscribers waiting.
    const MAX_SKIPPED: usize = 4096;
    let Some(reports) = reports else { return thread::sleep(BLIND_INTERVAL) };
    // What a report says does not matter, and an error means that some were lost: either way, something changed.
    let receive = |flags| socket::recv(reports.as_raw_fd(), &mut [0], flags);
    let _ = receive(MsgFlags::empty());
    thread::sleep(SETTLE);
    for _ in 0..MAX_SKIPPED {
        if receive(MsgFlags::MSG_DONTWAIT).is_err() {
            break;
        }
    }
}

impl Changes {
    pub fn subscribe() -> Self {
        Self(CHANGES.subscribe())
    }

    /// Waits for a change since the last call. Cancel-safe.
    pub async fn next(&mut self) {
        self.0.changed().await.expect("the sender is static, so it is never dropped");
    }

    /// Whether there was a change since the last call. Without one, it costs an atomic load.
    pub(crate) fn take(&mut self) -> bool {
        let changed = self.0.has_changed().unwrap_or(false);
        if changed {
            self.0.mark_unchanged();
        }
        changed
    }
}

impl FromStr for Interface {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let is_name = (1..=MAX_NAME).contains(&text.len())
            && !text.contains(|c: char| c.is_whitespace() || "/:\0".contains(c));
        match text.parse::<IpAddr>() {
            Ok(address) if !address.is_unspecified() && !address.is_multicast() => {
                Ok(Self::Address(address))
            }
            Err(_) if is_name => Ok(Self::Name(text.to_owned())),
            _ => Err(
                "expected the name of one interface, such as eth1, or one of this host's own addresses",
            ),
        }
    }
}

impl TryFrom<String> for Interface {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Interface> for String {
    fn from(interface: Interface) -> Self {
        interface.to_string()
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}
