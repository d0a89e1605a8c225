//! Emergency and imminent-peril calls among real agents: start, upgrade, cancel and refusal.

use end_to_end::{Agent, Bmsc, Value, json};

/// Alice may declare an emergency, Bob an imminent peril, and Carol, who outranks both, neither.
fn start(call: &str) -> ([Agent; 3], Bmsc) {
    let users = ["alice", "bob", "carol"];
    let bmsc = Bmsc::start(json!({
        "sip": {"session_expires": "60s"},
        "users": [
            {"id": "alice", "emergency": true},
            {"id": "bob", "imminent_peril": true},
            {"id": "carol", "priority": 200},
        ],
        "groups": [{"id": "fire", "members": users, "call": call, "floor": {"end_of_media": "60s"}}],
    }));
    let agents = users.map(|user| Agent::start(&bmsc, user, json!({})));
    agents.iter().for_each(Agent::wait_until_ready);
    (agents, bmsc)
}

#[track_caller]
fn expect_urgency(agents: &[Agent], bmsc: &Bmsc, urgency: &str) {
    for agent in agents {
        assert_eq!(
            agent.wait_until(urgency, |group| group["urgency"] == urgency)["sip_sessions"],
            1
        );
    }
    assert_eq!(bmsc.call("fire")["urgency"], urgency);
}

fn cancel(agent: &Agent) -> u16 {
    agent.api.request("DELETE", "/v1/groups/fire/emergency", b"").status
}

#[test]
fn peril_displaces_any_talker_and_an_emergency_displaces_a_peril() {
    let (agents, bmsc) = start("chat");
    let [alice, bob, carol] = &agents;
    let (his, hers) = (bob.api.events(), carol.api.events());
    carol.take_floor();

    assert_eq!(bob.press(json!({"imminent_peril": true}))["result"], "granted");
    hers.expect(json!({"type": "revoked", "cause": "pre_empted"}));
    expect_urgency(&agents, &bmsc, "imminent_peril");
    bob.speak(0..5);
    carol.heard.expect_frames(0..5);

    assert_eq!(alice.press(json!({"emergency": true}))["result"], "granted");
    his.expect(json!({"type": "revoked", "cause": "pre_empted"}));
    expect_urgency(&agents, &bmsc, "emergency");
    alice.speak(5..10);
    carol.heard.expect_frames(0..10);

    assert_eq!([cancel(bob), cancel(carol), cancel(alice)], [403, 403, 204]);
    expect_urgency(&agents, &bmsc, "normal");
    hers.expect(json!({"type": "urgency", "urgency": "normal"}));
}

#[test]
fn peril_is_cancelled_and_can_be_declared_again() {
    let (agents, bmsc) = start("chat");
    let bob = &agents[1];
    for _ in 0..2 {
        assert_eq!(bob.press(json!({"imminent_peril": true}))["result"], "granted");
        expect_urgency(&agents, &bmsc, "imminent_peril");
        bob.release();
        assert_eq!(cancel(bob), 204);
        expect_urgency(&agents, &bmsc, "normal");
    }
}

#[test]
fn upgrade_without_the_right_is_refused_with_the_reason_and_the_call_goes_on() {
    let (agents, bmsc) = start("chat");
    let [alice, _, carol] = &agents;
    for kind in ["emergency", "imminent_peril"] {
        let answer = carol.press(json!({kind: true}));
        assert_eq!(answer["result"], "denied");
        assert!(answer["detail"].as_str().unwrap().contains("no right"), "{answer}");
    }
    expect_urgency(&agents, &bmsc, "normal");
    carol.talk(0..5);
    alice.heard.expect_frames(0..5);
}

#[test]
fn prearranged_call_may_start_as_an_emergency() {
    let (agents, bmsc) = start("prearranged");
    let [alice, bob, carol] = &agents;
    assert_eq!(carol.press(json!({"emergency": true}))["result"], "denied");
    assert_eq!(alice.press(json!({"emergency": true}))["result"], "granted");
    alice.speak(0..5);
    expect_urgency(&agents, &bmsc, "emergency");
    bob.heard.expect_frames(0..5);
    assert_eq!(carol.press(Value::Null)["result"], "denied");
}
