//! `mbms-lab bench` gets every contender to deliver, and names those that are not installed.

use end_to_end::{Finished, Process, Value, have, program};

/// Five listeners, for one second.
const ALL_ARRIVED: &str = "250 of 250 copies arrived";

fn fan_out(path: Option<&str>, arguments: &[&str]) -> (Finished, Value) {
    let out = tempfile::tempdir().unwrap();
    let mut command = program("mbms-lab");
    command.args("bench --only fan-out --scale 0.005 --repeat 1 --seconds 1".split(' '));
    command.args(arguments).arg("--out").arg(out.path()).envs(path.map(|path| ("PATH", path)));
    let finished = Process::run(&mut command);
    let report = std::fs::read(out.path().join("bench.json")).unwrap();
    let report: Value = serde_json::from_slice(&report).unwrap();
    assert_eq!(report["cases"][0]["error"], Value::Null);
    // At this size a target of speed may go either way, but the status has to agree.
    let missed = rows(&report).iter().any(|row| row["held"] == false);
    assert_eq!(finished.code, Some(missed.into()), "{}", finished.stderr);
    (finished, report)
}

fn rows(report: &Value) -> &[Value] {
    report["cases"][0]["rows"].as_array().unwrap()
}

fn row<'a>(report: &'a Value, start: &str) -> &'a Value {
    rows(report).iter().find(|row| row["what"].as_str().unwrap().starts_with(start)).unwrap()
}

#[test]
fn every_contender_delivers_every_copy() {
    if !have(&["gst-launch-1.0", "rtpengine"]) {
        return;
    }
    let (finished, report) = fan_out(None, &["--json"]);
    assert_eq!(serde_json::from_str::<Value>(&finished.stdout).unwrap(), report);
    for name in ["the bare loop", "GStreamer", "rtpengine", "bmsc", "secure bmsc"] {
        let cost = row(&report, &format!("{name}: CPU"));
        assert_eq!(cost["note"], ALL_ARRIVED, "{name}");
        assert!(cost["median"].as_f64().unwrap() > 0.0, "{name}");
    }
    assert!(row(&report, "bmsc against rtpengine")["held"].is_boolean());
}

#[test]
fn peers_that_are_not_installed_are_named_and_the_rest_runs() {
    let (finished, report) = fan_out(Some("/nonexistent"), &[]);
    for name in ["GStreamer", "rtpengine"] {
        assert!(finished.stdout.contains(&format!("{name} is missing")), "{}", finished.stdout);
        assert!(row(&report, &format!("bmsc against {name}"))["held"].is_null());
    }
    assert_eq!(row(&report, "bmsc: CPU")["note"], ALL_ARRIVED);
    assert!(row(&report, "bmsc against the bare loop")["held"].is_boolean());
}
