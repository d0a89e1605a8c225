//! Starts the worker processes, and gives them their orders.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::num::NonZero;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use mcptt_net::telemetry;

use super::orders::{Access, Order, Tally};
use super::plan::{Plan, Role, Ue};
use crate::process;

/// Stand-ins have no voice to be late with, so they give way to everyone else.
const STAND_INS_NICENESS: usize = 10;
/// A cohort gives way to those before it, whose devices would not share its processor.
const COHORT_NICENESS: usize = 5;
/// Thousands of agents in one heap miss the TLB at every turn, so glibc is asked for huge pages.
const HUGE_PAGES: &str = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=16777216";

#[derive(Debug)]
pub(crate) struct Worker {
    pub cohort: usize,
    pub has_agents: bool,
    child: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    log: PathBuf,
}

impl Worker {
    fn start(access: &Access, ues: Vec<Ue>, log: PathBuf) -> anyhow::Result<Self> {
        let (cohort, has_agents) = (ues[0].cohort, ues[0].role != Role::StandIn);
        let mut command = Command::new("nice");
        let niceness = if has_agents { cohort * COHORT_NICENESS } else { STAND_INS_NICENESS };
        command.args(["-n", &niceness.to_string()]).env("GLIBC_TUNABLES", HUGE_PAGES);
        command.arg(std::env::current_exe()?).arg("load-worker").process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(&log)?);
        let mut child = command.spawn().context("cannot start a worker through `nice`")?;
        let orders = child.stdin.take().expect("standard input is piped");
        let answers = BufReader::new(child.stdout.take().expect("standard output is piped"));
        let mut worker = Self { cohort, has_agents, child, orders, answers, log };
        worker.tell(&Order::Start(access.clone(), ues))?;
        worker.hear().map(|_| worker)
    }

    fn tell(&mut self, order: &Order) -> anyhow::Result<()> {
        // If it has ended, the missing answer brings its last words.
        _ = writeln!(self.orders, "{}", serde_json::to_string(order)?);
        Ok(())
    }

    fn hear(&mut self) -> anyhow::Result<Tally> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        serde_json::from_str(&line).ok().with_context(|| {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let last = log.lines().last().unwrap_or_default();
            format!("a worker has ended: {last} (see {})", self.log.display())
        })
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn cpu_time(&self) -> anyhow::Result<Duration> {
        process::cpu_time(self.id())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // Either fails only for a process that has already gone.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[derive(Debug)]
pub(crate) struct Crowd {
    pub workers: Vec<Worker>,
}

impl Crowd {
    pub(super) fn start(access: &Access, plan: &Plan, logs: &Path) -> anyhow::Result<Self> {
        let open_files = telemetry::raise_open_file_limit()?.try_into().unwrap_or(usize::MAX);
        let cores = std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN);
        let start = |(at, ues)| Worker::start(access, ues, logs.join(format!("worker-{at}.log")));
        let workers = plan.shares(open_files, cores).into_iter().enumerate().map(start);
        Ok(Self { workers: workers.collect::<anyhow::Result<_>>()? })
    }

    /// Gives all the workers an order at once, and adds up their answers.
    pub(crate) fn order(&mut self, order: &Order) -> anyhow::Result<Tally> {
        self.order_some(order, |_| true)
    }

    pub(crate) fn order_some(
        &mut self,
        order: &Order,
        chosen: impl Fn(&Worker) -> bool,
    ) -> anyhow::Result<Tally> {
        let mut workers = Vec::from_iter(self.workers.iter_mut().filter(|worker| chosen(worker)));
        workers.iter_mut().try_for_each(|worker| worker.tell(order))?;
        let mut sum = Tally::default();
        for worker in workers {
            sum += worker.hear()?;
        }
        Ok(sum)
    }
}
