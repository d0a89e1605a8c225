//! A server on every transport, its clients, and a hand-driven UDP peer.

use std::net::SocketAddr;
use std::time::Duration;

use mcptt_net::sip::*;
use mcptt_net::tls::{Identity, Trust};
use tokio::net::UdpSocket;

pub(crate) const ALICE: &str = "sip:alice@example.org";
pub(crate) const SERVICE: &str = "sip:mcptt@example.org";

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(20), future).await.expect("in time")
}

pub(crate) async fn eventually(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

pub(crate) fn request(method: Method) -> Request {
    Request::new(method, SERVICE, ALICE, SERVICE).with("Contact", mcptt_contact(ALICE))
}

pub(crate) struct Server {
    pub(crate) endpoint: Endpoint,
    pub(crate) requests: Requests,
    pub(crate) identity: Identity,
    pub(crate) trust: Trust,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::with("127.0.0.1:0", |_| {})
    }

    pub(crate) fn with(address: &str, adjust: impl FnOnce(&mut Config)) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let names = ["127.0.0.1", "::1", "localhost"];
        let identity = Identity::load_or_generate(dir.path(), &names).unwrap();
        let trust = Trust::ca_file(&dir.path().join("cert.pem")).unwrap();
        let at = Some(address.parse().unwrap());
        let mut config = Config { udp: at, tcp: at, tls: at, quic: at, ..Config::default() };
        config.identity = Some(identity.clone());
        adjust(&mut config);
        let (endpoint, requests) = Endpoint::bind(config).unwrap();
        Self { endpoint, requests, identity, trust }
    }

    pub(crate) fn address(&self, transport: Transport) -> SocketAddr {
        self.endpoint.local_addr(transport).unwrap()
    }

    pub(crate) async fn client(&self, transport: Transport) -> Client {
        Client::of(&self.endpoint.target(transport).unwrap(), &self.trust).await.unwrap()
    }

    pub(crate) async fn next(&mut self) -> Incoming {
        soon(self.requests.recv()).await.unwrap()
    }

    /// One request answered with 200; gives the server's view of the client.
    pub(crate) async fn exchange(&mut self, client: &Client, request: Request) -> Peer {
        let answer = client.send(request);
        let incoming = self.next().await;
        let peer = incoming.peer.clone();
        incoming.respond(Response::new(200));
        assert_eq!(soon(answer).await.unwrap().status(), 200);
        peer
    }
}

pub(crate) struct Client {
    pub(crate) endpoint: Endpoint,
    pub(crate) requests: Requests,
    pub(crate) peer: Peer,
}

impl Client {
    pub(crate) async fn of(target: &Target, trust: &Trust) -> Result<Self, Error> {
        let config = Config { trust: Some(trust.clone()), ..Config::default() };
        let (endpoint, requests) = Endpoint::bind(config)?;
        let peer = endpoint.connect(target).await?;
        Ok(Self { endpoint, requests, peer })
    }

    pub(crate) fn send(&self, request: Request) -> Outgoing {
        self.endpoint.request(&self.peer, request)
    }
}

/// A request as another vendor's client behind a NAT would write it.
pub(crate) fn raw(method: &str, branch: &str) -> String {
    format!(
        "{method} {SERVICE} SIP/2.0\r\nv: SIP/2.0/UDP ue.invalid:9;branch=z9hG4bK{branch};rport\r\n\
         f: <{ALICE}>;tag=a\r\nt: <{SERVICE}>\r\ni: call\r\nCSeq: 1 {method}\r\n\
         m: <{ALICE}>\r\nMax-Forwards: 70\r\nl: 0\r\n\r\n"
    )
}

pub(crate) struct Wire(pub(crate) UdpSocket);

impl Wire {
    pub(crate) async fn unconnected() -> Self {
        Self(UdpSocket::bind("127.0.0.1:0").await.unwrap())
    }

    pub(crate) async fn to(address: SocketAddr) -> Self {
        let wire = Self::unconnected().await;
        wire.0.connect(address).await.unwrap();
        wire
    }

    pub(crate) async fn send(&self, text: &str) {
        self.0.send(text.as_bytes()).await.unwrap();
    }

    /// The next datagram that begins so; repeats of earlier ones are passed over.
    pub(crate) async fn expect(&self, start: &str) -> String {
        let mut buffer = vec![0; 65536];
        loop {
            let length = soon(self.0.recv(&mut buffer)).await.unwrap();
            if buffer[..length].starts_with(start.as_bytes()) {
                return String::from_utf8_lossy(&buffer[..length]).into_owned();
            }
        }
    }
}
