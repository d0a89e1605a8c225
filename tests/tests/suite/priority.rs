//! Who gets the floor among real agents: the queue, pre-emption, listeners only, and several talkers.

use std::collections::BTreeMap;
use std::thread::scope;

use end_to_end::sound::holds_tone;
use end_to_end::{Agent, Bmsc, USERS, Value, json, voice};

/// The users' priorities are 1 to 5, in the order of their names.
fn start<const N: usize>(mut fire: Value) -> ([Agent; N], Bmsc) {
    let users: Vec<_> =
        USERS.iter().zip(1..).map(|(id, n)| json!({"id": id, "priority": n})).collect();
    (fire["id"], fire["members"]) = (json!("fire"), json!(USERS));
    fire["floor"]["end_of_media"] = json!("60s");
    let bmsc = Bmsc::start(json!({"users": users, "groups": [fire]}));
    let settings = json!({"audio": {"record": "heard"}});
    let agents = std::array::from_fn(|n| Agent::start(&bmsc, USERS[n], settings.clone()));
    agents.iter().for_each(Agent::wait_until_ready);
    (agents, bmsc)
}

#[test]
fn queue_is_ordered_by_capped_priority_then_arrival_and_has_a_limit() {
    let ([alice, bob, carol, dave, erin], bmsc) =
        start(json!({"floor": {"queueing": true, "queue_limit": 3}}));
    let queued = |position| json!({"result": "queued", "position": position});
    erin.take_floor();
    assert_eq!(bob.press(json!({"priority": 200})), queued(1));
    assert_eq!(dave.press(json!({"priority": 2})), queued(2));
    assert_eq!(carol.press(Value::Null), queued(1));
    assert_eq!(alice.press(Value::Null), json!({"result": "denied", "cause": "queue_full"}));
    assert_eq!(bmsc.call("fire")["queue"], json!(["carol", "bob", "dave"]));

    for (before, next) in [(&erin, &carol), (&carol, &bob), (&bob, &dave)] {
        before.release();
        next.wait_until("granted", |group| group["floor"] == "has_permission");
    }
}

#[test]
fn only_a_high_enough_priority_pre_empts() {
    let ([alice, bob, carol], _bmsc) = start(json!({"floor": {"preempt_from": 3}}));
    let events = alice.api.events();
    alice.take_floor();
    alice.speak(0..5);
    assert_eq!(bob.press(Value::Null)["cause"], "another_has_permission");

    carol.take_floor();
    events.expect(json!({"type": "revoked", "cause": "pre_empted"}));
    alice.speak(5..10);
    carol.speak(100..105);
    bob.heard.expect_frames((0..5).chain(100..105));
    alice.heard.expect_frames(100..105);
}

#[test]
fn receive_only_member_hears_but_is_denied() {
    let ([alice, bob], _bmsc) = start(json!({"receive_only": ["bob"]}));
    assert_eq!(bob.press(Value::Null), json!({"result": "denied", "cause": "receive_only"}));
    alice.talk(0..5);
    bob.heard.expect_frames(0..5);
}

#[test]
fn nobody_answers_a_broadcast_and_it_ends_after_its_talker() {
    let ([alice, bob], bmsc) = start(json!({"call": "prearranged", "floor": {"hang_time": "5m"}}));
    assert_eq!(alice.press(json!({"broadcast": true}))["result"], "granted");
    alice.speak(0..5);
    bob.heard.expect_frames(0..5);
    assert_eq!(bmsc.call("fire")["broadcast"], true);
    assert_eq!(bob.press(Value::Null), json!({"result": "denied", "cause": "receive_only"}));

    alice.release();
    for agent in [&alice, &bob] {
        agent.wait_until("out of the call", |group| group["session"].is_null());
    }
    bob.talk(5..10);
    alice.heard.expect_frames(5..10);
}

#[test]
fn two_talkers_keep_their_own_ssrcs_and_hear_each_other() {
    let ([alice, bob, carol], _bmsc) = start(json!({"floor": {"max_talkers": 2}}));
    alice.take_floor();
    bob.take_floor();
    assert_eq!(carol.press(Value::Null)["result"], "denied");
    carol.wait_until("told of both", |group| group["talkers"] == json!(["alice", "bob"]));
    scope(|scope| {
        scope.spawn(|| alice.speak(0..20));
        bob.speak(100..120);
    });

    alice.heard.expect_frames(100..120);
    bob.heard.expect_frames(0..20);
    for last in [19, 119] {
        carol.heard.any("the last frame", |datagram| datagram.frame() == Some(last));
    }
    let mut streams = BTreeMap::<_, Vec<_>>::new();
    for datagram in carol.heard.all() {
        streams.entry(voice::ssrc(&datagram.bytes)).or_default().extend(datagram.frame());
    }
    let mut streams: Vec<_> = streams.into_values().collect();
    streams.sort();
    assert_eq!(streams, [Vec::from_iter(0..20), Vec::from_iter(100..120)]);
    alice.release();
    carol.wait_until("told of one", |group| group["talkers"] == json!(["bob"]));
}

#[test]
fn two_talkers_are_recorded_apart_and_mixed() {
    let ([alice, bob, mut carol], _bmsc) = start(json!({"floor": {"max_talkers": 2}}));
    scope(|scope| {
        scope.spawn(|| alice.talk_tone(440.0, 1000));
        carol.heard.any("voice", |_| true);
        // Longer than the mix that is looked for, which begins only once their packets alternate.
        bob.talk_tone(1000.0, 150);
        alice.release();
    });
    carol.wait_until("told of nobody", |group| group["talkers"] == json!([]));
    carol.process.stop();

    let his = carol.recording("fire-bob.wav", 150);
    assert_eq!([1000.0, 440.0].map(|hertz| holds_tone(&his, hertz)), [[true; 30], [false; 30]]);
    let mix = carol.recording("fire-mix.wav", 50);
    let both = holds_tone(&mix, 440.0).into_iter().zip(holds_tone(&mix, 1000.0));
    assert!(both.filter(|heard| *heard == (true, true)).count() >= 5);
}
