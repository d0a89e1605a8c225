//! Whether the server has room for another participant: by their number, and by its load.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mcptt_net::telemetry::process_cpu_time;
use tokio::runtime::RuntimeMetrics;
use tokio::time::sleep;

use crate::config::Capacity;
use crate::services::Services;

/// The load is that of the last [`WINDOW`] intervals: two seconds.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);
const WINDOW: usize = 8;
/// A thread that waits for a core counts as busy too. So that other programs cannot make a server
/// with little to do seem full, no more busy time is believed than this many times its CPU time.
const BUSY_PER_CPU: u32 = 3;

/// The limit that has been reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Full {
    #[error("the server is at capacity.max_participants, and takes only urgent calls")]
    Participants,
    #[error("the server is past capacity.max_load, and takes only urgent calls")]
    Load,
}

#[derive(Debug)]
pub(crate) struct Room {
    limits: Capacity,
    participants: AtomicUsize,
    is_overloaded: AtomicBool,
}

impl Room {
    pub(crate) fn new(limits: Capacity) -> Self {
        Self { limits, participants: 0.into(), is_overloaded: false.into() }
    }

    pub(crate) fn enter(&self) {
        self.participants.fetch_add(1, Relaxed);
    }

    pub(crate) fn leave(&self) {
        self.participants.fetch_sub(1, Relaxed);
    }

    /// How many more may come in: one at least.
    pub(crate) fn places(&self) -> Result<usize, Full> {
        let most = self.limits.max_participants.unwrap_or(usize::MAX);
        match most.saturating_sub(self.participants.load(Relaxed)) {
            0 => Err(Full::Participants),
            _ if self.is_overloaded.load(Relaxed) => Err(Full::Load),
            places => Ok(places),
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Sample {
    at: Instant,
    /// Of all media threads together.
    busy: Duration,
    cpu: Duration,
}

impl Sample {
    fn take(threads: &RuntimeMetrics) -> Self {
        let busy = (0..threads.num_workers()).map(|at| threads.worker_total_busy_duration(at));
        Self { at: Instant::now(), busy: busy.sum(), cpu: process_cpu_time() }
    }

    /// From 0 to 1.
    fn load_since(self, first: Self, threads: usize) -> f64 {
        let believable = self.cpu.saturating_sub(first.cpu) * BUSY_PER_CPU;
        let busy = self.busy.saturating_sub(first.busy).min(believable);
        (busy.div_duration_f64(self.at - first.at) / threads as f64).min(1.0)
    }
}

pub(crate) async fn watch_load(services: Arc<Services>) {
    let (threads, room) = (services.media_threads.metrics(), &services.room);
    let mut samples = VecDeque::from([Sample::take(&threads); WINDOW]);
    while let Some(first) = samples.pop_front() {
        sleep(SAMPLE_INTERVAL).await;
        let latest = Sample::take(&threads);
        samples.push_back(latest);
        let load = latest.load_since(first, threads.num_workers());
        services.metrics.load.set(load);
        let is_over = load > room.limits.max_load;
        match (room.is_overloaded.swap(is_over, Relaxed), is_over) {
            (false, true) => tracing::warn!("load is {load:.2}: only urgent calls are taken"),
            (true, false) => tracing::info!("load is {load:.2}: no longer past capacity.max_load"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The load of two threads over two seconds.
    fn load(busy_ms: u64, cpu_ms: u64) -> f64 {
        let first = Sample { at: Instant::now(), busy: Duration::ZERO, cpu: Duration::ZERO };
        let [busy, cpu] = [busy_ms, cpu_ms].map(Duration::from_millis);
        Sample { at: first.at + Duration::from_secs(2), busy, cpu }.load_since(first, 2)
    }

    #[test]
    fn threads_that_never_rest_are_full_even_on_half_of_the_machine() {
        assert_eq!([load(1000, 1000), load(4000, 4000), load(4000, 2000)], [0.25, 1.0, 1.0]);
    }

    #[test]
    fn threads_with_little_work_that_wait_for_a_core_are_not() {
        assert!(load(4000, 200) < 0.2);
    }
}
