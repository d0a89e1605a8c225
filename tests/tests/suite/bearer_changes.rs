//! Bearers that are changed, cancelled and fought over while somebody talks.

use end_to_end::{Agent, Bearer, Bmsc, Burst, Site, USERS, json, steady, wait_until};

#[test]
fn bearer_is_added_moved_and_cancelled_by_sighup_with_nothing_lost() {
    let [first, second] = [1, 1].map(Bearer::with_subchannels);
    let mut moved = second.settings();
    moved["tmgi"] = first.tmgi.clone().into();
    let mut bmsc = Bmsc::start(json!({"groups": [Site::group("fire")]}));
    let switching = json!({"hold": "200ms", "max_hold": "1s"});
    let bob = Agent::join(&bmsc, "bob", steady(json!({"switching": switching})));
    let alice = Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}}));
    alice.take_floor();
    let mut next = 0;

    for (bearers, now) in [
        (json!([first.settings()]), Some(&first)),
        (json!([moved]), Some(&second)),
        (json!([]), None),
    ] {
        let channel = if now.is_some() { "mbms" } else { "unicast" };
        let announced = json!(now.map(|bearer| bearer.general_purpose));
        let mapped = json!(now.map(|bearer| bearer.subchannels[0]));
        std::thread::scope(|scope| {
            let reloading = scope.spawn(|| {
                bmsc.reload(json!({"bearers": bearers}));
                wait_until("the announcement and the Map", || {
                    bob.status()["bearers"][0]["general_purpose"] == announced
                        && bmsc.call("fire")["subchannels"][0]["address"] == mapped
                });
                bob.wait_for_channel(&bmsc, channel);
                let played = || bob.group()["frames"][channel].as_u64().unwrap();
                let before = played();
                wait_until(channel, || played() >= before + 10);
            });
            next = alice.speak_until(next, "the reload", || reloading.is_finished());
        });
    }
    bob.heard.expect_frames(0..next);
    assert_eq!(bob.group()["sip_sessions"], 1);
}

#[test]
fn emergency_takes_the_only_subchannel_and_the_other_group_stays_whole_on_unicast() {
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::start(json!({
        "users": USERS.map(|id| json!({"id": id, "emergency": true})),
        "groups": (["fire", "police"].map(Site::group)),
        "bearers": [bearer.settings()],
    }));
    let bob = Agent::join(&bmsc, "bob", steady(json!({})));
    let erin = Agent::join(&bmsc, "erin", steady(json!({})));
    let routine = Burst::begin(&bmsc);
    routine.until_played(&bob, "mbms");
    let dave = Agent::join(&bmsc, "dave", steady(json!({"groups": ["police"]})));
    let carol = json!({"groups": ["police"], "multicast": {"enabled": false}});
    let carol = Agent::join(&bmsc, "carol", carol);
    routine.until("dave's coverage", || dave.status()["bearers"][0]["heard"] == true);
    assert_eq!(bmsc.call("police")["subchannels"], json!([]));

    std::thread::scope(|scope| {
        let emergency = scope.spawn(|| {
            assert_eq!(carol.press(json!({"emergency": true}))["result"], "granted");
            let by_mbms = || dave.group()["frames"]["mbms"].as_u64() >= Some(10);
            dave.heard.expect_frames(10_000..carol.speak_until(10_000, "MBMS", by_mbms));
        });
        routine.until("the emergency to have the subchannel", || emergency.is_finished());
    });
    routine.until_played(&bob, "unicast");
    routine.end_whole(&[&bob, &erin]);
    assert_eq!(bmsc.call("fire")["subchannels"], json!([]));
    assert_eq!(bmsc.call("police")["subchannels"][0]["address"], json!(bearer.subchannels[0]));
}
