//! A snapshot keeps seeing its own moment, in bounded memory.

use plaitdb_storage::*;

use crate::support::*;

/// The keys in `low..=high`, found as a query finds them: pruning first, then filtering.
fn search(snapshot: &Snapshot, table: TableId, low: i128, high: i128) -> Vec<i64> {
    let mut keys = Vec::new();
    for morsel in snapshot.table(table).unwrap().morsels().unwrap() {
        let mut reader = morsel.open().unwrap();
        let bounds = reader.stats(0).and_then(|stats| stats.bounds.as_ref());
        if matches!(bounds, Some((Scalar::Int(min), Scalar::Int(max))) if *min > high || *max < low)
        {
            continue;
        }
        while let Some(mut vector) = reader.next_vector().unwrap() {
            vector.filter(0, &Predicate::Between(low, high)).unwrap();
            keys.extend(vector_rows(&mut vector, 2).unwrap().iter().map(|r| r.1.key));
        }
    }
    keys
}

#[test]
fn an_old_value_is_found_after_its_row_is_changed_and_frozen() {
    for was_frozen in [false, true] {
        let fixture = Fixture::with_rows(SEGMENT);
        let Fixture { store, table, .. } = &fixture;
        if was_frozen {
            store.vacuum(None).unwrap();
        }
        let old = store.snapshot();
        fixture.update(&ids(0..10), &rows(100..110, "new"));
        assert_eq!(search(&store.snapshot(), *table, 105, 105), [105]);
        store.vacuum(None).unwrap();
        let bounds = fixture.view().stats().unwrap().columns[0].bounds.clone();
        assert_eq!(bounds, Some((Scalar::Int(10), Scalar::Int(109))));
        assert_eq!(search(&old, *table, 5, 5), [5]);
        assert!(search(&old, *table, 100, 200).is_empty());
        assert!(search(&store.snapshot(), *table, 5, 5).is_empty());
        drop(old);
        store.vacuum(None).unwrap();
        assert_eq!(fixture.counts().heap_rows, 0);
        assert!(search(&store.snapshot(), *table, 5, 5).is_empty());
    }
}

#[test]
fn freezing_in_the_middle_of_a_scan_neither_repeats_nor_skips_rows() {
    let fixture = Fixture::with_rows(3 * SEGMENT);
    let mut found = Vec::new();
    for morsel in fixture
        .store
        .snapshot()
        .table(fixture.table)
        .unwrap()
        .morsels()
        .unwrap()
    {
        let mut reader = morsel.open().unwrap();
        fixture.store.vacuum(None).unwrap();
        while let Some(mut vector) = reader.next_vector().unwrap() {
            found.extend(vector_rows(&mut vector, 2).unwrap());
        }
    }
    assert_eq!(found, Vec::from_iter(fixture.rows()));
}

#[test]
fn files_outlive_drop_truncate_and_rewrite_until_the_last_snapshot_ends() {
    let removals: [&dyn Fn(&Fixture); 3] = [
        &|fixture| fixture.alter(|t, table| t.drop_table(table)),
        &|fixture| fixture.alter(|t, table| t.truncate_table(table)),
        &|fixture| fixture.delete(&Vec::from_iter(fixture.rows().into_keys())),
    ];
    for (remove, keeps_heap) in removals.into_iter().zip([false, false, true]) {
        let mut fixture = Fixture::with_rows(2 * SEGMENT);
        fixture.store.checkpoint().unwrap();
        fixture.insert(&rows(0..5, &"long".repeat(10_000)));
        let expected = fixture.rows();
        // From here the snapshot has neither loaded the table nor opened a file.
        fixture.crash();
        let snapshot = fixture.store.snapshot();
        remove(&fixture);
        fixture.store.vacuum(None).unwrap();
        assert_eq!(scan(&snapshot, fixture.table).unwrap(), expected);
        assert_eq!(count_files(&fixture.disk, SEGMENT_FILES), 2);
        drop(snapshot);
        assert_eq!(count_files(&fixture.disk, SEGMENT_FILES), 0);
        // The snapshot has held up the purge of its tombstones, and so its shrinking.
        if keeps_heap {
            fixture.store.vacuum(None).unwrap();
        }
        assert!(file_bytes(&fixture.disk, PAGE_FILES) < 100_000);
    }
}

#[test]
fn a_snapshot_keeps_only_the_files_that_it_can_see() {
    let fixture = Fixture::with_rows(0);
    fixture.load(&rows(0..9, "seen"));
    let _idle = fixture.store.snapshot();
    for _ in 0..5 {
        let _passing = fixture.store.snapshot();
        fixture.alter(|t, table| t.truncate_table(table));
        fixture.load(&rows(0..9, "unseen"));
    }
    assert_eq!(count_files(&fixture.disk, SEGMENT_FILES), 2);
}

#[test]
fn a_statement_rewrites_a_heap_far_larger_than_memory_while_scanning_it() {
    let options = tiny_options().freezing(false).segment_rows(SEGMENT_ROWS);
    let fixture = Fixture::new(options.version_memory_bytes(256 << 10));
    let Fixture { store, table, .. } = &fixture;
    fixture.insert(&rows(0..20_000, &"a".repeat(250)));
    let (before, older) = (fixture.rows(), store.snapshot());
    for commit in [false, true] {
        let mut transaction = fixture.begin();
        // The changes run from the other end, so that the scan needs their before-images.
        let mut unchanged = ids(0..20_000);
        let mut seen = Rows::new();
        for morsel in store.snapshot().table(*table).unwrap().morsels().unwrap() {
            let mut reader = morsel.open().unwrap();
            while let Some(mut vector) = reader.next_vector().unwrap() {
                seen.extend(vector_rows(&mut vector, 2).unwrap());
                let ids = unchanged.split_off(unchanged.len() - vector.selected());
                let (deleted, updated) = ids.split_at(ids.len() / 2);
                transaction.delete(*table, deleted).unwrap();
                let longer = rows(0..updated.len() as i64, &"b".repeat(300));
                update(&mut transaction, *table, updated, &longer).unwrap();
            }
        }
        assert!(seen == before);
        assert!(file_bytes(&fixture.disk, TEMPORARY_FILES) > 4 << 20);
        match commit {
            true => transaction.commit().unwrap(),
            false => transaction.rollback().unwrap(),
        }
        assert!(scan(&older, *table).unwrap() == before);
        assert_eq!(fixture.rows() == before, !commit);
    }
    drop(older);
    assert_eq!(count_files(&fixture.disk, TEMPORARY_FILES), 0);
    fixture.assert_sound();
}

#[test]
fn an_idle_snapshot_expires_before_its_versions_fill_the_disk() {
    let fixture =
        Fixture::new((tiny_options().version_memory_bytes(4 << 10)).version_disk_bytes(100_000));
    fixture.insert(&rows(0..50, "old"));
    let idle = fixture.store.snapshot();
    for round in 0..40 {
        let (recent, before) = (fixture.store.snapshot(), fixture.rows());
        fixture.update(&ids(0..50), &rows(round..round + 50, &"x".repeat(300)));
        assert_eq!(scan(&recent, fixture.table).unwrap(), before);
        assert!(file_bytes(&fixture.disk, TEMPORARY_FILES) <= 100_000);
    }
    let error = scan(&idle, fixture.table).unwrap_err();
    assert!(matches!(error, Error::SnapshotExpired(_)), "{error}");
}

#[test]
fn vectors_of_long_rows_are_short() {
    let fixture = Fixture::new(StoreOptions::default().background(false));
    fixture.insert(&rows(0..40, &"x".repeat(300_000)));
    let old = fixture.store.snapshot();
    fixture.delete(&ids(0..20));
    for (snapshot, expected) in [(old, 40), (fixture.store.snapshot(), 20)] {
        let morsel = snapshot
            .table(fixture.table)
            .unwrap()
            .morsels()
            .unwrap()
            .remove(0);
        let mut reader = morsel.open().unwrap();
        let sizes = std::iter::from_fn(|| Some(reader.next_vector().unwrap()?.selected()));
        assert_eq!(
            sizes.inspect(|&rows| assert!(rows <= 14)).sum::<usize>(),
            expected
        );
    }
}

#[test]
fn a_scan_beside_a_large_open_delete_reads_no_more_pages_than_usual() {
    let fixture = Fixture::new(tiny_options());
    let count = 40 * SEGMENT;
    fixture.insert(&rows(0..count as i64, &"x".repeat(500)));
    let pages_used =
        || counter(&fixture.store, "pool_hits") + counter(&fixture.store, "pages_read");
    let cost_of_scan = || {
        let before = pages_used();
        assert_eq!(fixture.rows().len(), count);
        pages_used() - before
    };
    let usual = cost_of_scan();
    let mut writer = fixture.begin();
    writer.delete(fixture.table, &ids(0..count as u64)).unwrap();
    assert_eq!(cost_of_scan(), usual);
}

#[test]
fn an_expired_snapshot_keeps_no_versions_and_holds_up_no_purge() {
    let fixture = Fixture::new(tiny_options().version_disk_bytes(100_000));
    fixture.insert(&rows(0..500, &"x".repeat(1000)));
    let idle = fixture.store.snapshot();
    for first in (0..500).step_by(50) {
        fixture.update(&ids(first..first + 50), &rows(0..50, "new"));
    }
    assert_eq!(count_files(&fixture.disk, TEMPORARY_FILES), 0);
    fixture.store.vacuum(None).unwrap();
    assert_eq!(fixture.counts().heap_rows, 0);
    let view = idle.table(fixture.table).unwrap();
    for error in [
        scan(&idle, fixture.table).unwrap_err(),
        fetch(&view, &[RowId(499)]).unwrap_err(),
        view.count().unwrap_err(),
        view.has_row_changed(RowId(0)).unwrap_err(),
    ] {
        assert!(matches!(error, Error::SnapshotExpired(_)), "{error}");
    }
}

#[test]
fn a_row_can_be_fetched_many_times_at_once() {
    let fixture = Fixture::with_rows(SEGMENT - 1);
    let long = fixture.insert(&rows(0..2, &"12345678".repeat(2000)));
    fixture.store.checkpoint().unwrap();
    let (stored, in_heap) = (fixture.rows(), RowId(long.0 + 1));
    for wanted in [
        vec![long; 2],
        vec![RowId(1); SEGMENT],
        vec![RowId(1); 2 * VECTOR_ROWS],
        vec![long, in_heap, RowId(0), long, in_heap],
    ] {
        let expected = Vec::from_iter(wanted.iter().map(|id| (*id, stored[id].clone())));
        assert!(fetch(&fixture.view(), &wanted).unwrap() == expected);
    }
}
