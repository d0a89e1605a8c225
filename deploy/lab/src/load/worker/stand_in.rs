//! A UE that costs the server what an agent on MBMS does, and this machine much less: it has the
//! same connection, SIP session and keep-alives, and joins no multicast group.

use std::cell::RefCell;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use mcptt_net::config::{Secret, Security};
use mcptt_net::sip::{self, Endpoint, Login, Method, Peer, Request, Requests, Response, Target};
use mcptt_net::tls::Trust;
use mcptt_net::udp::MAX_PACKET;
use mcptt_proto::body::{Announcement, Body, CallSdp, Extension, FloorLine, FloorParams};
use mcptt_proto::body::{ListeningStatus, McpttInfo, Origin, Presence, SessionType, UsageInfo};
use mcptt_proto::delivery::Channel;
use mcptt_proto::srtp::{CallKeys, Flow, Opener, Sealer};
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::wire::Control;
use mcptt_proto::wire::continuity::{ContinuityMessage, KeepAlive, Standing};
use mcptt_proto::wire::continuity::{KEEP_ALIVE_AT_REST, KEEP_ALIVE_INTERVAL};
use mcptt_proto::wire::subchannel::SubchannelMessage;
use mcptt_proto::{Domain, Ssrc, Tmgi};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Shared;
use crate::load::orders::Access;
use crate::load::plan::Ue;

const PATIENCE: Duration = Duration::from_secs(10);
/// The wait for the answer to a keep-alive, while on unicast.
const ANSWER_TIME: Duration = Duration::from_millis(200);
/// The longest that the server grants.
const REGISTRATION_SECONDS: u32 = 86_400;

pub(super) fn trust(access: &Access) -> anyhow::Result<Option<Trust>> {
    Ok(match &access.ca {
        Some(path) => Some(Trust::ca_file(path)?),
        None if !access.server.parse::<Target>()?.transport.is_secure() => None,
        None if access.security == Security::Open => Some(Trust::anyone()),
        None => Some(Trust::system()?),
    })
}

#[derive(Debug)]
pub(super) struct StandIn {
    pub ue: Ue,
    channel: RefCell<Result<Channel, String>>,
}

impl StandIn {
    pub(super) fn new(ue: Ue) -> Self {
        Self { ue, channel: Err("connecting".to_owned()).into() }
    }

    /// Or why it is in no call.
    pub(super) fn channel(&self) -> Result<Channel, String> {
        self.channel.borrow().clone()
    }

    pub(super) async fn run(self: Rc<Self>, shared: Rc<Shared>) {
        loop {
            let Err(error) = self.take_part(&shared).await;
            _ = self.channel.replace(Err(format!("{error:#}")));
            sleep(KEEP_ALIVE_INTERVAL.mul_f64(1.0 + fastrand::f64())).await;
        }
    }

    async fn take_part(&self, shared: &Shared) -> anyhow::Result<std::convert::Infallible> {
        let (mut link, mut requests) = Box::pin(Link::register(shared, &self.ue)).await?;
        let mut call = Box::pin(link.join(&shared.access, self.ue.group)).await?;
        let (mut channel, mut due) = (Channel::Unicast, Instant::now());
        loop {
            _ = self.channel.replace(Ok(channel));
            tokio::select! {
                () = link.peer.closed() => bail!("the connection closed"),
                Some(incoming) = requests.recv() => Box::pin(link.answer(incoming)).await?,
                () = sleep_until(due) => {
                    call.read();
                    call.keep_alive()?;
                    due += KEEP_ALIVE_AT_REST;
                    // As the heartbeats do for an agent.
                    link.peer.vouch(KEEP_ALIVE_AT_REST + sip::PING_AFTER);
                    if channel == Channel::Mbms && call.by_mbms {
                        continue;
                    }
                    sleep(ANSWER_TIME).await;
                    call.read();
                    channel = if call.by_mbms { Channel::Mbms } else { Channel::Unicast };
                    // A random phase spreads the keep-alives of those who came together.
                    let wait = if call.by_mbms { KEEP_ALIVE_AT_REST } else { KEEP_ALIVE_INTERVAL };
                    due = Instant::now() + wait.mul_f64(fastrand::f64());
                    if let Some(tmgi) = call.mapped.take().filter(|_| !call.by_mbms) {
                        Box::pin(link.report(tmgi, Some(call.identity.clone()))).await?;
                    }
                }
            }
        }
    }
}

/// A registration.
struct Link {
    endpoint: Endpoint,
    peer: Peer,
    login: Login,
    domain: Domain,
    user: String,
    contact: String,
}

impl Link {
    async fn register(shared: &Shared, ue: &Ue) -> anyhow::Result<(Self, Requests)> {
        let (access, trust) = (&shared.access, shared.trust.clone());
        let config =
            sip::Config { trust, local_ip: access.local_address(ue), ..Default::default() };
        let (endpoint, requests) = Endpoint::bind(config)?;
        let peer = endpoint.connect(&access.server.parse()?).await?;
        let (name, domain) = (access.user(ue.number), access.domain.parse::<Domain>()?);
        let mut link = Self {
            login: Login::new(&name, &Secret::new(&*access.password)),
            user: domain.user(&name)?.uri(&domain),
            contact: sip::mcptt_contact(&peer.contact_uri(&name)),
            endpoint,
            peer,
            domain,
        };
        let (registrar, user) = (format!("sip:{}", link.domain), link.user.clone());
        let register = Request::new(Method::Register, &registrar, &user, &user);
        link.ask(register.with("Contact", &link.contact).with("Expires", REGISTRATION_SECONDS))
            .await?;

        let group = link.domain.group(&access.group(ue.group))?.uri(&link.domain);
        let presence = Presence::wanting(user.clone(), format!("urn:{name}"), vec![group]);
        let publish = Request::new(Method::Publish, &link.domain.mcptt_uri(), &user, &user);
        let publish = publish.with("Event", "presence").with("Expires", u32::MAX);
        link.ask(publish.carrying(&link.about_user().with(&presence))).await?;
        Ok((link, requests))
    }

    fn about_user(&self) -> Body {
        Body::of(&McpttInfo { request_uri: Some(self.user.clone()), ..McpttInfo::default() })
    }

    async fn ask(&mut self, mut request: Request) -> anyhow::Result<Response> {
        for _ in 0..2 {
            let mut signed = request.again();
            self.login.sign(&mut signed);
            let response = timeout(PATIENCE, self.endpoint.request(&self.peer, signed)).await??;
            if !self.login.take_challenge(&response) {
                let (method, status) = (request.method(), response.status());
                let why = response.warning().map(|warning| warning.text).unwrap_or_default();
                ensure!(response.is_success(), "{method} was refused with {status} {why}");
                return Ok(response);
            }
        }
        bail!("the password was refused")
    }

    async fn join(&mut self, access: &Access, group: usize) -> anyhow::Result<Call> {
        let ip = self.peer.local().ip();
        let ports = [UdpSocket::bind((ip, 0))?, UdpSocket::bind((ip, 0))?];
        ports.iter().try_for_each(|port| port.set_nonblocking(true))?;
        let floor = FloorLine {
            address: ports[1].local_addr()?,
            params: FloorParams::default(),
            extension: Extension::Supported,
            keys: None,
        };
        let (origin, formats) = (Origin::new(1, ip), vec![VoiceFormat::default()]);
        let mut offer = CallSdp::new(origin, ports[0].local_addr()?, formats, Some(floor));
        let key = (access.security == Security::Secure).then(mcptt_net::random::key);
        offer.keys = key.map(CallKeys::of);
        let info = McpttInfo {
            session_type: Some(SessionType::Chat),
            request_uri: Some(self.domain.group(&access.group(group))?.uri(&self.domain)),
            ..McpttInfo::default()
        };
        let service = self.domain.mcptt_uri();
        let invite = Request::new(Method::Invite, &service, &self.user, &service)
            .with("Contact", &self.contact)
            .with("Allow", "INVITE, ACK, BYE, UPDATE, MESSAGE")
            .with_mcptt_accept_contact();
        let ok = self.ask(invite.carrying(&Body::of(&offer).with(&info))).await?;

        let answer: CallSdp = Body::parse(ok.content_type(), ok.body())?.require()?;
        let floor = answer.floor.context("the call has no floor control")?;
        let Extension::Terms(terms) = floor.extension else { bail!("the server is not a bmsc") };
        Ok(Call {
            identity: ok.contact().context("the answer has no Contact")?.uri,
            ports,
            server: [answer.voice, floor.address],
            token: terms.token,
            keys: key.zip(floor.keys).map(|(ours, theirs)| {
                (Sealer::new(ours), Opener::new(Flow::Once(None), &theirs.keys))
            }),
            roster: 0,
            by_mbms: false,
            mapped: None,
        })
    }

    /// It claims to hear the first bearer that is announced.
    async fn answer(&mut self, incoming: sip::Incoming) -> anyhow::Result<()> {
        let request = &incoming.request;
        let (ends, body) =
            (*request.method() == Method::Bye, Body::parse(request.content_type(), request.body()));
        drop(incoming.respond(Response::new(200)));
        ensure!(!ends, "the server ended the call");
        let announcement = body.ok().and_then(|body| Announcement::from_body(&body).ok());
        match announcement.and_then(|told| told.bearers.first().map(|bearer| bearer.tmgi)) {
            Some(tmgi) => self.report(tmgi, None).await,
            None => Ok(()),
        }
    }

    /// About one call, or with `None` about the general purpose subchannel.
    async fn report(&mut self, tmgi: Tmgi, session_id: Option<String>) -> anyhow::Result<()> {
        let status = ListeningStatus {
            listening: true,
            general_purpose: session_id.is_none().then_some(true),
            session_id,
            tmgis: vec![tmgi],
            resume: None,
        };
        let usage = UsageInfo { listening: Some(status), ..UsageInfo::default() };
        let service = self.domain.mbms_uri();
        let message = Request::new(Method::Message, &service, &self.user, &service);
        self.ask(message.carrying(&self.about_user().with(&usage))).await.map(drop)
    }
}

/// The voice port, then the floor port. No runtime watches them: they are read when it is time to send.
struct Call {
    identity: String,
    ports: [UdpSocket; 2],
    server: [SocketAddr; 2],
    token: u64,
    keys: Option<(Sealer, Opener)>,
    roster: u32,
    by_mbms: bool,
    mapped: Option<Tmgi>,
}

impl Call {
    fn keep_alive(&self) -> anyhow::Result<()> {
        let (token, roster, standing) = (self.token, self.roster, Standing::Listening);
        let alive = KeepAlive { token, sent_at: 0, roster, floor_sequence: 0, standing, loss: 0 };
        let packet = ContinuityMessage::KeepAlive(alive).to_bytes(Ssrc(token as u32));
        let mut sealed = Vec::new();
        for (port, to) in self.ports.iter().zip(self.server) {
            let keys = self.keys.as_ref();
            let packet =
                keys.map_or(Some(&packet[..]), |(ours, _)| ours.seal(&packet, &mut sealed));
            port.send_to(packet.context("the key is used up")?, to)?;
        }
        Ok(())
    }

    fn read(&mut self) {
        let (mut buffer, mut opened) = ([0; MAX_PACKET], Vec::new());
        while !self.by_mbms && self.ports[0].recv(&mut buffer).is_ok() {}
        while let Ok(len) = self.ports[1].recv(&mut buffer) {
            let packet = match &mut self.keys {
                Some((_, theirs)) => theirs.open(&buffer[..len], &mut opened).map(|o| o.packet),
                None => Ok(&buffer[..len]),
            };
            for message in packet.and_then(Control::parse_all).unwrap_or_default() {
                match message {
                    Control::Continuity(
                        _,
                        ContinuityMessage::KeepAliveAnswer { by_mbms, progress, .. },
                    ) => {
                        (self.by_mbms, self.roster) = (by_mbms, progress.roster);
                    }
                    Control::Subchannel(_, SubchannelMessage::Map { tmgi, .. }) => {
                        self.mapped = Some(tmgi)
                    }
                    _ => {}
                }
            }
        }
    }
}
