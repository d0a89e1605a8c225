//! Interfaces and multicast: on loopback, and in a network namespace where more is needed.
#![cfg(test)]

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

use mcptt_net::interface::{Changes, Interface, route_to};
use mcptt_net::multicast::{Egress, Marking, Membership};
use mcptt_net::udp::{Dscp, MAX_PACKET, Received, Socket};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use tokio::time::{sleep, timeout};

const DEADLINE: Duration = Duration::from_secs(15);
const MARKING: Marking = Marking { ttl: 9, dscp: Dscp::VOICE };

fn interface(name: &str) -> Interface {
    name.parse().unwrap()
}

fn egress(name: &str) -> Egress {
    Egress::on_interface(interface(name), MARKING)
}

fn join(name: &str, group: &str, port: u16) -> Membership {
    Membership::join(&interface(name), SocketAddr::new(group.parse().unwrap(), port), None).unwrap()
}

async fn next(membership: &Membership) -> (String, IpAddr) {
    let mut buffer = [0; MAX_PACKET];
    match timeout(DEADLINE, membership.recv(&mut buffer)).await.unwrap().unwrap() {
        Received::Packet { len, from } => {
            (String::from_utf8_lossy(&buffer[..len]).into_owned(), from.ip())
        }
        other => panic!("{other:?}"),
    }
}

async fn send_once_possible(egress: &mut Egress, text: &str, group: SocketAddr) {
    let sent = async {
        while !egress.send(text.as_bytes(), group) {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(DEADLINE, sent).await.unwrap();
}

/// True inside a private network namespace. Outside, it runs the calling test again in one.
fn in_namespace() -> bool {
    const INSIDE: &str = "MCPTT_TEST_IN_NAMESPACE";
    if std::env::var_os(INSIDE).is_some() {
        ip("link set lo up");
        return true;
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let probe = Command::new("unshare")
        .args(["-Urn", "sh", "-c", "ip link add type veth && ip tuntap add mode tun"])
        .output();
    if !probe.as_ref().is_ok_and(|output| output.status.success()) {
        let reason = format!("{test} needs `unshare -Urn`, `ip`, veth and TUN: {probe:?}");
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{reason}");
        // Unlike eprintln!, this is not captured by the test harness.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped: {reason}\n").as_bytes(),
        )
        .unwrap();
        return false;
    }
    let mut again = Command::new("unshare");
    again
        .arg("-Urn")
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", &test])
        .env(INSIDE, "1");
    let report = String::from_utf8(again.output().unwrap().stdout).unwrap();
    assert!(report.contains("ok. 1 passed"), "{report}");
    false
}

fn ip(arguments: &str) {
    assert!(
        Command::new("ip").args(arguments.split(' ')).status().unwrap().success(),
        "ip {arguments}"
    );
}

/// An interface with the addresses 10.9.`number`.1 and 2001:db8:`number`::1.
fn add(kind: &str, name: &str, number: u8) {
    if kind == "tun" {
        ip(&format!("tuntap add name {name} mode tun"));
    } else {
        ip(&format!("link add name {name} type veth peer name {name}-far"));
        ip(&format!("link set {name}-far up"));
    }
    ip(&format!("address add 10.9.{number}.1/24 dev {name}"));
    ip(&format!("address add 2001:db8:{number}::1/64 dev {name} nodad"));
    ip(&format!("link set {name} up"));
}

#[test]
fn loopback_is_found_by_name_by_any_127_address_and_by_route() {
    let lo = interface("lo").resolve().unwrap();
    assert_eq!(interface("127.4.5.6").resolve().unwrap().index, lo.index);
    assert_eq!(route_to("127.0.0.9:5060".parse().unwrap()).unwrap().1.index, lo.index);
    let error = interface("eht1").resolve().unwrap_err().to_string();
    assert!(error.starts_with("no interface \"eht1\" (this host has lo"), "{error}");
}

#[tokio::test]
async fn sixty_four_groups_share_a_port_with_no_crosstalk_and_each_member_hears_its_own() {
    let twin = join("lo", "239.77.0.0", 0);
    let members: Vec<_> =
        (0..64).map(|n| join("lo", &format!("239.77.0.{n}"), twin.group().port())).collect();
    let mut egress = egress("lo");
    for member in &members {
        assert!(egress.send(member.group().to_string().as_bytes(), member.group()));
    }
    for member in members.iter().chain([&twin]) {
        assert_eq!(
            next(member).await,
            (member.group().to_string(), egress.source(member.group().ip()).unwrap())
        );
    }
}

#[tokio::test]
async fn source_specific_member_does_not_hear_a_stranger() {
    let source = "127.0.0.2".parse().unwrap();
    let member =
        Membership::join(&interface("lo"), "232.77.0.1:0".parse().unwrap(), Some(source)).unwrap();
    assert!(egress("127.0.0.3").send(b"stranger", member.group()));
    assert!(egress("127.0.0.2").send(b"server", member.group()));
    assert_eq!(next(&member).await, ("server".to_owned(), source));
}

#[test]
fn packets_carry_the_configured_ttl_and_dscp() {
    let socket = UdpSocket::bind("239.77.1.1:0").unwrap();
    socket.join_multicast_v4(&[239, 77, 1, 1].into(), &[127, 0, 0, 1].into()).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    setsockopt(&socket, sockopt::Ipv4RecvTtl, &true).unwrap();
    setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap();
    assert!(egress("lo").send(b"voice", socket.local_addr().unwrap()));
    let (mut buffer, mut control) = ([0; 16], [0; 128]);
    let mut slices = [IoSliceMut::new(&mut buffer)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut slices, Some(&mut control), MsgFlags::empty())
            .unwrap();
    let fields: Vec<_> = message.cmsgs().unwrap().collect();
    assert_eq!(fields, [ControlMessageOwned::Ipv4Ttl(9), ControlMessageOwned::Ipv4Tos(46 << 2)]);
}

#[tokio::test]
async fn unicast_address_is_refused_as_a_group() {
    let address = "127.0.0.1:9".parse().unwrap();
    let error = Membership::join(&interface("lo"), address, None).unwrap_err();
    assert!(error.to_string().contains("not a multicast address"));
    let egress = egress("lo");
    assert!(!egress.clone().send(b"voice", address));
    assert_eq!(egress.failures(), 1);
}

#[tokio::test]
async fn same_group_on_another_interface_is_not_heard_whatever_the_routes_say() {
    if !in_namespace() {
        return;
    }
    add("veth", "wan", 1);
    add("veth", "radio", 2);
    ip("route add default dev wan");
    for group in ["239.1.1.1", "ff15::1", "ff12::1"] {
        let (wan, radio) = (join("wan", group, 4000), join("radio", group, 4000));
        for name in ["wan", "radio", "wan"] {
            send_once_possible(&mut egress(name), name, wan.group()).await;
        }
        assert_eq!(
            [next(&radio).await.0, next(&wan).await.0, next(&wan).await.0],
            ["radio", "wan", "wan"]
        );
    }
}

#[tokio::test]
async fn ipv6_member_with_a_source_does_not_hear_a_stranger() {
    if !in_namespace() {
        return;
    }
    add("veth", "radio", 1);
    ip("address add 2001:db8:1::2/64 dev radio nodad");
    let source = "2001:db8:1::2".parse().unwrap();
    let member =
        Membership::join(&interface("radio"), "[ff35::1]:0".parse().unwrap(), Some(source))
            .unwrap();
    send_once_possible(&mut egress("2001:db8:1::1"), "stranger", member.group()).await;
    send_once_possible(&mut egress("2001:db8:1::2"), "server", member.group()).await;
    assert_eq!(next(&member).await, ("server".to_owned(), source));
}

#[tokio::test]
async fn tun_interface_that_comes_late_and_is_made_again_is_picked_up_each_time() {
    if !in_namespace() {
        return;
    }
    add("veth", "wan", 1);
    ip("route add default dev wan");
    let group = "239.1.1.1:4000".parse().unwrap();
    let mut egress = egress("radio");
    for number in [2, 3] {
        let before = egress.failures();
        assert!(!egress.send(b"lost", group));
        assert_eq!(egress.failures(), before + 1);

        let mut changes = Changes::subscribe();
        add("tun", "radio", number);
        timeout(DEADLINE, changes.next()).await.unwrap();
        let member = join("radio", "239.1.1.1", 4000);
        send_once_possible(&mut egress, "back", group).await;
        assert_eq!(next(&member).await, ("back".to_owned(), IpAddr::from([10, 9, number, 1])));

        assert!(!member.is_stale());
        ip("link delete radio");
        assert!(member.is_stale());
    }
}

/// The kernel is the judge: it delivers a packet only if its lengths and checksums are right.
#[tokio::test]
async fn tunnelled_packet_reaches_a_member_when_a_bmsc_puts_it_on_the_link() {
    if !in_namespace() {
        return;
    }
    add("veth", "radio", 1);
    // Until the kernel has noticed the carrier, the far end drops what it is given.
    let far_end =
        || Command::new("ip").args(["link", "show", "radio-far"]).output().unwrap().stdout;
    let carrier = async {
        while !String::from_utf8_lossy(&far_end()).contains("state UP") {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(DEADLINE, carrier).await.unwrap();
    let bmsc = Socket::bind("127.0.0.1:0".parse().unwrap(), Dscp::VOICE).unwrap();
    let far = interface("radio-far").resolve().unwrap().index.get();
    let link = socket2::Socket::new(socket2::Domain::PACKET, socket2::Type::RAW, None).unwrap();
    let addresses = nix::ifaddrs::getifaddrs()
        .unwrap()
        .filter_map(|entry| entry.address?.as_link_addr().copied());
    let far = addresses.into_iter().find(|address| address.ifindex() == far as usize).unwrap();

    for (source, group, ether_type, start, ttl_at) in [
        ("10.9.1.7", "239.1.1.1", [0x08, 0x00], [0x45, 0xb8], 8),
        ("2001:db8:1::7", "ff15::1", [0x86, 0xdd], [0x6b, 0x80], 7),
    ] {
        let (source, member) = (source.parse().unwrap(), join("radio", group, 4000));
        // Shows that the link is ready to carry this family.
        send_once_possible(&mut egress("radio"), "ready", member.group()).await;
        assert_eq!(next(&member).await.0, "ready");

        let mut egress = Egress::tunnel(bmsc.local_addr(), source, MARKING);
        for text in ["odd", "even"] {
            assert!(egress.send(text.as_bytes(), member.group()));
            let mut packet = [0; MAX_PACKET];
            let received = timeout(DEADLINE, bmsc.recv(&mut packet)).await.unwrap().unwrap();
            let Received::Packet { len, .. } = received else { panic!("{received:?}") };
            assert_eq!((&packet[..2], packet[ttl_at]), (&start[..], 9));
            let frame = [&[0xff; 6][..], &[2; 6], &ether_type, &packet[..len]].concat();
            nix::sys::socket::sendto(link.as_raw_fd(), &frame, &far, MsgFlags::empty()).unwrap();
            assert_eq!(next(&member).await, (text.to_owned(), source));
        }
        assert!(!egress.send(&vec![0; 65_530], member.group()));
    }
}
