//! A flipped bit is reported with its file and offset, or does no harm. It is never a wrong row.

use plaitdb_storage::Error;
use plaitdb_storage::disk::{Disk, FaultyDisk};
use rand::Rng;

use crate::expected::{Model, read_model};
use crate::support::*;
use crate::workload::Workload;

#[track_caller]
fn assert_blames(error: &Error, name: &str) {
    let named = matches!(error, Error::Corrupt { path, .. } if path.ends_with(name));
    assert!(named, "{error}");
    assert!(error.to_string().contains("at offset"), "{error}");
}

/// Returns whether the damage was reported.
fn open_damaged(disk: &FaultyDisk, name: &str, expected: &Model) -> bool {
    let store = match open(disk, tiny_options()) {
        Ok(store) => store,
        Err(error) => {
            assert_blames(&error, name);
            return true;
        }
    };
    let problems = store.check();
    problems.iter().for_each(|error| assert_blames(error, name));
    // Maintenance must not launder damage into files with good checksums.
    for vacuum in [false, true] {
        if vacuum && let Err(error) = store.vacuum(None) {
            assert!(error.to_string().contains(name), "{error}");
        }
        match read_model(&store) {
            Ok(found) => assert_eq!(found.as_ref(), Ok(expected)),
            Err(error) => {
                assert!(error.to_string().contains(name), "{error}");
                assert!(!problems.is_empty(), "the check missed: {error}");
            }
        }
    }
    !problems.is_empty()
}

fn flip_bits_in_every_file(seed: u64, crash: bool) {
    let disk = FaultyDisk::new(seed);
    let store = open(&disk, tiny_options()).unwrap();
    let mut workload = Workload::new(seed, &disk);
    (0..100).for_each(|_| workload.step(&store).unwrap());
    (0..3).for_each(|_| workload.transaction(&store).unwrap());
    if crash {
        disk.cut_power();
    }
    workload.release();
    drop(store);
    if crash {
        disk.restart();
    }

    for name in disk.list().unwrap() {
        let bits = 8 * disk.open(&name).unwrap().size().unwrap();
        // Headers and footers are small, and would seldom be hit by chance.
        let edge = bits.min(8 * 64);
        let spans = [0..edge, bits - edge..bits, 0..bits.min(8 << 14)];
        let spans = spans.into_iter().chain(std::iter::repeat_n(0..bits, 7));
        for span in spans.filter(|span| !span.is_empty()) {
            let (copy, bit) = (disk.duplicate(seed), workload.rng.random_range(span));
            println!("flipping bit {bit} of {name}");
            copy.flip_bit(&name, bit);
            let reported = open_damaged(&copy, &name, &workload.model);
            // Here every byte is under a checksum, and no log could repair it.
            let holds_data = name.starts_with(SEGMENT_FILES) || name.starts_with(PAGE_FILES);
            assert!(reported || crash || !holds_data, "it went unnoticed");
        }
    }
}

#[test]
fn a_flipped_bit_in_a_closed_database() {
    for_seeds(0..2, |seed| flip_bits_in_every_file(seed, false));
}

#[test]
fn a_flipped_bit_in_a_crashed_database() {
    for_seeds(2..6, |seed| flip_bits_in_every_file(seed, true));
}

#[test]
fn a_missing_or_shortened_segment_is_reported() {
    let fixture = Fixture::with_rows(SEGMENT);
    fixture.store.checkpoint().unwrap();
    fixture.store.close().unwrap();
    let mut names = fixture.disk.list().unwrap().into_iter();
    let name = names.find(|name| name.starts_with(SEGMENT_FILES)).unwrap();
    for remove in [false, true] {
        let disk = fixture.disk.duplicate(0);
        match remove {
            true => disk.remove(&name).unwrap(),
            false => disk.open(&name).unwrap().truncate(40).unwrap(),
        }
        let store = open(&disk, tiny_options()).unwrap();
        let error = scan(&store.snapshot(), fixture.table).unwrap_err();
        assert!(error.to_string().contains(&name), "{error}");
        assert!(store.check()[0].to_string().contains(&name));
    }
}
