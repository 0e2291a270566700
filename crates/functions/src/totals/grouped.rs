//! Exact totals of many groups at once.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, AsArray, BooleanArray, Decimal128Array, PrimitiveArray,
    UInt64Array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{Decimal128Type, DecimalType, UInt64Type, i256};
use datafusion::common::Result;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::NullState;

use super::exact::Exact;
use crate::arithmetic::overflow;

/// A sum that reports overflow without branching.
pub(super) trait Summand: ArrowNativeTypeOp {
    fn add_reporting(self, other: Self) -> (Self, bool);
}

impl Summand for i128 {
    fn add_reporting(self, other: Self) -> (Self, bool) {
        self.overflowing_add(other)
    }
}

impl Summand for i256 {
    fn add_reporting(self, other: Self) -> (Self, bool) {
        (self.wrapping_add(other), self.checked_add(other).is_none())
    }
}

pub(super) struct GroupedTotals<T: DecimalType> {
    exact: Exact,
    sums: Vec<T::Native>,
    /// Empty unless the total is an average.
    counts: Vec<u64>,
    seen: NullState,
}

impl<T: DecimalType<Native: Summand> + Send> GroupedTotals<T> {
    pub(super) fn new(exact: Exact) -> Self {
        Self {
            exact,
            sums: Vec::new(),
            counts: Vec::new(),
            seen: NullState::new(),
        }
    }

    fn add(
        &mut self,
        terms: &ArrayRef,
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
        count_each: bool,
    ) -> Result<()> {
        self.sums.resize(group_count, T::Native::ZERO);
        self.counts
            .resize(if self.exact.counts() { group_count } else { 0 }, 0);
        let (sums, counts) = (self.sums.as_mut_slice(), self.counts.as_mut_slice());
        let mut overflowed = false;
        self.seen.accumulate(
            groups,
            terms.as_primitive::<T>(),
            filter,
            group_count,
            |group, term| {
                let (sum, carried) = sums[group].add_reporting(term);
                sums[group] = sum;
                overflowed |= carried;
                if count_each {
                    counts[group] += 1;
                }
            },
        );
        if overflowed {
            Err(overflow().into())
        } else {
            Ok(())
        }
    }

    fn take(&mut self, emit_to: EmitTo) -> (ArrayRef, Vec<u64>) {
        let sums = emit_to.take_needed(&mut self.sums);
        let sums = PrimitiveArray::<T>::new(sums.into(), self.seen.build(emit_to));
        let counts = if self.exact.counts() {
            emit_to.take_needed(&mut self.counts)
        } else {
            Vec::new()
        };
        (Arc::new(sums.with_data_type(self.exact.sum_type())), counts)
    }

    fn state_of(&self, sums: ArrayRef, counts: impl FnOnce() -> Vec<u64>) -> Vec<ArrayRef> {
        match self.exact.counts() {
            true => vec![sums, Arc::new(UInt64Array::from(counts()))],
            false => vec![sums],
        }
    }
}

/// The sum and the count of each of a few groups. `None` unless the terms are small and never NULL.
///
/// Neighbouring rows mostly add to the same few places, and each would wait for the one before. So
/// they take turns at several, where one word holds both a sum and a count.
fn subtotals(
    terms: &ArrayRef,
    groups: &[usize],
    group_count: usize,
) -> Option<(Vec<i128>, Vec<u64>)> {
    const MOST_GROUPS: usize = 64;
    const LANES: usize = 4;
    const COUNT_BITS: u32 = 9;
    const TERM_BITS: u32 = 63 - 2 * COUNT_BITS;
    let terms = terms
        .as_primitive_opt::<Decimal128Type>()
        .filter(|terms| terms.null_count() == 0)?
        .values();
    if group_count > MOST_GROUPS || terms.len() < MOST_GROUPS * LANES {
        return None;
    }
    let (mut sums, mut counts, mut large) = (vec![0; group_count], vec![0; group_count], 0);
    let stretch = LANES * ((1 << COUNT_BITS) - 1);
    for (terms, groups) in terms.chunks(stretch).zip(groups.chunks(stretch)) {
        let mut lanes = [[0i64; LANES]; MOST_GROUPS];
        for (row, (term, group)) in terms.iter().zip(groups).enumerate() {
            large |= term.wrapping_add(1 << TERM_BITS) as u128;
            let lane = &mut lanes[group % MOST_GROUPS][row % LANES];
            *lane = lane.wrapping_add((*term as i64) << COUNT_BITS | 1);
        }
        for (group, lanes) in lanes[..group_count].iter().enumerate() {
            sums[group] += lanes
                .iter()
                .map(|lane| i128::from(lane >> COUNT_BITS))
                .sum::<i128>();
            counts[group] += lanes
                .iter()
                .map(|lane| *lane as u64 % (1 << COUNT_BITS))
                .sum::<u64>();
        }
    }
    (large >> (TERM_BITS + 1) == 0).then_some((sums, counts))
}

impl<T: DecimalType<Native: Summand> + Send> GroupsAccumulator for GroupedTotals<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        let terms = self.exact.terms(&values[0])?;
        if filter.is_none()
            && let Some((sums, counts)) = subtotals(&terms, groups, group_count)
        {
            let present: Vec<_> = (0..group_count)
                .filter(|group| counts[*group] > 0)
                .collect();
            let sums = Decimal128Array::from_iter_values(present.iter().map(|group| sums[*group]));
            let state = self.state_of(Arc::new(sums), || {
                present.iter().map(|group| counts[*group]).collect()
            });
            return self.merge_batch(&state, &present, group_count);
        }
        self.add(&terms, groups, filter, group_count, self.exact.counts())
    }

    fn merge_batch(
        &mut self,
        state: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.add(&state[0], groups, None, group_count, false)?;
        if let Some(counts) = state.get(1) {
            for (group, count) in groups
                .iter()
                .zip(counts.as_primitive::<UInt64Type>().values())
            {
                self.counts[*group] += count;
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let (sums, counts) = self.take(emit_to);
        Ok(self.exact.finish(sums, &counts)?)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        let (sums, counts) = self.take(emit_to);
        Ok(self.state_of(sums, || counts))
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let terms = self.exact.terms(&values[0])?;
        let passed = filter.map(|filter| match filter.nulls() {
            Some(known) => NullBuffer::new(filter.values() & known.inner()),
            None => NullBuffer::new(filter.values().clone()),
        });
        let nulls = NullBuffer::union(terms.nulls(), passed.as_ref());
        let sums = PrimitiveArray::<T>::new(terms.as_primitive::<T>().values().clone(), nulls);
        let sums: ArrayRef = Arc::new(sums.with_data_type(self.exact.sum_type()));
        Ok(self.state_of(sums.clone(), || {
            (0..sums.len())
                .map(|row| sums.is_valid(row).into())
                .collect()
        }))
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<T::Native>()
            + self.counts.capacity() * size_of::<u64>()
            + self.seen.size()
    }
}
