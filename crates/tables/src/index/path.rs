//! A way through one index: values for its leading columns, and bounds on the next.

use datafusion::common::{Result, ScalarValue};
use plaitdb_storage::{Datum, Direction, KeyRange, Keys, TableView};

use super::conditions::{Condition, Conditions, Test, is_ordered_as_key};
use crate::catalog::{IndexDefinition, IndexKind, TableDefinition};
use crate::error::SqlResult;
use crate::formula::{Formula, datum_of};

/// Lists on several columns multiply, so past this many ranges no more columns are used.
const MOST_RANGES: usize = 4096;
/// Estimates look at no more ranges than this.
const SAMPLED_RANGES: usize = 16;

#[derive(Clone, Debug)]
pub struct IndexPath {
    pub(super) index: IndexDefinition,
    equal: Vec<Condition>,
    bounds: Vec<Condition>,
}

/// Some entries of an index.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(super) enum Span {
    /// A whole key of a unique index.
    Point(Vec<u8>),
    Range(KeyRange),
}

impl IndexPath {
    pub fn new(index: &IndexDefinition, conditions: &Conditions) -> Self {
        let (mut equal, mut bounds, mut ranges) = (Vec::new(), Vec::new(), 1usize);
        for &column in &index.columns {
            let choices = conditions
                .on(column)
                .filter_map(|condition| Some((value_count(condition)?, condition)));
            match choices.min_by_key(|(count, _)| *count) {
                Some((count, condition))
                    if ranges == 1 || count == 1 || ranges.saturating_mul(count) <= MOST_RANGES =>
                {
                    ranges = ranges.saturating_mul(count);
                    equal.push(condition.clone());
                }
                _ => {
                    bounds.extend(
                        conditions
                            .on(column)
                            .filter(|bound| value_count(bound).is_none())
                            .cloned(),
                    );
                    break;
                }
            }
        }
        Self {
            index: index.clone(),
            equal,
            bounds,
        }
    }

    /// Whether it leaves out any entry with a value.
    pub fn is_bounded(&self) -> bool {
        !self.equal.is_empty()
            || self
                .bounds
                .iter()
                .any(|bound| !matches!(bound.test, Test::IsNotNull))
    }

    /// How many of the index's columns it has values for.
    pub fn fixed_columns(&self) -> usize {
        self.equal.len()
    }

    /// Whether the values that it fixes say which worker has the rows.
    pub fn leads_to_one_shard(&self, table: &TableDefinition) -> bool {
        table.keeps_together(&self.index.columns[..self.equal.len()])
    }

    /// As through an index of `columns`, if `conditions` fix them all.
    fn fixing(columns: &[usize], conditions: &Conditions) -> Option<Self> {
        Some(Self::new(&plain_index(columns), conditions))
            .filter(|path| path.equal.len() == columns.len())
    }

    /// The same, if they list values for them, among which is no NULL.
    pub(crate) fn listing(columns: &[usize], conditions: &Conditions) -> Option<Self> {
        let mut path = Self::fixing(columns, conditions)?;
        // Its spans are then points, which are quicker to make.
        path.index.kind = IndexKind::Unique;
        path.has_unique_keys().then_some(path)
    }

    /// Of a path that fixes all its columns, ascending.
    pub(crate) fn keys(&self, parameters: &[ScalarValue]) -> Result<Vec<Vec<u8>>> {
        let key = |span| match span {
            Span::Point(key) | Span::Range(KeyRange { low: key, .. }) => key,
        };
        Ok(self.spans(parameters)?.into_iter().map(key).collect())
    }

    pub(crate) fn over_column(column: usize, conditions: &Conditions) -> Self {
        Self::new(&plain_index(&[column]), conditions)
    }

    /// The ranges, ascending, of the keys of one column that can pass. `None` if all can.
    pub(crate) fn ranges_of(
        column: usize,
        conditions: &Conditions,
        parameters: &[ScalarValue],
    ) -> Result<Option<Vec<KeyRange>>> {
        let path = Self::over_column(column, conditions);
        let range = |span| match span {
            Span::Point(key) => KeyRange::starting_with(&key),
            Span::Range(range) => range,
        };
        path.is_bounded()
            .then(|| Ok(path.spans(parameters)?.into_iter().map(range).collect()))
            .transpose()
    }

    /// The most [`Self::keys`] that it can have.
    pub(crate) fn key_count(&self) -> usize {
        self.equal
            .iter()
            .filter_map(value_count)
            .fold(1, usize::saturating_mul)
    }

    /// Whether it is likely to find fewer rows than those with given values in `columns`.
    pub(crate) fn is_narrower_than(&self, columns: &[usize]) -> bool {
        let is_other = |condition: &Condition| !columns.contains(&condition.subject.column);
        let goes_further = self.index.columns.starts_with(columns)
            && self.equal.iter().chain(&self.bounds).any(is_other);
        goes_further || (self.has_unique_keys() && self.equal.iter().any(is_other))
    }

    /// All keys that matching rows can have in `columns`, if `conditions` list them.
    pub(crate) fn keys_over(columns: &[usize], conditions: &Conditions) -> Option<Vec<Vec<u8>>> {
        Self::fixing(columns, conditions)?.keys(&[]).ok()
    }

    /// Whether it names each row that it finds by a unique key.
    pub fn has_unique_keys(&self) -> bool {
        self.index.is_unique()
            && self.equal.len() == self.index.columns.len()
            && self
                .equal
                .iter()
                .all(|condition| matches!(condition.test, Test::In(_)))
    }

    /// Whether every row that it finds passes the filter at that position.
    pub fn answers(&self, filter: usize) -> bool {
        self.equal
            .iter()
            .chain(&self.bounds)
            .any(|condition| condition.filter == Some(filter))
    }

    /// The direction in which it gives rows in the order of `keys`: each a column, whether it
    /// descends, and whether NULLs come first.
    pub fn direction_for(
        &self,
        table: &TableDefinition,
        keys: &[(usize, bool, bool)],
    ) -> Option<Direction> {
        let is_fixed = |column: usize| {
            (self.equal.iter()).any(|condition| {
                condition.subject.column == column && value_count(condition) == Some(1)
            })
        };
        let mut columns = self
            .index
            .columns
            .iter()
            .filter(|column| !is_fixed(**column));
        let mut descends = None;
        for &(column, descending, nulls_first) in keys {
            let definition = table.columns().get(column)?;
            let data_type = definition.sql_type.arrow();
            if !is_ordered_as_key(&data_type) || (data_type.is_floating() && keys.len() > 1) {
                return None;
            }
            if is_fixed(column) {
                continue;
            }
            let Some(next) = columns.next() else {
                // No two rows tie on a unique key, so later keys decide nothing.
                let is_total = self.index.is_unique()
                    && self.index.columns.iter().all(|key| {
                        table
                            .columns()
                            .get(*key)
                            .is_some_and(|column| !column.nullable)
                    });
                is_total.then_some(())?;
                break;
            };
            let has_nulls = definition.nullable
                && self
                    .bounds
                    .iter()
                    .all(|bound| bound.subject.column != column);
            if *next != column
                || *descends.get_or_insert(descending) != descending
                || (has_nulls && nulls_first != descending)
            {
                return None;
            }
        }
        Some(if descends == Some(true) {
            Direction::Backward
        } else {
            Direction::Forward
        })
    }

    /// In key order, and apart from each other.
    pub(super) fn spans(&self, parameters: &[ScalarValue]) -> Result<Vec<Span>> {
        if let (
            [
                Condition {
                    test: Test::In(values),
                    subject,
                    ..
                },
            ],
            true,
        ) = (&self.equal[..], self.has_unique_keys())
            && let [value] = &values[..]
        {
            // The commonest read of all is spared the lists below.
            let mut key = Vec::with_capacity(32);
            return Ok(
                if put_equal(&*value.value(parameters)?, subject.factor, &mut key)? {
                    vec![Span::Point(key)]
                } else {
                    Vec::new()
                },
            );
        }
        let mut prefixes = vec![Vec::with_capacity(16)];
        for condition in &self.equal {
            let factor = condition.subject.factor;
            match &condition.test {
                Test::In(values) if values.len() == 1 => {
                    let value = values[0].value(parameters)?;
                    for mut prefix in std::mem::take(&mut prefixes) {
                        if put_equal(&value, factor, &mut prefix)? {
                            prefixes.push(prefix);
                        }
                    }
                }
                Test::In(values) => {
                    let mut parts = Vec::new();
                    for value in values {
                        let mut part = Vec::new();
                        if put_equal(&*value.value(parameters)?, factor, &mut part)? {
                            parts.push(part);
                        }
                    }
                    parts.sort_unstable();
                    parts.dedup();
                    let extended = prefixes.iter().flat_map(|prefix| {
                        parts.iter().map(move |part| [&prefix[..], part].concat())
                    });
                    prefixes = extended.collect();
                }
                _ => prefixes
                    .iter_mut()
                    .for_each(|prefix| Keys::put(Datum::Null, prefix)),
            }
        }
        if self.has_unique_keys() {
            return Ok(prefixes.into_iter().map(Span::Point).collect());
        }
        let mut spans = Vec::with_capacity(prefixes.len());
        for prefix in prefixes {
            spans.extend(self.range(&prefix, parameters)?.map(Span::Range));
        }
        Ok(spans)
    }

    fn range(&self, prefix: &[u8], parameters: &[ScalarValue]) -> Result<Option<KeyRange>> {
        let mut range = KeyRange::starting_with(prefix);
        if self.bounds.is_empty() {
            return Ok(Some(range));
        }
        // NULL sorts last, and passes no bound.
        let mut high = prefix.to_vec();
        Keys::put(Datum::Null, &mut high);
        for bound in &self.bounds {
            let (value, is_included, is_low) = match &bound.test {
                Test::Above(value, is_included) => (value, *is_included, true),
                Test::Below(value, is_included) => (value, *is_included, false),
                _ => continue,
            };
            let Some(edge) = edge(
                prefix,
                value,
                bound.subject.factor,
                is_included,
                is_low,
                parameters,
            )?
            else {
                return Ok(None);
            };
            match is_low {
                true => range.low = range.low.max(edge),
                false => high = high.min(edge),
            }
        }
        range.high = Some(high);
        Ok(Some(range).filter(|range| !range.is_empty()))
    }

    /// About how many rows it finds, and in how many places.
    pub fn estimate(&self, view: &TableView, parameters: &[ScalarValue]) -> Result<(f64, usize)> {
        let spans = self.spans(parameters)?;
        let (mut rows, mut sampled) = (0, 0usize);
        for span in spans
            .iter()
            .step_by(spans.len().div_ceil(SAMPLED_RANGES).max(1))
        {
            sampled += 1;
            rows += match span {
                Span::Point(_) => 1,
                Span::Range(range) => view.index_estimate(self.index.id(), range).sql()?,
            };
        }
        Ok((
            rows as f64 * spans.len() as f64 / sampled.max(1) as f64,
            spans.len(),
        ))
    }
}

fn plain_index(columns: &[usize]) -> IndexDefinition {
    IndexDefinition::new(String::new(), IndexKind::Plain, columns.to_vec())
}

fn value_count(condition: &Condition) -> Option<usize> {
    match &condition.test {
        Test::In(values) => Some(values.len()),
        Test::IsNull => Some(1),
        _ => None,
    }
}

/// Appends the stored value that widens to `value`. Returns false if none does.
pub(super) fn put_equal(value: &ScalarValue, factor: i128, key: &mut Vec<u8>) -> Result<bool> {
    match datum_of(value) {
        Some(Datum::Null) => return Ok(false),
        Some(Datum::Integer(number)) if factor != 1 => match number % factor {
            0 => Keys::put(Datum::Integer(number / factor), key),
            _ => return Ok(false),
        },
        Some(simple) => Keys::put(simple, key),
        None => key.extend_from_slice(Keys::encode(&[value.to_array()?]).sql()?.get(0)),
    }
    Ok(true)
}

/// The first key inside a low bound, or outside a high one. `None` if the bound is NULL.
fn edge(
    prefix: &[u8],
    value: &Formula,
    factor: i128,
    is_included: bool,
    is_low: bool,
    parameters: &[ScalarValue],
) -> Result<Option<Vec<u8>>> {
    let (value, mut key) = (value.value(parameters)?, prefix.to_vec());
    let mut is_past_value = is_low != is_included;
    match datum_of(&value) {
        Some(Datum::Integer(number)) => {
            is_past_value |= number % factor != 0;
            Keys::put(Datum::Integer(number.div_euclid(factor)), &mut key);
        }
        _ if !put_equal(&value, factor, &mut key)? => return Ok(None),
        Some(Datum::Float32(_) | Datum::Float64(_)) => is_past_value = !is_low,
        _ => {}
    }
    Ok(if is_past_value {
        KeyRange::starting_with(&key).high
    } else {
        Some(key)
    })
}
