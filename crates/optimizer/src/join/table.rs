//! The build side in memory, indexed by a 64-bit code for each row's keys.
//!
//! Integer keys are packed into the code, so equal codes mean equal keys. Others are hashed, and
//! their matches must be compared.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, DynComparator, RecordBatch, make_comparator};
use datafusion::arrow::compute::SortOptions;
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;

use super::index::{Index, MOST_BYTES_PER_ROW, NO_CODE, NO_ROW};
use super::{JoinKey, JoinSpec};
use crate::runtime::{bytes_of, hash_rows, pick};
use crate::words::Words;

/// Rows are numbered in 32 bits. More are joined in pieces.
pub(super) const MOST_ROWS: usize = 1 << 31;
const HASH_SEED: u64 = 2;

pub(super) struct JoinTable {
    pub(super) rows: RecordBatch,
    keys: Vec<ArrayRef>,
    /// `None` if keys are hashed.
    packing: Option<Vec<Field>>,
    pub(super) index: Index,
    /// Empty unless the kind of join asks.
    matched: Vec<AtomicBool>,
    pub(super) memory: MemoryReservation,
}

/// One key's part of a code.
struct Field {
    low: i64,
    span: u64,
    multiplier: u64,
    /// The place after the greatest value stands for NULL.
    holds_null: bool,
}

impl JoinTable {
    /// The most that making a table of these rows needs at any time.
    pub(super) fn peak_bytes(rows: &RecordBatch) -> usize {
        let bytes = bytes_of(rows);
        bytes + bytes.max(rows.num_rows() * MOST_BYTES_PER_ROW)
    }

    pub(super) fn new(
        spec: &JoinSpec,
        rows: RecordBatch,
        memory: MemoryReservation,
    ) -> Result<Self> {
        let keys: Vec<_> = pick(&rows, &spec.build_keys())
            .iter()
            .map(normalize_float_zero)
            .collect();
        let (packing, largest) = match packing(spec, &keys) {
            Some((fields, largest)) => (Some(fields), largest),
            None => (None, NO_CODE - 1),
        };
        let index = Index::new(
            &codes(spec, packing.as_deref(), &keys, rows.num_rows())?,
            largest,
        );
        let tracked = if spec.tracks_build_rows() {
            rows.num_rows()
        } else {
            0
        };
        memory.resize(bytes_of(&rows) + index.bytes() + tracked);
        Ok(Self {
            rows,
            keys,
            packing,
            index,
            matched: (0..tracked).map(|_| AtomicBool::new(false)).collect(),
            memory,
        })
    }

    /// For each row of `batch`, the first row that may match it.
    pub(super) fn look_up(&self, spec: &JoinSpec, batch: &RecordBatch) -> Result<Vec<u32>> {
        let keys = pick(batch, &spec.probe_keys());
        if let (Some([field]), [key]) = (self.packing.as_deref(), &keys[..])
            && !field.holds_null
            && let Some(words) = Words::of(key)
        {
            let codes = words
                .values
                .iter()
                .map(|value| value.wrapping_sub(field.low) as u64);
            let mut heads = self.index.look_up(codes);
            words.for_each_null(|row| heads[row] = NO_ROW);
            return Ok(heads);
        }
        let codes = codes(spec, self.packing.as_deref(), &keys, batch.num_rows())?;
        Ok(self.index.look_up(codes.into_iter()))
    }

    /// Compare a build row with a row of `batch`. There are none if codes are exact.
    pub(super) fn comparators(
        &self,
        spec: &JoinSpec,
        batch: &RecordBatch,
    ) -> Result<Vec<DynComparator>> {
        let keys = self
            .keys
            .iter()
            .zip(&spec.keys)
            .filter(|_| self.packing.is_none());
        let comparator = |(built, key): (&ArrayRef, &JoinKey)| {
            let probing = normalize_float_zero(batch.column(key.probe));
            Ok(make_comparator(built, &probing, SortOptions::default())?)
        };
        keys.map(comparator).collect()
    }

    #[inline]
    pub(super) fn is_matched(&self, row: u32) -> bool {
        self.matched[row as usize].load(Relaxed)
    }

    #[inline]
    pub(super) fn set_matched(&self, row: u32) {
        // A store would take the cache line from the other cores.
        if !self.is_matched(row) {
            self.matched[row as usize].store(true, Relaxed);
        }
    }
}

/// The fields and the largest code, if the keys fit one.
fn packing(spec: &JoinSpec, keys: &[ArrayRef]) -> Option<(Vec<Field>, u64)> {
    let (mut fields, mut codes) = (Vec::new(), 1u64);
    for (values, key) in keys.iter().zip(&spec.keys).rev() {
        let words = Words::of(values)?;
        let (low, high) = words.bounds().unwrap_or((0, 0));
        let field = Field {
            low,
            span: high.abs_diff(low),
            multiplier: codes,
            holds_null: key.nulls_match && words.nulls.is_some(),
        };
        codes = codes.checked_mul(field.span.checked_add(1 + u64::from(field.holds_null))?)?;
        fields.insert(0, field);
    }
    Some((fields, codes - 1))
}

fn codes(
    spec: &JoinSpec,
    packing: Option<&[Field]>,
    keys: &[ArrayRef],
    rows: usize,
) -> Result<Vec<u64>> {
    let Some(fields) = packing else {
        let mut codes = hash_rows(keys, rows, HASH_SEED)?;
        codes.iter_mut().for_each(|code| *code >>= 1);
        let strict = keys
            .iter()
            .zip(&spec.keys)
            .filter(|(_, key)| !key.nulls_match);
        for nulls in strict.filter_map(|(values, _)| values.logical_nulls()) {
            (!nulls.inner())
                .set_indices()
                .for_each(|row| codes[row] = NO_CODE);
        }
        return Ok(codes);
    };
    let mut codes = vec![0u64; rows];
    for (values, field) in keys.iter().zip(fields) {
        let words = Words::of(values)
            .ok_or_else(|| internal_datafusion_err!("join keys differ in type"))?;
        let part = |value: &i64| match value.wrapping_sub(field.low) as u64 {
            offset if offset <= field.span => offset * field.multiplier,
            _ => NO_CODE,
        };
        let mut parts: Vec<u64> = words.values.iter().map(part).collect();
        let null = if field.holds_null {
            (field.span + 1) * field.multiplier
        } else {
            NO_CODE
        };
        words.for_each_null(|row| parts[row] = null);
        for (code, part) in codes.iter_mut().zip(parts) {
            *code = code.saturating_add(part);
        }
    }
    Ok(codes)
}
