//! Commits share a sync, and none shows before it is durable.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use plaitdb_storage::disk::{Disk, DiskFile, FaultyDisk};
use plaitdb_storage::*;

use crate::support::*;

/// Holds up syncs while it is locked.
#[derive(Debug, Default)]
struct Gate {
    lock: Mutex<()>,
    waiting: AtomicUsize,
}

#[derive(Debug)]
struct Gated<T>(T, Arc<Gate>);

impl Gated<FaultyDisk> {
    fn gated(&self, file: Result<Arc<dyn DiskFile>>) -> Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(Gated(file?, self.1.clone())))
    }
}

impl Disk for Gated<FaultyDisk> {
    fn path(&self) -> &Path {
        self.0.path()
    }
    fn lock(&self) -> Result<Box<dyn Send + Sync>> {
        self.0.lock()
    }
    fn list(&self) -> Result<Vec<String>> {
        self.0.list()
    }
    fn create(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        self.gated(self.0.create(name))
    }
    fn open(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        self.gated(self.0.open(name))
    }
    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.0.rename(from, to)
    }
    fn remove(&self, name: &str) -> Result<()> {
        self.0.remove(name)
    }
    fn sync_directory(&self) -> Result<()> {
        self.0.sync_directory()
    }
}

impl DiskFile for Gated<Arc<dyn DiskFile>> {
    fn path(&self) -> &Path {
        self.0.path()
    }
    fn size(&self) -> Result<u64> {
        self.0.size()
    }
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, buffer)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write_at(offset, bytes)
    }
    fn truncate(&self, size: u64) -> Result<()> {
        self.0.truncate(size)
    }
    fn sync(&self) -> Result<()> {
        self.1.waiting.fetch_add(1, SeqCst);
        drop(self.1.lock.lock());
        self.1.waiting.fetch_sub(1, SeqCst);
        self.0.sync()
    }
}

const WRITERS: usize = 6;

/// Commits an update of each row at once. `meanwhile` runs while the first sync is held up.
fn commit_together(
    fixture: &mut Fixture,
    meanwhile: impl FnOnce(&Fixture),
) -> (Vec<Result<()>>, u64) {
    let gate = Arc::<Gate>::default();
    fixture.store.close().unwrap();
    let disk = Arc::new(Gated(fixture.disk.clone(), gate.clone()));
    fixture.store = Store::open(disk, StoreOptions::default().background(false)).unwrap();
    let writers = Vec::from_iter((0..WRITERS as u64).map(RowId).map(|id| {
        let mut writer = fixture.begin();
        let row = LockTarget::Row(fixture.table, id);
        assert!(writer.locker().try_lock(row, LockMode::EXCLUSIVE));
        update(&mut writer, fixture.table, &[id], &rows(-1..0, "new")).unwrap();
        writer
    }));
    let (syncs, started) = (counter(&fixture.store, "log_syncs"), &AtomicUsize::new(0));
    let outcomes = std::thread::scope(|scope| {
        let closed = gate.lock.lock();
        let threads = Vec::from_iter(writers.into_iter().map(|writer| {
            scope.spawn(move || {
                started.fetch_add(1, SeqCst);
                writer.commit()
            })
        }));
        eventually(|| started.load(SeqCst) == WRITERS && gate.waiting.load(SeqCst) == 1);
        std::thread::sleep(Duration::from_millis(200));
        meanwhile(fixture);
        drop(closed);
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });
    (outcomes, counter(&fixture.store, "log_syncs") - syncs)
}

#[test]
fn commits_share_a_sync_and_keep_their_locks_until_it_is_done() {
    let mut fixture = Fixture::with_rows(WRITERS);
    let before = fixture.rows();
    let (outcomes, syncs) = commit_together(&mut fixture, |fixture| {
        assert_eq!(fixture.rows(), before);
        let reader = fixture.store.begin();
        for &id in before.keys() {
            let row = LockTarget::Row(fixture.table, id);
            assert!(!reader.locker().try_lock(row, LockMode::SHARED));
        }
    });
    assert!(outcomes.iter().all(Result::is_ok));
    assert!(syncs <= WRITERS as u64 / 2, "{syncs} syncs");
    fixture.crash();
    assert!(fixture.rows().values().map(|row| row.key).eq([-1; WRITERS]));
}

#[test]
fn a_failed_sync_fails_every_commit_that_waits_for_it() {
    let mut fixture = Fixture::with_rows(WRITERS);
    let before = fixture.rows();
    let (outcomes, _) = commit_together(&mut fixture, |fixture| fixture.disk.fail_after(0));
    assert!(outcomes.iter().all(Result::is_err));
    assert_eq!(fixture.rows(), before);
    assert!(fixture.store.locks().is_empty());
}

#[test]
fn a_commit_attaches_even_if_it_wrote_nothing() {
    let store = Fixture::with_rows(0).store;
    let old = store.snapshot();
    let transaction = store.begin();
    transaction.commit_attaching(&|_| Arc::new(7u8)).unwrap();
    assert_eq!(store.snapshot().attachment().downcast_ref(), Some(&7u8));
    assert!(old.attachment().is::<()>());
}

#[test]
fn a_sequence_outlives_a_rollback_and_is_durable_with_the_next_commit() {
    for commits in [false, true] {
        let mut fixture = Fixture::with_rows(0);
        let (store, mut abandoned) = (fixture.store.clone(), fixture.begin());
        insert(&mut abandoned, fixture.table, &rows(0..1, "row")).unwrap();
        let sequence = store.new_sequence().unwrap();
        let write = store.set_sequence_state(sequence, Some(b"32")).unwrap();
        drop(abandoned);
        match commits {
            true => _ = fixture.insert(&rows(0..1, "row")),
            false => store.make_durable(write).unwrap(),
        }
        fixture.crash();
        let store = &fixture.store;
        assert_eq!(store.sequence_state(sequence).unwrap().unwrap(), b"32");
        assert_eq!(store.sequences().unwrap(), [sequence]);
        assert!(store.new_sequence().unwrap() > sequence);
        store.set_sequence_state(sequence, None).unwrap();
        assert!(store.sequences().unwrap().is_empty());
    }
}

#[test]
fn a_sequence_alone_does_not_make_the_database_grow() {
    for length in [100, 20_000] {
        let fixture = Fixture::with_rows(0);
        let sequence = fixture.store.new_sequence().unwrap();
        for round in 0..4_000_000 / length {
            let state = vec![round as u8; length];
            (fixture.store.set_sequence_state(sequence, Some(&state))).unwrap();
        }
        let used = fixture.disk.used_bytes();
        assert!(used < 2 << 20, "{used} bytes");
        fixture.assert_sound();
    }
}
