use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::Options;
use crate::disk::MemoryDisk;

const HEAPS: [FileId; 2] = [FileId(8), FileId(9)];
const ROWS: u64 = 60;

type Rows = BTreeMap<RowAddress, Vec<u8>>;

fn engine() -> Arc<Engine> {
    Engine::open(Arc::new(MemoryDisk::new()), &Options::default()).unwrap()
}

/// What a snapshot at `time` sees when the heaps hold `latest`.
fn read_all(versions: &Versions, latest: &Rows, time: Time) -> Rows {
    let mut rows = latest.clone();
    for heap in HEAPS {
        let mut start = RowId(0);
        while start.0 < ROWS {
            let mut window = Window::new(start..RowId(ROWS), 1000);
            versions.read(heap, time, &mut window).unwrap();
            assert!(window.images().values().map(Vec::len).sum::<usize>() <= 1000);
            let images = window.images().iter();
            rows.extend(images.map(|(&id, row)| ((heap, id), row.clone())));
            start = window.end();
        }
    }
    rows
}

#[test]
fn every_snapshot_sees_its_own_time() {
    let engine = engine();
    for (seed, memory_bytes) in (0..).zip([0, 3000, 40_000, usize::MAX]) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let versions = Versions::new(memory_bytes, u64::MAX);
        let ids = |heap| (0..ROWS).map(move |id| ((heap, RowId(id)), Vec::new()));
        let mut latest: Rows = HEAPS.into_iter().flat_map(ids).collect();
        let mut snapshots = BTreeMap::new();
        for now in (0..150).map(Time) {
            snapshots.retain(|_, _| rng.random_bool(0.8));
            snapshots.insert(now, latest.clone());
            let audience = Audience {
                snapshots: snapshots.keys().copied().collect(),
                now,
            };
            versions.collect(audience.snapshots[0]);
            let stamp = Stamp::open();
            for _ in 0..rng.random_range(0..30) {
                let id = RowId(rng.random_range(0..ROWS));
                let address = (HEAPS[rng.random_range(0..2)], id);
                if versions.record(&stamp, address, &latest[&address]) {
                    versions.trim(&engine, &audience).unwrap();
                }
                assert!(versions.state.read().recent.memory_bytes <= memory_bytes);
                latest.insert(address, vec![rng.random(); rng.random_range(0..200)]);
            }
            for (&time, expected) in &snapshots {
                assert!(read_all(&versions, &latest, time) == *expected);
            }
            stamp.end(now.next());
        }
        versions.collect(Time(150));
        let state = versions.state.read();
        assert!(state.recent.images.is_empty() && state.runs.is_empty());
    }
}

#[test]
fn an_idle_snapshot_keeps_one_image_of_a_busy_row() {
    let (engine, versions) = (engine(), Versions::new(usize::MAX, u64::MAX));
    for now in (0..10_000).map(Time) {
        let stamp = Stamp::open();
        if versions.record(&stamp, (HEAPS[0], RowId(0)), &now.0.to_le_bytes()) {
            let snapshots = vec![Time::START];
            versions
                .trim(&engine, &Audience { snapshots, now })
                .unwrap();
            assert_eq!(versions.state.read().recent.count, 2);
        }
        stamp.end(now.next());
    }
    assert!(versions.state.read().recent.count <= MIN_IMAGES_TO_PRUNE);
    let seen = read_all(&versions, &Rows::new(), Time::START);
    assert_eq!(seen[&(HEAPS[0], RowId(0))], [0; 8]);
}
