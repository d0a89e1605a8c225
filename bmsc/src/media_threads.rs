//! The runtime of calls and bearers. It is apart from SIP, HTTP and the store, so that no storm
//! of theirs stands in line before voice and the floor.

use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::store::blocking;

/// One thread for each core. Dropping it stops their tasks, and does not block.
#[derive(Debug)]
pub(crate) struct MediaThreads {
    pub(crate) handle: Handle,
    runtime: Option<Runtime>,
}

impl MediaThreads {
    pub(crate) fn start() -> io::Result<Self> {
        let runtime = Builder::new_multi_thread().thread_name("media").enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    /// Returns when every task has let go of its sockets and of the store.
    pub(crate) async fn stop(mut self) {
        blocking(move || drop(self.runtime.take())).await;
    }
}

impl Drop for MediaThreads {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
