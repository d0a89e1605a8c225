//! Turns Ctrl-C into an error, so that a run can still remove what it added to a server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::ensure;
use mcptt_net::telemetry::shutdown_signal;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A second signal ends the lab at once.
pub(super) fn watch() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let first = runtime.block_on(async { shutdown_signal() })?;
    std::thread::spawn(move || {
        runtime.block_on(async {
            first.await;
            INTERRUPTED.store(true, Relaxed);
            if let Ok(second) = shutdown_signal() {
                second.await;
                std::process::exit(super::COULD_NOT_RUN.into());
            }
        });
    });
    Ok(())
}

pub(super) fn check() -> anyhow::Result<()> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    Ok(())
}
