//! Sees every IPv4 packet on `lo`, as someone who taps the wire would. It needs its own network.

use std::io::Read;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

use crate::{Datagram, Inbox};

const ETHERTYPE_IPV4: u16 = 0x0800;
const UDP_OR_TCP: [u8; 2] = [17, 6];

/// What it has seen: the payloads of UDP datagrams, and TCP segments with their headers.
#[derive(Debug)]
pub struct Sniffer {
    pub seen: Inbox<Datagram>,
    _running: Arc<()>,
}

impl Sniffer {
    pub fn start() -> Self {
        let protocol = Protocol::from(i32::from(ETHERTYPE_IPV4.to_be()));
        let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let (seen, running) = (Inbox::default(), Arc::new(()));
        let (kept, is_wanted) = (seen.clone(), Arc::downgrade(&running));
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while is_wanted.strong_count() > 0 {
                let packet = (&socket).read(&mut buffer).map(|length| &buffer[..length]);
                packet.ok().and_then(read).into_iter().for_each(|datagram| kept.push(datagram));
            }
        });
        Self { seen, _running: running }
    }
}

fn read(packet: &[u8]) -> Option<Datagram> {
    let (headers, bytes) =
        packet.split_first_chunk::<28>().filter(|(headers, _)| UDP_OR_TCP.contains(&headers[9]))?;
    let end = |ip: usize, port: usize| {
        let ip: [u8; 4] = headers[ip..ip + 4].try_into().unwrap();
        SocketAddr::from((ip, u16::from_be_bytes([headers[port], headers[port + 1]])))
    };
    Some(Datagram { at: Instant::now(), from: end(12, 20), to: end(16, 22), bytes: bytes.to_vec() })
}
