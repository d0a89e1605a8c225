//! `/v1/talk` speaks a WAV file, listeners record it, and events tell both users what happens.

use std::thread::scope;

use end_to_end::sound::holds_tone;
use end_to_end::{Agent, Bmsc, Value, json};

fn start() -> (Agent, Agent, Bmsc) {
    let bmsc = Bmsc::with_fire(json!({"floor": {"queueing": true, "end_of_media": "60s"}}), &[]);
    let settings = json!({"audio": {"record": "heard"}});
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, settings.clone()));
    (alice, bob, bmsc)
}

#[test]
fn file_is_spoken_recorded_and_told_of_in_events() {
    let (alice, bob, _bmsc) = start();
    let (hers, his) = (alice.api.events(), bob.api.events());
    assert_eq!(alice.talk_tone(440.0, 25), json!({"result": "granted", "frames": 25}));

    assert_eq!(holds_tone(&bob.recording("fire-alice.wav", 25), 440.0), [true; 5]);
    for state in ["pending_request", "has_permission", "pending_release", "has_no_permission"] {
        hers.expect(json!({"type": "floor", "group": "fire", "state": state}));
    }
    assert_eq!(
        hers.of_type("granted"),
        [json!({"type": "granted", "group": "fire", "seconds": 30})]
    );
    his.expect(json!({"type": "talkers", "group": "fire", "talkers": ["alice"]}));
    his.expect(json!({"type": "talkers", "talkers": []}));
}

#[test]
fn talk_waits_in_the_queue_and_is_then_spoken_whole() {
    let (alice, bob, _bmsc) = start();
    let events = alice.api.events();
    bob.take_floor();
    scope(|scope| {
        let talk = scope.spawn(|| alice.talk_tone(440.0, 25));
        events.expect(json!({"type": "queued", "position": 1}));
        assert_eq!(alice.api.request("POST", "/v1/ptt/press", b"").status, 409);
        bob.release();
        assert_eq!(talk.join().unwrap(), json!({"result": "granted", "frames": 25}));
    });
    assert_eq!(holds_tone(&bob.recording("fire-alice.wav", 25), 440.0), [true; 5]);
}

#[test]
fn revoked_talk_says_how_much_of_it_was_sent() {
    let (alice, bob, bmsc) = start();
    let result = scope(|scope| {
        let talk = scope.spawn(|| alice.talk_tone(440.0, 1000));
        bob.heard.any("voice", |_| true);
        bmsc.api.post("/v1/calls/fire/revoke", Value::Null);
        talk.join().unwrap()
    });
    assert_eq!([&result["result"], &result["stopped"]], ["granted", "revoked"]);
    bob.wait_until("played all that was sent", |group| {
        group["talkers"] == json!([]) && group["frames"]["unicast"] == result["frames"]
    });
    let again = alice.talk_tone(440.0, 5);
    assert_eq!(again, json!({"result": "denied", "cause": "retry_after", "frames": 0}));
}
