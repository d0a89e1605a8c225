//! Rule 4 with real agents: a radio gateway that cannot be stopped, and who hears whom.

use std::ops::Range;

use end_to_end::{Agent, Bearer, Bmsc, USERS, Value, json, steady, wait_until};

/// The numbers of Bob's frames start here, and those of the radio behind Alice at 0.
const BOB: u32 = 10_000;

fn server(bearers: &[Value]) -> Bmsc {
    let user = |id| json!({"id": id, "unstoppable": id == "alice", "priority": if id == "bob" { 9 } else { 1 }});
    let hears = json!({"default": "overriding", "users": {"dave": "overridden", "erin": "both"}});
    let floor = json!({"preempt_from": 5, "preempt": "override", "override_hears": hears, "retry_after": "0s"});
    let fire = json!({"id": "fire", "members": USERS, "floor": floor});
    Bmsc::start(json!({"users": USERS.map(user), "groups": [fire], "bearers": bearers}))
}

fn gateway(bmsc: &Bmsc) -> Agent {
    Agent::join(bmsc, "alice", steady(json!({"audio": {"key": "voice"}})))
}

/// Waits for the last frame of each talker; then just these must have come from each, in order.
#[track_caller]
fn expect_heard(agent: &Agent, radio: &[Range<u32>], bob: Range<u32>) {
    let expected: (Vec<_>, Vec<_>) = (radio.iter().cloned().flatten().collect(), bob.collect());
    for last in [expected.0.last(), expected.1.last()].into_iter().flatten() {
        agent.heard.any(&format!("frame {last} at {}", agent.user), |d| d.frame() == Some(*last));
    }
    let heard: (Vec<_>, Vec<_>) = agent.heard.frames().into_iter().partition(|frame| *frame < BOB);
    assert_eq!(heard, expected, "{}", agent.user);
}

fn override_and_grant_back(channel: &str, bearers: &[Value]) {
    let bmsc = server(bearers);
    let alice = gateway(&bmsc);
    let [bob, carol, dave, erin] =
        ["bob", "carol", "dave", "erin"].map(|user| Agent::join(&bmsc, user, steady(json!({}))));
    let listeners = [&carol, &dave, &erin];
    listeners.iter().for_each(|agent| agent.wait_for_channel(&bmsc, channel));
    let (events, mut next) = (alice.api.events(), 0);
    // The radio never pauses, so each step is taken while it sends.
    let mut while_radio_sends = |step: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            let step = scope.spawn(step);
            next = alice.speak_until(next, "the step", || step.is_finished());
        });
        next
    };
    let plays_radio = |agent: &Agent| {
        let count = || agent.heard.frames().iter().filter(|frame| **frame < BOB).count();
        let before = count();
        wait_until("more of the radio", || count() >= before + 10);
    };

    while_radio_sends(&|| listeners.into_iter().for_each(plays_radio));
    let overridden = while_radio_sends(&|| {
        bob.take_floor();
        bob.speak(BOB..BOB + 10);
        carol.heard.any("Bob", |datagram| datagram.frame() == Some(BOB + 9));
    });
    let still_overridden = while_radio_sends(&|| bob.speak(BOB + 10..BOB + 30));
    while_radio_sends(&|| {
        bob.speak(BOB + 30..BOB + 40);
        bob.release();
    });
    let end = while_radio_sends(&|| plays_radio(&carol));

    expect_heard(&dave, &[0..overridden, overridden..end], BOB..BOB);
    expect_heard(&erin, &[0..overridden, overridden..end], BOB..BOB + 40);
    carol.heard.any("the end", |datagram| datagram.frame() == Some(end - 1));
    let radio: Vec<_> = carol.heard.frames().into_iter().filter(|frame| *frame < BOB).collect();
    let gap = radio.iter().zip(0..).position(|(frame, n)| *frame != n).expect("a gap");
    assert!(gap as u32 <= overridden && radio[gap] >= still_overridden, "{radio:?}");
    expect_heard(&carol, &[0..gap as u32, radio[gap]..end], BOB..BOB + 40);
    assert!(events.of_type("revoked").is_empty());
    for agent in listeners {
        let group = agent.group();
        assert_eq!(
            (&group["channel"], &group["frames"]["lost"]),
            (&json!(channel), &json!(0)),
            "{group}"
        );
    }
}

#[test]
fn hearing_rules_and_the_grant_back_hold_on_unicast() {
    override_and_grant_back("unicast", &[]);
}

#[test]
fn hearing_rules_and_the_grant_back_hold_on_mbms() {
    let bearer = Bearer::with_subchannels(1);
    override_and_grant_back("mbms", &[bearer.settings()]);
}

#[test]
fn radio_that_starts_under_a_talker_counts_as_overridden_and_then_gets_the_floor() {
    let bmsc = server(&[]);
    let alice = gateway(&bmsc);
    let [bob, carol, dave] =
        ["bob", "carol", "dave"].map(|user| Agent::join(&bmsc, user, json!({})));
    bob.take_floor();
    let next = alice.speak_until(0, "Dave to hear the radio", || dave.heard.frames().len() >= 10);
    assert!(carol.heard.all().is_empty());

    bob.release();
    let end = alice.speak_until(next, "Carol to hear it", || carol.heard.frames().len() >= 5);
    dave.heard.expect_frames(0..end);
    assert_eq!(bmsc.call("fire")["talkers"], json!(["alice"]));
}

#[test]
fn revoke_mutes_the_radio_until_its_burst_ends() {
    let bmsc = server(&[]);
    let alice = gateway(&bmsc);
    let [carol, erin] = ["carol", "erin"].map(|user| Agent::join(&bmsc, user, json!({})));
    let events = alice.api.events();
    let next = alice.speak_until(0, "the radio to be heard", || erin.heard.frames().len() >= 5);
    bmsc.api.post("/v1/calls/fire/revoke", Value::Null);
    let muted =
        alice.speak_until(next, "a free floor", || bmsc.call("fire")["talkers"] == json!([]));

    std::thread::scope(|scope| {
        scope.spawn(|| carol.talk(BOB..BOB + 10));
        alice.speak(muted..muted + 100);
    });
    let heard = erin.heard.frames();
    assert!(heard.iter().all(|frame| *frame < muted || *frame >= BOB), "{heard:?}");
    assert!(heard.ends_with(&Vec::from_iter(BOB..BOB + 10)), "{heard:?}");
    assert!(events.of_type("revoked").len() <= 1, "{:?}", events.all());

    // Only silence ends a burst, so the radio calls again at lengthening intervals.
    let mut pauses = (1..).map(|n| std::time::Duration::from_millis(1500 * n));
    wait_until("its next burst to be heard", || {
        std::thread::sleep(pauses.next().unwrap());
        alice.speak(5000..5010);
        erin.heard.frames().contains(&5000)
    });
}
