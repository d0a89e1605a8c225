//! `bmsc.yaml`: every key, its default, and the checks on those that are fixed at start.

mod cluster;
mod entries;
mod http;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use mcptt_net::config::{ConfigError, Document, PortRange, Security, duration};
use mcptt_net::interface::Interface;
use mcptt_net::sip::{SessionTimer, limits};
use mcptt_proto::Domain;
use serde::{Deserialize, Serialize};

pub use self::cluster::Cluster;
pub use self::entries::{
    BearerEntry, CallKind, DeliveryEntry, DeliveryMode, FecEntry, FloorEntry, GroupEntry,
    HearingEntry, Mb2u, UserEntry,
};
pub use self::http::{Http, HttpTls};
use crate::directory::{Directory, Fault, ensure, is_unicast};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// A session is refreshed half way through, and the headers count in whole seconds.
const SHORTEST_SESSION: Duration = Duration::from_secs(2);
/// About as many files as Linux lets one process open.
const MOST_CONNECTIONS: usize = 1_000_000;
/// A registration or a subscription that asks for longer gets this.
pub(crate) const LONGEST_REGISTRATION: Duration = Duration::from_secs(86_400);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub domain: Domain,
    pub data_dir: PathBuf,
    pub security: Security,
    pub http: Http,
    pub sip: Sip,
    pub media: Media,
    pub capacity: Capacity,
    pub usage: Retention,
    pub users: Vec<UserEntry>,
    pub groups: Vec<GroupEntry>,
    pub bearers: Vec<BearerEntry>,
    pub cluster: Option<Cluster>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            domain: Domain::default(),
            data_dir: "data".into(),
            security: Security::default(),
            http: Http::default(),
            sip: Sip::default(),
            media: Media::default(),
            capacity: Capacity::default(),
            usage: Retention::default(),
            users: Vec::new(),
            groups: Vec::new(),
            bearers: Vec::new(),
            cluster: None,
        }
    }
}

/// Past either of these, only urgent calls are taken.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Capacity {
    /// In all calls together.
    pub max_participants: Option<usize>,
    /// The share of their time for which the media threads may be busy.
    pub max_load: f64,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { max_participants: None, max_load: 0.8 }
    }
}

/// How long finished usage records are kept, and how many.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Retention {
    #[serde(with = "duration")]
    pub keep: Duration,
    pub max_records: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { keep: Duration::from_secs(30 * 86_400), max_records: 1_000_000 }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sip {
    pub quic: Option<SocketAddr>,
    pub udp: Option<SocketAddr>,
    pub tcp: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
    /// In secure mode, the only addresses that may use `udp` and `tcp`. Each request that comes
    /// from one must prove its user, whatever the transport.
    pub proxies: Vec<IpAddr>,
    /// What our INVITEs ask for, and the most that a client's are granted.
    #[serde(with = "duration")]
    pub session_expires: Duration,
    #[serde(with = "duration")]
    pub min_session_expires: Duration,
    #[serde(with = "duration")]
    pub min_register_expires: Duration,
    /// Over TCP, TLS and QUIC together.
    pub max_connections: usize,
    /// Requests that await their final response.
    pub max_pending: usize,
}

impl Default for Sip {
    fn default() -> Self {
        Self {
            quic: None,
            udp: None,
            tcp: None,
            tls: None,
            proxies: Vec::new(),
            session_expires: SessionTimer::DEFAULT_INTERVAL,
            min_session_expires: SessionTimer::MIN_INTERVAL,
            min_register_expires: Duration::from_secs(1),
            max_connections: limits::MAX_CONNECTIONS,
            max_pending: limits::MAX_PENDING,
        }
    }
}

impl Sip {
    pub(crate) fn listeners(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        [self.quic, self.udp, self.tcp, self.tls].into_iter().flatten()
    }

    /// With the defaults that depend on other keys.
    pub(crate) fn effective(mut self) -> Self {
        if self.listeners().next().is_none() {
            let on = |port: u16| Some((LOOPBACK, port).into());
            (self.quic, self.udp, self.tcp) = (on(5061), on(5060), on(5060));
        }
        self.min_session_expires = self.min_session_expires.min(self.session_expires);
        self
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Media {
    /// Goes into SDP. Without it, each UE is given the address that its SIP came to.
    pub address: Option<IpAddr>,
    pub ports: Option<PortRange>,
}

impl Config {
    /// Reads and checks a file's settings. Interfaces are not looked for: they may come later.
    pub fn from_document(document: &Document) -> Result<Self, ConfigError> {
        let mut config: Self = document.parse()?;
        config.data_dir = document.resolve(&config.data_dir);
        if let HttpTls::Files { cert, key } = &mut config.http.tls {
            (*cert, *key) = (document.resolve(&cert), document.resolve(&key));
        }
        let files = config.cluster.iter_mut().flat_map(|c| [&mut c.ca, &mut c.cert, &mut c.key]);
        files.flatten().for_each(|file| *file = document.resolve(&file));
        config.sip = config.sip.effective();
        config.directory().map_err(|fault| fault.in_document(document))?;
        Ok(config)
    }

    /// Checks the settings against each other, and gives their users, groups and bearers.
    pub fn directory(&self) -> Result<Directory, Fault> {
        let Self { http, sip, media, .. } = self;
        self.cluster.iter().try_for_each(Cluster::check)?;
        http.check()?;
        let advice = "UEs send to this address, so it must be one host's; or leave it out";
        ensure(media.address.is_none_or(is_unicast), "media.address", advice)?;
        ensure(sip.session_expires >= SHORTEST_SESSION, "sip.session_expires", "at least 2s")?;
        let reachable = sip.min_register_expires <= LONGEST_REGISTRATION;
        ensure(reachable, "sip.min_register_expires", "at most 1d")?;
        for (key, value, most) in [
            ("sip.max_connections", sip.max_connections, MOST_CONNECTIONS),
            ("sip.max_pending", sip.max_pending, limits::MAX_TRANSACTIONS),
        ] {
            ensure((1..=most).contains(&value), key, format_args!("from 1 to {most}"))?;
        }
        let Capacity { max_participants, max_load } = self.capacity;
        let advice = "at least 1; leave it out for no limit";
        ensure(max_participants != Some(0), "capacity.max_participants", advice)?;
        let advice = "above 0 and at most 1, such as 0.8; 1 is no limit";
        ensure(max_load > 0.0 && max_load <= 1.0, "capacity.max_load", advice)?;
        let pairs = [("sip.quic", sip.quic, "udp", sip.udp), ("sip.tls", sip.tls, "tcp", sip.tcp)];
        for (key, address, other, taken) in pairs {
            let clash = address.is_some_and(|address| address.port() != 0) && address == taken;
            ensure(!clash, key, format_args!("sip.{other} has this port; use another"))?;
        }
        let interface = self.default_interface();
        Directory::new(&self.domain, &self.users, &self.groups, &self.bearers, &interface)
    }

    /// For the bearers that name none.
    pub(crate) fn default_interface(&self) -> Interface {
        Interface::Address(self.local_media_address().unwrap_or(LOOPBACK))
    }

    /// The bearers whose interface this host does not have now.
    pub fn missing_interfaces(&self) -> impl Iterator<Item = Fault> {
        self.bearers.iter().enumerate().filter_map(|(at, bearer)| {
            let cause = bearer.interface.as_ref()?.resolve().err()?;
            Some(Fault::new(format_args!("bearers[{at}].interface"), cause))
        })
    }

    /// `media.address`, unless it belongs to a NAT in front of this host.
    pub(crate) fn local_media_address(&self) -> Option<IpAddr> {
        self.media.address.filter(|&address| Interface::Address(address).resolve().is_ok())
    }
}
