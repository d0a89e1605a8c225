//! Decides what the faults in force do to each packet on one way of one host's link.

use std::collections::HashMap;

use crate::testbed::clock::{Ms, ms};
use crate::testbed::plan::{Plan, Window};
use crate::testbed::scenario::{Fault, FaultPath, Percent, Scenario};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Up,
    Down,
    Bearer(usize),
}

#[derive(Debug)]
pub(super) struct Impairment<'a> {
    faults: &'a [Fault],
    windows: Vec<Window>,
    /// Whether the way is open at the start, and while each move lasts.
    covered: bool,
    moves: Vec<(Window, bool)>,
    random: fastrand::Rng,
    /// For each fault with runs of loss, whether it lost the last packet.
    losing: HashMap<usize, bool>,
    last_due: Ms,
}

impl<'a> Impairment<'a> {
    pub(super) fn new(scenario: &'a Scenario, plan: &Plan, host: usize, way: Way) -> Self {
        let is_this = |name: &String| scenario.bearer(name).map(Way::Bearer) == Some(way);
        let applies = |fault: &Fault| match (fault.path, way) {
            (FaultPath::Bearer, Way::Bearer(_)) => fault.bearer.as_ref().is_none_or(is_this),
            (FaultPath::Unicast | FaultPath::Uplink, Way::Up) => true,
            (FaultPath::Unicast | FaultPath::Downlink, Way::Down) => true,
            _ => false,
        };
        let (lane, unicast) = match way {
            Way::Up => (0, true),
            Way::Down => (1, true),
            Way::Bearer(bearer) => (2 + bearer, false),
        };
        let covers = |bearers: &Vec<String>| unicast || bearers.iter().any(is_this);
        let faults = &scenario.faults;
        let moves = plan
            .windows_of(host)
            .filter_map(|window| Some((*window, covers(faults[window.fault].move_to.as_ref()?))));
        let seed = scenario.seed ^ ((host as u64 + 1) << 48) ^ ((lane as u64) << 40);
        Self {
            faults,
            windows: plan.windows_of(host).filter(|w| applies(&faults[w.fault])).copied().collect(),
            covered: scenario.hosts[host].coverage.as_ref().is_some_and(covers),
            moves: moves.collect(),
            random: fastrand::Rng::with_seed(seed).fork(),
            losing: HashMap::new(),
            last_due: 0.0,
        }
    }

    /// When a packet that came at `arrived`, which is `place` on the timeline, is to leave, and in
    /// how many copies. `met` counts the packets that each fault has seen.
    pub(super) fn fate(&mut self, arrived: Ms, place: Ms, met: &mut [u64]) -> (Ms, usize) {
        let moved = self.moves.iter().rfind(|(window, _)| window.covers(place));
        if !moved.map_or(self.covered, |&(_, covered)| covered) {
            return (arrived, 0);
        }
        let (mut due, mut copies, mut lost, mut in_order) = (arrived, 1, false, true);
        for window in self.windows.iter().filter(|window| window.covers(place)) {
            let fault = &self.faults[window.fault];
            met[window.fault] += 1;
            let losing = self.losing.entry(window.fault).or_default();
            *losing = self.random.f64() < chance_of_loss(fault, *losing);
            lost |= fault.blackout || *losing;
            due += fault.delay.map_or(0.0, ms);
            if let Some(batch) = fault.batch.map(ms) {
                due = (due / batch).ceil() * batch;
            }
            due += self.random.f64() * fault.jitter.map_or(0.0, ms);
            copies += usize::from(self.random.f64() < share(fault.duplicate));
            in_order &= !fault.reorder;
        }
        if lost {
            return (arrived, 0);
        }
        self.last_due = self.last_due.max(due);
        (if in_order { self.last_due } else { due }, copies)
    }
}

fn share(percent: Option<Percent>) -> f64 {
    percent.map_or(0.0, |Percent(percent)| percent / 100.0)
}

/// Runs of loss follow Gilbert's two-state model, set to the given mean loss and mean run.
fn chance_of_loss(fault: &Fault, lost_the_last: bool) -> f64 {
    let loss = share(fault.loss);
    match fault.burst.map(f64::from) {
        None => loss,
        Some(run) if lost_the_last => 1.0 - 1.0 / run,
        Some(run) => loss / (run * (1.0 - loss)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fates of a packet every 20 ms for 400 s, on one way to Bob.
    fn fates(rest: &str, way: Way) -> Vec<(Ms, usize)> {
        let scenario = Scenario::of_two(rest).unwrap();
        let mut link = Impairment::new(&scenario, &Plan::new(&scenario), 1, way);
        (0..20_000).map(|n| f64::from(n) * 20.0).map(|at| link.fate(at, at, &mut [0; 2])).collect()
    }

    fn lost(fates: &[(Ms, usize)]) -> Vec<usize> {
        (0..fates.len()).filter(|&n| fates[n].1 == 0).collect()
    }

    #[test]
    fn a_blackout_takes_only_its_own_host_path_and_time() {
        let blackout =
            |host| format!("faults: [{{at: 1s, for: 60ms, blackout: on, hosts: {host}}}]");
        assert_eq!(lost(&fates(&blackout("bob"), Way::Bearer(0))), [50, 51, 52]);
        assert!(lost(&fates(&blackout("bob"), Way::Down)).is_empty());
        assert!(lost(&fates(&blackout("alice"), Way::Bearer(0))).is_empty());
    }

    #[test]
    fn loss_has_the_given_share_and_run_length_and_follows_the_seed() {
        let text = "faults: [{loss: 10%, burst: 4}]";
        let gone = lost(&fates(text, Way::Bearer(0)));
        let runs = gone.chunk_by(|a, b| a + 1 == *b).count();
        assert!((1700..2300).contains(&gone.len()), "{}", gone.len());
        assert!((3.5..4.5).contains(&(gone.len() as f64 / runs as f64)));
        assert_eq!(gone, lost(&fates(text, Way::Bearer(0))));
        assert_ne!(gone, lost(&fates(&format!("seed: 2\n{text}"), Way::Bearer(0))));
    }

    #[test]
    fn delay_batches_and_duplicates_add_up() {
        let text = "faults: [{path: uplink, delay: 30ms, batch: 80ms, duplicate: 100%}]";
        assert_eq!(fates(text, Way::Up)[1..4], [(80.0, 2), (80.0, 2), (160.0, 2)]);
    }

    #[test]
    fn jitter_keeps_the_order_unless_told_not_to() {
        assert!(fates("faults: [{jitter: 50ms}]", Way::Bearer(0)).is_sorted());
        assert!(!fates("faults: [{jitter: 50ms, reorder: true}]", Way::Bearer(0)).is_sorted());
    }

    #[test]
    fn a_move_trades_one_bearer_for_another() {
        let text = "bearers: [{id: a}, {id: b}]\nfaults: [{at: 1s, move_to: b}]";
        assert_eq!(lost(&fates(text, Way::Bearer(0))), Vec::from_iter(50..20_000));
        assert_eq!(lost(&fates(text, Way::Bearer(1))), Vec::from_iter(0..50));
        assert!(lost(&fates(text, Way::Down)).is_empty());
    }
}
