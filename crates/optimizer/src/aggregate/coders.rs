//! Gives the values of one key small numbers, so that all keys of a row fit one word.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, UInt32Type};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use crate::words::{Words, is_word, test_each};

pub(super) fn interner(types: &[DataType]) -> Result<Box<dyn GroupValues>> {
    let fields: Vec<_> = types
        .iter()
        .map(|data_type| Field::new("", data_type.clone(), true))
        .collect();
    new_group_values(Arc::new(Schema::new(fields)), &GroupOrdering::None)
}

/// A key's place in the packed word. Its number there is its value less `base`, and 0 for NULL.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Place {
    pub(super) base: i64,
    pub(super) bits: u32,
    pub(super) shift: u32,
}

impl Place {
    #[inline]
    pub(super) fn number(self, packed: u64) -> u64 {
        packed >> self.shift & ((1 << self.bits) - 1)
    }
}

pub(super) struct Coder {
    data_type: DataType,
    /// Turns values that are not integers into integers.
    interner: Option<Box<dyn GroupValues>>,
    /// Of the integers so far.
    pub(super) bounds: Option<(i64, i64)>,
    pub(super) place: Place,
}

impl Coder {
    pub(super) fn new(data_type: &DataType) -> Result<Self> {
        let needs_interner = !is_word(data_type);
        Ok(Self {
            data_type: data_type.clone(),
            interner: needs_interner
                .then(|| interner(std::slice::from_ref(data_type)))
                .transpose()?,
            bounds: None,
            place: Place::default(),
        })
    }

    /// The values as integers, which the bounds are widened to hold.
    pub(super) fn admit(&mut self, values: &ArrayRef) -> Result<Words> {
        let Some(interner) = &mut self.interner else {
            let words = Words::of(values)
                .ok_or_else(|| internal_datafusion_err!("a key changed its type"))?;
            self.bounds = match (self.bounds, words.bounds()) {
                (Some(old), Some(new)) => Some((old.0.min(new.0), old.1.max(new.1))),
                (old, new) => old.or(new),
            };
            return Ok(words);
        };
        let mut intern = |values: ArrayRef| {
            let mut ids = Vec::new();
            interner.intern(&[values], &mut ids)?;
            Result::<Vec<i64>>::Ok(ids.into_iter().map(|id| id as i64).collect())
        };
        let ids = match values.as_dictionary_opt::<UInt32Type>() {
            Some(coded) if (1..=4 * coded.len()).contains(&coded.values().len()) => {
                let entries = intern(coded.values().clone())?;
                let last = entries.len() - 1;
                let codes = coded.keys().values().iter();
                let mut ids: Vec<_> = codes
                    .map(|code| entries[last.min(*code as usize)])
                    .collect();
                if let Some(nulls) = coded.nulls().filter(|nulls| nulls.null_count() > 0) {
                    let null = intern(new_null_array(&self.data_type, 1))?[0];
                    (!nulls.inner())
                        .set_indices()
                        .for_each(|row| ids[row] = null);
                }
                ids
            }
            _ => intern(cast(values, &self.data_type)?)?,
        };
        self.bounds = Some((0, interner.len() as i64 - 1));
        Ok(Words {
            values: ids.into(),
            nulls: None,
        })
    }

    /// A place that holds the bounds, with room for them to grow. `None` if no word would.
    pub(super) fn fitting_place(&self) -> Option<Place> {
        let Some((low, high)) = self.bounds else {
            return Some(self.place);
        };
        let number = |value: i64| value.wrapping_sub(self.place.base) as u64;
        if 1 <= number(low) && number(low) <= number(high) && number(high) >> self.place.bits == 0 {
            return Some(self.place);
        }
        let numbers = high.abs_diff(low).checked_add(2)?;
        let size = numbers
            .checked_add(numbers / 8)?
            .checked_next_power_of_two()?;
        let below = if self.interner.is_some() {
            0
        } else {
            (size - numbers) / 2
        };
        let base = low.wrapping_sub(1).wrapping_sub_unsigned(below);
        Some(Place {
            base,
            bits: size.ilog2(),
            shift: 0,
        })
    }

    /// The key's values in each of `packed`.
    pub(super) fn decode(&mut self, packed: &[u64]) -> Result<ArrayRef> {
        let place = self.place;
        let values = packed
            .iter()
            .map(|packed| place.base.wrapping_add_unsigned(place.number(*packed)));
        if let Some(interner) = &mut self.interner {
            let ids = UInt64Array::from_iter_values(values.map(|id| id as u64));
            return Ok(take(&interner.emit(EmitTo::All)?[0], &ids, None)?);
        }
        let known = test_each(packed, |packed| place.number(packed) != 0);
        let nulls = Some(NullBuffer::new(known)).filter(|nulls| nulls.null_count() > 0);
        Words {
            values: values.collect(),
            nulls,
        }
        .into_array(&self.data_type)
    }

    pub(super) fn is_interned(&self) -> bool {
        self.interner.is_some()
    }

    pub(super) fn bytes(&self) -> usize {
        self.interner.as_ref().map_or(0, |interner| interner.size())
    }
}
