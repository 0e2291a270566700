//! The unit of a scan: some rows, still encoded, and a selection of those that are wanted.
//!
//! A scan narrows the selection with each filter and decodes columns last, so it never decodes a
//! value of a rejected row. Filters use the cheapest evidence there is: the chunk's statistics,
//! then its packed numbers or dictionary, and only then decoded values.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, DictionaryArray, UInt32Array, UInt64Array};
use arrow_buffer::BooleanBuffer;

use crate::column::{Selection, test_between};
use crate::row::{HeapRows, RowBlock};
use crate::schema::Layout;
use crate::segment::{LoadedChunk, SegmentRows};
use crate::{ColumnStats, Error, Result, Scalar, TableSchema};

/// A test on the values of one column. NULL passes only [`IsNull`](Self::IsNull).
#[derive(Clone, Copy)]
pub enum Predicate<'a> {
    /// An inclusive range, for the types whose bounds are a [`Scalar::Int`].
    Between(i128, i128),
    IsNull,
    IsNotNull,
    /// Returns a bit for each value that it is given. It must depend on nothing else and fail on no
    /// value, for it may be given a chunk's dictionary, which holds values of unselected rows too.
    Custom(&'a dyn Fn(&ArrayRef) -> Result<BooleanBuffer>),
}

impl Predicate<'_> {
    /// A bit for each of `values`.
    fn test(&self, values: &ArrayRef) -> Result<BooleanBuffer> {
        let validity = values.nulls().map(|nulls| nulls.inner());
        let passes = match self {
            Self::IsNull => {
                return Ok(
                    validity.map_or_else(|| BooleanBuffer::new_unset(values.len()), |valid| !valid)
                );
            }
            Self::IsNotNull => BooleanBuffer::new_set(values.len()),
            Self::Between(low, high) => test_between(values, *low, *high),
            Self::Custom(test) => test(values)?,
        };
        if passes.len() != values.len() {
            return Err(Error::InvalidInput(format!(
                "a predicate gave {} results for {} values",
                passes.len(),
                values.len()
            )));
        }
        Ok(match validity {
            Some(validity) => &passes & validity,
            None => passes,
        })
    }

    /// Whether all of a chunk's `rows` pass or none does, if its statistics say so.
    fn verdict(&self, stats: &ColumnStats, rows: usize) -> Option<bool> {
        if stats.null_count == rows as u64 {
            return Some(matches!(self, Self::IsNull));
        }
        let has_nulls = stats.null_count > 0;
        match (self, &stats.bounds) {
            (Self::IsNull, _) if !has_nulls => Some(false),
            (Self::IsNotNull, _) if !has_nulls => Some(true),
            (Self::Between(low, high), Some((Scalar::Int(min), Scalar::Int(max)))) => {
                if low.max(min) > high.min(max) {
                    Some(false)
                } else {
                    (low <= min && max <= high && !has_nulls).then_some(true)
                }
            }
            _ => None,
        }
    }
}

/// Up to [`VECTOR_ROWS`](crate::VECTOR_ROWS) rows of a segment or a heap file, some of them
/// selected. Columns are named by their position in the [`TableSchema`].
pub struct Vector {
    schema: Arc<TableSchema>,
    source: Source,
    selection: Arc<Selection>,
    decoded: Vec<Decoded>,
}

enum Source {
    Segment(SegmentRows),
    Heap(HeapRows),
}

/// A column's values for the rows that were selected at the time.
struct Decoded {
    column: usize,
    selection: Arc<Selection>,
    values: ArrayRef,
}

impl Vector {
    /// Selects all of `rows`, which were read from the file at `source`.
    pub(crate) fn from_rows(
        schema: Arc<TableSchema>,
        rows: RowBlock,
        source: impl Into<Arc<Path>>,
    ) -> Self {
        let len = rows.len();
        let rows = HeapRows::new(&schema, rows, source.into());
        Self::new(schema, Source::Heap(rows), len)
    }

    pub(crate) fn from_segment(schema: Arc<TableSchema>, rows: SegmentRows, len: usize) -> Self {
        Self::new(schema, Source::Segment(rows), len)
    }

    fn new(schema: Arc<TableSchema>, source: Source, len: usize) -> Self {
        Self {
            schema,
            source,
            selection: Arc::new(Selection::all(len)),
            decoded: Vec::new(),
        }
    }

    /// How many rows are selected.
    pub fn selected(&self) -> usize {
        self.selection.count()
    }

    /// Describes the column over all of the vector's rows, without reading it.
    /// Heap rows have no statistics.
    pub fn stats(&self, column: usize) -> Option<&ColumnStats> {
        match &self.source {
            Source::Segment(rows) => rows.stats(column),
            Source::Heap(_) => None,
        }
    }

    /// Unselects the rows whose value in `column` fails `predicate`.
    pub fn filter(&mut self, column: usize, predicate: &Predicate) -> Result<()> {
        let data_type = self.schema.data_type(column)?;
        if matches!(predicate, Predicate::Between(..))
            && !matches!(
                Layout::of(data_type),
                Layout::Boolean | Layout::Integer { .. }
            )
        {
            return Err(Error::InvalidInput(format!(
                "a range of integers cannot test values of type {data_type}"
            )));
        }
        if self.selected() == 0 {
            return Ok(());
        }
        let stats = self.stats(column);
        let verdict = stats.and_then(|stats| predicate.verdict(stats, self.selection.len()));
        let narrowed = match (verdict, &self.source) {
            (Some(true), _) => return Ok(()),
            (Some(false), _) => Some(self.selection.cleared()),
            (None, Source::Segment(rows)) => match rows.chunk(column)? {
                Some(chunk) => filter_encoded(&chunk, predicate, &self.selection)?,
                None => None,
            },
            (None, Source::Heap(_)) => None,
        };
        match narrowed {
            Some(narrowed) => self.select(narrowed),
            None => {
                let passes = predicate.test(&self.column(column)?)?;
                self.retain(&passes);
            }
        }
        Ok(())
    }

    /// Keeps the rows whose integer, less `low`, numbers a set bit of `bits`. The column's values
    /// fit 64 bits. Returns false, having done nothing, if they would have to be decoded first.
    pub fn keep_among(&mut self, column: usize, low: i64, bits: &[u64]) -> Result<bool> {
        let Some(chunk) = self.chunk(column)? else {
            return Ok(false);
        };
        let narrowed = chunk.parse()?.keep_among(low, bits, &self.selection);
        drop(chunk);
        Ok(narrowed.map(|narrowed| self.select(narrowed)).is_some())
    }

    fn chunk(&self, column: usize) -> Result<Option<LoadedChunk<'_>>> {
        self.schema.data_type(column)?;
        match &self.source {
            Source::Segment(rows) => rows.chunk(column),
            Source::Heap(_) => Ok(None),
        }
    }

    /// Unselects the rows whose bit is clear.
    ///
    /// # Panics
    ///
    /// Unless `keep` has exactly one bit for each selected row.
    pub fn retain(&mut self, keep: &BooleanBuffer) {
        self.select(self.selection.retain(keep));
    }

    fn select(&mut self, narrowed: Selection) {
        // The old selection may have its positions worked out already.
        if narrowed.count() < self.selected() {
            self.selection = Arc::new(narrowed);
        }
    }

    /// The column's values for the selected rows.
    pub fn column(&mut self, column: usize) -> Result<ArrayRef> {
        if let Some(decoded) = self
            .decoded
            .iter_mut()
            .find(|decoded| decoded.column == column)
        {
            if decoded.selection.count() > self.selection.count() {
                let survivors = BooleanArray::from(self.selection.survivors_of(&decoded.selection));
                decoded.values = arrow_select::filter::filter(&decoded.values, &survivors)
                    .map_err(|error| Error::InvalidInput(error.to_string()))?;
                decoded.selection = Arc::clone(&self.selection);
            }
            return Ok(Arc::clone(&decoded.values));
        }
        let values = match &self.source {
            Source::Segment(rows) => rows.decode(column, self.selection.rows())?,
            Source::Heap(rows) => rows.decode(&self.schema, column, self.selection.rows())?,
        };
        self.decoded.push(Decoded {
            column,
            selection: Arc::clone(&self.selection),
            values: Arc::clone(&values),
        });
        Ok(values)
    }

    /// Like [`Self::column`], as a dictionary array. It has the chunk's own codes if there are any.
    pub fn coded_column(&mut self, column: usize) -> Result<ArrayRef> {
        if let Some(loaded) = self.chunk(column)?
            && let Some(dictionary) = loaded.parse()?.dictionary()
            && dictionary.len() <= self.selected()
        {
            let entries = dictionary.entries().ok_or_else(|| loaded.malformed())?;
            let coded = DictionaryArray::try_new(dictionary.codes(self.selection.rows()), entries);
            return Ok(Arc::new(coded.map_err(|_| loaded.malformed())?));
        }
        let values = self.column(column)?;
        let codes = UInt32Array::new((0..values.len() as u32).collect(), values.nulls().cloned());
        Ok(Arc::new(DictionaryArray::new(codes, values)))
    }

    /// The ids of the selected rows.
    pub fn row_ids(&self) -> UInt64Array {
        UInt64Array::from(match &self.source {
            Source::Segment(rows) => rows.ids(self.selection.rows()),
            Source::Heap(rows) => rows.ids(self.selection.rows()),
        })
    }
}

/// The rows of `selection` that pass, if that is quicker to find without decoding them.
fn filter_encoded(
    loaded: &LoadedChunk,
    predicate: &Predicate,
    selection: &Selection,
) -> Result<Option<Selection>> {
    let chunk = loaded.parse()?;
    let narrowed = match predicate {
        Predicate::IsNull => chunk.validity().map(|valid| selection.intersect(&!valid)),
        Predicate::IsNotNull => chunk.validity().map(|valid| selection.intersect(valid)),
        Predicate::Between(low, high) => chunk.keep_between(*low, *high, selection),
        Predicate::Custom(_) => None,
    };
    match chunk.dictionary() {
        Some(dictionary) if narrowed.is_none() && dictionary.len() <= selection.count() => {
            let entries = dictionary.entries().ok_or_else(|| loaded.malformed())?;
            Ok(Some(dictionary.keep(&predicate.test(&entries)?, selection)))
        }
        _ => Ok(narrowed),
    }
}
