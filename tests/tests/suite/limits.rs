//! Each limit that can be reached from outside gives a clear refusal, while a call loses nothing.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::scope;
use std::time::{Duration, Instant};

use end_to_end::sip::{self, Message};
use end_to_end::{Agent, Api, Bmsc, Client, DEADLINE, Relay, Reply, USERS};
use end_to_end::{Value, json, wait_until};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const MIB: usize = 1 << 20;

fn fire() -> Value {
    json!({"id": "fire", "members": USERS, "floor": {"max_talk": "0s", "end_of_media": "5m"}})
}

/// Alice speaks for as long as `excess` takes, and Bob must hear each frame once.
fn while_speaking(alice: &Agent, bob: &Agent, excess: impl FnOnce() + Send) {
    alice.take_floor();
    alice.speak(0..5);
    let next = scope(|scope| {
        let excess = scope.spawn(excess);
        alice.speak_until(5, "the refusal", || excess.is_finished())
    });
    alice.speak(next..next + 5);
    bob.heard.expect_frames(0..next + 5);
    assert_eq!([&alice.group()["sip_sessions"], &bob.group()["sip_sessions"]], [1, 1]);
}

/// The same on a server with these settings. `excess` is given the server and Bob.
fn during_a_call(mut settings: Value, excess: impl FnOnce(&Bmsc, &Agent) + Send) {
    if settings["groups"].is_null() {
        settings["groups"] = json!([fire()]);
    }
    let bmsc = Bmsc::start(settings);
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, json!({})));
    while_speaking(&alice, &bob, || excess(&bmsc, &bob));
}

fn connect(to: SocketAddr, bytes: impl AsRef<[u8]>) -> BufReader<TcpStream> {
    let mut stream = TcpStream::connect(to).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    // A server that refuses need not read it all.
    _ = stream.write_all(bytes.as_ref());
    BufReader::new(stream)
}

/// Empty if the connection is closed first.
fn first_line(stream: &mut BufReader<TcpStream>) -> String {
    let mut line = String::new();
    if let Err(error) = stream.read_line(&mut line) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    line.trim_end().to_owned()
}

fn options(client: &Client) -> Message {
    client.request("OPTIONS", &sip::uri("mcptt"))
}

#[track_caller]
fn assert_problem(reply: Reply, status: u16, cause: &str) {
    let says_why = reply.json()["detail"].as_str().unwrap().contains(cause);
    assert!(reply.status == status && says_why, "expected {status} and {cause:?}: {reply:?}");
}

#[test]
fn sip_message_of_64_kib_is_taken_and_one_byte_more_gets_413() {
    during_a_call(json!({}), |bmsc, _| {
        let carol = Client::new(bmsc, "carol");
        for (size, answer) in [(65_536, "SIP/2.0 200"), (65_537, "SIP/2.0 413")] {
            let request = options(&carol).with("Subject", "");
            let padding = "a".repeat(size - request.to_string().len());
            let request = request.with("Subject", padding).to_string();
            let line = first_line(&mut connect(bmsc.sip("tcp"), request));
            assert!(line.starts_with(answer), "{size} bytes: {line}");
        }
    });
}

#[test]
fn body_with_too_many_levels_or_parts_gets_413_that_names_the_limit() {
    during_a_call(json!({}), |bmsc, _| {
        let carol = Client::registered(bmsc, "carol");
        let invite = || carol.invite("fire", "chat", "");
        let info = |xml: String| invite().with_body(&[(sip::INFO, &sip::info(&xml))]);
        let nested = (0..5).fold(invite(), |inner, level| {
            let kind = inner.header("Content-Type").unwrap();
            let body = format!("Content-Type: {kind}\r\n\r\n{}", inner.body);
            let body = format!("--{level}\r\n{body}\r\n--{level}--\r\n");
            Message { body, ..inner }
                .with("Content-Type", format!("multipart/mixed;boundary={level}"))
        });
        let attributes: String = (0..300).map(|n| format!(" a{n}=''")).collect();
        for (request, limit) in [
            (info("<a>".repeat(31) + &"</a>".repeat(31)), "32 XML levels"),
            (info("<a>".repeat(9000) + &"</a>".repeat(9000)), "32 XML levels"),
            (info(format!("<a{attributes}/>")), "256 XML attributes"),
            (invite().with_body(&[("text/plain", "a"); 33]), "32 parts"),
            (nested, "4 nested multiparts"),
        ] {
            let response = carol.transact(&request);
            let names_it = response.header("Warning").is_some_and(|text| text.contains(limit));
            assert!(response.status() == Some(413) && names_it, "{limit}: {response}");
        }
        assert_eq!(carol.refusal(&info("<a>".repeat(21_000))), (400, Some(100)));
        carol.call(&invite());
    });
}

#[test]
fn sip_connection_over_the_limit_is_closed_and_gets_in_once_there_is_room() {
    during_a_call(json!({"sip": {"max_connections": 4}}), |bmsc, _| {
        let carol = Client::new(bmsc, "carol");
        let admitted = || {
            let mut stream = connect(bmsc.sip("tcp"), options(&carol).to_string());
            first_line(&mut stream).starts_with("SIP/2.0 200").then_some(stream)
        };
        let beside_the_agents = [admitted().unwrap(), admitted().unwrap()];
        assert!(admitted().is_none());
        assert_eq!(bmsc.api.metric("bmsc_sip_refused_connections_total", &[]), 1);
        drop(beside_the_agents);
        wait_until("room for a connection", || admitted().is_some());
    });
}

#[test]
fn request_beyond_the_pending_ones_gets_503_until_one_is_answered() {
    let names = ["a", "b", "c", "d"];
    let groups = names.map(|id| json!({"id": id, "members": USERS, "call": "prearranged"}));
    let groups = [&groups[..], &[fire()]].concat();
    during_a_call(json!({"sip": {"max_pending": 4}, "groups": groups}), |bmsc, _| {
        let [carol, dave] = ["carol", "dave"].map(|user| Client::registered(bmsc, user));
        for client in [&carol, &dave] {
            client.expect_ok(&client.publish(&names));
        }
        let ringing = names.map(|group| {
            carol.send(&carol.invite(group, "prearranged", ""));
            let is_for_it = |message: &Message| message.body.contains(&sip::uri(group));
            dave.sip.any(group, |message| message.is_request("INVITE") && is_for_it(message))
        });
        let refusal = carol.transact(&options(&carol));
        assert_eq!((refusal.status(), refusal.header("Retry-After").is_some()), (Some(503), true));
        dave.send(&ringing[0].response("486 Busy Here"));
        wait_until("room for a request", || carol.transact(&options(&carol)).status() == Some(200));
    });
}

#[test]
fn guessing_the_talkers_password_or_the_token_is_slowed_down() {
    let users = USERS.map(|id| json!({"id": id, "password": id}));
    let sip = json!({"proxies": ["127.0.0.1"]});
    let bmsc =
        Bmsc::start(json!({"security": "secure", "users": users, "groups": [fire()], "sip": sip}));
    let ca = bmsc.file().with_file_name("data/tls/cert.pem");
    let [alice, bob] = ["alice", "bob"].map(|user| {
        Agent::join(&bmsc, user, json!({"security": "secure", "password": user, "ca": ca}))
    });
    while_speaking(&alice, &bob, || {
        let impostor = Client::new(&bmsc, "alice");
        let challenge = impostor.transact(&impostor.register(60));
        let proof = format!("{}, response=\"0\"", challenge.header("WWW-Authenticate").unwrap());
        let guess = || impostor.transact(&impostor.register(60).with("Authorization", &proof));
        assert_eq!([(); 5].map(|()| guess().status()), [Some(403); 5]);
        let refusal = (0..5).map(|_| guess()).find(|answer| answer.status() == Some(503)).unwrap();
        assert_eq!(refusal.first_line, "SIP/2.0 503 Too Many Failed Logins");
        assert!(refusal.header("Retry-After").is_some());

        let stranger = Api { token: Some("guess".to_owned()), ..bmsc.api.clone() };
        let guess = || stranger.request("GET", "/v1/users", b"").status;
        assert_eq!(([(); 10].map(|()| guess()), guess()), ([401; 10], 429));
    });
}

#[test]
fn http_body_over_the_limit_gets_413_before_it_is_sent() {
    during_a_call(json!({}), |bmsc, bob| {
        for (api, route, limit) in [
            (&bmsc.api, "PUT /v1/users/zed", 16),
            (&bmsc.api, "POST /v1/import", 256),
            (&bob.api, "POST /v1/ptt/press", 2),
            (&bob.api, "POST /v1/talk", 128),
        ] {
            let token = api.token.iter().map(|token| format!("Authorization: Bearer {token}\r\n"));
            let (token, length) = (token.collect::<String>(), limit * MIB + 1);
            let head = format!(
                "{route} HTTP/1.1\r\nHost: {}\r\n{token}Content-Length: {length}\r\n\
                 Expect: 100-continue\r\nConnection: close\r\n\r\n",
                api.address
            );
            let mut answer = String::new();
            connect(api.address, head).read_to_string(&mut answer).unwrap();
            let names_it = answer.contains(&format!("limit of {limit} MiB"));
            assert!(answer.starts_with("HTTP/1.1 413") && names_it, "{route}: {answer}");
        }
    });
}

#[test]
fn client_that_sends_too_much_without_asking_can_still_read_the_413() {
    during_a_call(json!({}), |bmsc, bob| {
        let reply = bmsc.api.request("PUT", "/v1/users/zed", &vec![b' '; 20 * MIB]);
        assert_problem(reply, 413, "limit of 16 MiB");

        let head = format!("POST /v1/ptt/press HTTP/1.1\r\nHost: {}\r\n", bob.api.address);
        let chunk = format!("{:x}\r\n{}\r\n", 3 * MIB, " ".repeat(3 * MIB));
        let request = format!("{head}Transfer-Encoding: chunked\r\n\r\n{chunk}0\r\n\r\n");
        assert!(first_line(&mut connect(bob.api.address, request)).starts_with("HTTP/1.1 413"));
    });
}

#[test]
fn deeply_nested_json_gets_400() {
    during_a_call(json!({}), |bmsc, bob| {
        let body = r#"{"a":["#.repeat(100_000).into_bytes();
        assert_problem(bmsc.api.request("PUT", "/v1/users/zed", &body), 400, "recursion limit");
        assert_problem(bob.api.request("POST", "/v1/ptt/press", &body), 400, "recursion limit");
    });
}

#[test]
fn wav_of_over_ten_minutes_is_refused_with_its_length() {
    during_a_call(json!({}), |_, bob| {
        let file = crate::saved_files::wav(1, 1, 8000, 8, &vec![128; 601 * 8000]);
        assert_problem(
            bob.api.request("POST", "/v1/talk", &file),
            400,
            "601 s, and the limit is 10",
        );
    });
}

#[test]
fn http_connection_over_the_limit_gets_503_and_gets_in_once_there_is_room() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    during_a_call(json!({"http": {"token": null}}), |bmsc, _| {
        let request = format!("GET /v1/events HTTP/1.0\r\nHost: {}\r\n\r\n", bmsc.api.address);
        let admitted = || {
            let mut stream = connect(bmsc.api.address, &request);
            first_line(&mut stream).ends_with("200 OK").then_some(stream)
        };
        let readers: Vec<_> = std::iter::from_fn(admitted).take(1025).collect();
        assert_eq!(readers.len(), 1024);
        assert_problem(bmsc.api.request("GET", "/healthz", b""), 503, "1024 connections");
        drop(readers);
        wait_until("room for a connection", || admitted().is_some());
    });
}

#[test]
fn headers_that_trickle_in_are_cut_off_after_ten_seconds() {
    during_a_call(json!({}), |bmsc, bob| {
        let started = Instant::now();
        let mut slow = Vec::from([
            connect(bmsc.api.address, "GET /healthz HTTP/1.1\r\nX: "),
            connect(bob.api.address, "GET /healthz HTTP/1.1\r\nX: "),
            connect(bmsc.sip("tcp"), "OPTIONS sip:mcptt@example.org SIP/2.0\r\nX: "),
        ]);
        wait_until("each to be cut off", || {
            slow.retain_mut(|stream| stream.get_mut().write_all(b"a").is_ok());
            assert!(slow.len() == 3 || started.elapsed() >= Duration::from_secs(10));
            slow.is_empty()
        });
        assert_eq!(bmsc.api.metric("bmsc_sip_timed_out_total", &[]), 1);
    });
}

#[test]
fn garbage_on_the_agents_sip_socket_is_counted() {
    let bmsc = Bmsc::start(json!({"groups": [fire()]}));
    let relay = Relay::to(&bmsc);
    let alice = Agent::join(&bmsc, "alice", json!({}));
    let bob = Agent::join(&bmsc, "bob", json!({"server": relay.url()}));
    while_speaking(&alice, &bob, || {
        let request = options(&Client::new(&bmsc, "carol")).to_string().into_bytes();
        let response = b"SIP/2.0 200 OK\r\nContent-Length: 99\r\n\r\n";
        let packets: [&[u8]; 4] = [&[0x17, 0xff, 0], &request[..100], response, &[b'A'; 65_000]];
        for (packet, total) in packets.into_iter().zip(1..) {
            relay.send_to_agent(packet);
            wait_until(&format!("{} bytes to be counted", packet.len()), || {
                bob.api.metric("ue_agent_sip_unreadable_total", &[]) == total
            });
        }
    });
    assert_eq!(bob.api.request("DELETE", "/v1/groups/fire", b"").status, 204);
    wait_until("Bob's BYE to get through", || bmsc.participant("fire", "bob").is_null());
}
