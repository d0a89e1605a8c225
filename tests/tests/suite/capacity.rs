//! Past its capacity the server refuses new calls, keeps the running ones whole, and still admits
//! urgent ones.

use end_to_end::{Agent, Bmsc, Burst, Client, USERS, Value, json, wait_until};

const PARAMS: &str = "mc_queueing";

/// Everyone is in three groups. Carol may declare an emergency, and Erin an imminent peril.
fn start(capacity: Value) -> Bmsc {
    let floor = json!({"max_talk": "0s", "end_of_media": "60s"});
    let group = |id, call| json!({"id": id, "members": USERS, "call": call, "floor": floor});
    let user = |id| json!({"id": id, "emergency": id == "carol", "imminent_peril": id == "erin"});
    Bmsc::start(json!({
        "capacity": capacity,
        "users": USERS.map(user),
        "groups": [group("fire", "chat"), group("police", "chat"), group("rescue", "prearranged")],
    }))
}

fn readiness(bmsc: &Bmsc) -> u16 {
    bmsc.api.request("GET", "/readyz", b"").status
}

#[track_caller]
fn expect_refusal(client: &Client, group: &str, key: &str) {
    let response = client.transact(&client.invite(group, "chat", PARAMS));
    assert_eq!(response.status(), Some(503), "{response}");
    assert!(response.header("Warning").unwrap().contains(key), "{response}");
    let wait: u8 = response.header("Retry-After").unwrap().parse().unwrap();
    assert!((2..=6).contains(&wait), "{response}");
}

#[test]
fn full_server_refuses_newcomers_and_admits_urgent_calls_while_voice_runs_whole() {
    let bmsc = start(json!({"max_participants": 2}));
    let bob = Agent::join(&bmsc, "bob", json!({}));
    assert_eq!(readiness(&bmsc), 200);
    let burst = Burst::begin(&bmsc);
    assert_eq!(readiness(&bmsc), 503);

    let [carol, dave, erin] = ["carol", "dave", "erin"].map(|user| Client::registered(&bmsc, user));
    let mut rounds = 0;
    burst.until("twenty refusals", || {
        expect_refusal(&dave, "fire", "max_participants");
        expect_refusal(&dave, "police", "max_participants");
        rounds += 1;
        rounds == 10
    });
    assert_eq!(bmsc.api.metric("bmsc_capacity_refusals_total", &[]), 20);
    assert_eq!(bmsc.call("police"), Value::Null);

    let to_police = |client: &Client| client.invite("police", "chat", PARAMS);
    erin.call(&to_police(&erin).indicating("imminentperil-ind", true));
    expect_refusal(&dave, "police", "max_participants");
    carol.call(&to_police(&carol).indicating("emergency-ind", true));
    dave.call(&to_police(&dave));
    expect_refusal(&dave, "fire", "max_participants");
    burst.until_played(&bob, "unicast");
    burst.end_whole(&[&bob]);
}

#[test]
fn user_may_replace_its_own_leg_and_its_place_is_free_once_it_leaves() {
    let bmsc = start(json!({"max_participants": 1}));
    let ((alice, _), bob) =
        (Client::join(&bmsc, "alice", "fire"), Client::registered(&bmsc, "bob"));
    let call = alice.call(&alice.invite("fire", "chat", PARAMS));
    expect_refusal(&bob, "fire", "max_participants");

    alice.expect_ok(&alice.request_in(&call, "BYE"));
    assert_eq!(readiness(&bmsc), 200);
    bob.call(&bob.invite("fire", "chat", PARAMS));
}

#[test]
fn refused_agent_waits_as_long_as_it_is_told_and_then_joins() {
    let bmsc = start(json!({"max_participants": 1}));
    let (alice, call) = Client::join(&bmsc, "alice", "fire");
    let began = std::time::Instant::now();
    let bob = Agent::start(&bmsc, "bob", json!({}));
    bob.wait_until("refused", |group| group["reason"].as_str().unwrap().contains("503"));
    alice.expect_ok(&alice.request_in(&call, "BYE"));
    bob.wait_until("in the call", |group| group["session"].is_string());
    assert!(began.elapsed().as_secs() >= 2, "{:?}", began.elapsed());
}

#[test]
fn emergency_press_of_a_refused_agent_brings_it_into_the_chat_call() {
    let bmsc = start(json!({"max_participants": 1}));
    let bob = Agent::join(&bmsc, "bob", json!({}));
    let carol = Agent::start(&bmsc, "carol", json!({}));
    carol.wait_until("refused", |group| group["reason"].as_str().unwrap().contains("503"));
    let answer = carol.press(Value::Null);
    assert!(answer["detail"].as_str().unwrap().contains("max_participants"), "{answer}");

    assert_eq!(carol.press(json!({"emergency": true}))["result"], "granted");
    carol.speak(0..10);
    bob.heard.expect_frames(0..10);
    assert_eq!(bmsc.call("fire")["urgency"], "emergency");
}

#[test]
fn late_member_of_a_prearranged_call_is_invited_when_it_becomes_an_emergency() {
    let bmsc = start(json!({"max_participants": 2}));
    let ready = |user| {
        let agent = Agent::start(&bmsc, user, json!({"groups": ["rescue"]}));
        agent.wait_until_ready();
        agent
    };
    let [carol, bob] = ["carol", "bob"].map(ready);
    carol.talk(0..5);
    let dave = ready("dave");
    carol.talk(5..10);
    bob.heard.expect_frames(0..10);
    assert_eq!(bmsc.participant("rescue", "dave"), Value::Null);

    assert_eq!(carol.press(json!({"emergency": true}))["result"], "granted");
    dave.wait_until("in the call", |group| group["session"].is_string());
}

#[test]
fn server_past_its_load_refuses_newcomers_and_tells_what_voice_costs() {
    // Any voice is more than this.
    let bmsc = start(json!({"max_load": 0.000_01}));
    let carol = Agent::start(&bmsc, "carol", json!({}));
    wait_until("carol to register", || carol.status()["registered"] == true);
    // Alone she gets no floor, but the call is now one that Bob may join whatever the load.
    carol.press(json!({"emergency": true}));
    carol.release();
    let (bob, dave) = (Agent::join(&bmsc, "bob", json!({})), Client::registered(&bmsc, "dave"));

    assert_eq!(carol.press(json!({"emergency": true}))["result"], "granted");
    carol.speak(0..40);
    let spoken = carol.speak_until(40, "the load to show", || readiness(&bmsc) == 503);
    expect_refusal(&dave, "police", "max_load");
    bob.heard.expect_frames(0..spoken);

    let sampled = bmsc.api.metric("bmsc_voice_cpu_packets_total", &[]);
    assert!(sampled.abs_diff(u64::from(spoken) / 4) <= 3, "{sampled} of {spoken}");
    let page = bmsc.api.request("GET", "/metrics", b"").body;
    for name in [
        "bmsc_load ",
        "bmsc_tasks ",
        "bmsc_voice_cpu_seconds_total ",
        "process_cpu_seconds_total ",
        "process_resident_memory_bytes ",
        "process_open_fds ",
    ] {
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok());
        assert!(value > Some(0.0), "{name} in {page}");
    }
}
