//! Keeps planning and analytics off the threads that serve other connections.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::runtime::Handle;
use tokio::task::block_in_place;

use crate::sql::with_deep_stack;

/// Each call asks a spare thread to serve the others, and Tokio starts one if none is idle. On a
/// busy machine quick calls outrun those threads, which pile up at some megabytes each. So one
/// call in this many lets them catch up.
const CALLS_PER_PAUSE: u32 = 4;

/// With a runtime, work gets a thread to itself, and the tasks that it spawns go to that runtime.
/// The caller must be on a multi-threaded one.
#[derive(Clone, Debug)]
pub(crate) struct Apart {
    runtime: Option<Handle>,
    calls: Arc<AtomicU32>,
}

impl Apart {
    pub(crate) fn new(runtime: Option<Handle>) -> Self {
        Self {
            runtime,
            calls: Arc::default(),
        }
    }

    pub(crate) fn call<T>(&self, work: impl FnOnce() -> T) -> T {
        let Some(runtime) = &self.runtime else {
            return work();
        };
        let pauses = self.calls.fetch_add(1, Relaxed) % CALLS_PER_PAUSE == CALLS_PER_PAUSE - 1;
        let serving = Handle::try_current().ok().filter(|_| pauses);
        // Unlike `enter`, `block_on` gives the work a budget, without which a query would never yield.
        block_in_place(|| {
            runtime.block_on(async {
                if let Some(serving) = serving {
                    let _ = serving.spawn_blocking(|| ()).await;
                }
                work()
            })
        })
    }

    /// It holds no thread while it waits.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| self.call(|| with_deep_stack(|| work.as_mut().poll(context)))).await
    }
}
