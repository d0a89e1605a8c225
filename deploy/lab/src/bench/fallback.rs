//! A crowd loses its subchannel in mid-sentence, while other groups talk on.

use std::net::SocketAddrV4;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use axum::http::Method;
use serde_json::Value;

use super::{Options, Row};
use crate::load::{Members, Order, Plan, Tally, Trial};

const OTHERS: usize = 0;
const CROWD: usize = 1;
/// The other groups are measured from this long before the cut until twice as long after it.
const AROUND: Duration = Duration::from_secs(1);
/// Short, so that the other groups press often in that time.
const OTHERS_BURST: Duration = Duration::from_millis(500);
const CHECK: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug)]
struct Sample {
    all_moved: Duration,
    crowd: Tally,
    others: Tally,
    lost: u64,
    bottleneck: Option<String>,
}

/// Gives the time until the server has the whole crowd on unicast.
fn cut(trial: &mut Trial, others_on_mbms: f64) -> anyhow::Result<Duration> {
    let path = format!("/v1/calls/{}", trial.site.access.group(0));
    let call = trial.site.ask(Method::GET, &path, Value::Null)?;
    let subchannel =
        call["subchannels"][0]["address"].as_str().context("the crowd has no subchannel")?;
    let subchannel: SocketAddrV4 = subchannel.parse()?;
    trial.crowd.order_some(&Order::Talk(OTHERS_BURST), |worker| worker.cohort == OTHERS)?;
    sleep(AROUND);
    let began = Instant::now();
    trial.site.gateway().context("the server is local")?.cut(*subchannel.ip());
    // The general purpose subchannel goes on for the others, so the crowd has to be shielded from it.
    trial.crowd.order_some(&Order::Shield, |worker| worker.cohort == CROWD)?;
    loop {
        let now = trial.site.read()?;
        if now.on_mbms() <= others_on_mbms {
            sleep((AROUND * 2).saturating_sub(began.elapsed()));
            return Ok(now.at - began);
        }
        ensure!(began.elapsed() < PATIENCE, "{} are still on MBMS", now.on_mbms() - others_on_mbms);
        sleep(CHECK);
    }
}

fn measure(options: &Options) -> anyhow::Result<Sample> {
    let mut plan = Plan::default();
    let talking = Members { talks: true, ..Members::default() };
    plan.add_group(Members { mbms: 1 + options.crowd(1000), cohort: CROWD, ..talking });
    for _ in 0..options.crowd(10) {
        plan.add_group(Members { mbms: 6, unicast: 2, cohort: OTHERS, ..talking });
    }
    // The crowd's talker is not shielded, but it loses the subchannel with the rest.
    let others_on_mbms = plan.count(|ue| ue.on_mbms && ue.cohort == OTHERS) as f64;
    let mut trial = options.trial(plan)?;
    trial.gather(true)?;
    trial.crowd.order(&Order::Tally)?;
    trial.crowd.order_some(&Order::Talk(PATIENCE * 4), |worker| worker.cohort == CROWD)?;
    sleep(AROUND);
    let start = trial.mark()?;
    let all_moved = cut(&mut trial, others_on_mbms)?;
    let cost = trial.since(start)?;
    trial.hush()?;
    let (crowd, others) = (trial.tally(Some(CROWD))?, trial.tally(Some(OTHERS))?);
    let faults = |tally: &Tally| trial.lost(tally) + tally.wrong + tally.refused_presses;
    let (lost, bottleneck) = (faults(&crowd) + faults(&others), cost.bottleneck(&crowd));
    Ok(Sample { all_moved, crowd, others, lost, bottleneck })
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let runs = options.repeated(|| measure(options))?;
    let row = |what: &str, unit, figure: fn(&Sample) -> f64| {
        Row::new(what, unit, runs.iter().map(figure))
    };
    let all = format!("until all {} are on unicast", options.crowd(1000));
    Ok(vec![
        row("frames lost or wrong, presses refused", "", |s| s.lost as f64).at_most(0.0),
        row(&all, "ms", |s| s.all_moved.as_secs_f64() * 1e3)
            .at_most(500.0)
            .noting(runs.iter().map(|run| &run.bottleneck)),
        row("their latest frame, rtp_in to rtp_out", "ms", |s| {
            s.crowd.mouth_to_ear.percentiles().max
        }),
        row("other groups: press to grant, 99 %", "ms", |s| {
            s.others.press_to_grant.percentiles().p99
        })
        .at_most(10.0),
        row("other groups: rtp_in to rtp_out, 99 %", "ms", |s| {
            s.others.mouth_to_ear.percentiles().p99
        })
        .at_most(10.0),
    ])
}
