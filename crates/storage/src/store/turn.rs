//! Lets writers in one at a time, in the order they came.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Turnstile {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    next_ticket: u64,
    serving: u64,
    closed: bool,
}

/// The right to write. Unlike a mutex guard, it may move between threads.
pub(crate) struct Turn(Arc<Turnstile>);

impl Turnstile {
    pub(crate) fn wait(self: &Arc<Self>) -> Result<Turn> {
        let mut state = self.state.lock();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        self.changed
            .wait_while(&mut state, |state| state.serving != ticket && !state.closed);
        if state.closed {
            return Err(Error::Closed);
        }
        Ok(Turn(self.clone()))
    }

    /// Turns away all who wait, now or later.
    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }

    pub(crate) fn ensure_open(&self) -> Result<()> {
        match self.state.lock().closed {
            true => Err(Error::Closed),
            false => Ok(()),
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.state.lock().serving += 1;
        self.0.changed.notify_all();
    }
}
