//! Connections that move, die and close, and whom a client trusts.

use std::os::unix::fs::PermissionsExt;

use mcptt_net::sip::*;
use mcptt_net::tls::{Identity, Trust};

use crate::rig::*;

#[tokio::test]
async fn quic_connection_survives_a_new_client_address() {
    let mut server = Server::start();
    let client = server.client(Transport::Quic).await;
    let before = server.exchange(&client, request(Method::Register)).await;
    client.peer.rebind(Some([127, 0, 0, 7].into())).unwrap();
    assert_eq!(server.exchange(&client, request(Method::Options)).await, before);
    assert_eq!(before.remote(), client.peer.local());
    assert_eq!(before.remote().ip().to_string(), "127.0.0.7");
}

#[tokio::test]
async fn quic_client_reaches_an_ipv4_server_by_its_mapped_address() {
    let (dir, host) = (tempfile::tempdir().unwrap(), "::ffff:127.0.0.1");
    let identity = Identity::load_or_generate(dir.path(), &[host]).unwrap();
    let trust = Trust::ca_file(&dir.path().join("cert.pem")).unwrap();
    let mut server = Server::with("127.0.0.1:0", |config| config.identity = Some(identity));
    let target = format!("quic://[{host}]:{}", server.address(Transport::Quic).port());
    let client = soon(Client::of(&target.parse().unwrap(), &trust)).await.unwrap();
    server.exchange(&client, request(Method::Options)).await;
}

#[tokio::test]
async fn quic_client_notices_a_server_that_falls_silent() {
    let server = Server::start();
    let (front, back) =
        (Wire::unconnected().await, Wire::to(server.address(Transport::Quic)).await);
    let target = Target::new(Transport::Quic, front.0.local_addr().unwrap());
    let relay = async {
        let (mut up, mut down, mut client) = ([0; 2048], [0; 2048], None);
        loop {
            tokio::select! {
                Ok((length, from)) = front.0.recv_from(&mut up) => {
                    client = Some(from);
                    back.0.send(&up[..length]).await.unwrap();
                }
                Ok(length) = back.0.recv(&mut down) => {
                    front.0.send_to(&down[..length], client.unwrap()).await.unwrap();
                }
            }
        }
    };
    let client = tokio::select! {
        client = Client::of(&target, &server.trust) => client.unwrap(),
        never = relay => never,
    };
    assert!(matches!(soon(client.send(request(Method::Options))).await, Err(Error::Closed)));
}

#[tokio::test]
async fn dropping_a_client_closes_its_connection_and_cancels_its_invite() {
    for transport in [Transport::Tcp, Transport::Tls, Transport::Quic] {
        let mut server = Server::start();
        let Client { endpoint, mut requests, peer } = server.client(transport).await;
        let answer = endpoint.request(&peer, request(Method::Invite));
        let incoming = server.next().await;
        drop(endpoint);
        soon(incoming.peer.closed()).await;
        soon(incoming.cancelled()).await;
        assert!(matches!(soon(answer).await, Err(Error::Closed)));
        assert!(soon(requests.recv()).await.is_none());
        eventually(|| server.endpoint.counters().connections == 0).await;
    }
}

#[tokio::test]
async fn closed_server_tells_its_clients_and_frees_its_ports_even_while_peers_are_held() {
    // An address of its own, so that no other test can take a port in between.
    let mut server = Server::with("127.0.0.3:0", |_| {});
    let mut held = Vec::new();
    for transport in Transport::ALL {
        let target = server.endpoint.target(transport).unwrap();
        let client = Client::of(&target, &Trust::anyone()).await.unwrap();
        held.push((server.exchange(&client, request(Method::Register)).await, client));
    }
    soon(server.endpoint.close()).await;
    for (_, client) in &held {
        assert!(matches!(soon(client.send(request(Method::Options))).await, Err(Error::Closed)));
    }
    let [udp, tcp, tls, quic] = Transport::ALL.map(|transport| Some(server.address(transport)));
    let identity = Some(server.identity);
    Endpoint::bind(Config { udp, tcp, tls, quic, identity, ..Config::default() }).unwrap();
}

#[tokio::test]
async fn client_reaches_its_server_by_name_and_refuses_another_certificate() {
    let (server, other) = (Server::start(), Server::start());
    for transport in [Transport::Tls, Transport::Quic] {
        let port = server.address(transport).port();
        let target = format!("{transport}://localhost:{port}").parse().unwrap();
        Client::of(&target, &server.trust).await.unwrap();
        let target = server.endpoint.target(transport).unwrap();
        let refusal = Client::of(&target, &other.trust).await.err().unwrap().to_string();
        assert!(refusal.contains("certificate"), "{refusal}");
    }
}

#[test]
fn generated_certificate_is_kept_until_its_names_no_longer_fit() {
    let dir = tempfile::tempdir().unwrap();
    let certificate = |names: &[&str]| {
        Identity::load_or_generate(dir.path(), names).unwrap();
        std::fs::read(dir.path().join("cert.pem")).unwrap()
    };
    let first = certificate(&["localhost", "::1"]);
    assert_eq!(certificate(&["::1"]), first);
    assert_ne!(certificate(&["127.0.0.1"]), first);
    let key = std::fs::metadata(dir.path().join("key.pem")).unwrap();
    assert_eq!(key.permissions().mode() & 0o777, 0o600);
}

#[test]
fn operators_own_certificate_is_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let own = rcgen::generate_simple_self_signed(["own.example.org".to_owned()]).unwrap();
    std::fs::write(dir.path().join("cert.pem"), own.cert.pem()).unwrap();
    let error = Identity::load_or_generate(dir.path(), &["localhost"]).unwrap_err();
    assert!(error.to_string().contains("does not cover localhost"), "{error}");
    assert_eq!(std::fs::read_to_string(dir.path().join("cert.pem")).unwrap(), own.cert.pem());
}

#[tokio::test]
async fn quic_peer_that_needs_them_gets_all_its_streams_and_none_is_left_behind() {
    let mut server = Server::start();
    let client = server.client(Transport::Quic).await;
    let (mut answers, mut waiting) = (Vec::new(), Vec::new());
    for _ in 0..limits::MAX_QUIC_STREAMS {
        answers.push(client.send(request(Method::Message)));
    }
    for _ in &answers {
        waiting.push(server.next().await);
    }
    waiting.into_iter().for_each(|incoming| drop(incoming.respond(Response::new(200))));
    assert_eq!(server.endpoint.counters().transactions, 0);
    for answer in answers {
        assert_eq!(soon(answer).await.unwrap().status(), 200);
    }
}
