//! A NAT, a new address and a narrow path between a UE and the server.

use std::io::Write;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use end_to_end::sip::Message;
use end_to_end::{
    Agent, Burst, Client, Host, Port, Process, Site, USERS, have, in_own_network, json, program,
    shell, steady, wait_until,
};
use mcptt_proto::wire::floor::Kind;

const NAT_TIMEOUT: Duration = Duration::from_secs(2);

/// The UE's host, behind a NAT that changes every port. The NAT is returned to keep it there.
fn behind_nat() -> (Host, Site) {
    let (nat, ue) = (Site::without_radio(), Host::new(2));
    // The server has no way to the private network.
    shell("ip route delete default");
    nat.ue.run(|| ue.cable(("lan", "10.2.0.1/24"), ("lan", "10.2.0.2/24")));
    ue.shell("ip route add default via 10.2.0.1");
    nat.ue.shell(
        "echo 1 > /proc/sys/net/ipv4/ip_forward
         nft 'table ip nat { chain out { type nat hook postrouting priority 100;
                  oifname wan masquerade random; }; }'",
    );
    (ue, nat)
}

#[test]
fn agent_behind_a_nat_that_only_listens_still_gets_voice_and_floor_messages() {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let (ue, nat) = behind_nat();
        for timeout in ["udp_timeout", "udp_timeout_stream"] {
            let path = format!("/proc/sys/net/netfilter/nf_conntrack_{timeout}");
            nat.ue.shell(&format!("echo {} > {path}", NAT_TIMEOUT.as_secs()));
        }
        let bmsc = Site::bmsc(json!({}));
        let listeners = [("bob", "quic"), ("carol", "udp")]
            .map(|(user, transport)| ue.agent(&bmsc, user, json!({"server": bmsc.url(transport)})));
        let alice = Agent::join(&bmsc, "alice", json!({}));
        // A flow that nothing keeps alive shows that the NAT does forget.
        let open = |ip| Port::reading(UdpSocket::bind((ip, 0)).unwrap(), |_, _| {});
        let (outside, idle) = (open(Site::SERVER), ue.run(|| open("10.2.0.2")));
        idle.send(b"out", outside.address());
        let mapped = outside.next("the idle flow", |_| true).from;
        std::thread::sleep(NAT_TIMEOUT * 3 / 2);
        outside.send(b"back", mapped);

        alice.take_floor();
        alice.speak(0..10);
        for listener in &listeners {
            listener.heard.expect_frames(0..10);
            let group = listener.wait_until("told", |group| group["talkers"] == json!(["alice"]));
            assert!(group["frames"]["unicast"] == 10 && group["sip_sessions"] == 1, "{group}");
        }
        assert!(idle.all().is_empty());
    });
}

#[test]
fn standard_client_behind_a_nat_is_reached_once_it_has_sent_from_both_ports() {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let (ue, _nat) = behind_nat();
        let bmsc = Site::bmsc(json!({}));
        let alice = Agent::join(&bmsc, "alice", json!({}));
        let bob = ue.run(|| Client::at(&bmsc, "bob", [10, 2, 0, 2].into()));
        let with_rport = |request: Message| {
            let via = format!("{};rport", request.header("Via").unwrap());
            request.with("Via", via)
        };
        bob.expect_ok(&with_rport(bob.register(3600)));
        let call = bob.call(&with_rport(bob.invite("fire", "chat", "mc_priority=1")));
        // An empty receiver report, which is how RFC 6263 keeps a port open.
        let report = [[0x80, 201, 0, 1], bob.ssrc.to_be_bytes()].concat();
        bob.voice.send(&report, call.voice);
        bob.floor.send(&report, call.floor);

        alice.talk(0..10);
        bob.floor.next_floor(Kind::Taken);
        bob.voice.expect_frames(0..10);
        bob.take_floor(&call);
        bob.speak(&call, 10..20);
        alice.heard.expect_frames(10..20);
    });
}

#[test]
fn new_address_in_mid_call_keeps_the_session_and_the_voice() {
    in_own_network(|| {
        let site = Site::without_radio();
        let bmsc = Site::bmsc(json!({}));
        let listeners =
            [("bob", "quic"), ("carol", "udp"), ("dave", "tcp")].map(|(user, transport)| {
                site.listener(&bmsc, user, json!({"server": bmsc.url(transport)}))
            });
        let sessions = listeners.each_ref().map(|agent| agent.group()["session"].take());
        let burst = Burst::begin(&bmsc);
        burst.until_played(&listeners[0], "unicast");

        let before = Instant::now();
        site.ue.shell("ip address flush dev wan; ip address add 10.0.0.3/24 dev wan");
        let moved = Instant::now();
        for listener in &listeners {
            burst.until_played(listener, "unicast");
        }
        burst.end_whole(&listeners.each_ref());
        for (listener, session) in listeners.iter().zip(sessions) {
            let resumed = listener.heard.any("voice", |datagram| datagram.at > moved).at - before;
            _ = writeln!(std::io::stderr(), "{}: voice resumed in {resumed:.0?}", listener.user);
            listener.talk(1000..1001);
            assert_eq!(listener.group()["session"], session);
            assert_eq!(bmsc.participant("fire", &listener.user)["session"], session);
            // Only SIP on the new address can carry the BYE.
            listener.api.request("DELETE", "/v1/groups/fire", b"");
            wait_until("the BYE", || bmsc.participant("fire", &listener.user).is_null());
        }
    });
}

/// Its unicast network has an MTU of 1280 and drops fragments.
fn narrow_site() -> Site {
    let site = Site::with_radio();
    let narrow = "ip link set wan mtu 1280
        nft 'table ip narrow { chain in { type filter hook prerouting priority -450;
                 ip frag-off & 0x3fff != 0 drop; }; }'";
    shell(narrow);
    site.ue.shell(narrow);
    site
}

/// The caller's INVITE, the server's INVITE and the announcement are each larger than the path.
fn call_through_a_narrow_path(transport: &str) {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let site = narrow_site();
        let fire = json!({"id": "fire", "members": USERS, "call": "prearranged"});
        let bmsc = Site::bmsc(json!({"groups": [fire], "bearers": [Site::bearer(json!({}))]}));
        let changes = steady(json!({
            "server": bmsc.url(transport),
            "http": {"listen": "10.99.1.2:0"},
            "multicast": {"interface": "radio"},
        }));
        let [alice, bob] =
            ["alice", "bob"].map(|user| site.ue.run(|| Agent::start(&bmsc, user, changes.clone())));
        for agent in [&alice, &bob] {
            wait_until("the announcement", || agent.status()["bearers"][0]["heard"] == true);
        }
        alice.talk(0..10);
        bob.heard.expect_frames(0..10);
        bob.wait_for_channel(&bmsc, "mbms");
    });
}

#[test]
fn invite_larger_than_the_path_gets_through_over_quic() {
    call_through_a_narrow_path("quic");
}

#[test]
fn invite_larger_than_the_path_gets_through_over_tcp() {
    call_through_a_narrow_path("tcp");
}

#[test]
fn invite_larger_than_the_path_gets_through_over_udp_by_taking_tcp() {
    call_through_a_narrow_path("udp");
}

#[test]
fn invite_larger_than_the_path_leaves_udp_for_tcp_and_doctor_tells_of_the_lost_announcement() {
    if !have(&["nft"]) {
        return;
    }
    in_own_network(|| {
        let site = narrow_site();
        let bmsc = Site::bmsc_with_bearer(json!({}));
        let bob = site.listener(&bmsc, "bob", json!({"server": bmsc.url("udp")}));
        Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}})).talk(0..10);
        bob.heard.expect_frames(0..10);
        let mut doctor = program("ue-agent");
        doctor.args(["doctor", "--config"]).arg(bob.folder.path().join("ue-agent.yaml"));
        let finished = site.ue.run(|| Process::run(&mut doctor));
        assert!(finished.stdout.contains("drops fragments"), "{finished:?}");
    });
}
