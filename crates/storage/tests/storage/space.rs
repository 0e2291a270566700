//! Disk space comes back, and steady work does not make a database grow.

use plaitdb_storage::RowId;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::support::*;

/// Runs 60 rounds, and checks that the last 40 need hardly more room than the first 20.
fn assert_stops_growing(fixture: &Fixture, mut round: impl FnMut()) {
    let mut peak = |rounds| {
        let sizes = (0..rounds).map(|_| {
            round();
            fixture.disk.used_bytes()
        });
        sizes.max().unwrap()
    };
    let (early, late) = (peak(20), peak(40));
    assert!(late <= early + early / 5, "grew from {early} to {late}");
    fixture.assert_sound();
}

fn noise(rng: &mut SmallRng, count: usize) -> Vec<Row> {
    let row = |key| {
        let length = rng.random_range(0..400);
        let text: String = (0..length).map(|_| rng.random_range('!'..'~')).collect();
        Row {
            key,
            text: Some(text.into()),
            added: Vec::new(),
        }
    };
    (0..count as i64).map(row).collect()
}

#[test]
fn a_table_updated_over_and_over_stops_growing() {
    for freezing in [false, true] {
        let fixture = Fixture::new(tiny_options().freezing(freezing));
        let mut rng = SmallRng::seed_from_u64(0);
        fixture.insert(&noise(&mut rng, 400));
        let ids = ids(0..400);
        assert_stops_growing(&fixture, || {
            let _reader = fixture.store.snapshot();
            fixture.update(&ids, &noise(&mut rng, 400));
            if freezing {
                fixture.store.checkpoint().unwrap();
            }
        });
    }
}

#[test]
fn a_queue_of_rising_keys_stops_growing() {
    let fixture = Fixture::new(tiny_options().freezing(false));
    let index = fixture.create_index();
    let key = |id: &RowId| id.0.to_be_bytes().repeat(10);
    let mut previous = Vec::new();
    assert_stops_growing(&fixture, || {
        let first = fixture.insert(&rows(0..300, &"x".repeat(200))).0;
        let old = std::mem::replace(&mut previous, ids(first..first + 300));
        fixture.write(|t, table| {
            for id in &previous {
                t.index_insert(table, index, &key(id), *id)?;
            }
            for id in &old {
                t.index_delete(table, index, &key(id))?;
            }
            t.delete(table, &old)
        });
    });
    let morsels = fixture
        .store
        .snapshot()
        .table(fixture.table)
        .unwrap()
        .morsels()
        .unwrap();
    assert!(morsels.len() <= 300 / SEGMENT + 2);
}

#[test]
fn vacuum_gives_back_the_space_of_scattered_deletes() {
    for freezing in [false, true] {
        let fixture = Fixture::new(tiny_options().freezing(freezing).segment_rows(1000));
        let index = fixture.create_index();
        let key = |id: &RowId| id.0.to_be_bytes().repeat(20);
        let mut all = ids(0..5000);
        fixture.insert(&noise(&mut SmallRng::seed_from_u64(0), all.len()));
        fixture.write(|t, table| {
            all.iter()
                .try_for_each(|id| t.index_insert(table, index, &key(id), *id).map(drop))
        });
        fixture.store.vacuum(None).unwrap();
        let size =
            || file_bytes(&fixture.disk, PAGE_FILES) + file_bytes(&fixture.disk, SEGMENT_FILES);
        let full = size();

        all.retain(|id| id.0 % 20 != 0);
        fixture.delete(&all);
        fixture.write(|t, table| {
            all.iter()
                .try_for_each(|id| t.index_delete(table, index, &key(id)).map(drop))
        });
        let expected = fixture.rows();
        fixture.store.vacuum(None).unwrap();
        assert!(size() < full / 8, "{} of {full} bytes remain", size());
        assert_eq!(fixture.rows(), expected);
        assert!(fixture.write(|t, table| t.index_delete(table, index, &key(&RowId(20)))));
        fixture.assert_sound();
    }
}
