//! Brings the trees back to their last committed state after a crash.
//!
//! Torn pages are repaired, history is repeated from the last checkpoint, and unfinished
//! transactions are undone with compensation records, unless they were prepared and the arbiter
//! says that they have committed. Every step can be cut short and run again,
//! and none needs disk space that was not set aside before the crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Arbiter;
use super::files::file_name;
use super::txn::{find_tree, reclaim_chains, release_holds, undo_changes};
use super::{Core, missing};

use crate::log::{Action, Checkpoint, Journal, Lsn, TxnId};
use crate::tree::Tree;
use crate::{Error, FileId, FileKind, Result};

/// What the log told.
pub(super) struct Recovered {
    /// The highest id in the log.
    pub(super) last_txn: TxnId,
    /// Files that the log has changes for and the directory lacks.
    pub(super) missing: BTreeSet<FileId>,
}

struct Unfinished {
    journal: Journal,
    committed: bool,
    prepared_as: Option<u128>,
    files: BTreeSet<FileId>,
}

/// `trees` are all the page files in the directory, sorted by id.
pub(super) fn recover(
    core: &Core,
    from: Checkpoint,
    trees: &[Tree],
    arbiter: Option<&Arc<dyn Arbiter>>,
) -> Result<Recovered> {
    let find = |file| find_tree(trees, file);
    // If only the process died, the names that it gave to files may not be durable yet.
    core.disk.sync_directory()?;
    let (end, readers) = core.log.salvage(from)?;
    core.resume_writing(end)?;
    let find_file = |file| find(file).map(|tree| tree.page_file().clone());
    core.pool.repair_torn_pages(from.redo_from, find_file)?;

    let mut found = Recovered {
        last_txn: TxnId::NONE,
        missing: BTreeSet::new(),
    };
    let mut unfinished = BTreeMap::<TxnId, Unfinished>::new();
    for reader in readers {
        reader.replay(from.scan_from, |lsn, record| {
            if lsn >= from.redo_from && !record.edits.is_empty() {
                match find(record.file) {
                    Some(tree) => tree.redo(lsn, &record)?,
                    None => drop(found.missing.insert(record.file)),
                }
            }
            found.last_txn = found.last_txn.max(record.txn);
            if record.action.ends_transaction() {
                unfinished.remove(&record.txn);
            } else if record.action != Action::Structure {
                let txn = unfinished.entry(record.txn).or_insert_with(|| Unfinished {
                    journal: Journal::recovered(core.log.clone(), record.txn, lsn),
                    committed: false,
                    prepared_as: None,
                    files: BTreeSet::new(),
                });
                txn.files.extend(record.edits.first().map(|_| record.file));
                txn.follow(lsn, record.action, record.undo_next);
            }
            Ok(())
        })?;
    }

    let mut needed = unfinished.values().flat_map(|txn| &txn.files);
    if let Some(file) = needed.find(|file| find(**file).is_none()) {
        let name = file_name(FileKind::Pages, *file);
        return Err(missing(&core.disk.path().join(name)));
    }
    for txn in unfinished.values_mut() {
        match (txn.committed, txn.prepared_as) {
            (true, _) => reclaim_chains(&mut txn.journal, trees)?,
            (false, Some(name)) if has_committed(arbiter, name)? => {
                let chains = txn.journal.replaced.clone();
                core.log
                    .sync_through(txn.journal.mark(&Action::Commit(chains))?)?;
                if !txn.journal.replaced.is_empty() {
                    reclaim_chains(&mut txn.journal, trees)?;
                }
            }
            _ => undo_changes(&mut txn.journal, trees)?,
        }
    }
    // Only now is no ghost needed any more.
    for txn in unfinished.values_mut() {
        for tree in txn.files.iter().copied().filter_map(find) {
            release_holds(tree, &mut txn.journal);
        }
    }
    Ok(found)
}

fn has_committed(arbiter: Option<&Arc<dyn Arbiter>>, name: u128) -> Result<bool> {
    let problem =
        "the database holds a prepared transaction, whose outcome only its coordinator knows";
    arbiter
        .ok_or_else(|| Error::InvalidInput(problem.to_owned()))?
        .has_committed(name)
}

impl Unfinished {
    /// Moves the journal on as writing the record did.
    fn follow(&mut self, lsn: Lsn, action: Action, undo_next: Lsn) {
        match action {
            Action::Change(_) => self.journal.undo_next = lsn,
            Action::Compensation => self.journal.undo_next = undo_next,
            Action::Commit(chains) => (self.committed, self.journal.replaced) = (true, chains),
            Action::Prepare(name, chains) => {
                (self.prepared_as, self.journal.replaced) = (Some(name), chains)
            }
            Action::Reclaim => drop(self.journal.replaced.pop()),
            Action::Structure | Action::End => {}
        }
    }
}
