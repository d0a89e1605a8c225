//! The multicast path: the announcement, the interface, the joins and what comes of them.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use mcptt_net::interface::{self, Interface, Link};
use mcptt_net::multicast::{Membership, MulticastError};
use mcptt_net::sip::{Response, enquiry};
use mcptt_proto::Tmgi;
use mcptt_proto::body::{Announcement, GeneralPurpose};
use tokio::time::Instant;

use super::beacons::{self, Heard};
use super::kernel::Counters;
use super::report::{About, Check, Verdict};
use super::server::Server;
use super::silence::{Evidence, Sender};
use crate::Config;
use crate::signalling::body_of;

pub(super) const LISTENING: Duration = Duration::from_secs(3);
/// On the other interfaces, and only if the chosen one is silent.
const SEARCHING: Duration = Duration::from_millis(1500);

pub(super) struct Bearer {
    pub(super) tmgi: Tmgi,
    pub(super) subchannel: GeneralPurpose,
    pub(super) sender: Sender,
}

impl Bearer {
    async fn listen(&self, link: &Link, time: Duration) -> Result<Heard, MulticastError> {
        let GeneralPurpose { address, source, .. } = self.subchannel;
        let membership = Membership::join(&Interface::Name(link.name.clone()), address, source)?;
        Ok(beacons::listen(&membership, (self.tmgi, self.subchannel), Instant::now() + time).await)
    }

    /// An interface other than `chosen` on which its beacons come.
    async fn search(&self, chosen: &Link) -> Option<String> {
        let mut others = interface::links().ok()?;
        others.retain(|link| link.up && link.index != chosen.index);
        let heard = join_all(others.iter().map(|link| self.listen(link, SEARCHING))).await;
        let mut found = others.into_iter().zip(heard);
        let (link, _) =
            found.find(|(_, heard)| heard.as_ref().is_ok_and(|h| !h.arrivals.is_empty()))?;
        Some(link.name)
    }
}

pub(super) async fn examine(config: &Config, server: &Server<'_>) -> Vec<Check> {
    if !config.multicast.enabled {
        return vec![
            About("interface", "multicast.enabled").note("false, so voice is all unicast"),
        ];
    }
    let (bearers, link) = match (announced(server), chosen_link(config, server)) {
        (Ok(bearers), Ok(link)) => (bearers, link),
        (bearers, link) => return bearers.err().into_iter().chain(link.err()).collect(),
    };
    let mut checks = vec![About("interface", &link.name).ok("up")];
    let before = Counters::read();
    let results = join_all(bearers.iter().map(|bearer| bearer.listen(&link, LISTENING))).await;
    let counted = Counters::read().since(before);
    let delivered = results.iter().flatten().map(|heard| heard.datagrams).sum();
    let in_coverage = results.iter().flatten().any(|heard| !heard.arrivals.is_empty());
    let findings = bearers.iter().zip(results).map(async |(bearer, result)| {
        let (tmgi, address) = (bearer.tmgi, bearer.subchannel.address);
        let announced = About("bearer", tmgi).ok(format_args!("announced on {address}"));
        let join = About("join", tmgi);
        let heard = match result {
            Ok(heard) => heard,
            Err(error) => {
                let fix = "free that port, or enable that IP version on the interface";
                return vec![announced, join.failed(error, fix)];
            }
        };
        let beacons = match heard.judge(tmgi, config.switching.max_delay) {
            Some(judged) => judged,
            None if in_coverage => {
                About("beacons", tmgi).note("none came; it may serve another area")
            }
            None => {
                let (elsewhere, link) = (bearer.search(&link).await, &link);
                let other_sender = heard.other_sender;
                Evidence { bearer, link, elsewhere, other_sender, counted, delivered }.explain()
            }
        };
        vec![announced, join.ok(format_args!("on {}", link.name)), beacons]
    });
    checks.extend(join_all(findings).await.into_iter().flatten());
    if checks.iter().any(|check| check.result == Verdict::Failed) && !link.multicast {
        let fix = format!("ip link set {} multicast on", link.name);
        checks[0] = About("interface", &link.name).failed("up, but not marked as multicast", fix);
    }
    checks
}

fn announced(server: &Server<'_>) -> Result<Vec<Bearer>, Check> {
    let about = About("bearer", server.peer.remote());
    let none = || {
        let fix = "add `bearers` to the server, or set `multicast.enabled: false`";
        about.failed("no bearer is announced, so voice is all unicast", fix)
    };
    if server.answer.body().is_empty() {
        return Err(none());
    }
    let announcement = body_of(&server.answer)
        .and_then(|body| Announcement::from_body(&body))
        .map_err(|error| about.failed(error, "have the server's announcement corrected"))?;
    let bearers = announcement.bearers.iter().filter_map(|bearer| {
        let sender = sender_of(bearer.tmgi, &server.answer);
        Some(Bearer { tmgi: bearer.tmgi, subchannel: bearer.general_purpose?, sender })
    });
    Some(bearers.collect::<Vec<_>>()).filter(|bearers| !bearers.is_empty()).ok_or_else(none)
}

fn sender_of(tmgi: Tmgi, answer: &Response) -> Sender {
    let mut entries = answer.headers(enquiry::SENDER).filter_map(|entry| entry.split_once(' '));
    match entries.find(|(named, _)| *named == tmgi.to_string()) {
        Some((_, enquiry::NO_SENDER)) => Sender::Unable,
        Some((_, address)) => address.parse::<IpAddr>().map_or(Sender::Unknown, Sender::At),
        None => Sender::Unknown,
    }
}

/// The interface that the agent would join on, if it can carry anything.
fn chosen_link(config: &Config, server: &Server<'_>) -> Result<Link, Check> {
    let towards_server = Interface::Address(server.peer.local().ip());
    let interface = config.multicast.interface.as_ref().unwrap_or(&towards_server);
    let about = About("interface", interface);
    let fix = "start the radio, or correct `multicast.interface`";
    match interface.resolve().map_err(|error| about.failed(error, fix))? {
        link if !link.up => Err(about.failed("down", format!("ip link set {} up", link.name))),
        link if !link.carrier => Err(about.failed("no carrier", "connect the cable or the radio")),
        link => Ok(link),
    }
}
