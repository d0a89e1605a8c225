//! A listener moves to MBMS, loses it in mid-burst and returns, and hears every frame once.

use end_to_end::{Agent, Bmsc, Radio, Value, json, steady};

fn count(group: &Value, kind: &str) -> u64 {
    group["frames"][kind].as_u64().unwrap()
}

fn there_and_back_in_one_burst(transport: &str, switch_by: &str) {
    let radio = Radio::with_subchannels(1);
    radio.cut();
    let fire = json!({"delivery": {"min_listeners": 1}, "floor": {"max_talk": "0s"}});
    let bmsc = Bmsc::with_fire(fire, &[radio.settings()]);
    let (server, events) = (bmsc.url(transport), bmsc.api.events());
    let alice =
        Agent::join(&bmsc, "alice", json!({"server": server, "multicast": {"enabled": false}}));
    let switching = json!({"hold": "200ms", "max_hold": "1s"});
    let bob = json!({"server": server, "switch_by": switch_by, "switching": switching});
    let bob = Agent::join(&bmsc, "bob", bob);
    let session = bob.group()["session"].take();
    let mut next = 0;
    let mut speak_until_bob_plays = |channel: &str| {
        let before = count(&bob.group(), channel);
        next = alice.speak_until(next, channel, || {
            let (own, servers) = (bob.group(), bmsc.participant("fire", "bob"));
            assert_eq!([&own["session"], &servers["session"]], [&session; 2]);
            own["channel"] == channel
                && servers["channel"] == channel
                && count(&own, channel) >= before + 10
        });
    };

    alice.take_floor();
    speak_until_bob_plays("unicast");
    radio.restore();
    speak_until_bob_plays("mbms");
    radio.cut();
    speak_until_bob_plays("unicast");
    radio.restore();
    speak_until_bob_plays("mbms");
    alice.release();

    bob.heard.expect_frames(0..next);
    let group = bob.group();
    assert!(group["switches"].as_u64() >= Some(3), "{group}");
    let played: u64 = ["unicast", "mbms", "recovered"].map(|kind| count(&group, kind)).iter().sum();
    assert_eq!((played, count(&group, "lost")), (next.into(), 0), "{group}");
    assert_eq!(group["sip_sessions"], 1);
    for channel in ["mbms", "unicast", "mbms"] {
        events.expect(json!({"type": "switched", "user": "bob", "channel": channel}));
    }
    assert_eq!((events.of_type("joined").len(), events.of_type("left").len()), (2, 0));
    assert!(alice.heard.all().is_empty());
}

#[test]
fn nothing_is_lost_over_quic() {
    there_and_back_in_one_burst("quic", "message");
}

#[test]
fn nothing_is_lost_over_udp() {
    there_and_back_in_one_burst("udp", "message");
}

#[test]
fn nothing_is_lost_over_tcp() {
    there_and_back_in_one_burst("tcp", "message");
}

#[test]
fn nothing_is_lost_when_update_carries_the_switch_over_quic() {
    there_and_back_in_one_burst("quic", "update");
}

#[test]
fn nothing_is_lost_when_update_carries_the_switch_over_udp() {
    there_and_back_in_one_burst("udp", "update");
}

#[test]
fn nothing_is_lost_when_update_carries_the_switch_over_tcp() {
    there_and_back_in_one_burst("tcp", "update");
}

#[test]
fn agent_that_is_denied_the_floor_stays_on_mbms_and_sends_no_voice() {
    let radio = Radio::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({"floor": {"queueing": false}}), &[radio.settings()]);
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, steady(json!({}))));
    alice.wait_for_channel(&bmsc, "mbms");
    bob.wait_for_channel(&bmsc, "mbms");
    let (before, events) = (bob.group(), bmsc.api.events());

    alice.take_floor();
    alice.speak(0..10);
    let answer = bob.press(Value::Null);
    assert_eq!(answer, json!({"result": "denied", "cause": "another_has_permission"}));
    bob.speak(100..105);
    alice.speak(10..20);
    alice.release();

    bob.heard.expect_frames(0..20);
    radio.offered.expect_frames(0..20);
    events.expect(json!({"type": "talkers", "talkers": []}));
    assert!(events.of_type("switched").iter().all(|event| event["user"] != "bob"));
    let after = bob.group();
    assert_eq!(count(&after, "mbms") + count(&after, "recovered"), 20, "{after}");
    for field in ["channel", "switches", "session"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    let refused = [r#"port="voice""#, r#"reason="not_permitted""#];
    assert_eq!(bmsc.api.metric("bmsc_dropped_packets_total", &refused), 0);
    alice.heard.settle();
    assert!(alice.heard.all().is_empty(), "her own voice came back on the subchannel");
}
