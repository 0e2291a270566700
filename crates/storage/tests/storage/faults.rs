//! A full disk fails the transaction and nothing else. An I/O error may stop writes, but never
//! loses a commit or shows a wrong row.

use plaitdb_storage::disk::FaultyDisk;
use plaitdb_storage::{Error, Result, Store};
use rand::Rng;

use crate::support::*;
use crate::workload::Workload;

fn start(seed: u64) -> (FaultyDisk, Store, Workload) {
    let disk = FaultyDisk::new(seed);
    let store = open(&disk, tiny_options()).unwrap();
    let mut workload = Workload::new(seed, &disk);
    let steps = workload.rng.random_range(0..60);
    work(&mut workload, &store, steps).unwrap();
    (disk, store, workload)
}

fn work(workload: &mut Workload, store: &Store, steps: usize) -> Result<()> {
    (0..steps).try_for_each(|_| workload.step(store))
}

#[track_caller]
fn assert_readers_see_the_model(workload: &mut Workload, store: &Store) {
    workload.read_snapshots(store).unwrap();
    for (&table, expected) in &workload.model {
        assert_eq!(scan(&store.snapshot(), table).unwrap(), expected.rows);
    }
}

#[test]
fn a_full_disk_fails_the_transaction_and_leaves_the_store_usable() {
    let mut failures = 0;
    for_seeds(0..150, |seed| {
        let (disk, mut store, mut workload) = start(seed);
        let room = [1, 5_000, 40_000, 150_000][seed as usize % 4];
        disk.set_capacity(Some(disk.used_bytes() + workload.rng.random_range(0..room)));
        for _ in 0..40 {
            if let Err(error) = workload.step(&store) {
                assert!(error.is_disk_full(), "{error}");
                workload.in_doubt = None;
                assert_readers_see_the_model(&mut workload, &store);
                failures += 1;
            }
        }
        // Reopening must work while the disk is still full, after a crash or not.
        if seed % 3 > 0 {
            if seed % 3 == 1 {
                disk.cut_power();
            }
            workload.release();
            drop(store);
            disk.restart();
            store = open(&disk, tiny_options()).unwrap();
        }
        workload.verify(&store).unwrap();
        disk.set_capacity(None);
        work(&mut workload, &store, 16).unwrap();
        workload.verify(&store).unwrap();
    });
    assert!(failures > 300, "the disk was full only {failures} times");
}

#[test]
fn dropping_a_table_makes_room_on_a_full_disk() {
    let fixture = Fixture::new(tiny_options());
    let other = fixture.write(|t, _| t.create_table(schema()));
    fixture.disk.set_capacity(Some(3 << 20));
    let fill = |table| {
        let mut transaction = fixture.begin();
        own(&transaction, table)?;
        insert(&mut transaction, table, &rows(0..20, &"x".repeat(1000)))?;
        transaction.commit()
    };
    while fill(fixture.table).is_ok() {}
    assert!(fill(other).unwrap_err().is_disk_full());
    fixture.alter(|t, table| t.drop_table(table));
    (0..20).for_each(|_| fill(other).unwrap());
    fixture.assert_sound();
}

#[test]
fn a_failed_write_sync_or_read_loses_nothing() {
    let mut failures = 0;
    for_seeds(0..240, |seed| {
        let (disk, store, mut workload) = start(seed);
        match seed % 4 {
            0 => disk.fail_read_after(workload.rng.random_range(0..20)),
            _ => disk.fail_after(workload.rng.random_range(0..80)),
        }
        if work(&mut workload, &store, 40).is_err() {
            failures += 1;
            // Reading may fail if it needs to evict a page, but must not be wrong.
            for (&table, expected) in &workload.model {
                if let Ok(rows) = scan(&store.snapshot(), table) {
                    assert_eq!(rows, expected.rows);
                }
            }
            // Either writes are stopped, or the failed transaction is gone for good.
            let _ = work(&mut workload, &store, 10);
        }
        workload.release();
        drop(store);
        // After a failed sync, the next process reads data that the disk does not have.
        disk.restart_process();
        if seed % 3 > 0 {
            let store = open(&disk, tiny_options()).unwrap();
            workload.verify(&store).unwrap();
            work(&mut workload, &store, 8).unwrap();
            disk.cut_power();
            workload.release();
        }
        disk.restart();
        workload
            .verify(&open(&disk, tiny_options()).unwrap())
            .unwrap();
    });
    assert!(failures > 100, "only {failures} errors were seen");
}

#[test]
fn the_catalog_never_shows_a_commit_that_failed() {
    let fixture = Fixture::new(tiny_options());
    let mut transaction = fixture.begin();
    transaction.put_catalog_entry(b"name", b"value").unwrap();
    fixture.disk.fail_after(0);
    transaction.commit().unwrap_err();
    let entries = fixture.store.catalog_entries();
    assert!(matches!(entries, Err(Error::WritesStopped { .. })));
}
