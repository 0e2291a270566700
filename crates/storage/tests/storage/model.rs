//! Tables, indexes and snapshots agree with a model, whatever maintenance does meanwhile.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use plaitdb_storage::disk::FaultyDisk;
use plaitdb_storage::{Error, LockMode, LockTarget, Result, RowId, Store, TableId};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::expected::{History, assert_sees_its_commits};
use crate::support::*;
use crate::workload::Workload;
use crate::writer::Writer;

#[test]
fn random_histories_match_the_model() {
    for_seeds(0..30, |seed| {
        let disk = FaultyDisk::new(seed);
        let mut workload = Workload::new(seed, &disk);
        for _ in 0..3 {
            let options = tiny_options()
                .freezing(workload.rng.random_bool(0.9))
                .escalate_after_locks([100, 32_768, 32_768][seed as usize % 3])
                .segment_rows(workload.rng.random_range(SEGMENT / 2..2 * SEGMENT));
            let store = open(&disk, options).unwrap();
            // Before anything else, so that they find tables that are not loaded yet.
            let (first, at_first) = (store.snapshot(), workload.model.clone());
            let first = Some(first).filter(|_| seed % 2 == 0);
            for _ in 0..200 {
                workload.step(&store).unwrap();
            }
            if let Some(first) = first {
                for (&table, expected) in &at_first {
                    assert_eq!(scan(&first, table).unwrap(), expected.rows);
                }
            }
            workload.verify(&store).unwrap();
        }
    });
}

#[test]
fn without_the_thread_a_run_is_repeatable() {
    let run = || {
        let disk = FaultyDisk::new(7);
        let store = open(&disk, tiny_options()).unwrap();
        let mut workload = Workload::new(7, &disk);
        (0..400).for_each(|_| workload.step(&store).unwrap());
        (disk.operations(), disk.used_bytes(), workload.model)
    };
    assert_eq!(run(), run());
}

/// Runs `work` beside threads that each repeat one of `others`, until it returns or fails.
fn beside(others: &[&(dyn Fn() + Sync)], work: impl FnOnce()) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for other in others {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    other();
                    std::thread::sleep(Duration::from_micros(200));
                }
            });
        }
        let _done = Done(&done);
        work();
    });
}

/// Reads one snapshot a few times, while others go on.
fn audit(store: &Store, rng: &mut impl Rng) {
    let snapshot = store.snapshot();
    for _ in 0..3 {
        assert_sees_its_commits(store, &snapshot, rng).unwrap();
    }
}

#[test]
fn writers_in_many_threads_equal_a_serial_run_in_commit_order() {
    for_seeds(0..4, |seed| {
        let disk = FaultyDisk::new(seed);
        let options = tiny_options().background(true).cold_after(Duration::ZERO);
        let store = open(
            &disk,
            options.escalate_after_locks([100, 32_768][seed as usize % 2]),
        )
        .unwrap();
        let mut workload = Workload::new(seed, &disk);
        History::attach(&store, &workload.model);
        let write = |rng: &mut SmallRng| {
            Writer::run_until_commit(&store, rng)?.map_or(Ok(()), Writer::commit)
        };
        let read = || audit(&store, &mut rand::rng());
        let tidy = || {
            store.vacuum(None).unwrap();
            std::thread::sleep(Duration::from_millis(20));
        };
        beside(&[&read, &tidy], || {
            std::thread::scope(|scope| {
                for thread in 0..4 {
                    let mut rng = SmallRng::seed_from_u64(4 * seed + thread);
                    scope.spawn(move || {
                        for _ in 0..80 {
                            match write(&mut rng) {
                                Err(Error::Deadlock { .. }) => {}
                                outcome => outcome.unwrap(),
                            }
                        }
                    });
                }
            });
        });
        let history = History::of(&store.attachment());
        assert!(
            history.commits.len() > 100
                && store.locks().iter().all(|lock| lock.blocked_by.is_empty())
        );
        workload.model = history.model.clone();
        disk.cut_power();
        drop(store);
        disk.restart();
        workload
            .verify(&open(&disk, tiny_options()).unwrap())
            .unwrap();
    });
}

#[test]
fn snapshots_read_by_other_threads_match_the_model() {
    for_seeds(0..3, |seed| {
        let disk = FaultyDisk::new(seed);
        let options = tiny_options().background(true).cold_after(Duration::ZERO);
        let store = open(&disk, options).unwrap();
        let mut workload = Workload::new(seed, &disk);
        History::attach(&store, &workload.model);
        let read = || audit(&store, &mut rand::rng());
        let tidy = || {
            store.vacuum(None).unwrap();
            let problems = store.check();
            assert!(problems.is_empty(), "{problems:?}");
            std::thread::sleep(Duration::from_millis(40));
        };
        beside(&[&read, &read, &tidy], || {
            // The check waits for open writers, so they must end with this, even if it fails.
            let mut own = std::mem::replace(&mut workload, Workload::new(seed, &disk));
            (0..800).for_each(|_| own.step(&store).unwrap());
            own.read_snapshots(&store).unwrap();
            workload.model = own.model;
        });
        store.close().unwrap();
        let store = open(&disk, tiny_options()).unwrap();
        workload.verify(&store).unwrap();
    });
}

/// Moves an amount between two rows, whose keys are their balances, or starts to and gives up.
fn transfer(store: &Store, table: TableId, rng: &mut SmallRng) {
    let mut attempt = || -> Result<()> {
        let (mut transaction, amount) = (store.begin(), rng.random_range(1..100));
        // Few accounts are busy, so that writers meet.
        let busy = (0..201).step_by([1, 40][rng.random_range(0..2)]).map(RowId);
        for (id, change) in busy
            .choose_multiple(rng, 2)
            .into_iter()
            .zip([amount, -amount])
        {
            transaction
                .locker()
                .lock(LockTarget::Row(table, id), LockMode::EXCLUSIVE)?;
            let key = fetch(&transaction.latest().table(table)?, &[id])?[0].1.key + change;
            let text = "x".repeat([5, 300, 20_000][rng.random_range(0..21) / 10]);
            update(&mut transaction, table, &[id], &rows(key..key + 1, &text))?;
            if rng.random_bool(0.1) {
                return Ok(());
            }
        }
        transaction.commit()
    };
    match attempt() {
        Err(Error::Deadlock { .. }) => {}
        outcome => outcome.unwrap(),
    }
}

#[test]
fn a_snapshot_taken_at_any_moment_sees_whole_transactions() {
    let fixture = Fixture::new(tiny_options().background(true).cold_after(Duration::ZERO));
    let Fixture { store, table, .. } = &fixture;
    fixture.insert(&rows(-100..101, "account"));
    let audit = || {
        let snapshot = store.snapshot();
        let accounts = scan(&snapshot, *table).unwrap();
        assert_eq!(accounts.len(), 201);
        assert_eq!(accounts.values().map(|row| row.key).sum::<i64>(), 0);
        assert_eq!(scan(&snapshot, *table).unwrap(), accounts);
    };
    let rival_rng = Mutex::new(SmallRng::seed_from_u64(1));
    let rival = || transfer(store, *table, &mut rival_rng.lock());
    beside(&[&audit, &audit, &rival], || {
        let mut rng = SmallRng::seed_from_u64(2);
        (0..600).for_each(|_| transfer(store, *table, &mut rng));
    });
    audit();
    assert!(counter(store, "segments_frozen") > 0);
    fixture.assert_sound();
}
