//! Usage records, and the metrics of the same traffic.

use std::process::Command;

use end_to_end::{
    Agent, Bearer, Bmsc, Process, Value, have, json, steady, voice, wait_for, wait_until,
};

fn records(bmsc: &Bmsc, query: &str) -> Vec<Value> {
    bmsc.api.get(&format!("/v1/usage?{query}"))["items"].as_array().unwrap().clone()
}

#[test]
fn one_record_spans_the_switches_and_counts_each_channel() {
    let bearer = Bearer::with_subchannels(1);
    let fire = json!({"delivery": {"min_listeners": 1}});
    let bmsc = Bmsc::with_fire(fire, &[bearer.settings()]);
    let alice = Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}}));
    let mut bob = Agent::join(&bmsc, "bob", steady(json!({})));
    bob.wait_for_channel(&bmsc, "mbms");
    let bobs = || {
        let [record] = records(&bmsc, "user=bob").try_into().unwrap();
        record
    };
    let bytes = |record: &Value, channel: &str| record[channel]["bytes"].as_u64().unwrap();
    let burst = 30 * voice::packet(1, 0).len() as u64;

    let before = bobs();
    alice.talk(0..30);
    bob.heard.expect_frames(0..30);
    let on_mbms = bobs();
    assert!(bytes(&on_mbms, "mbms") >= bytes(&before, "mbms") + burst, "{on_mbms}");
    assert!(bytes(&on_mbms, "unicast") < bytes(&before, "unicast") + burst, "{on_mbms}");

    bmsc.api.post(&format!("/v1/bearers/{}/suspend", bearer.tmgi), Value::Null);
    bob.wait_for_channel(&bmsc, "unicast");
    let moved = bobs();
    alice.talk(30..60);
    bob.heard.expect_frames(0..60);
    assert_eq!(bmsc.participant("fire", "bob")["switches"], 2);
    let session = bob.group()["session"].take();
    bob.process.stop();
    let last = wait_for("its end", || Some(bobs()).filter(|record| record["end"].is_string()));
    assert_eq!((&last["session"], &last["switches"]), (&session, &json!(2)));
    assert_eq!((&last["id"], &last["mbms"]), (&before["id"], &moved["mbms"]));
    assert!(bytes(&last, "unicast") >= bytes(&moved, "unicast") + burst, "{last}");
    for channel in ["unicast", "mbms"] {
        assert!(last[channel]["duration_ms"].as_u64() >= Some(500), "{last}");
    }

    assert_eq!(records(&bmsc, "running=true")[0]["user"], "alice");
    assert_eq!(records(&bmsc, "until=2001-01-01"), [Value::Null; 0]);
    let first = bmsc.api.get("/v1/usage?limit=1");
    assert_eq!(records(&bmsc, &format!("after={}", first["next"].as_str().unwrap())), [last]);
    let csv = bmsc.api.request("GET", "/v1/usage?format=csv", b"").body;
    assert!(csv.lines().count() == 3 && csv.contains(",bob,fire,"), "{csv}");

    assert_eq!(bmsc.api.metric("bmsc_switches_total", &[]), 2);
    assert_eq!(bmsc.api.metric("bmsc_bearer_saved_packets_total", &[]), 30);
    assert!(bmsc.api.metric("bmsc_floor_answers_total", &["granted"]) >= 2);
    assert!(bmsc.api.metric("bmsc_floor_grant_seconds_count", &[]) >= 2);
    for name in ["voice_forwarding", "sip_handling", "http_handling"] {
        assert!(bmsc.api.metric(&format!("bmsc_{name}_seconds_count"), &[]) > 0, "{name}");
    }
}

#[test]
fn crash_leaves_a_running_session_ended_at_its_last_save() {
    let mut bmsc = Bmsc::start(json!({}));
    let mut bob = Agent::join(&bmsc, "bob", json!({}));
    let session = bob.group()["session"].take();
    let store = bmsc.file().with_file_name("data/store.redb");
    wait_until("the record to be saved", || {
        let bytes = std::fs::read(&store).unwrap();
        String::from_utf8_lossy(&bytes).contains(session.as_str().unwrap())
    });
    // This write waits for the transaction that has just been seen.
    bmsc.api.put("/v1/users/zoe", json!({}));
    bob.process.kill();
    bmsc.restart();
    let [record] = records(&bmsc, "").try_into().unwrap();
    assert_eq!((&record["session"], &record["reason"]), (&session, &json!("interrupted")));
    assert!(record["end"].as_str() >= record["start"].as_str(), "{record}");
}

#[test]
fn oldest_finished_records_go_beyond_the_limit() {
    let bmsc = Bmsc::start(json!({"usage": {"max_records": 2}}));
    let _alice = Agent::join(&bmsc, "alice", json!({}));
    for user in ["bob", "carol", "dave"] {
        Agent::join(&bmsc, user, json!({})).process.stop();
    }
    wait_until("bob's and carol's records to go", || {
        records(&bmsc, "").iter().map(|record| &record["user"]).eq(["alice", "dave"].iter())
    });
}

#[test]
fn promtool_accepts_the_metrics_of_both_programs_and_none_names_a_user() {
    if !have(&["promtool"]) {
        return;
    }
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({}), &[bearer.settings()]);
    let alice = Agent::join(&bmsc, "alice", json!({}));
    bmsc.api.get("/v1/users/alice");
    for api in [&bmsc.api, &alice.api] {
        let (page, file) =
            (api.request("GET", "/metrics", b"").body, alice.folder.path().join("page"));
        assert!(!page.contains("alice"), "{page}");
        std::fs::write(&file, page).unwrap();
        let script = ["-c", "promtool check metrics < \"$0\""];
        let checked = Process::run(Command::new("sh").args(script).arg(file));
        assert_eq!(checked.code, Some(0), "{checked:?}");
    }
}
