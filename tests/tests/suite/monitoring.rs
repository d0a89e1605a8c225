//! The dashboard and the alert rules, against what the programs export and what promtool accepts.

use std::fs;

use end_to_end::{Agent, Bearer, Bmsc, Value, have, json};
use tempfile::TempDir;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/monitoring");
const ALERTS: &str = include_str!("../../../deploy/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../deploy/monitoring/dashboard.json");

/// `/metrics` of the server and of an agent, during a call.
fn pages() -> [String; 2] {
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({}), &[bearer.settings()]);
    let alice = Agent::join(&bmsc, "alice", json!({"audio": {"record": "heard"}}));
    bmsc.call("fire");
    [&bmsc.api, &alice.api].map(|api| api.request("GET", "/metrics", b"").body)
}

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

/// Each of our metrics that the text names, with the labels, such as `kind="lost"`, that it picks.
fn selectors(text: &str) -> Vec<(&str, Vec<String>)> {
    let starts = ["bmsc_", "ue_agent_"].into_iter().flat_map(|prefix| text.match_indices(prefix));
    let selector = |(at, _): (usize, &str)| {
        let end = text[at..].find(|c: char| c != '_' && !c.is_ascii_alphanumeric()).unwrap();
        let (name, rest) = text[at..].split_at(end);
        let labels = rest.strip_prefix('{').map_or("", |rest| rest.split('}').next().unwrap());
        // Prometheus itself adds `instance`.
        let ours = labels.split(", ").filter(|l| !l.is_empty() && !l.starts_with("instance"));
        (name, ours.map(|label| label.replace("!=", "=")).collect())
    };
    starts.map(selector).collect()
}

#[track_caller]
fn promtool(arguments: &str) {
    end_to_end::shell(&format!("cd '{FOLDER}' && promtool {arguments} >&2"));
}

#[test]
fn every_metric_and_label_value_that_they_name_is_exported() {
    let exported = pages().concat();
    for text in [ALERTS, &DASHBOARD.replace("\\\"", "\"")] {
        let named = selectors(text);
        assert!(named.len() > 10, "{named:?}");
        for (name, labels) in named {
            let is_series = |line: &str| {
                line.split(['{', ' ']).next() == Some(name)
                    && labels.iter().all(|label| line.contains(label))
            };
            assert!(exported.lines().any(is_series), "{name} {labels:?} is not exported");
        }
    }
}

#[test]
fn promtool_accepts_the_rules_their_tests_and_the_dashboards_queries() {
    if !have(&["promtool"]) {
        return;
    }
    promtool("check config prometheus.yml");
    promtool("test rules alerts.test.yml");

    let rule = |query: &String| {
        let expr = query.replace("$__rate_interval", "1m").replace("$__range", "1h");
        json!({"record": "panel", "expr": expr})
    };
    let rules: Vec<_> = dashboard_queries().iter().map(rule).collect();
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("panels.yml");
    fs::write(&file, json!({"groups": [{"name": "panels", "rules": rules}]}).to_string()).unwrap();
    promtool(&format!("check rules --lint=none '{}'", file.display()));
}

#[test]
fn promtool_accepts_the_metrics_of_both_programs() {
    if !have(&["promtool"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("metrics");
    for page in pages() {
        assert!(page.contains("_dropped_packets_total{"), "{page}");
        fs::write(&file, page).unwrap();
        promtool(&format!("check metrics <'{}'", file.display()));
    }
}
