//! The radio network of a local server: takes its bearer through MB2-U, and multicasts it on loopback.
//!
//! On loopback the sender pays for the copy that each receiver gets. A radio makes those copies
//! for nothing, so here the gateway pays and not the server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use mcptt_net::udp::MAX_PACKET;
use serde_json::{Value, json};
use socket2::SockRef;

const BUFFER: usize = 4 << 20;
/// How soon the thread notices that the gateway has been dropped.
const IDLE_CHECK: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
struct State {
    /// Of whole IP packets.
    bytes: AtomicU64,
    /// The multicast address that goes nowhere.
    cut: AtomicU32,
}

#[derive(Debug)]
pub(crate) struct Gateway {
    address: SocketAddr,
    state: Arc<State>,
}

impl Gateway {
    pub(super) fn open() -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let options = SockRef::from(&socket);
        options.set_multicast_if_v4(&Ipv4Addr::LOCALHOST)?;
        options.set_recv_buffer_size(BUFFER)?;
        socket.set_read_timeout(Some(IDLE_CHECK))?;
        let (address, state) = (socket.local_addr()?, Arc::default());
        let shared = Arc::downgrade(&state);
        std::thread::Builder::new()
            .name("gateway".into())
            .spawn(move || relay(&socket, &shared))?;
        Ok(Self { address, state })
    }

    /// The bearer, for `bmsc.yaml`. Its port is the gateway's, which no other run has.
    pub(super) fn bearer(&self, subchannels: usize) -> Value {
        let (first, port) = (Ipv4Addr::new(239, 192, 0, 0).to_bits(), self.address.port() & !1);
        let at = |index: usize| SocketAddrV4::new(Ipv4Addr::from_bits(first + index as u32), port);
        let offset = usize::from(self.address.port() & 1) << 20;
        json!({
            "tmgi": "00000100f110",
            "mb2u": {"to": self.address, "source": Ipv4Addr::LOCALHOST},
            "ttl": 1,
            "general_purpose": at(offset + 1),
            "subchannels": Vec::from_iter((0..subchannels).map(|index| at(offset + index + 2))),
        })
    }

    /// All that the server has put on the bearer.
    pub(crate) fn bytes(&self) -> u64 {
        self.state.bytes.load(Relaxed)
    }

    /// Silences one subchannel for all of its listeners at once.
    pub(crate) fn cut(&self, address: Ipv4Addr) {
        self.state.cut.store(address.to_bits(), Relaxed);
    }
}

fn relay(socket: &UdpSocket, state: &Weak<State>) {
    let mut buffer = [0; MAX_PACKET];
    loop {
        let received = socket.recv(&mut buffer);
        let Some(state) = state.upgrade() else { return };
        let Ok(len) = received else { continue };
        state.bytes.fetch_add(len as u64, Relaxed);
        if let Some((to, payload)) = unwrap(&buffer[..len])
            && to.ip().to_bits() != state.cut.load(Relaxed)
        {
            // What cannot be sent shows as loss.
            _ = socket.send_to(payload, to);
        }
    }
}

/// Takes off the IPv4 and UDP headers. Only multicast passes.
fn unwrap(packet: &[u8]) -> Option<(SocketAddrV4, &[u8])> {
    let (headers, payload) = packet.split_first_chunk::<28>()?;
    let [0x45, .., a, b, c, d, _, _, high, low, _, _, _, _] = *headers else { return None };
    let to = SocketAddrV4::new([a, b, c, d].into(), u16::from_be_bytes([high, low]));
    to.ip().is_multicast().then_some((to, payload))
}
