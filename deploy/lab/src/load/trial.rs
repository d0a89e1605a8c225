//! A server with its crowd, and the measuring of a stretch of time.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use mcptt_net::config::Security;

use super::crowd::{Crowd, Worker};
use super::orders::{Order, Tally};
use super::plan::{Plan, Role};
use super::site::{Choice, Reading, Site};
use super::{Progress, interruption};

const CHECK: Duration = Duration::from_millis(200);
/// The crowd is given up when nobody more has arrived for this long.
const STANDSTILL: Duration = Duration::from_secs(30);
/// Longer than a repair takes, so that what has not come by then is lost.
const LAST_WORDS: Duration = Duration::from_millis(1500);
/// A process that uses this much of a core, or a machine this much of all, has nothing to spare.
const SATURATED: f64 = 0.9;
/// A worker whose timers are this late, at the 99th percentile, adds as much to what it measures.
const LATE_MS: f64 = 5.0;

#[derive(Debug)]
pub(crate) struct Trial {
    pub plan: Plan,
    pub crowd: Crowd,
    pub site: Site,
    /// The server before the first UE came.
    pub empty: Reading,
}

/// The start of a stretch of time.
#[derive(Debug)]
pub(crate) struct Mark {
    server: Reading,
    workers: Vec<Duration>,
    machine: (f64, f64),
}

/// What a stretch of time cost.
#[derive(Debug)]
pub(crate) struct Cost {
    pub before: Reading,
    pub after: Reading,
    /// Each in cores.
    pub workers: Vec<f64>,
    /// The share of all cores that was in use.
    pub machine: f64,
}

impl Cost {
    pub(crate) fn seconds(&self) -> f64 {
        (self.after.at - self.before.at).as_secs_f64()
    }

    pub(crate) fn rise(&self, series: &str) -> f64 {
        self.after.get(series) - self.before.get(series)
    }

    pub(crate) fn server_cores(&self) -> f64 {
        self.rise("process_cpu_seconds_total") / self.seconds()
    }

    /// Why the figures say more of the generator than of the server, if they do.
    pub(crate) fn bottleneck(&self, tally: &Tally) -> Option<String> {
        let (all, most) =
            (self.workers.iter().sum::<f64>(), self.workers.iter().fold(0.0, |a, &b| b.max(a)));
        let lag = tally.lag.percentiles().p99;
        let sign = if most > SATURATED {
            format!("one of its processes used {:.0} % of a core", most * 100.0)
        } else if self.machine > SATURATED {
            format!(
                "this machine was {:.0} % busy, {all:.2} cores of it with UEs",
                self.machine * 100.0
            )
        } else if lag > LATE_MS {
            format!("its own timers were {lag:.1} ms late at the 99th percentile")
        } else {
            return None;
        };
        Some(format!("the generator is the bottleneck: {sign}"))
    }
}

impl Trial {
    /// Starts the server and sets the crowd on its way.
    pub(crate) fn begin(
        plan: Plan,
        choice: &Choice,
        security: Security,
        logs: &Path,
    ) -> anyhow::Result<Self> {
        fs::create_dir_all(logs).with_context(|| format!("cannot write to {}", logs.display()))?;
        let site = Site::open(choice, security, &plan, logs)?;
        let started =
            site.read().and_then(|empty| Ok((empty, Crowd::start(&site.access, &plan, logs)?)));
        let (empty, crowd) = started.inspect_err(|_| drop(site.clean_up(&plan)))?;
        Ok(Self { plan, crowd, site, empty })
    }

    /// Waits until every UE is in its call, and with `on_mbms` on its channel too. Gives the time
    /// at which the server had them all.
    pub(crate) fn gather(&mut self, on_mbms: bool) -> anyhow::Result<Instant> {
        let everyone = self.plan.count(|ue| ue.role != Role::Visitor);
        let for_mbms = self.plan.count(|ue| ue.role != Role::Visitor && ue.on_mbms && on_mbms);
        let (mut progress, mut best, mut moved) = (Progress::default(), 0, Instant::now());
        loop {
            let now = self.site.read()?;
            let joined = (now.participants() - self.empty.participants()) as usize;
            let moved_over = (now.on_mbms() - self.empty.on_mbms()) as usize;
            if joined >= everyone && moved_over >= for_mbms {
                let census = self.crowd.order(&Order::Census)?;
                if census.in_call == self.plan.ues.len() && census.on_mbms >= for_mbms {
                    return Ok(now.at);
                }
            }
            let state = format!("{joined} of {everyone} UEs in their calls, {moved_over} on MBMS");
            progress.show(&state);
            if joined + moved_over > best {
                (best, moved) = (joined + moved_over, now.at);
            } else if moved.elapsed() > STANDSTILL {
                let trouble = self.crowd.order(&Order::Census)?.trouble;
                bail!("{state}, and no more are coming. {}", trouble.unwrap_or_default());
            }
            interruption::check()?;
            sleep(CHECK);
        }
    }

    pub(crate) fn mark(&self) -> anyhow::Result<Mark> {
        let workers = self.crowd.workers.iter().map(Worker::cpu_time).collect::<Result<_, _>>()?;
        Ok(Mark { server: self.site.read()?, workers, machine: machine_ticks() })
    }

    pub(crate) fn since(&self, start: Mark) -> anyhow::Result<Cost> {
        let end = self.mark()?;
        let elapsed = end.server.at - start.server.at;
        let cores =
            |(after, before): (&Duration, Duration)| (*after - before).div_duration_f64(elapsed);
        Ok(Cost {
            workers: end.workers.iter().zip(start.workers).map(cores).collect(),
            machine: 1.0
                - (end.machine.0 - start.machine.0) / (end.machine.1 - start.machine.1).max(1.0),
            before: start.server,
            after: end.server,
        })
    }

    /// Has the talkers speak while `meanwhile` runs, and waits for their last words. The tallies
    /// then hold just this conversation.
    pub(crate) fn converse<T>(
        &mut self,
        burst: Duration,
        meanwhile: impl FnOnce(&mut Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<(T, Cost)> {
        self.crowd.order(&Order::Tally)?;
        self.crowd.order(&Order::Talk(burst))?;
        let start = self.mark()?;
        let outcome = meanwhile(self)?;
        let cost = self.since(start)?;
        self.hush().map(|()| (outcome, cost))
    }

    pub(crate) fn hush(&mut self) -> anyhow::Result<()> {
        self.crowd.order(&Order::Hush).map(|_| sleep(LAST_WORDS))
    }

    /// The tally of the workers that have whole agents: of one cohort, or of all.
    pub(crate) fn tally(&mut self, cohort: Option<usize>) -> anyhow::Result<Tally> {
        let is_meant =
            |worker: &Worker| worker.has_agents && cohort.is_none_or(|c| c == worker.cohort);
        self.crowd.order_some(&Order::Tally, is_meant)
    }

    /// Frames that listeners were owed and did not get.
    pub(crate) fn lost(&self, tally: &Tally) -> u64 {
        let listeners = self.plan.ues.iter().filter(|ue| ue.role == Role::Listener);
        listeners
            .filter_map(|ue| tally.spoken.get(&ue.group))
            .sum::<u64>()
            .saturating_sub(tally.heard)
    }

    /// Logs the agents off, and removes the run's users and groups from a named server.
    pub(super) fn end(mut self) -> anyhow::Result<()> {
        if self.site.gateway().is_none() {
            // A worker that has failed has been reported already.
            _ = self.crowd.order(&Order::Hush).and_then(|_| self.crowd.order(&Order::Leave(None)));
        }
        drop(self.crowd);
        self.site.clean_up(&self.plan)
    }
}

/// The idle time and the whole time of all cores.
fn machine_ticks() -> (f64, f64) {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks = stat.split_whitespace().skip(1).take(8).map(|field| field.parse().unwrap_or(0.0));
    let ticks: Vec<f64> = ticks.collect();
    (ticks.iter().skip(3).take(2).sum(), ticks.iter().sum())
}
