//! What recovery makes of a log's tail, and how the log shares syncs and reuses files.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Action, Lsn, Record, TxnId, Undo, record};
use crate::disk::{Disk, FaultyDisk, SECTOR_BYTES};
use crate::engine::tests::{contents, counter, fill, key, names, open, read_file};
use crate::page::{Chain, Edit, Meta, Page, PageId, Value};
use crate::{Engine, Error, FileId, Result};

/// A crashed database whose only commits put keys `0..commits`, each in a group of three sectors
/// of the log file that is returned.
fn crashed_after(commits: u32) -> (FaultyDisk, String) {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    for number in 0..commits {
        commit(&engine, number);
    }
    let name = names(&disk, "log-").remove(0);
    (disk, name)
}

fn commit(engine: &Arc<Engine>, number: u32) {
    fill(engine, &engine.system_tree(), [number], &[7; 1200]).unwrap();
}

/// Where a sector of a commit's group lies in the file.
fn offset(commit: u64, sector: u64) -> u64 {
    (1 + 3 * commit + sector) * SECTOR_BYTES as u64
}

fn erase(disk: &FaultyDisk, name: &str, offset: u64) {
    let file = disk.open(name).unwrap();
    file.write_at(offset, &[0; SECTOR_BYTES]).unwrap();
    file.sync().unwrap();
}

fn recovered_keys(disk: &FaultyDisk) -> Result<Vec<Vec<u8>>> {
    let engine = open(disk)?;
    Ok(contents(&engine.system_tree())?.into_keys().collect())
}

#[test]
fn one_flipped_bit_is_corrected_even_in_the_last_commit() {
    let (disk, name) = crashed_after(2);
    for bit in (offset(0, 0) * 8..offset(2, 1) * 8).step_by(131) {
        let damaged = disk.duplicate(1);
        damaged.flip_bit(&name, bit);
        assert_eq!(recovered_keys(&damaged).unwrap(), [key(0), key(1)]);
    }
}

#[test]
fn worse_damage_is_reported_even_in_the_last_commit() {
    let (disk, name) = crashed_after(2);
    for at in (offset(0, 0)..offset(2, 0)).step_by(SECTOR_BYTES) {
        let damaged = disk.duplicate(1);
        damaged.flip_bit(&name, at * 8 + 100);
        damaged.flip_bit(&name, at * 8 + 3000);
        let error = recovered_keys(&damaged).unwrap_err();
        let named = matches!(&error, Error::Corrupt { path, offset, .. }
            if path.ends_with(&name) && *offset == at);
        assert!(named, "{error}");
    }
}

#[test]
fn a_hole_ends_the_log_only_if_nothing_vouches_for_it() {
    let (disk, name) = crashed_after(3);
    for sector in 0..3 {
        let reordered = disk.duplicate(1);
        erase(&reordered, &name, offset(2, sector));
        assert_eq!(recovered_keys(&reordered).unwrap(), [key(0), key(1)]);

        let damaged = disk.duplicate(1);
        let at = offset(1, sector);
        erase(&damaged, &name, at);
        let error = recovered_keys(&damaged).unwrap_err();
        assert!(matches!(error, Error::Corrupt { offset, .. } if offset == at));
    }
}

#[test]
fn a_failed_write_may_stop_within_a_sector() {
    let (disk, name) = crashed_after(2);
    let group = offset(1, 0) as usize..offset(2, 0) as usize;
    // What the group is written over: zeros, or sectors of an earlier use of the file.
    let earlier = read_file(&disk, &name)[offset(0, 0) as usize..group.start].to_vec();
    for old in [vec![0; group.len()], earlier] {
        for written in (0..2 * SECTOR_BYTES).step_by(23) {
            let torn = disk.duplicate(1);
            let (file, at) = (torn.open(&name).unwrap(), group.start + written);
            file.write_at(at as u64, &old[written..]).unwrap();
            assert_eq!(recovered_keys(&torn).unwrap(), [key(0)]);
        }
    }
}

#[test]
fn a_missing_or_shortened_log_file_is_reported() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    (0..50).for_each(|number| commit(&engine, number));
    for name in &names(&disk, "log-")[..3] {
        let damaged = disk.duplicate(1);
        damaged.open(name).unwrap().truncate(2048).unwrap();
        assert!(matches!(open(&damaged), Err(Error::Corrupt { .. })));
        damaged.remove(name).unwrap();
        assert!(matches!(open(&damaged), Err(Error::Corrupt { .. })));
    }
}

#[test]
fn records_that_an_earlier_opening_lost_never_come_back() {
    for checkpoints in [false, true] {
        // One group with two commits' worth of sectors loses its first and keeps the rest.
        let (disk, name) = crashed_after(1);
        let engine = open(&disk).unwrap();
        let tree = engine.system_tree();
        let mut txn = engine.begin().unwrap();
        txn.put(&tree, &key(1), &[7; 1200]).unwrap();
        txn.put(&tree, &key(2), &[7; 1200]).unwrap();
        txn.commit().unwrap();
        drop(engine);
        erase(&disk, &name, offset(1, 0));

        // The hole is filled, so that the leftovers follow on without a gap.
        let engine = open(&disk).unwrap();
        fill(&engine, &engine.system_tree(), [3], b"short").unwrap();
        if checkpoints {
            engine.checkpoint().unwrap();
        }
        drop(engine);
        let leftover = &read_file(&disk, &name)[offset(1, 1) as usize..][..SECTOR_BYTES];
        assert!(leftover.contains(&7));
        assert_eq!(recovered_keys(&disk).unwrap(), [key(0), key(3)]);
    }
}

#[test]
fn synced_sectors_are_left_alone() {
    let (disk, name) = crashed_after(1);
    let engine = open(&disk).unwrap();
    for number in 1..10 {
        let before = read_file(&disk, &name);
        commit(&engine, number);
        let synced = offset(number.into(), 0) as usize;
        assert!(read_file(&disk, &name)[..synced] == before[..synced]);
    }
}

#[test]
fn recycled_files_keep_the_log_small_and_replay_nothing() {
    let disk = FaultyDisk::new(1);
    let mut engine = open(&disk).unwrap();
    for round in 0..3000_u32 {
        let value = round.to_le_bytes().repeat(100);
        fill(&engine, &engine.system_tree(), [0], &value).unwrap();
        if engine.wants_checkpoint() {
            engine.checkpoint().unwrap();
        }
        if round % 701 == 700 {
            drop(engine);
            disk.restart();
            engine = open(&disk).unwrap();
            assert_eq!(engine.system_tree().get(&key(0)).unwrap(), Some(value));
        }
        assert!(disk.used_bytes() < 600 << 10);
    }
}

#[test]
fn one_sync_serves_all_commits_before_it() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = engine.system_tree();
    commit(&engine, 0);
    let (core, syncs) = (tree.owned_file().core(), counter(&engine, "log_syncs"));
    // Pretends that a slow write is under way, behind which the commits gather.
    core.log.state.lock().busy = true;
    let mut transactions = Vec::new();
    for number in 1..9 {
        let mut txn = engine.begin().unwrap();
        txn.put(&tree, &key(number), b"v").unwrap();
        transactions.push(txn);
    }
    std::thread::scope(|scope| {
        for txn in transactions {
            scope.spawn(|| txn.commit().unwrap());
        }
        while !core.log.state.lock().unfinished.is_empty() {
            std::thread::yield_now();
        }
        core.log.state.lock().busy = false;
        core.log.writer_done.notify_all();
    });
    assert_eq!(counter(&engine, "log_syncs"), syncs + 1);
    disk.restart();
    assert_eq!(recovered_keys(&disk).unwrap().len(), 9);
}

#[test]
fn records_round_trip_and_garbled_ones_cause_no_panic() {
    let chain = Chain {
        first: PageId(9),
        last: PageId(700),
        value_bytes: 1 << 30,
    };
    let (stub, long) = (chain.encode(), [5; 300]);
    let (key, value) = (&b"key"[..], Value::inline(&long));
    let leaf = Page::empty(crate::page::PageKind::Leaf, PageId::NONE);
    let edits = [
        Edit::image(&leaf),
        Edit::Insert {
            slot: 0,
            key,
            value,
        },
        Edit::Set {
            slot: 0,
            value: Some(Value::spilled(&stub)),
        },
        Edit::Set {
            slot: 0,
            value: None,
        },
        Edit::Remove { from: 0, to: 1 },
        Edit::RemoveChild { index: 3 },
        Edit::Tidy,
        Edit::Link(PageId(u32::MAX)),
        Edit::Meta(Meta {
            pages: 3,
            first_free: PageId(2),
            free_pages: 1,
        }),
    ];
    let actions = [
        Action::Structure,
        Action::Change(Undo::Insertion),
        Action::Change(Undo::Restore {
            key,
            old: Some(value),
        }),
        Action::Change(Undo::Allocation(PageId(5))),
        Action::Compensation,
        Action::Commit(vec![(FileId(3), chain); 2000]),
        Action::Reclaim,
        Action::End,
    ];
    let mut rng = SmallRng::seed_from_u64(1);
    let mut bytes = Vec::new();
    for round in 0..4000 {
        let edits = edits[..round % 10].iter().map(|edit| (PageId(200), *edit));
        let written = Record {
            txn: TxnId(rng.random()),
            undo_next: Lsn(rng.random()),
            action: actions[rng.random_range(0..actions.len())].clone(),
            file: FileId(4),
            edits: edits.collect(),
        };
        let Record {
            txn,
            undo_next,
            file,
            ..
        } = written;
        record::encode(
            &mut bytes,
            txn,
            undo_next,
            &written.action,
            file,
            &written.edits,
        );
        assert_eq!(record::length(&bytes), Some(bytes.len() as u64));
        assert_eq!(Record::decode(&bytes), Some(written));

        let at = rng.random_range(0..bytes.len().min(60));
        bytes[at] = rng.random();
        let mut page = leaf.clone();
        for (_, edit) in Record::decode(&bytes).map_or(Vec::new(), |record| record.edits) {
            if edit.apply(&mut page).is_none() {
                break;
            }
        }
    }
}

/// Checksums keep such records from the decoder, unless whoever wrote them was wrong.
#[test]
fn damaged_records_decode_and_apply_or_are_refused() {
    use super::record::{Action, Record, Undo, encode};
    use crate::column::testing::damage;
    use crate::page::{Cell, Chain, Edit, Page, PageId, PageKind, Value};
    use rand::prelude::*;

    let cells = [b"key 1", b"key 2"].map(|key| Cell::new(key, Value::inline(b"value")));
    let page = Page::node(PageKind::Leaf, PageId::NONE, &cells).unwrap();
    let chains = vec![(
        crate::FileId(3),
        Chain {
            first: PageId(4),
            last: PageId(9),
            value_bytes: 40_000,
        },
    )];
    let restore = Undo::Restore {
        key: b"key 1",
        old: Some(Value::inline(b"old")),
    };
    let actions = [
        Action::Structure,
        Action::Change(restore),
        Action::Commit(chains.clone()),
        Action::Prepare(7, chains),
    ];
    let (edits, mut bytes) = ([(PageId(1), Edit::image(&page))], Vec::new());
    for (seed, action) in (0..20_000).zip(actions.iter().cycle()) {
        encode(
            &mut bytes,
            super::TxnId(seed),
            super::Lsn(seed),
            action,
            crate::FileId(3),
            &edits,
        );
        assert_eq!(Record::decode(&bytes).unwrap().action, *action);
        damage(&mut StdRng::seed_from_u64(seed), &mut bytes);
        for (_, edit) in Record::decode(&bytes)
            .into_iter()
            .flat_map(|record| record.edits)
        {
            let mut edited = page.clone();
            if edit.apply(&mut edited).is_some() && edited.kind() == Some(PageKind::Leaf) {
                assert_eq!(edited.cells().len(), edited.count());
            }
        }
    }
}
