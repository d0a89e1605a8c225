//! What a file means, and how a wrong one is refused.

use std::time::Duration;

use mcptt_net::config::Document;
use mcptt_proto::Priority;
use mcptt_proto::terms::Hears;

use super::Config;

fn load(text: &str) -> Result<Config, String> {
    let document = Document::from_text("bmsc.yaml", text).map_err(|error| error.to_string())?;
    Config::from_document(&document).map_err(|error| error.to_string())
}

#[track_caller]
fn refused(text: &str, expected: &str) {
    let error = load(text).unwrap_err();
    assert!(error.contains(expected), "{error:?} lacks {expected:?}");
}

#[test]
fn empty_file_listens_on_loopback_only() {
    let config = load("").unwrap();
    assert_eq!(config.sip.listeners().count(), 3);
    assert!(config.sip.listeners().chain([config.http.listen]).all(|at| at.ip().is_loopback()));
}

#[test]
fn naming_one_sip_listener_leaves_the_others_closed() {
    assert_eq!(load("sip: {udp: 127.0.0.1:0}").unwrap().sip.listeners().count(), 1);
    assert_eq!(load("sip: {session_expires: 4s}").unwrap().sip.listeners().count(), 3);
}

#[test]
fn example_file_is_valid() {
    let config = load(include_str!("../../../deploy/examples/bmsc.yaml")).unwrap();
    assert_eq!(config.missing_interfaces().count(), 0);
    assert_eq!(config.directory().unwrap().bearers.len(), 1);
}

#[test]
fn ids_may_be_short_names_numbers_or_uris() {
    let text = "
users: [{id: 'sip:alice@example.org'}, {id: 007, priority: 9}]
groups:
  - id: 112
    members: [Alice, 'sip:007@example.org']
    receive_only: 007
    call: prearranged
    floor: {max_talk: 0s, override_hears: {users: {alice: both}}}";
    let directory = load(text).unwrap().directory().unwrap();
    let group = &directory.groups[&"112".parse().unwrap()];
    let [alice, bond] = ["alice", "007"].map(|id| &group.members[&id.parse().unwrap()]);
    assert_eq!(
        (alice.user.priority, alice.hears, alice.receive_only),
        (Priority(1), Hears::Both, false)
    );
    assert_eq!((bond.user.priority, bond.receive_only), (Priority(9), true));
    let floor = &group.settings.floor;
    assert_eq!((floor.max_talk, floor.hang_time), (None, Some(Duration::from_secs(30))));
    assert!(floor.overridden_is_heard);
}

#[test]
fn printed_settings_mask_secrets_and_read_back() {
    let text = "http: {token: hunter2}\nusers: [{id: a, password: hunter3}]\ngroups: [{id: g}]";
    let json = serde_json::to_string(&load(text).unwrap()).unwrap();
    assert!(!json.contains("hunter"), "{json}");
    assert_eq!(load(&json).unwrap().groups, load(text).unwrap().groups);
}

#[test]
fn wrong_user_or_group_is_refused_with_line_and_key() {
    let unknown = "users: [{id: a}]\ngroups:\n  - id: g\n    members:\n      - a\n      - b";
    refused(unknown, "bmsc.yaml:6: groups[0].members[1]: no user \"b\"");
    refused(
        "users:\n  - id: a\n  - id: A",
        "bmsc.yaml:3: users[1].id: the user \"A\" is defined twice",
    );
    refused("groups: [{id: g}, {id: g}]", "groups[1].id");
    refused("users: [{id: MBMS}]", "users[0].id: \"MBMS\" is reserved");
    refused("users: [{id: 'sip:a@other.org'}]", "is not in the domain example.org");
    refused(
        "users: [{id: a}]\ngroups: [{id: g, receive_only: a}]",
        "receive_only[0]: \"a\" is not",
    );
    refused("groups: [{id: g, floor: {max_talkers: 9}}]", "floor.max_talkers: expected 1 to 8");
    refused("groups: [{id: g, delivery: {fec: {min_parity: 4}}}]", "fec.min_parity: at most");
    refused("groups: [{id: g, voice: {payload_type: 127}}]", "reserved for FEC");
    refused(
        "groups: [{id: g}, {id: h, voice: {packing: octet_aligned}}]",
        "[1].voice.payload_type",
    );
}

#[test]
fn wrong_bearer_is_refused_with_its_key() {
    let bearer =
        |rest| format!("bearers: [{{tmgi: 000001, general_purpose: 239.1.2.1:4001, {rest}}}]");
    refused(&bearer("subchannels: [10.0.0.1:4002]"), "subchannels[0]: 10.0.0.1 is not a multicast");
    refused(&bearer("subchannels: [239.1.2.1:4000]"), "overlaps general_purpose on port 4001");
    refused(&bearer("subchannels: [239.1.2.2:2, 239.1.2.2:3]"), "[1]: overlaps subchannels[0]");
    refused(&bearer("subchannels: [239.1.2.2:65535]"), "the next port up");
    refused(&bearer("subchannels: ['[ff15::1]:4002']"), "all IPv4, or all IPv6");
    refused(&bearer("interface: lo, mb2u: {to: 127.0.0.1:9, source: 127.0.0.1}"), "not both");
}

#[test]
fn missing_interface_is_found_only_when_asked_for() {
    let text = "bearers: [{tmgi: 000001, interface: eht1, general_purpose: 239.1.2.1:4000}]";
    let fault = load(text).unwrap().missing_interfaces().next().unwrap().to_string();
    assert!(
        fault.starts_with("bearers[0].interface: no interface \"eht1\" (this host has"),
        "{fault}"
    );
}

#[test]
fn settings_that_cannot_be_served_are_refused() {
    refused("domain: a.org\ncluster: {node: a}", "bmsc.yaml:2: cluster.etcd: missing");
    refused("media: {address: 0.0.0.0}", "media.address");
    refused("sip: {udp: 127.0.0.1:5060, quic: 127.0.0.1:5060}", "sip.quic: sip.udp has this port");
}
