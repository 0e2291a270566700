//! The files that hold the log.
//!
//! Each is named for the range of sectors that it covers, and together they form a chain without
//! gaps. A file joins the chain only once it is filled and its name is durable, so writing to the
//! log needs no space and syncs no metadata. Recycling a file is just renaming it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use crate::disk::{Disk, DiskFile, SECTOR_BYTES};
use crate::health::Health;
use crate::{Error, FileHeader, FileId, FileKind, Result};

/// The name of a log file while it is being filled.
const UNFINISHED: &str = "log-new";
const HEADER: FileHeader = FileHeader {
    kind: FileKind::Log,
    file: FileId(0),
};
const SECTOR: u64 = SECTOR_BYTES as u64;
/// The size of the first files. Later ones double the log, up to the configured size.
const FIRST_FILE_SECTORS: u64 = 256;
/// With two files, a checkpoint can make room on a full disk by recycling the one not in use.
const LEAST_SECTORS: u64 = 2 * FIRST_FILE_SECTORS;
/// The most that a file of a closed database keeps.
const CLOSED_FILE_SECTORS: u64 = 1024;

pub(super) struct LogFile {
    pub(super) sectors: Range<u64>,
    handle: OnceLock<Arc<dyn DiskFile>>,
}

impl LogFile {
    fn new(sectors: Range<u64>) -> Arc<Self> {
        let handle = OnceLock::new();
        Arc::new(Self { sectors, handle })
    }

    fn parse(name: &str) -> Option<Arc<Self>> {
        let (start, end) = name.strip_prefix("log-")?.split_once('-')?;
        let number = |text| u64::from_str_radix(text, 16).ok().filter(|n| *n < 1 << 54);
        let file = Self::new(number(start)?..number(end)?);
        (file.name() == name && !file.sectors.is_empty()).then_some(file)
    }

    fn name(&self) -> String {
        format!("log-{:012x}-{:012x}", self.sectors.start, self.sectors.end)
    }

    fn length(&self) -> u64 {
        self.sectors.end - self.sectors.start
    }

    /// The file's header takes its first sector.
    fn offset(&self, sector: u64) -> u64 {
        (sector - self.sectors.start + 1) * SECTOR
    }
}

pub(super) struct LogFiles {
    disk: Arc<dyn Disk>,
    health: Arc<Health>,
    largest_file_sectors: u64,
    chain: RwLock<Vec<Arc<LogFile>>>,
    /// Files outside the chain. Its lock is held by whoever adds, renames or removes a file.
    spare: Mutex<Vec<Arc<LogFile>>>,
}

impl LogFiles {
    /// Takes note of the log files among `names`. None is in the chain yet.
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        health: Arc<Health>,
        names: &[String],
        file_bytes: u64,
    ) -> Self {
        let mut spare: Vec<_> = names.iter().filter_map(|n| LogFile::parse(n)).collect();
        spare.sort_by_key(|file| file.sectors.start);
        Self {
            disk,
            health,
            largest_file_sectors: file_bytes / SECTOR,
            chain: RwLock::default(),
            spare: Mutex::new(spare),
        }
    }

    /// The sector after the chain's last.
    pub(super) fn end(&self) -> u64 {
        self.chain.read().last().map_or(0, |file| file.sectors.end)
    }

    /// Chains the files that a crash left, from the one that holds `start`.
    pub(super) fn link(&self, start: u64) -> Result<()> {
        let (mut spare, mut chain) = (self.spare.lock(), self.chain.write());
        for file in std::mem::take(&mut *spare) {
            let continues = match chain.last() {
                Some(last) => last.sectors.end == file.sectors.start,
                None => file.sectors.contains(&start),
            };
            if continues {
                self.verify_header(&file)?;
                chain.push(file);
            } else {
                spare.push(file);
            }
        }
        Ok(())
    }

    /// Removes files past the chain's end: a crash kept their new names but not an earlier file's.
    pub(super) fn remove_strays(&self) -> Result<()> {
        let (mut spare, end) = (self.spare.lock(), self.end());
        for stray in spare.extract_if(.., |file| file.sectors.end > end) {
            self.disk.remove(&stray.name())?;
        }
        Ok(())
    }

    /// Starts a chain at or after `earliest`, when no file holds anything of use. Returns where.
    pub(super) fn restart(&self, earliest: u64) -> Result<u64> {
        let mut spare = self.spare.lock();
        spare.append(&mut self.chain.write());
        let ends = spare.iter().map(|file| file.sectors.end);
        let start = ends.fold(earliest, u64::max);
        let mut added = Vec::new();
        let mut outcome = self.recycle_into(&mut added, &mut spare, start, |_, _| true);
        while outcome.is_ok() && (added.len() < 2 || total(&added) < LEAST_SECTORS) {
            let length = FIRST_FILE_SECTORS.min(self.largest_file_sectors);
            let created = self.create(start + total(&added), length);
            outcome = created.map(|file| added.push(file));
        }
        let usable = !added.is_empty();
        self.publish(added)?;
        match outcome {
            Err(error) if !(usable && error.is_disk_full()) => Err(error),
            _ => Ok(start),
        }
    }

    /// Adds a file, unless another thread has extended the chain beyond `end` meanwhile.
    pub(super) fn grow(&self, end: u64) -> Result<()> {
        let _spare = self.spare.lock();
        self.health.check_writable()?;
        if self.end() > end {
            return Ok(());
        }
        let smallest = FIRST_FILE_SECTORS.min(self.largest_file_sectors);
        let length = total(&self.chain.read()).clamp(smallest, self.largest_file_sectors);
        let file = match self.create(end, length) {
            Err(error) if error.is_disk_full() && length > smallest => self.create(end, smallest),
            outcome => outcome,
        }?;
        self.publish(vec![file])
    }

    /// Takes the files below `needed` out of the chain. They move to its end until `ahead` sectors
    /// are free after `position`, and the rest are removed.
    pub(super) fn recycle(&self, needed: u64, position: u64, ahead: u64) -> Result<()> {
        let mut spare = self.spare.lock();
        let end = self.end();
        let mut chain = self.chain.write();
        let old =
            chain.partition_point(|file| file.sectors.end <= needed && file.sectors.end < end);
        spare.extend(chain.drain(..old));
        let kept = chain.len();
        drop(chain);
        let target = position + ahead.max(LEAST_SECTORS);
        let mut added = Vec::new();
        let wanted = |end, added: usize| end < target || kept + added < 2;
        let outcome = self.recycle_into(&mut added, &mut spare, end, wanted);
        self.publish(added)?;
        outcome
    }

    /// Leaves only a small log. Nothing in it may be needed any more.
    pub(super) fn shrink(&self) -> Result<()> {
        let mut files = self.spare.lock();
        files.append(&mut self.chain.write());
        files.sort_by_key(|file| file.length());
        let (mut kept, mut cut) = (Vec::new(), Vec::new());
        while let Some(file) = files.pop() {
            if kept.len() >= 2 && total(&kept) >= LEAST_SECTORS {
                self.disk.remove(&file.name())?;
            } else if file.length() > CLOSED_FILE_SECTORS {
                let start = file.sectors.start;
                let shorter = LogFile::new(start..start + CLOSED_FILE_SECTORS);
                self.disk.rename(&file.name(), &shorter.name())?;
                cut.push(shorter.clone());
                kept.push(shorter);
            } else {
                kept.push(file);
            }
        }
        // A name must never promise more sectors than its file has.
        if !cut.is_empty() {
            self.disk.sync_directory()?;
        }
        for file in cut {
            self.open(&file)?.truncate(file.offset(file.sectors.end))?;
        }
        Ok(())
    }

    /// Waits until no file is being added, renamed or removed.
    pub(super) fn quiesce(&self) {
        drop(self.spare.lock());
    }

    /// Every file, in the chain or not.
    pub(super) fn all(&self) -> Vec<Arc<LogFile>> {
        let spare = self.spare.lock();
        [&self.chain.read()[..], &spare[..]].concat()
    }

    pub(super) fn read(&self, start: u64, buffer: &mut [u8]) -> Result<()> {
        self.each_part(start, buffer.len(), |file, offset, part| {
            file.read_at(offset, &mut buffer[part])
        })
    }

    /// Reads from a file that need not be in the chain.
    pub(super) fn read_from(&self, file: &LogFile, start: u64, buffer: &mut [u8]) -> Result<()> {
        self.open(file)?.read_at(file.offset(start), buffer)
    }

    pub(super) fn write(&self, start: u64, sectors: &[u8]) -> Result<()> {
        self.each_part(start, sectors.len(), |file, offset, part| {
            file.write_at(offset, &sectors[part])
        })
    }

    pub(super) fn start_sync(&self, start: u64, bytes: usize) -> Result<()> {
        self.each_part(start, bytes, |file, offset, part| {
            file.start_sync(offset, part.len());
            Ok(())
        })
    }

    pub(super) fn sync(&self, sectors: Range<u64>) -> Result<()> {
        let bytes = (sectors.end - sectors.start) as usize * SECTOR_BYTES;
        self.each_part(sectors.start, bytes, |file, _, _| file.sync())
    }

    pub(super) fn verify_header(&self, file: &LogFile) -> Result<()> {
        let handle = self.open(file)?;
        HEADER.verify_file(handle)?;
        match handle.size()? {
            size if size < file.offset(file.sectors.end) => {
                Err(Error::corrupt(handle.path(), size, "the file ends early"))
            }
            _ => Ok(()),
        }
    }

    /// An error that names the file and offset of `sector`.
    pub(super) fn damage(&self, sector: u64, detail: &str) -> Error {
        match self.holding(sector) {
            Ok(file) => Error::corrupt(&self.path(&file.name()), file.offset(sector), detail),
            Err(missing) => missing,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.disk.path().join(name)
    }

    fn holding(&self, sector: u64) -> Result<Arc<LogFile>> {
        let chain = self.chain.read();
        let index = chain.partition_point(|file| file.sectors.end <= sector);
        let file = chain.get(index).filter(|f| f.sectors.contains(&sector));
        file.cloned().ok_or_else(|| {
            let path = self.path(&format!("log-{sector:012x}-*"));
            Error::corrupt(&path, 0, "the log file that holds this sector is missing")
        })
    }

    fn open<'a>(&self, file: &'a LogFile) -> Result<&'a dyn DiskFile> {
        if let Some(handle) = file.handle.get() {
            return Ok(&**handle);
        }
        let handle = self.disk.open(&file.name())?;
        Ok(&**file.handle.get_or_init(|| handle))
    }

    /// Visits the files that hold `bytes` from sector `start` on, with the offset in each.
    fn each_part(
        &self,
        start: u64,
        bytes: usize,
        mut visit: impl FnMut(&dyn DiskFile, u64, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < bytes {
            let sector = start + (done / SECTOR_BYTES) as u64;
            let file = self.holding(sector)?;
            let end = bytes.min(done + (file.sectors.end - sector) as usize * SECTOR_BYTES);
            visit(self.open(&file)?, file.offset(sector), done..end)?;
            done = end;
        }
        Ok(())
    }

    fn create(&self, start: u64, length: u64) -> Result<Arc<LogFile>> {
        let file = LogFile::new(start..start + length);
        let handle = self.disk.create(UNFINISHED)?;
        let size = file.offset(file.sectors.end);
        let zeros = vec![0; size.min(1 << 18) as usize];
        let fill = || {
            for offset in (0..size).step_by(zeros.len()) {
                handle.write_at(offset, &zeros[..zeros.len().min((size - offset) as usize)])?;
            }
            handle.write_at(0, &HEADER.encode())?;
            match handle.sync() {
                // Some file systems find out only now, and the file holds nothing yet.
                Err(error) if error.is_disk_full() => return Err(error),
                outcome => self.health.vital(outcome)?,
            }
            self.disk.rename(UNFINISHED, &file.name())
        };
        fill().inspect_err(|_| {
            // If this fails too, the next attempt replaces the file.
            let _ = self.disk.remove(UNFINISHED);
        })?;
        Ok(file)
    }

    /// Renames `spare` files to follow `start` while they are `wanted`, and removes the others.
    fn recycle_into(
        &self,
        added: &mut Vec<Arc<LogFile>>,
        spare: &mut Vec<Arc<LogFile>>,
        start: u64,
        wanted: impl Fn(u64, usize) -> bool,
    ) -> Result<()> {
        spare.sort_by_key(|file| file.length());
        while let Some(file) = spare.last() {
            let end = start + total(added);
            // A damaged file holds nothing of use, so it is simply replaced.
            if wanted(end, added.len()) && self.verify_header(file).is_ok() {
                let renamed = LogFile::new(end..end + file.length());
                self.disk.rename(&file.name(), &renamed.name())?;
                added.push(renamed);
            } else {
                self.disk.remove(&file.name())?;
            }
            spare.pop();
        }
        Ok(())
    }

    fn publish(&self, added: Vec<Arc<LogFile>>) -> Result<()> {
        if !added.is_empty() {
            self.health.vital(self.disk.sync_directory())?;
            self.chain.write().extend(added);
        }
        Ok(())
    }
}

/// Whether `name` is what an interrupted attempt to add a log file leaves.
pub(crate) fn is_unfinished_log(name: &str) -> bool {
    name == UNFINISHED
}

pub(crate) fn is_log_file(name: &str) -> bool {
    LogFile::parse(name).is_some()
}

fn total(files: &[Arc<LogFile>]) -> u64 {
    files.iter().map(|file| file.length()).sum()
}
