//! The addresses of a bearer on `lo` that no other test shares.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::Lease;

#[derive(Debug)]
pub struct Bearer {
    pub tmgi: String,
    pub general_purpose: SocketAddr,
    /// The voice ports. Floor messages use the next one up.
    pub subchannels: Vec<SocketAddr>,
    _leases: Vec<Lease>,
}

impl Bearer {
    pub fn with_subchannels(count: usize) -> Self {
        let leases: Vec<_> = (0..=count).map(|_| Lease::take()).collect();
        let general_purpose = leases[0].multicast();
        Self {
            tmgi: format!("{:06x}00f110", general_purpose.port()),
            general_purpose,
            subchannels: leases[1..].iter().map(Lease::multicast).collect(),
            _leases: leases,
        }
    }

    /// Its entry in `bearers`.
    pub fn settings(&self) -> Value {
        json!({
            "tmgi": self.tmgi,
            "interface": "lo",
            "service_areas": [42],
            "general_purpose": self.general_purpose,
            "subchannels": self.subchannels,
        })
    }
}
