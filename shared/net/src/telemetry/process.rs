//! What this process uses of its machine, under the names that every Prometheus client gives them.

use std::fs;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

/// The CPU time of all threads so far, in the kernel and outside it.
pub fn process_cpu_time() -> Duration {
    read(ClockId::CLOCK_PROCESS_CPUTIME_ID)
}

/// The same for the calling thread alone. It costs a system call.
pub fn thread_cpu_time() -> Duration {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).map(Duration::from).unwrap_or_default()
}

fn resident_bytes() -> Option<i64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<i64>().ok()? * 1024)
}

fn open_files() -> Option<i64> {
    // One of them is the listing itself.
    Some(fs::read_dir("/proc/self/fd").ok()?.count() as i64 - 1)
}

/// The figures as of now. Those that need `/proc` are left out where it is not mounted.
pub(crate) fn process_metrics() -> Registry {
    let mut registry = Registry::with_prefix("process");
    let cpu = ConstCounter::new(process_cpu_time().as_secs_f64());
    registry.register("cpu_seconds", "User and system CPU time", cpu);
    for (name, help, level) in [
        ("resident_memory_bytes", "Resident memory", resident_bytes()),
        ("open_fds", "Open file descriptors", open_files()),
    ] {
        if let Some(level) = level {
            registry.register(name, help, ConstGauge::new(level));
        }
    }
    registry
}
