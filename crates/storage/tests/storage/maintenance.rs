//! Single steps of maintenance, with writers and crashes in between.

use plaitdb_storage::*;

use crate::support::*;

fn prepared(fixture: &Fixture, kind: MaintenanceKind) -> Maintenance {
    let mut step = fixture.store.next_maintenance().unwrap().unwrap();
    assert_eq!(step.kind(), kind);
    step.prepare().unwrap();
    step
}

fn is_idle(fixture: &Fixture) -> bool {
    fixture.store.next_maintenance().unwrap().is_none()
}

/// A table that is due for a step of that kind, and has a row 60.
fn due_for(kind: MaintenanceKind) -> Fixture {
    let fixture = Fixture::new(tiny_options().freezing(kind != MaintenanceKind::ShrinkHeap));
    fixture.insert(&rows(0..SEGMENT as i64, &"x".repeat(30_000)));
    if kind != MaintenanceKind::Freeze {
        fixture.store.checkpoint().unwrap();
        fixture.delete(&ids(0..58));
    }
    fixture
}

const COPYING: [MaintenanceKind; 3] = [
    MaintenanceKind::Freeze,
    MaintenanceKind::Rewrite,
    MaintenanceKind::ShrinkHeap,
];

#[test]
fn a_commit_during_a_copy_is_not_lost() {
    for kind in COPYING {
        let mut fixture = due_for(kind);
        let step = prepared(&fixture, kind);
        fixture.update(&[RowId(60)], &rows(-1..0, &"y".repeat(30_000)));
        fixture.delete(&[RowId(61)]);
        let expected = fixture.rows();
        // The heap overrides a segment, but a copy of the heap itself is spoiled.
        let is_spoiled = kind == MaintenanceKind::ShrinkHeap;
        assert_eq!(step.finish().unwrap(), !is_spoiled);
        assert_eq!(fixture.rows(), expected);
        let next = if is_spoiled {
            kind
        } else {
            MaintenanceKind::Purge
        };
        assert!(prepared(&fixture, next).finish().unwrap());
        assert_eq!(fixture.rows(), expected);
        fixture.crash();
        assert_eq!(fixture.rows(), expected);
        fixture.assert_sound();
    }
}

#[test]
fn a_copy_neither_loses_an_open_transaction_nor_keeps_one_that_rolls_back() {
    for (kind, case) in COPYING
        .into_iter()
        .flat_map(|kind| (0..8).map(move |case| (kind, case)))
    {
        let [commits, deletes, ends_first] = [1, 2, 4].map(|bit| case & bit != 0);
        let mut fixture = due_for(kind);
        let (mut expected, mut writer) = (fixture.rows(), fixture.begin());
        let (mut changed, new) = (expected.clone(), rows(-1..0, "new"));
        if deletes {
            writer.delete(fixture.table, &[RowId(60)]).unwrap();
            changed.remove(&RowId(60));
        } else {
            update(&mut writer, fixture.table, &[RowId(60)], &new).unwrap();
            changed.insert(RowId(60), new[0].clone());
        }
        let mut step = Some(prepared(&fixture, kind));
        let mut finish = || step.take().map(|step| step.finish().unwrap());
        let early = (!ends_first).then(&mut finish).flatten();
        fixture.store.checkpoint().unwrap();
        assert_eq!(fixture.rows(), expected);
        if commits {
            writer.commit().unwrap();
            expected = changed;
        } else {
            writer.rollback().unwrap();
        }
        let is_in_the_way =
            kind == MaintenanceKind::ShrinkHeap || (kind == MaintenanceKind::Freeze && deletes);
        // A step that waited has been overtaken by the checkpoint's.
        assert_eq!(early.or_else(finish), Some(!is_in_the_way && !ends_first));
        assert_eq!(fixture.rows(), expected);
        fixture.store.vacuum(None).unwrap();
        fixture.crash();
        assert_eq!(fixture.rows(), expected);
        fixture.assert_sound();
    }
}

#[test]
fn a_crash_at_any_point_of_a_step_changes_no_row() {
    for kind in COPYING {
        for operations in 0.. {
            let mut fixture = due_for(kind);
            let expected = fixture.rows();
            let step = fixture.store.next_maintenance().unwrap().unwrap();
            fixture.disk.cut_power_after(operations);
            let finished = step.finish().is_ok() && fixture.disk.has_power();
            fixture.crash();
            assert_eq!(fixture.rows(), expected);
            assert_eq!(count_files(&fixture.disk, PAGE_FILES), 2);
            let segments = count_files(&fixture.disk, SEGMENT_FILES);
            assert_eq!(segments, fixture.counts().segments);
            if finished {
                break;
            }
        }
    }
}

#[test]
fn writes_elsewhere_do_not_spoil_a_freeze() {
    let fixture = Fixture::with_rows(SEGMENT + 1);
    let step = prepared(&fixture, MaintenanceKind::Freeze);
    fixture.update(&[RowId(SEGMENT as u64)], &rows(0..1, "new"));
    fixture.insert(&rows(0..1, "new"));
    assert!(step.finish().unwrap());
    assert!(prepared(&fixture, MaintenanceKind::Purge).finish().unwrap());
    assert_eq!(fixture.counts().heap_rows, 2);
}

#[test]
fn a_copy_of_a_table_since_truncated_or_dropped_is_discarded() {
    for drop_table in [false, true] {
        let fixture = Fixture::with_rows(SEGMENT);
        let step = prepared(&fixture, MaintenanceKind::Freeze);
        fixture.alter(|t, table| match drop_table {
            true => t.drop_table(table),
            false => t.truncate_table(table),
        });
        assert!(!step.finish().unwrap());
        assert_eq!(count_files(&fixture.disk, SEGMENT_FILES), 0);
    }
}

#[test]
fn frozen_rows_leave_the_heap_once_no_snapshot_reads_them_there() {
    for crash in [false, true] {
        let mut fixture = Fixture::with_rows(SEGMENT);
        let (old, expected) = (fixture.store.snapshot(), fixture.rows());
        fixture.store.checkpoint().unwrap();
        // Without their segment, the rows in the heap must not come back.
        fixture.delete(&ids(0..SEGMENT as u64));
        fixture.store.checkpoint().unwrap();
        assert!(is_idle(&fixture) && fixture.rows().is_empty());
        assert_eq!(scan(&old, fixture.table).unwrap(), expected);
        if crash {
            fixture.crash();
        }
        drop(old);
        assert!(fixture.rows().is_empty());
        // A crash forgets the purge, and then the rewrite has to do without it.
        let kind = if crash {
            MaintenanceKind::Rewrite
        } else {
            MaintenanceKind::Purge
        };
        assert!(prepared(&fixture, kind).finish().unwrap());
        fixture.store.checkpoint().unwrap();
        assert!(is_idle(&fixture));
        assert_eq!(fixture.counts(), RowCounts::default());
        fixture.assert_sound();
    }
}

#[test]
fn an_insert_does_not_revive_the_stale_rows_before_it() {
    let fixture = Fixture::with_rows(1);
    fixture.load(&rows(1..2, "loaded"));
    fixture.insert(&rows(2..10, "stale"));
    let _old = fixture.store.snapshot();
    // The first heap row is too large to freeze on this disk. The others are not.
    let noise: String = (0..20_000u64).map(|n| n.pow(4).to_string()).collect();
    fixture.update(&[RowId(0)], &rows(0..1, &noise));
    fixture
        .disk
        .set_capacity(Some(fixture.disk.used_bytes() + 20_000));
    assert!(fixture.store.vacuum(None).unwrap_err().is_disk_full());
    fixture.disk.set_capacity(None);
    assert_eq!(fixture.counts().segments, 2);

    fixture.delete(&ids(1..10));
    let new = fixture.insert(&rows(10..11, "new"));
    assert!(fixture.rows().into_keys().eq([RowId(0), new]));
    fixture.assert_sound();
}

#[test]
fn an_adopted_file_survives_the_recycling_of_its_log_record() {
    let mut fixture = Fixture::with_rows(0);
    fixture.load(&rows(0..50, "loaded"));
    let id = fixture.insert(&rows(0..1, "busy"));
    let checkpoints = counter(&fixture.store, "checkpoints");
    for round in 0..200 {
        fixture.update(&[id], &rows(0..1, &round.to_string().repeat(1500)));
    }
    assert!(counter(&fixture.store, "checkpoints") > checkpoints + 2);
    let expected = fixture.rows();
    fixture.crash();
    assert_eq!(fixture.rows(), expected);
}

#[test]
fn small_neighbours_merge_and_keep_their_ids() {
    let fixture = Fixture::with_rows(0);
    for _ in 0..4 {
        fixture.load(&rows(0..10, "loaded"));
        fixture.insert(&rows(0..3, "inserted"));
    }
    fixture.delete(&[RowId(0), RowId(11)]);
    let expected = fixture.rows();
    fixture.store.checkpoint().unwrap();
    assert_eq!(
        (fixture.counts().segments, fixture.counts().heap_rows),
        (1, 3)
    );
    fixture.store.vacuum(Some(fixture.table)).unwrap();
    assert_eq!(
        (fixture.counts().segments, fixture.counts().heap_rows),
        (1, 0)
    );
    assert_eq!(fixture.rows(), expected);

    // Routine work does not copy a large segment to add one row.
    let rewrites = counter(&fixture.store, "segments_rewritten");
    fixture.load(&rows(0..1, "loaded"));
    fixture.store.checkpoint().unwrap();
    assert_eq!(counter(&fixture.store, "segments_rewritten"), rewrites);
}

#[test]
fn with_freezing_off_rows_stay_in_the_heap() {
    let fixture = Fixture::new(tiny_options().freezing(false));
    fixture.insert(&rows(0..500, "row"));
    fixture.store.vacuum(None).unwrap();
    assert_eq!(
        (fixture.counts().segments, fixture.counts().heap_rows),
        (0, 500)
    );
}

#[test]
fn a_merge_that_another_has_overtaken_makes_no_oversized_segment() {
    let mut fixture = Fixture::new(tiny_options().segment_rows(SEGMENT_ROWS));
    for count in [100_000, 40_000, 40_000] {
        fixture.load(&rows(0..count, "row"));
    }
    let last_two = fixture.store.next_maintenance().unwrap().unwrap();
    fixture.delete(&ids(0..45_000));
    let first_two = fixture.store.next_maintenance().unwrap().unwrap();
    assert!(last_two.finish().unwrap());
    let merged_again = first_two.finish().unwrap();
    fixture.crash();
    assert_eq!(fixture.counts().rows, 135_000);
    assert_eq!((merged_again, fixture.counts().segments), (true, 2));
    fixture.assert_sound();
}

#[test]
fn a_freeze_that_another_has_overtaken_copies_nothing() {
    let fixture = Fixture::with_rows(SEGMENT);
    let step = fixture.store.next_maintenance().unwrap().unwrap();
    fixture.store.checkpoint().unwrap();
    assert!(!step.finish().unwrap());
}

#[test]
fn a_copy_does_not_hold_up_a_checkpoint() {
    for kind in COPYING {
        let fixture = due_for(kind);
        fixture.write(|t, _| t.put_catalog_entry(b"long", &[1; 200_000]));
        let checkpoints = counter(&fixture.store, "checkpoints");
        prepared(&fixture, kind);
        assert_eq!(counter(&fixture.store, "checkpoints"), checkpoints + 1);
    }
}

#[test]
fn no_file_is_swapped_while_the_database_is_shared() {
    for kind in COPYING {
        let fixture = due_for(kind);
        let (step, checker) = (prepared(&fixture, kind), fixture.store.begin());
        assert!((checker.locker()).try_lock(LockTarget::Database, LockMode::SHARED));
        assert!(!step.finish().unwrap());
        drop(checker);
        assert!(prepared(&fixture, kind).finish().unwrap());
    }
}
