//! Rows that are kept for several readers, in memory as far as they fit.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::exprs::Plan;
use crate::runtime::{Bucket, BucketWriter, Once, batch_of, bytes_of, read_in_parallel};

/// The rows of one partition.
pub(super) struct Kept {
    batches: Vec<RecordBatch>,
    spilled: Vec<Bucket>,
    _memory: MemoryReservation,
}

pub(super) async fn keep(
    plan: Plan,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
) -> Result<Vec<Kept>> {
    let keep_partition = |mut rows: SendableRecordBatchStream| {
        let consumer = MemoryConsumer::new("a repeated subquery").with_can_spill(true);
        let memory = consumer.register(context.memory_pool());
        let overflow = BucketWriter::new(plan.schema(), 1, &context, &metrics);
        async move {
            let mut batches = Vec::new();
            while let Some(batch) = rows.try_next().await? {
                match memory.try_grow(bytes_of(&batch)) {
                    Ok(()) => batches.push(batch),
                    Err(_) => overflow.append(0, &batch)?,
                }
            }
            Ok(Kept {
                batches,
                spilled: overflow.finish()?,
                _memory: memory,
            })
        }
    };
    read_in_parallel(&plan, &context, keep_partition).await
}

/// The share of the rows that falls to one of `partitions`, under the names in `schema`.
pub(super) fn read(
    kept: Once<Vec<Kept>>,
    partition: usize,
    partitions: usize,
    schema: SchemaRef,
    batch_rows: usize,
) -> impl Stream<Item = Result<RecordBatch>> + Send + 'static {
    let rows = stream::once(async move {
        let kept = kept.get().await?;
        let mut rows = stream::empty().boxed();
        for own in kept.iter().skip(partition).step_by(partitions) {
            rows = rows
                .chain(stream::iter(own.batches.clone()).map(Ok))
                .boxed();
            for bucket in &own.spilled {
                rows = rows.chain(bucket.read(batch_rows)?).boxed();
            }
        }
        Result::<_>::Ok(rows.map(move |batch| {
            // The memory stays charged while it is read.
            let (batch, _kept) = (batch?, &kept);
            batch_of(&schema, batch.columns().to_vec(), batch.num_rows())
        }))
    });
    rows.try_flatten()
}
