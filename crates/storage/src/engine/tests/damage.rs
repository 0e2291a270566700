//! A flipped bit in any file is repaired or reported. It never changes what is read.

use rand::Rng;

use super::crashes::seeds;
use super::workload::Workload;
use super::{assert_sound, contents, fill, names, new_tree, open, read_file};
use crate::Error;
use crate::disk::{Disk, FaultyDisk};
use crate::page::PAGE_BYTES;

#[test]
fn flipped_bits_never_give_wrong_contents() {
    let (mut repaired, mut reported) = (0, 0);
    for seed in seeds(10) {
        let disk = FaultyDisk::new(seed);
        let engine = open(&disk).unwrap();
        let mut work = Workload::new(seed, &engine);
        let end = || match seed % 3 {
            0 => {}
            _ => disk.cut_power(),
        };
        work.run(&engine, 500, end).unwrap();
        let _ = engine.close();
        disk.restart();
        let expected = open(&disk.duplicate(seed)).unwrap();
        assert!(work.matches(&expected).unwrap());

        for prefix in ["control", "double-write", "log-", "pages-"].repeat(8) {
            let damaged = disk.duplicate(seed);
            let candidates = names(&damaged, prefix);
            let name = &candidates[work.rng.random_range(0..candidates.len())];
            let bytes = match work.rng.random_ratio(1, 8) {
                true => 28,
                false => damaged.open(name).unwrap().size().unwrap(),
            };
            damaged.flip_bit(name, work.rng.random_range(0..bytes * 8));
            match open(&damaged).and_then(|engine| work.matches(&engine)) {
                Ok(true) => repaired += 1,
                Err(Error::Corrupt { path, .. }) if path.ends_with(name) => reported += 1,
                // The page was torn, and its only copy is the one that was damaged.
                Err(Error::Corrupt { .. }) if prefix == "double-write" => reported += 1,
                other => panic!("seed {seed}, {name}: {other:?}"),
            }
        }
    }
    assert!(repaired > 0 && reported > 0);
}

#[test]
fn verification_finds_damage_in_every_page_even_if_cached_or_free() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..200, &[1; 200]).unwrap();
    fill(&engine, &tree, 0..2, &[2; 20_000]).unwrap();
    fill(&engine, &tree, 0..1, b"short").unwrap();
    engine.checkpoint().unwrap();
    assert!(tree.free_bytes().unwrap() > 0);

    let name = tree.owned_file().name();
    for page in (0..tree.file_bytes().unwrap()).step_by(PAGE_BYTES) {
        let bit = page * 8 + page / 13;
        disk.flip_bit(&name, bit);
        let errors = tree.verify();
        let named = matches!(&errors[..], [Error::Corrupt { path, offset, .. }]
            if *path == **tree.path() && *offset == page);
        assert!(named, "{errors:?}");
        disk.flip_bit(&name, bit);
    }
    assert_sound(&tree);
}

#[test]
fn verification_covers_the_engines_own_files() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    let log = names(&disk, "log-").remove(0);
    let cases: [(&str, &[u64]); 5] = [
        ("control", &[9]),
        ("control", &[1030 * 8]),
        ("double-write", &[9]),
        (&log, &[9]),
        (&log, &[530 * 8, 540 * 8]),
    ];
    for (name, bits) in cases {
        bits.iter().for_each(|bit| disk.flip_bit(name, *bit));
        let errors = engine.verify_files();
        let named = matches!(&errors[..], [Error::Corrupt { path, .. }] if path.ends_with(name));
        assert!(named, "{name}: {errors:?}");
        bits.iter().for_each(|bit| disk.flip_bit(name, *bit));
    }
    disk.remove(&tree.owned_file().name()).unwrap();
    let errors = engine.verify_files();
    assert!(matches!(&errors[..], [Error::Corrupt { path, .. }] if *path == **tree.path()));
}

#[test]
fn an_outdated_double_write_copy_repairs_nothing() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..1, b"old").unwrap();
    engine.checkpoint().unwrap();
    let old_copies = read_file(&disk, "double-write");
    fill(&engine, &tree, 0..1, b"new").unwrap();
    engine.checkpoint().unwrap();
    drop(engine);

    let copies = disk.open("double-write").unwrap();
    copies.write_at(0, &old_copies).unwrap();
    disk.flip_bit(&tree.owned_file().name(), PAGE_BYTES as u64 * 8 + 999);
    let engine = open(&disk).unwrap();
    let read = contents(&engine.tree(tree.id()).unwrap());
    assert!(matches!(read, Err(Error::Corrupt { offset: 8192, .. })));
}
