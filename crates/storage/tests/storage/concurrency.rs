//! Particular meetings of two or more transactions.

use plaitdb_storage::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

const X: LockMode = LockMode::EXCLUSIVE;

fn end(transaction: Transaction, commits: bool) {
    match commits {
        true => transaction.commit().unwrap(),
        false => transaction.rollback().unwrap(),
    }
}

#[test]
fn a_waiter_finds_a_frozen_row_changed_and_not_gone() {
    for commits in [false, true] {
        let fixture = Fixture::with_rows(SEGMENT);
        fixture.store.checkpoint().unwrap();
        let (table, id, new) = (fixture.table, RowId(5), rows(-1..0, "new"));
        let (mut first, second) = (fixture.begin(), fixture.begin());
        let (seen, old) = (fixture.view(), fixture.rows()[&id].clone());
        assert!(first.locker().try_lock(LockTarget::Row(table, id), X));
        update(&mut first, table, &[id], &new).unwrap();
        let wait = second.locker().request(LockTarget::Row(table, id), X);
        end(first, commits);
        fixture.store.vacuum(None).unwrap();
        wait.unwrap().block().unwrap();

        assert_eq!(seen.has_row_changed(id).unwrap(), commits);
        assert!(!seen.has_row_changed(RowId(6)).unwrap());
        let latest = fetch(&second.latest().table(table).unwrap(), &[id]).unwrap();
        assert_eq!(latest, [(id, if commits { new[0].clone() } else { old })]);
    }
}

#[test]
fn a_deleted_key_is_free_only_once_the_deletion_has_committed() {
    for commits in [false, true] {
        let fixture = Fixture::with_rows(1);
        let (table, index) = (fixture.table, fixture.create_index());
        fixture.write(|t, table| t.index_insert(table, index, b"key", RowId(0)));
        let (key, seen) = (LockTarget::Key(table, index, b"key"), fixture.view());
        let (mut deleter, mut inserter) = (fixture.begin(), fixture.begin());
        assert!(deleter.locker().try_lock(key, X));
        assert!(deleter.index_delete(table, index, b"key").unwrap());
        let wait = inserter.locker().request(key, X).unwrap();
        end(deleter, commits);
        wait.block().unwrap();

        assert_eq!(seen.has_key_changed(index, b"key").unwrap(), commits);
        let id = insert(&mut inserter, table, &rows(0..1, "new")).unwrap();
        let added = inserter.index_insert_new(table, index, b"key", id);
        assert_eq!(added.unwrap(), commits);
        inserter.commit().unwrap();
        let found = [&seen, &fixture.view()].map(|view| view.index_get(index, b"key").unwrap());
        assert_eq!(found, [RowId(0), RowId(commits.into())].map(Some));
    }
}

#[test]
fn a_load_and_an_insert_keep_their_own_ids_and_entries() {
    for ending in ["commit", "rollback", "crash"] {
        let mut fixture = Fixture::with_rows(3);
        let (table, index) = (fixture.table, fixture.create_index());
        let (mut load, loaded) = (fixture.begin(), rows(100..120, "loaded"));
        let segment = fixture.store.write_segment(&schema(), &[batch(&loaded)]);
        let first = load.adopt_segments(table, vec![segment.unwrap()]).unwrap()[0];
        assert!(load.index_insert_new(table, index, b"load", first).unwrap());
        let inserted = fixture.write(|t, table| {
            let id = insert(t, table, &rows(0..5, "inserted"))?;
            t.index_insert_new(table, index, b"insert", id).map(|_| id)
        });
        assert_eq!((first, inserted), (RowId(3), RowId(23)));
        // The rows on both sides freeze, and must not merge across the load's ids.
        fixture.store.vacuum(None).unwrap();
        let mut expected = fixture.rows();
        assert_eq!((expected.len(), fixture.counts().segments), (8, 2));
        match ending {
            "crash" => fixture.crash(),
            _ => end(load, ending == "commit"),
        }
        if ending == "commit" {
            expected.extend((first.0..).map(RowId).zip(loaded));
        }
        fixture.store.vacuum(None).unwrap();
        fixture.crash();
        assert_eq!(fixture.rows(), expected);
        let found = |key| fixture.view().index_get(index, key).unwrap();
        assert_eq!(found(b"insert"), Some(inserted));
        assert_eq!(found(b"load"), (ending == "commit").then_some(first));
        assert_eq!(count_files(&fixture.disk, SEGMENT_FILES), 1);
        fixture.assert_sound();
    }
}

#[test]
fn a_rollback_finds_its_room_after_others_have_filled_the_page_and_the_disk() {
    for crashes in [false, true] {
        let mut fixture = Fixture::new(tiny_options().freezing(false));
        let table = fixture.table;
        fixture.insert(&rows(0..2, &"x".repeat(3000)));
        fixture.insert(&rows(2..30, "small"));
        let mut shrinker = fixture.begin();
        update(&mut shrinker, table, &[RowId(0)], &rows(0..1, "")).unwrap();
        shrinker.delete(table, &[RowId(1)]).unwrap();

        let capacity = fixture.disk.used_bytes() + 60_000;
        fixture.disk.set_capacity(Some(capacity));
        let grow = |id: u64| {
            let (mut other, long) = (fixture.begin(), rows(0..1, &"y".repeat(1500)));
            match id {
                ..30 => update(&mut other, table, &[RowId(id)], &long)?,
                _ => _ = insert(&mut other, table, &long)?,
            }
            other.commit()
        };
        let (stopped_at, error) = (2..).find_map(|id| Some((id, grow(id).err()?))).unwrap();
        assert!(error.is_disk_full() && stopped_at > 6, "{error}");

        let expected = fixture.rows();
        assert_eq!(expected[&RowId(1)], rows(1..2, &"x".repeat(3000))[0]);
        match crashes {
            true => fixture.crash(),
            false => shrinker.rollback().unwrap(),
        }
        assert_eq!(fixture.rows(), expected);
        fixture.assert_sound();
    }
}

#[test]
fn many_clients_that_read_and_then_write_ten_rows_all_get_through() {
    const CLIENTS: u64 = 64;
    const ROUNDS: u64 = 4;
    let fixture = Fixture::with_rows(10);
    let Fixture { store, table, .. } = &fixture;
    let add_one = |transaction: &mut Transaction, id| {
        let row = LockTarget::Row(*table, id);
        transaction.locker().lock(row, LockMode::SHARED)?;
        let key = fetch(&transaction.latest().table(*table)?, &[id])?[0].1.key;
        transaction.locker().lock(row, X)?;
        update(transaction, *table, &[id], &rows(key + 1..key + 2, "busy"))
    };
    let start = std::sync::Barrier::new(CLIENTS as usize);
    let client = |seed| {
        let (mut rng, mut done) = (SmallRng::seed_from_u64(seed), 0);
        start.wait();
        while done < ROUNDS {
            let mut transaction = store.begin();
            let ids = [(); 2].map(|()| RowId(rng.random_range(0..10)));
            match ids.iter().try_for_each(|id| add_one(&mut transaction, *id)) {
                Err(Error::Deadlock { .. }) => continue,
                outcome => outcome.and_then(|()| transaction.commit()).unwrap(),
            }
            done += 1;
        }
    };
    std::thread::scope(|scope| (0..CLIENTS).for_each(|seed| _ = scope.spawn(move || client(seed))));
    let total: i64 = fixture.rows().values().map(|row| row.key).sum();
    assert_eq!(total as u64, 45 + 2 * CLIENTS * ROUNDS);
    assert!(store.locks().is_empty());
}

#[test]
fn a_check_that_stands_between_two_transactions_gives_way() {
    let fixture = Fixture::with_rows(2);
    let row = |id| LockTarget::Row(fixture.table, RowId(id));
    let (writer, reader) = (fixture.begin(), fixture.store.begin());
    assert!(reader.locker().try_lock(row(0), LockMode::SHARED));
    let wait = writer.locker().request(row(0), X).unwrap();
    std::thread::scope(|scope| {
        let checker = scope.spawn(|| fixture.store.check());
        let waiters = || {
            fixture
                .store
                .locks()
                .into_iter()
                .filter(|l| !l.blocked_by.is_empty())
        };
        eventually(|| waiters().count() == 2);
        reader.locker().lock(row(1), X).unwrap();
        drop(reader);
        wait.block().unwrap();
        drop(writer);
        let problems = checker.join().unwrap();
        assert!(problems.is_empty(), "{problems:?}");
    });
}

#[test]
fn a_reader_of_an_index_does_not_hold_up_its_rebuilding() {
    let fixture = Fixture::with_rows(0);
    let (store, index) = (&fixture.store, fixture.create_index());
    let key = |id: u64| id.to_be_bytes().repeat(20);
    fixture.write(|t, table| {
        (0..2000).try_for_each(|id| t.index_insert(table, index, &key(id), RowId(id)).map(drop))?;
        (10..2000).try_for_each(|id| t.index_delete(table, index, &key(id)).map(drop))
    });
    let (view, mut range, mut found) = (fixture.view(), KeyRange::default(), Vec::new());
    let before = file_bytes(&fixture.disk, PAGE_FILES);
    std::thread::scope(|scope| {
        let mut visit = |_: &[u8], id| {
            let vacuum = scope.spawn(|| store.vacuum(None).unwrap());
            eventually(|| vacuum.is_finished());
            found.push(id);
        };
        while !range.is_empty() {
            (view.index_read(index, &mut range, Direction::Forward, 4, &mut visit)).unwrap();
        }
    });
    assert_eq!(found, ids(0..10));
    assert!(file_bytes(&fixture.disk, PAGE_FILES) < before / 2);
}
