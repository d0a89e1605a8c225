//! Runs the server, or a cluster's nodes and its etcd, and deals them the scenario's outages.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::Api;
use super::clock::{Clock, Ms};
use super::net::{self, Network};
use super::plan::Plan;
use super::programs::{Launcher, await_start};
use super::scenario::{Blow, Outage, Scenario, Victim};
use super::settings;
use crate::process::Program;

/// Longer than a node drains.
const STOP_LIMIT: Duration = Duration::from_secs(90);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Machine {
    Node(usize),
    Etcd(usize),
}

/// One outage, as it came about.
#[derive(Debug, Clone, Serialize)]
pub(super) struct Struck {
    pub outage: usize,
    pub at_ms: Ms,
    /// The groups whose calls were on what was struck.
    pub groups: Vec<usize>,
}

#[derive(Debug)]
pub(super) struct Servers<'a> {
    scenario: &'a Scenario,
    network: &'a Network,
    launcher: &'a Launcher<'a>,
    /// The nodes, then the members of etcd. `None` while one is meant to be down.
    programs: Vec<Option<Program>>,
    /// Those that cannot be asked anything for now.
    struck: BTreeSet<Machine>,
    starts: usize,
}

impl<'a> Servers<'a> {
    pub(super) fn start(
        scenario: &'a Scenario,
        network: &'a Network,
        launcher: &'a Launcher<'a>,
    ) -> anyhow::Result<Self> {
        let programs = Vec::from_iter(network.servers.iter().chain(&network.etcd).map(|_| None));
        let mut servers =
            Self { scenario, network, launcher, programs, struck: BTreeSet::new(), starts: 0 };
        (0..network.etcd.len()).try_for_each(|member| servers.launch(Machine::Etcd(member)))?;
        if scenario.cluster.is_some() {
            await_start(|| servers.check_running().map(|()| servers.leader()))?;
        }
        (0..network.servers.len()).try_for_each(|node| servers.launch(Machine::Node(node)))?;
        for host in &network.servers {
            await_start(|| {
                servers.check_running().map(|()| Api(host).get("/readyz").context("bmsc"))
            })?;
        }
        Ok(servers)
    }

    fn slot(&mut self, machine: Machine) -> &mut Option<Program> {
        match machine {
            Machine::Node(node) => &mut self.programs[node],
            Machine::Etcd(member) => &mut self.programs[self.network.servers.len() + member],
        }
    }

    fn launch(&mut self, machine: Machine) -> anyhow::Result<()> {
        // Each later start gets a log of its own.
        let again = if self.starts < self.programs.len() {
            String::new()
        } else {
            format!(".{}", self.starts)
        };
        self.starts += 1;
        *self.slot(machine) = Some(match machine {
            Machine::Node(node) => {
                let (name, config) = (
                    settings::node_name(self.scenario, node),
                    settings::server(self.scenario, node),
                );
                self.launcher.start(
                    ["bmsc", "serve"],
                    &(name + &again),
                    &config,
                    &self.network.servers[node],
                )?
            }
            Machine::Etcd(member) => {
                self.launcher.start_etcd(member, &again, &self.network.etcd)?
            }
        });
        Ok(())
    }

    /// Fails if one has ended that was not meant to.
    pub(super) fn check_running(&mut self) -> anyhow::Result<()> {
        self.programs.iter_mut().flatten().try_for_each(Program::check_running)
    }

    /// Asks the first node that answers.
    pub(super) fn ask(&self, path: &str) -> anyhow::Result<Value> {
        let nodes = self.network.servers.iter().enumerate();
        let nodes = nodes.filter(|(node, _)| !self.struck.contains(&Machine::Node(*node)));
        let mut outcome = Err(anyhow::anyhow!("no node is up"));
        for (_, host) in nodes {
            outcome = outcome.or_else(|_| Api(host).get(path));
        }
        outcome
    }

    fn owner(&self, group: usize) -> anyhow::Result<Machine> {
        let id = &self.scenario.groups[group].id;
        let call = self.ask(&format!("/v1/calls/{id}"))?;
        let is_it = |node: &usize| call["node"] == settings::node_name(self.scenario, *node);
        (0..self.network.servers.len())
            .find(is_it)
            .map(Machine::Node)
            .with_context(|| format!("{id} has no owner"))
    }

    fn leader(&self) -> anyhow::Result<Machine> {
        let leads = |member: &usize| {
            let status =
                Api(&self.network.etcd[*member]).post("/v3/maintenance/status", &json!({}));
            status.is_ok_and(|status| {
                status["leader"].is_string() && status["leader"] == status["header"]["member_id"]
            })
        };
        (0..self.network.etcd.len()).find(leads).map(Machine::Etcd).context("etcd has no leader")
    }

    /// Plays the outages, one after the other.
    pub(super) fn suffer(
        &mut self,
        plan: &Plan,
        clock: &Clock,
        struck: &mut Vec<Struck>,
    ) -> anyhow::Result<()> {
        for step in &plan.outages {
            let outage = &self.scenario.outages[step.outage];
            clock.sleep_until(step.from);
            let victims = self.victims(outage, step.turn).with_context(|| format!("{outage}"))?;
            let is_hit = |group: &usize| {
                outage.of == Victim::Bmsc
                    || self.owner(*group).is_ok_and(|owner| victims.contains(&owner))
            };
            let groups = (0..self.scenario.groups.len()).filter(is_hit).collect();
            struck.push(Struck {
                outage: step.outage,
                at_ms: clock.on_timeline(clock.now()),
                groups,
            });
            victims.iter().try_for_each(|&victim| self.strike(victim, outage.how))?;
            if step.until <= plan.length {
                clock.sleep_until(step.until);
                victims.iter().try_for_each(|&victim| self.restore(victim, outage.how))?;
            }
        }
        Ok(())
    }

    fn victims(&self, outage: &Outage, turn: usize) -> anyhow::Result<Vec<Machine>> {
        let Network { servers, etcd, .. } = self.network;
        Ok(match outage.of {
            Victim::Bmsc => (0..servers.len()).map(Machine::Node).collect(),
            Victim::Owner => vec![self.owner(
                outage.group.as_ref().and_then(|id| self.scenario.group(id)).unwrap_or(0),
            )?],
            Victim::NextNode => vec![Machine::Node(turn % servers.len())],
            Victim::Etcd => (0..etcd.len()).map(Machine::Etcd).collect(),
            Victim::EtcdLeader => vec![self.leader()?],
        })
    }

    fn strike(&mut self, victim: Machine, how: Blow) -> anyhow::Result<()> {
        self.struck.insert(victim);
        match (how, victim) {
            (Blow::Kill, _) => *self.slot(victim) = None,
            (Blow::Stop, _) => {
                let mut program = self.slot(victim).take().context("it is already down")?;
                program.signal(Signal::SIGTERM)?;
                let began = std::time::Instant::now();
                while program.check_running().is_ok() {
                    ensure!(
                        began.elapsed() < STOP_LIMIT,
                        "{victim:?} did not stop in {STOP_LIMIT:?}"
                    );
                    thread::sleep(Duration::from_millis(20));
                }
            }
            (Blow::Freeze, _) => {
                self.slot(victim).as_mut().context("it is down")?.signal(Signal::SIGSTOP)?
            }
            (Blow::CutFromEtcd, Machine::Node(node)) => net::link_to_etcd(node, false)?,
            (Blow::Isolate, Machine::Node(node)) => self.network.link_to_cluster(node, false)?,
            (Blow::CutFromEtcd | Blow::Isolate, Machine::Etcd(_)) => {
                bail!("only a node can be cut off from etcd")
            }
        }
        Ok(())
    }

    fn restore(&mut self, victim: Machine, how: Blow) -> anyhow::Result<()> {
        self.struck.remove(&victim);
        match (how, victim) {
            (Blow::Freeze, _) => {
                self.slot(victim).as_mut().context("it is down")?.signal(Signal::SIGCONT)
            }
            (Blow::CutFromEtcd, Machine::Node(node)) => net::link_to_etcd(node, true),
            (Blow::Isolate, Machine::Node(node)) => self.network.link_to_cluster(node, true),
            _ => self.launch(victim),
        }
    }
}
