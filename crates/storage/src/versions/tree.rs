//! A tree whose changes leave before-images.

use parking_lot::RwLock;

use crate::{FileId, Tree};

/// A heap file or an index. Its file can be swapped for a smaller one with the same entries, and
/// its images hold for both.
pub(crate) struct VersionedTree {
    lineage: FileId,
    tree: RwLock<Tree>,
}

impl VersionedTree {
    pub(crate) fn new(tree: Tree) -> Self {
        Self {
            lineage: tree.id(),
            tree: RwLock::new(tree),
        }
    }

    /// The name under which its images are kept.
    pub(crate) fn lineage(&self) -> FileId {
        self.lineage
    }

    /// A handle and not a guard, or readers would hold up a swap, and so the table's writers. One
    /// that goes on in the old file finds the same rows there.
    pub(crate) fn tree(&self) -> Tree {
        self.tree.read().clone()
    }

    /// No transaction may have uncommitted changes in the old file.
    pub(crate) fn swap(&self, tree: Tree) -> Tree {
        std::mem::replace(&mut self.tree.write(), tree)
    }
}
