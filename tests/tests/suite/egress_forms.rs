//! Each way that a bearer leaves the server, from the talker's `rtp_in` to the listener's `rtp_out`.

use std::net::UdpSocket;
use std::process::Command;

use end_to_end::{Burst, Process, Site, Value, have, in_own_network, json, shell, skip};

/// Stands where the radio would. It makes the TUN interfaces that it is given, and carries IPv4
/// packets into the last: from the first, or if there is only one, out of an MB2-U tunnel.
const CARRIER: &str = r#"
import fcntl, os, socket, struct, sys
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
def tun(name):
    fd = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name.encode(), TUN_WITHOUT_HEADER))
    return fd
ends = [tun(name) for name in sys.argv[1:]]
if len(ends) == 1:
    tunnel = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    tunnel.bind(("127.0.0.1", 47000))
    ends.insert(0, tunnel.fileno())
print("ready", file=sys.stderr, flush=True)
while True:
    packet = os.read(ends[0], 2048)
    if packet[0] >> 4 == 4:
        os.write(ends[1], packet)
"#;

fn can_make_tuns() -> bool {
    let device = std::fs::File::options().read(true).write(true).open("/dev/net/tun");
    device.inspect_err(|error| skip(&format!("/dev/net/tun: {error}"))).is_ok()
        && have(&["python3"])
}

fn carry_to_tun_srsue(site: &Site, from: &[&str]) -> Process {
    let mut python = Command::new("python3");
    let mut carrier =
        Process::spawn("carrier", python.args(["-c", CARRIER]).args(from).arg("tun_srsue"));
    carrier.wait_for_log("ready");
    shell(&format!("ip link set tun_srsue netns {}", site.ue.path()));
    site.ue.shell("ip address add 172.16.0.2/24 dev tun_srsue; ip link set tun_srsue up");
    carrier
}

fn whole_burst_by_mbms(site: &Site, bearer: Value, interface: &str, meanwhile: impl FnOnce()) {
    let bmsc = Site::bmsc_with_bearer(bearer);
    let bob = site.listener(&bmsc, "bob", json!({"multicast": {"interface": interface}}));
    let burst = Burst::begin(&bmsc);
    burst.until_played(&bob, "mbms");
    meanwhile();
    burst.until_played(&bob, "mbms");
    burst.end_whole(&[&bob]);
    assert_eq!(bob.api.metric("ue_agent_dropped_packets_total", &[r#"reason="malformed""#]), 0);
}

#[test]
fn ipv6_carries_the_signalling_the_voice_and_the_bearer() {
    in_own_network(|| {
        let site = Site::without_radio();
        site.ue.cable(("wan6", "fd77:1::1/64"), ("wan6", "fd77:1::2/64"));
        site.ue.cable(("radio", "fd77:2::1/64"), ("radio", "fd77:2::2/64"));
        let bmsc = Site::bmsc(json!({
            "sip": {"quic": "[fd77:1::1]:5061"},
            "media": {"address": "fd77:1::1"},
            "bearers": [Site::bearer(json!({
                "general_purpose": "[ff35::8000:1]:40000",
                "subchannels": ["[ff35::8000:2]:40002"],
                "source_specific": true,
            }))],
        }));
        let bob = site.listener(&bmsc, "bob", json!({}));
        let burst = Burst::begin(&bmsc);
        burst.until_played(&bob, "mbms");
        shell("ip link set radio down");
        burst.until_played(&bob, "unicast");
        burst.end_whole(&[&bob]);
    });
}

#[test]
fn source_specific_join_names_the_server_and_lets_no_other_sender_in() {
    in_own_network(|| {
        let site = Site::with_radio();
        shell("ip address add 10.1.0.9/24 dev radio");
        let bearer = json!({
            "general_purpose": "232.1.0.1:40000",
            "subchannels": ["232.1.0.2:40002"],
            "source_specific": true,
        });
        whole_burst_by_mbms(&site, bearer, "radio", || {
            let filters = site.ue.shell("cat /proc/net/mcfilter");
            for group in ["0xe8010001", "0xe8010002"] {
                assert!(filters.contains(&format!("{group} 0x0a010001")), "{filters}");
            }
            let stranger = UdpSocket::bind("10.1.0.9:0").unwrap();
            stranger.send_to(b"malformed, if it got in", "232.1.0.2:40002").unwrap();
        });
    });
}

#[test]
fn tun_of_an_mbms_gateway_carries_the_bearer_to_the_tun_of_a_ue() {
    if !can_make_tuns() {
        return;
    }
    in_own_network(|| {
        let site = Site::without_radio();
        let _carrier = carry_to_tun_srsue(&site, &["sgi_mb"]);
        shell("ip address add 172.16.0.254/32 dev sgi_mb; ip link set sgi_mb up");
        whole_burst_by_mbms(&site, json!({"interface": "sgi_mb"}), "tun_srsue", || {});
    });
}

#[test]
fn packets_out_of_the_mb2u_tunnel_are_ones_that_a_ue_takes_as_they_are() {
    if !can_make_tuns() {
        return;
    }
    in_own_network(|| {
        let site = Site::without_radio();
        let _carrier = carry_to_tun_srsue(&site, &[]);
        let mb2u = json!({"to": "127.0.0.1:47000", "source": "172.16.0.254"});
        let bearer = json!({"interface": null, "mb2u": mb2u, "source_specific": true});
        whole_burst_by_mbms(&site, bearer, "tun_srsue", || {});
    });
}
