//! A long run of joining, leaving, talking and switching, to see whether anything piles up.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use super::{Options, Row};
use crate::load::{BURST, Order, Plan, Progress, Shape, Trial};
use crate::process;

const READINGS: u32 = 100;
/// Flat is a last fifth no more than this above the second. The first fifth fills the caches.
const FLAT: f64 = 1.05;
const WATCHED: [(&str, &str); 6] = [
    ("server memory", "MB"),
    ("server tasks", ""),
    ("server descriptors", ""),
    ("agents' memory", "MB"),
    ("agents' tasks", ""),
    ("agents' descriptors", ""),
];

/// In the order of [`WATCHED`].
fn read(trial: &mut Trial) -> anyhow::Result<[f64; 6]> {
    let (server, mut memory, mut files) = (trial.site.read()?, 0, 0);
    for worker in &trial.crowd.workers {
        memory += process::resident_bytes(worker.id())?;
        files += fs::read_dir(format!("/proc/{}/fd", worker.id()))?.count();
    }
    Ok([
        server.memory() / 1e6,
        server.get("bmsc_tasks"),
        server.get("process_open_fds"),
        memory as f64 / 1e6,
        trial.crowd.order(&Order::Census)?.tasks as f64,
        files as f64,
    ])
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let groups = options.crowd(25);
    let (ues, talking) = (groups * 20, groups.div_ceil(5));
    let shape = Shape { ues, groups, talking, mbms_percent: 80, sample: None, churn: true };
    let mut trial = options.trial(Plan::even(shape))?;
    trial.gather(true)?;
    let (readings, cost) = trial.converse(BURST, |trial| {
        trial.crowd.order(&Order::Churn)?;
        let mut progress = Progress::default();
        let take = |done| {
            progress.show(&format!("soak: {} % done", done * 100 / READINGS));
            sleep(Duration::from_secs(options.soak_seconds.into()) / READINGS);
            read(trial)
        };
        (0..READINGS).map(take).collect::<anyhow::Result<Vec<_>>>()
    })?;
    let tally = trial.tally(None)?;
    let switches = ["unicast", "mbms"]
        .map(|to| cost.rise(&format!(r#"bmsc_switches_total{{channel="{to}"}}"#)));
    let story = format!(
        "{ues} whole agents for {:.0} s: {} frames heard, {} leavings, restarts and losses of coverage, {} switches",
        cost.seconds(),
        tally.heard,
        tally.changes,
        switches.iter().sum::<f64>(),
    );
    let faults = trial.lost(&tally) + tally.wrong + tally.refused_presses;
    let mut rows = vec![
        Row::new("frames lost or wrong, presses refused", "", [faults as f64])
            .at_most(0.0)
            .note(story),
    ];
    let fifths: Vec<_> = readings.chunks(readings.len() / 5).collect();
    for (at, (what, unit)) in WATCHED.into_iter().enumerate() {
        let mean = |fifth: &[[f64; 6]]| {
            fifth.iter().map(|reading| reading[at]).sum::<f64>() / fifth.len() as f64
        };
        let means: Vec<_> = fifths.iter().map(|fifth| format!("{:.1}", mean(fifth))).collect();
        let row = Row::new(
            format!("{what}, last fifth over second"),
            "×",
            [mean(fifths[4]) / mean(fifths[1])],
        );
        rows.push(row.at_most(FLAT).note(format!("by fifths: {} {unit}", means.join(", "))));
    }
    Ok(rows)
}
