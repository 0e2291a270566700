//! Finds the states that no other piece can have a group in common with.
//!
//! A group is in two pieces only if its leading key lies within the bounds of both. A few thinly
//! spread pieces, as of recently changed rows, would make that true of all, so their keys are
//! listed instead.

use datafusion::arrow::array::{Array, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{concat, filter_record_batch};
use datafusion::common::Result;

use super::partial::Piece;
use crate::bloom::KeyFilter;
use crate::words::{Words, test_each};

/// A piece is thin if its keys lie this many times further apart than the median piece's.
const THIN_FACTOR: f64 = 4.0;

pub(super) struct Overlap {
    key: usize,
    thinnest_spacing: f64,
    /// Where dense pieces overlap. They are in order and apart.
    ranges: Vec<(i64, i64)>,
    thin_keys: Option<KeyFilter>,
}

fn spacing(piece: &Piece) -> f64 {
    let span = piece
        .bounds
        .map_or(f64::INFINITY, |(low, high)| high.abs_diff(low) as f64 + 1.0);
    span / piece.states.num_rows() as f64
}

impl Overlap {
    /// `None` if most groups may be in several pieces.
    pub(super) fn of(pieces: &[Piece], key: usize) -> Result<Option<Self>> {
        let mut spacings: Vec<_> = pieces.iter().map(spacing).collect();
        spacings.sort_by(f64::total_cmp);
        let thinnest_spacing = spacings
            .get(spacings.len() / 2)
            .map_or(0.0, |median| median * THIN_FACTOR);
        if !thinnest_spacing.is_finite() {
            return Ok(None);
        }
        let (dense, thin): (Vec<_>, Vec<_>) = pieces
            .iter()
            .partition(|piece| spacing(piece) <= thinnest_spacing);
        let mut bounds: Vec<_> = dense.iter().filter_map(|piece| piece.bounds).collect();
        bounds.sort_unstable();
        let (mut ranges, mut reached): (Vec<(i64, i64)>, Option<i64>) = (Vec::new(), None);
        for (low, high) in bounds.iter().copied() {
            if let Some(end) = reached
                .filter(|reached| low <= *reached)
                .map(|reached| reached.min(high))
            {
                match ranges.last_mut() {
                    Some((_, to)) if low <= *to => *to = end.max(*to),
                    _ => ranges.push((low, end)),
                }
            }
            reached = reached.max(Some(high));
        }
        let length = |ranges: &[(i64, i64)]| {
            ranges
                .iter()
                .map(|(low, high)| high.abs_diff(*low) as f64)
                .sum::<f64>()
        };
        if length(&ranges) * 4.0 > length(&bounds) {
            return Ok(None);
        }
        let thin: Vec<&dyn Array> = thin
            .iter()
            .map(|piece| piece.states.column(key).as_ref())
            .collect();
        let thin_keys = (!thin.is_empty())
            .then(|| KeyFilter::of(&concat(&thin)?))
            .transpose()?;
        Ok(Some(Self {
            key,
            thinnest_spacing,
            ranges,
            thin_keys,
        }))
    }

    /// The states that are alone in their groups, and those that may not be.
    pub(super) fn separate(&self, piece: Piece) -> Result<[RecordBatch; 2]> {
        let (states, keys) = (&piece.states, piece.states.column(self.key));
        let dense = piece
            .bounds
            .zip(Words::of(keys))
            .filter(|_| spacing(&piece) <= self.thinnest_spacing);
        let Some(((low, high), words)) = dense else {
            return Ok([states.slice(0, 0), piece.states]);
        };
        let mut shared = match &self.thin_keys {
            Some(thin_keys) => thin_keys.test(keys)?,
            None => BooleanBuffer::new_unset(keys.len()),
        };
        let first = self.ranges.partition_point(|(_, to)| *to < low);
        for &(from, to) in self.ranges[first..]
            .iter()
            .take_while(|(from, _)| *from <= high)
        {
            shared = &shared | &test_each(&words.values, |value| (from <= value) & (value <= to));
        }
        let alone = !&shared;
        let mut stretches = alone.set_slices();
        let alone = match (stretches.next(), stretches.next()) {
            (Some((start, end)), None) => states.slice(start, end - start),
            _ => filter_record_batch(states, &BooleanArray::from(alone.clone()))?,
        };
        Ok([
            alone,
            filter_record_batch(states, &BooleanArray::from(shared))?,
        ])
    }
}
