//! How long to wait before trying again.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_millis(1500);
/// A refusal lasts until an operator changes something.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct Backoff {
    last: Duration,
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
}

/// Spreads out a crowd that lost its server at the same moment.
fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(0.5 + fastrand::f64() / 2.0)
}
