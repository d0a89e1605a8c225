//! The configuration files that the lab writes for bmsc and the agents.

use std::net::{Ipv4Addr, SocketAddrV4};

use mcptt_net::config::{ConfigError, Document, Security};
use serde_json::{Value, json};

use super::net::{self, RADIO, UNICAST};
use super::scenario::{Refusal, Scenario, Settings};

// Each host has a loopback of its own, so all of them use the same ports.
pub(super) const HTTP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 8080);
pub(super) const RTP_IN: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 6000);
pub(super) const RTP_OUT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 6002);
/// The keys of an agent that the lab relies on.
const AGENT_KEYS: [&str; 5] = ["user", "groups", "http", "audio.rtp_in", "audio.rtp_out"];
/// Every password and the API's token. Nothing outside the lab's namespaces can reach the programs.
pub(super) const SECRET: &str = "lab";
/// Where bmsc generates its certificate, seen from the folder that all the files share.
pub(super) const CERTIFICATE: &str = "bmsc-data/tls/cert.pem";
pub(super) const ETCD_PORT: u16 = 2379;
const DOMAIN: &str = "lab.example";
/// The last byte of a bearer's general purpose address. Its subchannels count up from the next.
const GENERAL_PURPOSE: u8 = 0;

pub(super) fn tmgi(bearer: usize) -> String {
    format!("{:06x}00f110", bearer + 1)
}

/// Whether a multicast address of the lab's is a group's subchannel.
pub(super) fn is_subchannel(address: Ipv4Addr) -> bool {
    address.octets()[3] != GENERAL_PURPOSE
}

fn data_dir(node: usize) -> String {
    if node == 0 { "bmsc-data".to_owned() } else { format!("bmsc-data-{}", node + 1) }
}

fn security(scenario: &Scenario) -> Security {
    if scenario.secure { Security::Secure } else { Security::Open }
}

pub(super) fn node_name(scenario: &Scenario, node: usize) -> String {
    scenario.cluster.map_or("bmsc".to_owned(), |_| format!("node{}", node + 1))
}

pub(super) fn server(scenario: &Scenario, node: usize) -> Value {
    let address = net::server_address(node);
    let idle = (0..scenario.cluster.map_or(0, |cluster| cluster.idle_groups))
        .map(|n| json!({"id": format!("idle-{n}")}));
    let users = scenario
        .hosts
        .iter()
        .map(|host| with(json!({"id": host.id, "password": SECRET}), &host.user));
    let groups = (scenario.groups.iter())
        .map(|group| with(json!({"id": group.id, "members": group.members}), &group.settings));
    let bearers = scenario.bearers.iter().enumerate().map(|(index, bearer)| {
        let group = |n: u8| format!("239.1.{}.{n}:{}", index + 1, 40_000 + 2 * u16::from(n));
        let own = json!({
            "tmgi": tmgi(index),
            "interface": net::bearer_interface(index),
            "service_areas": [index + 1],
            "general_purpose": group(GENERAL_PURPOSE),
            "subchannels": Vec::from_iter((1..=bearer.subchannels.unwrap_or(0)).map(group)),
        });
        with(own, &bearer.settings)
    });
    let mut own = json!({
        "domain": DOMAIN,
        "security": security(scenario),
        "data_dir": data_dir(node),
        "http": {"listen": HTTP, "token": SECRET},
        "sip": {
            "quic": format!("{address}:5061"),
            "udp": format!("{address}:5060"),
            "tcp": format!("{address}:5060"),
        },
        "media": {"address": address},
        "users": Vec::from_iter(users),
        "groups": Vec::from_iter(groups.chain(idle)),
        "bearers": Vec::from_iter(bearers),
    });
    if let Some(cluster) = scenario.cluster {
        let member = |member| {
            format!("http://{}:{ETCD_PORT}", net::etcd_address((member + node) % cluster.etcd))
        };
        own["cluster"] = json!({"etcd": Vec::from_iter((0..cluster.etcd).map(member)), "node": node_name(scenario, node)});
    }
    with(own, &scenario.bmsc)
}

pub(super) fn agent(scenario: &Scenario, host: usize) -> Value {
    // Each begins its list with another node.
    let nodes = scenario.cluster.map_or(1, |cluster| cluster.nodes);
    let server = |turn| format!("quic://{}:5061", net::server_address((host + turn) % nodes));
    let mut own = json!({
        "user": scenario.hosts[host].id,
        "domain": DOMAIN,
        "security": security(scenario),
        "password": SECRET,
        "server": Vec::from_iter((0..nodes).map(server)),
        "groups": Vec::from_iter(scenario.groups_of(host).map(|(_, group)| &group.id)),
        "http": {"listen": HTTP},
        "multicast": {"interface": RADIO},
        "audio": {"rtp_in": RTP_IN, "rtp_out": RTP_OUT},
    });
    if scenario.off_network {
        let groups = scenario.groups_of(host).map(|(index, group)| json!({
   "id": group.id, "address": format!("239.9.0.{}:41000", index + 1), "members": group.members,
   "key": scenario.secure.then_some(SECRET), "voice": group.voice(),
 }));
        own["off_network"] = json!({"interface": UNICAST, "groups": Vec::from_iter(groups)});
    }
    with(with(own, &scenario.agent), &scenario.hosts[host].agent)
}

/// Has the programs' own code check what is handed to them, and blames the scenario's key.
pub(super) fn check(scenario: &Scenario) -> Result<(), Refusal> {
    keep_off("bmsc", &scenario.bmsc, &["http", "users", "groups", "bearers"])?;
    keep_off("agent", &scenario.agent, &AGENT_KEYS)?;
    for (index, host) in scenario.hosts.iter().enumerate() {
        keep_off(&format!("hosts[{index}].agent"), &host.agent, &AGENT_KEYS)?;
        keep_off(&format!("hosts[{index}].user"), &host.user, &["id"])?;
    }
    for (index, group) in scenario.groups.iter().enumerate() {
        keep_off(&format!("groups[{index}].settings"), &group.settings, &["id", "members"])?;
    }
    for (index, bearer) in scenario.bearers.iter().enumerate() {
        let own = ["tmgi", "interface", "general_purpose", "subchannels"];
        keep_off(&format!("bearers[{index}].settings"), &bearer.settings, &own)?;
    }

    try_out(&server(scenario, 0), bmsc::Config::from_document).map_err(|(key, cause)| {
        let key = match key.split_once("].") {
            Some((entry, rest)) => match entry.strip_prefix("users") {
                Some(index) => format!("hosts{index}].user.{rest}"),
                None => format!("{entry}].settings.{rest}"),
            },
            None => format!("bmsc.{key}"),
        };
        (key, cause)
    })?;
    scenario.hosts.iter().enumerate().try_for_each(|(index, host)| {
        try_out(&agent(scenario, index), ue_agent::Config::from_document).map_err(|(key, cause)| {
            let own = find(&host.agent, &key).is_some();
            (
                if own { format!("hosts[{index}].agent.{key}") } else { format!("agent.{key}") },
                cause,
            )
        })
    })
}

fn find<'a>(given: &'a Settings, key: &str) -> Option<&'a Value> {
    let mut names = key.split('.');
    let first = given.get(names.next()?)?;
    names.try_fold(first, |value, name| value.get(name))
}

fn keep_off(place: &str, given: &Settings, own: &[&str]) -> Result<(), Refusal> {
    match own.iter().find(|key| find(given, key).is_some()) {
        Some(key) => Err((format!("{place}.{key}"), "the lab sets this; remove it".to_owned())),
        None => Ok(()),
    }
}

fn try_out<T>(
    settings: &Value,
    read: impl FnOnce(&Document) -> Result<T, ConfigError>,
) -> Result<(), Refusal> {
    let outcome = Document::from_json(settings.to_string().as_bytes()).and_then(|json| read(&json));
    outcome.map(drop).map_err(|error| {
        // With no file and no line, an error reads `key: cause`.
        let text = error.to_string();
        let (key, cause) = text.split_once(": ").unwrap_or(("", &text));
        (key.to_owned(), cause.to_owned())
    })
}

fn with(mut own: Value, given: &Settings) -> Value {
    if let Value::Object(own) = &mut own {
        overlay(own, given);
    }
    own
}

/// Lays `given` over `base`, key by key at every depth.
pub(super) fn overlay<'a>(
    base: &mut Settings,
    given: impl IntoIterator<Item = (&'a String, &'a Value)>,
) {
    for (key, value) in given {
        match (base.get_mut(key), value) {
            (Some(Value::Object(inner)), Value::Object(given)) => overlay(inner, given),
            _ => drop(base.insert(key.clone(), value.clone())),
        }
    }
}
