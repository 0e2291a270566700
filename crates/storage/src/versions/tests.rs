use std::collections::BTreeMap;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::recent::MIN_IMAGES_TO_PRUNE;
use super::*;
use crate::disk::MemoryDisk;
use crate::{Direction, Options};

const HEAPS: [FileId; 2] = [FileId(8), FileId(9)];
const ROWS: u8 = 60;

type Rows = BTreeMap<(FileId, u8), Vec<u8>>;

fn engine() -> Arc<Engine> {
    Engine::open(Arc::new(MemoryDisk::new()), &Options::default()).unwrap()
}

fn new_author() -> Author {
    Author {
        stamp: Stamp::open(),
        step: 0,
    }
}

/// What a snapshot at `time` sees when the heaps hold `latest`.
fn read_all(versions: &Versions, latest: &Rows, time: Time, direction: Direction) -> Rows {
    let mut rows = latest.clone();
    for heap in HEAPS {
        let unseen = versions
            .unseen(heap, Viewpoint { time, own: None })
            .unwrap();
        let (mut low, mut high) = (vec![0], vec![ROWS]);
        while low < high {
            let mut window = Window::new(&low, Some(&high), direction).at_most(20, 1000);
            unseen.fill(&mut window).unwrap();
            let images = window.images();
            assert!(images.len() <= 20);
            assert!(images.values().flatten().map(Vec::len).sum::<usize>() <= 1000);
            for (key, image) in images {
                rows.extend(image.clone().map(|row| ((heap, key[0]), row)));
            }
            if let Some((key, image)) = images.first_key_value() {
                assert_eq!(unseen.image(key).unwrap().as_ref(), Some(image));
            }
            match direction {
                Direction::Forward => low = window.high().unwrap().to_vec(),
                Direction::Backward => high = window.low().to_vec(),
            }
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
        let ids = |heap| (0..ROWS).map(move |id| ((heap, id), Vec::new()));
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
            let author = new_author();
            for _ in 0..rng.random_range(0..30) {
                let id = rng.random_range(0..ROWS);
                let address = (HEAPS[rng.random_range(0..2)], id);
                if versions.record(&author, address.0, &[id], Some(&latest[&address])) {
                    versions.trim(&engine, &audience).unwrap();
                }
                assert!(versions.state.read().recent.memory_bytes <= memory_bytes);
                latest.insert(address, vec![rng.random(); rng.random_range(0..200)]);
            }
            for (&time, expected) in &snapshots {
                let direction = [Direction::Forward, Direction::Backward][rng.random_range(0..2)];
                assert!(read_all(&versions, &latest, time, direction) == *expected);
            }
            author.stamp.end(now.next());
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
        let author = new_author();
        if versions.record(&author, HEAPS[0], &[0], Some(&now.0.to_le_bytes())) {
            let snapshots = vec![Time::START];
            versions
                .trim(&engine, &Audience { snapshots, now })
                .unwrap();
            assert_eq!(versions.state.read().recent.count, 2);
        }
        author.stamp.end(now.next());
    }
    assert!(versions.state.read().recent.count <= MIN_IMAGES_TO_PRUNE);
    let seen = read_all(&versions, &Rows::new(), Time::START, Direction::Forward);
    assert_eq!(seen[&(HEAPS[0], 0)], [0; 8]);
}

#[test]
fn spilled_images_are_collected_beside_a_reader() {
    let (engine, versions, author) = (engine(), Versions::new(0, u64::MAX), new_author());
    assert!(versions.record(&author, HEAPS[0], &[0], Some(b"old")));
    let (snapshots, now) = (Vec::new(), Time::START);
    let audience = Audience { snapshots, now };
    versions.trim(&engine, &audience).unwrap();
    let time = now.next();
    author.stamp.end(time);
    std::thread::scope(|scope| {
        let reader = versions.unseen(HEAPS[0], Viewpoint { time, own: None });
        assert_eq!(reader.as_ref().unwrap().state.runs.len(), 1);
        scope.spawn(|| versions.collect(time));
        std::thread::sleep(std::time::Duration::from_millis(30));
    });
    assert!(versions.state.read().runs.is_empty());
}
