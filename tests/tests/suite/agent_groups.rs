//! An agent in several groups, in prearranged ones, and in one with the other packing.

use end_to_end::sound::holds_tone;
use end_to_end::{Agent, Bmsc, Client, USERS, Value, json, wait_until};

#[test]
fn voice_goes_to_the_group_that_is_pressed_and_all_groups_are_heard() {
    let groups = ["fire", "police"].map(|id| json!({"id": id, "members": USERS}));
    let bmsc = Bmsc::start(json!({"groups": groups}));
    let alice = Agent::join(&bmsc, "alice", json!({}));
    let bob = Agent::join(&bmsc, "bob", json!({}));
    let carol = Agent::join(&bmsc, "carol", json!({"groups": ["police"]}));
    let press_police = || alice.api.request("POST", "/v1/ptt/press", br#"{"group": "police"}"#);
    assert_eq!(press_police().status, 404);
    assert!(alice.api.request("PUT", "/v1/groups/police", b"").json()["session"].is_string());

    alice.take_floor();
    assert_eq!(press_police().status, 409);
    alice.speak(0..5);
    bob.heard.expect_frames(0..5);
    alice.release();
    assert_eq!(press_police().json()["result"], "granted");
    alice.speak(5..10);
    carol.heard.expect_frames(5..10);
    alice.release();

    wait_until("a free floor", || bmsc.call("police")["talkers"] == json!([]));
    bob.talk(10..15);
    alice.heard.expect_frames(10..15);
    carol.talk(15..20);
    alice.heard.expect_frames(10..20);
    bob.heard.expect_frames(0..5);

    assert_eq!(alice.api.request("DELETE", "/v1/groups/police", b"").status, 204);
    wait_until("her to leave", || bmsc.participant("police", "alice").is_null());
    assert_eq!(alice.group()["sip_sessions"], 1);
}

#[test]
fn press_starts_a_prearranged_call_and_the_first_syllable_is_kept() {
    let bmsc = Bmsc::with_fire(json!({"call": "prearranged"}), &[]);
    let alice = Agent::start(&bmsc, "alice", json!({}));
    alice.wait_until_ready();
    let bob = Client::affiliated(&bmsc, "bob", "fire");

    std::thread::scope(|scope| {
        scope.spawn(|| alice.take_floor());
        let invite = bob.next_request("INVITE");
        alice.speak(0..25);
        bob.accept(&invite, "mc_priority=1");
        alice.speak(25..35);
    });
    bob.voice.expect_frames(0..35);
}

#[test]
fn invited_agents_hear_a_prearranged_call_from_its_start_and_again_after_the_hang_time() {
    let bmsc = Bmsc::with_fire(json!({"call": "prearranged", "floor": {"hang_time": "1s"}}), &[]);
    let alice = Agent::start(&bmsc, "alice", json!({}));
    alice.wait_until_ready();
    assert_eq!(alice.press(Value::Null)["cause"], "only_one_participant");
    let others = ["bob", "carol", "dave"].map(|user| Agent::start(&bmsc, user, json!({})));
    others.iter().for_each(Agent::wait_until_ready);

    for first in [0, 20] {
        alice.talk(first..first + 20);
        for agent in &others {
            agent.heard.expect_frames(0..first + 20);
        }
        for agent in others.iter().chain([&alice]) {
            agent.wait_until("out of the call", |group| group["session"].is_null());
        }
    }
}

#[test]
fn octet_aligned_group_carries_sound_under_its_own_payload_type() {
    let voice = json!({"payload_type": 110, "packing": "octet_aligned"});
    let bmsc = Bmsc::with_fire(json!({"voice": voice}), &[]);
    let alice = Agent::join(&bmsc, "alice", json!({}));
    let bob = Agent::join(&bmsc, "bob", json!({"audio": {"record": "heard"}}));
    assert_eq!(bob.group()["voice"], voice);

    assert_eq!(alice.talk_tone(440.0, 25)["frames"], 25);
    assert_eq!(holds_tone(&bob.recording("fire-alice.wav", 25), 440.0), [true; 5]);
    let packet = bob.heard.any("voice", |_| true).bytes;
    assert_eq!((packet[1] & 0x7f, packet[12], packet[13] & 0x87), (110, 0xf0, 0x04));
}
