//! How long to wait before trying again.

use std::ops::RangeInclusive;
use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_millis(1500);
/// A refusal lasts until an operator changes something.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// The most of a Retry-After that is obeyed, so that one wrong header cannot keep a user out for long.
const LONGEST_ASKED: Duration = Duration::from_secs(30);
/// The bounds on the time over which a crowd that was turned away comes back.
const SPREADS: RangeInclusive<Duration> = Duration::from_secs(3)..=LONGEST_ASKED;

#[derive(Debug, Default)]
pub(crate) struct Backoff {
    last: Duration,
    was_turned_away: bool,
}

impl Backoff {
    /// The wait after one more failure that may soon pass.
    pub(crate) fn next(&mut self) -> Duration {
        self.last = (self.last * 2).clamp(FIRST, LONGEST);
        jittered(self.last)
    }

    /// The wait after a failure with this SIP status, or with no response.
    pub(crate) fn after(&mut self, status: Option<u16>) -> Duration {
        match status {
            None | Some(408 | 480 | 487 | 491 | 500..600) => self.next(),
            Some(_) => jittered(AFTER_REFUSAL),
        }
    }

    /// The wait after a server has turned the connection away, as it does when a crowd comes at once.
    /// Fewer are turned away a second time, so they need less of the `spread`.
    pub(crate) fn when_crowded(&mut self, spread: Duration) -> Duration {
        let spread =
            if std::mem::replace(&mut self.was_turned_away, true) { spread / 3 } else { spread };
        FIRST + spread.clamp(*SPREADS.start(), *SPREADS.end()).mul_f64(fastrand::f64())
    }

    /// The wait after a refusal with this Retry-After. Whole seconds would bring a crowd back in waves.
    pub(crate) fn as_asked(&mut self, retry_after: Duration) -> Duration {
        retry_after.min(LONGEST_ASKED) + self.next()
    }
}

/// Spreads out a crowd that lost its server at the same moment.
fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(0.5 + fastrand::f64() / 2.0)
}
