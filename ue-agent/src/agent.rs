//! Starts an agent, and stops it in good order.

use std::io;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use mcptt_net::config::Security;
use mcptt_net::interface::any_address_for;
use mcptt_net::sip::{self, Endpoint, Requests};
use mcptt_net::telemetry::Drops;
use mcptt_net::tls::Trust;
use mcptt_net::udp::{Dscp, Socket};
use mcptt_proto::UserId;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use crate::audio::Recorder;
use crate::bearers::Bearers;
use crate::config::BadSetting;
use crate::context::{Common, Context, Radio, lock};
use crate::group::{Command, GroupHandle};
use crate::off_network::Crew;
use crate::page::Pages;
use crate::{Config, Handle, access, http};

/// The time for connections to close, once the server has been told.
pub(crate) const CLOSING: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Setting(#[from] BadSetting),
    #[error("{key}: {cause}")]
    Open { key: &'static str, cause: String },
    #[error(transparent)]
    Sip(#[from] sip::Error),
}

fn cannot_open(key: &'static str) -> impl FnOnce(io::Error) -> StartError {
    move |error| StartError::Open { key, cause: error.to_string() }
}

/// A running agent, which is also its own [`Handle`]. Dropped, it shuts down in the background.
#[derive(Debug)]
pub struct Agent {
    handle: Handle,
    http_address: Option<SocketAddr>,
    /// Dropping it is the order to stop.
    running: watch::Sender<()>,
    task: JoinHandle<()>,
}

impl Agent {
    /// Opens the local sockets and returns; the server is reached in the background.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let (user, groups) = config.check()?;
        let listener = match config.http.listen {
            Some(address) => Some(listen(address).await?),
            None => None,
        };
        let rtp_in = config.audio.rtp_in.map(|address| Socket::bind(address, Dscp::VOICE));
        let rtp_in = rtp_in.transpose().map_err(cannot_open("audio.rtp_in"))?;
        let (context, requests) = open_context(config, user)?;
        lock(&context.groups).extend(groups.into_iter().map(|id| GroupHandle::spawn(&context, id)));

        let (handle, running) = (Handle::new(context, rtp_in), watch::Sender::new(()));
        let http_address = listener.as_ref().map(|(_, address)| *address);
        let server = listener.map(|(listener, address)| {
            tracing::info!(user = %handle.context.user, "HTTP API on http://{address}");
            let router = access::guard(http::router(handle.clone()), &handle.context.config.http);
            tokio::spawn(mcptt_net::http::serve(listener, router, stopped(&running)))
        });
        let task = tokio::spawn(run(handle.clone(), requests, server, stopped(&running)));
        Ok(Self { handle, http_address, running, task })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// Leaves every call, logs off and finishes the recordings, within two seconds.
    pub async fn shutdown(self) {
        drop(self.running);
        let _ = self.task.await;
    }
}

impl Deref for Agent {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

async fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address).await.and_then(|listener| {
        let address = listener.local_addr()?;
        Ok((listener, address))
    });
    bound.map_err(|error| StartError::Open {
        key: "http.listen",
        cause: format!("cannot listen on {address}: {error}"),
    })
}

pub(crate) fn open_endpoint(config: &Config) -> Result<(Endpoint, Requests), StartError> {
    let trust = match &config.ca {
        Some(path) => Some(Trust::ca_file(path).map_err(|error| BadSetting::new("ca", error))?),
        None if !config.server.iter().any(|server| server.transport.is_secure()) => None,
        None if config.security == Security::Open => Some(Trust::anyone()),
        None => Some(Trust::system().map_err(|error| BadSetting::new("ca", error))?),
    };
    let is_plain = |server: &&sip::Target| !server.transport.is_secure();
    if let Some(server) =
        config.server.iter().find(is_plain).filter(|_| config.security == Security::Secure)
    {
        tracing::warn!(%server, "keys and identities travel in clear to this server: it must be a proxy on a trusted network");
    }
    let sip = sip::Config { trust, local_ip: config.local_address, ..sip::Config::default() };
    Ok(Endpoint::bind(sip)?)
}

pub(crate) fn login_of(config: &Config, user: &UserId) -> Option<sip::Login> {
    Some(sip::Login::new(&user.as_str().to_ascii_lowercase(), config.password.as_ref()?))
}

fn open_context(config: Config, user: UserId) -> Result<(Arc<Context>, Requests), StartError> {
    let (endpoint, requests) = open_endpoint(&config)?;
    let speaker = config.audio.rtp_out.map(|to| {
        let from = if to.ip().is_loopback() { to.ip() } else { any_address_for(to.ip()) };
        Ok((Socket::bind(SocketAddr::new(from, 0), Dscp::VOICE)?, to))
    });
    let recorder = config.audio.record.as_ref().map(Recorder::start);
    let common = Common {
        crews: Crew::all(&config, &user)?,
        user,
        client_id: random_urn(),
        endpoint,
        stations: Mutex::default(),
        station_tasks: Mutex::default(),
        stopping: watch::Sender::new(false),
        links_changed: watch::Sender::new(()),
        restarted: watch::Sender::new(Instant::now()),
        groups: Mutex::default(),
        dialogs: Mutex::default(),
        radio: Mutex::new(Radio {
            interface: config.multicast.interface.clone(),
            ..Radio::default()
        }),
        speaker: speaker.transpose().map_err(cannot_open("audio.rtp_out"))?,
        recorder: Mutex::new(recorder.transpose().map_err(cannot_open("audio.record"))?),
        pages: Pages::default(),
        drops: Drops::default(),
        events: OnceLock::new(),
        config,
    };
    let context = Context::new(Arc::new(common), None);
    lock(&context.stations).push(Arc::downgrade(&context));
    Ok((context, requests))
}

/// A version 4 UUID (RFC 9562).
fn random_urn() -> String {
    let (first, second, last) = (fastrand::u32(..), fastrand::u16(..), fastrand::u64(..1 << 48));
    let (version, variant) = (fastrand::u16(0x4000..0x5000), fastrand::u16(0x8000..0xc000));
    format!("urn:uuid:{first:08x}-{second:04x}-{version:04x}-{variant:04x}-{last:012x}")
}

fn stopped(running: &watch::Sender<()>) -> impl Future<Output = ()> + use<> {
    let mut running = running.subscribe();
    async move { while running.changed().await.is_ok() {} }
}

async fn run(
    handle: Handle,
    requests: Requests,
    http: Option<JoinHandle<()>>,
    stopped: impl Future<Output = ()>,
) {
    let context = &handle.context;
    lock(&context.station_tasks).spawn(context.clone().stay_registered());
    tokio::select! {
        () = stopped => {}
        () = Bearers::new(context.clone()).run(requests) => {}
        () = handle.microphone.run() => {}
    }
    context.pages.close();
    // Without the recorder a late join cannot hold up the recordings.
    let recorder = lock(&context.recorder).take();
    let groups = std::mem::take(&mut *lock(&context.groups));
    groups.iter().for_each(|group| group.tell(Command::Leave));
    for group in groups {
        group.ended().await;
    }
    context.stopping.send_replace(true);
    let mut stations = std::mem::take(&mut *lock(&context.station_tasks));
    while stations.join_next().await.is_some() {}
    if let Some(recorder) = recorder {
        let _ = tokio::task::spawn_blocking(|| drop(recorder)).await;
    }
    let _ = timeout(CLOSING, context.endpoint.close()).await;
    if let Some(http) = http {
        let _ = timeout(CLOSING, http).await;
    }
}
