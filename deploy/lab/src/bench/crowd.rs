//! 10,000 UEs in 500 groups, and the same with a tenth of them.

use std::thread::sleep;

use super::{Options, Row};
use crate::load::{BURST, Plan, Role, Shape, Tally};

#[derive(Debug)]
struct Sample {
    ues: f64,
    stand_ins: usize,
    tally: Tally,
    lost: u64,
    seconds_to_gather: f64,
    cores: f64,
    /// All of it, and what the UEs have added.
    resident: f64,
    memory: f64,
    bottleneck: Option<String>,
}

/// Groups of 20, a fifth of them talking, with 90 % on MBMS and one whole listener there.
fn measure(options: &Options, groups: usize) -> anyhow::Result<Sample> {
    let (ues, talking) = (groups * 20, groups.div_ceil(5));
    let sample = Some(groups);
    let shape = Shape { ues, groups, talking, mbms_percent: 90, sample, churn: false };
    let mut trial = options.trial(Plan::even(shape))?;
    let gathered = trial.gather(true)?;
    let ((), cost) = trial.converse(BURST, |_| {
        sleep(options.window());
        Ok(())
    })?;
    let tally = trial.tally(None)?;
    Ok(Sample {
        ues: ues as f64,
        stand_ins: trial.plan.count(|ue| ue.role == Role::StandIn),
        lost: trial.lost(&tally) + tally.wrong + tally.refused_presses,
        seconds_to_gather: (gathered - trial.empty.at).as_secs_f64(),
        cores: cost.server_cores(),
        resident: cost.after.memory(),
        memory: cost.after.memory() - trial.empty.memory(),
        bottleneck: cost.bottleneck(&tally),
        tally,
    })
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let sizes = [options.crowd(50), options.crowd(500)];
    let runs =
        options.repeated(|| Ok((measure(options, sizes[0])?, measure(options, sizes[1])?)))?;
    let (few, many) = (runs[0].0.ues, runs[0].1.ues);
    let row = |what: &str, unit, figure: fn(&Sample) -> f64| {
        Row::new(what, unit, runs.iter().map(|(_, large)| figure(large)))
    };
    let growth = |what: &str, figure: fn(&Sample) -> f64| {
        let ratios = runs.iter().map(|(small, large)| figure(large) / figure(small));
        Row::new(format!("{what}, {many} UEs over {few}"), "×", ratios).at_most(many / few)
    };
    let sampled = format!(
        "{} of the {many} UEs only signal and keep alive; the rest are whole agents",
        runs[0].1.stand_ins
    );
    Ok(vec![
        row("frames lost or wrong, presses refused", "", |s| s.lost as f64)
            .at_most(0.0)
            .note(sampled),
        row("frames heard", "", |s| s.tally.heard as f64),
        row("press to grant, median", "ms", |s| s.tally.press_to_grant.percentiles().p50),
        row("press to grant, 99 %", "ms", |s| s.tally.press_to_grant.percentiles().p99)
            .at_most(10.0),
        row("rtp_in to rtp_out, median", "ms", |s| s.tally.mouth_to_ear.percentiles().p50),
        row("rtp_in to rtp_out, 99 %", "ms", |s| s.tally.mouth_to_ear.percentiles().p99)
            .at_most(10.0)
            .noting(runs.iter().map(|(_, large)| &large.bottleneck)),
        row("server CPU", "cores", |s| s.cores),
        row("server memory for each UE", "KB", |s| s.memory / s.ues / 1e3).at_most(64.0),
        Row::new(
            format!("the same with {few} UEs"),
            "KB",
            runs.iter().map(|(s, _)| s.memory / s.ues / 1e3),
        ),
        row("time until all are in place", "s", |s| s.seconds_to_gather),
        growth("server CPU", |s| s.cores),
        growth("server resident memory", |s| s.resident),
        growth("time until all are in place", |s| s.seconds_to_gather),
    ])
}
