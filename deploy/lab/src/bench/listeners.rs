//! One talker and a growing group: what each voice packet costs the server and the air.

use std::fs;
use std::thread::sleep;

use anyhow::{Context, ensure};

use super::{Options, Row, plot};
use crate::load::{Members, Plan};

const ON_MBMS: [usize; 4] = [10, 100, 1000, 10_000];
/// Whole agents by unicast cost the generator too much to go further.
const BY_UNICAST: [usize; 3] = [10, 100, 1000];
/// The whole agents among the listeners on MBMS.
const SAMPLE: usize = 500;

#[derive(Debug, Clone, Copy)]
struct Sample {
    /// Microseconds for each voice packet.
    voice: f64,
    /// Microseconds of everything else, in a second and for each UE.
    upkeep: f64,
    /// On the bearer for each voice packet, with heartbeats, Maps and beacons.
    bytes: f64,
    lost: u64,
}

fn measure(options: &Options, listeners: usize, on_mbms: bool) -> anyhow::Result<Sample> {
    let whole = listeners.min(options.crowd(SAMPLE));
    let mut plan = Plan::default();
    plan.add_group(match on_mbms {
        true => Members {
            mbms: 1 + whole,
            stand_ins: listeners - whole,
            talks: true,
            ..Members::default()
        },
        false => Members { unicast: 1 + listeners, talks: true, ..Members::default() },
    });
    let mut trial = options.trial(plan)?;
    trial.gather(true)?;
    let (bytes, cost) = trial.converse(options.window() * 4, |trial| {
        let gateway = trial.site.gateway().context("the server is local")?;
        let before = gateway.bytes();
        sleep(options.window());
        Ok(gateway.bytes() - before)
    })?;
    let tally = trial.tally(None)?;
    let (spoken, timed) =
        (tally.spoken.values().sum::<u64>() as f64, cost.rise("bmsc_voice_cpu_packets_total"));
    ensure!(timed > 0.0, "no voice reached the server");
    let voice = cost.rise("bmsc_voice_cpu_seconds_total") / timed;
    let upkeep = cost.server_cores() - voice * spoken / cost.seconds();
    Ok(Sample {
        voice: voice * 1e6,
        upkeep: upkeep * 1e6 / (listeners + 1) as f64,
        bytes: bytes as f64 / spoken,
        lost: trial.lost(&tally) + tally.wrong,
    })
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let sized = |on_mbms| move |full| (options.crowd(full), on_mbms);
    let mut points = [&ON_MBMS.map(sized(true))[..], &BY_UNICAST.map(sized(false))].concat();
    points.dedup();
    let runs = options.repeated(|| {
        points
            .iter()
            .map(|&(listeners, on_mbms)| measure(options, listeners, on_mbms))
            .collect::<anyhow::Result<Vec<_>>>()
    })?;
    let largest = points.iter().rposition(|&(_, on_mbms)| on_mbms).unwrap_or_default();
    let (few, many) = (points[0].0, points[largest].0);
    let row = |what: String, unit, figure: &dyn Fn(&[Sample]) -> f64| {
        Row::new(what, unit, runs.iter().map(|run| figure(run)))
    };
    let (mut rows, mut curves) = (Vec::new(), [("unicast", Vec::new()), ("MBMS", Vec::new())]);
    for (at, &(listeners, on_mbms)) in points.iter().enumerate() {
        let (channel, curve) = &mut curves[usize::from(on_mbms)];
        let what = format!("server CPU for a voice packet, {listeners} on {channel}");
        rows.push(row(what, "µs", &|run| run[at].voice));
        curve.extend(rows[at].median().map(|cost| (listeners as f64, cost)));
    }
    fs::write(options.out.join("cost.svg"), plot::draw(&curves))?;
    let sampled =
        format!("above {} listeners, the rest only signal and keep alive", options.crowd(SAMPLE));
    rows.extend([
        row(format!("that CPU on MBMS, {many} over {few}"), "×", &|run| {
            run[largest].voice / run[0].voice
        })
        .at_most(1.5)
        .note(sampled),
        row(format!("bearer bytes for a voice packet, {few} listeners"), "B", &|run| run[0].bytes),
        row(format!("those bytes, {many} over {few}"), "×", &|run| {
            run[largest].bytes / run[0].bytes
        })
        .at_most(1.02)
        .note("the same, but for which heartbeats, Maps and beacons fall inside the window"),
        row(format!("keep-alives and upkeep, for each of {many} UEs"), "µs/s", &|run| {
            run[largest].upkeep
        }),
        row("frames lost or wrong".into(), "", &|run| {
            run.iter().map(|s| s.lost).sum::<u64>() as f64
        })
        .at_most(0.0),
    ]);
    Ok(rows)
}
