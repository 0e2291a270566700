//! The log's unit of writing: a disk sector that says where it belongs.
//!
//! Power loss leaves each sector old or new, and old means zeros or a whole sector of an earlier
//! use of the file. So a wrong checksum is never a torn write. It is damage, even in the very last
//! commit, and it is corrected if it is a single bit and reported otherwise.

use crate::disk::SECTOR_BYTES;
use crate::header::checksum;

const HEADER_BYTES: usize = 20;
/// The bytes of records in one sector.
pub(super) const PAYLOAD_BYTES: usize = SECTOR_BYTES - HEADER_BYTES;

pub(super) type Sector = [u8; SECTOR_BYTES];

/// Counts the times that a database was opened for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    /// Sectors from the start of the log.
    pub(super) number: u64,
    pub(super) epoch: Epoch,
    /// Every sector below this one was durable when this was written.
    pub(super) synced: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reading {
    Written(Stamp),
    Blank,
    Damaged,
}

/// Appends a sector that holds `payload`, padded with zeros.
pub(super) fn seal(stamp: Stamp, payload: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    let unsynced = u32::try_from(stamp.number - stamp.synced).unwrap_or(u32::MAX);
    out.extend_from_slice(&[0; 4]);
    out.extend_from_slice(&stamp.number.to_le_bytes());
    out.extend_from_slice(&stamp.epoch.0.to_le_bytes());
    out.extend_from_slice(&unsynced.to_le_bytes());
    out.extend_from_slice(payload);
    out.resize(start + SECTOR_BYTES, 0);
    let sum = checksum(&out[start + 4..]);
    out[start..start + 4].copy_from_slice(&sum.to_le_bytes());
}

pub(super) fn payload(sector: &Sector) -> &[u8] {
    &sector[HEADER_BYTES..]
}

/// Reads a sector, and corrects it in place if one bit is wrong.
pub(super) fn read(sector: &mut Sector) -> Reading {
    if let Some(stamp) = intact(sector) {
        return Reading::Written(stamp);
    }
    if sector.iter().map(|byte| byte.count_ones()).sum::<u32>() <= 1 {
        return Reading::Blank;
    }
    // At this length valid sectors differ in at least six bits, so a match is the original.
    for bit in 0..SECTOR_BYTES * 8 {
        sector[bit / 8] ^= 1 << (bit % 8);
        if let Some(stamp) = intact(sector) {
            return Reading::Written(stamp);
        }
        sector[bit / 8] ^= 1 << (bit % 8);
    }
    Reading::Damaged
}

/// The stamp of a sector whose checksum is right as it stands.
pub(super) fn intact(sector: &Sector) -> Option<Stamp> {
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| sector[at + index]));
    let number = u64::from(word(4)) | u64::from(word(8)) << 32;
    (checksum(&sector[4..]) == word(0)).then(|| Stamp {
        number,
        epoch: Epoch(word(12)),
        synced: match word(16) {
            u32::MAX => 0,
            unsynced => number.saturating_sub(unsynced.into()),
        },
    })
}
