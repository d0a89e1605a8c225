//! The run's time, and datagrams stamped with it by the kernel.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

/// A time or a span, in milliseconds.
pub(super) type Ms = f64;

/// Room for what arrives while the lab is kept off the CPU. The kernel may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(super) fn ms(duration: Duration) -> Ms {
    duration.as_nanos() as f64 / 1e6
}

pub(super) fn duration(span: Ms) -> Duration {
    Duration::from_secs_f64(span.max(0.0) / 1e3)
}

/// Counts from the lab's start. The scenario's timeline begins later, once the calls are up.
#[derive(Debug)]
pub(super) struct Clock {
    boot: Instant,
    wall: Duration,
    zero: OnceLock<Ms>,
}

impl Clock {
    pub(super) fn new() -> Self {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { boot: Instant::now(), wall, zero: OnceLock::new() }
    }

    pub(super) fn now(&self) -> Ms {
        ms(self.boot.elapsed())
    }

    /// Starts the timeline, and returns the time of its zero.
    pub(super) fn begin(&self) -> Ms {
        *self.zero.get_or_init(|| self.now())
    }

    /// Where `time` lies on the timeline. Until that begins, all times are equally long before it.
    pub(super) fn on_timeline(&self, time: Ms) -> Ms {
        self.zero.get().map_or(Ms::MIN, |zero| time - zero)
    }

    pub(super) fn since_epoch(&self, time: Ms) -> Duration {
        self.wall + duration(time)
    }

    /// Waits for a place on the timeline.
    pub(super) fn sleep_until(&self, place: Ms) {
        std::thread::sleep(duration(self.begin() + place - self.now()));
    }

    /// Reads a waiting datagram from a socket prepared by [`stamp_arrivals`]: its length, and when it came.
    pub(super) fn receive(&self, socket: &impl AsFd, buffer: &mut [u8]) -> Option<(usize, Ms)> {
        let mut control = nix::cmsg_space!(TimeSpec);
        let mut parts = [IoSliceMut::new(buffer)];
        let fd = socket.as_fd().as_raw_fd();
        let message =
            recvmsg::<()>(fd, &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT).ok()?;
        let stamp = message.cmsgs().ok()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(stamp) => Some(Duration::from(stamp)),
            _ => None,
        });
        let arrived = stamp.map_or_else(|| self.now(), |at| ms(at.saturating_sub(self.wall)));
        Some((message.bytes, arrived))
    }
}

pub(super) fn stamp_arrivals(socket: &impl AsFd) -> nix::Result<()> {
    setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)
}
