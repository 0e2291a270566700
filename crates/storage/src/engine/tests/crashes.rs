//! Power cuts, killed processes and I/O errors at random moments, also during recovery.
//!
//! `PLAIT_SEEDS` sets how many seeds each test runs.

use std::sync::Arc;

use rand::Rng;

use super::workload::Workload;
use super::{assert_sound, contents, counter, fill, key, new_tree, open};
use crate::disk::FaultyDisk;
use crate::{Engine, Error};

pub(super) fn seeds(default: u64) -> std::ops::Range<u64> {
    std::env::var("PLAIT_SEEDS").map_or(0..default, |range| {
        let (first, end) = range.split_once("..").expect("a range, such as 0..500");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Schedules a power cut or an I/O error.
fn schedule_fault(disk: &FaultyDisk, work: &mut Workload, within: u64) {
    let operations = work.rng.random_range(0..within);
    match work.rng.random_range(0..8) {
        0..5 => disk.cut_power_after(operations),
        5..7 => disk.fail_after(operations),
        _ => disk.fail_read_after(operations),
    }
}

fn restart(disk: &FaultyDisk, work: &mut Workload) {
    match work.rng.random_ratio(1, 3) {
        true => disk.restart_process(),
        false => disk.restart(),
    }
}

/// Whether the database was right after each of several crashes.
fn survives(seed: u64, disk: &FaultyDisk, mut engine: Arc<Engine>) -> Result<(), String> {
    let mut work = Workload::new(seed, &engine);
    for round in 0..6 {
        schedule_fault(disk, &mut work, 500);
        let steps = work.rng.random_range(1..500);
        let closes = work.rng.random_ratio(1, 4);
        let with_open_transactions = work.rng.random();
        let _ = work.run(&engine, steps, || match closes {
            true if with_open_transactions => drop(engine.close()),
            true => {}
            false => disk.cut_power(),
        });
        if closes && !with_open_transactions {
            // Most of a close's few operations would otherwise never be hit.
            schedule_fault(disk, &mut work, 24);
            let _ = engine.close();
        }
        drop(engine);
        restart(disk, &mut work);
        while work.rng.random() {
            schedule_fault(disk, &mut work, 60);
            drop(open(disk));
            restart(disk, &mut work);
        }
        let fail = |problem: String| format!("seed {seed}, round {round}: {problem}");
        engine = open(disk).map_err(|error| fail(error.to_string()))?;
        if !work.matches(&engine).map_err(|e| fail(e.to_string()))? {
            return Err(fail("the contents are wrong".to_owned()));
        }
        if let Some(problem) = work.problems(&engine).pop() {
            return Err(fail(problem));
        }
    }
    Ok(())
}

#[test]
fn commits_survive_and_nothing_else_does() {
    for seed in seeds(60) {
        let disk = FaultyDisk::new(seed);
        survives(seed, &disk, open(&disk).unwrap()).unwrap();
    }
}

#[test]
fn every_kind_of_sync_is_needed() {
    for prefix in ["log-", "double-write", "pages-", "control", "segment-"] {
        let fails = |seed| {
            let disk = FaultyDisk::new(seed);
            let engine = open(&disk).unwrap();
            disk.ignore_syncs_of(prefix);
            survives(seed, &disk, engine).is_err()
        };
        assert!((0..200).any(fails), "nothing depends on syncing {prefix}");
    }
}

#[test]
fn creation_can_be_cut_short_again_and_again() {
    for seed in 0..300 {
        let disk = FaultyDisk::new(seed);
        for operations in [seed % 15, seed / 15 % 15] {
            disk.cut_power_after(operations);
            drop(open(&disk));
            disk.restart();
        }
        let engine = open(&disk).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        fill(&engine, &engine.system_tree(), 0..3, b"v").unwrap();
        assert!(engine.verify_files().is_empty());
    }
}

#[test]
fn a_transaction_larger_than_the_pool_is_undone_despite_crashes_in_recovery() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..10_000, &[1; 200]).unwrap();
    let before = contents(&tree).unwrap();
    let mut txn = engine.begin().unwrap();
    for number in 0..12_000 {
        txn.put(&tree, &key(number), &[2; 230]).unwrap();
        if engine.wants_checkpoint() {
            engine.checkpoint().unwrap();
        }
    }
    disk.cut_power();
    drop((txn, engine));

    let mut attempts = 0;
    let engine = loop {
        disk.restart();
        attempts += 1;
        disk.cut_power_after(150 * attempts);
        if let Ok(engine) = open(&disk) {
            break engine;
        }
    };
    assert!(attempts > 1);
    let tree = engine.tree(tree.id()).unwrap();
    assert!(contents(&tree).unwrap() == before);
    assert_sound(&tree);
}

#[test]
fn a_failed_sync_stops_writes_but_not_reads() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..5000, &[1; 200]).unwrap();
    let mut txn = engine.begin().unwrap();
    txn.put(&tree, &key(0), b"doubtful").unwrap();
    let syncs = counter(&engine, "log_syncs");
    disk.fail_after(1);
    assert!(matches!(
        txn.commit(),
        Err(Error::Io { action: "sync", .. })
    ));

    let operations = disk.operations();
    assert!(matches!(
        engine.check_writable(),
        Err(Error::WritesStopped { .. })
    ));
    let stopped = |error| matches!(error, Some(Error::WritesStopped { .. }));
    assert!(stopped(engine.begin().err()));
    assert!(stopped(engine.checkpoint().err()));
    assert!(stopped(engine.build_tree().err()));
    assert!(stopped(
        tree.purge(&key(1), &key(9), &mut |_, _| Ok(None)).err()
    ));
    assert_eq!(contents(&tree).unwrap().len(), 5000);
    assert!(stopped(engine.close().err()));
    assert_eq!(disk.operations(), operations);
    assert_eq!(counter(&engine, "log_syncs"), syncs);

    let engine = open(&disk).unwrap();
    fill(&engine, &engine.tree(tree.id()).unwrap(), 0..1, b"v").unwrap();
}
