//! A bad file stops a program with status 2, and its line, key and cause are named.

use end_to_end::{Finished, Process, Value, program};

fn run(name: &str, command: &str, text: &str) -> Finished {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.yaml"), text).unwrap();
    Process::run(program(name).args([command, "--config", "site.yaml"]).current_dir(&folder))
}

/// `place` is the line and the key.
#[track_caller]
fn assert_refused(name: &str, command: &str, text: &str, place: &str, cause: &str) {
    let Finished { code, stdout, stderr } = run(name, command, text);
    assert_eq!((code, stdout.as_str()), (Some(2), ""), "{name} {command}: {text}\n{stderr}");
    let is_right = stderr.starts_with(&format!("site.yaml:{place}")) && stderr.contains(cause);
    assert!(is_right, "{name} {command}: {text}\nexpected {place} and {cause:?} in: {stderr}");
}

const SERVER: &str = "security: open\nusers:\n  - {id: alice, password: hunter2}\n";
const BEARER: &str = "bearers:\n  - tmgi: 00000100f110\n";
const AGENT: &str = "security: open\nuser: alice\npassword: hunter2\n";

#[test]
fn bmsc_names_the_line_key_and_cause() {
    let unicast = format!("{BEARER}    general_purpose: 127.0.0.1:40000\n");
    for (rest, place, cause) in [
        ("gruops: []\n", "4: gruops", "groups"),
        ("  - {id: bob, priority: 300}\n", "4: users[1].priority", "255"),
        ("  - {id: alice}\n", "4: users[1].id", "alice"),
        ("http:\n  listen: nowhere\n", "5: http.listen", "an IP address and a port"),
        ("groups:\n  - id: fire\n    members: [alice, zed]\n", "6: groups[0].members[1]", "zed"),
        ("groups:\n  - id: fire\n    call: loud\n", "6: groups[0].call", "prearranged"),
        (
            "groups:\n  - id: a\n    floor: {max_talk: soon}\n",
            "6: groups[0].floor.max_talk",
            "a duration",
        ),
        ("bearers:\n  - tmgi: xyz\n", "5: bearers[0].tmgi", "hexadecimal"),
        (BEARER, "5: bearers[0]", "general_purpose"),
        (&unicast, "6: bearers[0].general_purpose", "not a multicast address"),
        ("security: open\n", "4: security", "line 1"),
    ] {
        for command in ["check", "serve"] {
            assert_refused("bmsc", command, &format!("{SERVER}{rest}"), place, cause);
        }
    }
}

#[test]
fn bmsc_check_lists_the_interfaces_when_one_is_misspelt() {
    let text =
        format!("{SERVER}{BEARER}    interface: eht1\n    general_purpose: 239.1.2.1:40000\n");
    let cause = r#"no interface "eht1" (this host has "#;
    assert_refused("bmsc", "check", &text, "6: bearers[0].interface", cause);
}

#[test]
fn ue_agent_names_the_line_key_and_cause() {
    for (rest, place, cause) in [
        ("sever: quic://127.0.0.1:1\n", "4: sever", "server"),
        ("server: ftp://127.0.0.1:1\n", "4: server", "quic://"),
        ("switch_by: pigeon\n", "4: switch_by", "update"),
        ("audio:\n  rtp_in: 6000\n", "5: audio.rtp_in", "an IP address and a port"),
        ("switching:\n  hold: 3 fortnights\n", "5: switching.hold", "a duration"),
        ("multicast:\n  antenna: true\n", "5: multicast.antenna", "interface"),
        ("groups: [fire]\n", "1: server", "missing"),
    ] {
        for command in ["check", "run"] {
            assert_refused("ue-agent", command, &format!("{AGENT}{rest}"), place, cause);
        }
    }
}

#[test]
fn broken_yaml_is_named_by_its_line() {
    for name in ["bmsc", "ue-agent"] {
        assert_refused(name, "check", "security: open\nhttp:\n\tlisten: 1\n", "3:", "tab");
    }
}

#[test]
fn missing_file_is_named() {
    for name in ["bmsc", "ue-agent"] {
        let finished = Process::run(program(name).args(["check", "--config", "absent.yaml"]));
        assert_eq!(finished.code, Some(2));
        assert!(finished.stderr.starts_with("absent.yaml: "), "{}", finished.stderr);
    }
}

#[test]
fn check_prints_the_effective_settings_without_secrets() {
    let agent = format!("{AGENT}server: quic://127.0.0.1:5061\n");
    for (name, text) in [("bmsc", SERVER), ("ue-agent", &agent)] {
        let finished = run(name, "check", text);
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        let settings: Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!([&settings["security"], &settings["domain"]], ["open", "example.org"]);
        assert!(!finished.stdout.contains("hunter2"));
    }
}
