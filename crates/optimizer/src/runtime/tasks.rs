//! Work that all partitions of an operator wait for.

use std::fmt;
use std::sync::Arc;
use std::task::{Poll, ready};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;

use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, Stream, TryFutureExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::task::coop::poll_proceed;

use crate::exprs::Plan;

type Work<T> = Shared<BoxFuture<'static, Result<Arc<T>, Arc<DataFusionError>>>>;

/// The result of work that whoever awaits it first sets going.
pub(crate) struct Once<T>(Work<T>);

impl<T> Clone for Once<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync + 'static> Once<T> {
    pub(crate) fn new(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(work.map_ok(Arc::new).map_err(Arc::new).boxed().shared())
    }

    pub(crate) async fn get(self) -> Result<Arc<T>> {
        self.0.await.map_err(DataFusionError::Shared)
    }
}

/// Gives the readers of one run of a plan the same work. The plan itself lets go of it once all
/// have come, so its memory is free as soon as they end.
pub(crate) struct OncePerRun<T>(Mutex<Option<Run<T>>>);

struct Run<T> {
    work: Once<T>,
    has_come: Vec<bool>,
}

impl<T: Send + Sync + 'static> OncePerRun<T> {
    pub(crate) fn join<F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        reader: usize,
        readers: usize,
        work: impl FnOnce() -> F,
    ) -> Result<Once<T>> {
        if reader >= readers {
            return internal_err!("there is no partition {reader} of {readers}");
        }
        let mut current = self.0.lock();
        let mut run = current
            .take()
            .filter(|run| !run.has_come[reader])
            .unwrap_or_else(|| Run {
                work: Once::new(work()),
                has_come: vec![false; readers],
            });
        run.has_come[reader] = true;
        let work = run.work.clone();
        *current = run.has_come.contains(&false).then_some(run);
        Ok(work)
    }
}

impl<T> Default for OncePerRun<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> fmt::Debug for OncePerRun<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("OncePerRun")
    }
}

/// Runs each job as a task. The first failure ends the others.
pub(crate) async fn in_parallel<T: Send + 'static>(
    jobs: Vec<impl Future<Output = Result<T>> + Send + 'static>,
) -> Result<Vec<T>> {
    if jobs.len() == 1 {
        return try_join_all(jobs).await;
    }
    let tasks = jobs.into_iter().map(SpawnedTask::spawn).map(|task| async {
        (task.join_unwind().await)
            .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    });
    try_join_all(tasks).await
}

/// Runs `read` on each partition of `input`.
pub(crate) async fn read_in_parallel<T: Send + 'static, F>(
    input: &Plan,
    context: &Arc<TaskContext>,
    read: impl Fn(SendableRecordBatchStream) -> F,
) -> Result<Vec<T>>
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    let partitions = 0..input.output_partitioning().partition_count();
    let jobs = partitions.map(|index| Ok(read(input.execute(index, context.clone())?)));
    in_parallel(jobs.collect::<Result<_>>()?).await
}

/// An operator's output, counted in its metrics.
pub fn stream_of(
    schema: SchemaRef,
    metrics: BaselineMetrics,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    let mut counted =
        Box::pin(batches.inspect_ok(move |batch| metrics.record_output(batch.num_rows())));
    let polled = futures::stream::poll_fn(move |context| {
        // Only a batch spends the task's budget. Spent on the way down, as by DataFusion's
        // `make_cooperative`, it would never reach the scans beneath 128 operators.
        drop(ready!(poll_proceed(context)));
        // Each operator polls those beneath it, so hundreds of joins would overflow a thread's stack.
        let batch = ready!(stacker::maybe_grow(512 << 10, 4 << 20, || counted
            .as_mut()
            .poll_next(context)));
        if let Poll::Ready(budget) = poll_proceed(context) {
            budget.made_progress();
        }
        Poll::Ready(batch)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, polled))
}

/// Of an operator that promises nothing about the order or the placement of its rows.
pub fn properties(
    schema: SchemaRef,
    partitions: usize,
    emission: EmissionType,
) -> Arc<PlanProperties> {
    let properties = PlanProperties::new(
        EquivalenceProperties::new(schema),
        Partitioning::UnknownPartitioning(partitions.max(1)),
        emission,
        Boundedness::Bounded,
    );
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}
