//! Calls in a cluster: the way to the owner, and what happens when a node or etcd goes.

use std::collections::BTreeSet;

use end_to_end::{Agent, Bearer, Bmsc, Client, Etcd, USERS, Value};
use end_to_end::{groups_by_node, json, sip, steady, wait_for, wait_until};

fn group(id: &str) -> Value {
    let floor = json!({"max_talk": "0s", "end_of_media": "60s"});
    json!({"id": id, "members": USERS, "floor": floor, "delivery": {"min_listeners": 1}})
}

/// Each comes to the last of the nodes first.
fn join<const N: usize>(nodes: &[Bmsc], changes: Value) -> [Agent; N] {
    let mut settings = steady(changes);
    settings["server"] = nodes.iter().rev().map(|node| node.url("quic")).collect();
    std::array::from_fn(|at| Agent::join(&nodes[0], USERS[at], settings.clone()))
}

fn wait_for_call(node: &Bmsc, owner: &str, participants: usize) {
    wait_until(&format!("the call on {owner}"), || {
        let call = node.call("fire");
        call["node"] == owner && call["participants"].as_array().unwrap().len() == participants
    });
}

#[test]
fn standard_client_is_redirected_and_any_node_shows_the_call() {
    let Some(etcd) = Etcd::start() else { return };
    let [a, b] = etcd.pair(json!({}));
    let alice = Client::registered(&b, "alice");
    let answer = alice.transact(&alice.invite("fire", "chat", "mc_priority=5"));
    assert_eq!(answer.status(), Some(302));
    assert!(answer.header("Contact").unwrap().contains(&a.sip("udp").to_string()), "{answer}");
    let _call = Client::join(&a, "alice", "fire");
    wait_for_call(&b, "a", 1);
    assert_eq!(b.api.get("/v1/calls")["items"][0]["group"], "fire");
    assert_eq!(b.api.get("/v1/usage")["items"][0]["node"], "a");
    let csv = b.api.request("GET", "/v1/usage?format=csv", b"").body;
    assert!(csv.contains(",node,continues\r\n") && csv.ends_with(",a,\r\n"), "{csv}");
}

#[test]
fn agent_follows_each_group_to_its_owner_and_one_subchannel_goes_to_one_group() {
    let Some(etcd) = Etcd::start() else { return };
    let bearer = Bearer::with_subchannels(1);
    let groups = [group("fire"), group("police")];
    let users = USERS.map(|id| json!({"id": id, "emergency": true}));
    let nodes =
        etcd.pair(json!({"users": users, "groups": groups, "bearers": [bearer.settings()]}));
    wait_until("a group on each", || groups_by_node(&nodes[0]) == [1, 1]);
    let [alice, bob] = join(&nodes, json!({"groups": ["fire", "police"]}));
    let calls = || ["fire", "police"].map(|group| nodes[0].call(group));
    let size = |call: &Value, list: &str| call[list].as_array().map_or(0, Vec::len);
    wait_until("both calls", || calls().iter().all(|call| size(call, "participants") == 2));
    assert_ne!(calls()[0]["node"], calls()[1]["node"]);
    // While the subchannel passes from one node to the other, neither has it.
    let has_it = |group| size(&nodes[0].call(group), "subchannels") == 1;
    let mut next = 0;
    for (group, other, emergency) in [("fire", "police", false), ("police", "fire", true)] {
        assert_eq!(
            alice.press(json!({"group": group, "emergency": emergency}))["result"],
            "granted"
        );
        alice.speak(next..next + 10);
        next = alice.speak_until(next + 10, "the subchannel to come", || has_it(group));
        assert!(!has_it(other));
        bob.heard.expect_frames(0..next);
        alice.release();
    }
}

#[test]
fn after_a_kill_secure_agents_return_to_mbms_and_usage_links_the_sessions() {
    let Some(etcd) = Etcd::start() else { return };
    let bearer = Bearer::with_subchannels(1);
    let mut nodes = etcd.pair(json!({
        "security": "secure",
        "users": USERS.map(|id| json!({"id": id, "password": "secret"})),
        "groups": [group("fire")],
        "bearers": [bearer.settings()],
    }));
    let ca = nodes[0].file().with_file_name("data/tls/cert.pem");
    let [alice, bob] = join(&nodes, json!({"security": "secure", "password": "secret", "ca": ca}));
    bob.wait_for_channel(&nodes[0], "mbms");
    let first = bob.group()["session"].clone();
    nodes[1].api.get("/v1/usage");
    nodes[0].process().kill();
    wait_for_call(&nodes[1], "b", 2);
    bob.wait_for_channel(&nodes[1], "mbms");
    alice.talk(0..10);
    bob.heard.expect_frames(0..10);
    let [old, new] = wait_for("the first record to be ended", || {
        let records = nodes[1].api.get("/v1/usage?user=bob")["items"].take();
        serde_json::from_value::<[Value; 2]>(records).ok().filter(|[old, _]| old["end"].is_string())
    });
    assert_eq!([&old["session"], &new["continues"]], [&first, &first]);
    assert_eq!([&old["node"], &new["node"]], ["a", "b"]);
}

#[test]
fn call_that_has_just_failed_over_is_not_the_one_that_evens_the_load() {
    let Some(etcd) = Etcd::start() else { return };
    let mut nodes = etcd.pair(json!({"groups": [group("fire"), group("police")]}));
    wait_until("a group on each", || groups_by_node(&nodes[0]) == [1, 1]);
    let [alice] = join(&nodes, json!({}));
    let dying = usize::from(nodes[0].call("fire")["node"] == "b");
    drop(alice);
    nodes[dying].process().kill();
    wait_until("both on one", || groups_by_node(&nodes[1 - dying]) == [2]);
    nodes[dying].restart();
    wait_until("a group on each again", || groups_by_node(&nodes[dying]) == [1, 1]);
    let [_alice] = join(&nodes, json!({}));
    wait_for_call(&nodes[0], ["b", "a"][dying], 1);
}

#[test]
fn stopping_node_lets_the_burst_end_and_the_next_one_is_whole() {
    let Some(etcd) = Etcd::start() else { return };
    let mut nodes = etcd.pair(json!({"groups": [group("fire")]}));
    let [alice, bob] = join(&nodes, json!({}));
    alice.take_floor();
    nodes[0].process().signal("SIGTERM");
    alice.speak(0..75);
    assert_eq!(nodes[1].call("fire")["node"], "a");
    assert_eq!(nodes[0].api.request("GET", "/readyz", b"").status, 503);
    alice.release();
    alice.wait_until("rid of the floor", |group| group["floor"] == "has_no_permission");
    alice.talk(75..100);
    bob.heard.expect_frames(0..100);
    assert_eq!(nodes[0].process().finish().code, Some(0));
    wait_for_call(&nodes[1], "b", 2);
}

#[test]
fn without_etcd_calls_go_on_and_writes_get_503() {
    let Some(mut etcd) = Etcd::start() else { return };
    let nodes = etcd.pair(json!({"groups": [group("fire")]}));
    let [alice, bob] = join(&nodes, json!({}));
    etcd.process.kill();
    let write = || nodes[1].api.send("PUT", "/v1/users/zoe", json!({}));
    let refusal = write();
    assert!(refusal.status == 503 && refusal.body.contains("etcd"), "{refusal:?}");
    // Longer than the lease.
    alice.talk(0..300);
    assert_eq!(nodes[1].api.get("/v1/users/alice")["id"], "alice");
    assert_eq!(nodes[1].api.request("GET", "/v1/usage", b"").status, 503);
    let carol = Agent::join(&nodes[1], "carol", steady(json!({})));
    wait_for_call(&nodes[1], "a", 3);
    drop(carol);
    etcd.restart();
    wait_until("a write to be taken", || write().status < 300);
    alice.talk(300..310);
    bob.heard.expect_frames(0..310);
    assert_eq!(bob.group()["sip_sessions"], 1);
}

#[test]
fn owner_that_wakes_after_its_lease_has_no_call_left() {
    let Some(etcd) = Etcd::start() else { return };
    let mut nodes = etcd.pair(json!({"groups": [group("fire")]}));
    let [alice, bob] = join(&nodes, json!({}));
    nodes[0].process().freeze();
    wait_for_call(&nodes[1], "b", 2);
    alice.take_floor();
    nodes[0].process().signal("SIGCONT");
    let next = alice.speak_until(0, "a to give way", || nodes[0].call("fire")["node"] == "b");
    alice.speak(next..next + 10);
    bob.heard.expect_frames(0..next + 10);
    assert_eq!(bob.press(Value::Null)["result"], "denied");
}

#[test]
fn node_adrift_has_all_look_for_an_owner_once_one_has_found_it() {
    let Some(mut etcd) = Etcd::start() else { return };
    let names = Vec::from_iter((0..24).map(|at| format!("crew{at}")));
    let groups = Vec::from_iter(names.iter().map(|name| group(name)));
    let [a, mut b] = etcd.pair(json!({"groups": groups}));
    wait_until("half on each", || groups_by_node(&a) == [12, 12]);
    let alice = Client::new(&a, "alice");
    alice.expect_ok(&alice.register(3600).with("Supported", "mcptt-cluster"));
    let is_here = |name: &&String| {
        alice.transact(&alice.invite(name, "chat", "mc_priority=5")).status() == Some(200)
    };
    let here = BTreeSet::from_iter(names.iter().filter(is_here).map(|name| sip::uri(name)));
    assert_eq!(here.len(), 12);

    etcd.process.kill();
    // A node that refuses the connection is known to own nothing. This one gives no answer.
    b.process().freeze();
    let sent_looking = || {
        let notice = alice.next_request("MESSAGE");
        assert_eq!(notice.header("MCPTT-Owner"), Some("unknown"));
        notice.header("MCPTT-Group").unwrap().to_owned()
    };
    assert!(here.contains(&sent_looking()));

    let sighting = alice.request("MESSAGE", &sip::uri("mcptt"));
    alice.send(&sighting.clone().with("MCPTT-Owner", format!("{};epoch=9999", b.url("udp"))));
    let answer =
        alice.sip.next("its answer", |m| m.header("Call-ID") == sighting.header("Call-ID"));
    assert_eq!(answer.status(), Some(200));
    // There is room for a few scouts. They are picked at random, and alone would seldom cover all.
    assert_eq!(BTreeSet::from_iter((0..15).map(|_| sent_looking())), here);
}

#[test]
fn prearranged_group_is_heard_whole_by_all_after_a_drain() {
    let Some(etcd) = Etcd::start() else { return };
    let mut fire = group("fire");
    fire["call"] = "prearranged".into();
    let mut nodes = etcd.pair(json!({"groups": [fire]}));
    let mut settings = steady(json!({}));
    settings["server"] = nodes.iter().map(|node| node.url("quic")).collect();
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::start(&nodes[0], user, settings.clone()));
    [&alice, &bob].iter().for_each(|agent| agent.wait_until_ready());
    alice.talk(0..10);
    assert_eq!(nodes[0].process().stop().code, Some(0));
    alice.talk(10..30);
    bob.heard.expect_frames(0..30);
    wait_for_call(&nodes[1], "b", 2);
}

#[test]
fn changes_through_another_node_reach_the_running_call() {
    let Some(etcd) = Etcd::start() else { return };
    let bearer = Bearer::with_subchannels(1);
    let (settings, tmgi) = (bearer.settings(), bearer.settings()["tmgi"].take());
    let a = etcd.node("a", json!({"groups": []}));
    a.api.put("/v1/groups/fire", group("fire"));
    wait_until("an owner", || groups_by_node(&a) == [1]);
    let nodes = [a, etcd.node("b", json!({"groups": []}))];
    let [_alice, bob, _carol] = join(&nodes, json!({}));
    let (api, path) = (&nodes[1].api, format!("/v1/bearers/{}", tmgi.as_str().unwrap()));
    api.put(&path, settings);
    bob.wait_for_channel(&nodes[0], "mbms");
    api.post(&format!("{path}/suspend"), Value::Null);
    bob.wait_for_channel(&nodes[0], "unicast");
    api.post(&format!("{path}/resume"), Value::Null);
    bob.wait_for_channel(&nodes[0], "mbms");
    bob.take_floor();
    api.post("/v1/calls/fire/revoke", Value::Null);
    bob.wait_until("cut off", |group| group["floor"] != "has_permission");
    assert_eq!(api.send("DELETE", "/v1/groups/fire/members/bob", Value::Null).status, 200);
    wait_for_call(&nodes[1], "a", 2);
}
