//! Transactions over trees and files: atomic and durable, but not isolated.
//!
//! Callers keep concurrent transactions off each other's keys. A transaction keeps its changes in
//! the log, not in memory, so it may be larger than memory.

use std::sync::Arc;

use super::files::{NewFile, Owned, ownership_key};
use super::{Engine, not_owned};
use crate::log::{Action, Journal, Lsn};
use crate::tree::{Outcome, Request, Tree};
use crate::{Error, FileId, Result};

/// Dropping a transaction rolls it back.
pub(crate) struct Txn {
    engine: Arc<Engine>,
    journal: Journal,
    /// The trees written to, by ascending id.
    trees: Vec<Tree>,
    adopted: Vec<FileId>,
    released: Vec<FileId>,
    /// Whether a request failed half-way, so that only rollback is left.
    broken: bool,
    ended: bool,
}

impl Txn {
    pub(super) fn new(engine: Arc<Engine>, journal: Journal) -> Self {
        Self {
            engine,
            journal,
            trees: Vec::new(),
            adopted: Vec::new(),
            released: Vec::new(),
            broken: false,
            ended: false,
        }
    }

    /// `false`, and no change, if the key exists.
    pub(crate) fn insert(&mut self, tree: &Tree, key: &[u8], value: &[u8]) -> Result<bool> {
        let outcome = self.write(tree, key, Request::Insert(value))?;
        Ok(!matches!(outcome, Outcome::Refused))
    }

    /// Returns the old value.
    pub(crate) fn put(&mut self, tree: &Tree, key: &[u8], value: &[u8]) -> Result<Option<Vec<u8>>> {
        self.write(tree, key, Request::Put(value)).map(old_value)
    }

    /// Returns the old value.
    pub(crate) fn delete(&mut self, tree: &Tree, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.write(tree, key, Request::Delete).map(old_value)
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

    /// Durable on return. After an error the transaction is rolled back, or writes are stopped.
    pub(crate) fn commit(mut self) -> Result<()> {
        if self.broken {
            let problem = "a transaction cannot commit after a change failed half-way";
            return Err(Error::InvalidInput(problem.to_owned()));
        }
        if !self.journal.has_changes() {
            return self.engine.core.health.check_open();
        }
        let chains = self.journal.replaced.clone();
        let lsn = self.journal.mark(&Action::Commit(chains))?;
        self.ended = true;
        let core = &self.engine.core;
        core.log.sync_through(lsn)?;
        // The commit stands whatever happens now. Recovery frees the chains that this does not.
        if !self.journal.replaced.is_empty() {
            let _ = core
                .health
                .vital(reclaim_chains(&mut self.journal, &self.trees));
        }
        let released = std::mem::take(&mut self.released);
        self.clean_up(&released);
        Ok(())
    }

    /// After an error writes are stopped, and the next opening completes the rollback.
    pub(crate) fn rollback(mut self) -> Result<()> {
        self.undo()
    }

    fn write(&mut self, tree: &Tree, key: &[u8], request: Request) -> Result<Outcome> {
        if let Err(index) = self.trees.binary_search_by_key(&tree.id(), Tree::id) {
            self.trees.insert(index, tree.clone());
        }
        let before = self.journal.undo_next;
        let outcome = tree.write(&mut self.journal, key, request);
        self.broken |= outcome.is_err() && self.journal.undo_next != before;
        outcome
    }

    fn undo(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.ended, true) || !self.journal.has_changes() {
            return Ok(());
        }
        let health = &self.engine.core.health;
        health.check_writable()?;
        health.vital(undo_changes(&mut self.journal, &self.trees))?;
        let adopted = std::mem::take(&mut self.adopted);
        self.clean_up(&adopted);
        Ok(())
    }

    fn clean_up(&mut self, disowned: &[FileId]) {
        for file in disowned {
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
    let mut reader = journal.reader()?;
    while journal.undo_next != Lsn::NONE {
        let (undo, record) = reader.read_change(journal.undo_next)?;
        journal.undo_next = record.undo_next;
        let tree = find_tree(trees, record.file).ok_or_else(|| not_owned(record.file))?;
        tree.undo(journal, undo, &record)?;
    }
    journal.mark(&Action::End).map(drop)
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
