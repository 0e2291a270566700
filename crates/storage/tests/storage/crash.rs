//! Power is cut at random writes and syncs. Afterwards every acknowledged transaction is whole,
//! any other is whole or absent, every structure is sound, and no file is left over.
//!
//! `PLAIT_CRASH_SEEDS` sets how many seeds run, and `PLAIT_CRASH_FIRST_SEED` where they start.

use std::collections::BTreeMap;
use std::time::Duration;

use plaitdb_storage::disk::FaultyDisk;
use plaitdb_storage::{Error, MaintenanceKind, Store, TableId};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::expected::{Change, History, read_model};
use crate::support::*;
use crate::workload::{Phase, WRONG_ROWS, Workload};
use crate::writer::{Writer, apply};

const DEFAULT_SEEDS: u64 = 1000;
const CRASHES_PER_SEED: usize = 4;
/// Leaves out a log file that is being made, so that only records go unsynced.
const LOG_FILE_PREFIX: &str = "log-0";

fn setting(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().expect("a setting is not a number"))
}

/// Opens the store and works until the power fails. Any error means that it has, or is a bug.
fn work_until_failure(
    disk: &FaultyDisk,
    workload: &mut Workload,
    store: &mut Option<Store>,
) -> Result<(), String> {
    let cut_while_opening = workload.rng.random_bool(0.2);
    if cut_while_opening {
        disk.cut_power_after(workload.rng.random_range(0..25));
    }
    let store = store.insert(open(disk, tiny_options()).map_err(|error| error.to_string())?);
    disk.cut_power_after(u64::MAX);
    workload.enter(Phase::Reading);
    workload.verify(store)?;

    let horizon = [30, 150, 400][workload.rng.random_range(0..3)];
    disk.cut_power_after(workload.rng.random_range(0..horizon));
    while workload.rng.random_bool(0.995) && disk.has_power() {
        workload.step(store).map_err(|error| error.to_string())?;
    }
    workload.enter(Phase::Closing);
    disk.cut_power_after(workload.rng.random_range(0..20));
    store.close().map_err(|error| error.to_string())
}

/// Crashes one database several times, and returns the phases that were interrupted.
fn crash_repeatedly(seed: u64, disk: &FaultyDisk) -> Result<Vec<Phase>, String> {
    let mut workload = Workload::new(seed, disk);
    let mut interrupted = Vec::new();
    for _ in 0..CRASHES_PER_SEED {
        let mut store = None;
        let outcome = work_until_failure(disk, &mut workload, &mut store);
        if disk.has_power() {
            outcome?;
        }
        workload.enter(Phase::Recovery);
        interrupted.extend(workload.interrupted.take());
        disk.cut_power();
        workload.release();
        drop(store);
        // If only the process dies, recovery reads data that a later power cut can still take.
        match workload.rng.random_bool(0.2) {
            true => disk.restart_process(),
            false => disk.restart(),
        }
    }
    let store = open(disk, tiny_options()).map_err(|error| error.to_string())?;
    workload.verify(&store)?;
    Ok(interrupted)
}

#[test]
fn acknowledged_transactions_survive_power_loss() {
    let first = setting("PLAIT_CRASH_FIRST_SEED").unwrap_or(0);
    let count = setting("PLAIT_CRASH_SEEDS").unwrap_or(DEFAULT_SEEDS);
    let cuts = parking_lot::Mutex::new(BTreeMap::<Phase, u64>::new());
    let run = |seed| {
        let phases = crash_repeatedly(seed, &FaultyDisk::new(seed));
        for phase in phases.unwrap_or_else(|problem| panic!("{problem}")) {
            *cuts.lock().entry(phase).or_default() += 1;
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for start in (first..).take(threads) {
            scope.spawn(move || for_seeds((start..first + count).step_by(threads), run));
        }
    });

    let cuts = cuts.into_inner();
    println!("power cuts by phase: {cuts:?}");
    for phase in [
        Phase::Creation,
        Phase::Recovery,
        Phase::Writing,
        Phase::BulkLoad,
        Phase::Commit,
        Phase::Rollback,
        Phase::Maintenance(MaintenanceKind::Freeze),
        Phase::Maintenance(MaintenanceKind::Rewrite),
        Phase::Maintenance(MaintenanceKind::Purge),
        Phase::Checkpoint,
        Phase::Vacuum,
        Phase::Closing,
    ] {
        let hits = cuts.get(&phase).copied().unwrap_or(0);
        assert!(hits >= count / 100, "only {hits} cuts hit {phase:?}");
    }
}

#[test]
fn a_database_opens_after_a_kill_in_its_creation_and_then_a_power_cut() {
    for_seeds(0..2500, |seed| {
        let disk = FaultyDisk::new(seed);
        let write_until = |operations| {
            disk.cut_power_after(operations);
            let store = open(&disk, tiny_options());
            let _ = store.as_ref().map(|store| {
                let mut transaction = store.begin();
                transaction.put_catalog_entry(b"key", b"value")?;
                transaction.commit().map(drop)
            });
            disk.cut_power();
        };
        write_until(seed % 25);
        disk.restart_process();
        write_until(seed / 25 % 10);
        disk.restart();
        open(&disk, tiny_options()).unwrap();
    });
}

#[test]
fn the_same_test_fails_when_the_log_is_not_synced() {
    let problem = |seed| {
        let disk = FaultyDisk::new(seed);
        disk.ignore_syncs_of(LOG_FILE_PREFIX);
        crash_repeatedly(seed, &disk).err()
    };
    let problems: Vec<_> = (0..60).filter_map(problem).collect();
    assert!(problems.len() >= 30, "only {} seeds failed", problems.len());
    // Recovery notices most of the losses itself. The model must catch the others.
    assert!(problems.iter().any(|text| text.starts_with(WRONG_ROWS)));
}

/// Commits until the power fails, and returns the changes of the commit that met the failure.
fn write_until_failure(disk: &FaultyDisk, store: &Store, seed: u64) -> Vec<(TableId, Change)> {
    let mut rng = SmallRng::seed_from_u64(seed);
    loop {
        let (outcome, changes) = match Writer::run_until_commit(store, &mut rng) {
            Ok(Some(writer)) => {
                let changes = writer.changes().to_vec();
                (writer.commit(), changes)
            }
            Ok(None) | Err(Error::Deadlock { .. }) => continue,
            Err(error) => (Err(error), Vec::new()),
        };
        if let Err(error) = outcome {
            assert!(!disk.has_power(), "{error}");
            return changes;
        }
    }
}

#[test]
fn commits_of_many_threads_survive_power_loss_beside_maintenance() {
    const THREADS: usize = 4;
    let count = setting("PLAIT_CRASH_SEEDS").unwrap_or(DEFAULT_SEEDS) / 40;
    let first = setting("PLAIT_CRASH_FIRST_SEED").unwrap_or(0);
    for_seeds(first..first + count, |seed| {
        let disk = FaultyDisk::new(seed);
        let mut workload = Workload::new(seed, &disk);
        for _ in 0..CRASHES_PER_SEED {
            let options = tiny_options().background(true).cold_after(Duration::ZERO);
            let store = open(&disk, options).unwrap();
            History::attach(&store, &workload.model);
            disk.cut_power_after(workload.rng.random_range(0..400));
            let in_doubt = std::thread::scope(|scope| {
                let (disk, store) = (&disk, &store);
                let seeds: [u64; THREADS] = workload.rng.random();
                let spawn = |seed| scope.spawn(move || write_until_failure(disk, store, seed));
                seeds.map(spawn).map(|thread| thread.join().unwrap())
            });
            let acknowledged = History::of(&store.attachment());
            drop(store);
            disk.restart();

            // The commits in doubt held their locks together, so their order makes no difference.
            let store = open(&disk, tiny_options()).unwrap();
            workload.model = read_model(&store).unwrap().unwrap();
            let explains = |survivors: usize| {
                let survived = (0..THREADS).filter(|at| survivors >> at & 1 == 1);
                let changes = Vec::from_iter(survived.flat_map(|at| in_doubt[at].clone()));
                apply(&changes, &acknowledged.model) == workload.model
            };
            assert!((0..1 << THREADS).any(explains), "{WRONG_ROWS}");
            workload.verify(&store).unwrap();
        }
    });
}
