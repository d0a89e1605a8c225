//! Packets and SIP reports on their way, and the links that lose, delay and double them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use mcptt_proto::Tmgi;
use mcptt_proto::delivery::Port;
use mcptt_proto::server::{Downlink, LegId};
use mcptt_proto::terms::Position;
use mcptt_proto::wire::Control;
use mcptt_proto::wire::floor::{FloorMessage, Kind};

use crate::{Sim, ms};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Up(Port),
    Down,
    Subchannel(Tmgi, SocketAddr),
    GeneralPurpose(Tmgi),
}

#[derive(Debug, Clone)]
pub(crate) enum Cargo {
    Packet(Way, Rc<[u8]>),
    Coverage { tmgi: Tmgi, heard: bool },
    Report { tmgi: Tmgi, listening: bool, position: Option<Position> },
}

#[derive(Debug)]
pub(crate) struct Parcel {
    pub(crate) ue: usize,
    pub(crate) life: u32,
    /// Parcels are numbered in the order in which they are sent.
    pub(crate) number: u64,
    pub(crate) cargo: Cargo,
}

#[derive(Debug, Default)]
pub(crate) struct Network {
    arrivals: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    parcels: Vec<Option<Parcel>>,
    free: Vec<usize>,
    sent: u64,
    /// The next floor message of this kind, to or from this UE, is lost.
    pub(crate) doomed: Vec<(usize, Kind)>,
}

impl Network {
    fn post(&mut self, at: Duration, ue: usize, life: u32, cargo: Cargo) {
        self.sent += 1;
        let slot = self.free.pop().unwrap_or_else(|| {
            self.parcels.push(None);
            self.parcels.len() - 1
        });
        self.parcels[slot] = Some(Parcel { ue, life, number: self.sent, cargo });
        self.arrivals.push(Reverse((at, self.sent, slot)));
    }

    pub(crate) fn next_arrival(&self) -> Option<Duration> {
        self.arrivals.peek().map(|Reverse((at, ..))| *at)
    }

    pub(crate) fn take(&mut self) -> Option<Parcel> {
        let Reverse((.., slot)) = self.arrivals.pop()?;
        self.free.push(slot);
        self.parcels[slot].take()
    }
}

/// What the server sends in one step. `None` is every UE that the bearer reaches.
#[derive(Debug, Default)]
pub(crate) struct Outgoing(pub(crate) Vec<(Option<usize>, Way, Rc<[u8]>)>);

impl Downlink for Outgoing {
    fn unicast(&mut self, legs: &[LegId], _: Port, packet: &[u8]) {
        let packet: Rc<[u8]> = packet.into();
        self.0.extend(legs.iter().map(|leg| (Some(leg.0 as usize), Way::Down, packet.clone())));
    }

    fn subchannel(&mut self, tmgi: Tmgi, to: SocketAddr, packet: &[u8]) {
        self.0.push((None, Way::Subchannel(tmgi, to), packet.into()));
    }

    fn general_purpose(&mut self, tmgi: Tmgi, packet: &[u8]) {
        self.0.push((None, Way::GeneralPurpose(tmgi), packet.into()));
    }
}

/// The floor message that a datagram starts with.
pub(crate) fn floor_message(packet: &[u8]) -> Option<FloorMessage> {
    packet.get(8..12).filter(|name| *name == b"MCPT")?;
    match Control::parse_all(packet).ok()?.into_iter().next()? {
        Control::Floor(message) => Some(message),
        _ => None,
    }
}

impl Sim {
    pub(crate) fn broadcast(&mut self, way: Way, packet: &Rc<[u8]>) {
        let (Way::Subchannel(tmgi, _) | Way::GeneralPurpose(tmgi)) = way else { return };
        let cell = self.bearers.iter().position(|bearer| bearer.tmgi == tmgi);
        self.bearer_bytes += (packet.len() + 28) * usize::from(way != Way::GeneralPurpose(tmgi));
        self.ladder.sent(self.time, None, way, packet);
        for ue in 0..self.ues.len() {
            if self.ues[ue].user.cell == cell {
                self.carry(ue, way, packet);
            }
        }
    }

    pub(crate) fn send(&mut self, ue: usize, way: Way, packet: &Rc<[u8]>) {
        self.ladder.sent(self.time, Some(ue), way, packet);
        self.carry(ue, way, packet);
    }

    fn carry(&mut self, index: usize, way: Way, packet: &Rc<[u8]>) {
        let ue = &mut self.ues[index];
        let (link, last_loss) = match way {
            Way::Up(_) => (&ue.up, &mut ue.last_loss[0]),
            Way::Down => (&ue.down, &mut ue.last_loss[1]),
            _ => (&ue.bearer, &mut ue.last_loss[2]),
        };
        self.checks.on_link(index, way, link);
        let mut arrivals = link.carry(self.time, last_loss, &mut self.rng);
        let is_doomed = |&(ue, kind): &(usize, Kind)| {
            ue == index && floor_message(packet).is_some_and(|message| message.kind == kind)
        };
        if let Some(at) = self.network.doomed.iter().position(is_doomed) {
            self.network.doomed.remove(at);
            arrivals = [None, None];
        }
        if arrivals[0].is_none() {
            self.ladder.lost(index);
        }
        for at in arrivals.into_iter().flatten() {
            self.network.post(at, index, ue.life, Cargo::Packet(way, packet.clone()));
        }
    }

    /// Over a lossy link SIP takes longer, and over a dead one the request fails.
    pub(crate) fn signal(&mut self, index: usize, cargo: Cargo) {
        let ue = &mut self.ues[index];
        let dead = ue.up.loss >= 1.0;
        if dead && matches!(cargo, Cargo::Report { .. }) {
            return;
        }
        let repeat = if self.rng.f32() < ue.up.loss { ms(500) } else { Duration::ZERO };
        ue.sip_free = ue.sip_free.max(self.time + ue.up.delay + repeat);
        self.network.post(ue.sip_free, index, ue.life, cargo);
    }
}
