//! How a program meets its operator: logs, signals, limits and counts of dropped packets.

mod drops;
mod process;

use std::io::{self, IsTerminal};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

pub use self::drops::{Drops, Port, Reason};
pub(crate) use self::process::process_metrics;
pub use self::process::{process_cpu_time, thread_cpu_time};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// In colour on a terminal, unless `NO_COLOR` is set.
    Text,
    /// One object on each line.
    Json,
}

/// Logs to standard error, at the level in `RUST_LOG` or else `info`. Only the first call in a process has effect.
pub fn init_logging(format: LogFormat) {
    let filter =
        EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    // A failed write would be reported with eprintln!, which panics when standard error is a closed pipe.
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let _ = match format {
        LogFormat::Text => logger.with_ansi(colour).with_target(false).try_init(),
        LogFormat::Json => logger.json().flatten_event(true).try_init(),
    };
}

/// A future that is ready after SIGINT or SIGTERM. They are caught from this call on, even before it is polled.
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()> + Send + 'static> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Raises the limit on open files, often 1,024, to the most that is allowed, and returns that.
pub fn raise_open_file_limit() -> io::Result<u64> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    Ok(hard)
}
