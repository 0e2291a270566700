//! Keeps planning and analytics off the threads that serve other connections.

use std::future::poll_fn;
use std::pin::pin;

use tokio::runtime::Handle;
use tokio::task::block_in_place;

use crate::sql::with_deep_stack;

/// With a runtime, work gets a thread to itself, and the tasks that it spawns go to that runtime.
/// The caller must be on a multi-threaded one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Apart(pub Option<Handle>);

impl Apart {
    pub(crate) fn call<T>(&self, work: impl FnOnce() -> T) -> T {
        match &self.0 {
            // Unlike `enter`, this gives the work a budget, without which a query would never yield.
            Some(runtime) => block_in_place(|| runtime.block_on(async { work() })),
            None => work(),
        }
    }

    /// It holds no thread while it waits.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| self.call(|| with_deep_stack(|| work.as_mut().poll(context)))).await
    }
}
