//! Opening and closing a directory, and the life of the files in it.

use std::sync::Arc;

use super::{contents, fill, key, names, new_tree, open, read_file};
use crate::disk::{Disk, FaultyDisk, LocalDisk};
use crate::{Engine, Error, FileId, FileKind, Options};

fn everything(disk: &FaultyDisk) -> Vec<(String, Vec<u8>)> {
    let with_bytes = |name: String| (name.clone(), read_file(disk, &name));
    names(disk, "").into_iter().map(with_bytes).collect()
}

fn adopt_segment(engine: &Arc<Engine>) -> FileId {
    let file = engine.create_file(FileKind::Segment).unwrap();
    let id = file.id();
    file.file().write_at(0, b"segment").unwrap();
    let mut txn = engine.begin().unwrap();
    txn.adopt(vec![file]).unwrap();
    txn.commit().unwrap();
    id
}

#[test]
fn a_directory_that_holds_something_else_is_refused_untouched() {
    let cases: [&[&str]; 6] = [
        &["notes.txt"],
        &["control"],
        &["lock"],
        &["double-write"],
        &["segment-00000007"],
        &["control-unfinished", "notes.txt"],
    ];
    for files in cases {
        let disk = FaultyDisk::new(1);
        for name in files {
            let text = b"Source: somebody else's file, which is dear to them";
            disk.create(name).unwrap().write_at(0, text).unwrap();
        }
        let before = everything(&disk);
        let refused = matches!(open(&disk), Err(Error::NotADatabase { .. }));
        assert!(refused && everything(&disk) == before, "{files:?}");
    }
}

#[test]
fn a_database_that_lost_a_vital_file_is_refused_untouched() {
    for lost in ["control", "pages-00000001", "double-write"] {
        let disk = FaultyDisk::new(1);
        let engine = open(&disk).unwrap();
        adopt_segment(&engine);
        engine.close().unwrap();
        disk.remove(lost).unwrap();
        let before = everything(&disk);
        let error = open(&disk).err().unwrap();
        assert!(error.to_string().contains(lost), "{error}");
        assert!(everything(&disk) == before);
    }
}

#[test]
fn recovery_refuses_to_go_on_without_a_file_that_the_log_changes() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..10, b"v").unwrap();
    let mut txn = engine.begin().unwrap();
    txn.put(&tree, b"uncommitted", b"v").unwrap();
    fill(&engine, &tree, 0..10, b"w").unwrap();
    disk.cut_power();
    drop((txn, engine));
    disk.restart();
    let name = tree.owned_file().name();
    disk.rename(&name, "elsewhere").unwrap();
    assert!(matches!(open(&disk), Err(Error::Corrupt { path, .. }) if path == **tree.path()));
    disk.rename("elsewhere", &name).unwrap();
    let engine = open(&disk).unwrap();
    assert_eq!(
        contents(&engine.tree(tree.id()).unwrap()).unwrap().len(),
        10
    );
}

#[test]
fn reading_a_closed_database_writes_nothing() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..5000, &[1; 200]).unwrap();
    engine.close().unwrap();
    assert!(matches!(tree.get(b"k"), Err(Error::Closed)));
    assert!(matches!(engine.begin(), Err(Error::Closed)));
    engine.close().unwrap();

    let operations = disk.operations();
    let engine = open(&disk).unwrap();
    assert_eq!(super::counter(&engine, "pages_read"), 1);
    let tree = engine.tree(tree.id()).unwrap();
    assert_eq!(contents(&tree).unwrap().len(), 5000);
    engine.begin().unwrap().commit().unwrap();
    engine.checkpoint().unwrap();
    engine.close().unwrap();
    assert_eq!(disk.operations(), operations);
}

#[test]
fn a_closed_database_keeps_little_besides_its_data() {
    let directory = tempfile::tempdir().unwrap();
    let disk = || Arc::new(LocalDisk::new(directory.path()).unwrap());
    let engine = Engine::open(disk(), &Options::default()).unwrap();
    let second = Engine::open(disk(), &Options::default());
    assert!(matches!(second, Err(Error::Locked { .. })));
    let tree = new_tree(&engine).unwrap();
    for value in [1, 2] {
        fill(&engine, &tree, 0..20_000, &[value; 200]).unwrap();
        engine.checkpoint().unwrap();
    }
    let data_bytes = tree.file_bytes().unwrap();
    engine.close().unwrap();
    let entries = std::fs::read_dir(directory.path()).unwrap();
    let total: u64 = entries.map(|e| e.unwrap().metadata().unwrap().len()).sum();
    assert!(total < data_bytes + (3 << 19), "{total} for {data_bytes}");

    let engine = Engine::open(disk(), &Options::default()).unwrap();
    let tree = engine.tree(tree.id()).unwrap();
    assert_eq!(tree.get(&key(77)).unwrap(), Some(vec![2; 200]));
    fill(&engine, &tree, 0..20_000, b"").unwrap();
}

#[test]
fn an_adopted_file_outlives_its_log_and_others_are_swept() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let kept = adopt_segment(&engine);
    let first_log = names(&disk, "log-").remove(0);
    fill(&engine, &engine.system_tree(), 0..2000, &[1; 200]).unwrap();
    engine.checkpoint().unwrap();
    assert!(!names(&disk, "log-").contains(&first_log));

    let mut txn = engine.begin().unwrap();
    let uncommitted = engine.create_file(FileKind::Segment).unwrap();
    txn.adopt(vec![uncommitted]).unwrap();
    txn.release(kept).unwrap();
    let temporary = engine.create_file(FileKind::Temporary).unwrap();
    let last_id = temporary.id();
    for name in ["segment-7", "segment-00000007.bak", "notes.txt"] {
        disk.create(name).unwrap();
    }
    engine.checkpoint().unwrap();
    disk.sync_directory().unwrap();
    disk.cut_power();
    drop((txn, temporary, engine));
    disk.restart();

    let engine = open(&disk).unwrap();
    assert_eq!(engine.owned_files(), [kept]);
    let kept = engine.file(kept).unwrap().name();
    assert_eq!(read_file(&disk, &kept), b"segment");
    let left = [&kept, "segment-00000007.bak", "segment-7"];
    assert_eq!(names(&disk, "segment"), left);
    assert_eq!(names(&disk, "temporary"), [""; 0]);
    assert_eq!(names(&disk, "notes"), ["notes.txt"]);
    assert!(engine.create_file(FileKind::Temporary).unwrap().id() > last_id);
}

#[test]
fn a_released_file_stays_until_commit_and_its_last_handle() {
    let disk = FaultyDisk::new(1);
    let engine = open(&disk).unwrap();
    let segment = engine.file(adopt_segment(&engine)).unwrap();
    let tree = new_tree(&engine).unwrap();
    fill(&engine, &tree, 0..100, &[1; 9000]).unwrap();
    for commits in [false, true] {
        let mut txn = engine.begin().unwrap();
        txn.release(segment.id()).unwrap();
        txn.release(tree.id()).unwrap();
        assert!(matches!(
            txn.release(tree.id()),
            Err(Error::InvalidInput(_))
        ));
        if commits {
            txn.commit().unwrap();
        }
    }
    assert!(engine.owned_files().is_empty() && engine.tree(tree.id()).is_err());
    engine.checkpoint().unwrap();
    assert_eq!(segment.open().unwrap().size().unwrap(), 7);
    assert_eq!(contents(&tree).unwrap().len(), 100);
    drop((segment, tree));
    assert_eq!(names(&disk, "segment"), [""; 0]);
    assert_eq!(names(&disk, "pages"), ["pages-00000001"]);
}

#[test]
fn trees_that_come_and_go_survive_power_cuts() {
    for seed in 0..150 {
        let disk = FaultyDisk::new(seed);
        let engine = open(&disk).unwrap();
        let mut current = new_tree(&engine).unwrap().id();
        fill(&engine, &engine.tree(current).unwrap(), 0..300, &[0; 100]).unwrap();
        disk.cut_power_after(seed);
        let mut replace = |round: u8| {
            let mut txn = engine.begin()?;
            let file = engine.build_tree()?.finish()?;
            let id = file.id();
            txn.adopt(vec![file])?;
            for number in 0..300 {
                txn.put(&engine.tree(id)?, &key(number), &[round; 100])?;
                txn.delete(&engine.tree(current)?, &key(number))?;
            }
            txn.release(current)?;
            match round % 3 {
                0 => txn.rollback()?,
                _ => txn.commit().map(|()| current = id)?,
            }
            engine.checkpoint()
        };
        (1..).find(|round| replace(*round).is_err());
        drop(engine);
        disk.restart();

        let engine = open(&disk).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let [id] = engine.owned_files()[..] else {
            panic!("seed {seed}: not exactly one tree");
        };
        assert!(id >= current);
        assert_eq!(contents(&engine.tree(id).unwrap()).unwrap().len(), 300);
        assert_eq!(names(&disk, "pages").len(), 2);
    }
}
