//! What the tests of trees, log, pool and engine share.

mod crashes;
mod damage;
mod files;
mod full_disk;
mod prepared;
mod workload;

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use rand::Rng;
use rand::rngs::SmallRng;

use crate::disk::{Disk, FaultyDisk};
use crate::{Engine, MAX_KEY_BYTES, Options, Result, Tree};

pub(crate) type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// So small that pages are stolen and log files recycled all the time.
pub(crate) fn tiny() -> Options {
    Options::default()
        .buffer_pool_bytes(200 << 10)
        .log_file_bytes(32 << 10)
        .checkpoint_after_log_bytes(256 << 10)
}

pub(crate) fn open(disk: &FaultyDisk) -> Result<Arc<Engine>> {
    Engine::open(Arc::new(disk.clone()), &tiny())
}

pub(crate) fn new_tree(engine: &Arc<Engine>) -> Result<Tree> {
    let file = engine.build_tree()?.finish()?;
    let id = file.id();
    let mut txn = engine.begin()?;
    txn.adopt(vec![file])?;
    txn.commit()?;
    engine.tree(id)
}

/// A key of the numbers' order that never starts with the engine's zero byte.
pub(crate) fn key(number: u32) -> Vec<u8> {
    [&b"k"[..], &number.to_be_bytes()].concat()
}

/// Commits `value` under each of the numbered keys.
pub(crate) fn fill(
    engine: &Arc<Engine>,
    tree: &Tree,
    numbers: impl IntoIterator<Item = u32>,
    value: &[u8],
) -> Result<()> {
    let mut txn = engine.begin()?;
    for number in numbers {
        txn.put(tree, &key(number), value)?;
    }
    txn.commit()
}

/// All but the engine's own keys.
pub(crate) fn contents(tree: &Tree) -> Result<Contents> {
    let mut found = Vec::new();
    tree.scan_below(Bound::Included(&[1]), None, &mut |key, value| {
        found.push((key.to_vec(), value.to_vec()));
        ControlFlow::Continue(())
    })?;
    assert!(found.is_sorted_by(|a, b| a.0 < b.0));
    Ok(found.into_iter().collect())
}

#[track_caller]
pub(crate) fn assert_sound(tree: &Tree) {
    let errors = tree.verify();
    assert!(errors.is_empty(), "{errors:?}");
}

pub(crate) fn counter(engine: &Engine, name: &str) -> u64 {
    let mut values = engine.counters().values().into_iter();
    values.find(|(found, _)| *found == name).unwrap().1
}

pub(crate) fn names(disk: &dyn Disk, prefix: &str) -> Vec<String> {
    let mut names = disk.list().unwrap();
    names.retain(|name| name.starts_with(prefix));
    names.sort();
    names
}

pub(crate) fn read_file(disk: &dyn Disk, name: &str) -> Vec<u8> {
    let file = disk.open(name).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

/// One of about `4 * spread` keys. Long shared prefixes make deep trees and awkward splits.
pub(crate) fn random_key(rng: &mut SmallRng, spread: u16) -> Vec<u8> {
    let (filler, length) = match rng.random_range(0..8) {
        0 => (b'a', MAX_KEY_BYTES - 2),
        1 => (b'a', 300),
        2..5 => (b'b', 1),
        _ => (b'c', 9),
    };
    let mut key = vec![filler; length];
    key.extend(rng.random_range(0..spread).to_be_bytes());
    key
}

pub(crate) fn random_value(rng: &mut SmallRng) -> Vec<u8> {
    let length = match rng.random_range(0..40) {
        0 => rng.random_range(4000..30_000),
        1 => 8156 * rng.random_range(1..3),
        2..6 => rng.random_range(1000..4100),
        6..20 => rng.random_range(0..400),
        _ => rng.random_range(0..10),
    };
    let mut value = vec![0; length];
    rng.fill(&mut value[..]);
    value
}
