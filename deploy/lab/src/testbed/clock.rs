//! The run's time, and datagrams stamped with it by the kernel.

use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::stamps;

/// A time or a span, in milliseconds.
pub(super) type Ms = f64;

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
        let wall = stamps::wall_clock();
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

    /// Reads a waiting datagram from a socket that has its arrivals stamped: its length, and when it came.
    pub(super) fn receive(&self, socket: &impl AsFd, buffer: &mut [u8]) -> Option<(usize, Ms)> {
        let packet = stamps::receive(socket, buffer)?;
        Some((packet.len, ms(packet.at.saturating_sub(self.wall))))
    }
}
