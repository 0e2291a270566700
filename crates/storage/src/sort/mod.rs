//! Sorts keys, each with a number, in bounded memory.
//!
//! Every push becomes one sorted run, made by the thread that pushes. When the runs outgrow the
//! budget they are merged into a temporary file. Reading merges what is left. Equal keys come out
//! in the order of their numbers. Nothing survives a crash.

mod merge;
mod run;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use parking_lot::Mutex;

pub use merge::SortedKeys;
use run::Run;

use crate::spill::BLOCK_BYTES;
use crate::{Engine, Error, Keys, Result};

/// Collects keys from several threads and gives them back in order.
pub struct KeySorter {
    engine: Arc<Engine>,
    memory_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    in_memory: Vec<Run>,
    memory_bytes: usize,
    spilled: Vec<Run>,
    keys: u64,
    lost_keys: bool,
}

impl KeySorter {
    pub(crate) fn new(engine: Arc<Engine>, memory_bytes: usize) -> Self {
        Self {
            engine,
            memory_bytes,
            state: Mutex::default(),
        }
    }

    /// Adds each key with the value at the same position.
    pub fn push(&self, keys: &Keys, values: &[u64]) -> Result<()> {
        if keys.len() != values.len() {
            return Err(Error::InvalidInput(
                "a sort needs one value for each key".to_owned(),
            ));
        }
        let run = Run::sort(keys, values)?;
        let state = &mut *self.state.lock();
        state.keys += keys.len() as u64;
        state.memory_bytes += run.memory_bytes();
        state.in_memory.push(run);
        // Other threads wait meanwhile, which is what keeps the memory bounded.
        if state.memory_bytes > self.memory_bytes {
            state.memory_bytes = 0;
            let spilled = self.spill(std::mem::take(&mut state.in_memory));
            state.lost_keys |= spilled.is_err();
            state.spilled.push(spilled?);
        }
        Ok(())
    }

    /// How many keys have been pushed.
    pub fn len(&self) -> u64 {
        self.state.lock().keys
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn finish(mut self) -> Result<SortedKeys> {
        let mut state = std::mem::take(self.state.get_mut());
        if state.lost_keys {
            return Err(Error::InvalidInput(
                "a sort cannot finish after a push has failed".to_owned(),
            ));
        }
        if !state.spilled.is_empty() && state.memory_bytes > self.memory_bytes / 2 {
            let rest = self.spill(std::mem::take(&mut state.in_memory))?;
            state.spilled.push(rest);
        }
        // Merging holds one block of each spilled run, in the other half of the budget.
        let fan_in = (self.memory_bytes / 2 / BLOCK_BYTES).max(4);
        while state.spilled.len() > fan_in {
            let merged = self.spill(state.spilled.drain(..fan_in).collect())?;
            state.spilled.push(merged);
        }
        state.in_memory.append(&mut state.spilled);
        SortedKeys::merge(state.in_memory)
    }

    fn spill(&self, runs: Vec<Run>) -> Result<Run> {
        Run::spill(&self.engine, SortedKeys::merge(runs)?)
    }
}
