//! What a process's connections share. A forked child has none of its parent's threads, so it starts
//! afresh and must not touch, or even drop, what it has inherited.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use plaitdb::internal::STACK_BYTES;
use plaitdb::{Error, SqlState};
use plaitdb_server::Owners;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::errors::{Fallible, refuse};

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
