//! A path between one agent and the server that loses what a test tells it to: SIP over UDP, and
//! the floor ports that the server's SDP names.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use crate::sip::Message;
use crate::{Bmsc, Datagram, Inbox, Port};

type Filter = Box<dyn FnMut(&Datagram) -> bool + Send>;

pub struct Relay {
    /// What it has lost, in either direction.
    pub lost: Inbox<Datagram>,
    signalling: Port,
    filter: Arc<Mutex<Filter>>,
}

impl Relay {
    pub fn to(bmsc: &Bmsc) -> Self {
        let filter = Arc::new(Mutex::new(Box::new(|_: &Datagram| false) as Filter));
        let (lost, mut floors) = (Inbox::default(), HashMap::new());
        let path = Path { filter: filter.clone(), lost: lost.clone() };
        let signalling = path.clone().open(bmsc.sip("udp"), move |bytes| {
            let mut message = Message::parse(bytes)?;
            let real = message.media("application")?;
            let ours = floors.entry(real).or_insert_with(|| path.clone().open(real, |_| None));
            let line = |address: SocketAddr| format!("m=application {} ", address.port());
            message.body = message.body.replace(&line(real), &line(ours.address()));
            Some(message.to_string().into_bytes())
        });
        Self { lost, signalling, filter }
    }

    /// An agent's `server`.
    pub fn url(&self) -> String {
        format!("udp://{}", self.signalling.address())
    }

    /// Sends bytes to the agent's SIP socket, as if from the server.
    pub fn send_to_agent(&self, bytes: &[u8]) {
        let first = self.signalling.any("the agent's first request", |_| true);
        self.signalling.send(bytes, first.from);
    }

    /// From now on, loses just what `matches`.
    pub fn lose(&self, matches: impl FnMut(&Datagram) -> bool + Send + 'static) {
        *self.filter.lock().unwrap() = Box::new(matches);
    }
}

impl std::fmt::Debug for Relay {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.url())
    }
}

#[derive(Clone)]
struct Path {
    filter: Arc<Mutex<Filter>>,
    lost: Inbox<Datagram>,
}

impl Path {
    /// A port that stands in for one of the server's. `rewrite` may change what the server sends.
    fn open(
        self,
        server: SocketAddr,
        mut rewrite: impl FnMut(&[u8]) -> Option<Vec<u8>> + Send + 'static,
    ) -> Port {
        let mut agent = None;
        Port::reading(UdpSocket::bind((server.ip(), 0)).unwrap(), move |socket, datagram| {
            if self.filter.lock().unwrap()(datagram) {
                self.lost.push(datagram.clone());
            } else if datagram.from.port() != server.port() {
                agent = Some(datagram.from);
                socket.send_to(&datagram.bytes, server).unwrap();
            } else if let Some(agent) = agent {
                let rewritten = rewrite(&datagram.bytes);
                socket.send_to(rewritten.as_ref().unwrap_or(&datagram.bytes), agent).unwrap();
            }
        })
    }
}
