//! Threads of a node's own. A caller's thread may block on an answer, so it cannot be the one that
//! reads it, and a busy query must not delay a heartbeat.

use std::ops::Deref;

use plaitdb::{Error, Result};
use tokio::runtime::{Builder, Handle, Runtime};

/// Plans are decoded and run by recursion.
const STACK_BYTES: usize = 16 << 20;
/// Each transaction that waits for a lock on a worker has a thread there.
const MOST_BLOCKED_THREADS: usize = 1 << 17;

/// Unlike a runtime, it can be dropped anywhere.
#[derive(Debug)]
pub(crate) struct Threads(Option<Runtime>, Handle);

impl Threads {
    pub(crate) fn start(name: &str, count: usize) -> Result<Self> {
        let mut builder = Builder::new_multi_thread();
        builder
            .worker_threads(count)
            .thread_name(name)
            .thread_stack_size(STACK_BYTES)
            .max_blocking_threads(MOST_BLOCKED_THREADS);
        let runtime = builder
            .enable_all()
            .build()
            .map_err(|error| Error::io("start threads", &error))?;
        let handle = runtime.handle().clone();
        Ok(Self(Some(runtime), handle))
    }
}

impl Deref for Threads {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.1
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
