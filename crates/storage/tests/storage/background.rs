//! What the maintenance thread does unasked.

use std::time::Duration;

use plaitdb_storage::{LockMode, LockTarget, RowId};

use crate::support::*;

const ROUND: Duration = Duration::from_millis(5);

fn fixture() -> Fixture {
    Fixture::new(tiny_options().background(true).cold_after(ROUND))
}

#[test]
fn cold_rows_freeze_and_their_space_comes_back() {
    let fixture = fixture();
    fixture.insert(&rows(0..10 * SEGMENT as i64 + 1, &"x".repeat(3000)));
    eventually(|| fixture.counts().heap_rows == 1);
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
    let row = rows(0..1, "busy");
    // The row has an uncommitted change nearly all the time.
    eventually(|| {
        fixture.write(|t, table| {
            update(t, table, &[RowId(3)], &row)?;
            std::thread::sleep(3 * ROUND);
            Ok(fixture.counts().heap_rows == 1)
        })
    });
    assert_eq!(fixture.rows().len(), SEGMENT);
    assert_eq!(fixture.rows()[&RowId(3)], row[0]);
}

#[test]
fn the_space_of_a_rollback_comes_back() {
    let fixture = fixture();
    let mut transaction = fixture.begin();
    let many = rows(0..700, &"x".repeat(3000));
    insert(&mut transaction, fixture.table, &many).unwrap();
    assert!(file_bytes(&fixture.disk, PAGE_FILES) > 2_000_000);
    // By now the thread has lost interest in the new table.
    std::thread::sleep(10 * ROUND);
    transaction.rollback().unwrap();
    eventually(|| file_bytes(&fixture.disk, PAGE_FILES) < 200_000);
}

#[test]
fn the_thread_outlives_a_full_disk() {
    let fixture = fixture();
    let mut transaction = fixture.begin();
    let full_range = rows(0..SEGMENT as i64, "row");
    insert(&mut transaction, fixture.table, &full_range).unwrap();
    fixture.disk.set_capacity(Some(0));
    transaction.commit().unwrap();
    let operations = fixture.disk.operations();
    eventually(|| fixture.disk.operations() > operations + 3);
    assert_eq!(fixture.counts().segments, 0);
    fixture.disk.set_capacity(None);
    eventually(|| fixture.counts().segments == 1);
}

#[test]
fn the_thread_checkpoints_as_the_log_grows() {
    let fixture = Fixture::new(tiny_options().background(true).freezing(false));
    let checkpoints = counter(&fixture.store, "checkpoints");
    fixture.insert(&rows(0..300, &"x".repeat(1000)));
    eventually(|| counter(&fixture.store, "checkpoints") > checkpoints);
}

#[test]
fn closing_does_not_wait_for_a_transaction_that_is_in_the_threads_way() {
    let fixture = fixture();
    fixture.insert(&rows(0..SEGMENT as i64 - 1, "row"));
    let (mut filler, blocker) = (fixture.begin(), fixture.store.begin());
    insert(&mut filler, fixture.table, &rows(0..1, "row")).unwrap();
    let wait = blocker
        .locker()
        .request(LockTarget::Table(fixture.table), LockMode::EXCLUSIVE);
    filler.commit().unwrap();
    wait.into_iter().for_each(|wait| wait.block().unwrap());
    // The thread copies the rows over and over, and cannot swap them in.
    let operations = fixture.disk.operations();
    eventually(|| fixture.disk.operations() > operations + 10);
    assert_eq!(fixture.counts().segments, 0);
    fixture.store.close().unwrap();
    let store = open(&fixture.disk, tiny_options()).unwrap();
    assert_eq!(
        scan(&store.snapshot(), fixture.table).unwrap().len(),
        SEGMENT
    );
}
