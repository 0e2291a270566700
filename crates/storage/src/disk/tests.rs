use std::collections::BTreeSet;

use super::*;

fn content(disk: &dyn Disk, name: &str) -> Vec<u8> {
    let file = disk.open(name).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    bytes
}

fn durable_file(disk: &dyn Disk, name: &str, bytes: &[u8]) -> Arc<dyn DiskFile> {
    let file = disk.create(name).unwrap();
    file.write_at(0, bytes).unwrap();
    file.sync().unwrap();
    disk.sync_directory().unwrap();
    file
}

fn for_each_disk(test: impl Fn(&dyn Disk)) {
    let directory = tempfile::tempdir().unwrap();
    test(&LocalDisk::new(directory.path().join("new/nested")).unwrap());
    test(&MemoryDisk::new());
    test(&FaultyDisk::new(0));
}

#[test]
fn disks_agree_on_files_and_names() {
    for_each_disk(|disk| {
        let first = durable_file(disk, "a", b"hello");
        first.write_at(7, b"world").unwrap();
        assert_eq!(content(disk, "a"), b"hello\0\0world");
        first.truncate(4).unwrap();
        let error = first.read_at(2, &mut [0; 3]).unwrap_err();
        assert!(matches!(error, Error::Corrupt { offset: 2, .. }), "{error}");

        let replaced = durable_file(disk, "b", b"older");
        disk.rename("a", "b").unwrap();
        first.write_at(0, b"b").unwrap();
        assert_eq!(content(disk, "b"), b"bell");
        assert_eq!(replaced.size().unwrap(), 5);
        assert_eq!(disk.list().unwrap(), ["b"]);

        assert_eq!(disk.create("b").unwrap().size().unwrap(), 0);
        disk.remove("b").unwrap();
        assert!(disk.open("b").is_err() && disk.remove("b").is_err());
    });
}

#[test]
fn the_lock_names_its_owner() {
    for_each_disk(|disk| {
        let guard = disk.lock().unwrap();
        let Err(Error::Locked { pid, .. }) = disk.lock() else {
            panic!("locked twice");
        };
        assert_eq!(pid, Some(std::process::id()));
        drop(guard);
        disk.lock().unwrap();
    });
}

#[test]
fn a_plain_file_is_not_a_directory() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = LocalDisk::new(file.path()).unwrap_err();
    assert!(matches!(error, Error::NotADatabase { .. }), "{error}");
}

#[test]
fn many_open_files_share_few_descriptors() {
    let directory = tempfile::tempdir().unwrap();
    let disk = LocalDisk::new(directory.path()).unwrap();
    let mut files = Vec::new();
    for number in 0..300u32 {
        let file = disk.create(&number.to_string()).unwrap();
        file.write_at(0, &number.to_le_bytes()).unwrap();
        files.push(file);
    }
    disk.rename("0", "renamed").unwrap();
    disk.remove("1").unwrap();
    disk.create("2").unwrap();
    for (number, file) in (0..).zip(&files) {
        let mut bytes = [0; 4];
        file.read_at(0, &mut bytes).unwrap();
        assert_eq!(u32::from_le_bytes(bytes), number);
        assert!(disk.descriptors.count() <= 128);
    }
}

#[test]
fn a_sync_that_fails_as_a_descriptor_closes_is_reported_later() {
    let directory = tempfile::tempdir().unwrap();
    // The null device takes writes and refuses syncs.
    std::os::unix::fs::symlink("/dev/null", directory.path().join("bad")).unwrap();
    let disk = LocalDisk::new(directory.path()).unwrap();
    disk.open("bad").unwrap().write_at(0, b"lost").unwrap();
    for number in 0..300 {
        disk.create(&number.to_string()).unwrap();
    }
    std::fs::remove_file(directory.path().join("bad")).unwrap();
    std::fs::write(directory.path().join("bad"), b"healthy").unwrap();
    assert!(disk.open("bad").unwrap().sync().is_err());
}

#[test]
fn power_loss_tears_unsynced_writes_by_sector() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..300 {
        let disk = FaultyDisk::new(seed);
        let file = durable_file(&disk, "a", &[1; 2 * SECTOR_BYTES]);
        file.write_at(SECTOR_BYTES as u64, &[2; 2 * SECTOR_BYTES])
            .unwrap();
        disk.restart();
        assert!(file.size().is_err());
        let bytes = content(&disk, "a");
        let sectors: Vec<u8> = bytes.iter().step_by(SECTOR_BYTES).copied().collect();
        assert!((0..bytes.len()).all(|at| bytes[at] == sectors[at / SECTOR_BYTES]));
        outcomes.insert(sectors);
    }
    let expected: [&[u8]; 6] = [
        &[1, 1],
        &[1, 1, 0],
        &[1, 1, 2],
        &[1, 2],
        &[1, 2, 0],
        &[1, 2, 2],
    ];
    assert_eq!(Vec::from_iter(outcomes), expected);
}

#[test]
fn power_loss_forgets_unsynced_names() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..300 {
        let disk = FaultyDisk::new(seed);
        durable_file(&disk, "a", b"a");
        durable_file(&disk, "r", b"r");
        disk.rename("a", "b").unwrap();
        disk.create("c").unwrap().sync().unwrap();
        disk.remove("r").unwrap();
        disk.restart();
        outcomes.insert(disk.list().unwrap().concat());
    }
    let expected = ["a", "ac", "acr", "ar", "b", "bc", "bcr", "br"];
    assert_eq!(Vec::from_iter(outcomes), expected);
}

#[test]
fn faults_come_when_scheduled() {
    let disk = FaultyDisk::new(0);
    let file = durable_file(&disk, "a", b"1234");
    disk.set_capacity(Some(6));
    assert!(file.write_at(4, b"5678").unwrap_err().is_disk_full());
    file.write_at(0, b"abcdef").unwrap();
    assert_eq!(disk.used_bytes(), 6);

    disk.fail_after(1);
    file.sync().unwrap();
    assert!(file.sync().is_err());
    disk.cut_power_after(1);
    file.sync().unwrap();
    assert!(file.sync().is_err() && disk.list().is_err());
    disk.restart();
    disk.flip_bit("a", 8);
    assert_eq!(content(&disk.duplicate(1), "a"), b"accdef");
}

#[test]
fn retrying_a_failed_sync_does_not_save_the_data() {
    let lost = (0..20).any(|seed| {
        let disk = FaultyDisk::new(seed);
        let file = durable_file(&disk, "a", b"old");
        file.write_at(0, b"new").unwrap();
        disk.fail_after(0);
        assert!(file.sync().is_err());
        file.sync().unwrap();
        assert_eq!(content(&disk, "a"), b"new");
        disk.restart();
        content(&disk, "a") == b"old"
    });
    assert!(lost);
}
