//! Starts a server in this process, and stops it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mcptt_net::config::Security;
use mcptt_net::http;
use mcptt_net::interface::any_address_for;
use mcptt_net::sip::{self, Endpoint, Transport};
use mcptt_net::tls::{self, Identity};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::api::{Api, Tokens};
use crate::capacity::{Room, watch_load};
use crate::catalogue::{Catalogue, SharedCatalogue};
use crate::cluster::Cluster;
use crate::cluster::etcd::EtcdError;
use crate::config::HttpTls;
use crate::media_threads::MediaThreads;
use crate::metrics::Metrics;
use crate::services::Services;
use crate::signalling::{Notice, Signalling};
use crate::store::{DataDir, Embedded, Shared, Store, StoreError, blocking};
use crate::usage::Ledger;
use crate::{Config, Fault, api};

/// Events that a reader of `/v1/events` may fall behind by.
const EVENT_BACKLOG: usize = 4096;
/// The time that calls have to say goodbye, and then the listeners to close.
const GOODBYE_TIME: Duration = Duration::from_millis(1100);
const CLOSING_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Settings(#[from] Fault),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot set up the certificate: {0}")]
    Certificate(#[from] tls::Error),
    #[error(transparent)]
    Sip(#[from] sip::Error),
    #[error("cannot listen for HTTP on {address}: {cause}")]
    Http { address: SocketAddr, cause: io::Error },
    #[error("cannot start the media threads: {0}")]
    Threads(io::Error),
    #[error(transparent)]
    Etcd(#[from] EtcdError),
}

/// A running server. Dropping it stops it at once, with no word to its UEs.
#[derive(Debug)]
pub struct Server {
    services: Arc<Services>,
    catalogue: SharedCatalogue,
    http: SocketAddr,
    stop_http: oneshot::Sender<()>,
    tasks: JoinSet<()>,
    /// Apart from the others, since they never end by themselves.
    chores: JoinSet<()>,
    media_threads: MediaThreads,
    /// Held by the store, unless that is a cluster's.
    _folder: Option<DataDir>,
}

impl Server {
    /// Returns once every listener is open.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        config.sip = config.sip.effective();
        config.directory()?;
        let config = Arc::new(config);
        let (folder, mut cluster) = (DataDir::claim(&config.data_dir)?, None);
        if let Some(settings) = &config.cluster {
            cluster = Some(Arc::new(Cluster::connect(&config, settings, &folder).await?));
        }
        let (settings, shared) = (config.clone(), cluster.clone());
        let Files { store, folder, tokens, identity, certificate, https } =
            blocking(move || Files::open(&settings, folder, shared.as_deref())).await?;
        let (endpoint, requests) = Endpoint::bind(sip_config(&config, identity))?;
        let address = config.http.listen;
        let unbound = |cause| StartError::Http { address, cause };
        let listener = TcpListener::bind(address).await.map_err(unbound)?;
        let http = listener.local_addr().map_err(unbound)?;

        let media_threads = MediaThreads::start().map_err(StartError::Threads)?;
        let runtimes = [Handle::current(), media_threads.handle.clone()];
        let (mut metrics, retention, usage) =
            (Metrics::new(endpoint.clone(), runtimes), config.usage, store.clone());
        let shared = cluster.clone().inspect(|_| metrics.in_a_cluster());
        let (ledger, metrics) =
            blocking(move || (Ledger::open(usage, retention, shared, &metrics), metrics)).await;
        let (signalling, notices) = mpsc::unbounded_channel();
        let services = Arc::new(Services {
            media_bind: media_bind(&config),
            media_threads: media_threads.handle.clone(),
            room: Room::new(config.capacity),
            cluster,
            domain: config.domain.clone(),
            security: config.security,
            sip: config.sip.clone(),
            media: config.media,
            metrics,
            ledger: ledger?.into(),
            endpoint,
            events: broadcast::Sender::new(EVENT_BACKLOG),
            signalling,
        });
        let (shared, settings) = (services.clone(), config.clone());
        let (catalogue, directory) =
            blocking(move || Catalogue::open(shared, store, &settings)).await?;

        let (mut tasks, mut chores) = (JoinSet::new(), JoinSet::new());
        if let Some(cluster) = &services.cluster {
            cluster.directory.send_replace(directory.clone());
            cluster.join(&services, catalogue.clone(), &mut chores).await?;
        }
        if config.security == Security::Open {
            tracing::warn!(
                "security is open: anyone who reaches this server can speak as any user"
            );
        }
        for target in Transport::ALL.into_iter().filter_map(|kind| services.endpoint.target(kind)) {
            tracing::info!("listening for SIP on {target}");
        }
        let scheme = if https.is_some() { "https" } else { "http" };
        tracing::info!("listening for HTTP on {scheme}://{http}");

        chores.spawn(watch_load(services.clone()));
        chores.spawn(services.ledger.clone().keep_saving());
        tasks.spawn(Signalling::new(services.clone(), directory).run(requests, notices));
        let (stop_http, stopped) = oneshot::channel();
        let stopped = async { _ = stopped.await };
        let api = Api { services: services.clone(), catalogue: catalogue.clone(), certificate };
        let router = api::router(api, tokens, http);
        match https {
            Some(identity) => tasks.spawn(http::serve_tls(listener, identity, router, stopped)),
            None => tasks.spawn(http::serve(listener, router, stopped)),
        };
        Ok(Self {
            services,
            catalogue,
            http,
            stop_http,
            tasks,
            chores,
            media_threads,
            _folder: folder,
        })
    }

    pub fn http_addr(&self) -> SocketAddr {
        self.http
    }

    /// Where this transport's listener is bound, if it has one.
    pub fn sip_addr(&self, transport: Transport) -> Option<SocketAddr> {
        self.services.endpoint.local_addr(transport)
    }

    /// Puts these settings' users, groups and bearers in force, beside the stored ones.
    /// Running calls follow.
    pub async fn reload(&self, config: Config) -> Result<(), Fault> {
        self.catalogue.with(move |catalogue| catalogue.reload(&config)).await
    }

    /// Ends each call with BYE and closes the listeners, within two seconds. A node of a cluster
    /// first hands its calls over, each between two bursts.
    pub async fn shutdown(mut self) {
        if let Some(cluster) = &self.services.cluster {
            cluster.drain().await;
        }
        self.services.notify(Notice::Stop);
        drop(self.stop_http);
        _ = timeout(GOODBYE_TIME, async { while self.tasks.join_next().await.is_some() {} }).await;
        self.tasks.shutdown().await;
        self.media_threads.stop().await;
        self.chores.shutdown().await;
        let ledger = self.services.ledger.clone();
        if let Err(error) = blocking(move || ledger.save()).await {
            tracing::error!("the last usage records are lost: {error}");
        }
        if let Some(cluster) = &self.services.cluster {
            cluster.leave().await;
        }
        _ = timeout(CLOSING_TIME, self.services.endpoint.close()).await;
    }
}

/// What a server needs from the disk before it opens a listener.
struct Files {
    store: Arc<dyn Store>,
    folder: Option<DataDir>,
    tokens: Option<Tokens>,
    /// The one in `data_dir`, if a listener needs it; and its certificate as PEM.
    identity: Option<Identity>,
    certificate: Option<String>,
    https: Option<Identity>,
}

impl Files {
    fn open(
        config: &Config,
        folder: DataDir,
        cluster: Option<&Cluster>,
    ) -> Result<Self, StartError> {
        let tokens = Tokens::load(config, &folder)?;
        let (store, folder): (Arc<dyn Store>, _) = match cluster {
            Some(cluster) => {
                (Arc::new(Shared::new(cluster.etcd.clone(), Handle::current())), Some(folder))
            }
            None => (Arc::new(Embedded::open(folder, &config.domain)?), None),
        };
        let identity = own_identity(config, cluster)?;
        let pem = config.data_dir.join("tls/cert.pem");
        let certificate = identity.as_ref().and_then(|_| std::fs::read_to_string(pem).ok());
        // An operator's own file may hold the key too.
        let certificate = certificate.filter(|pem| !pem.contains("PRIVATE KEY"));
        let https = match &config.http.tls {
            HttpTls::Off => None,
            HttpTls::Generated => identity.clone(),
            HttpTls::Files { cert, key } => Some(Identity::load(cert, key)?),
        };
        Ok(Self { store, folder, tokens, identity, certificate, https })
    }
}

fn own_identity(
    config: &Config,
    cluster: Option<&Cluster>,
) -> Result<Option<Identity>, tls::Error> {
    let https = (config.http.tls == HttpTls::Generated).then_some(config.http.listen);
    let listeners = [config.sip.quic, config.sip.tls, https];
    if listeners.iter().all(Option::is_none) {
        return Ok(None);
    }
    let listening = listeners.into_iter().flatten().map(|listener| listener.ip());
    let loopback = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let addresses = listening.chain(config.media.address).chain(loopback);
    let mut names: Vec<_> =
        addresses.filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string()).collect();
    let domain = config.domain.as_str().trim_matches(['[', ']']);
    names.extend([domain, "localhost"].map(str::to_owned));
    names.extend(cluster.map(Cluster::host));
    names.sort();
    names.dedup();
    let authority = cluster.map(|cluster| &cluster.authority);
    Identity::load_or_issue(&config.data_dir.join("tls"), &names, authority).map(Some)
}

fn sip_config(config: &Config, identity: Option<Identity>) -> sip::Config {
    let crate::config::Sip { udp, tcp, tls, quic, max_connections, max_pending, .. } = config.sip;
    let limits = sip::Limits { max_connections, max_pending, ..Default::default() };
    sip::Config { udp, tcp, tls, quic, identity, limits, ..Default::default() }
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
