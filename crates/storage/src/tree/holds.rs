//! Which leaves have ghosts or spare room that an unfinished transaction may need back.
//!
//! Such a leaf is neither tidied nor freed. This lives only in memory: recovery undoes every
//! unfinished transaction before anything is tidied.

use foldhash::{HashMap, HashSet};

use crate::log::TxnId;
use crate::page::PageId;

#[derive(Default)]
pub(super) struct Holds {
    holders: HashMap<PageId, Vec<TxnId>>,
    leaves: HashMap<TxnId, Vec<PageId>>,
    /// Transactions that may have overflow pages which no leaf leads to.
    with_chains: HashSet<TxnId>,
}

impl Holds {
    pub(super) fn add(&mut self, leaf: PageId, txn: TxnId) {
        let holders = self.holders.entry(leaf).or_default();
        if !holders.contains(&txn) {
            holders.push(txn);
            self.leaves.entry(txn).or_default().push(leaf);
        }
    }

    pub(super) fn is_held(&self, leaf: PageId) -> bool {
        self.holders.contains_key(&leaf)
    }

    pub(super) fn add_chain(&mut self, txn: TxnId) {
        self.with_chains.insert(txn);
    }

    pub(super) fn has_chains(&self) -> bool {
        !self.with_chains.is_empty()
    }

    /// Follows cells that have moved to another leaf.
    pub(super) fn copy(&mut self, from: PageId, to: PageId) {
        for txn in self.holders.get(&from).cloned().unwrap_or_default() {
            self.add(to, txn);
        }
    }

    /// Ends a transaction's holds, and returns the leaves that it held.
    pub(super) fn release(&mut self, txn: TxnId) -> Vec<PageId> {
        self.with_chains.remove(&txn);
        let leaves = self.leaves.remove(&txn).unwrap_or_default();
        for leaf in &leaves {
            if let Some(holders) = self.holders.get_mut(leaf) {
                holders.retain(|holder| *holder != txn);
                if holders.is_empty() {
                    self.holders.remove(leaf);
                }
            }
        }
        leaves
    }
}
