//! Joins the few rows that blends give, one table after another.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::{SortOptions, take_arrays};
use datafusion::arrow::datatypes::{ArrowPrimitiveType, Int32Type, Int64Type, UInt32Type};
use datafusion::common::ScalarValue;
use plaitdb_storage::Keys;
use plaitdb_tables::{BlendRead, Formula, Statement, Step, keep_where};
use smallvec::SmallVec;

use super::read::{Limit, arranged};
use crate::statements::unnamed_rows;

/// Joining more rows than this takes longer than planning.
const MOST_ROWS: usize = 16_384;

pub(super) struct Joiner {
    pub reads: Vec<BlendRead>,
    pub steps: Vec<JoinStep>,
    pub sort: Vec<(usize, SortOptions)>,
    pub limit: Limit,
}

/// Adds some columns of one table to the rows so far.
pub(super) struct JoinStep {
    pub read: usize,
    pub source: usize,
    pub columns: Vec<usize>,
    /// Whether a row without a match stays.
    pub is_optional: bool,
    /// Positions among the earlier columns and among its own, which must be equal.
    pub keys: Vec<(usize, usize)>,
    /// What else a match must meet, if it is optional.
    pub on: Vec<Formula>,
    pub filters: Vec<Formula>,
}

/// Positions of rows on the two sides.
type Matches = (Vec<u32>, Vec<u32>);

impl Joiner {
    /// There is at least one column. `None` if the statement is one for the long path after all.
    pub(super) fn rows(
        &self,
        statement: &Statement,
        inputs: &[ScalarValue],
    ) -> Step<Option<Vec<ArrayRef>>> {
        let Some(counts) = self.limit.counts(inputs) else {
            return Ok(None);
        };
        let found = self
            .reads
            .iter()
            .map(|read| read.rows(statement, inputs, MOST_ROWS));
        let Some(found) = found.collect::<Step<Option<SmallVec<[_; 1]>>>>()? else {
            return Ok(None);
        };
        let mut rows = Vec::new();
        for step in &self.steps {
            let own =
                self.reads[step.read].columns_of(&found[step.read], step.source, &step.columns);
            rows = match rows.is_empty() {
                true => own,
                false => match step.join(rows, &own, inputs)? {
                    Some(joined) => joined,
                    None => return Ok(None),
                },
            };
            if !step.filters.is_empty() {
                rows = keep_where(unnamed_rows(rows)?, &step.filters, inputs)?
                    .into_parts()
                    .1;
            }
        }
        Ok(Some(arranged(rows, &self.sort, counts)?))
    }
}

impl JoinStep {
    fn join(
        &self,
        mut left: Vec<ArrayRef>,
        right: &[ArrayRef],
        inputs: &[ScalarValue],
    ) -> Step<Option<Vec<ArrayRef>>> {
        let Some(mut matches) = self.equal_keys(&left, right)? else {
            return Ok(None);
        };
        if !self.on.is_empty() {
            matches = self.meeting_conditions(&left, right, matches, inputs)?;
        }
        let (mut kept, count) = (matches.0, left[0].len() as u32);
        let unmatched: Vec<u32> = (0..count)
            .filter(|row| self.is_optional && kept.binary_search(row).is_err())
            .collect();
        let partners: UInt32Array = match unmatched.is_empty() {
            true => matches.1.into(),
            false => matches
                .1
                .into_iter()
                .map(Some)
                .chain(unmatched.iter().map(|_| None))
                .collect(),
        };
        kept.extend(unmatched);
        if !kept.iter().copied().eq(0..count) {
            left = take_arrays(&left, &UInt32Array::from(kept), None)?;
        }
        left.extend(take_arrays(right, &partners, None)?);
        Ok(Some(left))
    }

    /// In the order of the left rows. `None` if they are too many.
    fn equal_keys(&self, left: &[ArrayRef], right: &[ArrayRef]) -> Step<Option<Matches>> {
        let (own, other): (SmallVec<[_; 2]>, SmallVec<[_; 2]>) = self
            .keys
            .iter()
            .map(|(earlier, own)| (left[*earlier].clone(), right[*own].clone()))
            .unzip();
        if let ([own], [other]) = (&own[..], &other[..])
            && let Some(matches) = equal_integers::<Int32Type>(own, other)
                .or_else(|| equal_integers::<Int64Type>(own, other))
        {
            return Ok(matches);
        }
        let (own_keys, other_keys) = (Keys::encode(&own)?, Keys::encode(&other)?);
        let own = (0..left[0].len()).map(|row| {
            own.iter()
                .all(|part| part.is_valid(row))
                .then(|| key_at(&own_keys, row))
        });
        Ok(matching(
            own,
            (0..right[0].len()).map(|row| Some(key_at(&other_keys, row))),
        ))
    }

    fn meeting_conditions(
        &self,
        left: &[ArrayRef],
        right: &[ArrayRef],
        matches: Matches,
        inputs: &[ScalarValue],
    ) -> Step<Matches> {
        let positions =
            [matches.0, matches.1].map(|side| Arc::new(UInt32Array::from(side)) as ArrayRef);
        let pairs = [
            take_arrays(left, &positions[0], None)?,
            take_arrays(right, &positions[1], None)?,
            positions.to_vec(),
        ]
        .concat();
        let kept = keep_where(unnamed_rows(pairs)?, &self.on, inputs)?;
        let side = |from_end: usize| {
            kept.column(kept.num_columns() - from_end)
                .as_primitive::<UInt32Type>()
                .values()
                .to_vec()
        };
        Ok((side(2), side(1)))
    }
}

/// `None` unless both are of that type. They need no encoding to be compared.
fn equal_integers<T: ArrowPrimitiveType<Native: Ord>>(
    left: &ArrayRef,
    right: &ArrayRef,
) -> Option<Option<Matches>> {
    Some(matching(
        left.as_primitive_opt::<T>()?.iter(),
        right.as_primitive_opt::<T>()?.iter(),
    ))
}

fn matching<K: Ord>(
    left: impl ExactSizeIterator<Item = Option<K>>,
    right: impl ExactSizeIterator<Item = Option<K>>,
) -> Option<Matches> {
    let mut sorted = Vec::with_capacity(right.len());
    sorted.extend(right.zip(0u32..).filter_map(|(key, row)| Some((key?, row))));
    sorted.sort_unstable();
    let mut matches = (
        Vec::with_capacity(left.len()),
        Vec::with_capacity(left.len()),
    );
    for (key, row) in left.zip(0u32..).filter_map(|(key, row)| Some((key?, row))) {
        let from_first = &sorted[sorted.partition_point(|(other, _)| *other < key)..];
        matches.extend(
            from_first
                .iter()
                .take_while(|(other, _)| *other == key)
                .map(|(_, partner)| (row, *partner)),
        );
        if matches.0.len() > MOST_ROWS {
            return None;
        }
    }
    Some(matches)
}

/// Without a key column, all rows match.
fn key_at(keys: &Keys, row: usize) -> &[u8] {
    if keys.is_empty() { &[] } else { keys.get(row) }
}
