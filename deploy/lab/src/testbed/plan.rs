//! A scenario laid out in time: each repeat written out, and each name turned into an index.

use serde::Serialize;

use super::clock::{Ms, ms};
use super::scenario::{Repeat, Scenario};

pub(super) const FRAME: Ms = 20.0;
/// How long a run goes on after the last thing in it, for late frames and switches.
const TAIL: Ms = 1500.0;

#[derive(Debug)]
pub(super) struct Plan {
    /// By their start.
    pub bursts: Vec<Burst>,
    /// By their start.
    pub windows: Vec<Window>,
    /// By their start.
    pub outages: Vec<Downtime>,
    pub length: Ms,
}

#[derive(Debug)]
pub(super) struct Burst {
    /// Its entry under `talk`.
    pub talk: usize,
    pub host: usize,
    pub group: usize,
    pub at: Ms,
    pub frames: u32,
}

/// A time during which one fault is in force for one host.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(super) struct Window {
    pub fault: usize,
    pub host: usize,
    pub from: Ms,
    pub until: Ms,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Downtime {
    pub outage: usize,
    /// Which of its repeats this is.
    pub turn: usize,
    pub from: Ms,
    pub until: Ms,
}

impl Burst {
    pub(super) fn end(&self) -> Ms {
        self.at + f64::from(self.frames) * FRAME
    }
}

impl Window {
    pub(super) fn covers(&self, place: Ms) -> bool {
        (self.from..self.until).contains(&place)
    }
}

impl Plan {
    /// Names that the scenario does not list have been refused before this.
    pub(super) fn new(scenario: &Scenario) -> Self {
        let mut random = fastrand::Rng::with_seed(scenario.seed);
        let mut bursts = Vec::new();
        for (index, talk) in scenario.talk.iter().enumerate() {
            let group = talk.group.as_ref().and_then(|id| scenario.group(id));
            let Some((host, group)) = scenario.host(&talk.who).zip(group) else { continue };
            let frames = (ms(talk.length) / FRAME) as u32;
            let burst = |at| Burst { talk: index, host, group, at, frames };
            bursts.extend(starts(ms(talk.at), talk.repeat, &mut random).into_iter().map(burst));
        }

        let mut windows = Vec::new();
        for (index, fault) in scenario.faults.iter().enumerate() {
            let shared = random.fork();
            for host in fault.hosts.iter().filter_map(|id| scenario.host(id)) {
                // Each host meets a fault at a phase of its own, but a suspension is one event.
                let mut random =
                    if fault.suspend.is_some() { shared.clone() } else { random.fork() };
                for from in starts(fault.at.map_or(Ms::MIN, ms), fault.repeat, &mut random) {
                    let until = fault.length.map_or(Ms::MAX, |length| from + ms(length));
                    windows.push(Window { fault: index, host, from, until });
                }
            }
        }
        let mut outages = Vec::new();
        for (index, outage) in scenario.outages.iter().enumerate() {
            for (turn, from) in
                starts(ms(outage.at), outage.repeat, &mut random).into_iter().enumerate()
            {
                let until = outage.length.map_or(Ms::MAX, |length| from + ms(length));
                outages.push(Downtime { outage: index, turn, from, until });
            }
        }
        outages.sort_by(|a, b| a.from.total_cmp(&b.from));
        bursts.sort_by(|a, b| a.at.total_cmp(&b.at));
        windows.sort_by(|a, b| a.from.total_cmp(&b.from));

        let spans = windows
            .iter()
            .map(|w| (w.from, w.until))
            .chain(outages.iter().map(|o| (o.from, o.until)));
        let edges = spans.map(|(from, until)| if until < Ms::MAX { until } else { from });
        let last = bursts.iter().map(Burst::end).chain(edges).fold(0.0, Ms::max);
        Self { bursts, windows, outages, length: scenario.duration.map_or(last + TAIL, ms) }
    }

    pub(super) fn windows_of(&self, host: usize) -> impl Iterator<Item = &Window> {
        self.windows.iter().filter(move |window| window.host == host)
    }
}

fn starts(first: Ms, repeat: Option<Repeat>, random: &mut fastrand::Rng) -> Vec<Ms> {
    let Some(Repeat { times, every, vary }) = repeat else { return vec![first] };
    (0..times).map(|time| first + f64::from(time) * ms(every) + random.f64() * ms(vary)).collect()
}
