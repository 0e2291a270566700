//! Reads the build side into a table, or else both sides into buckets on disk.

use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::pass::{Running, SharedTable};
use super::table::{JoinTable, MOST_ROWS};
use crate::bloom::{KeyFilter, publish};
use crate::exprs::Plan;
use crate::runtime::{BUCKETS, Bucket, BucketWriter, compact, concat, read_in_parallel};

const SPILL_SEED: u64 = 3;

pub(super) enum Built {
    InMemory {
        table: Arc<SharedTable>,
        /// The scans hold them only weakly.
        _filters: Vec<(u32, Option<Arc<KeyFilter>>)>,
    },
    /// The build and probe rows of each bucket, until a partition takes them.
    Spilled(Vec<Mutex<Option<[Bucket; 2]>>>),
}

pub(super) fn reservation(context: &TaskContext) -> MemoryReservation {
    let consumer = MemoryConsumer::new("a join").with_can_spill(true);
    consumer.register(context.memory_pool())
}

/// The build rows that have come so far.
struct Collected {
    batches: Vec<RecordBatch>,
    rows: usize,
    memory: MemoryReservation,
    is_spilling: bool,
}

impl Collected {
    /// Returns the batches that must go to disk.
    fn add(&mut self, batch: RecordBatch, bytes: usize) -> Vec<RecordBatch> {
        self.rows += batch.num_rows();
        self.batches.push(batch);
        self.is_spilling =
            self.is_spilling || self.rows > MOST_ROWS || self.memory.try_grow(bytes).is_err();
        if !self.is_spilling {
            return Vec::new();
        }
        self.memory.free();
        std::mem::take(&mut self.batches)
    }
}

pub(super) async fn build(
    join: Running,
    [build, probe]: [Plan; 2],
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
) -> Result<Built> {
    let spec = &join.spec;
    let writer = |side: &Plan| {
        Arc::new(BucketWriter::new(
            side.schema(),
            BUCKETS,
            &context,
            &metrics,
        ))
    };
    let spilled = writer(&build);
    let collected = Arc::new(Mutex::new(Collected {
        batches: Vec::new(),
        rows: 0,
        memory: reservation(&context),
        is_spilling: false,
    }));
    read_in_parallel(&build, &context, |mut input| {
        let (collected, spilled) = (collected.clone(), spilled.clone());
        let (keys, time) = (spec.build_keys(), join.time.clone());
        async move {
            while let Some(batch) = input.try_next().await? {
                let _timer = time.timer();
                let batch = compact(batch)?;
                let bytes = JoinTable::peak_bytes(&batch);
                let evicted = collected.lock().add(batch, bytes);
                evicted
                    .into_iter()
                    .try_for_each(|batch| spilled.write(&batch, &keys, SPILL_SEED))?;
            }
            Ok(())
        }
    })
    .await?;

    let wanted = spec.keys.iter().filter_map(|key| Some((key.filter?, key)));
    if !collected.lock().is_spilling {
        let (_timer, mut collected) = (join.time.timer(), collected.lock());
        let rows = concat(&build.schema(), std::mem::take(&mut collected.batches))?;
        let table = JoinTable::new(spec, rows, collected.memory.take())?;
        let mut filters = Vec::new();
        for (number, key) in wanted {
            let keys = table.rows.column(key.build);
            let is_sound = !key.nulls_match || keys.logical_null_count() == 0;
            let filter = is_sound.then(|| KeyFilter::of(keys)).transpose()?;
            table
                .memory
                .grow(filter.as_ref().map_or(0, KeyFilter::bytes));
            filters.push((number, filter.map(Arc::new)));
        }
        if !filters.is_empty() {
            publish(&probe, &filters)?;
        }
        return Ok(Built::InMemory {
            table: SharedTable::new(table, probe.output_partitioning().partition_count().max(1)),
            _filters: filters,
        });
    }

    publish(
        &probe,
        &wanted.map(|(number, _)| (number, None)).collect::<Vec<_>>(),
    )?;
    let (built, probing) = (spilled.finish()?, writer(&probe));
    read_in_parallel(&probe, &context, |mut input| {
        let (probing, keys, time) = (probing.clone(), spec.probe_keys(), join.time.clone());
        async move {
            while let Some(batch) = input.try_next().await? {
                let _timer = time.timer();
                probing.write(&batch, &keys, SPILL_SEED)?;
            }
            Ok(())
        }
    })
    .await?;
    let buckets = built.into_iter().zip(probing.finish()?);
    Ok(Built::Spilled(
        buckets
            .map(|sides| Mutex::new(Some(sides.into())))
            .collect(),
    ))
}
