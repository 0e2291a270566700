//! What the maintenance thread has to look at. It sleeps while there is nothing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::{Error, Result, TableId};

#[derive(Default)]
pub(crate) struct Agenda {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tables: BTreeSet<TableId>,
    /// When the thread first saw these tables waiting.
    waiting_since: Option<Instant>,
    checkpoint: bool,
    stopped: bool,
}

pub(super) enum Item {
    Checkpoint,
    Tables(BTreeSet<TableId>),
}

impl Agenda {
    /// Asks for the table to be looked at in the next round.
    pub(crate) fn watch(&self, table: TableId) {
        let mut state = self.state.lock();
        if state.tables.insert(table) && state.tables.len() == 1 {
            self.changed.notify_one();
        }
    }

    pub(crate) fn ask_for_checkpoint(&self) {
        self.state.lock().checkpoint = true;
        self.changed.notify_one();
    }

    pub(crate) fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_one();
    }

    pub(super) fn ensure_running(&self) -> Result<()> {
        match self.state.lock().stopped {
            true => Err(Error::Closed),
            false => Ok(()),
        }
    }

    /// Waits for work, until stopped. Rounds of tables come at least `pause` apart.
    pub(super) fn next(&self, pause: Duration) -> Option<Item> {
        let mut state = self.state.lock();
        while !state.stopped {
            if state.waiting_since.is_some_and(|at| at.elapsed() >= pause) {
                state.waiting_since = None;
                return Some(Item::Tables(std::mem::take(&mut state.tables)));
            }
            if !state.tables.is_empty() {
                state.waiting_since.get_or_insert_with(Instant::now);
            }
            if std::mem::take(&mut state.checkpoint) {
                return Some(Item::Checkpoint);
            }
            if let Some(since) = state.waiting_since {
                self.changed.wait_until(&mut state, since + pause);
            } else {
                self.changed.wait(&mut state);
            }
        }
        None
    }
}
