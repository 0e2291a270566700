//! Trees against a `BTreeMap`, their use of space, and readers beside writers.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::disk::MemoryDisk;
use crate::engine::tests::{
    Contents, assert_sound, contents, counter, fill, key, new_tree, random_key, random_value, tiny,
};
use crate::page::{PAGE_BYTES, PageId};
use crate::{Direction, Engine, Error, MAX_KEY_BYTES, Tree};

fn engine() -> Arc<Engine> {
    let options = tiny().log_file_bytes(1 << 20);
    Engine::open(Arc::new(MemoryDisk::new()), &options).unwrap()
}

fn build(engine: &Arc<Engine>, entries: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> Tree {
    let mut builder = engine.build_tree().unwrap();
    for (key, value) in entries {
        builder.push(&key, &value).unwrap();
    }
    let file = builder.finish().unwrap();
    let id = file.id();
    let mut txn = engine.begin().unwrap();
    txn.adopt(vec![file]).unwrap();
    txn.commit().unwrap();
    engine.tree(id).unwrap()
}

fn used_pages(tree: &Tree) -> u64 {
    (tree.file_bytes().unwrap() - tree.free_bytes().unwrap()) / PAGE_BYTES as u64
}

fn assert_reads_agree(tree: &Tree, model: &Contents, rng: &mut SmallRng, spread: u16) {
    assert!(contents(tree).unwrap() == *model);
    assert_eq!(tree.last_key().unwrap().as_ref(), model.keys().last());
    for _ in 0..20 {
        let key = random_key(rng, spread);
        assert_eq!(tree.get(&key).unwrap().as_ref(), model.get(&key));
        for from in [Bound::Included(&key[..]), Bound::Excluded(&key[..])] {
            let mut first = None;
            let mut visit = |key: &[u8], _: &[u8]| {
                first = Some(key.to_vec());
                ControlFlow::Break(())
            };
            tree.scan_below(from, None, &mut visit).unwrap();
            let mut expected = model.range::<[u8], _>((from, Bound::Unbounded));
            assert_eq!(first.as_ref(), expected.next().map(|(key, _)| key));
        }
        let before = tree
            .first_key(&[], Some(&key), Direction::Backward)
            .unwrap();
        assert_eq!(
            before.as_ref(),
            model.range(..key).next_back().map(|(key, _)| key)
        );
    }
    assert_sound(tree);
}

#[test]
fn random_changes_agree_with_a_map() {
    for seed in 0..12 {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let spread = [8, 100, 1500][seed as usize % 3];
        let engine = engine();
        let entries = (0..seed % 4 * 300).map(|_| (random_key(rng, spread), random_value(rng)));
        let mut committed: Contents = entries.collect();
        let tree = build(&engine, committed.clone());
        for _ in 0..20 {
            assert_reads_agree(&tree, &committed, rng, spread);
            let mut model = committed.clone();
            let mut txn = engine.begin().unwrap();
            let delete_share = [0.1, 0.3, 0.9][rng.random_range(0..3)];
            for _ in 0..rng.random_range(0..500) {
                let (key, value) = (random_key(rng, spread), random_value(rng));
                if rng.random_bool(delete_share) {
                    let next = model.range(key.clone()..).next().map(|(key, _)| key);
                    let key = next.cloned().unwrap_or(key);
                    assert_eq!(txn.delete(&tree, &key).unwrap(), model.remove(&key));
                } else if rng.random() {
                    let old = txn.put(&tree, &key, &value).unwrap();
                    assert_eq!(old, model.insert(key, value));
                } else {
                    let is_new = txn.insert(&tree, &key, &value).unwrap();
                    assert_eq!(is_new, !model.contains_key(&key));
                    model.entry(key).or_insert(value);
                }
            }
            assert_reads_agree(&tree, &model, rng, spread);
            if rng.random_ratio(3, 4) {
                txn.commit().unwrap();
                committed = model;
            } else {
                txn.rollback().unwrap();
            }
            if rng.random_ratio(1, 5) {
                let (from, to) = (random_key(rng, spread), random_key(rng, spread));
                tree.purge(&from, &to, &mut |_, _| Ok(None)).unwrap();
                committed.retain(|key, _| !(&from..&to).contains(&key));
            }
            engine.checkpoint().unwrap();
        }
        tree.purge(b"", b"z", &mut |_, _| Ok(None)).unwrap();
        assert_eq!(used_pages(&tree), 2);
        assert_sound(&tree);
    }
}

#[test]
fn deep_trees_grow_and_shrink() {
    // Neighbours differ only at their ends, and others at once: no separator or prefix is short.
    let long_key = |number: u32| {
        let mut key = (number / 8 + (1 << 24)).to_be_bytes().to_vec();
        key[0] = (number / 8 % 250 + 1) as u8;
        key.resize(MAX_KEY_BYTES - 1, b'x');
        key.push(number as u8);
        key
    };
    let engine = engine();
    let model: Contents = (0..1500).map(|n| (long_key(n), vec![1; 1900])).collect();
    let grown = new_tree(&engine).unwrap();
    let mut txn = engine.begin().unwrap();
    for number in (0..1500).map(|number| number * 7 % 1500) {
        assert!(txn.insert(&grown, &long_key(number), &[1; 1900]).unwrap());
    }
    txn.commit().unwrap();
    for tree in [grown, build(&engine, model.clone())] {
        assert!(contents(&tree).unwrap() == model);
        assert_sound(&tree);
        let mut txn = engine.begin().unwrap();
        for key in model.keys() {
            txn.delete(&tree, key).unwrap();
        }
        assert_eq!(tree.last_key().unwrap(), None);
        txn.commit().unwrap();
        assert_eq!(used_pages(&tree), 2);
        assert_sound(&tree);
    }
}

#[test]
fn rising_keys_fill_pages_as_a_bulk_build_does() {
    let entry = |number: u64| {
        let (order, line) = (number / 4, number as u32 % 4);
        let key = [&(order | 1 << 63).to_be_bytes()[..], &line.to_be_bytes()].concat();
        (key, number.to_le_bytes()[..3].to_vec())
    };
    let engine = engine();
    let appended = new_tree(&engine).unwrap();
    let mut txn = engine.begin().unwrap();
    for (key, value) in (0..100_000).map(entry) {
        txn.insert(&appended, &key, &value).unwrap();
    }
    txn.commit().unwrap();
    for tree in [appended, build(&engine, (0..100_000).map(entry))] {
        assert!(tree.file_bytes().unwrap() < 100_000 * 14);
        assert_sound(&tree);
    }
}

#[test]
fn a_queue_and_repeated_updates_stop_growing() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    let mut sizes = Vec::new();
    for round in 0..40_u32 {
        let mut txn = engine.begin().unwrap();
        for number in round * 500..(round + 1) * 500 {
            txn.insert(&tree, &key(1000 + number), &[1; 100]).unwrap();
            txn.delete(&tree, &key(number)).unwrap();
        }
        let long = vec![round as u8; 50_000];
        txn.put(&tree, b"a long value", &long).unwrap();
        txn.commit().unwrap();
        sizes.push(tree.file_bytes().unwrap());
    }
    assert!(sizes[39] <= sizes[9] + PAGE_BYTES as u64, "{sizes:?}");
    assert_sound(&tree);
}

#[test]
fn rollback_frees_what_it_added() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    let mut txn = engine.begin().unwrap();
    for number in 0..5000 {
        txn.insert(&tree, &key(number), &[1; 100]).unwrap();
    }
    let long: Vec<u8> = (0..3_000_000_u32).map(|at| (at / 251) as u8).collect();
    txn.put(&tree, b"", &long).unwrap();
    assert!(tree.get(b"").unwrap() == Some(long));
    drop(txn);
    assert_eq!(used_pages(&tree), 2);
    assert_sound(&tree);
}

#[test]
fn purging_costs_little_log() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..20_000, &[1; 100]).unwrap();
    let before = counter(&engine, "log_bytes_written");
    tree.purge(&key(10), &key(19_990), &mut |_, _| Ok(None))
        .unwrap();
    engine.checkpoint().unwrap();
    assert!(counter(&engine, "log_bytes_written") - before < 40_000);
    assert_eq!(contents(&tree).unwrap().len(), 20);
    assert!(used_pages(&tree) <= 5);
}

#[test]
fn bad_input_is_refused_and_changes_nothing() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    let too_long = [1; MAX_KEY_BYTES + 1];
    let mut txn = engine.begin().unwrap();
    assert!(matches!(
        txn.put(&tree, &too_long, b""),
        Err(Error::Limit(_))
    ));
    assert_eq!(txn.delete(&tree, &too_long).unwrap(), None);
    txn.put(&tree, &too_long[1..], b"").unwrap();
    txn.commit().unwrap();
    assert_eq!(contents(&tree).unwrap().len(), 1);

    let mut builder = engine.build_tree().unwrap();
    builder.push(b"b", b"").unwrap();
    assert!(matches!(
        builder.push(b"b", b""),
        Err(Error::InvalidInput(_))
    ));
    assert!(matches!(
        builder.push(b"a", b""),
        Err(Error::InvalidInput(_))
    ));
    assert!(matches!(builder.push(&too_long, b""), Err(Error::Limit(_))));
}

#[test]
fn garbled_pages_with_right_checksums_cause_errors_but_no_panic() {
    let mut noticed = 0;
    for seed in 0..300 {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let engine = engine();
        let entries: Contents = (0..80)
            .map(|_| (random_key(rng, 50), random_value(rng)))
            .collect();
        let tree = build(&engine, entries);
        let file = tree.page_file();
        let size = file.handle().unwrap().size().unwrap();
        let id = PageId(match seed % 3 {
            0 => rng.random_range(0..2),
            _ => rng.random_range(0..size / PAGE_BYTES as u64) as u32,
        });
        let mut page = crate::page::Page::zeroed();
        file.read(id, &mut page).unwrap();
        let at = match rng.random() {
            // Not the page count, which would only make a huge sparse file.
            true => (32 + rng.random_range(0..60)) % 64,
            false => rng.random_range(8100..8168),
        };
        page.bytes_mut()[at] = rng.random::<u8>() >> rng.random_range(0..8);
        let mut bytes = Vec::new();
        page.seal_into(tree.id(), id, &mut bytes);
        file.handle()
            .unwrap()
            .write_at(id.offset(), &bytes)
            .unwrap();

        noticed += usize::from(!tree.verify().is_empty());
        let _ = tree.scan_below(
            Bound::Unbounded,
            None,
            &mut |_, _| ControlFlow::Continue(()),
        );
        let mut txn = engine.begin().unwrap();
        for _ in 0..40 {
            let _ = txn.put(&tree, &random_key(rng, 50), &random_value(rng));
            let _ = txn.delete(&tree, &random_key(rng, 50));
        }
        drop(txn);
        let _ = tree.last_key();
        let _ = tree.purge(b"", b"z", &mut |_, _| Ok(None));
    }
    assert!(noticed > 50);
}

#[test]
fn readers_see_whole_values_and_every_stable_key_beside_writers() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    let stable = || (0..3000).step_by(30);
    fill(&engine, &tree, stable(), b"s").unwrap();
    let write = |writer: u32| {
        let rng = &mut SmallRng::seed_from_u64(writer.into());
        for _ in 0..60 {
            let mut txn = engine.begin().unwrap();
            let (start, deletes) = (rng.random_range(0..900), rng.random_ratio(1, 3));
            for number in (start..start + 100).map(|third| third * 3 + writer) {
                let value = vec![rng.random(); random_value(rng).len()];
                match deletes {
                    true => txn.delete(&tree, &key(number)).unwrap(),
                    false => txn.put(&tree, &key(number), &value).unwrap(),
                };
            }
            if rng.random_ratio(2, 3) {
                txn.commit().unwrap();
            }
        }
    };
    let read = || {
        let found = contents(&tree).unwrap();
        assert!(stable().all(|number| found.contains_key(&key(number))));
        let is_whole = |value: &Vec<u8>| value.iter().all(|byte| *byte == value[0]);
        assert!(found.values().all(is_whole));
        assert!(stable().all(|number| tree.get(&key(number)).unwrap().is_some()));
    };
    let checkpoint = || engine.checkpoint().unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for task in [&read as &(dyn Fn() + Sync), &read, &checkpoint] {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    task();
                }
            });
        }
        let writers = [1, 2].map(|writer| scope.spawn(move || write(writer)));
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, SeqCst);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    assert_sound(&tree);

    let (expected, disk) = (contents(&tree).unwrap(), engine.disk().clone());
    drop(engine);
    let recovered = Engine::open(disk, &tiny()).unwrap();
    assert!(contents(&recovered.tree(tree.id()).unwrap()).unwrap() == expected);
}

#[test]
fn a_prefix_scan_visits_just_its_keys() {
    let engine = engine();
    let tree = new_tree(&engine).unwrap();
    let keys: [&[u8]; 7] = [
        &[1],
        &[1, 254, 255],
        &[1, 255],
        &[1, 255, 255],
        &[2],
        &[255],
        &[255, 255],
    ];
    let mut txn = engine.begin().unwrap();
    for key in keys {
        txn.put(&tree, key, &[0; 3000]).unwrap();
    }
    for prefix in keys.into_iter().chain([&[][..], &[3]]) {
        let mut found = Vec::new();
        let mut visit = |key: &[u8], _: &[u8]| {
            found.push(key.to_vec());
            ControlFlow::Continue(())
        };
        tree.scan_prefix(prefix, &mut visit).unwrap();
        let expected = keys.iter().filter(|key| key.starts_with(prefix));
        assert!(found.iter().eq(expected), "{prefix:?}: {found:?}");
    }
}

#[test]
fn a_damaged_page_with_a_good_checksum_is_refused_or_safe_to_use() {
    use crate::page::{Cell, Page, PageId, PageKind, Value};
    use rand::prelude::*;

    let keys: Vec<_> = (0..300)
        .map(|number| format!("key {number:04}").into_bytes())
        .collect();
    let cells: Vec<_> = keys
        .iter()
        .map(|key| Cell::new(key, Value::inline(&key[4..8])))
        .collect();
    let (file, mut refused) = (crate::FileId(3), 0);
    for (seed, kind) in (0..5000).zip([PageKind::Leaf, PageKind::Interior].into_iter().cycle()) {
        let (mut page, mut sealed) = (Page::node(kind, PageId(2), &cells).unwrap(), Vec::new());
        let mut bytes = page.bytes().to_vec();
        crate::column::testing::damage(&mut StdRng::seed_from_u64(seed), &mut bytes);
        page.bytes_mut()[..bytes.len()].copy_from_slice(&bytes);
        page.seal_into(file, PageId::ROOT, &mut sealed);
        page.bytes_mut().copy_from_slice(&sealed);
        if page.verify(file, PageId::ROOT, "file".as_ref()).is_err() {
            refused += 1;
        } else if page.kind() == Some(kind) {
            assert_eq!(page.cells().len(), page.count());
            assert!(page.search(&keys[150]).unwrap_or_else(|slot| slot) <= page.count());
        }
    }
    assert!(refused > 100);
}
