//! Talkers who start early, crash, or whose source restarts.

use end_to_end::{Agent, Bmsc, Value, json, voice};

fn pair(bmsc: &Bmsc) -> [Agent; 2] {
    ["alice", "bob"].map(|user| Agent::join(bmsc, user, json!({})))
}

#[test]
fn words_spoken_before_the_grant_are_kept() {
    let mut bmsc = Bmsc::start(json!({}));
    let [alice, bob] = pair(&bmsc);
    bmsc.process().freeze();
    std::thread::scope(|scope| {
        scope.spawn(|| alice.take_floor());
        alice.wait_until("asking", |group| group["floor"] == "pending_request");
        alice.speak(0..10);
        assert_eq!(alice.group()["floor"], "pending_request");
        bmsc.process().signal("SIGCONT");
    });
    alice.speak(10..20);
    bob.heard.expect_frames(0..20);
}

#[test]
fn floor_of_a_talker_that_is_killed_is_free_after_t1() {
    let bmsc = Bmsc::with_fire(json!({"floor": {"end_of_media": "1500ms"}}), &[]);
    let [mut alice, bob] = pair(&bmsc);
    let events = bmsc.api.events();
    alice.take_floor();
    alice.speak(0..5);
    bob.heard.expect_frames(0..5);
    alice.process.kill();
    assert_eq!(bob.press(Value::Null)["cause"], "another_has_permission");
    events.expect(json!({"type": "talkers", "talkers": []}));
    bob.wait_until("told", |group| group["talkers"] == json!([]));
    bob.take_floor();
    assert!(events.of_type("left").is_empty(), "it was T1, and not the end of her session");
}

#[test]
fn voice_goes_on_through_a_sequence_wrap_and_restarts_of_the_source() {
    let bmsc = Bmsc::start(json!({}));
    let [alice, bob] = pair(&bmsc);
    // The SSRC, first sequence number and first timestamp of each run of ten frames.
    let runs: [(u32, u16, u32); 4] =
        [(1, 65_531, u32::MAX - 1000), (2, 30_000, 77), (2, 500, 9_000_000), (2, 50_000, 0)];
    alice.take_floor();
    voice::pace(0..40, |number| {
        let ((ssrc, sequence, timestamp), step) = (runs[number as usize / 10], number % 10);
        let mut packet = voice::packet(ssrc, number);
        packet[2..4].copy_from_slice(&sequence.wrapping_add(step as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&timestamp.wrapping_add(step * 320).to_be_bytes());
        alice.heard.send(&packet, alice.rtp_in);
    });
    bob.heard.expect_frames(0..40);
    for pair in bob.heard.all().windows(2) {
        let [a, b] = [0, 1].map(|i| u16::from_be_bytes([pair[i].bytes[2], pair[i].bytes[3]]));
        assert_eq!(b, a.wrapping_add(1));
        assert_eq!(voice::ssrc(&pair[0].bytes), voice::ssrc(&pair[1].bytes));
    }
}
