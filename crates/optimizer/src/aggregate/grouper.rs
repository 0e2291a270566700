//! Numbers groups in the order in which they appear.
//!
//! A row's keys are packed into one word, which indexes an array if it has few bits and is hashed
//! otherwise. Keys that outgrow a word go to DataFusion's general table.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::GroupValues;

use super::coders::{Coder, Place, interner};
use crate::words::scramble;

const NO_GROUP: u32 = u32::MAX;
/// An array serves up to the first size in any case, and up to the second if groups fill this share.
const SMALL_ARRAY_BITS: u32 = 16;
const LARGEST_ARRAY_BITS: u32 = 25;
const SLOTS_PER_GROUP: usize = 16;
/// One bit is left over, so that no shift is by a whole word.
const MOST_BITS: u32 = 63;

pub(super) enum Grouper {
    Packed(Packed),
    General(Box<dyn GroupValues>, Vec<DataType>),
}

impl Grouper {
    pub(super) fn new(types: Vec<DataType>, can_pack: bool) -> Result<Self> {
        let is_plain = |data_type: &DataType| {
            !data_type.is_nested() && !matches!(data_type, DataType::Dictionary(..))
        };
        if !can_pack || !types.iter().all(is_plain) {
            return Ok(Self::General(interner(&types)?, types));
        }
        Ok(Self::Packed(Packed {
            coders: types.iter().map(Coder::new).collect::<Result<_>>()?,
            keys: Vec::new(),
            slots: Slots::Array(vec![NO_GROUP]),
        }))
    }

    /// Fills `groups` with each row's. Returns false, having added none, if the keys do not fit.
    pub(super) fn assign(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<bool> {
        match self {
            Self::Packed(packed) => packed.assign(keys, groups),
            Self::General(values, types) => {
                let keys = keys
                    .iter()
                    .zip(types)
                    .map(|(key, data_type)| cast(key, data_type));
                values
                    .intern(&keys.collect::<Result<Vec<_>, _>>()?, groups)
                    .map(|()| true)
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.keys.len(),
            Self::General(values, _) => values.len(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.bytes(),
            Self::General(values, _) => values.size(),
        }
    }

    /// The least and greatest value of a key that is an integer.
    pub(super) fn bounds(&self, key: usize) -> Option<(i64, i64)> {
        match self {
            Self::Packed(packed) => {
                packed
                    .coders
                    .get(key)
                    .filter(|coder| !coder.is_interned())?
                    .bounds
            }
            Self::General(..) => None,
        }
    }

    pub(super) fn into_keys(self) -> Result<Vec<ArrayRef>> {
        match self {
            Self::Packed(Packed {
                mut coders, keys, ..
            }) => coders.iter_mut().map(|coder| coder.decode(&keys)).collect(),
            Self::General(mut values, _) => values.emit(EmitTo::All),
        }
    }
}

pub(super) struct Packed {
    coders: Vec<Coder>,
    /// Each group's word.
    keys: Vec<u64>,
    slots: Slots,
}

enum Slots {
    Array(Vec<u32>),
    Hashed(Vec<Entry>),
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    key: u64,
    group: u32,
}

impl Packed {
    fn assign(&mut self, columns: &[ArrayRef], groups: &mut Vec<usize>) -> Result<bool> {
        let admitted = self
            .coders
            .iter_mut()
            .zip(columns)
            .map(|(coder, values)| coder.admit(values));
        let columns = admitted.collect::<Result<Vec<_>>>()?;
        let rows = columns.first().map_or(0, |words| words.values.len());
        let Some(places) = self
            .fitting_places()
            .filter(|_| self.keys.len() + rows < NO_GROUP as usize)
        else {
            return Ok(false);
        };
        let moves = self
            .coders
            .iter()
            .zip(&places)
            .any(|(coder, place)| coder.place != *place);
        if moves {
            self.repack(&places);
        }
        if moves
            || matches!(&self.slots, Slots::Hashed(entries) if (self.keys.len() + rows) * 3 > entries.len() * 2)
        {
            self.reindex(rows);
        }

        let mut words = vec![0u64; rows];
        for (column, Place { base, bits, shift }) in columns.iter().zip(places) {
            let mask = (1u64 << bits) - 1;
            for (word, value) in words.iter_mut().zip(column.values.iter()) {
                *word |= (value.wrapping_sub(base) as u64 & mask) << shift;
            }
            column.for_each_null(|row| words[row] &= !(mask << shift));
        }
        groups.clear();
        let keys = &mut self.keys;
        let mut add = |word: u64| {
            keys.push(word);
            keys.len() as u32 - 1
        };
        match &mut self.slots {
            Slots::Array(slots) => groups.extend(words.iter().map(|word| {
                let slot = &mut slots[*word as usize];
                if *slot == NO_GROUP {
                    *slot = add(*word);
                }
                *slot as usize
            })),
            Slots::Hashed(entries) => groups.extend(words.iter().map(|word| {
                let entry = find(entries, *word);
                if entry.group == NO_GROUP {
                    *entry = Entry {
                        key: *word,
                        group: add(*word),
                    };
                }
                entry.group as usize
            })),
        }
        Ok(true)
    }

    fn fitting_places(&self) -> Option<Vec<Place>> {
        let mut bits = 0;
        let place = |coder: &Coder| {
            let place = Place {
                shift: bits,
                ..coder.fitting_place()?
            };
            bits += place.bits;
            (bits <= MOST_BITS).then_some(place)
        };
        self.coders.iter().map(place).collect()
    }

    fn repack(&mut self, places: &[Place]) {
        for key in &mut self.keys {
            let moved =
                self.coders
                    .iter()
                    .zip(places)
                    .map(|(coder, new)| match coder.place.number(*key) {
                        0 => 0,
                        old => {
                            old.wrapping_add_signed(coder.place.base.wrapping_sub(new.base))
                                << new.shift
                        }
                    });
            *key = moved.fold(0, |word, part| word | part);
        }
        for (coder, place) in self.coders.iter_mut().zip(places) {
            coder.place = *place;
        }
    }

    fn reindex(&mut self, coming_rows: usize) {
        let bits: u32 = self.coders.iter().map(|coder| coder.place.bits).sum();
        let most_groups = self.keys.len() + coming_rows;
        let groups = self.keys.iter().copied().zip(0..);
        // The old slots go first, so that both are never held.
        self.slots = Slots::Array(Vec::new());
        self.slots = if bits <= SMALL_ARRAY_BITS
            || (bits <= LARGEST_ARRAY_BITS && 1 << bits <= most_groups * SLOTS_PER_GROUP)
        {
            let mut slots = vec![NO_GROUP; 1 << bits];
            groups.for_each(|(key, group)| slots[key as usize] = group);
            Slots::Array(slots)
        } else {
            let mut entries = vec![
                Entry {
                    key: 0,
                    group: NO_GROUP
                };
                (most_groups * 2).next_power_of_two().max(2)
            ];
            groups.for_each(|(key, group)| *find(&mut entries, key) = Entry { key, group });
            Slots::Hashed(entries)
        };
    }

    fn bytes(&self) -> usize {
        let slots = match &self.slots {
            Slots::Array(slots) => size_of_val(slots.as_slice()),
            Slots::Hashed(entries) => size_of_val(entries.as_slice()),
        };
        slots
            + self.keys.capacity() * size_of::<u64>()
            + self.coders.iter().map(Coder::bytes).sum::<usize>()
    }
}

/// The entry that has `key`, or else the empty one where it belongs.
#[inline]
fn find(entries: &mut [Entry], key: u64) -> &mut Entry {
    let mask = entries.len() - 1;
    let mut slot = (scramble(key) >> (mask as u64).leading_zeros()) as usize;
    while entries[slot].group != NO_GROUP && { entries[slot].key } != key {
        slot = (slot + 1) & mask;
    }
    &mut entries[slot]
}
