use arrow_array::{ArrayRef, BinaryViewArray};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::Options;
use crate::disk::{Disk, FaultyDisk};

fn sorter(disk: &FaultyDisk, memory_bytes: usize) -> KeySorter {
    let engine = Engine::open(Arc::new(disk.clone()), &Options::default()).unwrap();
    KeySorter::new(engine, memory_bytes)
}

/// Keys with duplicates, many of which differ only after their first 16 bytes.
fn random_push(rng: &mut SmallRng, rows: usize) -> (Keys, Vec<u64>) {
    let strings = (0..rows).map(|_| {
        let mut bytes = vec![7; [0, 13, 20][rng.random_range(0..3)]];
        bytes.extend((0..rng.random_range(0..6)).map(|_| rng.random_range(0..4u8)));
        bytes
    });
    let column: ArrayRef = Arc::new(BinaryViewArray::from_iter_values(strings));
    let values = (0..rows).map(|_| rng.random()).collect();
    (Keys::encode(&[column]).unwrap(), values)
}

fn drain(sorter: KeySorter) -> Result<Vec<(Vec<u8>, u64)>> {
    let (mut sorted, mut entries) = (sorter.finish()?, Vec::new());
    while let Some((key, value)) = sorted.next()? {
        entries.push((key.to_vec(), value));
    }
    Ok(entries)
}

#[test]
fn sorts_from_two_threads_within_any_budget() {
    for (seed, memory_bytes) in (0..).zip([0, 50_000, 400_000, usize::MAX]) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let sizes = [0, 1, 2, 300, 3000].into_iter().cycle().take(40);
        let pushes: Vec<_> = sizes.map(|rows| random_push(&mut rng, rows)).collect();
        let disk = FaultyDisk::new(seed);
        let sorter = sorter(&disk, memory_bytes);
        // Files are removed only while their database is open.
        let _engine = sorter.engine.clone();
        let files = disk.list().unwrap();
        std::thread::scope(|scope| {
            for half in pushes.chunks(20) {
                let sorter = &sorter;
                scope.spawn(move || {
                    for (keys, values) in half {
                        sorter.push(keys, values).unwrap();
                        assert!(sorter.state.lock().memory_bytes <= memory_bytes);
                    }
                });
            }
        });
        let mut expected = Vec::new();
        for (keys, values) in &pushes {
            expected.extend((0..keys.len()).map(|row| (keys.get(row).to_vec(), values[row])));
        }
        expected.sort();
        assert_eq!(sorter.len(), expected.len() as u64);
        assert_eq!(disk.list().unwrap() == files, memory_bytes == usize::MAX);
        assert!(drain(sorter).unwrap() == expected);
        assert_eq!(disk.list().unwrap(), files);
    }
}

#[test]
fn a_damaged_run_is_an_error() {
    let disk = FaultyDisk::new(0);
    let sorter = sorter(&disk, 0);
    let before = disk.list().unwrap();
    let (keys, values) = random_push(&mut SmallRng::seed_from_u64(0), 100);
    sorter.push(&keys, &values).unwrap();
    let mut names = disk.list().unwrap();
    names.retain(|name| !before.contains(name));
    disk.flip_bit(&names[0], 800);
    assert!(matches!(drain(sorter), Err(Error::Corrupt { .. })));
}

#[test]
fn a_sort_that_lost_keys_to_a_full_disk_does_not_finish() {
    let disk = FaultyDisk::new(0);
    let sorter = sorter(&disk, 0);
    let (keys, values) = random_push(&mut SmallRng::seed_from_u64(0), 100);
    disk.set_capacity(Some(disk.used_bytes() + 100));
    assert!(sorter.push(&keys, &values).unwrap_err().is_disk_full());
    assert!(sorter.finish().is_err());
}
