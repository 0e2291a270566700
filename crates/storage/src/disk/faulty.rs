//! A disk for tests: it loses power, fills up and fails, all from a seed.
//!
//! Faults are scheduled by counting *operations*: writes, truncations, syncs, creations, renames
//! and removals. The same seed and the same calls give the same losses.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::power_loss::{SharedFile, SimulatedDirectory};
use super::{
    Disk, DiskFile, LOCK_FILE, SECTOR_BYTES, locked_by_this_process, not_found, read_slice,
};
use crate::{Error, Result};

const EIO: i32 = 5;

/// A directory in memory that keeps only what a real one promises to. Clones share it.
#[derive(Clone)]
pub struct FaultyDisk(Arc<Mutex<State>>);

struct State {
    rng: SmallRng,
    directory: SimulatedDirectory,
    /// Counts restarts. Handles and locks from an earlier run are dead.
    run: u64,
    powered: bool,
    locked: bool,
    operations: u64,
    reads: u64,
    cut_at: Option<u64>,
    fail_at: Option<u64>,
    fail_read_at: Option<u64>,
    capacity: Option<u64>,
    ignored_syncs: Vec<String>,
}

/// How an operation that has begun will end.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Succeeds,
    Fails,
    /// It takes effect like any unsynced change, but its caller never hears so.
    LosesPower,
}

impl Fate {
    fn outcome(self, action: &'static str, path: &Path) -> Result<()> {
        let error = match self {
            Self::Succeeds => return Ok(()),
            Self::Fails => io::Error::from_raw_os_error(EIO),
            Self::LosesPower => io::Error::other("the power is off"),
        };
        Err(Error::io(action, path, error))
    }
}

impl State {
    fn next_fate(&mut self) -> Fate {
        let now = Some(self.operations);
        self.operations += 1;
        if self.cut_at == now {
            self.powered = false;
            Fate::LosesPower
        } else if self.fail_at == now {
            Fate::Fails
        } else {
            Fate::Succeeds
        }
    }

    fn used_bytes(&self) -> u64 {
        let files = self.directory.entries().values();
        files.map(|file| file.lock().content().len() as u64).sum()
    }

    fn start_run(&mut self) {
        self.run += 1;
        self.powered = true;
        self.locked = false;
        self.cut_at = None;
        self.fail_at = None;
        self.fail_read_at = None;
    }
}

impl FaultyDisk {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: SmallRng::seed_from_u64(seed),
            directory: SimulatedDirectory::default(),
            run: 0,
            powered: true,
            locked: false,
            operations: 0,
            reads: 0,
            cut_at: None,
            fail_at: None,
            fail_read_at: None,
            capacity: None,
            ignored_syncs: Vec::new(),
        })))
    }

    /// How many operations have begun.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Lets that many more operations succeed. Power is lost during the next, and from then on
    /// every call fails.
    pub fn cut_power_after(&self, operations: u64) {
        let mut state = self.0.lock();
        state.cut_at = Some(state.operations.saturating_add(operations));
    }

    /// Cuts the power now.
    pub fn cut_power(&self) {
        self.0.lock().powered = false;
    }

    pub fn has_power(&self) -> bool {
        self.0.lock().powered
    }

    /// Loses a seeded part of all that is unsynced, frees the lock, cancels scheduled faults and
    /// restores power. Files opened earlier stay dead.
    pub fn restart(&self) {
        let state = &mut *self.0.lock();
        state.directory.lose_power(&mut state.rng);
        state.start_run();
    }

    /// Like [`restart`](Self::restart), but only the process died: what was unsynced is still
    /// visible, and still unsynced.
    pub fn restart_process(&self) {
        self.0.lock().start_run();
    }

    /// Lets that many more operations succeed, and fails the next with EIO. A failed write is
    /// partly done. A failed sync drops changes, which stay visible until the next restart.
    pub fn fail_after(&self, operations: u64) {
        let mut state = self.0.lock();
        state.fail_at = Some(state.operations.saturating_add(operations));
    }

    /// Lets that many more reads succeed, and fails the next with EIO.
    pub fn fail_read_after(&self, reads: u64) {
        let mut state = self.0.lock();
        state.fail_read_at = Some(state.reads.saturating_add(reads));
    }

    /// Limits the files' total length. A write that would pass it is cut short with ENOSPC.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity = bytes;
    }

    /// The files' total length.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// Makes syncs of the files so named report success and do nothing.
    pub fn ignore_syncs_of(&self, name_prefix: &str) {
        self.0.lock().ignored_syncs.push(name_prefix.to_owned());
    }

    /// Damages a file for good.
    ///
    /// # Panics
    /// If there is no such file or bit, since a test that damages nothing proves nothing.
    pub fn flip_bit(&self, name: &str, bit: u64) {
        let state = self.0.lock();
        let file = state.directory.entries().get(name);
        let flipped = file.is_some_and(|file| file.lock().flip_bit(bit));
        assert!(flipped, "\"{name}\" has no bit {bit}");
    }

    /// A separate, healthy disk that durably holds what readers see on this one.
    pub fn duplicate(&self, seed: u64) -> Self {
        let copy = Self::new(seed);
        copy.0.lock().directory = self.0.lock().directory.duplicate();
        copy
    }

    fn powered(&self, action: &'static str, path: &Path) -> Result<MutexGuard<'_, State>> {
        let state = self.0.lock();
        if !state.powered {
            Fate::LosesPower.outcome(action, path)?;
        }
        Ok(state)
    }

    fn handle(&self, name: &str, file: SharedFile, run: u64) -> Arc<dyn DiskFile> {
        Arc::new(FaultyFile {
            disk: self.clone(),
            name: name.to_owned(),
            path: self.path().join(name),
            file,
            run,
        })
    }

    fn relink(&self, action: &'static str, from: &str, to: Option<&str>) -> Result<()> {
        let path = self.path().join(from);
        let mut state = self.powered(action, &path)?;
        let fate = state.next_fate();
        if fate != Fate::Fails && !state.directory.relink(from, to) {
            return Err(not_found(action, &path));
        }
        fate.outcome(action, &path)
    }
}

impl fmt::Debug for FaultyDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FaultyDisk")
    }
}

struct LockGuard {
    disk: FaultyDisk,
    run: u64,
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        let mut state = self.disk.0.lock();
        if state.run == self.run {
            state.locked = false;
        }
    }
}

impl Disk for FaultyDisk {
    fn path(&self) -> &Path {
        Path::new("faulty")
    }

    fn lock(&self) -> Result<Box<dyn Send + Sync>> {
        let mut state = self.powered("lock", self.path())?;
        if std::mem::replace(&mut state.locked, true) {
            return Err(locked_by_this_process(self.path()));
        }
        if !state.directory.entries().contains_key(LOCK_FILE) {
            state.directory.create(LOCK_FILE);
        }
        Ok(Box::new(LockGuard {
            disk: self.clone(),
            run: state.run,
        }))
    }

    fn list(&self) -> Result<Vec<String>> {
        let state = self.powered("list", self.path())?;
        Ok(state.directory.entries().keys().cloned().collect())
    }

    fn create(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        let path = self.path().join(name);
        let mut state = self.powered("create", &path)?;
        let fate = state.next_fate();
        if fate == Fate::Fails {
            fate.outcome("create", &path)?;
        }
        let file = state.directory.create(name);
        fate.outcome("create", &path)?;
        Ok(self.handle(name, file, state.run))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn DiskFile>> {
        let path = self.path().join(name);
        let state = self.powered("open", &path)?;
        let file = state.directory.entries().get(name).cloned();
        let file = file.ok_or_else(|| not_found("open", &path))?;
        Ok(self.handle(name, file, state.run))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.relink("rename", from, Some(to))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.relink("remove", name, None)
    }

    fn sync_directory(&self) -> Result<()> {
        let mut state = self.powered("sync", self.path())?;
        state.next_fate().outcome("sync", self.path())?;
        state.directory.sync();
        Ok(())
    }
}

struct FaultyFile {
    disk: FaultyDisk,
    name: String,
    path: PathBuf,
    file: SharedFile,
    run: u64,
}

impl FaultyFile {
    fn alive(&self, action: &'static str) -> Result<MutexGuard<'_, State>> {
        let state = self.disk.powered(action, &self.path)?;
        if state.run != self.run {
            Fate::LosesPower.outcome(action, &self.path)?;
        }
        Ok(state)
    }
}

impl fmt::Debug for FaultyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FaultyFile").field(&self.path).finish()
    }
}

impl DiskFile for FaultyFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        let _state = self.alive("measure")?;
        Ok(self.file.lock().content().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let mut state = self.alive("read")?;
        state.reads += 1;
        if state.fail_read_at == Some(state.reads - 1) {
            Fate::Fails.outcome("read", &self.path)?;
        }
        read_slice(self.file.lock().content(), offset, buffer, &self.path)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut state = self.alive("write")?;
        let fate = state.next_fate();
        let mut written = bytes.len();
        if let Some(capacity) = state.capacity {
            let free = capacity.saturating_sub(state.used_bytes());
            let end = (self.file.lock().content().len() as u64).saturating_add(free);
            written = end.saturating_sub(offset).min(written as u64) as usize;
        }
        if fate == Fate::Fails {
            let stop = offset + state.rng.random_range(0..=written as u64);
            written = (stop - stop % SECTOR_BYTES as u64).saturating_sub(offset) as usize;
        }
        self.file.lock().write(offset as usize, &bytes[..written]);
        fate.outcome("write", &self.path)?;
        if written < bytes.len() {
            let full = io::ErrorKind::StorageFull.into();
            return Err(Error::io("write", &self.path, full));
        }
        Ok(())
    }

    fn truncate(&self, size: u64) -> Result<()> {
        let mut state = self.alive("truncate")?;
        let fate = state.next_fate();
        if fate != Fate::Fails {
            self.file.lock().truncate(size as usize);
        }
        fate.outcome("truncate", &self.path)
    }

    fn sync(&self) -> Result<()> {
        let mut state = self.alive("sync")?;
        let fate = state.next_fate();
        let mut ignored = state.ignored_syncs.iter();
        match fate {
            Fate::Succeeds if ignored.any(|prefix| self.name.starts_with(prefix)) => {}
            Fate::Succeeds => self.file.lock().sync(),
            Fate::Fails => self.file.lock().sync_partly(&mut state.rng),
            Fate::LosesPower => {}
        }
        fate.outcome("sync", &self.path)
    }
}
