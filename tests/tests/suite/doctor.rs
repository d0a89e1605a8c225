//! `ue-agent doctor` on healthy and broken paths.

use std::path::Path;

use end_to_end::{
    Agent, Bmsc, Finished, Lease, Process, Site, USERS, Value, have, in_own_network, json, program,
    shell, steady,
};
use tempfile::NamedTempFile;

fn run(file: &Path, flags: &[&str]) -> Finished {
    Process::run(program("ue-agent").args(["doctor", "--config"]).arg(file).args(flags))
}

/// The checks of a run that must end with this status.
fn checks(file: &Path, status: i32) -> Vec<Value> {
    let finished = run(file, &["--json"]);
    assert_eq!(finished.code, Some(status), "{finished:?}");
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(report["ok"], status == 0);
    report["checks"].as_array().unwrap().clone()
}

fn failures(file: &Path) -> Vec<Value> {
    checks(file, 1).into_iter().filter(|check| check["result"] == "failed").collect()
}

/// The one failure, with these settings for an agent that is not running.
fn failure(settings: &str) -> Value {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("security: open\n{settings}\n")).unwrap();
    let [only] = failures(file.path()).try_into().unwrap();
    only
}

#[track_caller]
fn assert_says(check: &Value, field: &str, text: &str) {
    assert!(check[field].as_str().is_some_and(|said| said.contains(text)), "{check}");
}

fn file_of(agent: &Agent) -> std::path::PathBuf {
    agent.folder.path().join("ue-agent.yaml")
}

#[test]
fn all_is_well_and_a_running_agent_of_the_same_user_notices_nothing() {
    in_own_network(|| {
        let site = Site::with_radio();
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let ca = bmsc.file().with_file_name("data/tls/cert.pem");
        let bob = site.listener(&bmsc, "bob", steady(json!({"ca": ca})));
        bob.wait_for_channel(&bmsc, "mbms");
        let (before, events) = (bob.group(), bmsc.api.events());

        let checks = site.ue.run(|| checks(&file_of(&bob), 0));
        let passed = checks.iter().filter(|check| check["result"] == "ok");
        let names: Vec<_> = passed.map(|check| check["check"].as_str().unwrap()).collect();
        let expected = "name connection certificate registration group round_trip \
                        interface bearer join beacons";
        assert_eq!(names.join(" "), expected);

        Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}})).talk(0..5);
        bob.heard.expect_frames(0..5);
        events.expect(json!({"type": "talkers"}));
        for kind in ["registered", "unregistered", "joined", "left", "switched"] {
            assert!(events.of_type(kind).iter().all(|event| event["user"] != "bob"), "{kind}");
        }
        assert_eq!(
            [&bob.group()["session"], &bob.group()["switches"]],
            [&before["session"], &before["switches"]]
        );
    });
}

#[test]
fn each_fault_on_the_way_to_the_server_is_named() {
    let groups = json!([{"id": "fire", "members": USERS}, {"id": "police", "members": ["alice"]}]);
    let (bmsc, other) = (Bmsc::start(json!({"groups": groups})), Bmsc::start(json!({})));
    let (quic, udp, nobody) = (bmsc.url("quic"), bmsc.url("udp"), Lease::take());
    let wrong_ca = other.file().with_file_name("data/tls/cert.pem");
    for (settings, check, fix) in [
        (format!("user: bob\nserver: tcp://{}", nobody.first()), "connection", "TCP port"),
        (format!("user: bob\nserver: udp://{}", nobody.first()), "connection", "UDP port"),
        (format!("user: bob\nserver: {quic}\nca: {}", wrong_ca.display()), "certificate", "`ca`"),
        (format!("user: zoe\nserver: {quic}"), "registration", "`users`"),
        (format!("user: bob\nserver: {udp}\ngroups: [fire, police]"), "group", "`members`"),
        (format!("user: bob\nserver: {udp}\ngroups: [fier]"), "group", "`groups`"),
    ] {
        let failed = failure(&format!("{settings}\nmulticast: {{enabled: false}}"));
        assert_eq!(failed["check"], check, "{failed}");
        assert_says(&failed, "fix", fix);
    }
    assert_says(&failure(&format!("user: bob\nserver: {quic}")), "detail", "no bearer");
    assert_eq!(bmsc.api.metric("bmsc_registrations", &[]), 0);
}

#[test]
fn bad_file_exits_2_and_the_text_form_says_what_to_fix() {
    let (file, nobody) = (NamedTempFile::new().unwrap(), Lease::take());
    let good = format!("user: bob\nsecurity: open\nserver: tcp://{}\n", nobody.first());
    std::fs::write(&file, format!("{good}gruops: []\n")).unwrap();
    let finished = run(file.path(), &[]);
    assert!(finished.code == Some(2) && finished.stderr.contains(":4: gruops"), "{finished:?}");
    std::fs::write(&file, good).unwrap();
    let Finished { code, stdout, .. } = run(file.path(), &[]);
    assert!(code == Some(1) && stdout.contains("FAIL  connection") && stdout.contains("to fix"));
}

#[test]
fn name_that_does_not_resolve_and_interface_that_is_missing_or_down_are_named() {
    in_own_network(|| {
        assert_eq!(failure("user: bob\nserver: quic://bmsc.invalid")["check"], "name");
        let site = Site::with_radio();
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let on = |name| {
            let settings =
                format!("user: bob\nserver: {}\nmulticast: {{interface: {name}}}", bmsc.url("tcp"));
            site.ue.run(|| failure(&settings))
        };
        assert_says(&on("raido"), "detail", "no interface \"raido\"");
        site.ue.shell("ip link set radio down");
        assert_says(&on("radio"), "fix", "ip link set radio up");
    });
}

/// With this fault the join succeeds, the agent never reports listening, and doctor says why.
fn silent_bearer(fault: impl FnOnce(&Site), interface: &str, cause: &str, evidence: &str) {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let site = Site::with_radio();
        fault(&site);
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let events = bmsc.api.events();
        let bob = site.listener(&bmsc, "bob", json!({"multicast": {"interface": interface}}));

        let [failed] = site.ue.run(|| failures(&file_of(&bob))).try_into().unwrap();
        assert_eq!([&failed["check"], &failed["cause"]], ["beacons", cause], "{failed}");
        assert_says(&failed, "detail", evidence);

        Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}})).talk(0..5);
        bob.heard.expect_frames(0..5);
        let bearer = bob.status()["bearers"][0].take();
        assert!(bearer["heard"] == false && bearer["reason"].is_null(), "{bearer}");
        assert!(events.of_type("mapped").is_empty() && events.of_type("switched").is_empty());
    });
}

#[test]
fn rp_filter_is_named() {
    let fault = |site: &Site| {
        shell("ip address flush dev radio; ip address add 10.7.0.1/24 dev radio");
        site.ue.shell("echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    };
    silent_bearer(fault, "radio", "rp_filter", "the route back to 10.7.0.1 is through wan");
}

#[test]
fn firewall_is_named() {
    let rules = "nft 'table ip wall { chain in { type filter hook input priority 0;
                     iifname radio drop; }; }'";
    silent_bearer(|site| drop(site.ue.shell(rules)), "radio", "firewall", "multicast packets");
}

#[test]
fn wrong_interface_is_named() {
    silent_bearer(|_| {}, "wan", "wrong_interface", "they come on radio");
}

#[test]
fn network_with_no_multicast_is_named() {
    let rules =
        "nft 'table netdev overlay { chain in { type filter hook ingress device radio priority 0;
                     ip daddr 224.0.0.0/4 drop; }; }'";
    silent_bearer(|site| drop(site.ue.shell(rules)), "radio", "no_multicast", "overlays");
}

#[test]
fn server_that_cannot_send_is_named() {
    let fault = |_: &Site| drop(shell("ip address flush dev radio"));
    silent_bearer(fault, "radio", "server_not_sending", "cannot send");
}
