//! The real server and the real agents, on loopback, with ports and multicast addresses of their own.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::Context;
use bmsc::Server;
use mcptt_net::config::Document;
use mcptt_net::sip::Transport;
use mcptt_net::udp::{Dscp, MAX_PACKET, Received, Socket};
use mcptt_proto::ue::Event;
use mcptt_proto::wire::rtp::Rtp;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::broadcast::{Receiver, error::RecvError};
use tokio::task::JoinSet;
use ue_agent::{Agent, AgentEvent, Antenna, GroupStatus};

use super::narrator::{Narrator, Tone};
use super::tally::Heard;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Talker,
    Uncovered,
    Roaming,
    Covered,
}

impl Role {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Talker => "takes turns talking",
            Self::Uncovered => "listens, and never has multicast coverage",
            Self::Roaming => "listens, and will lose coverage in mid-sentence: the one to watch",
            Self::Covered => "listens, and always has coverage",
        }
    }
}

pub(super) const CAST: [(&str, Role); 6] = [
    ("alice", Role::Talker),
    ("bob", Role::Talker),
    ("carol", Role::Uncovered),
    ("dave", Role::Roaming),
    ("erin", Role::Covered),
    ("frank", Role::Covered),
];

const VISITOR: &str = "visitor";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// All that the radios hear is kept.
    Measurement,
    /// One more radio serves its page, and the call may last for ever.
    Visit,
}

/// Those who never talk, and so must hear everything.
pub(super) fn listeners() -> impl Iterator<Item = &'static str> {
    CAST.into_iter().filter(|(_, role)| *role != Role::Talker).map(|(user, _)| user)
}

/// What has been seen of one agent from outside.
#[derive(Debug, Default)]
pub(super) struct Seen {
    /// At its `rtp_out`.
    pub(super) heard: Vec<Heard>,
    pub(super) call_ids: BTreeSet<String>,
}

#[derive(Debug)]
pub(super) struct Radio {
    pub(super) user: &'static str,
    pub(super) role: Role,
    pub(super) agent: Agent,
    pub(super) antenna: Antenna,
    seen: Arc<Mutex<Seen>>,
}

impl Radio {
    pub(super) fn seen(&self) -> MutexGuard<'_, Seen> {
        lock(&self.seen)
    }

    pub(super) async fn status(&self) -> anyhow::Result<GroupStatus> {
        let group = self.agent.status().await.groups.pop();
        let group = group.with_context(|| format!("{} has left the group", self.user))?;
        self.seen().call_ids.extend(group.session.clone());
        Ok(group)
    }
}

/// The server's counts of what it has sent in the call.
#[derive(Debug, Deserialize)]
pub(super) struct Packets {
    pub(super) unicast: Counts,
    pub(super) mbms: Counts,
}

#[derive(Debug, Deserialize)]
pub(super) struct Counts {
    pub(super) voice: u64,
    pub(super) parity: u64,
    pub(super) control: u64,
}

#[derive(Debug)]
pub(super) struct Stage {
    pub(super) radios: Vec<Radio>,
    purpose: Purpose,
    server: Server,
    token: String,
    watchers: JoinSet<()>,
    /// While these are held, no other demo is given their numbers, and so not our addresses either.
    _ports: [(Socket, Socket); 2],
    /// Holds the server's certificate.
    folder: TempDir,
}

impl Stage {
    pub(super) async fn set_up(
        narrator: Narrator,
        out: &Path,
        purpose: Purpose,
    ) -> anyhow::Result<Self> {
        let folder = TempDir::new().or_else(|_| TempDir::new_in(out))?;
        let pair = || Socket::bind_pair(LOOPBACK, None, Dscp::VOICE);
        let ports = [pair()?, pair()?];
        let [general_purpose, subchannel] = ports.each_ref().map(|(even, _)| {
            let port = even.local_addr().port();
            let [high, low] = port.to_be_bytes();
            SocketAddr::from(([239, 255, high, low], port))
        });
        let (visitor, floor) = match purpose {
            Purpose::Measurement => (None, "{max_talk: 0s, end_of_media: 30s}"),
            Purpose::Visit => (
                Some((VISITOR, Role::Covered)),
                "{max_talk: 0s, end_of_media: 30s, queueing: true}",
            ),
        };
        let cast = Vec::from_iter(CAST.into_iter().chain(visitor));
        let members = Vec::from_iter(cast.iter().map(|(user, _)| *user)).join(", ");
        let (token, password) = (random_secret()?, random_secret()?);
        let users = cast
            .iter()
            .map(|(user, _)| format!("{{id: {user}, password: {password}, emergency: true}}"));
        let users = Vec::from_iter(users).join(", ");
        let settings = format!(
            "http: {{listen: 127.0.0.1:0, token: {token}}}
sip: {{quic: 127.0.0.1:0}}
users: [{users}]
groups: [{{id: fire, members: [{members}], floor: {floor}}}]
bearers:
  - tmgi: 00000100f110
    interface: 127.0.0.1
    ttl: 1
    general_purpose: {general_purpose}
    subchannels: [{subchannel}]"
        );
        let document = Document::from_text(folder.path().join("bmsc.yaml"), &settings)?;
        let server = Server::start(bmsc::Config::from_document(&document)?).await?;
        let sip = server.sip_addr(Transport::Quic).expect("the settings ask for QUIC");
        let addresses = format!("is up: SIP over QUIC on {sip}, multicast to {subchannel}");
        narrator.say(Tone::Plain, "server", addresses);

        let (radios, watchers) = Default::default();
        let mut stage = Self { radios, purpose, server, token, watchers, _ports: ports, folder };
        for (user, role) in cast {
            stage.add_radio(user, role, &password, sip, narrator).await?;
        }
        Ok(stage)
    }

    async fn add_radio(
        &mut self,
        user: &'static str,
        role: Role,
        password: &str,
        server: SocketAddr,
        narrator: Narrator,
    ) -> anyhow::Result<()> {
        let speaker = Socket::bind((LOOPBACK, 0).into(), Dscp::VOICE)?;
        let rtp_out = speaker.local_addr();
        // The wait before a return does not grow, so that a busy machine cannot drag the demo out.
        let settings = format!(
            "user: {user}
password: {password}
server: quic://{server}
ca: data/tls/cert.pem
groups: [fire]
multicast: {{interface: 127.0.0.1}}
switching: {{hold: 3s, max_hold: 3s}}
audio: {{rtp_in: 127.0.0.1:0, rtp_out: {rtp_out}}}"
        );
        let document = Document::from_text(self.folder.path().join("ue-agent.yaml"), &settings)?;
        let mut config = ue_agent::Config::from_document(&document)?;
        config.audio.rtp_out.take_if(|_| self.purpose == Purpose::Visit);
        config.http.listen = (user == VISITOR).then_some((LOOPBACK, 0).into());
        let antenna = config.multicast.antenna.clone();
        let is_measured = self.purpose == Purpose::Measurement;
        antenna.set_blocked(role == Role::Uncovered || (role == Role::Roaming && is_measured));

        let (agent, seen) = (Agent::start(config).await?, Arc::default());
        let events = agent.events();
        self.watchers.spawn(follow(user, events, antenna.clone(), Arc::clone(&seen), narrator));
        if is_measured {
            self.watchers.spawn(listen(speaker, Arc::clone(&seen)));
        }
        self.radios.push(Radio { user, role, agent, antenna, seen });
        Ok(())
    }

    pub(super) fn with_role(&self, role: Role) -> impl Iterator<Item = &Radio> + Clone {
        self.radios.iter().filter(move |radio| radio.role == role)
    }

    pub(super) fn console_url(&self) -> String {
        format!("http://{}/#token={}", self.server.http_addr(), self.token)
    }

    /// Asks the server's API, as an operator would.
    pub(super) async fn packets_sent(&self) -> anyhow::Result<Packets> {
        #[derive(Deserialize)]
        struct Call {
            packets: Packets,
        }
        let (address, mut reply) = (self.server.http_addr(), String::new());
        let mut stream = TcpStream::connect(address).await?;
        let request = format!(
            "GET /v1/calls/fire HTTP/1.0\r\nHost: {address}\r\nAuthorization: Bearer {}\r\n\r\n",
            self.token
        );
        stream.write_all(request.as_bytes()).await?;
        stream.read_to_string(&mut reply).await?;
        let (_, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        let call: Call = serde_json::from_str(body).with_context(|| format!("bmsc says {body}"))?;
        Ok(call.packets)
    }

    pub(super) async fn close(mut self) {
        self.watchers.shutdown().await;
        let leaving = self.radios.into_iter().map(|radio| radio.agent.shutdown());
        JoinSet::from_iter(leaving).join_all().await;
        self.server.shutdown().await;
    }
}

fn random_secret() -> anyhow::Result<String> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new()).ok();
    let random = random.context("the system gives no random numbers")?;
    Ok(format!("{:032x}", u128::from_be_bytes(random.expose())))
}

async fn follow(
    user: &'static str,
    mut events: Receiver<AgentEvent>,
    antenna: Antenna,
    seen: Arc<Mutex<Seen>>,
    narrator: Narrator,
) {
    loop {
        match events.recv().await {
            Ok(AgentEvent::Joined { session, .. }) => _ = lock(&seen).call_ids.insert(session),
            Ok(AgentEvent::Left { reason, .. }) => {
                narrator.say(Tone::Bad, user, format_args!("is out of the call: {reason}"));
            }
            Ok(AgentEvent::Call { event: Event::Switched { channel, reason, .. }, .. }) => {
                narrator.switched(user, channel, reason, antenna.is_blocked());
            }
            Ok(_) | Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => return,
        }
    }
}

async fn listen(speaker: Socket, seen: Arc<Mutex<Seen>>) {
    let mut buffer = [0; MAX_PACKET];
    loop {
        if let Ok(Received::Packet { len, .. }) = speaker.recv(&mut buffer).await {
            let packet = &buffer[..len];
            let payload = Rtp::parse(packet).map_or(packet, |rtp| rtp.payload).to_vec();
            lock(&seen).heard.push(Heard { at: Instant::now(), payload });
        }
    }
}

fn lock(seen: &Mutex<Seen>) -> MutexGuard<'_, Seen> {
    seen.lock().unwrap_or_else(PoisonError::into_inner)
}
