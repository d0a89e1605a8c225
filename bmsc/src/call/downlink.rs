//! A call's sockets: puts what its machines send on the wire, and counts it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use mcptt_net::config::Security;
use mcptt_net::udp::{Dscp, Socket};
use mcptt_proto::delivery::{Channel, Port};
use mcptt_proto::server::{Downlink, LegId};
use mcptt_proto::wire::{Dropped, fec, is_control};
use mcptt_proto::{Ssrc, Tmgi};
use serde::Serialize;
use utoipa::ToSchema;

use super::addresses::Addresses;
use super::keys::Keys;
use super::metering::Meter;
use crate::bearer::Outlet;
use crate::services::Services;

/// From this many copies on, [`Socket::unwatch`] pays.
const CROWD: usize = 100;

/// Packets that a call has sent. Each unicast copy counts.
#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
pub(super) struct Packets {
    unicast: Counts,
    mbms: Counts,
}

#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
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
    /// In secure mode.
    pub(super) keys: Option<Keys>,
    pub(super) meter: Meter,
    outlets: Vec<Outlet>,
    services: Arc<Services>,
}

impl Sockets {
    pub(super) fn bind(services: Arc<Services>, source: Ssrc) -> io::Result<Self> {
        let (voice, floor) =
            Socket::bind_pair(services.media_bind, services.media.ports, Dscp::VOICE)?;
        let (addresses, sent, outlets) = Default::default();
        let meter = Meter::new(services.clone());
        let keys = (services.security == Security::Secure).then(|| Keys::new(source));
        Ok(Self { voice, floor, addresses, sent, keys, meter, outlets, services })
    }

    pub(super) fn add_outlet(&mut self, outlet: Outlet) {
        self.outlets.retain(|old| old.tmgi != outlet.tmgi);
        self.meter.add_bearer(outlet.tmgi, outlet.traffic.clone());
        self.outlets.push(outlet);
    }

    /// Whose datagram this is, and what it says. It may teach us that participant's address.
    pub(super) fn identify<'a>(
        &mut self,
        port: Port,
        from: SocketAddr,
        datagram: &'a [u8],
        buffer: &'a mut Vec<u8>,
        now: Instant,
    ) -> Result<(LegId, &'a [u8]), Dropped> {
        let Some(keys) = &mut self.keys else {
            return Ok((self.addresses.sender(port, from, datagram, now)?, datagram));
        };
        let (leg, opened) =
            keys.open(self.addresses.likely_senders(port, from), datagram, buffer)?;
        if opened.is_newest {
            self.addresses.prove(leg, port, from, now);
        }
        Ok((leg, opened.packet))
    }

    /// With no address, to the general purpose subchannel.
    fn multicast(&mut self, tmgi: Tmgi, to: Option<SocketAddr>, packet: &[u8]) {
        let Some(outlet) = self.outlets.iter_mut().find(|outlet| outlet.tmgi == tmgi) else {
            return;
        };
        if outlet.permit.as_ref().is_some_and(|permit| permit.left().is_zero()) {
            return;
        }
        let sealed = match (&mut self.keys, outlet.sealer.as_ref().filter(|_| to.is_none())) {
            (Some(keys), Some(bearer)) => keys.seal_for_bearer(bearer, packet),
            (Some(keys), None) => keys.seal_for_group(packet),
            (None, _) => Some(packet),
        };
        let Some(packet) = sealed else { return };
        let sent = outlet.egress.send(packet, to.unwrap_or(outlet.general_purpose));
        if sent {
            self.meter.multicast(tmgi, to.is_some(), packet);
        }
        self.sent.count(&self.services, Channel::Mbms, packet, sent.into(), (!sent).into());
    }
}

impl Packets {
    fn count(
        &mut self,
        services: &Services,
        channel: Channel,
        packet: &[u8],
        sent: u64,
        failed: u64,
    ) {
        services.metrics.on(channel).count(packet, sent, failed);
        let on_bearer = channel == Channel::Mbms;
        let counts = if on_bearer { &mut self.mbms } else { &mut self.unicast };
        match packet.get(1) {
            _ if is_control(packet) => counts.control += sent,
            Some(byte) if on_bearer && byte & 0x7f == fec::PAYLOAD_TYPE => counts.parity += sent,
            _ => counts.voice += sent,
        }
    }
}

impl Downlink for Sockets {
    fn unicast(&mut self, legs: &[LegId], port: Port, packet: &[u8]) {
        if port == Port::Voice && legs.len() >= CROWD {
            self.voice.unwatch();
        }
        let socket = if port == Port::Voice { &self.voice } else { &self.floor };
        let mut send = |legs: &[LegId], packet: Option<&[u8]>| {
            let Some(packet) = packet else { return };
            let mut tried = 0;
            let to = legs.iter().filter_map(|&leg| {
                self.addresses.destination(leg, port).inspect(|_| self.meter.unicast(leg, packet))
            });
            let failed = socket.send_to_many(packet, to.inspect(|_| tried += 1)) as u64;
            self.sent.count(&self.services, Channel::Unicast, packet, tried - failed, failed);
        };
        match (&mut self.keys, port) {
            (None, _) => send(legs, Some(packet)),
            (Some(keys), Port::Voice) => send(legs, keys.seal_for_group(packet)),
            (Some(keys), Port::Floor) => {
                legs.iter().for_each(|&leg| send(&[leg], keys.seal_for_leg(leg, packet)));
            }
        }
        self.meter.answered(packet);
    }

    fn subchannel(&mut self, tmgi: Tmgi, to: SocketAddr, packet: &[u8]) {
        self.multicast(tmgi, Some(to), packet);
    }

    fn general_purpose(&mut self, tmgi: Tmgi, packet: &[u8]) {
        self.multicast(tmgi, None, packet);
    }
}
