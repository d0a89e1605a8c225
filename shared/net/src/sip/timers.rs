//! The running timers of one transaction.

use std::time::Duration;

use sipx_sip::Timer;
use tokio::time::Instant;

#[derive(Debug, Default)]
pub(super) struct Timers(Vec<(Timer, Instant)>);

impl Timers {
    pub(super) fn set(&mut self, timer: Timer, after: Duration) {
        self.clear(timer);
        self.0.push((timer, Instant::now() + after));
    }

    pub(super) fn clear(&mut self, timer: Timer) {
        self.0.retain(|(running, _)| *running != timer);
    }

    pub(super) fn next(&self) -> Option<Instant> {
        self.0.iter().map(|(_, at)| *at).min()
    }

    pub(super) fn pop_due(&mut self) -> Option<Timer> {
        let now = Instant::now();
        let due = self.0.iter().position(|(_, at)| *at <= now)?;
        Some(self.0.swap_remove(due).0)
    }
}

/// Sleeps until `deadline`, or for ever if there is none.
pub(super) async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
