//! Plays a plan in real time, and records what happened.

use std::net::UdpSocket;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::{Event, FloorState, Frames, PressAnswer};
use mcptt_proto::{GroupId, Tmgi};
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::clock::{Clock, Ms};
use super::net::{Links, Network, Traffic};
use super::plan::Plan;
use super::programs::Launcher;
use super::scenario::{Group, Scenario, StartWhen};
use super::settings;
use super::voice::{Arrival, Speech};
use crate::process::Program;

/// How long the programs have for each step of starting.
const START_LIMIT: Duration = Duration::from_secs(30);
const START_POLL: Duration = Duration::from_millis(50);

/// What happened. Times are places on the timeline.
#[derive(Debug)]
pub(super) struct Record {
    pub speech: Speech,
    /// For each burst of the plan, when each of its frames entered `rtp_in`.
    pub sent: Vec<Vec<Ms>>,
    pub hosts: Vec<HostRecord>,
    pub traffic: Traffic,
    /// What kept the scenario from being played as written.
    pub troubles: Vec<String>,
}

#[derive(Debug, Default)]
pub(super) struct HostRecord {
    pub arrivals: Vec<Arrival>,
    pub events: Vec<(Ms, GroupId, Event)>,
    /// At the start of the timeline, and at its end. Empty if the agent did not answer.
    pub statuses: [Vec<GroupStatus>; 2],
}

/// What the lab reads of a group in an agent's status.
#[derive(Debug, Clone, Deserialize)]
pub(super) struct GroupStatus {
    pub id: GroupId,
    pub session: Option<String>,
    pub sip_sessions: u32,
    pub channel: Channel,
    pub floor: FloorState,
    pub bearer: Option<Tmgi>,
    pub frames: Frames,
}

/// What the threads of a run share.
#[derive(Debug, Clone, Copy)]
struct Stage<'a> {
    scenario: &'a Scenario,
    plan: &'a Plan,
    network: &'a Network,
    clock: &'a Clock,
    speech: &'a Speech,
}

/// What the threads bring back from the timeline.
#[derive(Debug)]
struct Played {
    sent: Vec<Vec<Ms>>,
    hosts: Vec<HostRecord>,
    troubles: Vec<String>,
}

pub(super) fn run(
    scenario: &Scenario,
    plan: &Plan,
    bin_dir: Option<&Path>,
    out: &Path,
) -> anyhow::Result<Record> {
    let network = &Network::build(scenario.hosts.len(), scenario.bearers.len())?;
    let (speech, clock) = (Speech::new(scenario, plan)?, &Clock::new());
    let stage = Stage { scenario, plan, network, clock, speech: &speech };
    let links = Links::open(scenario, plan, clock, &out.join("capture.pcap"))?;
    let stop = AtomicBool::new(false);
    let (played, traffic) = thread::scope(|scope| {
        let links = scope.spawn(|| links.carry_until(&stop));
        let played = stage.play(&Launcher { bin_dir, out });
        stop.store(true, Ordering::Relaxed);
        (played, join(links))
    });
    let (mut traffic, Played { sent, hosts, troubles }) = (traffic?, played?);
    traffic.broadcast.iter_mut().for_each(|(at, ..)| *at = clock.on_timeline(*at));
    Ok(Record { speech, sent, hosts, traffic, troubles })
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Tries `step` until it succeeds, a program ends or the time is up.
fn await_start<T>(
    programs: &mut [Program],
    mut step: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + START_LIMIT;
    loop {
        programs.iter_mut().try_for_each(Program::check_running)?;
        match step() {
            Err(_) if Instant::now() < deadline => thread::sleep(START_POLL),
            result => return result.context(format!("not ready after {START_LIMIT:?}")),
        }
    }
}

impl Stage<'_> {
    fn play(self, launcher: &Launcher<'_>) -> anyhow::Result<Played> {
        let hosts = 0..self.scenario.hosts.len();
        let sockets = self.network.hosts.iter().map(|host| {
            let socket = host.enter(|| Ok(UdpSocket::bind(settings::RTP_OUT)?))?;
            crate::stamps::stamp_arrivals(&socket)?;
            Ok(socket)
        });
        let sockets = sockets.collect::<anyhow::Result<Vec<_>>>()?;
        let mut programs = self.start(launcher)?;
        let streams = hosts.clone().map(|host| self.agent(host).events());
        let streams = streams.collect::<anyhow::Result<Vec<_>>>()?;
        eprintln!("{}: playing for {:.0} s", self.scenario.name, self.plan.length / 1e3);
        self.clock.begin();

        let over = &AtomicBool::new(false);
        Ok(thread::scope(|scope| {
            let threads = hosts.zip(&sockets).zip(streams).map(|((host, socket), events)| {
                (
                    scope.spawn(move || self.talk(host, socket)),
                    scope.spawn(move || [0.0, self.plan.length].map(|at| self.status_at(host, at))),
                    scope.spawn(move || self.speech.listen(socket, self.clock, over)),
                    scope.spawn(move || events.filter_map(|event| self.note(&event)).collect()),
                )
            });
            let threads: Vec<_> = threads.collect();
            let mut troubles = Vec::from_iter(self.suspend().err());
            let mut sent = vec![Vec::new(); self.plan.bursts.len()];
            let mut listening = Vec::new();
            for (talker, watcher, listener, events) in threads {
                for (burst, outcome) in join(talker) {
                    sent[burst] = outcome.map_err(|error| troubles.push(error)).unwrap_or_default();
                }
                let statuses = join(watcher)
                    .map(|status| status.map_err(|error| troubles.push(error)).unwrap_or_default());
                listening.push((statuses, listener, events));
            }
            troubles.extend(programs.iter_mut().filter_map(|p| p.check_running().err()));
            // The agents go first, so that none of them reacts to the end of the server.
            programs.into_iter().rev().for_each(drop);
            over.store(true, Ordering::Relaxed);
            let hosts = listening.into_iter().map(|(statuses, listener, events)| HostRecord {
                arrivals: join(listener),
                events: join(events),
                statuses,
            });
            let troubles = troubles.iter().map(|error| format!("{error:#}")).collect();
            Played { sent, hosts: hosts.collect(), troubles }
        }))
    }

    /// Starts the server and then the agents, and waits until the timeline may begin.
    fn start(self, launcher: &Launcher<'_>) -> anyhow::Result<Vec<Program>> {
        let server = &self.network.server;
        let config = settings::server(self.scenario);
        let mut programs = vec![launcher.start(["bmsc", "serve"], "bmsc", &config, server)?];
        await_start(&mut programs, || Api(server).get("/readyz").context("bmsc"))?;
        for (host, namespace) in self.network.hosts.iter().enumerate() {
            let name = format!("ue-{}", self.scenario.hosts[host].id);
            let mut config = settings::agent(self.scenario, host);
            // It did not exist when the settings were checked.
            config["ca"] = self.scenario.secure.then_some(settings::CERTIFICATE).into();
            programs.push(launcher.start(["ue-agent", "run"], &name, &config, namespace)?);
        }
        for host in 0..self.scenario.hosts.len() {
            await_start(&mut programs, || self.check_ready(host))?;
        }
        Ok(programs)
    }

    fn check_ready(self, host: usize) -> anyhow::Result<()> {
        let status = self.agent(host).get("/v1/status")?;
        let groups = Vec::<GroupStatus>::deserialize(&status["groups"])?;
        let entry = &self.scenario.hosts[host];
        let covered = entry.coverage.as_ref().is_some_and(|bearers| !bearers.is_empty());
        let needs_mbms = covered && self.scenario.start_when == StartWhen::OnMbms;
        for (_, Group { id, .. }) in self.scenario.groups_of(host) {
            let call = groups.iter().find(|group| group.id == *id && group.session.is_some());
            let Some(call) = call else {
                bail!("{} is not in the call of {id}: {status}", entry.id)
            };
            ensure!(
                call.channel == Channel::Mbms || !needs_mbms,
                "{} is not on MBMS in {id} (if that is meant, set `start_when: joined`): {status}",
                entry.id,
            );
        }
        Ok(())
    }

    fn agent(&self, host: usize) -> Api<'_> {
        Api(&self.network.hosts[host])
    }

    /// Stamps an event of a call. The agent's other events are of no concern here.
    fn note(self, event: &Value) -> Option<(Ms, GroupId, Event)> {
        let at = self.clock.on_timeline(self.clock.now());
        Some((at, GroupId::deserialize(&event["group"]).ok()?, Event::deserialize(event).ok()?))
    }

    fn status_at(self, host: usize, place: Ms) -> anyhow::Result<Vec<GroupStatus>> {
        self.clock.sleep_until(place);
        let id = &self.scenario.hosts[host].id;
        let status = self.agent(host).get("/v1/status");
        Ok(Vec::deserialize(&status.with_context(|| format!("{id} gave no status"))?["groups"])?)
    }

    /// Speaks each of a host's bursts, and returns when their frames were sent.
    fn talk(self, host: usize, socket: &UdpSocket) -> Vec<(usize, anyhow::Result<Vec<Ms>>)> {
        let own = self.plan.bursts.iter().enumerate().filter(|(_, burst)| burst.host == host);
        let spoken = own.map(|(index, burst)| {
            self.clock.sleep_until(burst.at);
            let id = &self.scenario.hosts[host].id;
            let context = || format!("{id} could not talk at {:.2} s", burst.at / 1e3);
            (index, self.speak(index, socket).with_context(context))
        });
        spoken.collect()
    }

    fn speak(self, index: usize, socket: &UdpSocket) -> anyhow::Result<Vec<Ms>> {
        let burst = &self.plan.bursts[index];
        let (talk, group) = (&self.scenario.talk[burst.talk], &self.scenario.groups[burst.group]);
        let agent = self.agent(burst.host);
        let press =
            json!({"group": group.id, "priority": talk.priority, "emergency": talk.emergency});
        let answer = agent.post("/v1/ptt/press", &press)?;
        let sent = match PressAnswer::deserialize(&answer)? {
            PressAnswer::Granted => {
                Ok(self.speech.speak(index, group.voice(), socket, self.clock)?)
            }
            _ => Err(anyhow::anyhow!("the press was answered {answer}")),
        };
        agent.post("/v1/ptt/release", &Value::Null)?;
        sent
    }

    /// Suspends and resumes bearers through the server's API, each at its time.
    fn suspend(self) -> anyhow::Result<()> {
        let mut steps = Vec::new();
        for window in self.plan.windows_of(0) {
            let name = self.scenario.faults[window.fault].suspend.as_ref();
            if let Some(bearer) = name.and_then(|name| self.scenario.bearer(name)) {
                steps.extend([(window.from, bearer, "suspend"), (window.until, bearer, "resume")]);
            }
        }
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (at, bearer, verb) in steps.into_iter().filter(|step| step.0 <= self.plan.length) {
            self.clock.sleep_until(at);
            let path = format!("/v1/bearers/{}/{verb}", settings::tmgi(bearer));
            Api(&self.network.server).post(&path, &Value::Null)?;
        }
        Ok(())
    }
}
