//! Bad input and overload are refused and counted, and others go on being served.

use std::sync::Arc;
use std::time::Duration;

use mcptt_net::sip::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::rig::*;

fn oversized() -> String {
    raw("MESSAGE", "big").replace("l: 0", "l: 70000") + &"x".repeat(70_000)
}

/// Everything that the server says on a connection that sends `text` and no more.
async fn say(server: &Server, transport: Transport, text: &str) -> String {
    let mut tcp = TcpStream::connect(server.address(transport)).await.unwrap();
    let _ = tcp.write_all(text.as_bytes()).await;
    let _ = tcp.shutdown().await;
    let mut heard = Vec::new();
    let _ = soon(tcp.read_to_end(&mut heard)).await;
    String::from_utf8_lossy(&heard).into_owned()
}

#[tokio::test]
async fn bad_datagrams_are_counted_and_refused_where_possible() {
    let mut server = Server::start();
    let wire = Wire::to(server.address(Transport::Udp)).await;
    wire.send("\u{0}\u{1}garbage").await;
    let good = raw("OPTIONS", "1");
    for bad in [good.replace("l: 0", "l: 9"), good.replace("1 OPTIONS", "1 BYE")] {
        wire.send(&bad).await;
        wire.expect("SIP/2.0 400").await;
    }
    assert_eq!(server.endpoint.counters().malformed, 3);
    server.exchange(&server.client(Transport::Udp).await, request(Method::Options)).await;
}

#[tokio::test]
async fn bad_streams_are_closed_and_counted_while_a_good_one_goes_on() {
    let mut server = Server::start();
    let good = server.client(Transport::Tcp).await;
    assert_eq!(say(&server, Transport::Tcp, "\r\n\r\n").await, "\r\n");
    assert_eq!(say(&server, Transport::Tcp, "garbage\r\n\r\n").await, "");
    assert_eq!(say(&server, Transport::Tcp, &raw("OPTIONS", "1")[..50]).await, "");
    let unframed = raw("OPTIONS", "2").replace("l: 0\r\n", "");
    assert!(say(&server, Transport::Tcp, &unframed).await.starts_with("SIP/2.0 400"));
    assert!(say(&server, Transport::Tcp, &oversized()).await.starts_with("SIP/2.0 413"));
    say(&server, Transport::Tls, &raw("OPTIONS", "3")).await;
    eventually(|| server.endpoint.counters().malformed == 4).await;
    assert_eq!(server.endpoint.counters().oversized, 1);
    server.exchange(&good, request(Method::Options)).await;
}

#[tokio::test]
async fn bad_quic_streams_leave_their_connection_usable() {
    let mut server = Server::start();
    let mut tls = (*server.trust.client_config()).clone();
    tls.alpn_protocols = vec![b"sip/2".to_vec()];
    let crypto = quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap();
    let quic = quinn::Endpoint::client("127.0.0.1:0".parse().unwrap()).unwrap();
    let (config, at) =
        (quinn::ClientConfig::new(Arc::new(crypto)), server.address(Transport::Quic));
    let connection = quic.connect_with(config, at, "localhost").unwrap().await.unwrap();
    let say = async |text: &str| {
        let (mut send, mut receive) = connection.open_bi().await.unwrap();
        let _ = send.write_all(text.as_bytes()).await;
        drop(send);
        String::from_utf8(soon(receive.read_to_end(4096)).await.unwrap()).unwrap()
    };
    assert_eq!(say("garbage").await, "");
    assert!(say(&raw("OPTIONS", "1").replace("l: 0", "l: 9")).await.starts_with("SIP/2.0 400"));
    assert!(say(&oversized()).await.starts_with("SIP/2.0 413"));
    let counters = server.endpoint.counters();
    assert_eq!((counters.malformed, counters.oversized), (2, 1));
    let (good, answer) = (raw("OPTIONS", "2"), async {
        server.next().await.respond(Response::new(200));
    });
    assert!(tokio::join!(say(&good), answer).0.starts_with("SIP/2.0 200"));
}

#[tokio::test]
async fn quic_client_passes_over_stray_datagrams_of_any_size() {
    let mut server = Server::start();
    let client = server.client(Transport::Quic).await;
    let stranger = Wire::to(client.peer.local()).await;
    for size in [0, 1, 1200, 60_000] {
        stranger.send(&"x".repeat(size)).await;
        server.exchange(&client, request(Method::Options)).await;
    }
}

#[tokio::test]
async fn request_beyond_the_pending_limit_gets_503_until_there_is_room() {
    let mut server = Server::with("127.0.0.1:0", |c| c.limits.max_pending = 1);
    let client = server.client(Transport::Quic).await;
    let _first = client.send(request(Method::Message));
    let held = server.next().await;
    let refusal = soon(client.send(request(Method::Message))).await.unwrap();
    assert_eq!(refusal.status(), 503);
    assert!(refusal.header("Retry-After").is_some());
    drop(held);
    server.exchange(&client, request(Method::Message)).await;
}

#[tokio::test]
async fn connection_beyond_the_limit_is_refused() {
    let mut server = Server::with("127.0.0.1:0", |c| c.limits.max_connections = 1);
    let first = server.client(Transport::Quic).await;
    for transport in [Transport::Tls, Transport::Quic] {
        let target = server.endpoint.target(transport).unwrap();
        assert!(Client::of(&target, &server.trust).await.is_err());
    }
    assert!(server.endpoint.counters().refused_connections >= 2);
    server.exchange(&first, request(Method::Options)).await;
}

#[tokio::test]
async fn idle_stranger_is_closed_but_a_registered_client_is_not() {
    let limit = Duration::from_millis(1500);
    let mut server = Server::with("127.0.0.1:0", |c| c.limits.stranger_timeout = limit);
    let registered = server.client(Transport::Tcp).await;
    server.exchange(&registered, request(Method::Register)).await;
    for stranger in [server.client(Transport::Tcp).await, server.client(Transport::Quic).await] {
        soon(stranger.peer.closed()).await;
    }
    server.exchange(&registered, request(Method::Options)).await;
}

#[tokio::test]
async fn message_that_never_ends_loses_its_connection() {
    let limit = Duration::from_millis(50);
    let server = Server::with("127.0.0.1:0", |c| c.limits.slow_timeout = limit);
    let mut tcp = TcpStream::connect(server.address(Transport::Tcp)).await.unwrap();
    tcp.write_all(b"INVITE sip:").await.unwrap();
    assert_eq!(soon(tcp.read(&mut [0])).await.unwrap(), 0);
    assert_eq!(server.endpoint.counters().timed_out, 1);
}

#[tokio::test]
async fn own_request_that_is_too_large_or_finds_the_queue_full_fails_at_once() {
    let server = Server::start();
    let client = server.client(Transport::Tcp).await;
    let huge = request(Method::Message).with_body("text/plain", vec![0; limits::MAX_MESSAGE]);
    assert!(matches!(client.send(huge).await, Err(Error::TooLarge(_))));
    // This runtime has one thread, so nothing is written until the test awaits.
    for _ in 0..limits::MAX_WRITE_QUEUE {
        client.send(request(Method::Options));
    }
    assert!(matches!(client.send(request(Method::Options)).await, Err(Error::Congested)));
}
