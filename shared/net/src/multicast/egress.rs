//! Sends a bearer's packets, on an interface or through a tunnel, and mends itself when the interface changes.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::{MulticastError, check, tunnel};
use crate::interface::{Changes, Interface, any_address_for};
use crate::udp::{self, Dscp};

/// Wait between tries at opening a socket, unless an interface changes first.
const RETRY: Duration = Duration::from_millis(250);

/// What goes into the IP header of each packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Marking {
    /// The TTL, or for IPv6 the hop limit.
    pub ttl: u8,
    pub dscp: Dscp,
}

#[derive(Debug)]
enum Route {
    Interface(Interface),
    Tunnel { bmsc: SocketAddr, source: IpAddr },
}

#[derive(Debug)]
struct Shared {
    route: Route,
    marking: Marking,
    failures: AtomicU64,
    /// Whether the last try at opening a socket failed, for IPv4 and IPv6. It keeps an outage to one log line.
    broken: [AtomicBool; 2],
}

#[derive(Debug)]
struct Outlet {
    socket: Socket,
    source: IpAddr,
    index: Option<NonZeroU32>,
}

#[derive(Debug, Default)]
struct Slot {
    outlet: Option<Outlet>,
    /// Whether `outlet` has been checked since the interfaces last changed.
    checked: bool,
    retry_at: Option<Instant>,
}

/// The way out for one bearer. Sockets are opened when first needed, so the interface may come later.
///
/// Give each task a clone: it has its own sockets, and so needs no lock, but shares the count of failures.
#[derive(Debug)]
pub struct Egress {
    shared: Arc<Shared>,
    changes: Changes,
    /// For IPv4 groups, and for IPv6 groups.
    slots: [Slot; 2],
    packet: Vec<u8>,
}

impl Egress {
    /// Sends on `interface` and never on another. Listeners on this host get a copy.
    pub fn on_interface(interface: Interface, marking: Marking) -> Self {
        Self::new(Route::Interface(interface), marking)
    }

    /// MB2-U (TS 29.468): sends whole IP packets from `source`, each as the payload of a datagram to `bmsc`.
    pub fn tunnel(bmsc: SocketAddr, source: IpAddr, marking: Marking) -> Self {
        Self::new(Route::Tunnel { bmsc, source }, marking)
    }

    fn new(route: Route, marking: Marking) -> Self {
        Self::sharing(Arc::new(Shared {
            route,
            marking,
            failures: AtomicU64::new(0),
            broken: Default::default(),
        }))
    }

    fn sharing(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            changes: Changes::subscribe(),
            slots: Default::default(),
            packet: Vec::new(),
        }
    }

    /// Says whether the packet left; if not, that is counted. It never waits.
    pub fn send(&mut self, payload: &[u8], group: SocketAddr) -> bool {
        let sent = self.try_send(payload, group).is_some();
        if !sent {
            self.shared.failures.fetch_add(1, Relaxed);
        }
        sent
    }

    /// The address from which packets to `group` would come now, or why none can be sent.
    pub fn source(&self, group: IpAddr) -> Result<IpAddr, MulticastError> {
        self.shared.locate(group).map(|(source, _)| source)
    }

    pub fn is_tunnel(&self) -> bool {
        matches!(self.shared.route, Route::Tunnel { .. })
    }

    /// Packets that this and its clones could not send.
    pub fn failures(&self) -> u64 {
        self.shared.failures.load(Relaxed)
    }

    fn try_send(&mut self, payload: &[u8], group: SocketAddr) -> Option<usize> {
        check(group.ip(), None).ok()?;
        if self.changes.take() {
            for slot in &mut self.slots {
                (slot.checked, slot.retry_at) = (false, None);
            }
        }
        let slot = &mut self.slots[usize::from(group.is_ipv6())];
        if !slot.checked && slot.retry_at.is_none_or(|time| time <= Instant::now()) {
            slot.outlet = self.shared.refresh(slot.outlet.take(), group.ip());
            slot.checked = slot.outlet.is_some();
            slot.retry_at = Some(Instant::now() + RETRY);
        }
        let socket = &slot.outlet.as_ref()?.socket;
        match self.shared.route {
            Route::Interface(_) => socket.send_to(payload, &group.into()).ok(),
            Route::Tunnel { bmsc, source } => {
                tunnel::build(&mut self.packet, source, group, self.shared.marking, payload)?;
                socket.send_to(&self.packet, &bmsc.into()).ok()
            }
        }
    }
}

impl Clone for Egress {
    fn clone(&self) -> Self {
        Self::sharing(Arc::clone(&self.shared))
    }
}

impl Shared {
    /// The source address for `group`, and the index of the interface unless this is a tunnel.
    fn locate(&self, group: IpAddr) -> Result<(IpAddr, Option<NonZeroU32>), MulticastError> {
        match &self.route {
            Route::Tunnel { source, .. } => check(group, Some(*source)).map(|()| (*source, None)),
            Route::Interface(interface) => {
                check(group, None)?;
                let link = interface.resolve()?;
                match link.address_for(group) {
                    _ if !link.up => Err(MulticastError::Down(link.name)),
                    Some(source) => Ok((source, Some(link.index))),
                    None => Err(MulticastError::NoAddress { interface: link.name, group }),
                }
            }
        }
    }

    /// Keeps `current` if it is still right, and otherwise tries to open another.
    fn refresh(&self, current: Option<Outlet>, group: IpAddr) -> Option<Outlet> {
        let outlet = self.locate(group).and_then(|(source, index)| match current {
            Some(outlet) if (outlet.source, outlet.index) == (source, index) => Ok(outlet),
            _ => match self.open(source, index) {
                Ok(socket) => Ok(Outlet { socket, source, index }),
                Err(cause) => {
                    Err(MulticastError::Socket { group, through: source.to_string(), cause })
                }
            },
        });
        match (&outlet, self.broken[usize::from(group.is_ipv6())].swap(outlet.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!("multicast cannot be sent for now: {error}"),
            (Ok(outlet), true) => {
                tracing::info!("multicast is being sent again, from {}", outlet.source)
            }
            _ => {}
        }
        outlet.ok()
    }

    fn open(&self, source: IpAddr, index: Option<NonZeroU32>) -> io::Result<Socket> {
        let Marking { ttl, dscp } = self.marking;
        let local = match self.route {
            Route::Tunnel { bmsc, .. } => any_address_for(bmsc.ip()),
            Route::Interface(_) => source,
        };
        let socket = udp::open(local, dscp)?;
        // Nobody reads this socket, so it should hold as little as the kernel allows.
        socket.set_recv_buffer_size(0)?;
        // A socket tied to an index needs no route, and fails once that interface has gone.
        if index.is_some() && local.is_ipv4() {
            socket.bind_device_by_index_v4(index)?;
            socket.set_multicast_ttl_v4(ttl.into())?;
            socket.set_multicast_loop_v4(true)?;
        } else if index.is_some() {
            socket.bind_device_by_index_v6(index)?;
            socket.set_multicast_hops_v6(ttl.into())?;
            socket.set_multicast_loop_v6(true)?;
        }
        socket.bind(&SocketAddr::new(local, 0).into())?;
        Ok(socket)
    }
}
