//! Which maps a scan wants, as ranges of each part's encoding.

use std::ops::Bound;

use datafusion::common::ScalarValue;
use plaitdb_functions::Error;
use plaitdb_storage::{Datum, KeyRange, Keys};

use super::key::{Encoded, Part, encoded};
use crate::index::{Conditions, IndexPath};

/// A value and its prefix in a key agree in this much of their encodings.
const SHARED_BYTES: usize = 60;

/// The default passes all maps.
#[derive(Clone, Debug, Default)]
pub struct MapFilter {
    /// For each part. They ascend. Those of the value pass the prefix of any value that is wanted.
    ranges: [Option<Vec<KeyRange>>; 4],
    values: Option<Vec<KeyRange>>,
}

fn after(prefix: &[u8]) -> Option<Vec<u8>> {
    KeyRange::starting_with(prefix).high
}

/// The first range that does not end at or below `part`.
fn next_range<'a>(ranges: &'a [KeyRange], part: &[u8]) -> Option<&'a KeyRange> {
    ranges
        .get(ranges.partition_point(|range| range.high.as_deref().is_some_and(|high| high <= part)))
}

fn contains(ranges: &[KeyRange], part: &[u8]) -> bool {
    next_range(ranges, part).is_some_and(|range| *range.low <= *part)
}

fn between([low, high]: [Bound<Datum>; 2]) -> Vec<KeyRange> {
    let low = match low {
        Bound::Included(value) => encoded(value),
        Bound::Excluded(value) => after(&encoded(value)).unwrap_or_default(),
        Bound::Unbounded => Vec::new(),
    };
    let high = match high {
        Bound::Included(value) => after(&encoded(value)),
        Bound::Excluded(value) => Some(encoded(value)),
        Bound::Unbounded => None,
    };
    Vec::from_iter(Some(KeyRange { low, high }).filter(|range| !range.is_empty()))
}

impl MapFilter {
    /// It may pass more than they do.
    pub fn of(conditions: &Conditions, parameters: &[ScalarValue]) -> Result<Self, Error> {
        let mut filter = Self::default();
        for part in [Part::Row, Part::Column, Part::Time, Part::Value] {
            if let Some(ranges) = IndexPath::ranges_of(part as usize, conditions, parameters)? {
                filter.set(part, ranges);
            }
        }
        Ok(filter)
    }

    /// Whether all maps that [`Self::of`] passes meet the condition at this position.
    pub fn answers(conditions: &Conditions, position: usize) -> bool {
        (0..4)
            .map(|column| IndexPath::over_column(column, conditions))
            .any(|path| path.is_bounded() && path.answers(position))
    }

    fn set(&mut self, part: Part, ranges: Vec<KeyRange>) {
        if part != Part::Value {
            self.ranges[part as usize] = Some(ranges);
            return;
        }
        let hull = ranges
            .first()
            .zip(ranges.last())
            .map(|(first, last)| KeyRange {
                low: first.low[..first.low.len().min(SHARED_BYTES)].to_vec(),
                high: last.high.clone().and_then(|high| {
                    if high.len() <= SHARED_BYTES {
                        Some(high)
                    } else {
                        after(&high[..SHARED_BYTES])
                    }
                }),
            });
        (self.ranges[part as usize], self.values) = (Some(Vec::from_iter(hull)), Some(ranges));
    }

    fn with_text(mut self, part: Part, bounds: [Bound<&[u8]>; 2]) -> Self {
        if bounds != [Bound::Unbounded; 2] {
            self.set(part, between(bounds.map(|bound| bound.map(Datum::Bytes))));
        }
        self
    }

    #[must_use]
    pub fn rows(self, bounds: [Bound<&[u8]>; 2]) -> Self {
        self.with_text(Part::Row, bounds)
    }

    #[must_use]
    pub fn columns(self, bounds: [Bound<&[u8]>; 2]) -> Self {
        self.with_text(Part::Column, bounds)
    }

    #[must_use]
    pub fn values(self, bounds: [Bound<&[u8]>; 2]) -> Self {
        self.with_text(Part::Value, bounds)
    }

    #[must_use]
    pub fn times(mut self, bounds: [Bound<i64>; 2]) -> Self {
        if bounds != [Bound::Unbounded; 2] {
            self.set(
                Part::Time,
                between(bounds.map(|bound| bound.map(|time| Datum::Integer(time.into())))),
            );
        }
        self
    }

    /// Narrows it to the one label with this encoding.
    pub(super) fn fixed_to(mut self, part: Part, label: &[u8]) -> Self {
        let is_wanted = self.passes(part, label);
        self.set(
            part,
            Vec::from_iter(is_wanted.then(|| KeyRange::starting_with(label))),
        );
        self
    }

    pub(super) fn ranges(&self, part: Part) -> Option<&[KeyRange]> {
        self.ranges[part as usize].as_deref()
    }

    /// The encoding of the only label or time that passes.
    pub(super) fn fixed(&self, part: Part) -> Option<&[u8]> {
        let [
            KeyRange {
                low,
                high: Some(high),
            },
        ] = self.ranges(part).filter(|_| part != Part::Value)?
        else {
            return None;
        };
        let (whole, rest) = if part == Part::Time {
            Keys::split_integer(low)
        } else {
            Keys::split_bytes(low)
        }?;
        let ((last, start), (high_last, high_start)) = (whole.split_last()?, high.split_last()?);
        (rest.is_empty() && start == high_start && last.checked_add(1) == Some(*high_last))
            .then_some(whole)
    }

    /// Whether it names one row.
    pub fn has_one_row(&self) -> bool {
        self.fixed(Part::Row).is_some()
    }

    #[inline]
    pub(super) fn passes(&self, part: Part, encoded: &[u8]) -> bool {
        self.ranges(part)
            .is_none_or(|ranges| contains(ranges, encoded))
    }

    /// The position among `parts` of the first that fails.
    #[inline]
    pub(super) fn first_failure(&self, parts: &[Part], encoded: &Encoded) -> Option<usize> {
        parts
            .iter()
            .position(|part| !self.passes(*part, encoded[*part as usize]))
    }

    #[inline]
    pub(super) fn passes_value(&self, value: &[u8]) -> bool {
        self.values
            .as_ref()
            .is_none_or(|ranges| contains(ranges, &encoded(Datum::Bytes(value))))
    }

    /// The keys made of `parts` among which are all that pass.
    pub(super) fn span(&self, parts: &[Part]) -> KeyRange {
        let mut prefix = Vec::with_capacity(48);
        for part in parts {
            match (self.fixed(*part), self.ranges(*part)) {
                (Some(only), _) => prefix.extend_from_slice(only),
                (None, Some(ranges @ [first, ..])) => {
                    let high = ranges[ranges.len() - 1]
                        .high
                        .as_ref()
                        .map(|high| [&prefix[..], high].concat());
                    return KeyRange {
                        high: high.or_else(|| after(&prefix)),
                        low: [&prefix[..], &first.low].concat(),
                    };
                }
                (None, Some([])) => {
                    return KeyRange {
                        low: Vec::new(),
                        high: Some(Vec::new()),
                    };
                }
                (None, None) => break,
            }
        }
        KeyRange {
            high: after(&prefix),
            low: prefix,
        }
    }

    /// The least key that could pass after one that has failed at this position. `None` if none can.
    pub(super) fn skip_from(
        &self,
        parts: &[Part],
        encoded: &Encoded,
        failure: usize,
    ) -> Option<Vec<u8>> {
        let (part, prefix) = (
            parts[failure],
            parts[..failure]
                .iter()
                .flat_map(|part| encoded[*part as usize])
                .copied()
                .collect::<Vec<u8>>(),
        );
        match self
            .ranges(part)
            .and_then(|ranges| next_range(ranges, encoded[part as usize]))
        {
            Some(range) => Some([&prefix[..], &range.low].concat()),
            None => after(&prefix),
        }
    }
}
