//! A small sample of a table's rows, for a planner to try filters on.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, cast::AsArray, new_empty_array};
use arrow_buffer::BooleanBuffer;
use arrow_schema::DataType;

use super::TableView;
use crate::versions::Time;
use crate::{Error, Result, TableStats, VECTOR_ROWS, Vector};

const SAMPLE_ROWS: f64 = 2048.0;
/// Each costs a chunk for each column.
const MOST_VECTORS: f64 = 128.0;
/// Heap rows cannot be skipped, so fewer of their morsels are read.
const MOST_FROZEN_MORSELS: usize = 64;
const MOST_HEAP_MORSELS: usize = 16;
/// A column with longer values has no sample.
const MOST_COLUMN_BYTES: usize = 1 << 20;

/// Some columns of the same rows. A query must not be answered from it.
#[derive(Debug)]
pub struct Sample {
    /// By position. `None` for a column that was too large.
    columns: BTreeMap<usize, Option<ArrayRef>>,
    rows: usize,
    is_whole: bool,
    /// It is as fresh as these.
    stats: Arc<TableStats>,
    /// If it found far fewer rows than those count, the rest may appear with the next commit.
    last_commit: Option<Time>,
}

impl Sample {
    pub fn column(&self, column: usize) -> Option<&ArrayRef> {
        self.columns.get(&column)?.as_ref()
    }

    /// How many rows the table has, if all are in the sample.
    pub fn whole_rows(&self) -> Option<usize> {
        self.is_whole.then_some(self.rows)
    }
}

impl TableView {
    /// A sample that has at least `columns`. It is taken when first asked for, and kept for as long
    /// as the statistics are.
    pub fn sample(&self, columns: &[usize]) -> Result<Arc<Sample>> {
        let (stats, last_commit) = (self.stats()?, self.layout.heap.last_commit());
        let kept = self.layout.sample.lock().clone().filter(|kept| {
            Arc::ptr_eq(&kept.stats, &stats)
                && kept.last_commit.is_none_or(|then| then == last_commit)
        });
        let mut wanted: BTreeMap<usize, Option<Vec<ArrayRef>>> = columns
            .iter()
            .map(|column| (*column, Some(Vec::new())))
            .collect();
        if let Some(kept) = kept {
            if columns
                .iter()
                .all(|column| kept.columns.contains_key(column))
            {
                return Ok(kept);
            }
            wanted.extend(
                kept.columns
                    .keys()
                    .map(|column| (*column, Some(Vec::new()))),
            );
        }

        let mut rows = 0;
        let is_whole = self.draw(&stats, |vector| {
            rows += vector.selected();
            for (column, parts) in &mut wanted {
                if let Some(taken) = parts {
                    taken.push(own_copy(vector.column(*column)?));
                }
                parts.take_if(|taken| {
                    taken
                        .iter()
                        .map(|part| part.get_buffer_memory_size())
                        .sum::<usize>()
                        > MOST_COLUMN_BYTES
                });
            }
            Ok(())
        })?;
        let mut columns = BTreeMap::new();
        for (column, parts) in wanted {
            let data_type = self.schema().data_type(column)?;
            columns.insert(
                column,
                parts.map(|parts| joined(&parts, data_type)).transpose()?,
            );
        }
        let is_thin = (rows as f64) * 2.0 < SAMPLE_ROWS.min(stats.rows as f64);
        let last_commit = is_thin.then_some(last_commit);
        let sample = Arc::new(Sample {
            columns,
            rows,
            is_whole,
            stats,
            last_commit,
        });
        *self.layout.sample.lock() = Some(sample.clone());
        Ok(sample)
    }

    /// Makes the statistics and the sample anew, however little has changed.
    pub fn analyze(&self) -> Result<()> {
        self.layout.forget_stats();
        let columns: Vec<_> = (0..self.schema().columns().len()).collect();
        self.sample(&columns).map(drop)
    }

    /// Visits vectors in which only the sampled rows are selected. Returns whether those were all.
    fn draw(
        &self,
        stats: &TableStats,
        mut visit: impl FnMut(&mut Vector) -> Result<()>,
    ) -> Result<bool> {
        let most = match stats.heap_rows * 2 > stats.rows {
            true => MOST_HEAP_MORSELS,
            false => MOST_FROZEN_MORSELS,
        };
        let morsels = self.morsels()?;
        let step = morsels.len().div_ceil(most).max(1);
        let morsels: Vec<_> = morsels.into_iter().skip(step / 2).step_by(step).collect();
        let rows = morsels
            .iter()
            .map(|morsel| morsel.rows())
            .sum::<u64>()
            .max(1) as f64;
        let vector_share = (MOST_VECTORS * VECTOR_ROWS as f64 / rows).min(1.0);
        let row_share = (SAMPLE_ROWS / rows / vector_share).min(1.0);
        // Seeded, so that a table's plans do not vary; by the table, so that two samples are unrelated.
        let mut random = Random(self.layout.table.0);
        let (mut credit, mut taken) = (0.5, 0);
        for morsel in morsels {
            let mut reader = morsel.open()?;
            while let Some(mut vector) = reader.next_vector()? {
                credit += vector_share;
                if credit < 1.0 {
                    continue;
                }
                credit -= 1.0;
                vector.retain(&BooleanBuffer::collect_bool(vector.selected(), |_| {
                    random.next() < row_share
                }));
                taken += vector.selected();
                if vector.selected() > 0 {
                    visit(&mut vector)?;
                }
                // The count of heap rows is an estimate.
                if taken as f64 > 4.0 * SAMPLE_ROWS {
                    return Ok(false);
                }
            }
        }
        Ok(step == 1 && vector_share * row_share == 1.0)
    }
}

/// A linear congruential generator, of which only the high bits are used.
struct Random(u64);

impl Random {
    /// At least 0, and below 1.
    fn next(&mut self) -> f64 {
        self.0 = (self.0.wrapping_mul(6_364_136_223_846_793_005))
            .wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 11) as f64 / (1u64 << 53) as f64
    }
}

/// Strings would keep their whole chunk in memory.
fn own_copy(values: ArrayRef) -> ArrayRef {
    match values.data_type() {
        DataType::Utf8View => Arc::new(values.as_string_view().gc()),
        DataType::BinaryView => Arc::new(values.as_binary_view().gc()),
        _ => values,
    }
}

fn joined(parts: &[ArrayRef], data_type: &DataType) -> Result<ArrayRef> {
    if parts.is_empty() {
        return Ok(new_empty_array(data_type));
    }
    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
    let all = arrow_select::concat::concat(&parts);
    all.map(own_copy)
        .map_err(|error| Error::InvalidInput(error.to_string()))
}
