//! Where each participant's packets come from and go to, which a NAT or a move may change.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use mcptt_proto::body::{CallSdp, Direction};
use mcptt_proto::delivery::Port;
use mcptt_proto::server::{LegId, keep_alive_token};
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::wire::{Control, Dropped, is_control};

use crate::directory::is_unicast;

const PORTS: [Port; 2] = [Port::Voice, Port::Floor];

/// One of a participant's two ports.
#[derive(Debug, Default)]
struct End {
    /// What its SDP says.
    declared: Option<SocketAddr>,
    actual: Option<SocketAddr>,
    /// The source of its SIP, while it may yet turn out to be behind a NAT there.
    behind: Option<IpAddr>,
}

#[derive(Debug, Default)]
struct Place {
    ends: [End; 2],
    /// What an agent's keep-alives carry.
    token: Option<u64>,
    /// Its SDP asks for no voice.
    on_hold: bool,
    kept_alive: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct Addresses {
    /// By [`LegId`].
    places: Vec<Place>,
    /// Where the voice of each place goes. It lies apart, since every copy reads it.
    voice_to: Vec<Option<SocketAddr>>,
    vacant: Vec<LegId>,
    senders: [HashMap<SocketAddr, LegId>; 2],
    /// Those whose `behind` is this address.
    unlatched: [HashMap<IpAddr, Vec<LegId>>; 2],
    tokens: HashMap<u64, LegId>,
}

impl Addresses {
    /// Makes room for a participant. An agent has a `token`.
    pub(super) fn add(&mut self, token: Option<u64>) -> LegId {
        let leg = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(Place::default());
            self.voice_to.push(None);
            LegId(self.places.len() as u32 - 1)
        });
        self.places[leg.0 as usize] = Place { token, ..Place::default() };
        self.tokens.extend(token.map(|token| (token, leg)));
        leg
    }

    pub(super) fn remove(&mut self, leg: LegId) {
        PORTS.into_iter().for_each(|port| self.set(leg, port, None));
        if let Some(token) = self.places[leg.0 as usize].token {
            self.tokens.remove(&token);
        }
        self.vacant.push(leg);
    }

    /// Takes a participant's SDP. What was learnt of a port stays, unless its SDP has changed.
    pub(super) fn declare(&mut self, leg: LegId, sdp: &CallSdp, sip_source: IpAddr) {
        let place = &mut self.places[leg.0 as usize];
        place.on_hold = matches!(sdp.direction, Direction::SendOnly | Direction::Inactive);
        let is_agent = place.token.is_some();
        let floor = sdp.floor.as_ref().map(|floor| floor.address);
        for (port, declared) in PORTS.into_iter().zip([Some(sdp.voice), floor]) {
            let declared = declared.map(|at| SocketAddr::new(at.ip().to_canonical(), at.port()));
            if std::mem::replace(&mut self.end(leg, port).declared, declared) == declared {
                continue;
            }
            // Another host's loopback address would name a service on ours.
            let is_theirs =
                |ip: IpAddr| is_unicast(ip) && (sip_source.is_loopback() || !ip.is_loopback());
            self.set(leg, port, declared.filter(|address| is_theirs(address.ip())));
            if !is_agent && declared.is_some_and(|address| address.ip() != sip_source) {
                self.end(leg, port).behind = Some(sip_source);
                self.unlatched[port as usize].entry(sip_source).or_default().push(leg);
            }
        }
        self.aim_voice(leg);
    }

    pub(super) fn destination(&self, leg: LegId, port: Port) -> Option<SocketAddr> {
        match port {
            Port::Voice => *self.voice_to.get(leg.0 as usize)?,
            Port::Floor => self.places.get(leg.0 as usize)?.ends[port as usize].actual,
        }
    }

    /// When the last keep-alive came on a participant's floor port.
    pub(super) fn kept_alive(&self, leg: LegId) -> Option<Instant> {
        self.places.get(leg.0 as usize)?.kept_alive
    }

    /// Whose datagram this is. It may teach us that participant's address.
    pub(super) fn sender(
        &mut self,
        port: Port,
        from: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<LegId, Dropped> {
        let known = self.senders[port as usize].get(&from).copied();
        let leg = match (keep_alive_token(datagram), known) {
            (Some(token), _) => {
                let leg = *self.tokens.get(&token).ok_or(Dropped::Foreign)?;
                if port == Port::Floor {
                    self.places[leg.0 as usize].kept_alive = Some(now);
                }
                leg
            }
            (None, Some(leg)) => leg,
            (None, None) => {
                if port == Port::Floor || is_control(datagram) {
                    Control::parse_all(datagram)?;
                } else {
                    Rtp::parse(datagram)?;
                }
                match self.unlatched[port as usize].get(&from.ip()).map(Vec::as_slice) {
                    Some(&[only]) => only,
                    _ => return Err(Dropped::Foreign),
                }
            }
        };
        if known != Some(leg) || self.end(leg, port).behind.is_some() {
            self.set(leg, port, Some(from));
        }
        Ok(leg)
    }

    /// Those who may have sent from this address: its owner, or else any behind a NAT there.
    pub(super) fn likely_senders(&self, port: Port, from: SocketAddr) -> &[LegId] {
        let known = self.senders[port as usize].get(&from).map(std::slice::from_ref);
        known
            .or(self.unlatched[port as usize].get(&from.ip()).map(Vec::as_slice))
            .unwrap_or_default()
    }

    /// A participant's newest packet has proved to come from here.
    pub(super) fn prove(&mut self, leg: LegId, port: Port, from: SocketAddr, now: Instant) {
        let place = &mut self.places[leg.0 as usize];
        if port == Port::Floor && place.token.is_some() {
            place.kept_alive = Some(now);
        }
        let end = &place.ends[port as usize];
        if end.actual != Some(from) || end.behind.is_some() {
            self.set(leg, port, Some(from));
        }
    }

    fn end(&mut self, leg: LegId, port: Port) -> &mut End {
        &mut self.places[leg.0 as usize].ends[port as usize]
    }

    fn aim_voice(&mut self, leg: LegId) {
        let Place { ends, on_hold, .. } = &self.places[leg.0 as usize];
        self.voice_to[leg.0 as usize] = ends[Port::Voice as usize].actual.filter(|_| !on_hold);
    }

    /// Settles a port's address. If two participants claim one, the later is its sender.
    fn set(&mut self, leg: LegId, port: Port, address: Option<SocketAddr>) {
        let end = self.end(leg, port);
        let (old, behind) = (std::mem::replace(&mut end.actual, address), end.behind.take());
        self.aim_voice(leg);
        let senders = &mut self.senders[port as usize];
        if let Some(old) = old.filter(|old| senders.get(old) == Some(&leg)) {
            senders.remove(&old);
        }
        senders.extend(address.map(|address| (address, leg)));
        let unlatched = &mut self.unlatched[port as usize];
        if let Some(nat) = behind
            && let Some(waiting) = unlatched.get_mut(&nat)
        {
            waiting.retain(|&other| other != leg);
            if waiting.is_empty() {
                unlatched.remove(&nat);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use mcptt_proto::Ssrc;
    use mcptt_proto::body::Origin;
    use mcptt_proto::terms::VoiceFormat;
    use mcptt_proto::wire::continuity::{ContinuityMessage, KeepAlive, Standing};

    use super::*;

    const VOICE: &[u8] = &[0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xf7, 0xc0];

    fn at(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    fn declare(addresses: &mut Addresses, leg: LegId, voice: &str, sip_source: &str) {
        let origin = Origin::new(1, at(voice).ip());
        let sdp = CallSdp::new(origin, at(voice), vec![VoiceFormat::default()], None);
        addresses.declare(leg, &sdp, sip_source.parse().unwrap());
    }

    fn client(addresses: &mut Addresses, voice: &str, sip_source: &str) -> LegId {
        let leg = addresses.add(None);
        declare(addresses, leg, voice, sip_source);
        leg
    }

    fn hear(addresses: &mut Addresses, from: &str, datagram: &[u8]) -> Result<LegId, Dropped> {
        addresses.sender(Port::Voice, at(from), datagram, Instant::now())
    }

    #[test]
    fn client_behind_a_nat_is_latched_once_by_a_well_formed_packet() {
        let mut addresses = Addresses::default();
        let leg = client(&mut addresses, "10.0.0.2:4000", "198.51.100.1");
        assert_eq!(hear(&mut addresses, "198.51.100.1:7", b"junk"), Err(Dropped::Malformed));
        assert_eq!(hear(&mut addresses, "198.51.100.2:8", VOICE), Err(Dropped::Foreign));
        assert_eq!(hear(&mut addresses, "198.51.100.1:9", VOICE), Ok(leg));
        assert_eq!(hear(&mut addresses, "198.51.100.1:10", VOICE), Err(Dropped::Foreign));
        declare(&mut addresses, leg, "10.0.0.2:4000", "198.51.100.1");
        assert_eq!(addresses.destination(leg, Port::Voice), Some(at("198.51.100.1:9")));
    }

    #[test]
    fn two_clients_behind_one_nat_are_not_guessed_between() {
        let mut addresses = Addresses::default();
        let first = client(&mut addresses, "10.0.0.2:4000", "198.51.100.1");
        let second = client(&mut addresses, "10.0.0.3:4000", "198.51.100.1");
        assert_eq!(hear(&mut addresses, "198.51.100.1:9", VOICE), Err(Dropped::Foreign));
        addresses.remove(first);
        assert_eq!(hear(&mut addresses, "198.51.100.1:9", VOICE), Ok(second));
    }

    #[test]
    fn keep_alive_moves_an_agent_and_its_old_address_is_forgotten() {
        let mut addresses = Addresses::default();
        let leg = addresses.add(Some(42));
        declare(&mut addresses, leg, "10.0.0.2:4000", "10.0.0.2");
        let alive = |token| {
            let standing = Standing::Listening;
            let alive =
                KeepAlive { token, sent_at: 0, roster: 0, floor_sequence: 0, standing, loss: 0 };
            ContinuityMessage::KeepAlive(alive).to_bytes(Ssrc(1))
        };
        assert_eq!(hear(&mut addresses, "10.0.1.2:5000", &alive(41)), Err(Dropped::Foreign));
        assert_eq!(hear(&mut addresses, "10.0.1.2:5000", &alive(42)), Ok(leg));
        assert_eq!(addresses.destination(leg, Port::Voice), Some(at("10.0.1.2:5000")));
        assert_eq!(hear(&mut addresses, "10.0.0.2:4000", VOICE), Err(Dropped::Foreign));
    }

    #[test]
    fn nothing_is_sent_to_an_address_that_cannot_be_the_clients() {
        let mut addresses = Addresses::default();
        for voice in ["0.0.0.0:4000", "239.1.1.1:4000", "255.255.255.255:4000", "127.0.0.1:4000"] {
            let leg = client(&mut addresses, voice, "198.51.100.1");
            assert_eq!(addresses.destination(leg, Port::Voice), None, "{voice}");
        }
    }
}
