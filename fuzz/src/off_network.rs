//! Off-network datagrams: into the group's protection, and into a live call of three whose timers run.
//!
//! The input is steps. Each is a byte for what to do, one for the participant, and its arguments.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use mcptt_proto::srtp::{GroupKey, GroupProtection};
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::ue::Press;
use mcptt_proto::ue::off_network::{FloorRules, Output, Participant, Port, Settings};
use mcptt_proto::{Domain, Priority};

use crate::call::voice;
use crate::{Input, ms, with_length};

const MAX_STEPS: usize = 48;
const PORTS: [Port; 3] = [Port::Voice, Port::Floor, Port::Call];
static KEY: LazyLock<GroupKey> = LazyLock::new(|| GroupKey::derive("secret", &Domain::default()));

const WAIT: u8 = 0;
const PRESS: u8 = 1;
const RELEASE: u8 = 2;
const SPEAK: u8 = 3;
const INJECT: u8 = 4;
/// A recent datagram arrives again with one byte changed.
const TAMPER: u8 = 5;

struct Air {
    crew: Vec<Participant>,
    sent: Vec<(Port, Vec<u8>)>,
    now: Instant,
}

impl Air {
    fn new() -> Self {
        let (domain, now) = (Domain::default(), Instant::now());
        let participant = |seed: u64| {
            let settings = Settings {
                domain: domain.clone(),
                group: domain.group("fire").expect("an ID"),
                user: domain.user(&format!("ue{seed}")).expect("an ID"),
                members: Default::default(),
                address: ([239, 9, 0, 1], 41000).into(),
                voice: VoiceFormat::default(),
                priority: Priority(1),
                floor: FloorRules { queueing: true, queue_limit: 2, max_talk: Some(ms(3000)) },
                unreachable_after: ms(2000),
                keyed_by_voice: false,
                seed,
                unix_time: 1_800_000_000,
            };
            Participant::new(settings, now)
        };
        Self { crew: (0..3).map(participant).collect(), sent: Vec::new(), now }
    }

    fn carry(&mut self) {
        let mut carried = 0;
        while let Some((from, output)) =
            self.crew.iter_mut().enumerate().find_map(|(at, one)| Some((at, one.poll()?)))
        {
            let Output::Send { port, packet } = output else { continue };
            carried += 1;
            assert!(carried < 10_000, "they answer one another for ever");
            for (_, other) in self.crew.iter_mut().enumerate().filter(|(at, _)| *at != from) {
                _ = other.on_datagram(port, &packet, self.now);
            }
            self.sent.push((port, packet));
        }
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..100_000 {
            self.carry();
            let next = self.crew.iter().filter_map(Participant::deadline).min();
            let Some(next) = next.filter(|next| *next <= end) else { return self.now = end };
            self.now = self.now.max(next);
            self.crew.iter_mut().for_each(|one| one.on_timer(self.now));
        }
        panic!("a timer sticks");
    }
}

pub fn run(input: &[u8]) {
    let (mut input, mut air, mut spoken) = (Input(input), Air::new(), 0);
    let mut protection = GroupProtection::new(KEY.clone());
    air.run_for(ms(1000));
    for _ in 0..MAX_STEPS {
        if input.0.is_empty() {
            break;
        }
        let (action, who) = (input.byte() % (TAMPER + 1), usize::from(input.byte()) % 3);
        match action {
            WAIT => air.run_for(ms(u64::from(input.byte()).pow(2) / 12)),
            PRESS => air.crew[who].press(Press::default(), air.now),
            RELEASE => air.crew[who].release(air.now),
            SPEAK => {
                spoken += 1;
                _ = air.crew[who].speak(&voice(spoken), air.now);
            }
            INJECT => {
                let (port, packet) = (PORTS[usize::from(input.byte()) % 3], input.packet());
                assert!(protection.open(packet).is_err(), "opened, but never sealed");
                assert!(protection.open_call_message(packet).is_err(), "opened, but never sealed");
                _ = air.crew[who].on_datagram(port, packet, air.now);
            }
            _ => {
                let recent = air.sent.iter().rev().nth(input.byte().into()).cloned();
                let Some((port, mut packet)) = recent else { continue };
                let place = usize::from(input.byte()) % packet.len();
                packet[place] ^= input.byte();
                _ = air.crew[who].on_datagram(port, &packet, air.now);
            }
        }
        air.run_for(ms(20));
    }
    air.run_for(ms(500));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let talk = [PRESS, 0, WAIT, 0, 60, SPEAK, 0, PRESS, 1, WAIT, 0, 40, SPEAK, 0, RELEASE, 0];
    let mut air = Air::new();
    air.run_for(ms(1000));
    air.crew[0].press(Press::default(), air.now);
    air.run_for(ms(300));
    let injected = air.sent.iter().map(|(port, packet)| {
        [&talk[..], &[INJECT, 2, *port as u8], &with_length(packet), &[TAMPER, 1, 0, 9, 1]].concat()
    });
    injected.collect()
}
