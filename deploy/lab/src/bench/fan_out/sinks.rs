//! The listeners' sockets, which every contender sends to. Nothing waits on them, so no contender
//! pays for waking a reader.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};

use mcptt_net::udp::MAX_PACKET;
use mcptt_proto::wire::rtp::Rtp;

use super::LOOPBACK;
use super::talker::{FRAME_BYTES, PAYLOAD_TYPE};

#[derive(Debug)]
pub(super) struct Sinks(Vec<UdpSocket>);

impl Sinks {
    pub(super) fn bind(count: usize) -> io::Result<Self> {
        let bind = |_| {
            let socket = UdpSocket::bind((LOOPBACK, 0))?;
            socket.set_nonblocking(true)?;
            Ok(socket)
        };
        (0..count).map(bind).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        self.0.iter().map(UdpSocket::local_addr).collect()
    }

    /// Empties every socket, and returns how many whole voice packets they held.
    pub(super) fn drain(&self) -> io::Result<u64> {
        let is_voice =
            |rtp: Rtp| rtp.payload_type == PAYLOAD_TYPE && rtp.payload.len() >= FRAME_BYTES;
        let (mut buffer, mut copies) = ([0; MAX_PACKET], 0);
        for socket in &self.0 {
            loop {
                match socket.recv(&mut buffer) {
                    Ok(len) => copies += u64::from(Rtp::parse(&buffer[..len]).is_ok_and(is_voice)),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(copies)
    }
}
