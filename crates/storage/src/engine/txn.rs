//! Transactions over trees and files: atomic and durable, but not isolated.
//!
//! Callers keep concurrent transactions off each other's keys. A transaction keeps its changes in
//! the log, not in memory, so it may be larger than memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::files::{NewFile, Owned, ownership_key};
use super::{Engine, not_owned};
use crate::log::{Action, Journal, JournalMark, Lsn};
use crate::tree::{Observer, Outcome, Request, Tree};
use crate::{Error, FileId, Result};

/// A point that a transaction can go back to. The default is its start.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mark {
    journal: JournalMark,
    adopted: usize,
    released: usize,
}

/// Dropping a transaction rolls it back.
pub(crate) struct Txn {
    engine: Arc<Engine>,
    journal: Journal,
    /// The trees written to, by ascending id.
    trees: Vec<Tree>,
    adopted: Vec<FileId>,
    released: Vec<FileId>,
    /// Adopted in a part that was undone. Recovery needs them until the transaction has ended.
    abandoned: Vec<FileId>,
    /// Whether a request failed half-way, so that only rollback is left.
    broken: bool,
    ended: bool,
    /// Whether it has promised to commit if told to. Nothing but an order to roll back undoes it then.
    pub(crate) is_prepared: bool,
}

impl Txn {
    pub(super) fn new(engine: Arc<Engine>, journal: Journal) -> Self {
        Self {
            engine,
            journal,
            trees: Vec::new(),
            adopted: Vec::new(),
            released: Vec::new(),
            abandoned: Vec::new(),
            broken: false,
            ended: false,
            is_prepared: false,
        }
    }

    /// `false`, and no change, if the key exists.
    pub(crate) fn insert(&mut self, tree: &Tree, key: &[u8], value: &[u8]) -> Result<bool> {
        if self.changing(tree, |journal| tree.append(journal, key, value))? {
            return Ok(true);
        }
        let outcome = self.write(tree, key, Request::Insert(value), &mut |_| {})?;
        Ok(!matches!(outcome, Outcome::Refused))
    }

    /// Returns the old value.
    pub(crate) fn put(&mut self, tree: &Tree, key: &[u8], value: &[u8]) -> Result<Option<Vec<u8>>> {
        self.write(tree, key, Request::Put(value), &mut |_| {})
            .map(old_value)
    }

    /// Returns the old value.
    pub(crate) fn delete(&mut self, tree: &Tree, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.write(tree, key, Request::Delete, &mut |_| {})
            .map(old_value)
    }

    /// Makes `files` durable and part of the database. They can be used at once.
    pub(crate) fn adopt(&mut self, files: Vec<NewFile>) -> Result<()> {
        let engine = self.engine.clone();
        let health = &engine.core.health;
        health.check_writable()?;
        if files.is_empty() {
            return Ok(());
        }
        for file in &files {
            match file.file().sync() {
                // Some file systems find out only now, and the file is dropped anyway.
                Err(error) if error.is_disk_full() => return Err(error),
                outcome => health.vital(outcome)?,
            }
        }
        health.vital(engine.core.disk.sync_directory())?;
        for (index, NewFile { pin, .. }) in files.into_iter().enumerate() {
            let key = ownership_key(pin.id());
            let listed = self.put(&engine.system, &key, &[pin.kind() as u8]);
            listed.inspect_err(|_| self.broken |= index > 0)?;
            pin.set_doomed(false);
            self.adopted.push(pin.id());
            engine.owned.write().insert(pin.id(), Owned::new(pin));
        }
        Ok(())
    }

    /// Gives up a file. It is deleted once this has committed and its last handle is gone.
    pub(crate) fn release(&mut self, file: FileId) -> Result<()> {
        let system = self.engine.system_tree();
        self.delete(&system, &ownership_key(file))?
            .ok_or_else(|| not_owned(file))?;
        self.released.push(file);
        Ok(())
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark {
            journal: self.journal.position(),
            adopted: self.adopted.len(),
            released: self.released.len(),
        }
    }

    /// Undoes the changes since `mark`. After an error writes are stopped.
    pub(crate) fn rollback_to(&mut self, mark: Mark) -> Result<()> {
        if self.journal.undo_next > mark.journal.undo_next {
            let health = &self.engine.core.health;
            health.check_writable()?;
            health.vital(undo_back_to(
                &mut self.journal,
                &self.trees,
                mark.journal.undo_next,
            ))?;
            self.journal.return_to(mark.journal);
        }
        let undone = self.adopted.split_off(mark.adopted.min(self.adopted.len()));
        self.abandoned.extend(undone);
        self.released.truncate(mark.released);
        self.broken = false;
        Ok(())
    }

    /// Commits without waiting for the disk, and returns the position in the log that makes the
    /// changes durable. Any later commit does too.
    pub(crate) fn commit_lazily(mut self) -> Result<Lsn> {
        if !self.journal.has_changes() {
            return Ok(Lsn::NONE);
        }
        // Only a full commit frees the pages of a long value that was replaced.
        if !self.journal.replaced.is_empty() {
            return self.commit().map(|()| Lsn::NONE);
        }
        let lsn = self.journal.mark(&Action::Commit(Vec::new()))?;
        self.ended = true;
        self.clean_up(Vec::new());
        Ok(lsn)
    }

    /// Durable on return. After an error the transaction is rolled back, or writes are stopped.
    pub(crate) fn commit(mut self) -> Result<()> {
        let lsn = self.log_commit()?;
        self.finish_commit(lsn)
    }

    /// From its return on, recovery asks for the outcome of `name` and does not just undo.
    pub(crate) fn prepare(&mut self, name: u128) -> Result<()> {
        self.check_whole()?;
        if self.journal.has_changes() {
            let chains = self.journal.replaced.clone();
            let lsn = self.journal.mark(&Action::Prepare(name, chains))?;
            self.engine.core.log.sync_through(lsn)?;
            self.is_prepared = true;
        }
        Ok(())
    }

    fn check_whole(&self) -> Result<()> {
        if self.broken {
            let problem = "a transaction cannot commit after a change failed half-way";
            return Err(Error::InvalidInput(problem.to_owned()));
        }
        Ok(())
    }

    /// The first half of a commit. `None` if there is nothing to commit.
    pub(crate) fn log_commit(&mut self) -> Result<Option<Lsn>> {
        self.check_whole()?;
        if !self.journal.has_changes() {
            return Ok(None);
        }
        let chains = self.journal.replaced.clone();
        let lsn = self.journal.mark(&Action::Commit(chains))?;
        self.ended = true;
        Ok(Some(lsn))
    }

    pub(crate) fn finish_commit(mut self, lsn: Option<Lsn>) -> Result<()> {
        let Some(lsn) = lsn else {
            return self.engine.core.health.check_open();
        };
        let core = &self.engine.core;
        let frees_nothing = self.journal.replaced.is_empty()
            && self.released.is_empty()
            && self.abandoned.is_empty();
        match self.is_prepared && frees_nothing {
            // Whoever decided keeps the decision until told that this record is durable.
            true => drop(self.engine.last_prepared_commit.fetch_max(lsn.0, SeqCst)),
            false => core.log.sync_through(lsn)?,
        }
        // The commit stands whatever happens now. Recovery frees the chains that this does not.
        if !self.journal.replaced.is_empty() {
            let _ = core
                .health
                .vital(reclaim_chains(&mut self.journal, &self.trees));
        }
        let released = std::mem::take(&mut self.released);
        self.clean_up(released);
        Ok(())
    }

    /// After an error writes are stopped, and the next opening completes the rollback.
    pub(crate) fn rollback(mut self) -> Result<()> {
        self.undo()
    }

    pub(crate) fn write(
        &mut self,
        tree: &Tree,
        key: &[u8],
        request: Request,
        observer: &mut Observer,
    ) -> Result<Outcome> {
        self.changing(tree, |journal| tree.write(journal, key, request, observer))
    }

    fn changing<T>(
        &mut self,
        tree: &Tree,
        change: impl FnOnce(&mut Journal) -> Result<T>,
    ) -> Result<T> {
        if let Err(index) = self.trees.binary_search_by_key(&tree.id(), Tree::id) {
            self.trees.insert(index, tree.clone());
        }
        let before = self.journal.undo_next;
        let outcome = change(&mut self.journal);
        self.broken |= outcome.is_err() && self.journal.undo_next != before;
        outcome
    }

    fn undo(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.ended, true) || !self.journal.has_changes() {
            return Ok(());
        }
        let health = &self.engine.core.health;
        if self.is_prepared {
            health.stop(&Error::InvalidInput(
                "a prepared transaction has lost its owner".to_owned(),
            ));
        }
        health.check_writable()?;
        health.vital(undo_changes(&mut self.journal, &self.trees))?;
        let adopted = std::mem::take(&mut self.adopted);
        self.clean_up(adopted);
        Ok(())
    }

    fn clean_up(&mut self, mut disowned: Vec<FileId>) {
        disowned.append(&mut self.abandoned);
        for file in &disowned {
            self.engine.disown(*file);
        }
        for tree in self.trees.iter().filter(|t| !disowned.contains(&t.id())) {
            release_holds(tree, &mut self.journal);
        }
    }
}

impl Drop for Txn {
    fn drop(&mut self) {
        if let Err(error) = self.undo() {
            tracing::debug!(%error, "left a rollback for the next opening");
        }
    }
}

/// Undoes a transaction's remaining changes and ends it.
pub(super) fn undo_changes(journal: &mut Journal, trees: &[Tree]) -> Result<()> {
    undo_back_to(journal, trees, Lsn::NONE)?;
    journal.mark(&Action::End).map(drop)
}

fn undo_back_to(journal: &mut Journal, trees: &[Tree], kept: Lsn) -> Result<()> {
    let mut reader = journal.reader()?;
    while journal.undo_next > kept {
        let (undo, record) = reader.read_change(journal.undo_next)?;
        journal.undo_next = record.undo_next;
        let tree = find_tree(trees, record.file).ok_or_else(|| not_owned(record.file))?;
        tree.undo(journal, undo, &record)?;
    }
    Ok(())
}

/// Frees the remaining chains that a committed transaction replaced, and ends it.
pub(super) fn reclaim_chains(journal: &mut Journal, trees: &[Tree]) -> Result<()> {
    while let Some((file, chain)) = journal.replaced.pop() {
        let tree = find_tree(trees, file).ok_or_else(|| not_owned(file))?;
        tree.reclaim(journal, chain)?;
    }
    journal.mark(&Action::End).map(drop)
}

/// A failure only leaves empty leaves in the tree, for later keys to use.
pub(super) fn release_holds(tree: &Tree, journal: &mut Journal) {
    if let Err(error) = tree.release_holds(journal) {
        tracing::debug!(%error, path = %tree.path().display(), "could not free empty leaves");
    }
}

/// Looks among `trees`, which are sorted by id.
pub(super) fn find_tree(trees: &[Tree], file: FileId) -> Option<&Tree> {
    trees.get(trees.binary_search_by_key(&file, Tree::id).ok()?)
}

fn old_value(outcome: Outcome) -> Option<Vec<u8>> {
    match outcome {
        Outcome::Replaced(old) => old,
        Outcome::Refused => None,
    }
}
