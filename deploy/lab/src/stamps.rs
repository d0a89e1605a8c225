//! Datagrams with the time at which the kernel took them, so that reading them late distorts nothing.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage};
use nix::sys::socket::{recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

/// Room for what arrives while the lab is kept off the CPU. The kernel may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stamped {
    pub len: usize,
    /// The sender's port, if it is on IPv4.
    pub port: Option<u16>,
    /// As [`wall_clock`] counts.
    pub at: Duration,
}

/// The time that all processes share, and that the kernel stamps with.
pub(crate) fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn stamp_arrivals(socket: &impl AsFd) -> nix::Result<()> {
    setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)
}

/// Reads a waiting datagram from a socket prepared by [`stamp_arrivals`].
pub(crate) fn receive(socket: &impl AsFd, buffer: &mut [u8]) -> Option<Stamped> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let mut parts = [IoSliceMut::new(buffer)];
    let (fd, flags) = (socket.as_fd().as_raw_fd(), MsgFlags::MSG_DONTWAIT);
    let message = recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), flags).ok()?;
    let stamp = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(stamp) => Some(Duration::from(stamp)),
        _ => None,
    });
    let port = message.address.and_then(|from| Some(from.as_sockaddr_in()?.port()));
    Some(Stamped { len: message.bytes, port, at: stamp.unwrap_or_else(wall_clock) })
}
