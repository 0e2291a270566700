//! What the maintenance thread does unasked.

use std::time::Duration;

use plaitdb_storage::RowId;

use crate::support::*;

const ROUND: Duration = Duration::from_millis(5);

fn fixture() -> Fixture {
    Fixture::new(tiny_options().background(true).cold_after(ROUND))
}

#[test]
fn cold_rows_freeze_and_their_space_comes_back() {
    let fixture = fixture();
    fixture.insert(&rows(0..10 * SEGMENT as i64 + 1, &"x".repeat(3000)));
    eventually(|| fixture.stats().heap_rows == 1);
    eventually(|| file_bytes(&fixture.disk, PAGE_FILES) < 200_000);
    let mut most = ids(0..10 * SEGMENT as u64);
    most.retain(|id| id.0 % 16 != 0);
    fixture.delete(&most);
    eventually(|| count_files(&fixture.disk, SEGMENT_FILES) == 1);

    // With nothing left to do, the thread leaves the disk alone.
    eventually(|| {
        let operations = fixture.disk.operations();
        std::thread::sleep(20 * ROUND);
        fixture.disk.operations() == operations
    });
    fixture.assert_sound();
}

#[test]
fn a_busy_row_does_not_keep_its_range_from_freezing() {
    let fixture = fixture();
    fixture.insert(&rows(0..SEGMENT as i64, "row"));
    let row = batch(&rows(0..1, "busy"));
    // Each copy is spoiled, because the row changes before the thread gets its turn.
    eventually(|| {
        fixture.write(|t, table| {
            std::thread::sleep(3 * ROUND);
            t.update(table, &[RowId(3)], &row)
        }) != [RowId(3)]
    });
    assert_eq!(fixture.rows().len(), SEGMENT);
}

#[test]
fn the_space_of_a_rollback_comes_back() {
    let fixture = fixture();
    let mut transaction = fixture.store.begin().unwrap();
    let many = batch(&rows(0..700, &"x".repeat(3000)));
    transaction.insert(fixture.table, &many).unwrap();
    assert!(file_bytes(&fixture.disk, PAGE_FILES) > 2_000_000);
    // By now the thread has lost interest in the new table.
    std::thread::sleep(10 * ROUND);
    transaction.rollback().unwrap();
    eventually(|| file_bytes(&fixture.disk, PAGE_FILES) < 200_000);
}

#[test]
fn the_thread_outlives_a_full_disk() {
    let fixture = fixture();
    let mut transaction = fixture.store.begin().unwrap();
    let full_range = batch(&rows(0..SEGMENT as i64, "row"));
    transaction.insert(fixture.table, &full_range).unwrap();
    fixture.disk.set_capacity(Some(0));
    transaction.commit().unwrap();
    let operations = fixture.disk.operations();
    eventually(|| fixture.disk.operations() > operations + 3);
    assert_eq!(fixture.stats().segments, 0);
    fixture.disk.set_capacity(None);
    eventually(|| fixture.stats().segments == 1);
}

#[test]
fn the_thread_checkpoints_as_the_log_grows() {
    let fixture = Fixture::new(tiny_options().background(true).freezing(false));
    let checkpoints = counter(&fixture.store, "checkpoints");
    fixture.insert(&rows(0..300, &"x".repeat(1000)));
    eventually(|| counter(&fixture.store, "checkpoints") > checkpoints);
}

#[test]
fn closing_does_not_wait_for_the_thread_to_get_its_turn() {
    let fixture = fixture();
    fixture.insert(&rows(0..SEGMENT as i64, "row"));
    let _open = fixture.store.begin().unwrap();
    eventually(|| count_files(&fixture.disk, SEGMENT_FILES) == 1);
    fixture.store.close().unwrap();
    let store = open(&fixture.disk, tiny_options()).unwrap();
    assert_eq!(
        scan(&store.snapshot(), fixture.table).unwrap().len(),
        SEGMENT
    );
}
