//! Rows split by the hash of their keys, in memory or into spill files.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;
use datafusion::execution::TaskContext;
use datafusion::execution::spill_file::SpillFile;
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;

use super::batches::gather;
use super::{pick, take_rows};
use crate::words::scramble;

pub(crate) const BUCKETS: usize = 32;

/// Equal keys get equal hashes. Another `seed` gives unrelated ones.
pub(crate) fn hash_rows(keys: &[ArrayRef], rows: usize, seed: u64) -> Result<Vec<u64>> {
    let keys: Vec<_> = keys.iter().map(normalize_float_zero).collect();
    let mut hashes = vec![0; rows];
    create_hashes(&keys, &RandomState::with_seed(seed), &mut hashes)?;
    hashes
        .iter_mut()
        .for_each(|hash| *hash = scramble(*hash ^ seed));
    Ok(hashes)
}

/// The rows of each of `count` buckets that has any.
pub(crate) fn split(
    batch: &RecordBatch,
    keys: &[usize],
    count: usize,
    seed: u64,
) -> Result<Vec<(usize, RecordBatch)>> {
    let hashes = hash_rows(&pick(batch, keys), batch.num_rows(), seed)?;
    let mut buckets = vec![Vec::with_capacity(hashes.len() / count * 5 / 4); count];
    for (row, hash) in hashes.into_iter().enumerate() {
        buckets[(((hash >> 32) * count as u64) >> 32) as usize].push(row as u32);
    }
    let filled = buckets
        .into_iter()
        .enumerate()
        .filter(|(_, rows)| !rows.is_empty());
    filled
        .map(|(bucket, rows)| Ok((bucket, take_rows(batch, rows)?)))
        .collect()
}

/// Appends a batch, or with `None` finishes the file. DataFusion's type for this has no public name.
type Appender = Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

/// Spill files that several tasks append to. Each is created by its first rows.
pub(crate) struct BucketWriter {
    manager: SpillManager,
    files: Vec<Mutex<Option<Appender>>>,
}

impl BucketWriter {
    pub(crate) fn new(
        schema: SchemaRef,
        count: usize,
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Self {
        let manager =
            SpillManager::new(context.runtime_env(), SpillMetrics::new(metrics, 0), schema);
        Self {
            manager: manager.with_compression_type(context.session_config().spill_compression()),
            files: (0..count).map(|_| Mutex::default()).collect(),
        }
    }

    pub(crate) fn write(&self, batch: &RecordBatch, keys: &[usize], seed: u64) -> Result<()> {
        let parts = split(batch, keys, self.files.len(), seed)?;
        parts
            .iter()
            .try_for_each(|(bucket, rows)| self.append(*bucket, rows))
    }

    pub(crate) fn append(&self, bucket: usize, batch: &RecordBatch) -> Result<()> {
        let mut slot = self.files[bucket].lock();
        let append = match &mut *slot {
            Some(append) => append,
            none => {
                let mut file = self
                    .manager
                    .create_in_progress_file("rows that exceed the memory")?;
                none.insert(Box::new(move |batch| match batch {
                    Some(batch) => file.append_batch(batch).map(|_| None),
                    None => file.finish(),
                }))
            }
        };
        append(Some(batch)).map(drop)
    }

    pub(crate) fn finish(&self) -> Result<Vec<Bucket>> {
        let finish = |slot: &Mutex<Option<Appender>>| {
            Ok(Bucket {
                file: slot
                    .lock()
                    .take()
                    .map_or(Ok(None), |mut append| append(None))?,
                manager: self.manager.clone(),
            })
        };
        self.files.iter().map(finish).collect()
    }
}

/// A finished spill file, which goes away with its last reader.
#[derive(Clone)]
pub(crate) struct Bucket {
    file: Option<Arc<dyn SpillFile>>,
    manager: SpillManager,
}

impl Bucket {
    pub(crate) fn is_empty(&self) -> bool {
        self.file.is_none()
    }

    /// Each reading gives the same batches.
    pub(crate) fn read(
        &self,
        batch_rows: usize,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let Some(file) = self.file.clone() else {
            return Ok(stream::empty().boxed());
        };
        let batches = self.manager.read_spill_as_stream_unbuffered(file, None)?;
        Ok(gather(batches, batch_rows, true).fuse().boxed())
    }
}
