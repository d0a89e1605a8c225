//! Drives a call by chance: a random group, random users and random faults, all from one seed.

use std::fmt;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use mcptt_proto::Priority;
use mcptt_proto::delivery::Channel;
use mcptt_proto::server::{LegId, Preempt};
use mcptt_proto::terms::{Hears, Urgency};
use mcptt_proto::ue::{Event, FloorState, Press};

use crate::network::Way;
use crate::{Link, Setup, Sim, User, ms, secs};

/// Once faults stop, each agent and the server agree within this time; and once every user has let
/// go, so does each standard client.
pub const AGREE_WITHIN: Duration = secs(5);
const NAMES: [&str; 6] = ["alice", "bob", "carol", "dave", "erin", "frank"];

/// What the seeds have covered.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub seeds: u64,
    pub grants: u64,
    pub queued: u64,
    pub denials: u64,
    pub timeouts: u64,
    pub revokes: u64,
    pub switches: u64,
    /// Frames that a listener was owed, and was checked to have heard.
    pub frames_audited: u64,
}

impl Tally {
    fn add(self, other: Self) -> Self {
        Self {
            seeds: self.seeds + other.seeds,
            grants: self.grants + other.grants,
            queued: self.queued + other.queued,
            denials: self.denials + other.denials,
            timeouts: self.timeouts + other.timeouts,
            revokes: self.revokes + other.revokes,
            switches: self.switches + other.switches,
            frames_audited: self.frames_audited + other.frames_audited,
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub seed: u64,
    pub broken: String,
    pub ladder: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, broken, ladder } = self;
        writeln!(f, "{ladder}\nseed {seed}: {broken}")?;
        write!(f, "every packet: cargo run --release -p mcptt-sim -- --seed {seed}")
    }
}

/// Runs one seed.
pub fn explore(seed: u64) -> Result<Tally, Failure> {
    let (sim, tally) = run(seed, false);
    match sim.checks.broken {
        None => Ok(tally),
        Some(broken) => Err(Failure { seed, broken, ladder: ladder(&run(seed, true).0, false) }),
    }
}

/// The whole ladder of one seed.
pub fn trace(seed: u64) -> Result<String, Failure> {
    let (sim, _) = run(seed, true);
    let ladder = ladder(&sim, true);
    match sim.checks.broken {
        None => Ok(ladder),
        Some(broken) => Err(Failure { seed, broken, ladder }),
    }
}

/// Runs seeds on every core, until one fails.
pub fn explore_all(seeds: Range<u64>) -> Result<Tally, Failure> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let failed = AtomicBool::new(false);
    let work = |core: usize| {
        let own = seeds.clone().skip(core).step_by(cores);
        own.take_while(|_| !failed.load(Ordering::Relaxed))
            .try_fold(Tally::default(), |tally, seed| Ok(tally.add(explore(seed)?)))
            .inspect_err(|_: &Failure| failed.store(true, Ordering::Relaxed))
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|core| scope.spawn(move || work(core))).collect();
        workers.into_iter().try_fold(Tally::default(), |tally, worker| {
            Ok(tally.add(worker.join().expect("a seed's panic is caught where it runs")?))
        })
    })
}

fn ladder(sim: &Sim, all: bool) -> String {
    let users: String = sim.setup.users.iter().map(|user| format!("{:?}\n", user.joiner)).collect();
    let (floor, delivery) = (&sim.setup.floor, &sim.setup.delivery);
    format!("{floor:?}\n{delivery:?}\n{users}\n{}", sim.ladder.render(&sim.ues, all))
}

fn run(seed: u64, keep_ladder: bool) -> (Sim, Tally) {
    let mut rng = Rng::with_seed(seed);
    let mut sim = Sim::new(random_setup(&mut rng), keep_ladder);
    let mut tally = Tally { seeds: 1, ..Tally::default() };
    let story = catch_unwind(AssertUnwindSafe(|| {
        sim.storm(&mut rng);
        sim.calm();
        sim.last_word(&mut rng);
        tally.frames_audited = sim.checks.audit_voice() as u64;
    }));
    sim.checks.require(story.is_ok(), || "a machine panicked".to_owned());
    for (_, event) in sim.ues.iter().flat_map(|ue| &ue.events) {
        *match event {
            Event::Granted { .. } => &mut tally.grants,
            Event::Queued { .. } => &mut tally.queued,
            Event::Denied { .. } => &mut tally.denials,
            Event::Timeout => &mut tally.timeouts,
            Event::Revoked { .. } => &mut tally.revokes,
            Event::Switched { .. } => &mut tally.switches,
            _ => continue,
        } += 1;
    }
    (sim, tally)
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn one_in(rng: &mut Rng, odds: u8) -> bool {
    rng.u8(..odds) == 0
}

fn random_setup(rng: &mut Rng) -> Setup {
    let count = rng.usize(3..=NAMES.len() - 1) + usize::from(one_in(rng, 8));
    let mut setup = Setup::of((0..count).map(|index| {
        let hears =
            pick(rng, &[Hears::Overriding, Hears::Overriding, Hears::Overridden, Hears::Both]);
        let mut user =
            User::named(NAMES[index]).priority(pick(rng, &[10, 10, 50, 95, 99])).hears(hears);
        user.cell = pick(rng, &[None, Some(0), Some(0), Some(0), Some(1)]);
        user.switching.hold = pick(rng, &[ms(100), secs(3)]);
        // The first is an ordinary agent, so that someone can have the last word.
        match if index == 0 { u8::MAX } else { rng.u8(..12) } {
            0..=2 => user.standard().with(|joiner| joiner.queueing = rng.bool() || rng.bool()),
            3 => user.gateway(),
            4 if rng.bool() => user.with(|joiner| joiner.receive_only = true),
            4 => User { keyed_by_voice: true, ..user },
            _ => user,
        }
    }));
    setup.seed = rng.u64(..);
    setup.floor.queueing = !one_in(rng, 3);
    setup.floor.queue_limit = pick(rng, &[1, 64, 64]);
    setup.floor.max_talk = pick(rng, &[Some(ms(700)), Some(secs(2)), Some(secs(30)), None]);
    setup.floor.retry_after = pick(rng, &[ms(0), ms(400), secs(1)]);
    setup.floor.max_talkers = pick(rng, &[1, 1, 1, 2, 3]);
    setup.floor.preempt_from = pick(rng, &[None, Some(Priority(50)), Some(Priority(90))]);
    setup.floor.preempt = pick(rng, &[Preempt::Revoke, Preempt::Override]);
    setup.floor.overridden_is_heard = one_in(rng, 4);
    setup.floor.end_of_media = pick(rng, &[secs(1), secs(4)]);
    setup.delivery.min_listeners = rng.usize(1..=2);
    setup.delivery.repair = !one_in(rng, 10);
    // Decoding parity takes longer than all the rest of a seed.
    setup.delivery.fec.max_parity = if one_in(rng, 16) { 3 } else { 0 };
    setup
}

fn random_link(rng: &mut Rng, loss: &[f32]) -> Link {
    Link {
        jitter: ms(pick(rng, &[0, 0, 10, 60])),
        loss: pick(rng, loss),
        duplication: pick(rng, &[0.0, 0.0, 0.1]),
        ..Link::delayed(ms(pick(rng, &[1, 1, 20, 50, 120])))
    }
}

impl Sim {
    /// Users press, talk and let go at random, while links fail and programs crash.
    fn storm(&mut self, rng: &mut Rng) {
        // Only a UE whose unicast can be relied on is owed every frame, so half of them keep one.
        let hostile: Vec<bool> = self.ues.iter().map(|_| rng.bool()).collect();
        for (ue, &hostile) in hostile.iter().enumerate() {
            if !one_in(rng, 3) {
                self.spoil_unicast(ue, hostile, rng);
            }
        }
        self.advance(ms(rng.u64(..900)));
        let pace = pick(rng, &[60, 200, 500]);
        for _ in 0..rng.u32(8..24) {
            let ue = rng.usize(..self.ues.len());
            match rng.u8(..40) {
                0..=23 => self.use_button(ue, rng),
                24..=25 => self.set_microphone(ue, self.ues[ue].microphone.is_none()),
                26..=28 => self.spoil_unicast(ue, hostile[ue], rng),
                29..=32 => {
                    let batch = ms(pick(rng, &[0, 0, 80]));
                    let link = Link { batch, ..random_link(rng, &[0.0, 0.05, 0.3, 1.0, 1.0]) };
                    self.ladder.note(self.time, Some(ue), || format!("bearer {link:?}"));
                    self.ues[ue].bearer = link;
                }
                33 => {
                    let cell = pick(rng, &[None, Some(0), Some(1)]);
                    self.ladder.note(self.time, Some(ue), || format!("moves to cell {cell:?}"));
                    self.ues[ue].user.cell = cell;
                    self.checks.on_link(ue, Way::GeneralPurpose(self.bearers[0].tmgi), &Link::DEAD);
                }
                34 => self.suspend(0, rng.bool()),
                35 => self.revoke(),
                36 => self.declare_by(
                    ue,
                    pick(rng, &[Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency]),
                ),
                37 if rng.bool() => self.stop_ue(ue),
                37 => self.hang_up(ue),
                38 => self.start_ue(ue),
                _ if one_in(rng, 4) => self.restart_server(),
                _ => self.advance(ms(rng.u64(..4500))),
            }
            self.advance(ms(rng.u64(..pace)));
        }
    }

    fn use_button(&mut self, ue: usize, rng: &mut Rng) {
        let pressed = self.ues[ue].session.as_ref().is_some_and(|session| session.is_pressed());
        if (pressed || self.ues[ue].microphone.is_some()) && !one_in(rng, 8) {
            return self.let_go(ue);
        }
        if !self.ues[ue].user.keyed_by_voice || one_in(rng, 8) {
            let priority = one_in(rng, 4).then(|| Priority(rng.u8(..)));
            self.push_button(ue, Press { priority, ..Press::default() });
        }
        self.set_microphone(ue, !one_in(rng, 6));
    }

    fn spoil_unicast(&mut self, ue: usize, hostile: bool, rng: &mut Rng) {
        let mut link = || match hostile {
            true => random_link(rng, &[0.0, 0.1, 0.3, 0.6, 1.0]),
            false => Link { loss_spacing: ms(700), ..random_link(rng, &[0.0, 0.2]) },
        };
        let (up, down) = (link(), link());
        self.ladder.note(self.time, Some(ue), || format!("up {up:?}, down {down:?}"));
        (self.ues[ue].up, self.ues[ue].down) = (up, down);
    }

    /// Faults stop. Users carry on as they are until all agents agree, and then let go.
    fn calm(&mut self) {
        self.ladder.note(self.time, None, || "FAULTS STOP".to_owned());
        for ue in 0..self.ues.len() {
            self.ues[ue].set_unicast(Link::LAN);
            self.ues[ue].bearer = Link::LAN;
            if self.ues[ue].session.is_none() {
                self.start_ue(ue);
            }
        }
        self.await_agreement(|sim, ue| !sim.ues[ue].user.joiner.continuity || sim.agrees(ue));
        (0..self.ues.len()).for_each(|ue| self.let_go(ue));
        self.await_agreement(|sim, ue| {
            sim.agrees(ue) && sim.ues[ue].status().floor == FloorState::HasNoPermission
        });
    }

    /// Agreement must hold twice, further apart than any packet can still be under way.
    fn await_agreement(&mut self, agrees: impl Fn(&Self, usize) -> bool) {
        let (start, mut agreed_since) = (self.time, None);
        while self.checks.broken.is_none() {
            let dissenter = (0..self.ues.len()).find(|&ue| !agrees(self, ue));
            agreed_since = dissenter.is_none().then(|| agreed_since.unwrap_or(self.time));
            if agreed_since.is_some_and(|since| since + ms(350) <= self.time) {
                return;
            }
            if let Some(ue) = dissenter.filter(|_| start + AGREE_WITHIN < self.time) {
                let (name, status) = (self.ues[ue].name(), self.ues[ue].status());
                let server = format!("talkers {:?}, queue {:?}", self.talkers(), self.queue());
                let what = format!("{name} disagrees with the server ({server}): {status:?}");
                self.checks.require(false, || what);
            }
            self.advance(ms(175));
        }
    }

    fn agrees(&self, index: usize) -> bool {
        let (ue, leg) = (&self.ues[index], LegId(index as u32));
        let (status, talkers) = (ue.status(), self.talkers());
        let (talking, queued) = (talkers.contains(&ue.name()), self.call.queue().any(|l| l == leg));
        let floor = match status.floor {
            FloorState::HasPermission | FloorState::PendingRevoke => talking,
            FloorState::Queued | FloorState::PendingRequest => queued,
            // An overridden gateway talks without a grant.
            FloorState::HasNoPermission => {
                !queued && (!talking || ue.user.joiner.unstoppable && ue.microphone.is_some())
            }
            FloorState::PendingRelease => false,
        };
        let same_talkers = status.talkers.len() == talkers.len()
            && status.talkers.iter().all(|talker| talkers.contains(&talker.as_str()));
        let same_channel = (status.channel == Channel::Mbms) == self.call.listening(leg).is_some();
        floor && (!ue.user.joiner.continuity || same_talkers && same_channel)
    }

    /// The floor can be had, and every frame that is owed has arrived by the end.
    fn last_word(&mut self, rng: &mut Rng) {
        let start = self.time;
        while self.checks.broken.is_none() && self.talkers() != [NAMES[0]] {
            let in_time = self.time < start + self.setup.floor.retry_after + secs(2);
            self.checks.require(in_time, || "the floor cannot be had".to_owned());
            self.push_button(0, Press::default());
            self.advance(ms(100));
        }
        self.set_microphone(0, true);
        self.advance(ms(rng.u64(20..100)));
        self.let_go(0);
        let end = self.time + secs(3);
        self.advance(ms(20));
        while self.time < end && self.checks.broken.is_none() && !self.checks.is_voice_complete() {
            self.advance(ms(200));
        }
    }
}
