//! The control file, which says where recovery starts.
//!
//! It holds its state twice, in separate sectors that are written together. After power loss each
//! copy is old or new, and either will do, since nothing relies on a state until both are synced.

use std::sync::Arc;

use crate::disk::{Disk, DiskFile, SECTOR_BYTES};
use crate::header::checksum;
use crate::log::{Checkpoint, Epoch, Lsn};
use crate::{Error, FileHeader, FileId, FileKind, Result};

pub(super) const CONTROL_FILE: &str = "control";
const HEADER: FileHeader = FileHeader {
    kind: FileKind::Control,
    file: FileId(0),
};
const COPIES: [usize; 2] = [SECTOR_BYTES, 2 * SECTOR_BYTES];
const CHECKSUM_AT: usize = SECTOR_BYTES - 4;
/// Far above any position or id that can be reached, and far below where sums overflow.
const LARGEST_NUMBER: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct State {
    /// Whether the page files are complete, so that the log holds nothing of use.
    pub(super) clean: bool,
    /// The latest epoch that may appear in the log.
    pub(super) epoch: Epoch,
    pub(super) checkpoint: Checkpoint,
    /// No file has had this id or a higher one.
    pub(super) unused_file_id: FileId,
}

impl State {
    fn encode(self, sequence: u64) -> Vec<u8> {
        let fields = [
            sequence,
            self.clean.into(),
            self.epoch.0.into(),
            self.checkpoint.epoch.0.into(),
            self.checkpoint.scan_from.0,
            self.checkpoint.redo_from.0,
            self.unused_file_id.0,
        ];
        let mut sector = fields.map(u64::to_le_bytes).concat();
        sector.resize(CHECKSUM_AT, 0);
        sector.extend(checksum(&sector).to_le_bytes());
        sector.repeat(COPIES.len())
    }

    fn read(file: &dyn DiskFile, offset: usize) -> Result<(u64, Self)> {
        let mut sector = [0; SECTOR_BYTES];
        file.read_at(offset as u64, &mut sector)?;
        let (body, sum) = sector.split_at(CHECKSUM_AT);
        let fields: [u64; 7] = std::array::from_fn(|i| u64::from_le_bytes(body.as_chunks().0[i]));
        if sum != checksum(body).to_le_bytes() || fields.iter().any(|n| *n > LARGEST_NUMBER) {
            let detail = "the state's checksum is wrong";
            return Err(Error::corrupt(file.path(), offset as u64, detail));
        }
        let [sequence, clean, epoch, its_epoch, scan, redo, file_id] = fields;
        let state = Self {
            clean: clean == 1,
            epoch: Epoch(epoch as u32),
            checkpoint: Checkpoint {
                scan_from: Lsn(scan),
                redo_from: Lsn(redo),
                epoch: Epoch(its_epoch as u32),
            },
            unused_file_id: FileId(file_id),
        };
        Ok((sequence, state))
    }

    pub(super) fn next_epoch(self) -> Result<Epoch> {
        let worn_out = || Error::Limit("the database has been opened too many times".to_owned());
        self.epoch.0.checked_add(1).map(Epoch).ok_or_else(worn_out)
    }
}

pub(super) struct Control {
    file: Arc<dyn DiskFile>,
    sequence: u64,
    state: State,
    /// The offset of a copy that was found damaged.
    damaged: Option<usize>,
}

impl Control {
    /// Fills and syncs the control file of a new database.
    pub(super) fn initialise(file: &dyn DiskFile, unused_file_id: FileId) -> Result<()> {
        let state = State {
            clean: true,
            epoch: Epoch::default(),
            checkpoint: Checkpoint::default(),
            unused_file_id,
        };
        let mut bytes = HEADER.encode().to_vec();
        bytes.resize(SECTOR_BYTES, 0);
        bytes.extend(state.encode(0));
        file.write_at(0, &bytes)?;
        file.sync()
    }

    pub(super) fn open(disk: &dyn Disk) -> Result<Self> {
        let file = disk.open(CONTROL_FILE)?;
        verify_header(&*file)?;
        let copies = COPIES.map(|offset| State::read(&*file, offset));
        let damaged = copies
            .iter()
            .position(Result::is_err)
            .map(|index| COPIES[index]);
        let (sequence, state) = match copies {
            [Ok(first), Ok(second)] => std::cmp::max_by_key(first, second, |copy| copy.0),
            [Ok(copy), Err(Error::Corrupt { .. })] | [Err(Error::Corrupt { .. }), Ok(copy)] => copy,
            [Err(error), _] | [_, Err(error)] => return Err(error),
        };
        Ok(Self {
            file,
            sequence,
            state,
            damaged,
        })
    }

    pub(super) fn state(&self) -> State {
        self.state
    }

    /// Durable on return. After a failure the file may hold either state.
    pub(super) fn write(&mut self, state: State) -> Result<()> {
        self.sequence += 1;
        let copies = state.encode(self.sequence);
        // A failed write may spoil a copy, so the only good one is not touched first.
        if let Some(offset) = self.damaged.take() {
            self.file.write_at(offset as u64, &copies[..SECTOR_BYTES])?;
            self.file.sync()?;
        }
        self.file.write_at(COPIES[0] as u64, &copies)?;
        self.file.sync()?;
        self.state = state;
        Ok(())
    }

    pub(super) fn verify(&self) -> Vec<Error> {
        let copies = COPIES.map(|offset| State::read(&*self.file, offset).err());
        let header = verify_header(&*self.file).err();
        std::iter::once(header).chain(copies).flatten().collect()
    }
}

pub(super) fn verify_header(file: &dyn DiskFile) -> Result<()> {
    HEADER.verify_file(file)
}
