//! Calls between two endpoints, on each transport.

use mcptt_net::sip::*;

use crate::rig::*;

#[tokio::test]
async fn call_is_set_up_refreshed_and_ended_by_the_server() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        for transport in Transport::ALL {
            let mut server = Server::with(address, |_| {});
            let mut client = server.client(transport).await;
            let invite = request(Method::Invite).with_body("application/sdp", "v=0\r\n");
            let answer = client.send(invite.with_mcptt_accept_contact());

            let incoming = server.next().await;
            assert_eq!(incoming.peer.local(), server.address(transport));
            assert_eq!(incoming.peer.remote(), client.peer.local());
            assert_eq!(incoming.request.body(), "v=0\r\n");
            assert_eq!(incoming.request.header("contact").unwrap(), mcptt_contact(ALICE));
            assert!(incoming.request.headers("Accept-Contact").eq(MCPTT_ACCEPT_CONTACT));
            let focus = mcptt_contact(&incoming.peer.contact_uri("call-1"));
            let mut served = Dialog::accept(&incoming, &focus).unwrap();
            incoming.progress(served.response(180));
            let ack = soon(incoming.respond(served.response(200))).await.unwrap();
            assert_eq!(ack.dialog_id().as_ref(), Some(served.id()));

            let (ok, contact) = (soon(answer).await.unwrap(), "<sip:alice@moved.invalid>");
            let mut call = Dialog::establish(&ok, client.peer.clone(), contact).unwrap();
            let overtaken = call.request(Method::Update);
            let answer = client.send(call.request(Method::Invite));
            let incoming = server.next().await;
            served.receive(&incoming.request).unwrap();
            assert_eq!(soon(incoming.respond(served.response(200))).await.unwrap().cseq(), 3);
            assert!(soon(answer).await.unwrap().is_success());
            assert_eq!(served.receive(&overtaken).unwrap_err().status(), 500);

            let bye = served.request(Method::Bye);
            let answer = server.endpoint.request(served.peer(), bye);
            let incoming = soon(client.requests.recv()).await.unwrap();
            assert_eq!(incoming.request.uri(), "sip:alice@moved.invalid");
            call.receive(&incoming.request).unwrap();
            incoming.respond(Response::new(200));
            assert!(soon(answer).await.unwrap().is_success());
            if transport != Transport::Udp {
                eventually(|| server.endpoint.counters().transactions == 0).await;
            }
        }
    }
}

#[tokio::test]
async fn cancelled_invite_gets_487_and_can_no_longer_be_accepted() {
    for transport in Transport::ALL {
        let mut server = Server::start();
        let client = server.client(transport).await;
        let answer = client.send(request(Method::Invite));
        answer.cancel();
        let incoming = server.next().await;
        soon(incoming.cancelled()).await;
        assert!(matches!(incoming.respond(Response::new(200)).await, Err(Error::Cancelled)));
        assert_eq!(soon(answer).await.unwrap().status(), 487);
    }
}

#[tokio::test]
async fn call_that_is_accepted_after_the_caller_lost_interest_is_hung_up() {
    let mut server = Server::start();
    let client = server.client(Transport::Tcp).await;
    let answer = client.send(request(Method::Invite));
    let incoming = server.next().await;
    let served = Dialog::accept(&incoming, "<sip:call@example.org>").unwrap();
    drop(answer);
    soon(incoming.respond(served.response(200))).await.unwrap();
    let bye = server.next().await.request;
    assert_eq!((bye.method(), bye.dialog_id().as_ref()), (&Method::Bye, Some(served.id())));
}

#[tokio::test]
async fn request_dropped_by_the_user_gets_500() {
    for transport in Transport::ALL {
        let mut server = Server::start();
        let client = server.client(transport).await;
        let answer = client.send(request(Method::Invite));
        drop(server.next().await);
        assert_eq!(soon(answer).await.unwrap().status(), 500);
    }
}

#[tokio::test]
async fn each_side_follows_the_recorded_route_in_its_own_direction() {
    let mut server = Server::start();
    let client = server.client(Transport::Tcp).await;
    let hops = ["<sip:far.invalid;lr=on;ftag=1>", "<sip:near.invalid;lr>"];
    let answer = client.send(request(Method::Invite).with("Record-Route", hops.join(",")));
    let incoming = server.next().await;
    let mut served = Dialog::accept(&incoming, "<sip:call@example.org>").unwrap();
    let ack = soon(incoming.respond(served.response(200))).await.unwrap();
    assert!(ack.list("Route").eq(hops.into_iter().rev()));
    assert_eq!(ack.uri(), "sip:call@example.org");
    assert!(served.request(Method::Bye).list("Route").eq(hops));
    assert!(soon(answer).await.unwrap().is_success());
}

#[tokio::test]
async fn many_calls_at_once_arrive_in_order_and_are_all_acknowledged() {
    for transport in [Transport::Tcp, Transport::Quic] {
        let mut server = Server::start();
        let client = server.client(transport).await;
        let invite = |n| client.send(request(Method::Invite).with("Subject", n));
        let answers: Vec<_> = (0..200).map(invite).collect();
        let mut acks = Vec::new();
        for n in 0..200 {
            let incoming = server.next().await;
            if n < limits::MAX_QUIC_STREAMS {
                assert_eq!(incoming.request.header("Subject").unwrap(), n.to_string());
            }
            acks.push(incoming.respond(Response::new(200).with("Contact", "<sip:c@example.org>")));
        }
        for (answer, ack) in answers.into_iter().zip(acks) {
            assert!(soon(answer).await.unwrap().is_success());
            soon(ack).await.unwrap();
        }
    }
}

#[tokio::test]
async fn large_request_to_a_udp_target_goes_by_tcp_if_there_is_a_listener() {
    let large = || request(Method::Message).with_body("text/plain", vec![b'x'; 5000]);
    let mut server = Server::start();
    let client = server.client(Transport::Udp).await;
    assert_eq!(server.exchange(&client, large()).await.transport(), Transport::Tcp);
    let small = server.exchange(&client, request(Method::Message)).await;
    assert_eq!(small.transport(), Transport::Udp);

    let mut server = Server::with("127.0.0.2:0", |c| (c.tcp, c.tls) = (None, None));
    let client = server.client(Transport::Udp).await;
    assert_eq!(server.exchange(&client, large()).await.transport(), Transport::Udp);
}
