//! Settings read the same however they were saved or typed, and errors say where they are.
#![cfg(test)]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use mcptt_net::config::{
    Document, MAX_FILE, PortRange, Secret, Security, duration, optional_duration,
};
use mcptt_net::interface::Interface;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Settings {
    security: Security,
    listen: Option<SocketAddr>,
    ports: Option<PortRange>,
    interfaces: Vec<Interface>,
    queueing: bool,
    #[serde(with = "duration")]
    max_talk: Duration,
    #[serde(with = "optional_duration")]
    retry_after: Option<Duration>,
    users: Vec<User>,
    hears: BTreeMap<String, Security>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    id: String,
    password: Option<Secret>,
    #[serde(default)]
    priority: u8,
}

const CLEAN: &str = "\
security: open
ports: 30000-39999
queueing: true
max_talk: 5m
retry_after: 250ms
interfaces: [eth1]
users:
  - id: alice
    password: Grüße€
    priority: 50
";

fn parse(text: &str) -> Settings {
    Document::from_text("bmsc.yaml", text).unwrap().parse().unwrap()
}

fn refusal(text: &str) -> String {
    Document::from_text("bmsc.yaml", text)
        .and_then(|document| document.parse::<Settings>())
        .unwrap_err()
        .to_string()
}

fn read(bytes: &[u8]) -> Result<Settings, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Document::read(&file).and_then(|document| document.parse()).map_err(|error| error.to_string())
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_settings() {
    let windows = CLEAN.replace('\n', "\r\n");
    let mut files = vec![
        encoding_rs::WINDOWS_1252.encode(&windows).0.into_owned(),
        CLEAN.replace('\n', "\r").into(),
    ];
    for text in [format!("\u{feff}{windows}"), windows] {
        files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        files.push(text.into());
    }
    for file in files {
        assert_eq!(read(&file).unwrap(), parse(CLEAN));
    }
}

#[test]
fn file_in_two_encodings_is_refused_at_the_odd_line() {
    let error = read(&[CLEAN.as_bytes(), b"# caf\xe9"].concat()).unwrap_err();
    assert!(error.contains(":11: this line is not valid UTF-8"), "{error}");
}

#[test]
fn every_way_of_typing_gives_the_same_settings() {
    let typed = "---\nSecurity: OPEN\nports: 30000 - 39999\nQUEUEING: Yes\nMax-Talk: 5M\nretryAfter: '250 ms'\n\
                 interfaces: eth1\nlisten:\nhears: ~\nusers: [{ID: alice, password: Grüße€, priority: \"050\"}]\n---\n";
    assert_eq!(parse(typed), parse(CLEAN));
    assert_eq!(parse(CLEAN).max_talk, Duration::from_secs(300));
}

#[test]
fn text_that_looks_like_a_number_or_a_boolean_stays_as_typed() {
    for text in ["112", "007", "000001001110", "1e5", "no", "True", "0x1F", "1.10", ".inf", "1_000"]
    {
        let settings =
            parse(&format!("users: [{{id: {text}, password: {text}}}]\nhears: {{{text}: open}}"));
        assert_eq!(settings.users[0].id, text);
        assert_eq!(settings.users[0].password.as_ref().unwrap().expose(), text);
        assert!(settings.hears.contains_key(text));
    }
}

#[test]
fn empty_file_or_key_means_the_default() {
    for text in ["", "# nothing\n", "---\n", "security:\nusers:\nmax_talk:\nqueueing: null\n"] {
        assert_eq!(parse(text), Settings::default());
    }
}

#[test]
fn own_keys_win_over_merged_ones_and_earlier_merges_over_later() {
    let text = "x-a: &a {priority: 9}\nx-b: &b {priority: 1, password: p}\n\
                users:\n- {<<: [*a, *b], id: ann}\n- {<<: *a, id: bob, Priority: 3}";
    let users = parse(text).users;
    assert_eq!((users[0].priority, users[1].priority), (9, 3));
    assert_eq!(users[0].password, Some(Secret::new("p")));
}

#[test]
fn each_mistake_is_named_with_its_line_and_key() {
    for (text, start) in [
        ("\nsecurty: open", "2: securty: unknown key; did you mean \"security\"?"),
        ("\nsecurity: opne", "2: security: unknown value \"opne\"; did you mean \"open\"?"),
        (
            "users:\n- id: a\n  zzz:",
            "3: users[0].zzz: unknown key; use one of id, password, priority",
        ),
        ("users:\n- id: a\n- priority: 1", "3: users[1].id: this key is required"),
        ("users:\n- priority: 1\n  id:", "3: users[0].id: this key is required"),
        (
            "users:\n- id: a\n  priority: 256",
            "3: users[0].priority: expected a whole number from 0 to 255",
        ),
        ("users:\n  id: a", "1: users: expected a list"),
        ("interfaces:\n- lo\n- 0.0.0.0", "3: interfaces[1]: expected the name of one interface"),
        ("max_talk: 1s\n\nMax-Talk: 2s", "3: Max-Talk: this key is given twice, first on line 1"),
        ("hears:\n  a: open\n  A: open", "3: hears.A: this key is given twice"),
        ("\nretry_after: 30", "2: retry_after: a duration needs a unit, as in 30s or 30ms"),
        ("max_talk: 99999y", "1: max_talk: a duration is at most"),
        ("\nports: 3-4", "2: ports: the range must hold an even port"),
        ("ports: 9-2", "1: ports: expected two ports"),
        ("listen: 8080", "1: listen: expected an IP address and a port"),
        ("users:\n\t- id: a", "2: this line is indented with a tab"),
        ("users:\n  - id: a\n\tpriority: 1", "3: this line is indented with a tab"),
        ("queueing: on\nsecurity: open\n  ports: 2-3", "3: not valid YAML"),
        ("queueing: on\nsecurity: \"open\nports: 2-3\n", "2: not valid YAML"),
        ("users:\n- id: a\n  password: !abc", "3: put quotes round"),
        ("users:\n- id: a\n  password: &abc\n", "3: put quotes round"),
        ("queueing: on\n---\nqueueing: off", "3: a second document"),
        ("queueing: on\n\0", "2: this is not text"),
        ("queueing: on\nsecurity:\u{a0}open\nports: 2-3", "2: this line has a no-break space"),
        ("```yaml\nqueueing: on\n```", "1: this line is a Markdown fence"),
        ("x-a: &a [*a]", "1: this alias is inside itself"),
    ] {
        let error = refusal(text);
        assert!(error.starts_with(&format!("bmsc.yaml:{start}")), "{text:?} gave {error}");
    }
    assert!(refusal("listen: [::1]:8080").contains("IPv6 address"));
}

#[test]
fn later_check_finds_the_line_of_its_key_or_of_the_nearest_parent() {
    let document =
        Document::from_text("etc/bmsc.yaml", &format!("{CLEAN}Hears:\n  a.b: open")).unwrap();
    for (key, line) in
        [("users[0].priority", 10), ("users[0].absent", 8), ("hears.a.b", 12), ("listen", 1)]
    {
        assert_eq!(
            document.error_at(key, "no").to_string(),
            format!("etc/bmsc.yaml:{line}: {key}: no")
        );
    }
    assert_eq!(document.resolve("data"), Path::new("etc/data"));
    assert_eq!(document.resolve("/data"), Path::new("/data"));
}

#[test]
fn file_that_is_too_large_deep_or_expansive_is_refused() {
    assert!(read(&vec![b'#'; MAX_FILE + 1]).unwrap_err().contains("limit of 16 MiB"));
    assert!(refusal(&"- ".repeat(100_000)).contains("nested deeper"));
    let chain = |links, body: fn(usize) -> String| {
        (1..links).fold("x-0: &0 [a]\n".to_owned(), |text, n| {
            format!("{text}x-{n}: &{n} [{}]\n", body(n - 1))
        })
    };
    assert!(refusal(&chain(100, |n| format!("*{n}"))).contains("nested deeper"));
    assert!(
        refusal(&chain(20, |n| format!("*{n},").repeat(9))).contains("aliases are written out")
    );
}

#[test]
fn json_follows_the_same_rules_and_its_errors_have_no_line() {
    let json = |body: &str| {
        Document::from_json(body.as_bytes()).and_then(|document| document.parse::<Settings>())
    };
    assert_eq!(json("").unwrap(), Settings::default());
    assert_eq!(
        json(r#"{"Users": [{"id": 112, "password": null}]}"#).unwrap(),
        parse("users: [{id: 112}]")
    );
    for (body, start) in [
        (
            r#"{"users": [{"id": "a", "priority": -1}]}"#,
            "users[0].priority: expected a whole number",
        ),
        (r#"{"queueing": true, "queueing": false}"#, "queueing: this key is given twice; keep one"),
        ("{", "not valid JSON"),
    ] {
        let error = json(body).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn printed_settings_read_back_the_same_except_for_secrets() {
    let mut settings = parse(CLEAN);
    let json = serde_json::to_string(&settings).unwrap();
    assert!(!format!("{json}{settings:?}").contains("Grüße"));
    assert!(json.contains(r#""max_talk":"5m","retry_after":"250ms""#));
    settings.users[0].password = Some(Secret::new("********"));
    assert_eq!(
        Document::from_json(json.as_bytes()).unwrap().parse::<Settings>().unwrap(),
        settings
    );
}
