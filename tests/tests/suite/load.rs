//! `mbms-lab load` carries a small crowd on its own server and on a named one, and its benchmarks run.

use end_to_end::{Bearer, Bmsc, Finished, Process, Value, json, program};
use tempfile::TempDir;

fn lab(arguments: &str) -> Finished {
    let folder = TempDir::new().unwrap();
    Process::run(program("mbms-lab").args(arguments.split(' ')).current_dir(&folder))
}

fn load(arguments: &str) -> Value {
    let run = lab(&format!("load --json --seconds 2 {arguments}"));
    assert_eq!(run.code, Some(0), "{}", run.stdout);
    serde_json::from_str(&run.stdout).unwrap()
}

#[test]
fn every_whole_listener_hears_every_frame_among_stand_ins() {
    let report = load("--ues 30 --groups 3 --talking 1 --mbms 80 --sample 9");
    assert_eq!((&report["on_mbms"], &report["stand_ins"]), (&json!(24), &json!(14)));
    let spoken = report["frames"]["spoken"].as_u64().unwrap();
    assert!(spoken > 0);
    assert_eq!(report["frames"]["heard"], spoken * 5);
    assert_eq!(report["rtp_in_to_rtp_out_ms"]["count"], spoken * 5);
    assert!(report["press_to_grant_ms"]["count"].as_u64() >= Some(1));
    assert!(report["server"]["cores"].as_f64() > Some(0.0));
    assert!(report["server"]["resident_bytes"].as_f64() > Some(1e6));
}

#[test]
fn named_server_is_left_with_its_own_users_and_groups() {
    let bearer = Bearer::with_subchannels(2);
    let bmsc = Bmsc::start(json!({"security": "secure", "bearers": [bearer.settings()]}));
    let before = [bmsc.api.get("/v1/users"), bmsc.api.get("/v1/groups")];
    let report =
        load(&format!("--ues 8 --groups 2 --url http://{} --token test-token", bmsc.api.address));
    assert_eq!(report["frames"]["heard"], report["frames"]["spoken"].as_u64().unwrap() * 3);
    assert_eq!([bmsc.api.get("/v1/users"), bmsc.api.get("/v1/groups")], before);
    assert!(bmsc.api.get("/v1/usage")["items"].as_array().unwrap().len() >= 8);
}

#[test]
fn crowd_that_cannot_be_made_and_a_wrong_token_are_refused_with_the_cause() {
    let run = lab("load --ues 10 --groups 6");
    assert_eq!(run.code, Some(2));
    assert!(run.stderr.contains("--groups: a call needs two UEs, so at most 5"), "{}", run.stderr);

    let bmsc = Bmsc::start(json!({}));
    let run = lab(&format!("load --ues 4 --url http://{} --token wrong", bmsc.api.address));
    assert_eq!(run.code, Some(3));
    assert!(run.stderr.contains("token"), "{}", run.stderr);
}

#[test]
fn every_benchmark_of_the_crowd_runs_at_a_small_scale_and_loses_nothing() {
    let only = "listeners,crowd,fallback,restart,agent,soak";
    let run = lab(&format!(
        "bench --json --scale 0.002 --repeat 1 --seconds 1 --soak-seconds 5 --only {only}"
    ));
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(report["cases"].as_array().unwrap().len(), 6);
    for case in report["cases"].as_array().unwrap() {
        assert_eq!(case["error"], Value::Null, "{case}");
        for row in case["rows"].as_array().unwrap() {
            assert!(row["median"].is_number(), "{row}");
            if row["what"].as_str().unwrap().starts_with("frames lost") {
                assert_eq!(row["max"], 0.0, "{case}");
            }
        }
    }
}
