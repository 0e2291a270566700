//! A transaction far larger than the buffer pool stays within its budgets of memory.
//!
//! The test has a process to itself, since it asks the system for the process's peak.

#![cfg(target_os = "linux")]

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, StringViewArray};
use arrow_schema::DataType;
use plaitdb_storage::disk::LocalDisk;
use plaitdb_storage::*;

const POOL_BYTES: usize = 4 << 20;
const VERSION_BYTES: usize = 2 << 20;
/// For the log's buffers, a batch of pages being written, a block being scanned, and the code.
const WORKING_BYTES: usize = 14 << 20;

const ROW_BYTES: usize = 512;
const ROWS: u64 = (10 * POOL_BYTES / ROW_BYTES) as u64;
const BATCH_ROWS: usize = 512;

fn peak_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kibibytes = peak.unwrap().split_whitespace().next().unwrap();
    kibibytes.parse::<usize>().unwrap() << 10
}

fn text(id: u64, edition: u32) -> String {
    format!("{edition}{id:07}").repeat(ROW_BYTES / 8)
}

fn batches(edition: u32) -> impl Iterator<Item = (Vec<RowId>, [ArrayRef; 1])> {
    (0..ROWS).step_by(BATCH_ROWS).map(move |first| {
        let ids = first..first + BATCH_ROWS as u64;
        let texts = StringViewArray::from_iter_values(ids.clone().map(|id| text(id, edition)));
        (ids.map(RowId).collect(), [Arc::new(texts) as ArrayRef])
    })
}

#[track_caller]
fn assert_reads(snapshot: &Snapshot, table: TableId, edition: u32) {
    let mut next = 0;
    for morsel in snapshot.table(table).unwrap().morsels().unwrap() {
        let mut reader = morsel.open().unwrap();
        while let Some(mut vector) = reader.next_vector().unwrap() {
            for found in vector.column(0).unwrap().as_string_view() {
                assert_eq!(found, Some(&text(next, edition)[..]));
                next += 1;
            }
        }
    }
    assert_eq!(next, ROWS);
}

#[test]
fn rewriting_ten_times_the_pool_beside_an_older_snapshot() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let options = StoreOptions::default()
        .engine(Options::default().buffer_pool_bytes(POOL_BYTES))
        .version_memory_bytes(VERSION_BYTES)
        .escalate_after_locks(1000)
        .freezing(false);
    let store = Store::open(Arc::new(LocalDisk::new(directory.path())?), options)?;
    let at_start = peak_bytes();

    let column = ColumnSpec {
        id: ColumnId(0),
        data_type: DataType::Utf8View,
    };
    let mut load = store.begin();
    let table = load.create_table(Arc::new(TableSchema::new(vec![column])?))?;
    for (ids, columns) in batches(0) {
        load.insert(table, &columns, ids.len())?;
    }
    load.commit()?;

    let older = store.snapshot();
    for (edition, commits) in [(1, false), (2, true)] {
        let mut rewrite = store.begin();
        for (ids, columns) in batches(edition) {
            for id in &ids {
                (rewrite.locker()).lock(LockTarget::Row(table, *id), LockMode::EXCLUSIVE)?;
            }
            rewrite.update(table, &ids, &columns)?;
            if ids[0].0 == ROWS / 2 {
                assert_reads(&older, table, 0);
            }
        }
        assert!(store.locks().len() < 1000);
        assert_reads(&rewrite.latest(), table, edition);
        match commits {
            true => rewrite.commit()?,
            false => rewrite.rollback()?,
        }
        assert_reads(&older, table, 0);
        assert_reads(&store.snapshot(), table, if commits { edition } else { 0 });
    }
    let grown = peak_bytes() - at_start;
    println!("the peak grew by {grown} bytes");
    assert!(grown <= POOL_BYTES + VERSION_BYTES + WORKING_BYTES);
    Ok(())
}
