//! The log's unit of writing: a disk sector that says where it belongs.
//!
//! Power loss leaves each sector old or new, and old means zeros or a sector from an earlier use
//! of the file. A write that fails may stop within a sector, which then keeps its old *end mark*.
//! Any other wrong checksum is damage, even in the very last commit. It is corrected if it is a
//! single bit, and reported otherwise.

use crate::disk::SECTOR_BYTES;
use crate::header::checksum;

const HEADER_BYTES: usize = 20;
const END_MARK_BYTES: usize = 12;
const END_MARK_AT: usize = SECTOR_BYTES - END_MARK_BYTES;
/// The bytes of records in one sector.
pub(super) const PAYLOAD_BYTES: usize = END_MARK_AT - HEADER_BYTES;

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
    /// The expected sector was never written in full.
    Absent,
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
    out.resize(start + END_MARK_AT, 0);
    let sum = checksum(&out[start + 4..]);
    out[start..start + 4].copy_from_slice(&sum.to_le_bytes());
    out.extend_from_slice(&end_mark(stamp.number as u32, stamp.epoch));
}

pub(super) fn payload(sector: &Sector) -> &[u8] {
    &sector[HEADER_BYTES..END_MARK_AT]
}

/// Reads what should be sector `number`, of epoch `least` or later. Corrects it in place.
pub(super) fn read(sector: &mut Sector, number: u64, least: Epoch) -> Reading {
    let set_bits = |bytes: &[u8]| bytes.iter().map(|byte| byte.count_ones()).sum::<u32>();
    let stamp = match intact(sector) {
        None if set_bits(sector) <= 1 => return Reading::Absent,
        None => corrected(sector),
        stamp => stamp,
    };
    if let Some(stamp) = stamp {
        return match stamp.number == number && stamp.epoch >= least {
            true => Reading::Written(stamp),
            false => Reading::Absent,
        };
    }
    let mark = &sector[END_MARK_AT..];
    let (marked, epoch) = (word(mark, 0), Epoch(word(mark, 4)));
    let is_old = mark == end_mark(marked, epoch) && (marked != number as u32 || epoch < least);
    match is_old || set_bits(mark) == 0 {
        true => Reading::Absent,
        false => Reading::Damaged,
    }
}

/// The stamp of a sector whose checksum is right as it stands.
pub(super) fn intact(sector: &Sector) -> Option<Stamp> {
    (checksum(&sector[4..END_MARK_AT]) == word(sector, 0)).then(|| {
        let number = u64::from(word(sector, 4)) | u64::from(word(sector, 8)) << 32;
        Stamp {
            number,
            epoch: Epoch(word(sector, 12)),
            synced: match word(sector, 16) {
                u32::MAX => 0,
                unsynced => number.saturating_sub(unsynced.into()),
            },
        }
    })
}

/// At this length valid sectors differ in at least six bits, so one that is a single bit away is
/// the original.
fn corrected(sector: &mut Sector) -> Option<Stamp> {
    (0..END_MARK_AT * 8).find_map(|bit| {
        sector[bit / 8] ^= 1 << (bit % 8);
        let stamp = intact(sector);
        if stamp.is_none() {
            sector[bit / 8] ^= 1 << (bit % 8);
        }
        stamp
    })
}

/// Says again, with a check of its own, which sector this is.
fn end_mark(number: u32, epoch: Epoch) -> [u8; END_MARK_BYTES] {
    let check = !(number.wrapping_mul(0x9e37_79b1) ^ epoch.0.wrapping_mul(0x85eb_ca6b));
    bytemuck::cast([number, epoch.0, check].map(u32::to_le_bytes))
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}
