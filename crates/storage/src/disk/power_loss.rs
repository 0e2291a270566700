//! What a file and a directory hold after power loss.
//!
//! Each keeps what readers see, what is durable, and the changes in between. Power loss applies
//! a random subset of those changes, which is also what reordering them would leave.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::{SECTOR_BYTES, write_slice};

/// Draws the chance that an unsynced change survives. The extremes find the most bugs.
fn survival_chance(rng: &mut SmallRng) -> f64 {
    [0.0, 0.2, 0.5, 0.5, 0.9, 1.0][rng.random_range(0..6)]
}

#[derive(Clone)]
enum FileChange {
    /// Whole sectors, as they were just after a write that left the file `length` bytes long.
    Write {
        offset: usize,
        sectors: Vec<u8>,
        length: usize,
    },
    Truncate(usize),
}

#[derive(Clone, Default)]
pub(super) struct SimulatedFile {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<FileChange>,
}

impl SimulatedFile {
    pub(super) fn content(&self) -> &[u8] {
        &self.visible
    }

    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        write_slice(&mut self.visible, offset, bytes);
        let length = self.visible.len();
        let start = offset - offset % SECTOR_BYTES;
        let end = (offset + bytes.len()).next_multiple_of(SECTOR_BYTES);
        self.unsynced.push(FileChange::Write {
            offset: start,
            sectors: self.visible[start..end.min(length)].to_vec(),
            length,
        });
    }

    pub(super) fn truncate(&mut self, length: usize) {
        if length < self.visible.len() {
            self.visible.truncate(length);
            self.unsynced.push(FileChange::Truncate(length));
        }
    }

    pub(super) fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                FileChange::Write {
                    offset, sectors, ..
                } => write_slice(&mut self.durable, offset, &sectors),
                FileChange::Truncate(length) => self.durable.truncate(length),
            }
        }
        self.durable.resize(self.visible.len(), 0);
    }

    /// Makes some of the unsynced changes durable and forgets the rest. Readers still see them
    /// all, and no later sync writes them: this is what Linux does when a sync fails.
    pub(super) fn sync_partly(&mut self, rng: &mut SmallRng) {
        if self.unsynced.is_empty() {
            return;
        }
        let chance = survival_chance(rng);
        let mut lengths = vec![self.durable.len()];
        for change in self.unsynced.drain(..) {
            match change {
                FileChange::Write {
                    offset,
                    sectors,
                    length,
                } => {
                    lengths.push(length);
                    let whole = rng.random_bool(0.5).then(|| rng.random_bool(chance));
                    for (index, sector) in sectors.chunks(SECTOR_BYTES).enumerate() {
                        if whole.unwrap_or_else(|| rng.random_bool(chance)) {
                            write_slice(&mut self.durable, offset + index * SECTOR_BYTES, sector);
                        }
                    }
                }
                FileChange::Truncate(length) if rng.random_bool(chance) => {
                    self.durable.truncate(length);
                    lengths = vec![self.durable.len()];
                }
                FileChange::Truncate(_) => {}
            }
        }
        let shortest = lengths.iter().copied().min().unwrap_or_default();
        let length = if rng.random_bool(chance) {
            lengths.last().copied().unwrap_or(shortest)
        } else {
            let length = lengths.choose(rng).copied().unwrap_or(shortest);
            let torn = rng.random_range(0..=length) / SECTOR_BYTES * SECTOR_BYTES;
            if rng.random_bool(0.3) {
                torn.max(shortest)
            } else {
                length
            }
        };
        self.durable.resize(length, 0);
    }

    fn lose_power(&mut self, rng: &mut SmallRng) {
        self.sync_partly(rng);
        self.visible.clone_from(&self.durable);
    }

    /// Returns whether the file has that bit.
    pub(super) fn flip_bit(&mut self, bit: u64) -> bool {
        let at = (bit / 8) as usize;
        for content in [&mut self.visible, &mut self.durable] {
            if let Some(byte) = content.get_mut(at) {
                *byte ^= 1 << (bit % 8);
            }
        }
        at < self.visible.len()
    }
}

pub(super) type SharedFile = Arc<Mutex<SimulatedFile>>;

/// Takes one name from a file, gives it another, or both at once.
struct DirectoryChange {
    file: SharedFile,
    from: Option<String>,
    to: Option<String>,
}

impl DirectoryChange {
    fn apply(&self, entries: &mut BTreeMap<String, SharedFile>) {
        if let Some(from) = &self.from {
            entries.remove(from);
        }
        if let Some(to) = &self.to {
            entries.insert(to.clone(), self.file.clone());
        }
    }
}

#[derive(Default)]
pub(super) struct SimulatedDirectory {
    visible: BTreeMap<String, SharedFile>,
    durable: BTreeMap<String, SharedFile>,
    unsynced: Vec<DirectoryChange>,
}

impl SimulatedDirectory {
    pub(super) fn entries(&self) -> &BTreeMap<String, SharedFile> {
        &self.visible
    }

    pub(super) fn create(&mut self, name: &str) -> SharedFile {
        let file = SharedFile::default();
        self.record(file.clone(), None, Some(name));
        file
    }

    /// Renames a file, or removes it if there is no `to`. Returns whether it existed.
    pub(super) fn relink(&mut self, from: &str, to: Option<&str>) -> bool {
        let Some(file) = self.visible.get(from).cloned() else {
            return false;
        };
        self.record(file, Some(from), to);
        true
    }

    fn record(&mut self, file: SharedFile, from: Option<&str>, to: Option<&str>) {
        let change = DirectoryChange {
            file,
            from: from.map(str::to_owned),
            to: to.map(str::to_owned),
        };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }

    pub(super) fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.durable);
        }
    }

    pub(super) fn lose_power(&mut self, rng: &mut SmallRng) {
        let chance = survival_chance(rng);
        self.unsynced.retain(|_| rng.random_bool(chance));
        self.sync();
        self.visible.clear();
        for (name, file) in &mut self.durable {
            // A partly remembered chain of renames must not leave two names sharing one file.
            let mut survivor = match Arc::get_mut(file) {
                Some(unshared) => std::mem::take(unshared.get_mut()),
                None => file.lock().clone(),
            };
            survivor.lose_power(rng);
            *file = Arc::new(Mutex::new(survivor));
            self.visible.insert(name.clone(), file.clone());
        }
    }

    /// A separate directory that durably holds what readers see in this one.
    pub(super) fn duplicate(&self) -> Self {
        let mut copy = Self::default();
        for (name, file) in &self.visible {
            let content = file.lock().visible.clone();
            *copy.create(name).lock() = SimulatedFile {
                visible: content.clone(),
                durable: content,
                unsynced: Vec::new(),
            };
        }
        copy.sync();
        copy
    }
}
