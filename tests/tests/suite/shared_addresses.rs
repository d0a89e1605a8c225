//! Ports, addresses and hosts that groups, agents and strangers share.

use end_to_end::{
    Agent, Bearer, Bmsc, Burst, Port, Radio, Site, Value, in_own_network, json, steady, voice,
    wait_until,
};

fn dropped_multicast(agent: &Agent) -> u64 {
    agent.api.metric("ue_agent_dropped_packets_total", &[r#"port="multicast""#])
}

#[test]
fn two_groups_on_one_port_have_no_crosstalk() {
    in_own_network(|| {
        let subchannels = ["239.1.0.2:40002", "239.1.0.3:40002"];
        let bearer = Site::bearer(json!({"interface": "lo", "subchannels": subchannels}));
        let groups = ["fire", "police"].map(Site::group);
        let bmsc = Bmsc::start(json!({"groups": groups, "bearers": [bearer]}));
        let join = |user, group| Agent::join(&bmsc, user, steady(json!({"groups": [group]})));
        let (alice, bob) = (join("alice", "fire"), join("bob", "fire"));
        let (carol, dave) = (join("carol", "police"), join("dave", "police"));
        [&bob, &dave].iter().for_each(|agent| agent.wait_for_channel(&bmsc, "mbms"));
        std::thread::scope(|scope| {
            scope.spawn(|| alice.talk(0..25));
            carol.talk(100..125);
        });
        bob.heard.expect_frames(0..25);
        dave.heard.expect_frames(100..125);
        for agent in [&bob, &dave] {
            assert!(agent.group()["frames"]["mbms"].as_u64() > Some(0));
            assert_eq!(dropped_multicast(agent), 0, "the other group's packets reach its socket");
        }
    });
}

#[test]
fn agent_follows_64_groups_on_mbms() {
    let bearer = Bearer::with_subchannels(64);
    let ids: Vec<_> = (0..64).map(|number| format!("group{number}")).collect();
    let groups: Vec<_> = ids.iter().map(|id| Site::group(id)).collect();
    let bmsc = Bmsc::start(json!({"groups": groups, "bearers": [bearer.settings()]}));
    let bob = Agent::join(&bmsc, "bob", steady(json!({"groups": ids})));
    let alice =
        Agent::join(&bmsc, "alice", json!({"groups": ids, "multicast": {"enabled": false}}));
    let all = |list: &Value, holds: &dyn Fn(&Value) -> bool| {
        list.as_array().unwrap().iter().filter(|entry| holds(entry)).count() == 64
    };
    wait_until("alice's calls", || all(&alice.status()["groups"], &|g| g["session"].is_string()));
    ids.iter().for_each(|id| bmsc.wait_for_channel(id, "bob", "mbms"));
    for (number, id) in (0..).zip(&ids) {
        assert_eq!(alice.press(json!({"group": id}))["result"], "granted");
        alice.speak([number]);
        bob.heard.expect_frames(0..=number);
        alice.release();
    }
    let status = bob.status();
    assert!(all(&status["groups"], &|group| group["frames"]["mbms"] == 1), "{status}");
}

#[test]
fn several_agents_on_one_host_each_get_every_packet() {
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({}), &[bearer.settings()]);
    let listeners =
        ["bob", "carol", "dave", "erin"].map(|u| Agent::join(&bmsc, u, steady(json!({}))));
    listeners.iter().for_each(|agent| agent.wait_for_channel(&bmsc, "mbms"));
    Agent::join(&bmsc, "alice", steady(json!({}))).talk(0..25);
    for agent in &listeners {
        agent.heard.expect_frames(0..25);
        assert_eq!(agent.group()["frames"]["mbms"], 25);
    }
}

#[test]
fn stranger_on_the_same_address_and_port_is_not_played_and_proves_nothing() {
    let radio = Radio::with_subchannels(1);
    let bmsc = Bmsc::start(json!({"groups": [Site::group("fire")], "bearers": [radio.settings()]}));
    // A second system, set up with the same addresses and names, sends beacons, Maps and voice.
    let other = json!({"groups": [Site::group("fire")], "bearers": [radio.bearer.settings()]});
    let other = Bmsc::start(other);
    let theirs = ["carol", "dave"].map(|user| Agent::join(&other, user, steady(json!({}))));
    theirs[1].wait_for_channel(&other, "mbms");
    theirs[0].take_floor();
    let bob = Agent::join(&bmsc, "bob", json!({"switching": {"hold": "200ms", "max_hold": "1s"}}));
    let (burst, encoder) = (Burst::begin(&bmsc), Port::open());
    let mut number = 100_000;
    let mut speak_over_strangers_until = |what: &str, done: &dyn Fn() -> bool| {
        burst.until(what, || {
            number += 1;
            encoder.send(&voice::packet(7, number), theirs[0].rtp_in);
            encoder.send(&voice::packet(8, number), radio.bearer.subchannels[0]);
            done()
        });
    };

    speak_over_strangers_until("MBMS", &|| bob.group()["frames"]["mbms"].as_u64() >= Some(20));
    radio.cut();
    speak_over_strangers_until("no coverage", &|| bob.status()["bearers"][0]["heard"] == false);
    bob.wait_for_channel(&bmsc, "unicast");
    burst.end_whole(&[&bob]);
    assert!(dropped_multicast(&bob) > 20);
    assert!(theirs[1].heard.frames().iter().all(|frame| *frame > 100_000));
}
