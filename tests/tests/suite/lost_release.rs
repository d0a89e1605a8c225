//! Rule 3 with a real agent, on a path that loses its Floor Release.

use end_to_end::{Agent, Bmsc, Datagram, Relay, Value, json, wait_until};
use mcptt_proto::server::keep_alive_token;
use mcptt_proto::wire::floor::Kind;

fn is(kind: Kind, datagram: &Datagram) -> bool {
    datagram.floor().is_some_and(|message| message.kind == kind)
}

/// Alice has the floor, and Bob waits behind the relay.
fn start() -> (Agent, Agent, Relay, Bmsc) {
    let bmsc = Bmsc::with_fire(
        json!({"floor": {"queueing": true, "end_of_media": "60s", "max_talk": "0s"}}),
        &[],
    );
    let relay = Relay::to(&bmsc);
    let alice = Agent::join(&bmsc, "alice", json!({}));
    let bob = Agent::join(&bmsc, "bob", json!({"server": relay.url()}));
    alice.take_floor();
    assert_eq!(bob.press(Value::Null)["result"], "queued");
    (alice, bob, relay, bmsc)
}

#[test]
fn voice_is_played_but_does_not_stop_the_repeats_of_a_release() {
    let (alice, bob, relay, bmsc) = start();
    let mut releases = 0;
    relay.lose(move |datagram| {
        releases += u32::from(is(Kind::Release, datagram));
        is(Kind::Release, datagram) && releases <= 3
    });
    bob.release();
    let next = alice.speak_until(0, "an empty queue", || bmsc.call("fire")["queue"] == json!([]));

    assert_eq!(relay.lost.all().len(), 3);
    bob.heard.expect_frames(0..next);
    bob.wait_until("answered", |group| group["floor"] == "has_no_permission");
}

#[test]
fn unwanted_granted_is_answered_with_a_release() {
    let (alice, bob, relay, bmsc) = start();
    let (his, servers) = (bob.api.events(), bmsc.api.events());
    let mut granted = false;
    relay.lose(move |datagram| {
        granted |= is(Kind::Granted, datagram);
        // A keep-alive would take him out of the queue before the grant that this is about.
        let is_keep_alive = keep_alive_token(&datagram.bytes).is_some();
        (is(Kind::Release, datagram) || is_keep_alive) && !granted
    });
    bob.speak(0..5);
    bob.release();
    bob.wait_until("tired of repeating", |group| group["floor"] == "has_no_permission");
    assert_eq!(bmsc.call("fire")["queue"], json!(["bob"]));

    alice.release();
    servers.expect(json!({"type": "talkers", "talkers": ["bob"]}));
    wait_until("a free floor", || bmsc.call("fire")["talkers"] == json!([]));
    assert!(his.of_type("granted").is_empty());
    alice.heard.settle();
    assert!(alice.heard.all().is_empty());
}
