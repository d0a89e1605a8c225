//! Secure calls through Kamailio, with the example configuration: TLS to it, and UDP behind it.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use end_to_end::sip::Message;
use end_to_end::{Agent, Bmsc, Lease, Process, Radio, Sniffer, USERS};
use end_to_end::{Value, have, in_own_network, json, wait_for, wait_until};

const EXAMPLE: &str = include_str!("../../../deploy/examples/secure/kamailio.cfg");
const PASSWORD: &str = "through the proxy";

/// A server that takes SIP from its proxy alone.
struct Site {
    bmsc: Bmsc,
    kamailio: Process,
    outside: SocketAddr,
    inside: SocketAddr,
    tap: Sniffer,
    _lease: Lease,
}

impl Site {
    fn start(fire: Value, bearers: &[Value]) -> Self {
        let (tap, lease) = (Sniffer::start(), Lease::take());
        let (outside, inside) = (lease.first(), lease.second());
        let bmsc = Bmsc::start(json!({
            "security": "secure",
            // This listener only puts the proxy's address into the certificate, which it borrows.
            "sip": {"proxies": [inside.ip()], "tcp": null, "quic": (SocketAddr::new(outside.ip(), 0))},
            "users": USERS.map(|id| json!({"id": id, "password": PASSWORD})),
            "groups": [fire],
            "bearers": bearers,
        }));
        let file = bmsc.file().with_file_name("kamailio.cfg");
        let settings = EXAMPLE
            .replace("192.0.2.1:5061", &outside.to_string())
            .replace("127.0.0.1:5070", &inside.to_string())
            .replace("127.0.0.1:5060", &bmsc.sip("udp").to_string())
            .replace("/etc/kamailio", file.with_file_name("data/tls").to_str().unwrap());
        fs::write(&file, settings).unwrap();
        let kamailio = start_kamailio(&bmsc, outside);
        Self { bmsc, kamailio, outside, inside, tap, _lease: lease }
    }

    fn agent(&self, user: &str, mut changes: Value) -> Agent {
        changes["security"] = "secure".into();
        changes["password"] = PASSWORD.into();
        changes["server"] = format!("tls://{}", self.outside).into();
        changes["ca"] = json!(self.bmsc.file().with_file_name("data/tls/cert.pem"));
        let agent = Agent::start(&self.bmsc, user, changes);
        agent.wait_until_ready();
        agent
    }

    /// Waits for such a request on the inner hop, and for the 200 that comes back for it.
    #[track_caller]
    fn expect(&self, way: Way, method: &str, matches: impl Fn(&Message) -> bool) -> Message {
        let (from, to) = match way {
            Way::Up => (self.inside, self.bmsc.sip("udp")),
            Way::Down => (self.bmsc.sip("udp"), self.inside),
        };
        let sent = |from, to| {
            let seen = self.tap.seen.all().into_iter();
            let on_hop = seen.filter(move |d| (d.from, d.to) == (from, to));
            on_hop.filter_map(|datagram| Message::parse(&datagram.bytes))
        };
        wait_for(&format!("a 200 for the {method} that went {way:?}"), || {
            let mut requests = sent(from, to).filter(|m| m.is_request(method) && matches(m));
            requests.find(|request| {
                let same =
                    |m: &Message| ["Call-ID", "CSeq"].map(|h| m.header(h) == request.header(h));
                sent(to, from).any(|m| m.status() == Some(200) && same(&m) == [true; 2])
            })
        })
    }
}

/// With the configuration that lies beside the server's.
fn start_kamailio(bmsc: &Bmsc, outside: SocketAddr) -> Process {
    let (mut command, file) =
        (Command::new("kamailio"), bmsc.file().with_file_name("kamailio.cfg"));
    command.args(["-DD", "-E", "-f"]).arg(&file).arg("-Y").arg(file.parent().unwrap());
    let kamailio = Process::spawn("kamailio", &mut command);
    wait_until("Kamailio to listen", || TcpStream::connect(outside).is_ok());
    kamailio
}

#[derive(Debug, Clone, Copy)]
enum Way {
    Up,
    Down,
}

fn names(header: &str, user: &str) -> impl Fn(&Message) -> bool {
    move |message| message.header(header).is_some_and(|value| value.contains(&format!(":{user}@")))
}

fn off_air() -> Value {
    json!({"multicast": {"enabled": false}})
}

#[test]
fn a_listener_behind_the_proxy_switches_by_message_loses_nothing_and_hangs_up() {
    if !have(&["kamailio"]) {
        return;
    }
    in_own_network(|| {
        let radio = Radio::with_subchannels(1);
        let floor = json!({"max_talk": "0s", "end_of_media": "60s"});
        let delivery = json!({"min_listeners": 1});
        let fire = json!({"id": "fire", "members": USERS, "floor": floor, "delivery": delivery});
        let site = Site::start(fire, &[radio.settings()]);
        let alice = site.agent("alice", off_air());
        let switching = json!({"hold": "200ms", "max_hold": "1s"});
        let bob = site.agent("bob", json!({"switch_by": "message", "switching": switching}));
        let invite = site.expect(Way::Up, "INVITE", names("From", "bob"));
        assert!(invite.header("Record-Route").unwrap().contains(&site.inside.to_string()));
        assert!(invite.body.contains("RTP/SAVP") && invite.header("Authorization").is_some());

        let is_on = |channel: &str| site.bmsc.participant("fire", "bob")["channel"] == channel;
        let next = alice.talk_through_switches(&radio, &bob, is_on);
        bob.heard.expect_frames(0..next);
        site.expect(Way::Up, "MESSAGE", |report| report.body.contains("not-listening"));
        assert_eq!(bob.group()["sip_sessions"], 1);

        assert_eq!(bob.api.request("DELETE", "/v1/groups/fire", b"").status, 204);
        site.expect(Way::Up, "BYE", |bye| bye.header("Call-ID") == invite.header("Call-ID"));
        wait_until("bob to be gone", || site.bmsc.participant("fire", "bob").is_null());
    });
}

#[test]
fn the_server_invites_rekeys_and_hangs_up_along_the_recorded_route() {
    if !have(&["kamailio"]) {
        return;
    }
    in_own_network(|| {
        let floor = json!({"hang_time": "5m"});
        let fire = |members: &[&str]| json!({"id": "fire", "members": members, "call": "prearranged", "floor": floor});
        let mut site = Site::start(fire(&USERS), &[]);
        let [alice, bob, carol] = ["alice", "bob", "carol"].map(|id| site.agent(id, off_air()));
        wait_until("a press to be granted", || alice.press(json!({}))["result"] == "granted");
        alice.release();
        for (user, agent) in [("bob", &bob), ("carol", &carol)] {
            site.expect(Way::Down, "INVITE", names("To", user));
            agent.wait_until("in the call", |group| group["session"].is_string());
        }

        site.bmsc.reload(json!({"groups": [fire(&["alice", "bob"])]}));
        let bye = site.expect(Way::Down, "BYE", names("To", "carol"));
        assert!(bye.header("Route").unwrap().contains(&site.inside.to_string()));
        for user in ["alice", "bob"] {
            site.expect(Way::Down, "UPDATE", names("To", user));
        }
        bob.talk(0..10);
        alice.heard.expect_frames(0..10);
        assert_eq!(alice.group()["sip_sessions"], 1);
    });
}

#[test]
fn a_session_outlives_a_restart_of_the_proxy_and_returns_after_one_of_the_server() {
    if !have(&["kamailio"]) {
        return;
    }
    in_own_network(|| {
        let mut site = Site::start(json!({"id": "fire", "members": USERS}), &[]);
        let [alice, bob] = ["alice", "bob"].map(|id| site.agent(id, off_air()));
        site.kamailio.stop();
        site.tap.seen.clear();
        site.kamailio = start_kamailio(&site.bmsc, site.outside);
        for user in ["alice", "bob"] {
            site.expect(Way::Up, "UPDATE", names("From", user));
        }
        alice.talk(0..5);
        assert_eq!(bob.group()["sip_sessions"], 1);

        site.bmsc.process().stop();
        site.expect(Way::Down, "BYE", names("To", "bob"));
        site.bmsc.restart();
        for agent in [&alice, &bob] {
            agent.wait_until("back in the call", |group| {
                group["sip_sessions"] == 2 && group["session"].is_string()
            });
        }
        alice.talk(5..10);
        bob.heard.expect_frames(0..10);
    });
}
