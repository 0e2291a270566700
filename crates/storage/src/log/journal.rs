//! One transaction's way into the log: its chain of changes and the space set aside for it.
//!
//! Writing a record takes two steps. [`Journal::prepare`] does all that may wait or run out of
//! space. [`Journal::append`] only copies bytes, so it can run while pages are latched.

use std::sync::Arc;

use super::{Action, BUFFER_BYTES, Log, LogReader, Lsn, PAYLOAD, TxnId, Undo, Urgency, record};
use crate::engine::SYSTEM_FILE;
use crate::page::{Chain, Edit, PageId};
use crate::{Error, FileId, Result};

/// For the record that ends a transaction, and the padding after it and before a rollback.
const ENDING_BYTES: u64 = 3 * PAYLOAD;
/// A compensation record, less the value that it restores.
const COMPENSATION_BYTES: u64 = 32;
/// A record that frees pages, and the mention of a chain in the commit record.
const FREEING_BYTES: u64 = 96;
/// Reserving a little more than needed keeps most records from having to ask.
const RESERVE_AHEAD_BYTES: u64 = 4096;

/// Where a journal stood.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct JournalMark {
    pub(crate) undo_next: Lsn,
    replaced: usize,
    owed_bytes: u64,
}

pub(crate) struct Journal {
    log: Arc<Log>,
    txn: TxnId,
    /// The transaction's first record.
    first: Lsn,
    /// The latest change that is not undone.
    pub(crate) undo_next: Lsn,
    /// Overflow chains of replaced values, to be freed if the transaction commits.
    pub(crate) replaced: Vec<(FileId, Chain)>,
    reserved_bytes: u64,
    /// The part of the reservation that rolling back or committing may need.
    owed_bytes: u64,
    prepared: Vec<u8>,
    /// Whether the log's buffer was full at the last append.
    should_write: bool,
}

impl Journal {
    pub(crate) fn new(log: Arc<Log>, txn: TxnId) -> Self {
        Self {
            log,
            txn,
            first: Lsn::NONE,
            undo_next: Lsn::NONE,
            replaced: Vec::new(),
            reserved_bytes: 0,
            owed_bytes: 0,
            prepared: Vec::new(),
            should_write: false,
        }
    }

    /// The journal of a transaction that recovery found unfinished.
    pub(crate) fn recovered(log: Arc<Log>, txn: TxnId, first: Lsn) -> Self {
        let mut journal = Self::new(log, txn);
        journal.first = first;
        journal
    }

    pub(crate) fn txn(&self) -> TxnId {
        self.txn
    }

    pub(crate) fn has_changes(&self) -> bool {
        self.first != Lsn::NONE
    }

    pub(crate) fn position(&self) -> JournalMark {
        JournalMark {
            undo_next: self.undo_next,
            replaced: self.replaced.len(),
            owed_bytes: self.owed_bytes,
        }
    }

    /// Forgets what the changes since `mark` owed, now that they are undone.
    pub(crate) fn return_to(&mut self, mark: JournalMark) {
        self.replaced.truncate(mark.replaced);
        self.owed_bytes = mark.owed_bytes;
    }

    /// A reader for the changes that are not yet undone.
    pub(crate) fn reader(&self) -> Result<LogReader> {
        self.log.flush(self.undo_next.sector() + 1, false)?;
        let written = self.log.state.lock().written;
        let sectors = self.first.sector()..written;
        Ok(LogReader::new(self.log.clone(), sectors))
    }

    /// Encodes a record and reserves space for it.
    pub(crate) fn prepare(
        &mut self,
        action: &Action,
        file: FileId,
        edits: &[(PageId, Edit)],
    ) -> Result<()> {
        if std::mem::take(&mut self.should_write) {
            let start = self.log.state.lock().buffer_start;
            self.log.flush(start + 1, false)?;
        }
        let (needed, urgency) = self.encode(action, file, edits);
        if needed > self.reserved_bytes {
            let mut more = needed - self.reserved_bytes;
            if !matches!(urgency, Urgency::Finishing) {
                more += RESERVE_AHEAD_BYTES;
            }
            self.log.reserve(more, urgency)?;
            self.reserved_bytes += more;
        }
        Ok(())
    }

    /// Like [`prepare`](Self::prepare) for a caller that holds a latch. False if it would have to wait.
    pub(crate) fn prepare_at_once(
        &mut self,
        action: &Action,
        file: FileId,
        edits: &[(PageId, Edit)],
    ) -> bool {
        !self.should_write && self.encode(action, file, edits).0 <= self.reserved_bytes
    }

    /// Returns how much must be reserved before the record is appended.
    #[inline]
    fn encode(
        &mut self,
        action: &Action,
        file: FileId,
        edits: &[(PageId, Edit)],
    ) -> (u64, Urgency) {
        let (txn, undo_next) = (self.txn, self.undo_next);
        record::encode(&mut self.prepared, txn, undo_next, action, file, edits);
        let mut needed = self.prepared.len() as u64;
        let mut urgency = Urgency::Finishing;
        if let Action::Structure | Action::Change(_) = action {
            needed += self.owed_bytes + self.debt(action) + ENDING_BYTES;
            urgency = match file {
                SYSTEM_FILE => Urgency::System,
                _ => Urgency::Ordinary,
            };
        }
        if let Action::Prepare(..) = action {
            // Its sync pads a sector, and either ending must still fit afterwards.
            needed += PAYLOAD + self.owed_bytes + ENDING_BYTES;
            urgency = Urgency::System;
        }
        (needed, urgency)
    }

    /// Appends the record that was prepared for `action`.
    pub(crate) fn append(&mut self, action: &Action) -> Result<Lsn> {
        let bytes = self.prepared.len() as u64;
        let debt = self.debt(action);
        let mut state = self.log.state.lock();
        self.log.health.check_writable()?;
        if bytes > state.free_bytes() {
            return Err(Error::Limit("the log is out of space".to_owned()));
        }
        let lsn = state.end();
        state.buffer.extend_from_slice(&self.prepared);
        state.reserved_bytes -= bytes;
        self.reserved_bytes -= bytes;
        self.owed_bytes += debt;
        self.should_write = state.buffer.len() >= BUFFER_BYTES;
        if let Action::Change(_) = action {
            self.undo_next = lsn;
            if self.first == Lsn::NONE {
                self.first = lsn;
                state.unfinished.insert(self.txn, lsn);
            }
        } else if action.ends_transaction() {
            state.unfinished.remove(&self.txn);
            self.owed_bytes = 0;
        }
        Ok(lsn)
    }

    /// Logs a record that changes no page.
    pub(crate) fn mark(&mut self, action: &Action) -> Result<Lsn> {
        self.prepare(action, FileId(0), &[])?;
        self.append(action)
    }

    /// The log space that `action` may need later.
    fn debt(&self, action: &Action) -> u64 {
        let Action::Change(undo) = action else {
            return 0;
        };
        let extra = match undo {
            Undo::Insertion | Undo::Restore { old: None, .. } => 0,
            Undo::Restore { old: Some(old), .. } if !old.spilled => old.bytes.len() as u64,
            Undo::Restore { .. } | Undo::Allocation(_) => FREEING_BYTES,
        };
        COMPENSATION_BYTES + self.log.padding_per_undo + extra
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if self.reserved_bytes > 0 {
            self.log.state.lock().reserved_bytes -= self.reserved_bytes;
        }
    }
}
