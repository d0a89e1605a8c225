//! Keeps a call with much to do from holding its thread, which other calls share.

use std::time::{Duration, Instant};

/// The work after which the others get a turn.
const SLICE: Duration = Duration::from_micros(200);

#[derive(Debug, Default)]
pub(super) struct Pace {
    worked: Duration,
}

impl Pace {
    /// Notes a piece of work that has just ended, and gives way if the slice is used up.
    pub(super) async fn after_work(&mut self, began: Instant) {
        self.worked += began.elapsed();
        if self.worked >= SLICE {
            self.worked = Duration::ZERO;
            tokio::task::yield_now().await;
        }
    }
}
