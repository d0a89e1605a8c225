//! Where to connect: `quic://`, `udp://`, `tcp://` or `tls://`, a host and a port.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// What carries SIP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Quic,
}

impl Transport {
    pub const ALL: [Self; 4] = [Self::Udp, Self::Tcp, Self::Tls, Self::Quic];

    /// The name in lower case, as in a URI.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Quic => "quic",
        }
    }

    /// Whether it is encrypted.
    pub fn is_secure(self) -> bool {
        matches!(self, Self::Tls | Self::Quic)
    }

    pub fn default_port(self) -> u16 {
        if self.is_secure() { 5061 } else { 5060 }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A SIP server, written like `quic://bmsc.example.org:5061` or `udp://[::1]`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Target {
    pub transport: Transport,
    /// A host name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

impl Target {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, host: address.ip().to_string(), port: address.port() }
    }
}

/// Text that is no [`Target`].
#[derive(Debug, thiserror::Error)]
#[error("{text:?} is not a SIP server: {advice}")]
pub struct TargetError {
    text: String,
    advice: &'static str,
}

impl FromStr for Target {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        let bad = |advice| TargetError { text: text.to_owned(), advice };
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let transport = Transport::ALL
            .into_iter()
            .find(|transport| scheme.eq_ignore_ascii_case(transport.as_str()))
            .ok_or_else(|| bad("begin with quic://, udp://, tcp:// or tls://"))?;
        let rest = rest.trim_end_matches('/');
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') => (host, Some(port)),
            _ => (rest, None),
        };
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) if address.parse::<Ipv6Addr>().is_ok() => address,
            None if !host.is_empty() && host.chars().all(in_name) => host,
            _ => return Err(bad("give a host name, an IPv4 address or an [IPv6] address")),
        };
        let port = match port.map(str::parse) {
            None => transport.default_port(),
            Some(Ok(port @ 1..)) => port,
            Some(_) => return Err(bad("the port must be from 1 to 65535")),
        };
        Ok(Self { transport, host: host.to_ascii_lowercase(), port })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transport, host, port } = self;
        if host.contains(':') {
            write!(f, "{transport}://[{host}]:{port}")
        } else {
            write!(f, "{transport}://{host}:{port}")
        }
    }
}

impl TryFrom<String> for Target {
    type Error = TargetError;

    fn try_from(text: String) -> Result<Self, TargetError> {
        text.parse()
    }
}

impl From<Target> for String {
    fn from(target: Target) -> Self {
        target.to_string()
    }
}
