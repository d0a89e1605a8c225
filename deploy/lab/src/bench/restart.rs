//! The server is killed and started again under a crowd of whole agents.

use std::time::Instant;

use super::{Options, Row};
use crate::load::{Members, Plan};

/// The groups whose members have coverage. Beacons and heartbeats for all would take both cores.
const ON_MBMS: usize = 25;

/// Gives seconds, and the cores that the server and the agents used meanwhile.
fn measure(options: &Options) -> anyhow::Result<([f64; 3], Option<String>)> {
    let mut plan = Plan::default();
    for group in 0..options.crowd(500) {
        let (mbms, unicast) = if group < options.crowd(ON_MBMS) { (20, 0) } else { (0, 20) };
        plan.add_group(Members { mbms, unicast, ..Members::default() });
    }
    let mut trial = options.trial(plan)?;
    trial.gather(true)?;
    trial.tally(None)?;
    let killed = Instant::now();
    trial.site.restart()?;
    let start = trial.mark()?;
    let back = trial.gather(false)? - killed;
    let cost = trial.since(start)?;
    let figures = [back.as_secs_f64(), cost.server_cores(), cost.workers.iter().sum()];
    Ok((figures, cost.bottleneck(&trial.tally(None)?)))
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let runs = options.repeated(|| measure(options))?;
    let row = |what: &str, unit, at: usize| Row::new(what, unit, runs.iter().map(|run| run.0[at]));
    let all = format!("from kill -9 until all {} are back in their calls", options.crowd(500) * 20);
    let covered =
        format!("all are whole agents, {} of them with coverage", options.crowd(ON_MBMS) * 20);
    Ok(vec![
        row(&all, "s", 0).at_most(30.0).note(covered),
        row("server CPU meanwhile", "cores", 1),
        row("agents' CPU meanwhile", "cores", 2).noting(runs.iter().map(|run| &run.1)),
    ])
}
