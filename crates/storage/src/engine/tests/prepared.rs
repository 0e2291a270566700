//! A prepared transaction outlives a crash, and ends as its arbiter says.

use std::sync::Arc;

use super::{assert_sound, contents, fill, key, new_tree, open, tiny};
use crate::disk::FaultyDisk;
use crate::{Arbiter, Engine, FileId, Result};

const NAME: u128 = u128::MAX - 7;

#[derive(Debug)]
struct Says(bool);

impl Arbiter for Says {
    fn has_committed(&self, name: u128) -> Result<bool> {
        assert_eq!(name, NAME);
        Ok(self.0)
    }
}

/// The disk after a power loss, with a transaction prepared that replaces one long value.
fn crashed(seed: u64, has_committed_lazily: bool) -> (FaultyDisk, FileId) {
    let disk = FaultyDisk::new(seed);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(
        &engine,
        &tree,
        0..3,
        &vec![1; if has_committed_lazily { 9 } else { 20_000 }],
    )
    .unwrap();
    let mut txn = engine.begin().unwrap();
    txn.put(&tree, &key(1), b"new").unwrap();
    txn.prepare(NAME).unwrap();
    // Checkpoints must keep the log that it needs.
    for round in 0..4 {
        fill(&engine, &tree, 10..200, &[round; 300]).unwrap();
        engine.checkpoint().unwrap();
    }
    if has_committed_lazily {
        txn.commit().unwrap();
    }
    disk.restart();
    (disk.clone(), tree.id())
}

fn value_after(disk: &FaultyDisk, tree: FileId, verdict: bool) -> Vec<u8> {
    let options = tiny().arbiter(Some(Arc::new(Says(verdict))));
    let engine = Engine::open(Arc::new(disk.clone()), &options).unwrap();
    let tree = engine.tree(tree).unwrap();
    assert_sound(&tree);
    contents(&tree).unwrap()[&key(1)].clone()
}

#[test]
fn the_arbiter_decides_and_is_not_asked_again() {
    for (seed, verdict) in (0..8).zip([true, false].into_iter().cycle()) {
        let (disk, tree) = crashed(seed, false);
        let refusal = open(&disk).err().unwrap().to_string();
        assert!(refusal.contains("prepared transaction"), "{refusal}");
        assert_eq!(value_after(&disk, tree, verdict) == b"new", verdict);
        disk.restart();
        assert_eq!(value_after(&disk, tree, !verdict) == b"new", verdict);
    }
}

#[test]
fn a_commit_that_was_not_synced_is_made_again() {
    for seed in 0..8 {
        let (disk, tree) = crashed(seed, true);
        assert_eq!(value_after(&disk, tree, true), b"new");
    }
}
