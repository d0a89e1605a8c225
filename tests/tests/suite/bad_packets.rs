//! Garbage, truncated and oversized packets on every port are dropped and counted, and the call goes on.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use end_to_end::{
    Agent, Api, Bearer, Bmsc, Client, DEADLINE, Dialog, Port, Value, json, steady, voice,
    wait_until,
};
use mcptt_proto::Ssrc;
use mcptt_proto::wire::floor::{Field, FloorMessage, Kind};

/// Alice talks; Bob is an agent on MBMS, and Carol a standard client on unicast.
struct Call {
    alice: Agent,
    bob: Agent,
    carol: Client,
    dialog: Dialog,
    stranger: Port,
    bmsc: Bmsc,
    bearer: Bearer,
}

/// Does `harm` in the middle of a burst, which must reach everyone whole.
fn in_mid_burst(harm: impl FnOnce(&Call)) {
    let bearer = Bearer::with_subchannels(1);
    let floor = json!({"max_talk": "0s", "end_of_media": "5m"});
    let fire = json!({"floor": floor, "delivery": {"min_listeners": 1}});
    let bmsc = Bmsc::with_fire(fire, &[bearer.settings()]);
    let alice = Agent::join(&bmsc, "alice", json!({"multicast": {"enabled": false}}));
    let bob = Agent::join(&bmsc, "bob", steady(json!({"server": bmsc.url("udp")})));
    let (carol, dialog) = Client::join(&bmsc, "carol", "fire");
    bob.wait_for_channel(&bmsc, "mbms");
    let call = Call { alice, bob, carol, dialog, stranger: Port::open(), bmsc, bearer };
    let participants = call.bmsc.call("fire")["participants"].take();

    call.alice.take_floor();
    call.alice.speak(0..10);
    harm(&call);
    call.alice.speak(10..20);
    call.alice.release();

    call.bob.heard.expect_frames(0..20);
    call.carol.voice.expect_frames(0..20);
    assert_eq!((call.bob.heard.all().len(), call.carol.voice.all().len()), (20, 20));
    assert_eq!(call.bmsc.call("fire")["participants"], participants);
    assert_eq!(call.bob.group()["switches"], 1);
}

/// Neither RTP, RTCP nor SIP.
fn garbage() -> Vec<u8> {
    let mut noise = fastrand::Rng::with_seed(7);
    [0x17].into_iter().chain((0..99).map(|_| noise.u8(..))).collect()
}

/// Five packets that are malformed, and then two that are oversized.
fn bad_media() -> Vec<Vec<u8>> {
    let rtp = voice::packet(1, 1000);
    let fields = [Field::UserId("sip:carol@example.org".to_owned())];
    let rtcp = FloorMessage::new(Kind::Request, Ssrc(1), fields).to_bytes();
    let padded = |packet: &[u8], size: usize| [packet, &vec![0; size - packet.len()]].concat();
    let (cut_rtp, cut_rtcp) = (rtp[..7].to_vec(), rtcp[..rtcp.len() - 5].to_vec());
    vec![
        garbage(),
        vec![],
        vec![0x80],
        cut_rtp,
        cut_rtcp,
        padded(&rtp, 2000),
        padded(&rtcp, 65_000),
    ]
}

/// Sends each bad packet, and waits until it has been counted exactly once.
#[track_caller]
fn send_and_count(from: &Port, to: SocketAddr, api: &Api, metric: &str, port: &str) {
    let port = format!(r#"port="{port}""#);
    let count = || [api.metric(metric, &[&port]), api.metric(metric, &[&port, "oversized"])];
    for packet in bad_media() {
        let [all, oversized] = count();
        from.send(&packet, to);
        wait_until(&format!("{} bytes to {to} to be counted", packet.len()), || count()[0] > all);
        assert_eq!(count(), [all + 1, oversized + u64::from(packet.len() > 1500)], "{to}");
    }
}

fn address(value: &Value) -> SocketAddr {
    value.as_str().unwrap().parse().unwrap()
}

/// Gives what comes back before the server closes the connection.
fn send_by_tcp(bytes: &[u8], to: SocketAddr) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(to).unwrap(), Vec::new());
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    // The server may reset the connection before it has read everything.
    _ = stream.write_all(bytes).and_then(|()| stream.shutdown(std::net::Shutdown::Write));
    _ = stream.read_to_end(&mut reply);
    String::from_utf8_lossy(&reply).into_owned()
}

#[test]
fn servers_voice_and_floor_ports_drop_them_from_strangers_and_members() {
    in_mid_burst(|Call { bmsc, carol, dialog, stranger, .. }| {
        let metric = "bmsc_dropped_packets_total";
        for (from, to, port) in [
            (stranger, dialog.voice, "voice"),
            (stranger, dialog.floor, "floor"),
            (&carol.voice, dialog.voice, "voice"),
            (&carol.floor, dialog.floor, "floor"),
        ] {
            send_and_count(from, to, &bmsc.api, metric, port);
        }
    });
}

#[test]
fn agents_unicast_and_multicast_ports_drop_them() {
    in_mid_burst(|Call { bob, bearer, stranger, .. }| {
        let (group, subchannel) = (bob.group(), bearer.subchannels[0]);
        for (to, port) in [
            (address(&group["voice_address"]), "voice"),
            (address(&group["floor_address"]), "floor"),
            (bearer.general_purpose, "multicast"),
            (subchannel, "multicast"),
            ((subchannel.ip(), subchannel.port() + 1).into(), "multicast"),
        ] {
            send_and_count(stranger, to, &bob.api, "ue_agent_dropped_packets_total", port);
        }
    });
}

#[test]
fn talkers_rtp_in_drops_them() {
    in_mid_burst(|Call { alice, stranger, .. }| {
        let metric = "ue_agent_dropped_packets_total";
        send_and_count(stranger, alice.rtp_in, &alice.api, metric, "rtp_in");
    });
}

#[test]
fn servers_sip_ports_drop_them() {
    in_mid_burst(|Call { bmsc, carol, stranger, .. }| {
        let invite = || carol.invite("fire", "chat", "mc_priority=5").to_string().into_bytes();
        let (in_head, in_body) = (invite()[..100].to_vec(), invite()[..700].to_vec());
        let counted = |metric: &str, what: String, send: &dyn Fn()| {
            let before = bmsc.api.metric(metric, &[]);
            send();
            wait_until(&what, || bmsc.api.metric(metric, &[]) > before);
        };
        for bytes in [garbage(), in_head, in_body, vec![b'A'; 65_000]] {
            let what = |transport| format!("{} bytes by {transport} to be counted", bytes.len());
            let by_udp = || stranger.send(&bytes, bmsc.sip("udp"));
            counted("bmsc_sip_malformed_total", what("UDP"), &by_udp);
            let by_tcp = || drop(send_by_tcp(&bytes, bmsc.sip("tcp")));
            counted("bmsc_sip_malformed_total", what("TCP"), &by_tcp);
        }
        let huge = carol.request("OPTIONS", "sip:mcptt@example.org");
        let huge = huge.with_body(&[("text/plain", &"A".repeat(100_000))]).to_string();
        let by_tcp = || drop(send_by_tcp(huge.as_bytes(), bmsc.sip("tcp")));
        counted("bmsc_sip_oversized_total", "a huge request to be counted".to_owned(), &by_tcp);
        carol.expect_ok(&carol.request("OPTIONS", "sip:mcptt@example.org"));
    });
}

#[test]
fn servers_quic_port_drops_them() {
    in_mid_burst(|Call { bmsc, stranger, .. }| {
        let mut initial = vec![0xc0, 0, 0, 0, 1, 8, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0x44, 0x9e];
        initial.resize(1200, 0x55);
        let counted = || bmsc.api.metric("bmsc_sip_malformed_total", &[]);
        assert_eq!(counted(), 0, "Alice's QUIC is sound");
        let packets = bad_media().into_iter().chain([initial[..40].to_vec()]);
        for (packet, total) in packets.zip(1..) {
            stranger.send(&packet, bmsc.sip("quic"));
            wait_until(&format!("{} bytes to be counted", packet.len()), || counted() == total);
        }
        // Its header is sound, so only quinn can tell that it is false, and it does not always say.
        stranger.send(&initial, bmsc.sip("quic"));
        Agent::join(bmsc, "dave", json!({})).process.stop();
        wait_until("dave to have left", || bmsc.participant("fire", "dave").is_null());
    });
}

#[test]
fn http_ports_refuse_them() {
    in_mid_burst(|Call { bmsc, bob, .. }| {
        let huge = format!("GET /healthz HTTP/1.1\r\nX: {}\r\n\r\n", "A".repeat(1 << 20));
        for api in [&bmsc.api, &bob.api] {
            assert!(send_by_tcp(&garbage(), api.address).starts_with("HTTP/1.1 400"));
            for bytes in [b"GET /heal", huge.as_bytes()] {
                assert!(!send_by_tcp(bytes, api.address).contains("200 OK"));
            }
            assert_eq!(api.request("GET", "/healthz", b"").status, 200);
        }
        assert_eq!(bob.api.request("POST", "/v1/ptt/press", br#"{"group": "fi"#).status, 400);
    });
}
