//! Counts the datagrams on a QUIC listener that cannot be QUIC, which quinn drops without a word.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, ConnectionId, UdpPoller};

use super::dispatch::Core;
use super::random;

const ID_LEN: usize = 8;
/// The least that a client's Initial may be padded to (RFC 9000 section 14.1).
const MIN_INITIAL: usize = 1200;

/// Connection IDs whose last two bytes check the rest. quinn's own check is keyed anew at each
/// start, so a restarted server would ignore its old clients rather than reset them.
pub(super) struct CheckedIds;

fn with_check(mut id: [u8; ID_LEN]) -> [u8; ID_LEN] {
    id[6] = !(id[0] ^ id[2] ^ id[4]);
    id[7] = !(id[1] ^ id[3] ^ id[5]);
    id
}

impl quinn::ConnectionIdGenerator for CheckedIds {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&with_check(random()))
    }

    fn cid_len(&self) -> usize {
        ID_LEN
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// By the part of the header that is not encrypted (RFC 9000 section 17).
pub(super) fn may_be_quic(datagram: &[u8]) -> bool {
    match datagram {
        [first @ 0x80..=0xff, 0, 0, 0, 1, ..] => first & 0x30 != 0 || datagram.len() >= MIN_INITIAL,
        [0..=0x7f, rest @ ..] => rest.first_chunk().is_some_and(|id| with_check(*id) == *id),
        _ => false,
    }
}

/// It only counts: quinn is still given every datagram, and decides.
pub(super) struct CountingSocket {
    pub(super) socket: Arc<dyn AsyncUdpSocket>,
    pub(super) core: Weak<Core>,
}

impl std::fmt::Debug for CountingSocket {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.socket.fmt(formatter)
    }
}

impl AsyncUdpSocket for CountingSocket {
    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let filled = ready!(self.socket.poll_recv(cx, buffers, meta))?;
        for (buffer, meta) in buffers.iter().zip(&*meta).take(filled) {
            // The kernel may put several datagrams of one size into a buffer.
            let datagrams = buffer[..meta.len].chunks(meta.stride.max(1));
            let strays = datagrams.filter(|d| !may_be_quic(d)).count() + usize::from(meta.len == 0);
            if strays > 0
                && let Some(core) = self.core.upgrade()
            {
                core.count(|counters| counters.malformed += strays as u64);
            }
        }
        Poll::Ready(Ok(filled))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.socket.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}
