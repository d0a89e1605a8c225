//! Starts a server in this process, and stops it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mcptt_net::config::Security;
use mcptt_net::interface::any_address_for;
use mcptt_net::sip::{self, Endpoint, Transport};
use mcptt_net::tls::{self, Identity};
use tokio::net::TcpListener;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::metrics::Metrics;
use crate::services::Services;
use crate::signalling::{Notice, Signalling};
use crate::{Config, Directory, Fault, api};

/// Events that a reader of `/v1/events` may fall behind by.
const EVENT_BACKLOG: usize = 4096;
/// The time that calls have to say goodbye, and then the listeners to close.
const GOODBYE_TIME: Duration = Duration::from_millis(1100);
const CLOSING_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] Fault),
    #[error("cannot set up the certificate in data_dir: {0}")]
    Certificate(#[from] tls::Error),
    #[error(transparent)]
    Sip(#[from] sip::Error),
    #[error("cannot listen for HTTP on {address}: {cause}")]
    Http { address: SocketAddr, cause: io::Error },
}

/// A running server. Dropping it stops it at once, with no word to its UEs.
#[derive(Debug)]
pub struct Server {
    services: Arc<Services>,
    http: SocketAddr,
    stop_http: oneshot::Sender<()>,
    tasks: JoinSet<()>,
}

impl Server {
    /// Returns once every listener is open.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        config.sip = config.sip.effective();
        let directory = config.directory()?;
        let (endpoint, requests) = Endpoint::bind(sip_config(&config)?)?;
        let address = config.http.listen;
        let unbound = |cause| StartError::Http { address, cause };
        let listener = TcpListener::bind(address).await.map_err(unbound)?;
        let http = listener.local_addr().map_err(unbound)?;

        if config.security == Security::Open {
            tracing::warn!(
                "security is open: anyone who reaches this server can speak as any user"
            );
        }
        for target in Transport::ALL.into_iter().filter_map(|kind| endpoint.target(kind)) {
            tracing::info!("listening for SIP on {target}");
        }
        tracing::info!("listening for HTTP on http://{http}");

        let (signalling, notices) = mpsc::unbounded_channel();
        let services = Arc::new(Services {
            media_bind: media_bind(&config),
            domain: config.domain,
            security: config.security,
            sip: config.sip,
            media: config.media,
            metrics: Metrics::new(endpoint.clone()),
            endpoint,
            events: broadcast::Sender::new(EVENT_BACKLOG),
            signalling,
        });
        let mut tasks = JoinSet::new();
        tasks.spawn(Signalling::new(services.clone(), directory).run(requests, notices));
        let (stop_http, stopped) = oneshot::channel();
        let router = api::router(services.clone(), config.http.token);
        tasks.spawn(mcptt_net::http::serve(listener, router, async { _ = stopped.await }));
        Ok(Self { services, http, stop_http, tasks })
    }

    pub fn http_addr(&self) -> SocketAddr {
        self.http
    }

    /// Where this transport's listener is bound, if it has one.
    pub fn sip_addr(&self, transport: Transport) -> Option<SocketAddr> {
        self.services.endpoint.local_addr(transport)
    }

    /// Puts other users, groups and bearers in force. Running calls follow.
    pub fn set_directory(&self, directory: Directory) {
        self.services.notify(Notice::Directory(directory));
    }

    /// Ends each call with BYE and closes the listeners, within two seconds.
    pub async fn shutdown(mut self) {
        self.services.notify(Notice::Stop);
        drop(self.stop_http);
        _ = timeout(GOODBYE_TIME, async { while self.tasks.join_next().await.is_some() {} }).await;
        self.tasks.shutdown().await;
        _ = timeout(CLOSING_TIME, self.services.endpoint.close()).await;
    }
}

fn sip_config(config: &Config) -> Result<sip::Config, tls::Error> {
    let crate::config::Sip { udp, tcp, tls, quic, .. } = config.sip;
    let identity = quic.or(tls).map(|_| {
        let listening = [quic, tls].into_iter().flatten().map(|listener| listener.ip());
        let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let addresses = listening.chain(config.media.address).chain(loopback);
        let mut names: Vec<_> =
            addresses.filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string()).collect();
        let domain = config.domain.as_str().trim_matches(['[', ']']);
        names.extend([domain, "localhost"].map(str::to_owned));
        names.sort();
        names.dedup();
        Identity::load_or_generate(&config.data_dir.join("tls"), &names)
    });
    Ok(sip::Config { udp, tcp, tls, quic, identity: identity.transpose()?, ..Default::default() })
}

/// The narrowest address on which every UE's media can arrive.
fn media_bind(config: &Config) -> IpAddr {
    if let Some(address) = config.media.address {
        return config.local_media_address().unwrap_or(any_address_for(address));
    }
    let widen = |a: IpAddr, b: IpAddr| if a == b { a } else { any_address_for(a.max(b)) };
    let listening = config.sip.listeners().map(|listener| listener.ip());
    listening.reduce(widen).unwrap_or(Ipv4Addr::LOCALHOST.into())
}
