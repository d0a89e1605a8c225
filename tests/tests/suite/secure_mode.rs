//! Secure mode: who gets in, what a tap on the wire learns, and what it can do with that.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use end_to_end::{Agent, Bmsc, Client, Datagram, Lease, Port, Radio, Sniffer, USERS};
use end_to_end::{Value, in_own_network, json, steady, voice, wait_until};
use mcptt_proto::srtp::mki;
use mcptt_proto::wire::is_control;

fn password(user: &str) -> String {
    format!("{user}'s secret")
}

fn fire(members: &[&str]) -> Value {
    let floor = json!({"max_talk": "0s", "end_of_media": "60s"});
    json!([{"id": "fire", "members": members, "delivery": {"min_listeners": 1}, "floor": floor}])
}

fn server(mut changes: Value) -> Bmsc {
    changes["security"] = "secure".into();
    changes["users"] = json!(USERS.map(|id| json!({"id": id, "password": password(id)})));
    changes["groups"] = fire(&USERS);
    Bmsc::start(changes)
}

fn settings(bmsc: &Bmsc, user: &str, mut changes: Value) -> Value {
    changes["security"] = "secure".into();
    changes["ca"] = json!(bmsc.file().with_file_name("data/tls/cert.pem"));
    if changes.get("password").is_none() {
        changes["password"] = password(user).into();
    }
    changes
}

fn join(bmsc: &Bmsc, user: &str, changes: Value) -> Agent {
    Agent::join(bmsc, user, settings(bmsc, user, changes))
}

fn off_air() -> Value {
    json!({"multicast": {"enabled": false}})
}

/// Why an agent does not get into its call, once that is not just "connecting".
fn wait_for_reason(agent: &Agent, text: &str) {
    let says = |group: &Value| group["reason"].as_str().is_some_and(|reason| reason.contains(text));
    assert!(agent.wait_until(text, says)["session"].is_null());
}

fn voice_address(agent: &Agent) -> SocketAddr {
    agent.group()["voice_address"].as_str().unwrap().parse().unwrap()
}

#[test]
fn through_a_switch_nothing_is_lost_and_no_voice_identity_or_key_is_readable() {
    in_own_network(|| {
        let (tap, radio, tls) = (Sniffer::start(), Radio::with_subchannels(1), Lease::take());
        let bmsc = server(json!({"bearers": [radio.settings()], "sip": {"tls": tls.first()}}));
        let alice = join(&bmsc, "alice", off_air());
        let switching = json!({"hold": "200ms", "max_hold": "1s"});
        let bob = join(&bmsc, "bob", json!({"server": bmsc.url("tls"), "switching": switching}));
        let is_on = |channel: &str| bob.group()["channel"] == channel;
        let next = alice.talk_through_switches(&radio, &bob, is_on);
        bob.heard.expect_frames(0..next);

        let local = [
            bmsc.api.address,
            alice.api.address,
            bob.api.address,
            alice.rtp_in,
            bob.heard.address(),
        ];
        let is_remote = |d: &Datagram| !local.contains(&d.to) && !local.contains(&d.from);
        let on_the_wire: Vec<_> = tap.seen.all().into_iter().filter(is_remote).collect();
        assert!(on_the_wire.len() > 2 * next as usize);
        let words = ["alice", "sip:bob", "sip:fire", "inline:", "secret", "MCPT", "MCMC", "BMSC"];
        let frames = (0..next).step_by(7).map(|number| voice::payload(number)[6..14].to_vec());
        for secret in words.map(|word| word.as_bytes().to_vec()).into_iter().chain(frames) {
            let shows = |d: &&Datagram| d.bytes.windows(secret.len()).any(|part| part == secret);
            assert!(
                on_the_wire.iter().find(shows).is_none(),
                "{}",
                String::from_utf8_lossy(&secret)
            );
        }

        let to_bob = voice_address(&bob);
        let by_unicast = on_the_wire.iter().filter(|datagram| datagram.to == to_bob);
        let on_bearer: BTreeSet<_> = radio.offered.all().into_iter().map(|d| d.bytes).collect();
        assert!(
            by_unicast.filter(|d| on_bearer.contains(&d.bytes)).count() >= 10,
            "one sealing serves both"
        );
    });
}

#[test]
fn replayed_and_forged_packets_change_nothing() {
    in_own_network(|| {
        let (tap, radio) = (Sniffer::start(), Radio::with_subchannels(1));
        let bmsc = server(json!({"bearers": [radio.settings()]}));
        let (alice, carol) = (join(&bmsc, "alice", off_air()), join(&bmsc, "carol", off_air()));
        let bob = join(&bmsc, "bob", steady(json!({})));
        bob.wait_for_channel(&bmsc, "mbms");
        alice.talk(0..10);
        carol.heard.expect_frames(0..10);
        alice.take_floor();

        let seen = tap.seen.all();
        let to_carol = voice_address(&carol);
        let voice_port = seen.iter().find(|datagram| datagram.to == to_carol).unwrap().from;
        let is_media = |to: SocketAddr| {
            to.ip().is_multicast() || [0, 1].map(|up| voice_port.port() + up).contains(&to.port())
        };
        let (attacker, mut sent_up) = (Port::open(), 0);
        for Datagram { to, bytes, .. } in seen.iter().filter(|datagram| is_media(datagram.to)) {
            let mut forged = bytes.clone();
            forged[3] ^= 0x40;
            for packet in [bytes, &forged, &voice::packet(1, 999)] {
                attacker.send(packet, *to);
                sent_up += u64::from(!to.ip().is_multicast());
            }
            std::thread::sleep(voice::FRAME / 20);
        }
        let refused = || bmsc.api.metric("bmsc_dropped_packets_total", &["unauthenticated"]);
        wait_until("every one to be counted", || refused() == sent_up);

        assert_eq!(bmsc.call("fire")["talkers"], json!(["alice"]), "an old Release frees nothing");
        alice.speak(10..20);
        alice.release();
        [&bob, &carol].iter().for_each(|listener| listener.heard.expect_frames(0..20));
        assert_eq!((&bob.group()["switches"], attacker.all().len()), (&json!(1), 0));
    });
}

#[test]
fn removing_a_member_changes_the_group_key_and_the_others_lose_nothing() {
    let radio = Radio::with_subchannels(1);
    let mut bmsc = server(json!({"bearers": [radio.settings()]}));
    let (alice, carol) = (join(&bmsc, "alice", off_air()), join(&bmsc, "carol", off_air()));
    let [bob, dave] = ["bob", "dave"].map(|user| join(&bmsc, user, steady(json!({}))));
    bob.wait_for_channel(&bmsc, "mbms");
    let keys = || -> Vec<_> {
        let voice = radio.offered.all().into_iter().filter(|datagram| !is_control(&datagram.bytes));
        let mut keys: Vec<_> = voice.map(|datagram| mki(&datagram.bytes)).collect();
        keys.dedup();
        keys
    };
    alice.take_floor();
    alice.speak(0..5);
    bmsc.reload(json!({"groups": fire(&["alice", "bob", "carol"])}));
    let next = alice.speak_until(5, "a new key", || keys().len() == 2);
    alice.speak(next..next + 10);
    alice.release();

    [&bob, &carol].iter().for_each(|listener| listener.heard.expect_frames(0..next + 10));
    assert_eq!((&bob.group()["sip_sessions"], keys().len()), (&json!(1), 2));
    wait_for_reason(&dave, "not a member");
}

#[test]
fn a_prearranged_call_is_secure_from_its_first_frame() {
    let mut bmsc = server(json!({}));
    bmsc.reload(json!({"groups": [{"id": "fire", "members": USERS, "call": "prearranged"}]}));
    let [alice, bob] =
        ["alice", "bob"].map(|user| Agent::start(&bmsc, user, settings(&bmsc, user, off_air())));
    [&alice, &bob].iter().for_each(|agent| wait_for_reason(agent, "prearranged"));
    wait_until("a press to be granted", || alice.press(json!({}))["result"] == "granted");
    alice.speak(0..10);
    alice.release();
    bob.heard.expect_frames(0..10);
}

#[test]
fn a_wrong_password_and_an_unknown_user_get_the_same_refusal() {
    let bmsc = server(json!({}));
    for user in ["alice", "nobody"] {
        let agent = Agent::start(&bmsc, user, settings(&bmsc, user, json!({"password": "guess"})));
        wait_for_reason(&agent, "wrong user or password");
    }
    wait_for_reason(&Agent::start(&bmsc, "bob", json!({})), "wants a password");
}

#[test]
fn a_changed_password_ends_the_sessions_of_the_old_one() {
    let mut bmsc = server(json!({}));
    let alice = join(&bmsc, "alice", off_air());
    bmsc.reload(json!({"users": USERS.map(|id| json!({"id": id, "password": "another"}))}));
    wait_for_reason(&alice, "wrong user or password");
}

#[test]
fn an_agent_trusts_no_other_certificate_and_never_falls_back_to_clear() {
    let (bmsc, other) = (server(json!({})), server(json!({})));
    wait_for_reason(
        &Agent::start(&bmsc, "alice", settings(&other, "alice", json!({}))),
        "certificate",
    );
    let open = Bmsc::start(json!({}));
    wait_for_reason(
        &Agent::start(&open, "alice", settings(&open, "alice", json!({}))),
        "security: open",
    );
}

#[test]
fn plain_listeners_refuse_everyone_but_proxies() {
    let bmsc = server(json!({}));
    let client = Client::new(&bmsc, "alice");
    assert_eq!(client.transact(&client.register(60)).status(), Some(403));
    let over_tcp = settings(&bmsc, "alice", json!({"server": bmsc.url("tcp")}));
    wait_for_reason(&Agent::start(&bmsc, "alice", over_tcp), "use QUIC or TLS");
}

#[test]
fn from_a_proxy_every_request_proves_its_user_and_no_proof_works_twice() {
    in_own_network(|| {
        let (tap, bmsc) = (Sniffer::start(), server(json!({"sip": {"proxies": ["127.0.0.1"]}})));
        let [alice, bob] =
            ["alice", "bob"].map(|user| join(&bmsc, user, json!({"server": bmsc.url("udp")})));
        alice.talk(0..5);
        bob.heard.expect_frames(0..5);

        let impostor = Client::new(&bmsc, "alice");
        assert_eq!(impostor.transact(&impostor.invite("fire", "chat", "")).status(), Some(401));
        let requests =
            tap.seen.all().into_iter().filter_map(|d| end_to_end::sip::Message::parse(&d.bytes));
        let mut registers = requests.filter(|request| request.is_request("REGISTER"));
        let proof = registers
            .find_map(|request| request.header("Authorization").map(str::to_owned))
            .unwrap();
        let replay = impostor.transact(&impostor.register(60).with("Authorization", &proof));
        assert!(replay.header("WWW-Authenticate").unwrap().contains("stale=true"));

        let wrong = proof.replace("cnonce=\"", "cnonce=\"0");
        let guess = || impostor.transact(&impostor.register(60).with("Authorization", &wrong));
        assert_eq!(guess().status(), Some(403));
        let refusal = (0..20).map(|_| guess()).find(|response| response.status() == Some(503));
        assert!(refusal.unwrap().header("Retry-After").is_some());
    });
}
