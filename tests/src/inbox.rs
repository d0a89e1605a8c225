//! Keeps everything that arrives, for a test to wait on and look through.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mcptt_proto::wire::floor::{FloorMessage, Kind};
use mcptt_proto::wire::{Control, is_control};
use socket2::{Domain, Socket, Type};

use crate::voice;
use crate::wait::{DEADLINE, within};

const ITEMS_SHOWN: usize = 20;

/// Clones share the contents.
#[derive(Debug, Clone)]
pub struct Inbox<T>(Arc<Mutex<Contents<T>>>);

#[derive(Debug)]
struct Contents<T> {
    items: Vec<T>,
    /// Where `next` goes on from.
    read: usize,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Contents { items: Vec::new(), read: 0 })))
    }
}

impl<T: Clone + Debug> Inbox<T> {
    fn lock(&self) -> MutexGuard<'_, Contents<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, item: T) {
        self.lock().items.push(item);
    }

    /// All that has come since the start or the last `clear`, whether `next` has passed it or not.
    pub fn all(&self) -> Vec<T> {
        self.lock().items.clone()
    }

    pub fn clear(&self) {
        *self.lock() = Contents { items: Vec::new(), read: 0 };
    }

    /// Waits for a match that came after the one this last returned.
    #[track_caller]
    pub fn next(&self, what: &str, matches: impl Fn(&T) -> bool) -> T {
        self.wait(what, |contents| {
            contents.read += contents.items[contents.read..].iter().position(&matches)? + 1;
            Some(contents.items[contents.read - 1].clone())
        })
    }

    /// Waits for a match, however early it came.
    #[track_caller]
    pub fn any(&self, what: &str, matches: impl Fn(&T) -> bool) -> T {
        self.wait(what, |contents| contents.items.iter().find(|item| matches(item)).cloned())
    }

    #[track_caller]
    fn wait(&self, what: &str, find: impl Fn(&mut Contents<T>) -> Option<T>) -> T {
        let Some(found) = within(DEADLINE, || find(&mut self.lock())) else {
            let all = self.all();
            let last = &all[all.len().saturating_sub(ITEMS_SHOWN)..];
            panic!("timed out waiting for {what}; the last to come were {last:?}");
        };
        found
    }
}

#[derive(Debug, Clone)]
pub struct Datagram {
    pub at: Instant,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Datagram {
    /// Its control messages; none if it is voice.
    pub fn control(&self) -> Vec<Control> {
        if is_control(&self.bytes) { Control::parse_all(&self.bytes).unwrap() } else { Vec::new() }
    }

    pub fn floor(&self) -> Option<FloorMessage> {
        self.control().into_iter().find_map(|message| match message {
            Control::Floor(message) => Some(message),
            _ => None,
        })
    }

    /// Its number, if it is one of the frames of [`voice`].
    pub fn frame(&self) -> Option<u32> {
        voice::number(&self.bytes)
    }
}

impl Inbox<Datagram> {
    /// The numbers of the voice frames, in the order they came.
    pub fn frames(&self) -> Vec<u32> {
        self.all().iter().filter_map(Datagram::frame).collect()
    }

    /// Waits for the last of these frames; then exactly these must have come, in this order.
    #[track_caller]
    pub fn expect_frames(&self, numbers: impl IntoIterator<Item = u32>) {
        let numbers: Vec<_> = numbers.into_iter().collect();
        let last = numbers.last().expect("a frame to expect");
        within(DEADLINE, || self.frames().contains(last).then_some(()));
        assert_eq!(self.frames(), numbers);
    }

    pub fn floor_kinds(&self) -> Vec<Kind> {
        self.all().iter().filter_map(|datagram| Some(datagram.floor()?.kind)).collect()
    }

    /// Waits for the next floor message of this kind.
    #[track_caller]
    pub fn next_floor(&self, kind: Kind) -> FloorMessage {
        let is_it = |datagram: &Datagram| datagram.floor().is_some_and(|floor| floor.kind == kind);
        self.next(&format!("Floor {kind:?}"), is_it).floor().unwrap()
    }
}

/// A UDP socket, which is also the [`Inbox`] of all that it receives.
#[derive(Debug)]
pub struct Port {
    socket: Arc<UdpSocket>,
    inbox: Inbox<Datagram>,
}

impl Port {
    /// On 127.0.0.1.
    pub fn open() -> Self {
        Self::reading(UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(), |_, _| {})
    }

    /// A member of a multicast group on `lo`.
    pub fn join(group: SocketAddr) -> Self {
        let IpAddr::V4(ip) = group.ip() else { panic!("lo carries no IPv6 multicast") };
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.join_multicast_v4(&ip, &Ipv4Addr::LOCALHOST).unwrap();
        socket.bind(&group.into()).unwrap();
        Self::reading(socket.into(), |_, _| {})
    }

    /// Shows each datagram to `react` before it is kept. Multicast that is sent leaves by `lo`.
    pub fn reading(
        socket: UdpSocket,
        mut react: impl FnMut(&UdpSocket, &Datagram) + Send + 'static,
    ) -> Self {
        let to = socket.local_addr().unwrap();
        if to.is_ipv4() {
            socket2::SockRef::from(&socket).set_multicast_if_v4(&Ipv4Addr::LOCALHOST).unwrap();
        }
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let (socket, inbox) = (Arc::new(socket), Inbox::default());
        let (alive, kept) = (Arc::downgrade(&socket), inbox.clone());
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Some(socket) = alive.upgrade() {
                if let Ok((len, from)) = socket.recv_from(&mut buffer) {
                    let bytes = buffer[..len].to_vec();
                    let datagram = Datagram { at: Instant::now(), from, to, bytes };
                    react(&socket, &datagram);
                    kept.push(datagram);
                }
            }
        });
        Self { socket, inbox }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn send(&self, bytes: &[u8], to: SocketAddr) {
        self.socket.send_to(bytes, to).unwrap();
    }

    /// Returns once all that the kernel had for this socket is in the inbox, so that a test can say
    /// what did not come. Only for a unicast port.
    pub fn settle(&self) {
        self.send(&[], self.address());
        let is_mark = |datagram: &Datagram| datagram.from == datagram.to;
        self.inbox.wait("the port's own mark", |contents| {
            let mark = contents.items.iter().position(is_mark)?;
            Some(contents.items.remove(mark))
        });
    }
}

impl Deref for Port {
    type Target = Inbox<Datagram>;

    fn deref(&self) -> &Self::Target {
        &self.inbox
    }
}
