//! The pool keeps to its budget, keeps what is hot, and shares syncs among pages.

use std::sync::Arc;

use arrow_buffer::Buffer;

use crate::disk::{FaultyDisk, MemoryDisk};
use crate::engine::tests::{contents, counter, fill, key, new_tree, tiny};
use crate::{Engine, FileId};

const BUDGET: usize = 1 << 20;

fn engine() -> Arc<Engine> {
    let options = tiny().buffer_pool_bytes(BUDGET);
    Engine::open(Arc::new(MemoryDisk::new()), &options).unwrap()
}

fn used_bytes(engine: &Engine) -> usize {
    let system = engine.system_tree();
    system.owned_file().core().pool.clock.lock().bytes()
}

/// Asks for a chunk, and says whether it had to be loaded.
fn misses(engine: &Engine, offset: u64, bytes: usize) -> bool {
    let mut missed = false;
    let mut load = || {
        missed = true;
        Ok(Buffer::from_vec(vec![offset as u8; bytes]))
    };
    let chunk = engine.chunk_cache().chunk(FileId(99), offset, &mut load);
    assert_eq!(chunk.unwrap()[bytes - 1], offset as u8);
    missed
}

#[test]
fn pages_and_chunks_share_one_budget() {
    let engine = engine();
    assert!(used_bytes(&engine) < 10_000);
    let tree = new_tree(&engine).unwrap();
    for round in 0..40 {
        fill(&engine, &tree, round * 500..(round + 1) * 500, &[1; 200]).unwrap();
        assert!(misses(&engine, round.into(), 100_000));
        assert!(used_bytes(&engine) <= BUDGET);
    }
    assert!(used_bytes(&engine) > BUDGET * 3 / 4);
    assert_eq!(contents(&tree).unwrap().len(), 20_000);
}

#[test]
fn a_chunk_beyond_its_fair_share_is_served_uncached() {
    let engine = engine();
    assert!(misses(&engine, 1, 1000) && !misses(&engine, 1, 1000));
    assert!(misses(&engine, 2, BUDGET / 2) && misses(&engine, 2, BUDGET / 2));
}

#[test]
fn a_large_scan_leaves_hot_pages_alone() {
    let engine = engine();
    let [hot, cold] = [(); 2].map(|()| new_tree(&engine).unwrap());
    fill(&engine, &cold, 0..40_000, &[1; 200]).unwrap();
    fill(&engine, &hot, 0..1500, &[1; 200]).unwrap();
    for _ in 0..4 {
        contents(&hot).unwrap();
    }
    contents(&cold).unwrap();
    (0..1000).for_each(|offset| assert!(misses(&engine, offset, 10_000)));
    let reads = counter(&engine, "pages_read");
    contents(&hot).unwrap();
    assert_eq!(counter(&engine, "pages_read"), reads);
}

#[test]
fn a_new_working_set_displaces_an_old_one() {
    let engine = engine();
    for first in [0, 1000] {
        let pass = || (first..first + 70).filter(|offset| misses(&engine, *offset, 10_000));
        let counts = [(); 4].map(|()| pass().count());
        assert_eq!(counts[3], 0, "{counts:?}");
    }
}

#[test]
fn evicted_pages_share_their_syncs() {
    let options = tiny().buffer_pool_bytes(BUDGET).log_file_bytes(1 << 20);
    let engine = Engine::open(Arc::new(FaultyDisk::new(1)), &options).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..20_000, &[1; 200]).unwrap();
    let before = ["pages_written", "log_syncs"].map(|name| counter(&engine, name));
    let scattered = (0..3000).map(|number| number * 7919 % 20_000);
    fill(&engine, &tree, scattered, &[2; 200]).unwrap();
    let pages = counter(&engine, "pages_written") - before[0];
    let syncs = counter(&engine, "log_syncs") - before[1];
    assert!(pages > 1000 && pages > 30 * syncs, "{pages}, {syncs}");
    assert_eq!(tree.get(&key(7919)).unwrap(), Some(vec![2; 200]));
}
