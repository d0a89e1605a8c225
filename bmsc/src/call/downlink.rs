//! A call's sockets: puts what its machines send on the wire, and counts it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_net::udp::{Dscp, Socket};
use mcptt_proto::Tmgi;
use mcptt_proto::delivery::{Channel, Port};
use mcptt_proto::server::{Downlink, LegId};
use mcptt_proto::wire::{fec, is_control};
use serde::Serialize;

use super::addresses::Addresses;
use crate::bearer::Outlet;
use crate::services::Services;

/// Packets that a call has sent. Each unicast copy counts.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(super) struct Packets {
    unicast: Counts,
    mbms: Counts,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
struct Counts {
    voice: u64,
    parity: u64,
    control: u64,
}

#[derive(Debug)]
pub(super) struct Sockets {
    pub(super) voice: Socket,
    pub(super) floor: Socket,
    pub(super) addresses: Addresses,
    pub(super) sent: Packets,
    outlets: Vec<Outlet>,
    services: Arc<Services>,
}

impl Sockets {
    pub(super) fn bind(services: Arc<Services>) -> io::Result<Self> {
        let (voice, floor) =
            Socket::bind_pair(services.media_bind, services.media.ports, Dscp::VOICE)?;
        let (addresses, sent, outlets) = Default::default();
        Ok(Self { voice, floor, addresses, sent, outlets, services })
    }

    pub(super) fn add_outlet(&mut self, outlet: Outlet) {
        self.outlets.retain(|old| old.tmgi != outlet.tmgi);
        self.outlets.push(outlet);
    }

    /// With no address, to the general purpose subchannel.
    fn multicast(&mut self, tmgi: Tmgi, to: Option<SocketAddr>, packet: &[u8]) {
        let Some(outlet) = self.outlets.iter_mut().find(|outlet| outlet.tmgi == tmgi) else {
            return;
        };
        let sent = outlet.egress.send(packet, to.unwrap_or(outlet.general_purpose));
        self.count(Channel::Mbms, packet, sent.into(), (!sent).into());
    }

    fn count(&mut self, channel: Channel, packet: &[u8], sent: u64, failed: u64) {
        self.services.metrics.on(channel).count(packet, sent, failed);
        let on_bearer = channel == Channel::Mbms;
        let counts = if on_bearer { &mut self.sent.mbms } else { &mut self.sent.unicast };
        match packet.get(1) {
            _ if is_control(packet) => counts.control += sent,
            Some(byte) if on_bearer && byte & 0x7f == fec::PAYLOAD_TYPE => counts.parity += sent,
            _ => counts.voice += sent,
        }
    }
}

impl Downlink for Sockets {
    fn unicast(&mut self, legs: &[LegId], port: Port, packet: &[u8]) {
        let socket = if port == Port::Voice { &self.voice } else { &self.floor };
        let mut tried = 0;
        let to = legs.iter().filter_map(|&leg| self.addresses.destination(leg, port));
        let failed = socket.send_to_many(packet, to.inspect(|_| tried += 1)) as u64;
        self.count(Channel::Unicast, packet, tried - failed, failed);
    }

    fn subchannel(&mut self, tmgi: Tmgi, to: SocketAddr, packet: &[u8]) {
        self.multicast(tmgi, Some(to), packet);
    }

    fn general_purpose(&mut self, tmgi: Tmgi, packet: &[u8]) {
        self.multicast(tmgi, None, packet);
    }
}
