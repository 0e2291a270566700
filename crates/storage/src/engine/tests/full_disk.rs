//! A full disk fails changes, but never reading, rolling back, reopening or giving up files.

use rand::Rng;

use super::crashes::seeds;
use super::workload::Workload;
use super::{assert_sound, contents, fill, key, new_tree, open};
use crate::disk::FaultyDisk;

#[test]
fn random_work_on_a_full_disk_loses_nothing() {
    for seed in seeds(30) {
        let disk = FaultyDisk::new(seed);
        let mut engine = open(&disk).unwrap();
        let mut work = Workload::new(seed, &engine);
        let mut failures = 0;
        for round in 0..8 {
            // A capacity of zero stands for others who take whatever space is freed.
            let spare = work.rng.random_range(0..100_000);
            disk.set_capacity(Some(if round % 4 == 3 {
                0
            } else {
                disk.used_bytes() + spare
            }));
            let crashes = work.rng.random_ratio(1, 3);
            let end = || {
                if crashes {
                    disk.cut_power();
                }
            };
            if let Err(error) = work.run(&engine, 400, end) {
                assert!(error.is_disk_full(), "seed {seed}: {error}");
                failures += 1;
            }
            if crashes {
                drop(engine);
                disk.restart();
                engine = open(&disk).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            }
            assert!(engine.check_writable().is_ok(), "seed {seed}");
            assert!(work.matches(&engine).unwrap(), "seed {seed}");
            assert_eq!(work.problems(&engine), [""; 0], "seed {seed}");
        }
        assert!(failures > 0);
        disk.set_capacity(None);
        work.run(&engine, 100, || {}).unwrap();
        engine.close().unwrap();
        assert!(work.matches(&open(&disk).unwrap()).unwrap(), "seed {seed}");
    }
}

#[test]
fn shrunk_rows_come_back_after_others_fill_their_pages_and_the_disk() {
    for crashes in [false, true] {
        let disk = FaultyDisk::new(1);
        let mut engine = open(&disk).unwrap();
        let tree = new_tree(&engine).unwrap();
        let evens = || (0..4000).step_by(2);
        fill(&engine, &tree, evens(), &[1; 500]).unwrap();
        let mut shrinker = engine.begin().unwrap();
        for number in evens() {
            match number % 4 {
                0 => shrinker.put(&tree, &key(number), b"").unwrap(),
                _ => shrinker.delete(&tree, &key(number)).unwrap(),
            };
        }
        disk.set_capacity(Some(disk.used_bytes() + 500_000));
        let mut odds = (1..).step_by(2);
        let error = odds.find_map(|odd| fill(&engine, &tree, [odd], &[2; 900]).err());
        assert!(error.unwrap().is_disk_full());

        disk.set_capacity(Some(0));
        if crashes {
            disk.cut_power();
            drop((shrinker, engine));
            disk.restart();
            engine = open(&disk).unwrap();
        } else {
            shrinker.rollback().unwrap();
        }
        let tree = engine.tree(tree.id()).unwrap();
        let found = contents(&tree).unwrap();
        assert!(evens().all(|number| found[&key(number)] == [1; 500]));
        assert_sound(&tree);
    }
}

#[test]
fn releasing_a_file_makes_a_full_disk_usable_again() {
    for reopens in [false, true] {
        let disk = FaultyDisk::new(1);
        let mut engine = open(&disk).unwrap();
        let [big, small] = [(); 2].map(|()| new_tree(&engine).unwrap());
        fill(&engine, &big, 0..5000, &[1; 200]).unwrap();
        disk.set_capacity(Some(disk.used_bytes()));
        let mut txn = engine.begin().unwrap();
        let error = (0..).find_map(|round: u32| {
            let value = [round as u8; 200];
            txn.put(&big, &key(round % 5000), &value).err()
        });
        assert!(error.unwrap().is_disk_full());
        txn.rollback().unwrap();
        let (big_id, small_id) = (big.id(), small.id());
        drop((big, small));
        if reopens {
            engine.close().unwrap();
            disk.set_capacity(Some(disk.used_bytes()));
            engine = open(&disk).unwrap();
        }

        let small = engine.tree(small_id).unwrap();
        disk.set_capacity(Some(0));
        let error = fill(&engine, &small, 0..500, &[3; 200]).unwrap_err();
        assert!(error.is_disk_full());
        let full = disk.used_bytes();
        let mut txn = engine.begin().unwrap();
        txn.release(big_id).unwrap();
        txn.commit().unwrap();
        disk.set_capacity(Some(full));
        fill(&engine, &small, 0..500, &[3; 200]).unwrap();
        assert_eq!(contents(&small).unwrap().len(), 500);
    }
}

#[test]
fn small_commits_go_on_for_ever_on_a_full_disk() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    disk.set_capacity(Some(disk.used_bytes()));
    // Nobody checkpoints, so the log runs out. The next transaction then recycles it.
    for round in 0..3000 {
        let update = || fill(&engine, &tree, [0], &[round as u8; 100]);
        update().or_else(|_| update()).unwrap();
    }
    assert_sound(&tree);
}
