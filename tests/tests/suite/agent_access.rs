//! Who may use an agent's API, and what its WebSocket does with a page that misbehaves.

use std::io::{Read, Write};
use std::net::TcpStream;

use end_to_end::sound::{holds_tone, tone};
use end_to_end::{Agent, Bmsc, DEADLINE, Process, Value, json, program};
use tungstenite::{Message, WebSocket};

const UPGRADE: &str = "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==\r\n";

fn status(agent: &Agent, request: &str, headers: &str) -> u16 {
    let mut stream = TcpStream::connect(agent.api.address).unwrap();
    write!(stream, "{request} HTTP/1.1\r\n{headers}\r\n").unwrap();
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

struct Page(WebSocket<TcpStream>);

impl Page {
    fn open(agent: &Agent) -> Self {
        let stream = TcpStream::connect(agent.api.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(tungstenite::client(format!("ws://{}/v1/audio", agent.api.address), stream).unwrap().0)
    }

    fn tell(&mut self, kind: &str) {
        self.0.send(json!({"type": kind}).to_string().into()).unwrap();
    }

    fn speak(&mut self, samples: &[i16]) {
        self.0.send(Vec::from_iter(samples.iter().flat_map(|s| s.to_le_bytes())).into()).unwrap();
    }

    fn next(&mut self, kind: &str) -> Value {
        let give_up = std::time::Instant::now() + DEADLINE;
        loop {
            assert!(std::time::Instant::now() < give_up, "no {kind} came");
            if let Message::Text(text) = self.0.read().unwrap() {
                let message: Value = serde_json::from_str(&text).unwrap();
                if message["type"] == kind {
                    return message;
                }
            }
        }
    }
}

#[test]
fn foreign_page_can_neither_key_nor_listen_nor_read() {
    let agent = Agent::start(&Bmsc::prepare(json!({})), "alice", json!({}));
    for (request, extra, allowed) in [
        ("GET /v1/status", "", 200),
        ("POST /v1/ptt/release", "", 200),
        ("GET /v1/audio", UPGRADE, 101),
    ] {
        for (headers, expected) in [
            ("Host: 127.0.0.1:1\r\nOrigin: http://127.0.0.1:1", allowed),
            ("Host: localhost:1\r\nOrigin: http://localhost:1", allowed),
            ("Host: [::1]:1", allowed),
            ("Host: 127.0.0.1:1\r\nOrigin: http://127.0.0.1:2", 403),
            ("Host: 127.0.0.1:1\r\nOrigin: https://other.test", 403),
            ("Host: 127.0.0.1:1\r\nOrigin: null", 403),
            ("Host: other.test:1\r\nOrigin: http://other.test:1", 403),
            ("Host: 127.0.0.1.other.test:1", 403),
        ] {
            let got = status(&agent, request, &format!("{headers}\r\n{extra}"));
            assert_eq!(got, expected, "{request} with {headers}");
        }
    }
    let head = agent.api.request("GET", "/", b"").head;
    assert!(
        head.contains("default-src 'none'") && head.contains("frame-ancestors 'none'"),
        "{head}"
    );
}

#[test]
fn token_is_wanted_on_every_route_of_the_api_and_guesses_are_limited() {
    let agent = Agent::start(&Bmsc::prepare(json!({})), "alice", json!({"http": {"token": "abc"}}));
    for (request, headers, expected) in [
        ("GET /healthz", String::new(), 200),
        ("GET /v1/status", String::new(), 401),
        ("POST /v1/ptt/press", "Authorization: Bearer abd\r\n".into(), 401),
        ("GET /v1/status", "Authorization: Bearer abc\r\n".into(), 200),
        ("GET /v1/audio", UPGRADE.into(), 401),
        ("GET /v1/audio", format!("{UPGRADE}Sec-WebSocket-Protocol: ptt, token.616264\r\n"), 401),
        ("GET /v1/audio", format!("{UPGRADE}Sec-WebSocket-Protocol: ptt, token.616263\r\n"), 101),
    ] {
        assert_eq!(
            status(&agent, request, &format!("Host: radio.test\r\n{headers}")),
            expected,
            "{headers}"
        );
    }
    let guess = |_| status(&agent, "GET /v1/status", "Authorization: Bearer x\r\n");
    assert!((0..25).map(guess).any(|status| status == 429));
    assert_eq!(agent.status()["user"], "alice");
}

#[test]
fn secure_agent_off_loopback_needs_a_token() {
    let folder = tempfile::tempdir().unwrap();
    let check = |http: &str| {
        let file = folder.path().join("agent.yaml");
        let settings =
            format!("user: alice\npassword: x\nserver: quic://127.0.0.1:5061\nhttp: {http}");
        std::fs::write(&file, settings).unwrap();
        Process::run(program("ue-agent").args(["check", "--config"]).arg(file))
    };
    for http in ["{listen: 0.0.0.0:8081}", "{token: ' '}"] {
        let refused = check(http);
        assert!(refused.code == Some(2) && refused.stderr.contains("http.token"), "{refused:?}");
    }
    let taken = check("{listen: 0.0.0.0:8081, token: hush}");
    assert!(taken.code == Some(0) && !taken.stdout.contains("hush"), "{taken:?}");
}

#[test]
fn speech_from_before_the_call_and_the_grant_is_kept() {
    let bmsc =
        Bmsc::with_fire(json!({"call": "prearranged", "floor": {"end_of_media": "60s"}}), &[]);
    let alice = Agent::start(&bmsc, "alice", json!({}));
    let bob = Agent::start(&bmsc, "bob", json!({"audio": {"record": "heard"}}));
    for agent in [&alice, &bob] {
        agent.wait_until("waiting for a call", |group| {
            group["reason"].as_str().is_some_and(|why| why.contains("prearranged"))
        });
    }
    let mut page = Page::open(&alice);
    page.tell("press");
    page.speak(&tone(500.0, 50));
    page.next("granted");
    page.speak(&tone(900.0, 25));
    page.tell("release");
    let heard = bob.recording("alice.wav", 75);
    assert_eq!(holds_tone(&heard, 500.0)[1..], [[true; 9].as_slice(), &[false; 5]].concat());
}

#[test]
fn page_that_closes_or_falls_silent_releases_and_nonsense_is_answered() {
    let bmsc = Bmsc::with_fire(json!({"floor": {"end_of_media": "60s", "max_talk": "0s"}}), &[]);
    let [alice, _bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, json!({})));
    let is_free = |group: &Value| group["floor"] == "has_no_permission";
    let (mut first, mut second) = (Page::open(&alice), Page::open(&alice));
    first.tell("shout");
    assert!(first.next("error")["detail"].as_str().unwrap().contains("shout"));
    first.tell("press");
    first.next("granted");
    first.speak(&[0; 7]);
    assert!(first.next("error")["detail"].as_str().unwrap().contains("640 bytes"));
    second.tell("press");
    assert!(second.next("error")["detail"].as_str().unwrap().contains("is speaking"));
    drop(first);
    alice.wait_until("released by the close", is_free);

    let mut silent = Page::open(&alice);
    silent.tell("press");
    silent.next("granted");
    alice.wait_until("released by the silence", is_free);
}
