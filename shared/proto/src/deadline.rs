//! Timers as plain values: a machine keeps the time at which each is due, and its driver sleeps.

use std::time::{Duration, Instant};

pub(crate) const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// The first of the timers that are running.
pub fn earliest(timers: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    timers.into_iter().flatten().min()
}

/// Whether a timer has run out. If so, it is stopped.
pub(crate) fn expired(timer: &mut Option<Instant>, now: Instant) -> bool {
    timer.take_if(|due| *due <= now).is_some()
}

/// Milliseconds since `origin`, as they go on the wire: wrapping after 49 days.
pub(crate) fn wire_clock(origin: Instant, now: Instant) -> u32 {
    now.saturating_duration_since(origin).as_millis() as u32
}
