//! Names the likely cause of a join that brings nothing, strongest evidence first.

use std::net::IpAddr;

use mcptt_net::interface::{self, Link};
use mcptt_proto::wire::continuity::BEACON_INTERVAL;

use super::kernel::{self, Counters};
use super::multicast::{Bearer, LISTENING};
use super::report::{About, Cause, Check};

/// What the server says of its end of a bearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sender {
    At(IpAddr),
    Unable,
    Unknown,
}

pub(super) struct Evidence<'a> {
    pub(super) bearer: &'a Bearer,
    pub(super) link: &'a Link,
    /// Another interface, on which the beacons do come.
    pub(super) elsewhere: Option<String>,
    pub(super) other_sender: Option<IpAddr>,
    /// What the kernel counted while we listened, and how much of it reached our sockets.
    pub(super) counted: Counters,
    pub(super) delivered: u64,
}

impl Evidence<'_> {
    pub(super) fn explain(&self) -> Check {
        let (cause, why, fix) = self.likely_cause();
        let detail = format!("none came on {} in {LISTENING:?}; {why}", self.link.name);
        let mut check = About("beacons", self.bearer.tmgi).failed(detail, fix);
        check.cause = Some(cause);
        check
    }

    fn likely_cause(&self) -> (Cause, String, String) {
        let (name, group) = (&self.link.name, self.bearer.subchannel.address);
        if self.bearer.sender == Sender::Unable {
            let why = "the server says that it cannot send on this bearer".to_owned();
            let fix = "bring the bearer's `interface` up on the server, with an address";
            return (Cause::ServerNotSending, why, fix.to_owned());
        }
        if let Some(other) = &self.elsewhere {
            let fix = format!("set `multicast.interface: {other}`");
            return (Cause::WrongInterface, format!("they come on {other}"), fix);
        }
        if let Some(why) = self.reverse_path_fault() {
            let fix = format!(
                "route the sender through {name}, or: sysctl -w net.ipv4.conf.all.rp_filter=0 \
                 net.ipv4.conf.{}.rp_filter=0",
                name.replace('.', "/")
            );
            return (Cause::RpFilter, why, fix);
        }
        // Any LAN has a little multicast of its own, so half of the beacons must have gone missing.
        let vanished = self.counted.multicast_like(group.ip()).saturating_sub(self.delivered);
        if vanished as f32 >= LISTENING.div_duration_f32(BEACON_INTERVAL) / 2.0 {
            let why = format!(
                "this host took in {vanished} multicast packets that did not reach us, so its \
                 firewall probably drops them"
            );
            let fix = format!(
                "allow UDP to {group} and the subchannels on {name}; see `nft list ruleset`"
            );
            return (Cause::Firewall, why, fix);
        }
        if let Some(other) = self.other_sender {
            let why = format!("only other packets come to {group}, from {other}");
            let fix = "see that this server's bearer reaches here, on an address of its own";
            return (Cause::OtherSender, why, fix.to_owned());
        }
        let why = "this host sees no sign of them, so the network probably carries no multicast, \
                   as in most overlays, VPNs and clouds";
        let fix = "check the radio's coverage, the IGMP querier, the bearer's `ttl` and firewalls \
                   on the way; a router may also need 10 s to honour a join";
        (Cause::NoMulticast, why.to_owned(), fix.to_owned())
    }

    /// Why `rp_filter` drops the sender's packets, if it does. IPv6 has no such setting.
    fn reverse_path_fault(&self) -> Option<String> {
        let (name, group) = (&self.link.name, self.bearer.subchannel.address);
        let mode = Some(kernel::rp_filter(name)).filter(|mode| *mode > 0 && group.is_ipv4())?;
        let dropped = self.counted.reverse_path;
        let route = match self.bearer.sender {
            Sender::At(sender) => match interface::route_to((sender, group.port()).into()) {
                Err(_) => Some(format!("there is no route back to {sender}")),
                Ok((_, back)) if mode == 1 && back.index != self.link.index => {
                    Some(format!("the route back to {sender} is through {}", back.name))
                }
                Ok(_) => None,
            },
            _ => None,
        };
        let route =
            route.or_else(|| (dropped > 0).then(|| "a sender fails its test".to_owned()))?;
        Some(format!("rp_filter is {mode} and {route} (it dropped {dropped} packets meanwhile)"))
    }
}
