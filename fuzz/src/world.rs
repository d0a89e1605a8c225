//! A server's call and three UEs, joined by a network with a fixed delay, in virtual time.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mcptt_proto::deadline::earliest;
use mcptt_proto::delivery::Port;
use mcptt_proto::server::{Call, CallSettings, DeliverySettings, Downlink, Fec, FloorSettings};
use mcptt_proto::server::{Joiner, LegId, Preempt};
use mcptt_proto::terms::{Hears, Urgency, VoiceFormat};
use mcptt_proto::ue::{Coverage, CoverageEvent, Output, Path, Session, SessionSettings};
use mcptt_proto::wire::continuity::ContinuityMessage;
use mcptt_proto::{Domain, Priority, Ssrc, Tmgi};

use crate::ms;

pub(crate) const UES: usize = 3;
const DELAY: Duration = ms(2);
const BEACON: Duration = ms(250);
const BEACON_SSRC: Ssrc = Ssrc(0xbeac);
/// Turns at one instant beyond which a deadline is stuck, and its driver would spin.
const SPINNING: u32 = 50;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Up(Port),
    Down(Path),
}

#[derive(Debug, Clone)]
pub(crate) struct Packet {
    pub(crate) ue: usize,
    pub(crate) way: Way,
    pub(crate) bytes: Vec<u8>,
}

/// What has been sent and has not yet set off.
#[derive(Default)]
pub(crate) struct Sent(Vec<Packet>);

impl Sent {
    fn down(&mut self, ues: impl Iterator<Item = usize>, path: Path, bytes: &[u8]) {
        self.0.extend(ues.map(|ue| Packet { ue, way: Way::Down(path), bytes: bytes.to_vec() }));
    }
}

impl Downlink for Sent {
    fn unicast(&mut self, legs: &[LegId], _: Port, packet: &[u8]) {
        self.down(legs.iter().map(|leg| leg.0 as usize), Path::Unicast, packet);
    }

    fn subchannel(&mut self, tmgi: Tmgi, _: SocketAddr, packet: &[u8]) {
        self.down(0..UES, Path::Subchannel(tmgi), packet);
    }

    fn general_purpose(&mut self, _: Tmgi, packet: &[u8]) {
        self.down(0..UES, Path::GeneralPurpose, packet);
    }
}

pub(crate) struct World {
    pub(crate) now: Instant,
    pub(crate) tmgi: Tmgi,
    pub(crate) call: Call,
    pub(crate) ues: Vec<(Session, Coverage)>,
    pub(crate) sent: Sent,
    /// For each UE, a bit that loses its unicast; and three places higher, its multicast.
    pub(crate) outages: u8,
    /// Every packet that has set off.
    pub(crate) history: Vec<Packet>,
    on_the_way: VecDeque<(Instant, Packet)>,
    next_beacon: Instant,
}

impl World {
    /// Each bit of `options` turns on one setting.
    pub(crate) fn new(options: u8) -> Self {
        let (now, is_on) = (Instant::now(), |bit: u8| options >> bit & 1 == 1);
        let floor = FloorSettings {
            queueing: is_on(0),
            max_talkers: 1 + u8::from(is_on(1)),
            preempt_from: Some(Priority(30)),
            preempt: if is_on(2) { Preempt::Override } else { Preempt::Revoke },
            overridden_is_heard: true,
            max_talk: Some(ms(3000)),
            ..FloorSettings::default()
        };
        let fec = Fec { min_parity: is_on(3).into(), ..Fec::default() };
        let delivery = DeliverySettings { min_listeners: 1, fec, ..DeliverySettings::default() };
        let (group, voice) = ("fire".parse().expect("a valid ID"), VoiceFormat::default());
        let settings = CallSettings { domain: Domain::default(), group, voice, floor, delivery };
        let source = Ssrc(if is_on(4) { u32::MAX - 1 } else { 100 });
        let mut world = Self {
            now,
            tmgi: Tmgi::from_bytes(&[0, 0, 1]).expect("three bytes are a TMGI"),
            call: Call::new(settings.clone(), source, now),
            ues: Vec::new(),
            sent: Sent::default(),
            outages: 0,
            history: Vec::new(),
            on_the_way: VecDeque::new(),
            next_beacon: now,
        };
        for (leg, name) in (0..).zip(["alice", "bob", "carol"]) {
            let joiner = Joiner {
                user: name.parse().expect("a valid ID"),
                priority: Priority(10 + 10 * leg),
                queueing: true,
                receive_only: false,
                unstoppable: leg == 0 && is_on(5),
                hears: if leg == 1 { Hears::Both } else { Hears::default() },
                continuity: leg != 2 || !is_on(6),
                payload_type: voice.payload_type,
                floor_ssrc: None,
                urgency: Urgency::Normal,
                implicit_request: false,
            };
            world.join(LegId(leg.into()), joiner, &settings);
        }
        world.lend();
        world
    }

    fn join(&mut self, leg: LegId, joiner: Joiner, call: &CallSettings) {
        let terms = self.call.terms(leg.0.into(), joiner.hears, joiner.unstoppable);
        let settings = SessionSettings {
            domain: call.domain.clone(),
            group: call.group.clone(),
            user: joiner.user.clone(),
            voice: call.voice,
            continuity: joiner.continuity.then_some(terms),
            ssrc: Ssrc(leg.0 + 1000),
            floor_ssrc: None,
            keyed_by_voice: joiner.unstoppable,
            switching: Default::default(),
        };
        let mut coverage = Coverage::default();
        coverage.announce(self.tmgi, Some(BEACON_SSRC), self.now);
        self.ues.push((Session::new(settings, self.now), coverage));
        self.call.set_coverage(leg, self.tmgi, true, self.now, &mut self.sent);
        self.call.join(leg, joiner, self.now, &mut self.sent);
    }

    pub(crate) fn lend(&mut self) {
        if self.call.subchannels().count() == 0 {
            self.call.lend(self.tmgi, ([239, 1, 2, 2], 40002).into(), self.now, &mut self.sent);
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        let (end, mut turns) = (self.now + duration, 0);
        loop {
            self.carry_out();
            let ues = self.ues.iter().flat_map(|ue| [ue.0.deadline(), ue.1.deadline()]);
            let arrival = self.on_the_way.front().map(|(at, _)| *at);
            let deadlines = ues.chain([self.call.deadline(), arrival, Some(self.next_beacon)]);
            let Some(next) = earliest(deadlines.clone()).filter(|next| *next <= end) else { break };
            turns = if next <= self.now { turns + 1 } else { 0 };
            let stuck = || deadlines.map(|at| at == Some(next)).collect::<Vec<_>>();
            assert!(turns < SPINNING, "a deadline does not move on: {:?}", stuck());
            self.now = self.now.max(next);
            self.take_turn();
        }
        self.now = end;
    }

    fn take_turn(&mut self) {
        let now = self.now;
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        while let Some((_, packet)) = self.on_the_way.pop_front_if(|(at, _)| *at <= now) {
            self.deliver(&packet);
        }
        if self.next_beacon <= now {
            self.next_beacon = now + BEACON;
            let beacon = ContinuityMessage::Beacon { tmgi: self.tmgi }.to_bytes(BEACON_SSRC);
            self.sent.general_purpose(self.tmgi, &beacon);
        }
        if is_due(self.call.deadline()) {
            self.call.on_timer(now, &mut self.sent);
        }
        for (session, coverage) in &mut self.ues {
            coverage.on_timer(now);
            if is_due(session.deadline()) {
                session.on_timer(now);
            }
        }
    }

    pub(crate) fn deliver(&mut self, Packet { ue, way, bytes }: &Packet) {
        let (leg, now, (session, coverage)) = (LegId(*ue as u32), self.now, &mut self.ues[*ue]);
        _ = match *way {
            Way::Up(Port::Voice) => self.call.on_voice_port(leg, bytes, now, &mut self.sent),
            Way::Up(Port::Floor) => self.call.on_floor_port(leg, bytes, now, &mut self.sent),
            Way::Down(Path::GeneralPurpose) => match coverage.on_datagram(self.tmgi, bytes, now) {
                Ok(Some(_)) => session.on_datagram(Path::GeneralPurpose, bytes, now),
                other => other.map(drop),
            },
            Way::Down(path) => session.on_datagram(path, bytes, now),
        };
    }

    /// Does what the machines ask of their drivers. SIP takes no time.
    fn carry_out(&mut self) {
        let Self { now, call, sent, .. } = self;
        for (ue, (session, coverage)) in self.ues.iter_mut().enumerate() {
            let leg = LegId(ue as u32);
            while let Some(event) = coverage.poll() {
                match event {
                    CoverageEvent::Heard(tmgi) => call.set_coverage(leg, tmgi, true, *now, sent),
                    CoverageEvent::Lost(tmgi) => {
                        session.on_bearer_lost(tmgi, *now);
                        call.set_coverage(leg, tmgi, false, *now, sent);
                    }
                    CoverageEvent::Rejoin(_) => {}
                }
            }
            while let Some(output) = session.poll() {
                match output {
                    Output::Send { port, packet } => {
                        sent.0.push(Packet { ue, way: Way::Up(port), bytes: packet });
                    }
                    Output::Report { tmgi, listening: true, .. } => {
                        _ = call.report_listening(leg, tmgi, *now);
                    }
                    Output::Report { position, .. } => {
                        call.report_not_listening(leg, position.as_ref(), *now, sent);
                    }
                    _ => {}
                }
            }
        }
        while call.poll_event().is_some() {}
        for packet in sent.0.drain(..) {
            let is_unicast = matches!(packet.way, Way::Up(_) | Way::Down(Path::Unicast));
            if self.outages >> (packet.ue + if is_unicast { 0 } else { UES }) & 1 == 0 {
                self.on_the_way.push_back((*now + DELAY, packet.clone()));
            }
            self.history.push(packet);
        }
    }
}
