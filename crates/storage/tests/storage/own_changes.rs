//! What a transaction sees of its own changes to rows and columns.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use plaitdb_storage::*;

use crate::support::*;

fn add_column(transaction: &mut Transaction, table: TableId, value: i64) -> Result<()> {
    let backfill: ArrayRef = Arc::new(Int64Array::from(vec![value]));
    own(transaction, table)?;
    transaction.change_schema(table, |schema| schema.with_column(&backfill))
}

#[test]
fn a_snapshot_of_a_transaction_sees_no_later_change_and_ends_with_it() {
    let fixture = Fixture::with_rows(2);
    let (table, mut transaction) = (fixture.table, fixture.begin());
    let mut seen = Vec::new();
    for key in 10..13 {
        let row = rows(key..key + 1, "new");
        update(&mut transaction, table, &[RowId(0)], &row).unwrap();
        insert(&mut transaction, table, &row).unwrap();
        seen.push(transaction.snapshot(fixture.store.snapshot()));
    }
    let keys = |snapshot| Vec::from_iter(scan(snapshot, table).unwrap().values().map(|r| r.key));
    assert_eq!(keys(&seen[0]), [10, 1, 10]);
    assert_eq!(keys(&seen[1]), [11, 1, 10, 11]);
    fixture.update(&[RowId(1)], &rows(-1..0, "other"));
    let renewed = seen[0].renewed();
    assert_eq!(keys(&renewed), [10, -1, 10]);
    transaction.commit().unwrap();
    let error = scan(&seen[0], table).unwrap_err();
    assert!(matches!(error, Error::TransactionEnded), "{error}");
}

#[test]
fn statements_whose_snapshots_have_ended_pile_up_no_versions() {
    let fixture = Fixture::with_rows(1);
    let (table, mut transaction) = (fixture.table, fixture.begin());
    let key = |snapshot: &Snapshot| scan(snapshot, table).unwrap()[&RowId(0)].key;
    let mut cursor = None;
    for round in 0..1000 {
        let statement = transaction.snapshot(fixture.store.snapshot());
        assert_eq!(key(&statement), round);
        cursor = cursor.or(Some(statement.renewed()).filter(|_| round == 7));
        drop(statement);
        let next = rows(round + 1..round + 2, "new");
        update(&mut transaction, table, &[RowId(0)], &next).unwrap();
    }
    assert_eq!(count_files(&fixture.disk, TEMPORARY_FILES), 0);
    assert_eq!(key(&cursor.unwrap()), 7);
    assert_eq!(key(&fixture.store.snapshot()), 0);
}

#[test]
fn altering_a_table_shows_an_old_snapshot_no_later_rows() {
    let fixture = Fixture::with_rows(SEGMENT);
    fixture.store.checkpoint().unwrap();
    let (table, old, mut expected) = (fixture.table, fixture.store.snapshot(), fixture.rows());
    fixture.update(&[RowId(0)], &rows(-1..0, "later"));
    fixture.delete(&[RowId(1)]);
    fixture.insert(&rows(0..3, "later"));
    fixture.load(&rows(0..3, "later"));
    fixture.store.vacuum(None).unwrap();

    let (mut transaction, loaded) = (fixture.begin(), rows(7..8, "own"));
    let segment = fixture.store.write_segment(&schema(), &[batch(&loaded)]);
    let ids = transaction.adopt_segments(table, vec![segment.unwrap()]);
    expected.extend(ids.unwrap().into_iter().zip(loaded));
    add_column(&mut transaction, table, 9).unwrap();
    (expected.values_mut()).for_each(|row| row.added.push(Some(9)));
    assert_eq!(scan(&transaction.snapshot(old), table).unwrap(), expected);
}

#[test]
fn an_added_column_rewrites_nothing_and_can_be_filtered() {
    let fixture = Fixture::with_rows(SEGMENT + 3);
    fixture.store.checkpoint().unwrap();
    let written = counter(&fixture.store, "segment_bytes_written");
    fixture.write(|t, table| add_column(t, table, 9));
    fixture.store.checkpoint().unwrap();
    assert_eq!(counter(&fixture.store, "segment_bytes_written"), written);
    assert_eq!(fixture.view().stats().unwrap().columns[2].distinct, Some(1));
    for (predicate, expected) in [
        (Predicate::Between(9, 9), SEGMENT + 3),
        (Predicate::Between(0, 8), 0),
        (Predicate::IsNotNull, SEGMENT + 3),
        (Predicate::IsNull, 0),
    ] {
        let mut selected = 0;
        for morsel in fixture.view().morsels().unwrap() {
            let mut reader = morsel.open().unwrap();
            while let Some(mut vector) = reader.next_vector().unwrap() {
                vector.filter(2, &predicate).unwrap();
                selected += vector.selected();
            }
        }
        assert_eq!(selected, expected);
    }
}

#[test]
fn a_rollback_since_its_snapshot_hides_nothing_that_a_transaction_wrote() {
    for spills in [false, true] {
        let fixture = Fixture::with_rows(400);
        let (table, index) = (fixture.table, fixture.create_index());
        let (old, mut expected) = (fixture.store.snapshot(), fixture.rows());
        // Images spill both while their transaction is open and after it has ended.
        let changed = ids(0..if spills { 400 } else { 3 });
        for _ in 0..2 {
            let mut undone = fixture.begin();
            undone.index_insert(table, index, b"key", RowId(0)).unwrap();
            undone.delete(table, &changed).unwrap();
            undone.rollback().unwrap();
        }
        assert_eq!(count_files(&fixture.disk, TEMPORARY_FILES) > 0, spills);

        let (mut transaction, new) = (fixture.begin(), rows(0..changed.len() as i64, "new"));
        update(&mut transaction, table, &changed, &new).unwrap();
        transaction.delete(table, &[RowId(1)]).unwrap();
        let id = insert(&mut transaction, table, &new[..1]).unwrap();
        assert!((transaction.index_insert_new(table, index, b"key", id)).unwrap());
        let before = expected.clone();
        expected.insert(id, new[0].clone());
        expected.extend(changed.iter().copied().zip(new));
        expected.remove(&RowId(1));

        for own in [
            transaction.glance(old.clone()),
            transaction.snapshot(old.clone()),
        ] {
            let view = own.table(table).unwrap();
            assert_eq!(scan(&own, table).unwrap(), expected);
            assert_eq!(
                Rows::from_iter(fetch(&view, &ids(0..401)).unwrap()),
                expected
            );
            assert_eq!(view.index_get(index, b"key").unwrap(), Some(id));
            assert!(!view.has_row_changed(RowId(0)).unwrap());
        }
        assert_eq!(scan(&old, table).unwrap(), before);
    }
}

#[test]
fn reading_a_load_with_the_columns_of_an_old_snapshot_does_not_spoil_it() {
    let fixture = Fixture::with_rows(0);
    let (table, old) = (fixture.table, fixture.store.snapshot());
    fixture.write(|t, table| add_column(t, table, 9));
    let mut loaded = rows(0..1, "loaded");
    loaded[0].added.push(Some(5));
    let wider = fixture.view().schema().clone();
    let segment = fixture.store.write_segment(&wider, &[batch(&loaded)]);
    fixture.write(|t, table| {
        t.adopt_segments(table, vec![segment?])?;
        let seen = scan(&t.snapshot(old), table)?;
        assert!(seen.into_values().eq(rows(0..1, "loaded")));
        Ok(())
    });
    assert!(
        scan(&fixture.store.snapshot(), table)
            .unwrap()
            .into_values()
            .eq(loaded)
    );
}
