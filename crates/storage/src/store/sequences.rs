//! Values that change outside transactions, so that no rollback takes them back: the next id for
//! a table or index, and the states of the caller's sequences.
//!
//! A change is logged but not synced. The log is one sequence, so whichever commit depends on the
//! change makes it durable too.

use super::{Shared, Store};
use crate::log::Lsn;
use crate::maintenance::checkpoint_if_due;
use crate::table::records;
use crate::{Result, SequenceId};

/// A change to a sequence that may not be durable yet.
#[derive(Clone, Copy, Debug, Default)]
pub struct SequenceWrite(Lsn);

impl Shared {
    pub(crate) fn new_id(&self) -> Result<u64> {
        let mut next = self.next_id.lock();
        self.write_aside(&records::next_id_key(), Some(&records::words(&[*next + 1])))?;
        *next += 1;
        Ok(*next - 1)
    }

    fn write_aside(&self, key: &[u8], value: Option<&[u8]>) -> Result<Lsn> {
        let (mut txn, system) = (self.engine.begin()?, self.engine.system_tree());
        match value {
            Some(value) => txn.put(&system, key, value)?,
            None => txn.delete(&system, key)?,
        };
        txn.commit_lazily()
    }
}

impl Store {
    pub fn new_sequence(&self) -> Result<SequenceId> {
        self.shared.new_id().map(SequenceId)
    }

    /// The sequences that have a stored state.
    pub fn sequences(&self) -> Result<Vec<SequenceId>> {
        records::sequence_ids(&self.shared.engine.system_tree())
    }

    pub fn sequence_state(&self, sequence: SequenceId) -> Result<Option<Vec<u8>>> {
        (self.shared.engine.system_tree()).get(&records::sequence_key(sequence))
    }

    /// Stores a few bytes, or with `None` removes them. Calls for one sequence must take turns.
    pub fn set_sequence_state(
        &self,
        sequence: SequenceId,
        state: Option<&[u8]>,
    ) -> Result<SequenceWrite> {
        let key = records::sequence_key(sequence);
        let written = self.shared.write_aside(&key, state)?;
        // Readers can draw from a sequence for ever, with no commit to ask for a checkpoint.
        let Shared { engine, agenda, .. } = &*self.shared;
        if !self.shared.options.background {
            checkpoint_if_due(engine);
        } else if engine.wants_checkpoint() {
            agenda.ask_for_checkpoint();
        }
        Ok(SequenceWrite(written))
    }

    pub fn make_durable(&self, write: SequenceWrite) -> Result<()> {
        self.shared.engine.sync_through(write.0)
    }
}
