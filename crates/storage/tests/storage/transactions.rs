//! What single calls of a transaction do, cost and refuse.

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use plaitdb_storage::*;

use crate::support::*;

const _: () = {
    const fn moves_between_threads<T: Send + 'static>() {}
    moves_between_threads::<(Transaction, Morsel, MorselReader)>();
    moves_between_threads::<(PendingSegment, IndexBuilder, Arc<KeySorter>, SortedKeys)>();
};

#[test]
fn a_one_row_statement_costs_one_sync_and_a_few_pages() {
    let fixture = Fixture::new(
        StoreOptions::default()
            .background(false)
            .segment_rows(SEGMENT),
    );
    fixture.insert(&rows(0..100 * SEGMENT as i64 + 5, "row"));
    fixture.store.checkpoint().unwrap();
    let (heap_row, row) = ([RowId(100 * SEGMENT as u64)], rows(0..1, "new"));
    let statements: [&dyn Fn(); 5] = [
        &|| _ = fixture.insert(&row),
        &|| fixture.update(&heap_row, &row),
        &|| fixture.update(&[RowId(3)], &row),
        &|| fixture.delete(&heap_row),
        &|| fixture.delete(&[RowId(4)]),
    ];
    for statement in statements {
        let cost = || ["log_syncs", "pool_hits"].map(|name| counter(&fixture.store, name));
        let (before, operations) = (cost(), fixture.disk.operations());
        statement();
        assert_eq!(cost()[0] - before[0], 1);
        assert!(cost()[1] - before[1] <= 20, "{before:?} {:?}", cost());
        assert_eq!(fixture.disk.operations() - operations, 2);
    }
}

#[test]
fn rows_keep_their_ids_when_updated() {
    let fixture = Fixture::with_rows(SEGMENT + 2);
    fixture.store.checkpoint().unwrap();
    let (frozen_and_not, new) = ([RowId(1), RowId(SEGMENT as u64)], rows(0..2, "new"));
    let mut expected = fixture.rows();
    fixture.update(&frozen_and_not, &new);
    expected.extend(frozen_and_not.into_iter().zip(new));
    assert_eq!(fixture.rows(), expected);
    fixture.store.vacuum(None).unwrap();
    assert_eq!(fixture.rows(), expected);
}

#[test]
fn ids_are_not_given_out_while_they_could_mean_something_else() {
    let mut fixture = Fixture::with_rows(10);
    let one = rows(0..1, "row");
    let mut abandoned = fixture.begin();
    insert(&mut abandoned, fixture.table, &one).unwrap();
    let abandoned_table = abandoned.create_table(schema()).unwrap();
    drop(abandoned);
    assert_eq!(fixture.insert(&one), RowId(11));

    fixture.delete(&[ids(0..10), vec![RowId(11)]].concat());
    assert_eq!(fixture.load(&one), RowId(12));
    fixture.delete(&[RowId(12)]);
    fixture.crash();
    assert_eq!(fixture.insert(&one), RowId(13));
    fixture.alter(|t, table| t.truncate_table(table));
    assert_eq!(fixture.insert(&one), RowId(14));

    assert!(fixture.store.snapshot().table(abandoned_table).is_err());
    let dropped = fixture.write(|t, _| t.create_table(schema()));
    fixture.write(|t, _| own(t, dropped).and_then(|()| t.drop_table(dropped)));
    fixture.crash();
    assert!(fixture.write(|t, _| t.create_table(schema())) > dropped);
}

#[test]
fn a_transaction_that_met_an_error_cannot_commit() {
    let fixture = Fixture::with_rows(SEGMENT + 2);
    fixture.store.checkpoint().unwrap();
    let (table, before) = (fixture.table, fixture.rows());
    let foreign = Fixture::with_rows(0).store;
    let (one, last) = (batch(&rows(0..1, "row")), RowId(SEGMENT as u64));
    let narrow = Arc::new(TableSchema::new(schema().columns()[..1].to_vec()).unwrap());
    let segment = |store: &Store, schema, batch| store.write_segment(&schema, &[batch]);
    type Mistake<'a> = &'a dyn Fn(&mut Transaction) -> Result<()>;
    let mistakes: [Mistake; 13] = [
        &|t| t.delete(table, &[RowId(0), RowId(0)]),
        &|t| t.delete(table, &[last, last]),
        &|t| t.update(table, &[RowId(u64::MAX)], one.columns()),
        &|t| t.update(table, &[], one.columns()),
        &|t| {
            t.delete(table, &[RowId(0)])
                .and_then(|()| t.update(table, &[RowId(0)], one.columns()))
        },
        &|t| t.truncate_table(table),
        &|t| t.insert(table, one.columns(), 2).map(drop),
        &|t| {
            t.insert_values(table, &[Datum::Integer(1 << 63), Datum::Null])
                .map(drop)
        },
        &|t| t.insert(TableId(99), one.columns(), 1).map(drop),
        &|t| {
            t.insert(table, one.project(&[1, 0]).unwrap().columns(), 1)
                .map(drop)
        },
        &|t| t.index_insert(table, TreeId(99), b"key", last).map(drop),
        &|t| {
            let segment = segment(&fixture.store, narrow.clone(), one.project(&[0]).unwrap())?;
            t.adopt_segments(table, vec![segment]).map(drop)
        },
        &|t| {
            let segment = segment(&foreign, schema(), one.clone())?;
            t.adopt_segments(table, vec![segment]).map(drop)
        },
    ];
    for mistake in mistakes {
        let mut transaction = fixture.begin();
        transaction.insert(table, one.columns(), 1).unwrap();
        let error = mistake(&mut transaction).unwrap_err();
        assert!(matches!(error, Error::InvalidInput(_)), "{error}");
        assert!(transaction.commit().is_err());
        assert_eq!(fixture.rows(), before);
    }
    assert!(fixture.store.write_segment(&schema(), &[]).is_err());
    fixture.assert_sound();
}

#[test]
fn a_load_that_rolls_back_leaves_the_index_and_no_files() {
    let mut fixture = Fixture::with_rows(0);
    let index = fixture.create_index();
    fixture.write(|t, table| t.index_insert(table, index, b"kept", RowId(u64::MAX)));
    let files = |fixture: &Fixture| {
        [PAGE_FILES, SEGMENT_FILES].map(|prefix| count_files(&fixture.disk, prefix))
    };
    let before = files(&fixture);
    for crash in [false, true] {
        let store = fixture.store.clone();
        let segment = store.write_segment(&schema(), &[batch(&rows(0..9, "row"))]);
        let mut load = store.begin();
        own(&load, fixture.table).unwrap();
        load.adopt_segments(fixture.table, vec![segment.unwrap()])
            .unwrap();
        load.replace_index(fixture.table, index, store.build_index().unwrap())
            .unwrap();
        assert_eq!(
            load.latest()
                .table(fixture.table)
                .unwrap()
                .index_get(index, b"kept")
                .unwrap(),
            None
        );
        // Enough to reach the disk.
        let filler = rows(0..500, &"x".repeat(1000));
        insert(&mut load, fixture.table, &filler).unwrap();
        if crash {
            fixture.crash();
        }
        drop(load);
        assert_eq!(files(&fixture), before);
        assert!(fixture.rows().is_empty());
        assert!(!fixture.write(|t, table| t.index_insert(table, index, b"kept", RowId(0))));
    }
    fixture.assert_sound();
}

#[test]
fn a_table_may_have_no_columns() {
    let fixture = Fixture::new(tiny_options());
    let schema = Arc::new(TableSchema::new(Vec::new()).unwrap());
    let count = RecordBatchOptions::new().with_row_count(Some(100));
    let empty = arrow_schema::Schema::empty().into();
    let rows = RecordBatch::try_new_with_options(empty, Vec::new(), &count).unwrap();
    let segment = fixture
        .store
        .write_segment(&schema, &[rows.clone(), rows.clone()]);
    let table = fixture.write(|t, _| {
        let table = t.create_table(schema)?;
        t.insert(table, &[], 100)?;
        t.adopt_segments(table, vec![segment?])?;
        t.delete(table, &ids(90..110)).map(|()| table)
    });
    fixture.store.vacuum(None).unwrap();
    let morsels = fixture
        .store
        .snapshot()
        .table(table)
        .unwrap()
        .morsels()
        .unwrap();
    assert_eq!(morsels.iter().map(Morsel::rows).sum::<u64>(), 280);
    fixture.assert_sound();
}

#[test]
fn statistics_follow_commits() {
    let fixture = Fixture::with_rows(2 * SEGMENT + 5);
    assert!(fixture.view().stats().unwrap().columns.is_empty());
    fixture.store.checkpoint().unwrap();
    fixture.delete(&[RowId(0)]);
    let (counts, stats) = (fixture.counts(), fixture.view().stats().unwrap());
    assert_eq!(
        (counts.rows, counts.heap_rows, counts.segments),
        (132, 5, 2)
    );
    assert_eq!((stats.rows, stats.heap_rows, stats.segments), (133, 5, 2));
    assert_eq!(
        stats.columns[0].bounds,
        Some((Scalar::Int(0), Scalar::Int(127)))
    );
    fixture.load(&rows(500..501, "row"));
    assert_eq!(
        fixture.view().stats().unwrap().columns[0].bounds,
        Some((Scalar::Int(0), Scalar::Int(500)))
    );
}
