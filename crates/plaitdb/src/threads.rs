//! Threads of a server's or a node's own, which go on while its caller's are busy or blocked.

use std::ops::Deref;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::{Error, Result};

/// Deep plans recurse, and the default for a spawned thread is only 2 MiB.
pub const STACK_BYTES: usize = 16 << 20;
/// Each connection may be planning or waiting for a lock on one, and none may have to queue for it.
const MOST_BLOCKED_THREADS: usize = 1 << 17;

/// Unlike a runtime, it can be dropped anywhere.
#[derive(Debug)]
pub struct Threads(Option<Runtime>, Handle);

impl Threads {
    pub fn start(name: &str, count: usize) -> Result<Self> {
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
