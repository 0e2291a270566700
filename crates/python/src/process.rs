//! What a process's connections share. A forked child has none of its parent's threads, so it starts
//! afresh and must not touch, or even drop, what it has inherited.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plaitdb::internal::STACK_BYTES;
use plaitdb::{Error, SqlState};
use plaitdb_server::Owners;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::errors::{Fallible, refuse};

const ENDING_PATIENCE: Duration = Duration::from_secs(5);

static PASSES: AtomicUsize = AtomicUsize::new(0);
/// The thread that runs the exit handlers.
static ENDING: OnceLock<ThreadId> = OnceLock::new();
static FORKS: AtomicUsize = AtomicUsize::new(0);
/// Only locked with the GIL held, so never while the process forks.
static CURRENT: Mutex<Option<&'static Process>> = Mutex::new(None);

pub(crate) struct Process {
    pub runtime: Runtime,
    pub owners: Owners,
}

impl Process {
    pub(crate) fn current(_: Python<'_>) -> Fallible<&'static Self> {
        let mut current = CURRENT.lock();
        if let Some(process) = *current {
            return Ok(process);
        }
        // Each panic becomes an exception with its message. The hook is this library's alone.
        std::panic::set_hook(Box::new(|_| {}));
        let runtime = Builder::new_multi_thread()
            .thread_name("plait")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| Error::io("start threads", &error))?;
        Ok(current.insert(Box::leak(Box::new(Self {
            runtime,
            owners: Owners::default(),
        }))))
    }
}

#[pyfunction]
pub(crate) fn disown_after_fork() {
    FORKS.fetch_add(1, Relaxed);
    *CURRENT.lock() = None;
    PASSES.store(0, SeqCst);
}

/// Leave to run Python code in the middle of a statement. An interpreter that ends kills such a
/// thread when it next wants the GIL, and unwinding it aborts the process.
pub(crate) struct Pass(());

impl Pass {
    pub(crate) fn take() -> Option<Self> {
        PASSES.fetch_add(1, SeqCst);
        Some(Self(())).filter(|_| {
            ENDING
                .get()
                .is_none_or(|ender| *ender == thread::current().id())
        })
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let _ = PASSES.fetch_update(SeqCst, SeqCst, |passes| passes.checked_sub(1));
    }
}

/// Gives other threads no more passes, and waits a while for those that they hold.
#[pyfunction]
pub(crate) fn end_callbacks(py: Python<'_>) {
    ENDING.get_or_init(|| thread::current().id());
    let deadline = Instant::now() + ENDING_PATIENCE;
    py.detach(|| {
        while PASSES.load(SeqCst) > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    });
}

/// A value that only the process that made it may use or drop.
pub(crate) struct Unforked<T> {
    value: Option<T>,
    forks: usize,
}

impl<T> Unforked<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            value: Some(value),
            forks: FORKS.load(Relaxed),
        }
    }

    pub(crate) fn get(&self) -> Fallible<&T> {
        match &self.value {
            Some(value) if self.forks == FORKS.load(Relaxed) => Ok(value),
            _ => refuse(
                SqlState::CONNECTION_DOES_NOT_EXIST,
                "the connection belongs to the process that this one was forked from: connect again",
            ),
        }
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        if self.forks != FORKS.load(Relaxed) {
            std::mem::forget(self.value.take());
        }
    }
}
