//! The event loop: stands in for both programs' drivers, and for the clock.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use mcptt_proto::deadline::earliest;
use mcptt_proto::delivery::Port;
use mcptt_proto::server::{Call, CallEvent, LegId, Loan, Pool};
use mcptt_proto::ue::{Coverage, CoverageEvent, Output, Path, Session, SessionSettings};
use mcptt_proto::wire::continuity::ContinuityMessage;
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::{Ssrc, Tmgi};

use crate::checks::Checks;
use crate::ladder::Ladder;
use crate::network::{Cargo, Network, Outgoing, Parcel, Way};
use crate::{Frame, Heard, Setup, Ue, ms};

const BEACON: Duration = ms(250);
const BEACON_SSRC: Ssrc = Ssrc(0xbeac);
/// Steps at one instant beyond which some machine's timer must be stuck.
const SPINNING: u32 = 100_000;

#[derive(Debug)]
pub(crate) struct Bearer {
    pub(crate) tmgi: Tmgi,
    pub(crate) subchannel: SocketAddr,
    pub(crate) pool: Pool,
}

/// One call, with its server, its UEs and two bearers.
#[derive(Debug)]
pub struct Sim {
    pub(crate) setup: Setup,
    pub(crate) rng: Rng,
    origin: Instant,
    pub(crate) time: Duration,
    pub(crate) call: Call,
    call_deadline: Option<Instant>,
    pub(crate) bearers: Vec<Bearer>,
    next_beacon: Duration,
    /// IP bytes on the subchannels.
    pub(crate) bearer_bytes: usize,
    pub(crate) ues: Vec<Ue>,
    pub(crate) network: Network,
    pub(crate) ladder: Ladder,
    /// How much of the ladder a script has read.
    pub(crate) read: usize,
    pub(crate) checks: Checks,
}

impl Sim {
    pub(crate) fn new(setup: Setup, keep_ladder: bool) -> Self {
        // Nothing reads the clock again: this is only something to add durations to.
        let origin = Instant::now();
        let bearer = |number: u8| Bearer {
            tmgi: Tmgi::from_bytes(&[0, 0, number]).expect("three bytes are a TMGI"),
            subchannel: ([239, 1, number, 2], 40002).into(),
            pool: Pool::default(),
        };
        let mut sim = Self {
            rng: Rng::with_seed(setup.seed),
            origin,
            time: Duration::ZERO,
            call: Call::new(setup.call_settings(), Ssrc(0), origin),
            call_deadline: None,
            bearers: vec![bearer(1), bearer(2)],
            next_beacon: Duration::ZERO,
            bearer_bytes: 0,
            ues: setup.users.iter().cloned().map(Ue::new).collect(),
            network: Network::default(),
            ladder: Ladder { kept: keep_ladder, rungs: Vec::new() },
            read: 0,
            checks: Checks::new(&setup),
            setup,
        };
        sim.restart_server();
        sim
    }

    pub(crate) fn now(&self) -> Instant {
        self.origin + self.time
    }

    /// The server forgets everything, and every UE joins the new call.
    pub(crate) fn restart_server(&mut self) {
        self.ladder.note(self.time, None, || "starts".to_owned());
        // Half of all calls have SSRCs that wrap.
        let source = if self.rng.bool() { self.rng.u32(..) } else { u32::MAX - self.rng.u32(..4) };
        self.call = Call::new(self.setup.call_settings(), Ssrc(source), self.now());
        self.checks.on_server_start();
        for bearer in &mut self.bearers {
            bearer.pool = Pool::default();
            bearer.pool.offer(&[bearer.subchannel]);
        }
        (0..self.ues.len()).for_each(|ue| self.stop_ue(ue));
        (0..self.ues.len()).for_each(|ue| self.start_ue(ue));
    }

    /// It dies without a word. The server keeps its leg.
    pub(crate) fn stop_ue(&mut self, index: usize) {
        let ue = &mut self.ues[index];
        (ue.session, ue.microphone, ue.deadline, ue.life) = (None, None, None, ue.life + 1);
        self.checks.on_stop(index);
    }

    /// A new SIP session, which replaces any that the server still has.
    pub(crate) fn start_ue(&mut self, index: usize) {
        self.stop_ue(index);
        self.ladder.note(self.time, Some(index), || "joins".to_owned());
        let (leg, now, call) = (LegId(index as u32), self.now(), self.setup.call_settings());
        self.serve(|call, now, out| call.leave(leg, now, out));
        let ue = &mut self.ues[index];
        let joiner = ue.user.joiner.clone();
        let settings = SessionSettings {
            domain: call.domain,
            group: call.group,
            user: joiner.user.clone(),
            voice: call.voice,
            continuity: joiner
                .continuity
                .then(|| self.call.terms(0, joiner.hears, joiner.unstoppable)),
            ssrc: Ssrc(self.rng.u32(..)),
            floor_ssrc: None,
            keyed_by_voice: ue.user.keyed_by_voice,
            switching: ue.user.switching,
        };
        (ue.session, ue.coverage, ue.joined) =
            (Some(Session::new(settings, now)), Coverage::default(), vec![]);
        for bearer in &self.bearers {
            ue.coverage.announce(bearer.tmgi, Some(BEACON_SSRC), now);
        }
        ue.update_deadline();
        self.checks.on_start(index);
        self.serve(|call, now, out| call.join(leg, joiner, now, out));
    }

    /// Runs for this long, or until a check fails.
    pub(crate) fn advance(&mut self, duration: Duration) {
        let (end, mut steps) = (self.time + duration, 0);
        while self.checks.broken.is_none() {
            let timer = earliest(self.ues.iter().map(|ue| ue.deadline).chain([self.call_deadline]));
            let timer = timer.map_or(Duration::MAX, |at| at.saturating_duration_since(self.origin));
            let arrival = self.network.next_arrival().unwrap_or(Duration::MAX);
            let next = timer.min(arrival).min(self.next_beacon).max(self.time);
            if next > end {
                self.time = end;
                break;
            }
            steps = if next == self.time { steps + 1 } else { 0 };
            self.checks.require(steps < SPINNING, || "a timer fires again and again".to_owned());
            self.time = next;
            if arrival <= next {
                self.network.take().into_iter().for_each(|parcel| self.deliver(parcel));
            } else if self.next_beacon <= next {
                self.send_beacons();
            } else {
                self.fire_timers();
            }
        }
        self.checks.on_time(&self.call, &self.ues, self.time);
        self.ladder.kept &= self.checks.broken.is_none();
    }

    fn send_beacons(&mut self) {
        self.next_beacon = self.time + BEACON;
        for tmgi in [self.bearers[0].tmgi, self.bearers[1].tmgi] {
            let beacon = ContinuityMessage::Beacon { tmgi }.to_bytes(BEACON_SSRC);
            self.broadcast(Way::GeneralPurpose(tmgi), &beacon.into());
        }
        self.checks.on_time(&self.call, &self.ues, self.time);
    }

    fn fire_timers(&mut self) {
        let now = self.now();
        let due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        if due(self.call_deadline) {
            self.serve(|call, now, out| call.on_timer(now, out));
        }
        for index in 0..self.ues.len() {
            let ue = &mut self.ues[index];
            if due(ue.microphone) {
                let frame = Frame { talker: index, number: ue.spoken };
                (ue.microphone, ue.spoken) = (Some(now + ms(20)), ue.spoken + 1);
                self.act(index, |session, now| _ = session.speak(&frame.to_rtp(), now));
            } else if due(ue.deadline) {
                ue.coverage.on_timer(now);
                self.act(index, Session::on_timer);
            }
        }
    }

    fn deliver(&mut self, parcel: Parcel) {
        let (index, leg, now) = (parcel.ue, LegId(parcel.ue as u32), self.now());
        if parcel.life != self.ues[index].life {
            return;
        }
        self.checks.on_arrival(&parcel, self.time);
        match parcel.cargo {
            Cargo::Packet(Way::Up(port), packet) => self.serve(|call, now, out| {
                _ = match port {
                    Port::Voice => call.on_voice_port(leg, &packet, now, out),
                    Port::Floor => call.on_floor_port(leg, &packet, now, out),
                }
            }),
            Cargo::Packet(way, packet) => {
                let ue = &mut self.ues[index];
                let path = match way {
                    Way::GeneralPurpose(tmgi) => {
                        let map = ue.coverage.on_datagram(tmgi, &packet, now).ok().flatten();
                        map.map(|_| Path::GeneralPurpose)
                    }
                    Way::Subchannel(tmgi, to) => (ue.joined.iter())
                        .find(|(_, subchannel)| subchannel.address == to.ip())
                        .map(|_| Path::Subchannel(tmgi)),
                    _ => Some(Path::Unicast),
                };
                self.act(index, |session, now| {
                    _ = path.map(|p| session.on_datagram(p, &packet, now))
                });
            }
            Cargo::Coverage { tmgi, heard } => {
                self.serve(|call, now, out| call.set_coverage(leg, tmgi, heard, now, out));
            }
            Cargo::Report { tmgi, listening: true, .. } => {
                self.serve(|call, now, _| _ = call.report_listening(leg, tmgi, now));
            }
            Cargo::Report { position, .. } => {
                self.serve(|call, now, out| {
                    call.report_not_listening(leg, position.as_ref(), now, out)
                });
            }
        }
        self.checks.on_handled();
    }

    /// Gives the server an input, and sends what it sends.
    pub(crate) fn serve(&mut self, input: impl FnOnce(&mut Call, Instant, &mut Outgoing)) {
        let (now, mut out) = (self.now(), Outgoing::default());
        input(&mut self.call, now, &mut out);
        self.dispatch(out);
    }

    fn dispatch(&mut self, out: Outgoing) {
        for (ue, way, packet) in out.0 {
            self.checks.on_server_sent(&packet, self.time);
            match ue {
                Some(ue) => self.send(ue, way, &packet),
                None => self.broadcast(way, &packet),
            }
        }
        while let Some(event) = self.call.poll_event() {
            let group = self.setup.call_settings().group;
            match event {
                CallEvent::Demand { tmgi, demand } => {
                    self.lend(tmgi, |pool| pool.set_demand(&group, demand))
                }
                CallEvent::Returned { tmgi } => self.lend(tmgi, |pool| pool.returned(&group)),
                CallEvent::Talkers => {}
                event => self.ladder.note(self.time, None, || format!("{event:?}")),
            }
        }
        self.call_deadline = self.call.deadline();
    }

    pub(crate) fn lend(&mut self, tmgi: Tmgi, change: impl FnOnce(&mut Pool) -> Vec<Loan>) {
        let bearer = self.bearers.iter_mut().find(|bearer| bearer.tmgi == tmgi);
        for loan in bearer.map(|bearer| change(&mut bearer.pool)).unwrap_or_default() {
            self.serve(|call, now, out| match loan {
                Loan::Lend(_, voice) => call.lend(tmgi, voice, now, out),
                Loan::Recall(_) => call.recall(tmgi, now, out),
            });
        }
    }

    /// Gives a UE's session an input, and does what it asks.
    pub(crate) fn act(&mut self, index: usize, input: impl FnOnce(&mut Session, Instant)) {
        let now = self.now();
        let Some(mut session) = self.ues[index].session.take() else { return };
        input(&mut session, now);
        while let Some(event) = self.ues[index].coverage.poll() {
            match event {
                CoverageEvent::Heard(tmgi) => {
                    self.signal(index, Cargo::Coverage { tmgi, heard: true })
                }
                CoverageEvent::Lost(tmgi) => {
                    session.on_bearer_lost(tmgi, now);
                    self.signal(index, Cargo::Coverage { tmgi, heard: false });
                }
                CoverageEvent::Rejoin(_) => {}
            }
        }
        while let Some(output) = session.poll() {
            self.obey(index, output);
        }
        self.ues[index].session = Some(session);
        self.ues[index].update_deadline();
    }

    fn obey(&mut self, index: usize, output: Output) {
        let (ue, at) = (&mut self.ues[index], self.time);
        match output {
            Output::Send { port, packet } => {
                self.checks.on_ue_sent(index, &packet, at);
                self.send(index, Way::Up(port), &packet.into());
            }
            Output::Play { packet, .. } => {
                let heard = Rtp::parse(&packet).ok().and_then(|rtp| {
                    Some(Heard {
                        frame: Frame::of(&rtp)?,
                        at,
                        ssrc: rtp.ssrc,
                        sequence: rtp.sequence,
                    })
                });
                self.checks.on_heard(index, heard.map(|heard| heard.frame));
                ue.heard.extend(heard);
            }
            Output::Join { tmgi, subchannel } => {
                ue.joined.retain(|(joined, _)| *joined != tmgi);
                ue.joined.push((tmgi, subchannel));
                self.ladder.note(at, Some(index), || format!("joins the subchannel on {tmgi}"));
            }
            Output::Leave { tmgi } => ue.joined.retain(|(joined, _)| *joined != tmgi),
            Output::Report { tmgi, listening, position } => {
                self.signal(index, Cargo::Report { tmgi, listening, position });
            }
            Output::Event(event) => {
                self.ladder.note(at, Some(index), || format!("{event:?}"));
                self.checks.on_event(index, &event);
                ue.events.push((at, event));
            }
            Output::BurstEnded { .. } | Output::ServerSilent => {}
        }
    }
}
