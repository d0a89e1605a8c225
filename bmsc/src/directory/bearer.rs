//! A bearer, checked, with the way by which its packets leave.

use std::collections::HashMap;
use std::net::SocketAddr;

use mcptt_net::interface::Interface;
use mcptt_net::multicast::{Egress, Marking};
use mcptt_proto::Tmgi;

use super::{Fault, ensure, is_unicast};
use crate::config::{BearerEntry, Mb2u};

#[derive(Debug, Clone, PartialEq, Eq)]
enum Outlet {
    Interface(Interface),
    Tunnel(Mb2u),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Bearer {
    pub(crate) tmgi: Tmgi,
    pub(crate) marking: Marking,
    pub(crate) qci: u8,
    pub(crate) source_specific: bool,
    pub(crate) service_areas: Vec<u16>,
    pub(crate) general_purpose: SocketAddr,
    pub(crate) subchannels: Vec<SocketAddr>,
    outlet: Outlet,
}

impl Bearer {
    pub(super) fn new(entry: &BearerEntry, fallback: &Interface) -> Result<Self, Fault> {
        check_addresses(entry)?;
        ensure(entry.ttl > 0, "ttl", "expected 1 to 255, but found 0")?;
        let outlet = match (&entry.interface, entry.mb2u) {
            (Some(_), Some(_)) => {
                return Err(Fault::new("mb2u", "give this or interface, not both"));
            }
            (None, Some(tunnel @ Mb2u { to, source })) => {
                let is_host = is_unicast(to.ip()) && to.port() != 0;
                ensure(is_host, "mb2u.to", "expected the BM-SC's unicast address and port")?;
                let fits =
                    is_unicast(source) && source.is_ipv4() == entry.general_purpose.is_ipv4();
                let advice = "expected a unicast address in the same family as general_purpose";
                ensure(fits, "mb2u.source", advice)?;
                Outlet::Tunnel(tunnel)
            }
            (named, None) => Outlet::Interface(named.as_ref().unwrap_or(fallback).clone()),
        };
        Ok(Self {
            tmgi: entry.tmgi,
            marking: Marking { ttl: entry.ttl, dscp: entry.dscp },
            qci: entry.qci,
            source_specific: entry.source_specific,
            service_areas: entry.service_areas.clone(),
            general_purpose: entry.general_purpose,
            subchannels: entry.subchannels.clone(),
            outlet,
        })
    }

    pub(crate) fn egress(&self) -> Egress {
        match &self.outlet {
            Outlet::Interface(interface) => Egress::on_interface(interface.clone(), self.marking),
            Outlet::Tunnel(Mb2u { to, source }) => Egress::tunnel(*to, *source, self.marking),
        }
    }

    /// Whether calls that are on `other` could stay where they are.
    pub(crate) fn sends_like(&self, other: &Self) -> bool {
        (&self.outlet, self.marking, self.general_purpose)
            == (&other.outlet, other.marking, other.general_purpose)
    }
}

fn check_addresses(entry: &BearerEntry) -> Result<(), Fault> {
    let general = ("general_purpose".to_owned(), entry.general_purpose, 1);
    let numbered = entry.subchannels.iter().enumerate();
    let subchannels = numbered.map(|(at, &address)| (format!("subchannels[{at}]"), address, 2));
    let mut taken = HashMap::new();
    for (key, address, ports) in [general].into_iter().chain(subchannels) {
        let ip = address.ip();
        let advice = format_args!("{ip} is not a multicast address; use 224.0.0.0/4 or ff00::/8");
        ensure(ip.is_multicast(), &key, advice)?;
        let advice = "a bearer's addresses must be all IPv4, or all IPv6";
        ensure(ip.is_ipv4() == entry.general_purpose.is_ipv4(), &key, advice)?;
        ensure(address.port() != 0, &key, "a multicast port cannot be 0")?;
        let no_room = || Fault::new(&key, "floor messages need the next port up; use a lower one");
        for port in address.port()..=address.port().checked_add(ports - 1).ok_or_else(no_room)? {
            if let Some(other) = taken.insert((ip, port), key.clone()) {
                let cause =
                    format!("overlaps {other} on port {port}; a subchannel takes two ports");
                return Err(Fault::new(key, cause));
            }
        }
    }
    Ok(())
}
