//! Reads unicast sockets and multicast memberships alike, and counts what cannot be used.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{self, Poll};

use mcptt_net::interface::Interface;
use mcptt_net::multicast::Membership;
use mcptt_net::telemetry::{Drops, Port, Reason};
use mcptt_net::udp::{MAX_PACKET, Received, Socket};
use mcptt_proto::Tmgi;

use crate::Antenna;
use crate::context::{Context, lock};

/// Datagrams read from one socket before the others get their turn: five seconds of voice.
const MAX_BATCH: usize = 256;

/// How to read a socket.
pub(crate) enum Reading<'a, 'b> {
    /// If the runtime knows it to be ready; the task is woken when it next is.
    WhenReady(&'a mut task::Context<'b>),
    /// By asking the kernel, since after a stall the runtime may not know yet.
    Now,
}

pub(crate) trait Source {
    fn next(&self, reading: &mut Reading, buffer: &mut [u8]) -> io::Result<Option<Received>>;

    /// Hands over each waiting datagram, and says whether there was any.
    fn read_dry(
        &self,
        reading: &mut Reading,
        (drops, port): (&Drops, Port),
        mut take: impl FnMut(&[u8], SocketAddr) -> Result<(), Reason>,
    ) -> bool {
        let mut buffer = [0; MAX_PACKET];
        for count in 0..MAX_BATCH {
            let verdict = match self.next(reading, &mut buffer) {
                Ok(None) => return count > 0,
                Ok(Some(Received::Packet { len, from })) => take(&buffer[..len], from),
                Ok(Some(Received::Oversized { .. })) => Err(Reason::Oversized),
                // An error on a UDP socket is about one earlier packet, and reading clears it.
                Err(_) => Ok(()),
            };
            if let Err(reason) = verdict {
                drops.count(port, reason);
            }
        }
        true
    }
}

fn if_ready(poll: Poll<io::Result<Received>>) -> io::Result<Option<Received>> {
    match poll {
        Poll::Ready(result) => result.map(Some),
        Poll::Pending => Ok(None),
    }
}

impl Source for Socket {
    fn next(&self, reading: &mut Reading, buffer: &mut [u8]) -> io::Result<Option<Received>> {
        match reading {
            Reading::WhenReady(cx) => if_ready(self.poll_recv(cx, buffer)),
            Reading::Now => self.try_recv(buffer),
        }
    }
}

impl Source for Membership {
    fn next(&self, reading: &mut Reading, buffer: &mut [u8]) -> io::Result<Option<Received>> {
        match reading {
            Reading::WhenReady(cx) => if_ready(self.poll_recv(cx, buffer)),
            Reading::Now => self.try_recv(buffer),
        }
    }
}

/// The wish to receive one multicast address and port of a bearer. It outlives interfaces.
#[derive(Debug)]
pub(crate) struct Subscription {
    pub(crate) tmgi: Tmgi,
    pub(crate) address: SocketAddr,
    /// The interface and the sender of the last try at joining.
    tried: (Option<Interface>, Option<IpAddr>),
    membership: Result<Membership, String>,
    antenna: Antenna,
}

impl Subscription {
    pub(crate) fn new(context: &Context, tmgi: Tmgi, address: SocketAddr) -> Self {
        let (membership, antenna) = (Err(String::new()), context.config.multicast.antenna.clone());
        let mut new = Self { tmgi, address, tried: (None, None), membership, antenna };
        new.rejoin(context);
        new
    }

    /// Joins afresh, unless the present membership is still the right one.
    pub(crate) fn repair(&mut self, context: &Context) {
        let is_sound = self.membership.as_ref().is_ok_and(|membership| !membership.is_stale());
        if !is_sound || self.tried != self.wanted(context) {
            self.rejoin(context);
        }
    }

    /// Leaves first, since only a new membership makes the kernel tell the network.
    pub(crate) fn rejoin(&mut self, context: &Context) {
        let before = std::mem::replace(&mut self.membership, Err(String::new())).err();
        self.tried = self.wanted(context);
        self.membership = match &self.tried {
            _ if !context.config.multicast.enabled => Err("multicast.enabled is false".to_owned()),
            (None, _) => Err("no interface leads to the server".to_owned()),
            (Some(interface), source) => Membership::join(interface, self.address, *source)
                .map_err(|error| error.to_string()),
        };
        let is_news = |problem: &&str| before.as_deref() != Some(*problem);
        if let Some(problem) = self.problem().filter(is_news)
            && context.config.multicast.enabled
        {
            tracing::warn!(address = %self.address, problem, "cannot join; staying on unicast");
        }
    }

    pub(crate) fn problem(&self) -> Option<&str> {
        self.membership.as_ref().err().map(String::as_str)
    }

    fn wanted(&self, context: &Context) -> (Option<Interface>, Option<IpAddr>) {
        let radio = lock(&context.radio);
        (radio.interface.clone(), radio.sources.get(&self.tmgi).copied())
    }
}

impl Source for Subscription {
    fn next(&self, reading: &mut Reading, buffer: &mut [u8]) -> io::Result<Option<Received>> {
        let Ok(membership) = &self.membership else { return Ok(None) };
        loop {
            let received = membership.next(reading, buffer)?;
            if received.is_none() || !self.antenna.is_blocked() {
                return Ok(received);
            }
        }
    }
}

/// Ready if anything was read.
pub(crate) fn ready_if(any: bool) -> Poll<()> {
    if any { Poll::Ready(()) } else { Poll::Pending }
}
