//! Rule 2 with real agents: voice waits for the grant, and a Revoke tells the user why.

use std::time::{Duration, Instant};

use end_to_end::{Agent, Bmsc, Value, json, wait_until};

fn start(floor: Value) -> (Agent, Agent, Bmsc) {
    let bmsc = Bmsc::with_fire(json!({"floor": floor}), &[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, json!({})));
    (alice, bob, bmsc)
}

/// Presses are denied until the time has passed, and the next is granted.
fn expect_wait(agent: &Agent, since: Instant, wait: Duration) {
    agent.release();
    wait_until("a press to be granted", || {
        let answer = agent.press(Value::Null);
        assert!(answer["result"] == "granted" || answer["cause"] == "retry_after", "{answer}");
        answer["result"] == "granted"
    });
    assert!(since.elapsed() >= wait);
}

#[test]
fn three_seconds_spoken_in_the_queue_arrive_whole() {
    let (alice, bob, _bmsc) = start(json!({"queueing": true, "end_of_media": "60s"}));
    bob.take_floor();
    assert_eq!(alice.press(Value::Null), json!({"result": "queued", "position": 1}));
    alice.speak(0..150);
    assert!(bob.heard.all().is_empty());

    bob.release();
    alice.speak(150..160);
    alice.wait_until("granted", |group| group["floor"] == "has_permission");
    alice.release();
    bob.heard.expect_frames(0..160);
}

#[test]
fn release_in_the_queue_throws_the_voice_away() {
    let (alice, bob, bmsc) = start(json!({"queueing": true, "end_of_media": "60s"}));
    bob.take_floor();
    alice.press(Value::Null);
    alice.speak(0..10);
    alice.release();
    wait_until("an empty queue", || bmsc.call("fire")["queue"] == json!([]));
    bob.release();
    bob.wait_until("rid of the floor", |group| group["floor"] == "has_no_permission");
    alice.talk(10..15);
    bob.heard.expect_frames(10..15);
}

#[test]
fn talk_limit_revokes_with_its_cause_and_a_wait() {
    let (alice, bob, _bmsc) = start(json!({"max_talk": "1s", "retry_after": "2s"}));
    let (events, pressed) = (alice.api.events(), Instant::now());
    alice.take_floor();
    let next = alice.speak_until(0, "the Revoke", || !events.of_type("revoked").is_empty());
    events.expect(json!({"type": "revoked", "cause": "too_long", "retry_after": 2}));
    alice.speak(next..next + 10);

    expect_wait(&alice, pressed, Duration::from_secs(3));
    let heard = bob.heard.frames();
    assert!(heard.iter().copied().eq(0..heard.len() as u32), "{heard:?}");
    assert!((1..=next as usize).contains(&heard.len()), "{heard:?}");
}

#[test]
fn revoke_by_the_api_lets_what_was_buffered_out_and_frees_the_floor_for_others() {
    let (alice, bob, bmsc) =
        start(json!({"queueing": true, "retry_after": "2s", "end_of_media": "60s"}));
    let events = alice.api.events();
    bob.take_floor();
    alice.press(Value::Null);
    alice.speak(0..50);
    bob.release();
    events.expect(json!({"type": "granted"}));

    let revoked = Instant::now();
    bmsc.api.post("/v1/calls/fire/revoke", Value::Null);
    events.expect(json!({"type": "revoked", "cause": "other", "retry_after": 2}));
    alice.speak(50..55);
    events.expect(json!({"type": "floor", "state": "has_no_permission"}));
    bob.talk(100..105);
    bob.heard.expect_frames(0..50);
    expect_wait(&alice, revoked, Duration::from_secs(2));
}
