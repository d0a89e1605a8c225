//! Plays a plan in real time, and records what happened.

use std::net::UdpSocket;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};

use anyhow::{Context, bail, ensure};
use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::{Event, FloorState, Frames, PressAnswer};
use mcptt_proto::{GroupId, Tmgi};
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::clerk::{self, Books};
use super::clock::{Clock, Ms};
use super::net::{Links, Network, Traffic};
use super::plan::Plan;
use super::programs::{Launcher, await_start};
use super::scenario::{Group, Scenario, StartWhen};
use super::servers::{Servers, Struck};
use super::settings;
use super::voice::{Arrival, Speech};
use crate::process::Program;

/// What happened. Times are places on the timeline.
#[derive(Debug)]
pub(super) struct Record {
    pub speech: Speech,
    /// For each burst of the plan, when each of its frames entered `rtp_in`.
    pub sent: Vec<Vec<Ms>>,
    /// For each press that was granted, its host and how long that took.
    pub grants: Vec<(usize, Ms)>,
    pub hosts: Vec<HostRecord>,
    pub struck: Vec<Struck>,
    /// Of a cluster.
    pub books: Option<Books>,
    pub traffic: Traffic,
    /// What kept the scenario from being played as written.
    pub troubles: Vec<String>,
}

#[derive(Debug, Default)]
pub(super) struct HostRecord {
    pub arrivals: Vec<Arrival>,
    pub events: Vec<(Ms, GroupId, Event)>,
    /// When each group went off-network.
    pub off_network: Vec<(Ms, GroupId)>,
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

/// The wait for the grant, and when each frame was sent. `None` for a burst that was skipped.
type Spoken = Option<(Ms, Vec<Ms>)>;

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
#[derive(Debug, Default)]
struct Played {
    sent: Vec<Vec<Ms>>,
    grants: Vec<(usize, Ms)>,
    struck: Vec<Struck>,
    books: Option<Books>,
    hosts: Vec<HostRecord>,
    troubles: Vec<String>,
}

pub(super) fn run(
    scenario: &Scenario,
    plan: &Plan,
    bin_dir: Option<&Path>,
    out: &Path,
) -> anyhow::Result<Record> {
    let network = &Network::build(scenario)?;
    let (speech, clock) = (Speech::new(scenario, plan)?, &Clock::new());
    let stage = Stage { scenario, plan, network, clock, speech: &speech };
    let links = Links::open(scenario, plan, clock, &out.join("capture.pcap"))?;
    let (stop, launcher) =
        (AtomicBool::new(false), Launcher { bin_dir, out, scratch: tempfile::tempdir()? });
    let (played, traffic) = thread::scope(|scope| {
        let links = scope.spawn(|| links.carry_until(&stop));
        let played = stage.play(&launcher);
        stop.store(true, Ordering::Relaxed);
        (played, join(links))
    });
    let (mut traffic, Played { sent, grants, struck, books, hosts, troubles }) =
        (traffic?, played?);
    traffic.broadcast.iter_mut().for_each(|(at, ..)| *at = clock.on_timeline(*at));
    Ok(Record { speech, sent, grants, hosts, struck, books, traffic, troubles })
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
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
        let mut servers = Servers::start(self.scenario, self.network, launcher)?;
        let mut agents = self.start_agents(launcher, &mut servers)?;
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
                    scope.spawn(move || self.note(events)),
                )
            });
            let threads: Vec<_> = threads.collect();
            let nodes =
                self.network.servers.iter().enumerate().filter(|_| self.scenario.cluster.is_some());
            let write = |(node, host)| {
                scope.spawn(move || clerk::write(node, host, self.clock, self.plan.length))
            };
            let (clerks, suspender) =
                (Vec::from_iter(nodes.map(write)), scope.spawn(move || self.suspend()));
            let mut played =
                Played { sent: vec![Vec::new(); self.plan.bursts.len()], ..Played::default() };
            let mut troubles =
                Vec::from_iter(servers.suffer(self.plan, self.clock, &mut played.struck).err());
            troubles.extend(join(suspender).err());
            let mut listening = Vec::new();
            for (talker, watcher, listener, events) in threads {
                for (burst, outcome) in join(talker) {
                    if let Ok(Some((wait, sent))) = outcome.map_err(|error| troubles.push(error)) {
                        played.grants.push((self.plan.bursts[burst].host, wait));
                        played.sent[burst] = sent;
                    }
                }
                let statuses = join(watcher)
                    .map(|status| status.map_err(|error| troubles.push(error)).unwrap_or_default());
                listening.push((statuses, listener, events));
            }
            let writes = Vec::from_iter(clerks.into_iter().flat_map(join));
            let books = self.scenario.cluster.map(|_| clerk::audit(&writes, &servers));
            played.books = books.and_then(|books| books.map_err(|error| troubles.push(error)).ok());
            troubles.extend(agents.iter_mut().filter_map(|agent| agent.check_running().err()));
            troubles.extend(servers.check_running().err());
            // The agents go first, so that none of them reacts to the end of the server.
            drop((agents, servers));
            over.store(true, Ordering::Relaxed);
            let hosts = listening.into_iter().map(|(statuses, listener, events)| HostRecord {
                arrivals: join(listener),
                statuses,
                ..join(events)
            });
            let troubles = troubles.iter().map(|error| format!("{error:#}")).collect();
            Played { hosts: hosts.collect(), troubles, ..played }
        }))
    }

    /// Returns when the timeline may begin.
    fn start_agents(
        self,
        launcher: &Launcher<'_>,
        servers: &mut Servers<'_>,
    ) -> anyhow::Result<Vec<Program>> {
        let mut agents = Vec::new();
        for (host, namespace) in self.network.hosts.iter().enumerate() {
            let name = format!("ue-{}", self.scenario.hosts[host].id);
            let mut config = settings::agent(self.scenario, host);
            // It did not exist when the settings were checked.
            config["ca"] = self.scenario.secure.then_some(settings::CERTIFICATE).into();
            agents.push(launcher.start(["ue-agent", "run"], &name, &config, namespace)?);
        }
        for host in 0..self.scenario.hosts.len() {
            await_start(|| {
                agents.iter_mut().try_for_each(Program::check_running)?;
                servers.check_running().map(|()| self.check_ready(host))
            })?;
        }
        Ok(agents)
    }

    fn check_ready(self, host: usize) -> anyhow::Result<()> {
        let status = self.agent(host).get("/v1/status")?;
        let groups = Vec::<GroupStatus>::deserialize(&status["groups"])?;
        let entry = &self.scenario.hosts[host];
        let covered = entry.coverage.as_ref().is_some_and(|bearers| !bearers.is_empty());
        let needs_mbms = covered && self.scenario.start_when == StartWhen::OnMbms;
        for (_, Group { id, .. }) in self.scenario.groups_of(host) {
            let call = groups.iter().find(|group| {
                group.id == *id && group.session.is_some() && group.channel != Channel::OffNetwork
            });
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

    /// Stamps the events of an agent's calls. Its other events are of no concern here.
    fn note(self, events: impl Iterator<Item = Value>) -> HostRecord {
        let mut record = HostRecord::default();
        for event in events {
            let at = self.clock.on_timeline(self.clock.now());
            let Ok(group) = GroupId::deserialize(&event["group"]) else { continue };
            match Event::deserialize(&event) {
                Ok(event) => record.events.push((at, group, event)),
                Err(_) if event["type"] == "off_network" => record.off_network.push((at, group)),
                Err(_) => {}
            }
        }
        record
    }

    fn status_at(self, host: usize, place: Ms) -> anyhow::Result<Vec<GroupStatus>> {
        self.clock.sleep_until(place);
        let id = &self.scenario.hosts[host].id;
        let status = self.agent(host).get("/v1/status");
        Ok(Vec::deserialize(&status.with_context(|| format!("{id} gave no status"))?["groups"])?)
    }

    /// Speaks each of a host's bursts, and returns when their frames were sent.
    fn talk(self, host: usize, socket: &UdpSocket) -> Vec<(usize, anyhow::Result<Spoken>)> {
        let own = self.plan.bursts.iter().enumerate().filter(|(_, burst)| burst.host == host);
        let spoken = own.map(|(index, burst)| {
            self.clock.sleep_until(burst.at);
            let id = &self.scenario.hosts[host].id;
            let context = || format!("{id} could not talk at {:.2} s", burst.at / 1e3);
            (index, self.speak(index, socket).with_context(context))
        });
        spoken.collect()
    }

    fn speak(self, index: usize, socket: &UdpSocket) -> anyhow::Result<Spoken> {
        let burst = &self.plan.bursts[index];
        let (talk, group) = (&self.scenario.talk[burst.talk], &self.scenario.groups[burst.group]);
        let agent = self.agent(burst.host);
        let press =
            json!({"group": group.id, "priority": talk.priority, "emergency": talk.emergency});
        let (pressed, answer) = (self.clock.now(), agent.post("/v1/ptt/press", &press)?);
        let wait = self.clock.now() - pressed;
        let sent = match PressAnswer::deserialize(&answer)? {
            PressAnswer::Granted => {
                Ok(Some((wait, self.speech.speak(index, group.voice(), socket, self.clock)?)))
            }
            _ if talk.may_be_refused => Ok(None),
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
            Api(&self.network.servers[0]).post(&path, &Value::Null)?;
        }
        Ok(())
    }
}
