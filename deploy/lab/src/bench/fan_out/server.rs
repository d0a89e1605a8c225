//! A real bmsc, with a standard client for each sink and one that holds the floor.
//!
//! The lab stands where a SIP proxy would, so all their SIP shares one TCP connection.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use mcptt_net::config::{Secret, Security};
use mcptt_net::random;
use mcptt_net::sip::{
    self, Endpoint, Login, Method, Peer, Request, Response, Target, mcptt_contact,
};
use mcptt_net::udp::MAX_PACKET;
use mcptt_proto::body::{
    Body, CallSdp, Extension, FloorLine, FloorParams, McpttInfo, Origin, SessionType,
};
use mcptt_proto::srtp::{CallKeys, Flow, MasterKey, Opener};
use mcptt_proto::terms::{Packing, VoiceFormat};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::floor::{FloorMessage, Kind};
use serde_json::json;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::talker::PAYLOAD_TYPE;
use super::{Contender, LOOPBACK, Stage, Talker};
use crate::process::{self, Program};

const DOMAIN: &str = "lab.example";
const GROUP: &str = "crowd";
const TALKER: &str = "talker";
const PATIENCE: Duration = Duration::from_secs(20);
/// A time that no run reaches.
const DAY: &str = "24h";

/// What has to last for as long as the call.
#[derive(Debug)]
pub(super) struct Clients {
    _proxy: Proxy,
    _floor_ports: [UdpSocket; 2],
    _runtime: Runtime,
    _folder: TempDir,
}

pub(super) fn start(stage: &Stage<'_>, security: Security) -> anyhow::Result<Contender> {
    let listeners = (0..stage.sinks.len()).map(|index| format!("listener-{index}"));
    let users: Vec<_> = listeners.chain([TALKER.to_owned()]).collect();
    let (folder, password) = (TempDir::new()?, format!("{:016x}", random::number()));
    let any_port = SocketAddr::from((LOOPBACK, 0));
    let settings = json!({
        "domain": DOMAIN,
        "security": security,
        "http": {"listen": any_port},
        "sip": {"tcp": any_port, "quic": any_port, "proxies": [LOOPBACK], "session_expires": DAY},
        "media": {"address": LOOPBACK},
        "users": Vec::from_iter(users.iter().map(|id| json!({"id": id, "password": password}))),
        // The talker keeps the floor through the other contenders' turns.
        "groups": [{"id": GROUP, "members": users, "floor": {"max_talk": "0s", "end_of_media": DAY}}],
    });
    let config = folder.path().join("bmsc.yaml");
    fs::write(&config, settings.to_string())?;
    let mut command = process::product("bmsc", None)?;
    command.args(["serve", "--config"]).arg(config).env_remove("RUST_LOG");
    let is_secure = security == Security::Secure;
    let log = stage.options.log(if is_secure { "fan-out-bmsc-secure" } else { "fan-out-bmsc" });
    let mut program = Program::start("bmsc", command, &log)?;
    program.wait_for_log("listening for HTTP")?;
    let log = fs::read_to_string(log)?;
    let target = log.split_whitespace().find(|word| word.starts_with("tcp://"));
    let target = target.context("its log names no TCP port")?.parse()?;

    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let proxy = runtime.block_on(Proxy::connect(&target, Secret::new(password)))?;
    let (own_floor, others_floor) = (UdpSocket::bind(any_port)?, UdpSocket::bind(any_port)?);
    let new_key = || is_secure.then(random::key);
    for (user, &sink) in users.iter().zip(&stage.sinks) {
        runtime.block_on(proxy.join(user, sink, others_floor.local_addr()?, new_key()))?;
    }
    let (mut talker, key) = (Talker::new()?, new_key());
    let call =
        runtime.block_on(proxy.join(TALKER, talker.address()?, own_floor.local_addr()?, key))?;
    key.into_iter().for_each(|key| talker.protect(key));
    take_floor(&mut talker, &own_floor, &call).context("the talker did not get the floor")?;

    let clients = Clients {
        _proxy: proxy,
        _floor_ports: [own_floor, others_floor],
        _runtime: runtime,
        _folder: folder,
    };
    Ok(Contender { _clients: Some(clients), ..Contender::new(program, talker, call.voice) })
}

fn take_floor(talker: &mut Talker, socket: &UdpSocket, call: &CallSdp) -> anyhow::Result<()> {
    let floor = call.floor.as_ref().context("the call has no floor control")?;
    let request = FloorMessage::new(Kind::Request, talker.ssrc, []).to_bytes();
    socket.send_to(&talker.seal(request)?, floor.address)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut opener = floor.keys.as_ref().map(|line| Opener::new(Flow::Once(None), &line.keys));
    let (mut buffer, mut plain) = ([0; MAX_PACKET], Vec::new());
    loop {
        let len = socket.recv(&mut buffer)?;
        let packet = match &mut opener {
            Some(opener) => opener.open(&buffer[..len], &mut plain)?.packet,
            None => &buffer[..len],
        };
        let is_grant = |one: &Control| matches!(one, Control::Floor(m) if m.kind == Kind::Granted);
        if Control::parse_all(packet)?.iter().any(is_grant) {
            return Ok(());
        }
    }
}

#[derive(Debug)]
struct Proxy {
    endpoint: Endpoint,
    peer: Peer,
    password: Secret,
}

impl Proxy {
    async fn connect(target: &Target, password: Secret) -> anyhow::Result<Self> {
        let (endpoint, mut requests) = Endpoint::bind(sip::Config::default())?;
        tokio::spawn(async move {
            while let Some(incoming) = requests.recv().await {
                incoming.respond(Response::new(200));
            }
        });
        Ok(Self { peer: endpoint.connect(target).await?, endpoint, password })
    }

    /// Registers a user and puts it in the group's call. Gives the server's SDP.
    async fn join(
        &self,
        user: &str,
        voice: SocketAddr,
        floor: SocketAddr,
        key: Option<MasterKey>,
    ) -> anyhow::Result<CallSdp> {
        let uri = |name: &str| format!("sip:{name}@{DOMAIN}");
        let contact = mcptt_contact(&self.peer.contact_uri(user));
        let mut login = Login::new(user, &self.password);
        let register =
            Request::new(Method::Register, &format!("sip:{DOMAIN}"), &uri(user), &uri(user));
        self.transact(register.with("Contact", &contact), &mut login).await?;

        let (params, extension) = (FloorParams::default(), Extension::Absent);
        let floor = FloorLine { address: floor, params, extension, keys: None };
        let format =
            VoiceFormat { payload_type: PAYLOAD_TYPE, packing: Packing::BandwidthEfficient };
        let mut offer = CallSdp::new(Origin::new(1, voice.ip()), voice, vec![format], Some(floor));
        offer.keys = key.map(CallKeys::of);
        let info = McpttInfo {
            session_type: Some(SessionType::Chat),
            request_uri: Some(uri(GROUP)),
            ..McpttInfo::default()
        };
        let (kind, body) = Body::of(&offer).with(&info).encode().expect("the body has parts");
        let invite = Request::new(Method::Invite, &uri("mcptt"), &uri(user), &uri("mcptt"))
            .with("Contact", &contact)
            .with_body(&kind, body);
        let answer = self.transact(invite, &mut login).await?;
        Ok(Body::parse(answer.content_type(), answer.body())?.require()?)
    }

    async fn transact(&self, mut request: Request, login: &mut Login) -> anyhow::Result<Response> {
        login.sign(&mut request);
        let mut response = self.endpoint.request(&self.peer, request.clone()).await?;
        if login.take_challenge(&response) {
            request = request.again();
            login.sign(&mut request);
            response = self.endpoint.request(&self.peer, request.clone()).await?;
        }
        let (method, status) = (request.method(), response.status());
        ensure!(response.is_success(), "{method} got {status} {}", response.reason());
        Ok(response)
    }
}
