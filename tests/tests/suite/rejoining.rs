//! An agent finds its server, and its calls, again by itself.

use end_to_end::{Agent, Bearer, Bmsc, Lease, Relay, USERS, Value, json, steady, wait_until};

fn sessions(agent: &Agent) -> Vec<Value> {
    agent.status()["groups"].as_array().unwrap().iter().map(|g| g["session"].clone()).collect()
}

fn two_groups(call: &str, in_fire: &[&str]) -> Value {
    json!([{"id": "fire", "members": in_fire, "call": call}, {"id": "police", "members": USERS}])
}

#[test]
fn agent_may_start_before_the_server() {
    let mut bmsc = Bmsc::prepare(json!({}));
    let agents = [("alice", "quic"), ("bob", "udp"), ("carol", "tcp")]
        .map(|(user, transport)| Agent::start(&bmsc, user, json!({"server": bmsc.url(transport)})));
    let answer = agents[0].press(Value::Null);
    assert!(answer["detail"].as_str().unwrap().starts_with("not registered"), "{answer}");

    bmsc.restart();
    agents.iter().for_each(Agent::wait_until_ready);
    agents[0].talk(0..5);
    agents[1..].iter().for_each(|agent| agent.heard.expect_frames(0..5));
}

#[test]
fn dead_servers_at_the_head_of_the_list_are_passed_over() {
    let (bmsc, dead) = (Bmsc::start(json!({})), Lease::take());
    let agents = [("alice", "quic"), ("bob", "udp"), ("carol", "tcp")].map(|(user, transport)| {
        let servers = [format!("{transport}://{}", dead.first()), bmsc.url(transport)];
        (Agent::start(&bmsc, user, json!({"server": servers})), transport)
    });
    for (agent, transport) in agents {
        agent.wait_until_ready();
        assert_eq!(agent.status()["server"], bmsc.url(transport));
    }
}

fn rejoin_after_restart(transport: &str, orderly: bool) {
    let bearer = Bearer::with_subchannels(2);
    let settings = json!({"groups": two_groups("chat", &USERS), "bearers": [bearer.settings()]});
    let mut bmsc = Bmsc::start(settings);
    let settings = steady(json!({"server": bmsc.url(transport), "groups": ["fire", "police"]}));
    let agents = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, settings.clone()));
    agents.iter().for_each(|agent| agent.wait_for_channel(&bmsc, "mbms"));
    agents[0].talk(0..5);
    agents[1].heard.expect_frames(0..5);

    if orderly {
        bmsc.process().stop();
    }
    bmsc.restart();
    for agent in &agents {
        wait_until("both calls", || {
            let known =
                ["fire", "police"].map(|id| bmsc.participant(id, &agent.user)["session"].take());
            known.iter().all(Value::is_string) && sessions(agent) == known
        });
    }
    agents.iter().for_each(|agent| agent.wait_for_channel(&bmsc, "mbms"));
    agents[0].talk(5..10);
    agents[1].heard.expect_frames(0..10);
    assert_eq!(agents[1].group()["sip_sessions"], 2);
}

#[test]
fn agents_rejoin_after_a_crash_over_quic() {
    rejoin_after_restart("quic", false);
}

#[test]
fn agents_rejoin_after_a_crash_over_udp() {
    rejoin_after_restart("udp", false);
}

#[test]
fn agents_rejoin_after_a_crash_over_tcp() {
    rejoin_after_restart("tcp", false);
}

#[test]
fn agents_rejoin_after_an_orderly_restart_over_quic() {
    rejoin_after_restart("quic", true);
}

#[test]
fn agents_rejoin_after_an_orderly_restart_over_udp() {
    rejoin_after_restart("udp", true);
}

#[test]
fn one_forgotten_session_disturbs_neither_the_registration_nor_the_other_call() {
    let mut bmsc = Bmsc::start(json!({"groups": two_groups("chat", &USERS)}));
    let relay = Relay::to(&bmsc);
    let alice =
        Agent::join(&bmsc, "alice", json!({"server": relay.url(), "groups": ["fire", "police"]}));
    wait_until("both calls", || sessions(&alice).iter().all(Value::is_string));
    let (before, own, servers) = (sessions(&alice), alice.api.events(), bmsc.api.events());

    relay.lose(|datagram| datagram.bytes.starts_with(b"BYE "));
    bmsc.reload(json!({"groups": two_groups("chat", &["bob"])}));
    bmsc.reload(json!({"groups": two_groups("chat", &USERS)}));
    own.expect(json!({"type": "left", "reason": "the server no longer has the session"}));
    own.expect(json!({"type": "joined", "group": "fire"}));

    assert_eq!(sessions(&alice)[1], before[1]);
    assert!(own.of_type("unregistered").is_empty() && servers.of_type("registered").is_empty());
}

#[test]
fn agent_that_was_dropped_unawares_from_a_prearranged_call_gets_back_in() {
    let groups = two_groups("prearranged", &USERS);
    let bmsc = Bmsc::start(json!({"groups": groups, "sip": {"session_expires": "6s"}}));
    let (relay, events) = (Relay::to(&bmsc), bmsc.api.events());
    let bob = Agent::start(&bmsc, "bob", json!({"server": relay.url()}));
    let [alice, carol] = ["alice", "carol"].map(|user| Agent::start(&bmsc, user, json!({})));
    [&alice, &bob, &carol].into_iter().for_each(Agent::wait_until_ready);
    alice.talk(0..5);
    bob.heard.expect_frames(0..5);

    relay.lose(|datagram| {
        datagram.bytes.starts_with(b"BYE ") || datagram.bytes.starts_with(b"UPDATE ")
    });
    events.expect(json!({"type": "left", "user": "bob"}));
    relay.lose(|_| false);
    events.expect(json!({"type": "joined", "user": "bob"}));
    alice.talk(5..10);
    bob.heard.expect_frames(0..10);
}

#[test]
fn agent_that_crashes_in_a_prearranged_call_is_invited_back() {
    let bmsc = Bmsc::with_fire(json!({"call": "prearranged"}), &[]);
    let [alice, mut bob, carol] =
        ["alice", "bob", "carol"].map(|user| Agent::start(&bmsc, user, json!({})));
    [&alice, &bob, &carol].into_iter().for_each(Agent::wait_until_ready);
    alice.talk(0..5);
    bob.heard.expect_frames(0..5);

    bob.process.kill();
    let bob = Agent::join(&bmsc, "bob", json!({}));
    alice.talk(5..10);
    bob.heard.expect_frames(5..10);
}
