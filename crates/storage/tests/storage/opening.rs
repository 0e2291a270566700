//! Opening and closing, mostly on the real file system.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use plaitdb_storage::disk::LocalDisk;
use plaitdb_storage::{Error, Result, Store, StoreOptions};

use crate::support::*;

fn open_directory(path: &Path) -> Result<Store> {
    Store::open(Arc::new(LocalDisk::new(path)?), StoreOptions::default())
}

#[test]
fn a_foreign_directory_is_refused_untouched() {
    for name in ["notes.txt", "control", "lock"] {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(name);
        let content = "This belongs to some other program, which wants it back.\n";
        fs::write(&path, content).unwrap();
        let error = open_directory(directory.path()).unwrap_err();
        assert!(matches!(error, Error::NotADatabase { .. }), "{error}");
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
        assert_eq!(fs::read_to_string(&path).unwrap(), content);
    }
}

#[test]
fn a_second_opener_is_told_who_has_the_database() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_directory(directory.path()).unwrap();
    let message = open_directory(directory.path()).unwrap_err().to_string();
    assert!(message.ends_with(&format!("in use by process {}", std::process::id())));

    let (clone, _snapshot) = (store.clone(), store.snapshot());
    drop(store);
    assert!(open_directory(directory.path()).is_err());
    drop(clone);
    open_directory(directory.path()).unwrap();
}

#[test]
fn more_tables_than_descriptors_survive_reopening() {
    let directory = tempfile::tempdir().unwrap();
    let store = open_directory(directory.path()).unwrap();
    let mut transaction = store.begin();
    let mut tables = Vec::new();
    for key in 0..200 {
        let table = transaction.create_table(schema()).unwrap();
        let row = rows(key..key + 1, "row");
        insert(&mut transaction, table, &row).unwrap();
        tables.push((table, row));
    }
    transaction.commit().unwrap();
    store.close().unwrap();

    let store = open_directory(directory.path()).unwrap();
    assert!(counter(&store, "pages_read") <= 4, "opening read tables");
    for (table, row) in tables {
        assert!(scan(&store.snapshot(), table).unwrap().values().eq(&row));
    }
    assert!(store.check().is_empty());
}

#[test]
fn closing_ends_an_open_transaction_and_wakes_those_who_wait() {
    let fixture = Fixture::with_rows(10);
    let (store, before) = (&fixture.store, fixture.rows());
    let mut transaction = fixture.begin();
    transaction.delete(fixture.table, &ids(0..5)).unwrap();
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| own(&store.begin(), fixture.table));
        eventually(|| store.locks().iter().any(|lock| !lock.blocked_by.is_empty()));
        store.close().unwrap();
        assert!(matches!(waiter.join().unwrap(), Err(Error::Closed)));
    });
    store.close().unwrap();
    assert!(matches!(store.checkpoint(), Err(Error::Closed)));

    let reopened = open(&fixture.disk, tiny_options()).unwrap();
    let operations = fixture.disk.operations();
    assert!(matches!(transaction.commit(), Err(Error::Closed)));
    assert_eq!(fixture.disk.operations(), operations);
    assert_eq!(scan(&reopened.snapshot(), fixture.table).unwrap(), before);
}
