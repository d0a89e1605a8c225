//! Transactions against a hand-driven UDP peer that misses and repeats messages.

use std::time::Duration;

use mcptt_net::sip::*;

use crate::rig::*;

#[tokio::test]
async fn ok_is_repeated_until_its_ack_and_a_repeated_invite_is_not_a_new_call() {
    let mut server = Server::start();
    let wire = Wire::to(server.address(Transport::Udp)).await;
    wire.send(&raw("INVITE", "1")).await;
    let trying = wire.expect("SIP/2.0 100").await;
    let port = wire.0.local_addr().unwrap().port();
    assert!(trying.contains(&format!(";rport={port};received=127.0.0.1")), "{trying}");
    wire.send(&raw("INVITE", "1")).await;
    wire.expect("SIP/2.0 100").await;

    let ack = server.next().await.respond(Response::new(200));
    assert_eq!(wire.expect("SIP/2.0 200").await, wire.expect("SIP/2.0 200").await);
    wire.send(&(raw("ACK", "2").replace("l: 0", "l: 3") + "v=0")).await;
    assert_eq!(soon(ack).await.unwrap().body(), "v=0");
    assert!(server.requests.is_empty());
}

#[tokio::test]
async fn user_hears_that_no_ack_and_no_answer_came() {
    let mut server = Server::with("127.0.0.1:0", |c| c.t1 = Duration::from_millis(5));
    let wire = Wire::to(server.address(Transport::Udp)).await;
    wire.send(&raw("INVITE", "1")).await;
    let incoming = server.next().await;
    let answer = server.endpoint.request(&incoming.peer, request(Method::Options));
    assert!(matches!(soon(incoming.respond(Response::new(200))).await, Err(Error::Timeout)));
    assert!(matches!(soon(answer).await, Err(Error::Timeout)));
    eventually(|| server.endpoint.counters().transactions == 0).await;
}

#[tokio::test]
async fn invite_is_repeated_until_answered_and_every_copy_of_the_answer_is_acknowledged() {
    for status in ["200 OK", "486 Busy Here"] {
        let wire = Wire::unconnected().await;
        let target = Target::new(Transport::Udp, wire.0.local_addr().unwrap());
        let client = Client::of(&target, &mcptt_net::tls::Trust::anyone()).await.unwrap();
        wire.0.connect(client.peer.local()).await.unwrap();
        let answer = client.send(request(Method::Invite));
        let invite = wire.expect("INVITE").await;
        assert_eq!(wire.expect("INVITE").await, invite);
        let headers = invite.split_once("\r\n").unwrap().1;
        let headers = headers.replace(&format!("<{SERVICE}>"), &format!("<{SERVICE}>;tag=b"));
        for _ in 0..2 {
            wire.send(&format!("SIP/2.0 {status}\r\n{headers}")).await;
            assert!(wire.expect("ACK").await.contains(";tag=b"));
        }
        assert_eq!(soon(answer).await.unwrap().status().to_string(), status[..3]);
    }
}

#[tokio::test]
async fn unknown_cancel_gets_481_and_a_ping_gets_a_pong() {
    let server = Server::start();
    let wire = Wire::to(server.address(Transport::Udp)).await;
    wire.send(&raw("CANCEL", "1")).await;
    wire.expect("SIP/2.0 481").await;
    wire.send("\r\n\r\n").await;
    assert_eq!(wire.expect("\r\n").await, "\r\n");
    assert_eq!(server.endpoint.counters().malformed, 0);
}

#[tokio::test]
async fn wildcard_listener_answers_from_the_address_that_was_asked() {
    for wildcard in ["0.0.0.0:0", "[::]:0"] {
        let mut server = Server::with(wildcard, |c| (c.tcp, c.tls, c.quic) = (None, None, None));
        let asked = ([127, 0, 0, 9], server.address(Transport::Udp).port()).into();
        let client = Client::of(&Target::new(Transport::Udp, asked), &server.trust).await.unwrap();
        assert_eq!(server.exchange(&client, request(Method::Register)).await.local(), asked);
    }
}
