//! Unicast sockets, on loopback.
#![cfg(test)]

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use mcptt_net::udp::{Dscp, Received, Socket};

const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn bind() -> Socket {
    Socket::bind(SocketAddr::new(LOCAL, 0), Dscp::VOICE).unwrap()
}

async fn receive(socket: &Socket, buffer: &mut [u8]) -> Received {
    let next = std::future::poll_fn(|cx| socket.poll_recv(cx, buffer));
    tokio::time::timeout(Duration::from_secs(10), next).await.unwrap().unwrap()
}

#[tokio::test]
async fn pair_is_an_even_port_and_the_next_and_a_full_range_says_so() {
    let (even, odd) = Socket::bind_pair(LOCAL, None, Dscp::VOICE).unwrap();
    let port = even.local_addr().port();
    assert_eq!((port % 2, odd.local_addr().port()), (0, port + 1));
    let range = format!("{}-{}", port - 1, port + 1).parse().unwrap();
    let error = Socket::bind_pair(LOCAL, Some(range), Dscp::VOICE).unwrap_err();
    assert!(error.to_string().ends_with("widen the range"), "{error}");
    let (even, _) =
        Socket::bind_pair("127.0.0.77".parse().unwrap(), Some(range), Dscp::VOICE).unwrap();
    assert_eq!(even.local_addr().port(), port);
}

#[tokio::test]
async fn datagram_one_byte_too_long_is_told_from_one_that_just_fits() {
    let (sender, receiver) = (bind(), bind());
    let (from, mut buffer) = (sender.local_addr(), [0; 100]);
    assert_eq!(receiver.try_recv(&mut buffer).unwrap(), None);
    for len in [101, 100, 0] {
        sender.send_to(&vec![7; len], receiver.local_addr()).unwrap();
        let expected =
            if len > 100 { Received::Oversized { from } } else { Received::Packet { len, from } };
        assert_eq!(receive(&receiver, &mut buffer).await, expected);
    }
}

#[tokio::test]
async fn bad_destinations_are_counted_and_all_the_others_get_one_copy() {
    let (sender, mut buffer) = (bind(), [0; 16]);
    let listeners: Vec<_> = (0..300).map(|_| bind()).collect();
    let mut addresses: Vec<_> = listeners.iter().map(Socket::local_addr).collect();
    for position in [0, 10, 11, 255, 256, 305] {
        addresses.insert(position, SocketAddr::new(LOCAL, 0));
    }
    assert_eq!(sender.send_to_many(b"voice", addresses), 6);
    for listener in &listeners {
        assert_eq!(
            receive(listener, &mut buffer).await,
            Received::Packet { len: 5, from: sender.local_addr() }
        );
        assert_eq!(listener.try_recv(&mut buffer).unwrap(), None);
    }
}
