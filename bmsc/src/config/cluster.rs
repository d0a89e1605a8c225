//! The `cluster` part of `bmsc.yaml`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use axum::http::Uri;
use mcptt_net::config::{Secret, duration};
use mcptt_net::sip::Target;
use serde::{Deserialize, Serialize};

use crate::directory::{Fault, ensure};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cluster {
    pub etcd: Vec<String>,
    /// By default the host's name.
    pub node: Option<String>,
    /// The address or name at which UEs and the other nodes reach this one.
    pub address: Option<String>,
    /// For the other nodes. By default a port that the system picks.
    pub listen: Option<SocketAddr>,
    /// How long a silent node keeps its groups.
    #[serde(with = "duration")]
    pub lease: Duration,
    /// The longest that a node which is stopping waits for a pause in a call.
    #[serde(with = "duration")]
    pub drain: Duration,
    /// For etcd: whom to trust, a client certificate, and a login.
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
}

impl Default for Cluster {
    fn default() -> Self {
        let (etcd, node, address, listen, ca, cert, key, user, password) = Default::default();
        let (lease, drain) = (Duration::from_secs(3), Duration::from_secs(45));
        Self { etcd, node, address, listen, lease, drain, ca, cert, key, user, password }
    }
}

/// Whether it has TLS, its host and its port.
pub(crate) type EtcdUrl = (bool, String, u16);

impl Cluster {
    pub(crate) fn urls(&self) -> Result<Vec<EtcdUrl>, Fault> {
        let read = |(at, text): (usize, &String)| {
            let url = text.trim().parse::<Uri>().unwrap_or_default();
            match (url.scheme_str(), url.host(), url.path()) {
                (Some(scheme @ ("http" | "https")), Some(host), "/") => Ok((
                    scheme == "https",
                    host.trim_matches(['[', ']']).to_owned(),
                    url.port_u16().unwrap_or(2379),
                )),
                _ => Err(Fault::new(
                    format_args!("cluster.etcd[{at}]"),
                    "expected http://HOST:PORT or https://HOST:PORT",
                )),
            }
        };
        self.etcd.iter().enumerate().map(read).collect()
    }

    pub(super) fn check(&self) -> Result<(), Fault> {
        let advice = "missing; list etcd's members, as in [\"http://10.0.0.7:2379\"]";
        ensure(!self.urls()?.is_empty(), "cluster.etcd", advice)?;
        let is_name = |name: &String| {
            (1..=253).contains(&name.len())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        ensure(
            self.node.iter().all(is_name),
            "cluster.node",
            "use letters, digits, dots, - and _",
        )?;
        let is_host = |host: &String| {
            host.parse::<std::net::IpAddr>().is_ok()
                || !host.contains(':') && format!("udp://{host}").parse::<Target>().is_ok()
        };
        ensure(
            self.address.iter().all(is_host),
            "cluster.address",
            "give an IP address or a host name, with no port",
        )?;
        let is_whole = (3..=600).contains(&self.lease.as_secs()) && self.lease.subsec_nanos() == 0;
        ensure(is_whole, "cluster.lease", "give whole seconds, from 3s to 10m")?;
        ensure(
            self.cert.is_some() == self.key.is_some(),
            "cluster.cert",
            "give both cert and key, or neither",
        )?;
        ensure(
            self.user.is_some() == self.password.is_some(),
            "cluster.user",
            "give both user and password, or neither",
        )
    }
}
