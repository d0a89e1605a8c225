//! Carries frames between the UEs and the bridges, through packet sockets, with the faults applied.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

use super::capture::Capture;
use super::impair::{Impairment, Way};
use super::{bearer_interface, frame};
use crate::testbed::clock::{self, Clock, Ms};
use crate::testbed::plan::Plan;
use crate::testbed::scenario::Scenario;

/// Frames that may be held at once. Beyond it they are dropped, as by a full queue.
const MAX_HELD: usize = 200_000;
/// How often the links look whether the run is over.
const PATIENCE: Duration = Duration::from_millis(50);
/// Frames read from one socket before the others have their turn.
const TURN: usize = 64;

/// What the links saw.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    /// Each packet that the server put on a bearer: when, to which address, and its IP bytes.
    pub broadcast: Vec<(Ms, Ipv4Addr, usize)>,
    /// For each fault, the packets that it was applied to.
    pub met: Vec<u64>,
    /// The most that a frame left later than it was due.
    pub lag: Ms,
}

#[derive(Debug)]
struct Port<'a> {
    socket: OwnedFd,
    /// On a bridge's side of a link, where the capture is taken.
    bridged: bool,
    bearer: bool,
    /// The ports by which what arrives here goes on.
    onward: Vec<(usize, Impairment<'a>)>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    due: Duration,
    /// Keeps the frames of one batch in order.
    number: u64,
    port: usize,
    frame: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Links<'a> {
    clock: &'a Clock,
    ports: Vec<Port<'a>>,
    held: BinaryHeap<Reverse<Held>>,
    count: u64,
    capture: Capture,
    traffic: Traffic,
}

impl<'a> Links<'a> {
    pub(crate) fn open(
        scenario: &'a Scenario,
        plan: &Plan,
        clock: &'a Clock,
        pcap: &Path,
    ) -> anyhow::Result<Self> {
        let mut ports = Vec::new();
        let bearers = 0..scenario.bearers.len();
        for bearer in bearers.clone() {
            ports.push(Port {
                bridged: true,
                bearer: true,
                ..Port::open(&bearer_interface(bearer))?
            });
        }
        for host in 0..scenario.hosts.len() {
            let link = |to, way| (to, Impairment::new(scenario, plan, host, way));
            let [ue, core, radio] = [0, 1, 2].map(|offset| ports.len() + offset);
            let (up, down) = (vec![link(core, Way::Up)], vec![link(ue, Way::Down)]);
            ports.push(Port { onward: up, ..Port::open(&format!("ue{host}"))? });
            ports.push(Port { onward: down, bridged: true, ..Port::open(&format!("core{host}"))? });
            // A bearer has no way up, so what a UE sends on its radio goes nowhere.
            ports.push(Port::open(&format!("radio{host}"))?);
            for bearer in bearers.clone() {
                ports[bearer].onward.push(link(radio, Way::Bearer(bearer)));
            }
        }
        let capture =
            Capture::create(pcap).with_context(|| format!("cannot write {}", pcap.display()))?;
        let traffic = Traffic { met: vec![0; scenario.faults.len()], ..Traffic::default() };
        Ok(Self { clock, ports, held: BinaryHeap::new(), count: 0, capture, traffic })
    }

    pub(crate) fn carry_until(mut self, stop: &AtomicBool) -> anyhow::Result<Traffic> {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        while !stop.load(Ordering::Relaxed) {
            for port in self.wait()? {
                for _ in 0..TURN {
                    let socket = &self.ports[port].socket;
                    let Some((length, arrived)) = self.clock.receive(socket, &mut buffer) else {
                        break;
                    };
                    self.admit(port, &mut buffer[..length], arrived);
                }
            }
            self.release();
        }
        self.capture.finish().context("cannot write the capture")?;
        Ok(self.traffic)
    }

    /// Sleeps until a frame is due or has come, and returns the ports that have one.
    fn wait(&self) -> nix::Result<Vec<usize>> {
        let now = clock::duration(self.clock.now());
        let next = self.held.peek().map_or(PATIENCE, |Reverse(held)| held.due.saturating_sub(now));
        let mut polled: Vec<_> = self
            .ports
            .iter()
            .map(|port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN))
            .collect();
        match ppoll(&mut polled, Some(next.min(PATIENCE).into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error),
        }
        Ok((0..polled.len()).filter(|&port| polled[port].any() == Some(true)).collect())
    }

    fn admit(&mut self, port: usize, frame: &mut [u8], arrived: Ms) {
        let port = &mut self.ports[port];
        if frame::is_ipv6(frame) {
            return;
        }
        frame::finish_checksum(frame);
        if port.bridged {
            self.capture.add(self.clock.since_epoch(arrived), frame);
        }
        if let Some((address, bytes)) = frame::udp_destination(frame).filter(|_| port.bearer) {
            self.traffic.broadcast.push((arrived, address, bytes));
        }
        let place = self.clock.on_timeline(arrived);
        for (to, impairment) in &mut port.onward {
            let (due, copies) = match frame::is_ipv4(frame) {
                true => impairment.fate(arrived, place, &mut self.traffic.met),
                false => (arrived, 1),
            };
            for _ in 0..copies.min(MAX_HELD - self.held.len()) {
                self.count += 1;
                let (due, frame) = (clock::duration(due), frame.to_vec());
                self.held.push(Reverse(Held { due, number: self.count, port: *to, frame }));
            }
        }
    }

    fn release(&mut self) {
        loop {
            let now = self.clock.now();
            if self.held.peek().is_none_or(|Reverse(held)| clock::ms(held.due) > now) {
                return;
            }
            let Some(Reverse(Held { due, port, frame, .. })) = self.held.pop() else { return };
            let port = &self.ports[port];
            // A frame that the interface refuses is lost, as on a wire.
            let _ = nix::sys::socket::send(port.socket.as_raw_fd(), &frame, MsgFlags::MSG_DONTWAIT);
            if port.bridged {
                self.capture.add(self.clock.since_epoch(now), &frame);
            }
            if self.clock.on_timeline(clock::ms(due)) >= 0.0 {
                self.traffic.lag = self.traffic.lag.max(now - clock::ms(due));
            }
        }
    }
}

impl Port<'_> {
    fn open(interface: &str) -> anyhow::Result<Self> {
        let address = nix::ifaddrs::getifaddrs()?
            .filter(|entry| entry.interface_name == interface)
            .find_map(|entry| entry.address?.as_link_addr().copied())
            .with_context(|| format!("the interface {interface} was not made"))?;
        let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
        let socket = nix::sys::socket::socket(family, SockType::Raw, flags, SockProtocol::EthAll)
            .context(
            "cannot open a packet socket, which needs the kernel's af_packet module",
        )?;
        nix::sys::socket::bind(socket.as_raw_fd(), &address)?;
        // Until it was bound, it heard every interface.
        while nix::sys::socket::recv(socket.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT).is_ok() {
        }
        crate::stamps::stamp_arrivals(&socket)?;
        Ok(Self { socket, bridged: false, bearer: false, onward: Vec::new() })
    }
}
