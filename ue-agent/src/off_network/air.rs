//! A group's three multicast ports on the local link, with its protection. They outlive interfaces.

use std::net::SocketAddr;

use mcptt_net::interface::{self, Interface};
use mcptt_net::multicast::{Egress, Marking, Membership, MulticastError};
use mcptt_net::telemetry::{self, Drops, Reason};
use mcptt_net::udp::Dscp;
use mcptt_proto::Ssrc;
use mcptt_proto::srtp::GroupProtection;
use mcptt_proto::ue::off_network::Port;
use mcptt_proto::wire::{Dropped, group_call};

use super::Crew;
use crate::receive::{Reading, Source};

/// In the order in which they are read: a call is joined before its floor is asked for, and a
/// talker is named before its voice.
const PORTS: [Port; 3] = [Port::Call, Port::Floor, Port::Voice];

#[derive(Debug)]
struct Joined {
    egress: Egress,
    memberships: [Membership; 3],
}

#[derive(Debug)]
pub(crate) struct Air {
    address: SocketAddr,
    interface: Option<Interface>,
    ttl: u8,
    protection: Option<GroupProtection>,
    joined: Result<Joined, String>,
}

impl Air {
    pub(crate) fn open(crew: &Crew) -> Self {
        let (address, interface, ttl) = (crew.settings.address, crew.interface.clone(), crew.ttl);
        let protection = crew.key.clone().map(GroupProtection::new);
        let mut air = Self { address, interface, ttl, protection, joined: Err(String::new()) };
        air.rejoin();
        air
    }

    fn address_of(&self, port: Port) -> SocketAddr {
        let port = match port {
            Port::Voice => self.address.port(),
            Port::Floor => self.address.port() + 1,
            Port::Call => group_call::PORT,
        };
        SocketAddr::new(self.address.ip(), port)
    }

    fn join(&self) -> Result<Joined, MulticastError> {
        let interface = match &self.interface {
            Some(interface) => interface.clone(),
            None => Interface::Name(interface::route_to(self.address)?.1.name),
        };
        let [call, floor, voice] =
            PORTS.map(|port| Membership::join(&interface, self.address_of(port), None));
        let egress = Egress::on_interface(interface, Marking { ttl: self.ttl, dscp: Dscp::VOICE });
        Ok(Joined { egress, memberships: [call?, floor?, voice?] })
    }

    /// Leaves first, since only a new membership makes the kernel tell the network.
    pub(crate) fn rejoin(&mut self) {
        let before = std::mem::replace(&mut self.joined, Err(String::new())).err();
        self.joined = self.join().map_err(|error| error.to_string());
        if let Some(problem) =
            self.joined.as_ref().err().filter(|now| before.as_ref() != Some(*now))
        {
            tracing::warn!(address = %self.address, problem, "cannot join off-network");
        }
    }

    /// Joins afresh if the interface has come, or has been made again.
    pub(crate) fn repair(&mut self) {
        if !self.joined.as_ref().is_ok_and(|joined| !joined.memberships[0].is_stale()) {
            self.rejoin();
        }
    }

    /// Why nothing can be sent.
    pub(crate) fn problem(&self) -> Option<String> {
        match &self.joined {
            Ok(joined) => {
                joined.egress.source(self.address.ip()).err().map(|error| error.to_string())
            }
            Err(problem) => Some(problem.clone()),
        }
    }

    pub(crate) fn send(&mut self, source: Ssrc, port: Port, packet: &[u8]) {
        let to = self.address_of(port);
        let sealed = match (&mut self.protection, port) {
            (None, _) => Some(packet),
            (Some(protection), Port::Call) => protection.seal_call_message(source, packet),
            (Some(protection), _) => protection.seal(source, packet),
        };
        if let (Some(packet), Ok(joined)) = (sealed, &mut self.joined) {
            joined.egress.send(packet, to);
        }
    }

    /// Hands over each waiting packet, and says whether there was any.
    pub(crate) fn read(
        &mut self,
        reading: &mut Reading,
        drops: &Drops,
        mut take: impl FnMut(Port, &[u8]) -> Result<(), Dropped>,
    ) -> bool {
        let Ok(joined) = &self.joined else { return false };
        let mut any = false;
        for (port, membership) in PORTS.into_iter().zip(&joined.memberships) {
            any |= membership.read_dry(
                reading,
                (drops, telemetry::Port::OffNetwork),
                |datagram, _| {
                    let packet = match (&mut self.protection, port) {
                        (None, _) => datagram,
                        (Some(protection), Port::Call) => protection.open_call_message(datagram)?,
                        (Some(protection), _) => protection.open(datagram)?,
                    };
                    take(port, packet).map_err(Reason::from)
                },
            );
        }
        any
    }
}
