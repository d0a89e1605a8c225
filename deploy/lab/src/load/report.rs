//! What `mbms-lab load` tells at its end.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Serialize;

use super::histogram::Percentiles;
use super::orders::Tally;
use super::plan::Role;
use super::trial::{Cost, Trial};

#[derive(Debug, Serialize)]
pub(super) struct Report {
    ues: usize,
    groups: usize,
    talking: usize,
    on_mbms: usize,
    /// Those of them that only signal and keep alive.
    stand_ins: usize,
    seconds_to_gather: f64,
    seconds: f64,
    frames: Frames,
    refused_presses: u64,
    changes: u64,
    press_to_grant_ms: Percentiles,
    rtp_in_to_rtp_out_ms: Percentiles,
    server: Server,
    generator: Generator,
}

#[derive(Debug, Serialize)]
struct Frames {
    spoken: u64,
    heard: u64,
    lost: u64,
    wrong: u64,
}

#[derive(Debug, Serialize)]
struct Server {
    cores: f64,
    resident_bytes: f64,
    bytes_for_each_ue: f64,
}

#[derive(Debug, Serialize)]
struct Generator {
    processes: usize,
    cores: f64,
    timer_lag_ms: Percentiles,
    bottleneck: Option<String>,
}

impl Report {
    pub(super) fn new(trial: &Trial, gathering: Duration, cost: &Cost, tally: &Tally) -> Self {
        let (plan, resident_bytes) = (&trial.plan, cost.after.memory());
        Self {
            ues: plan.ues.len(),
            groups: plan.groups,
            talking: plan.count(|ue| ue.role == Role::Talker),
            on_mbms: plan.count(|ue| ue.on_mbms),
            stand_ins: plan.count(|ue| ue.role == Role::StandIn),
            seconds_to_gather: gathering.as_secs_f64(),
            seconds: cost.seconds(),
            frames: Frames {
                spoken: tally.spoken.values().sum(),
                heard: tally.heard,
                lost: trial.lost(tally),
                wrong: tally.wrong,
            },
            refused_presses: tally.refused_presses,
            changes: tally.changes,
            press_to_grant_ms: tally.press_to_grant.percentiles(),
            rtp_in_to_rtp_out_ms: tally.mouth_to_ear.percentiles(),
            server: Server {
                cores: cost.server_cores(),
                resident_bytes,
                bytes_for_each_ue: (resident_bytes - trial.empty.memory()) / plan.ues.len() as f64,
            },
            generator: Generator {
                processes: cost.workers.len(),
                cores: cost.workers.iter().sum(),
                timer_lag_ms: tally.lag.percentiles(),
                bottleneck: cost.bottleneck(tally),
            },
        }
    }

    pub(super) fn is_clean(&self) -> bool {
        self.frames.lost + self.frames.wrong + self.refused_presses == 0
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ues, groups, talking, on_mbms, stand_ins, server, generator, .. } = self;
        writeln!(
            out,
            "{ues} UEs in {groups} groups, {talking} of them talking; {on_mbms} UEs on MBMS"
        )?;
        if *stand_ins > 0 {
            writeln!(
                out,
                "{stand_ins} of those only signal and keep alive; the rest are whole agents"
            )?;
        }
        let Self { seconds_to_gather, seconds, refused_presses, changes, .. } = self;
        writeln!(
            out,
            "all in place after {seconds_to_gather:.1} s, then measured for {seconds:.0} s\n"
        )?;
        writeln!(out, "ms                      50 %     95 %     99 %     most      count")?;
        for (what, Percentiles { count, p50, p95, p99, max }) in [
            ("press to grant", self.press_to_grant_ms),
            ("rtp_in to rtp_out", self.rtp_in_to_rtp_out_ms),
        ] {
            writeln!(out, "{what:19}{p50:9.2}{p95:9.2}{p99:9.2}{max:9.2}{count:11}")?;
        }
        let Frames { spoken, heard, lost, wrong } = self.frames;
        writeln!(
            out,
            "\nframes     {spoken} spoken, {heard} heard, {lost} lost, {wrong} twice or astray"
        )?;
        writeln!(out, "presses    {refused_presses} not granted")?;
        if *changes > 0 {
            writeln!(out, "churn      {changes} leavings, restarts and losses of coverage")?;
        }
        let (mb, kb) = (server.resident_bytes / 1e6, server.bytes_for_each_ue / 1e3);
        writeln!(out, "server     {:.2} cores, {mb:.0} MB, {kb:.1} KB for each UE", server.cores)?;
        write!(
            out,
            "generator  {:.2} cores in {} processes",
            generator.cores, generator.processes
        )?;
        generator.bottleneck.iter().try_for_each(|bottleneck| write!(out, "\n\nNote: {bottleneck}"))
    }
}
