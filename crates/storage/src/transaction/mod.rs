//! Changes to tables, indexes and the catalog that happen together or not at all.
//!
//! Everything that a transaction changes is an entry of a logged tree or an adopted file, so one
//! log record commits it all. Snapshots see it from the moment that record is durable, and its
//! locks go after that.
//!
//! Any number are open at once. The caller takes the locks, and so decides how to wait: rows and
//! keys must be locked before they are changed. The locks on tables are checked here.

mod files;
mod index;
mod rows;

use std::sync::Arc;

pub(crate) use index::{decode_row_id, encode_row_id};
use rows::OpenTable;

use crate::engine::Mark;
use crate::snapshot::{Outcome, OwnChanges, Purpose};
use crate::store::Shared;
use crate::table::{Drafts, Heap, Layout, records};
use crate::tree::{Outcome as Written, Request};
use crate::versions::{Author, Insider, Stamp, Step, VersionedTree};
use crate::{Attachment, Error, LockMode, Locker, Result, Snapshot, TableId, Txn, maintenance};

/// A writer of a [`Store`](crate::Store). Dropping it rolls it back.
///
/// A call that fails may have done part of its work, so after any error the transaction can only
/// roll back, wholly or to a savepoint.
pub struct Transaction {
    shared: Arc<Shared>,
    locker: Locker,
    /// `None` until the first change.
    txn: Option<Txn>,
    author: Author,
    /// Whether a change has been made since a snapshot last set the step.
    has_changes_in_step: bool,
    /// Shared with the snapshots taken since the last change.
    step_claim: Arc<()>,
    failed: bool,
    drafts: Option<Arc<Drafts>>,
    open: Vec<OpenTable>,
    /// Every heap that it has opened for writing.
    heaps: Vec<(TableId, Arc<Heap>)>,
    buffer: Vec<u8>,
}

/// A point that a transaction can go back to, as long as it has not gone back further.
#[derive(Clone, Default)]
pub struct Savepoint {
    mark: Mark,
    drafts: Option<Arc<Drafts>>,
}

impl Transaction {
    pub(crate) fn begin(shared: &Arc<Shared>) -> Self {
        Self {
            shared: shared.clone(),
            locker: shared.locks.locker(),
            txn: None,
            author: Author {
                stamp: Stamp::open(),
                step: 0,
            },
            has_changes_in_step: false,
            step_claim: Arc::default(),
            failed: false,
            drafts: None,
            open: Vec::new(),
            heaps: Vec::new(),
            buffer: Vec::new(),
        }
    }

    /// Its locks are released when the transaction ends, and not before.
    pub fn locker(&self) -> &Locker {
        &self.locker
    }

    /// Whether ending it has to touch the disk.
    pub fn has_written(&self) -> bool {
        self.txn.is_some()
    }

    /// `base`, with the changes that the transaction has made so far and none that it makes later.
    /// If there are some, it can be read only until the transaction ends.
    pub fn snapshot(&mut self, base: Snapshot) -> Snapshot {
        if std::mem::take(&mut self.has_changes_in_step) {
            self.author.step = self.author.step.saturating_add(1);
            self.open.iter_mut().for_each(OpenTable::forget_ids);
        }
        base.with_own(self.own_changes(self.author.step, Some(self.step_claim.clone())))
    }

    /// `base`, with all changes of the transaction, for a read that ends before the next change.
    /// Unlike [`snapshot`](Self::snapshot), it makes later changes keep no extra versions.
    pub fn glance(&self, base: Snapshot) -> Snapshot {
        base.with_own(self.own_changes(Step::MAX, None))
    }

    /// A [`glance`](Self::glance) at all that has committed by now.
    pub fn latest(&self) -> Snapshot {
        self.glance(Snapshot::new(&self.shared.timeline, Purpose::Reading))
    }

    fn own_changes(&self, step: Step, claim: Option<Arc<()>>) -> Option<OwnChanges> {
        self.has_written().then(|| OwnChanges {
            reader: Insider {
                author: Author {
                    stamp: self.author.stamp.clone(),
                    step,
                },
                last_rollback: self.shared.timeline.last_rollback(),
            },
            drafts: self.drafts.clone(),
            _step_claim: claim,
        })
    }

    #[inline]
    pub fn savepoint(&self) -> Savepoint {
        Savepoint {
            mark: self.txn.as_ref().map(Txn::mark).unwrap_or_default(),
            drafts: self.drafts.clone(),
        }
    }

    /// Undoes the changes since the savepoint. The locks stay.
    pub fn rollback_to(&mut self, savepoint: &Savepoint) -> Result<()> {
        self.failed = true;
        if let Some(txn) = &mut self.txn {
            txn.rollback_to(savepoint.mark)?;
        }
        self.drafts = savepoint.drafts.clone();
        self.open.clear();
        self.failed = false;
        Ok(())
    }

    /// Runs one call. An error or a panic leaves the transaction failed.
    fn run<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if std::mem::replace(&mut self.failed, true) {
            return Err(Error::InvalidInput(
                "the transaction has failed and can only roll back".to_owned(),
            ));
        }
        if !std::mem::replace(&mut self.has_changes_in_step, true) {
            // If the snapshots that began this step are gone, nobody can tell it from the last.
            // Going on with that spares a long series of statements an image or a birth for each.
            match Arc::get_mut(&mut self.step_claim) {
                Some(()) => self.author.step = self.author.step.saturating_sub(1),
                None => self.step_claim = Arc::default(),
            }
        }
        let result = call(self)?;
        self.failed = false;
        Ok(result)
    }

    fn txn(&mut self) -> Result<&mut Txn> {
        begun(&mut self.txn, &self.shared)
    }

    /// The table with this transaction's changes to its files, which must be locked in `mode`.
    fn layout(&self, table: TableId, mode: LockMode) -> Result<Arc<Layout>> {
        if !self.locker.holds(table, mode) {
            let problem = format!("table {} is not locked as {}", table.0, mode.name());
            return Err(Error::InvalidInput(problem));
        }
        let committed = || self.shared.timeline.layout(table);
        match self.drafts.as_ref().and_then(|drafts| drafts.get(&table)) {
            Some(draft) => draft.apply(table, committed),
            None => committed(),
        }
    }

    fn note_written(&mut self, layout: &Layout) {
        if !(self.heaps.iter()).any(|(_, heap)| Arc::ptr_eq(heap, &layout.heap)) {
            layout.heap.count_changes(1);
            self.heaps.push((layout.table, layout.heap.clone()));
        }
    }

    fn put_record(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let system = self.shared.engine.system_tree();
        self.txn()?.put(&system, key, value).map(drop)
    }

    fn delete_record(&mut self, key: &[u8]) -> Result<()> {
        let system = self.shared.engine.system_tree();
        self.txn()?.delete(&system, key).map(drop)
    }

    /// Sets an entry of the catalog, whose meaning and locking are the caller's. The key must be
    /// shorter than [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).
    pub fn put_catalog_entry(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.run(|own| own.put_record(&records::catalog_key(key), value))
    }

    /// Does nothing if there is no such entry.
    pub fn delete_catalog_entry(&mut self, key: &[u8]) -> Result<()> {
        self.run(|own| own.delete_record(&records::catalog_key(key)))
    }

    /// Makes the changes durable, and then visible. After an error they are not visible. They
    /// are undone, unless writes are stopped: then reopening finds them whole or absent.
    pub fn commit(self) -> Result<()> {
        self.finish(None, || {})
    }

    /// Commits, and replaces the store's attachment at the moment when the changes become visible.
    pub fn commit_attaching(self, attach: &dyn Fn(&Attachment) -> Attachment) -> Result<()> {
        self.finish(Some(attach), || {})
    }

    /// Promises durably that the transaction can commit. After a crash, opening the store asks its
    /// [`Arbiter`](crate::Arbiter) about `name`. No change may follow.
    ///
    /// The commit is then visible before it is durable; see
    /// [`Store::sync_prepared_commits`](crate::Store::sync_prepared_commits). Dropping the
    /// transaction, where it should be committed or rolled back, stops all writing.
    pub fn prepare(&mut self, name: u128) -> Result<()> {
        let shared = self.shared.clone();
        let _committing = shared.commits.read();
        self.run(|own| own.txn.as_mut().map_or(Ok(()), |txn| txn.prepare(name)))
    }

    /// Commits, calling `turn` once that is durable. What it returns is held until the changes are
    /// visible.
    pub fn commit_in_turn<G>(
        mut self,
        attach: Option<&dyn Fn(&Attachment) -> Attachment>,
        turn: impl FnOnce() -> G,
    ) -> Result<()> {
        self.run(|_| Ok(()))?;
        let outcome = self.make_durable();
        let _turn = outcome.is_ok().then(turn);
        self.publish(outcome, attach, || {})
    }

    fn make_durable(&mut self) -> Result<()> {
        let _committing = self.shared.commits.read();
        self.txn.take().map_or(Ok(()), Txn::commit)
    }

    /// `then` runs once the changes are visible, before the locks go.
    pub(crate) fn finish(
        mut self,
        attach: Option<&dyn Fn(&Attachment) -> Attachment>,
        then: impl FnOnce(),
    ) -> Result<()> {
        self.run(|_| Ok(()))?;
        if !self.has_written() && attach.is_none() {
            return Ok(());
        }
        let outcome = self.make_durable();
        self.publish(outcome, attach, then)
    }

    /// Commits transactions of one store, in order, with one sync for them all.
    pub fn commit_all(mut transactions: Vec<Self>) -> Vec<Result<()>> {
        let Some(shared) = transactions.first().map(|first| first.shared.clone()) else {
            return Vec::new();
        };
        let committing = shared.commits.read();
        let log =
            |own: &mut Self| own.run(|own| own.txn.as_mut().map_or(Ok(None), Txn::log_commit));
        let logged: Vec<_> = transactions.iter_mut().map(log).collect();
        let finish = |(own, lsn): (&mut Self, Result<_>)| {
            let txn = own.txn.take();
            lsn.and_then(|lsn| txn.map_or(Ok(()), |txn| txn.finish_commit(lsn)))
        };
        let outcomes: Vec<_> = transactions.iter_mut().zip(logged).map(finish).collect();
        drop(committing);
        transactions
            .into_iter()
            .zip(outcomes)
            .map(|(own, outcome)| own.publish(outcome, None, || {}))
            .collect()
    }

    fn publish(
        self,
        outcome: Result<()>,
        attach: Option<&dyn Fn(&Attachment) -> Attachment>,
        then: impl FnOnce(),
    ) -> Result<()> {
        let shared = &self.shared;
        if outcome.is_err() {
            self.end_undone();
            return outcome;
        }
        let outcome = Outcome {
            heaps: &self.heaps,
            drafts: self.drafts.as_deref(),
            attach,
        };
        shared.timeline.publish(&self.author.stamp, Some(outcome));
        then();
        self.locker.end();
        if let Some(drafts) = &self.drafts {
            maintenance::forget_replaced_heaps(shared, drafts);
        }
        self.leave_work();
        Ok(())
    }

    pub fn rollback(mut self) -> Result<()> {
        self.txn.iter_mut().for_each(|txn| txn.is_prepared = false);
        self.undo()
    }

    fn undo(&mut self) -> Result<()> {
        let Some(txn) = self.txn.take() else {
            return Ok(());
        };
        let outcome = txn.rollback();
        self.end_undone();
        outcome
    }

    fn end_undone(&self) {
        // If the pages may still hold the changes, the before-images must hide them for good.
        if self.shared.engine.check_writable().is_ok() {
            self.shared.timeline.publish(&self.author.stamp, None);
        }
        for (_, heap) in &self.heaps {
            heap.count_changes(1);
        }
        self.leave_work();
    }

    fn leave_work(&self) {
        let Shared { engine, agenda, .. } = &*self.shared;
        self.heaps
            .iter()
            .for_each(|(table, _)| agenda.watch(*table));
        if engine.wants_checkpoint() {
            agenda.ask_for_checkpoint();
        }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Err(error) = self.undo() {
            tracing::warn!(%error, "a transaction will be rolled back on reopening");
        }
        self.locker.end();
    }
}

fn begun<'a>(txn: &'a mut Option<Txn>, shared: &Shared) -> Result<&'a mut Txn> {
    Ok(match txn {
        Some(txn) => txn,
        None => {
            if !shared.options.background {
                maintenance::checkpoint_if_due(&shared.engine);
            }
            txn.insert(shared.engine.begin()?)
        }
    })
}

/// The parts of a transaction that change a table's trees.
struct TreeWriter<'a> {
    txn: &'a mut Txn,
    shared: &'a Shared,
    author: &'a Author,
}

impl TreeWriter<'_> {
    /// Changes an entry, keeping its before-image.
    fn change(&mut self, entries: &VersionedTree, key: &[u8], request: Request) -> Result<Written> {
        let (timeline, mut should_trim) = (&self.shared.timeline, false);
        let written = self.txn.write(&entries.tree(), key, request, &mut |old| {
            should_trim = (timeline.versions).record(self.author, entries.lineage(), key, old);
        })?;
        if should_trim {
            timeline.trim_versions()?;
        }
        Ok(written)
    }
}
