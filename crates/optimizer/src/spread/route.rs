//! The top node of a stage. It sorts rows into a lane for each receiver, and notes their keys.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{KeySet, rows_by_worker};
use crate::bloom::KeyFilter;
use crate::exprs::{Expr, Plan};
use crate::runtime::{bytes_of, compact, concat, pick, properties, take_rows};

/// A lane's rows are held back until they are this many, or this large, since each batch has a header.
const ENOUGH_ROWS: usize = 4096;
const ENOUGH_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub enum Lanes {
    One,
    Hash {
        columns: Vec<usize>,
        workers: usize,
    },
    /// A lane with no filter takes every row.
    Directed {
        column: usize,
        filters: Vec<Option<Arc<KeyFilter>>>,
    },
}

impl Lanes {
    fn count(&self) -> usize {
        match self {
            Self::One => 1,
            Self::Hash { workers, .. } => *workers,
            Self::Directed { filters, .. } => filters.len(),
        }
    }

    fn split(&self, batch: RecordBatch) -> Result<Vec<RecordBatch>> {
        match self {
            Self::One => Ok(vec![batch]),
            Self::Hash { columns, workers } => {
                let lanes = rows_by_worker(&pick(&batch, columns), batch.num_rows(), *workers)?;
                lanes
                    .into_iter()
                    .map(|rows| take_rows(&batch, rows))
                    .collect()
            }
            Self::Directed { column, filters } => {
                let passing = |filter: &Option<Arc<KeyFilter>>| match filter {
                    Some(filter) => Ok(filter_record_batch(
                        &batch,
                        &BooleanArray::from(filter.test(batch.column(*column))?),
                    )?),
                    None => Ok(batch.clone()),
                };
                filters.iter().map(passing).collect()
            }
        }
    }
}

/// Has a partition for each lane of each of its input's, and all must be read at once.
#[derive(Debug)]
pub struct RouteExec {
    input: Plan,
    router: Arc<Router>,
    /// By partition, once the input's has been started.
    unread: Mutex<Vec<Option<Outlet>>>,
    properties: Arc<PlanProperties>,
    last_step: LastStep,
}

/// Is applied to each batch as it leaves.
type LastStep = fn(RecordBatch) -> Result<RecordBatch>;

#[derive(Debug)]
struct Router {
    lanes: Lanes,
    /// Each tapped column, with its keys so far.
    taps: Vec<(usize, Mutex<KeySet>)>,
    failure: OnceLock<Arc<DataFusionError>>,
}

type Outlet = (mpsc::Receiver<Result<RecordBatch>>, Arc<SpawnedTask<()>>);

impl RouteExec {
    pub fn new(input: Plan, lanes: Lanes, tapped_columns: &[usize], last_step: LastStep) -> Self {
        let partitions = input.output_partitioning().partition_count() * lanes.count();
        let taps = tapped_columns
            .iter()
            .map(|column| (*column, Mutex::default()))
            .collect();
        Self {
            properties: properties(input.schema(), partitions, EmissionType::Incremental),
            unread: Mutex::new((0..partitions).map(|_| None).collect()),
            router: Arc::new(Router {
                lanes,
                taps,
                failure: OnceLock::new(),
            }),
            input,
            last_step,
        }
    }

    /// The input's partition and the lane that one of its partitions stands for.
    pub fn source_and_lane(&self, partition: usize) -> (usize, usize) {
        (
            partition / self.router.lanes.count(),
            partition % self.router.lanes.count(),
        )
    }

    /// The first error of its input. Ballista's writer keeps only the text of most.
    pub fn failure(&self) -> Option<DataFusionError> {
        self.router
            .failure
            .get()
            .cloned()
            .map(DataFusionError::Shared)
    }

    /// Those of each tapped column, once it has run.
    pub fn take_keys(&self) -> Vec<KeySet> {
        self.router
            .taps
            .iter()
            .map(|(_, keys)| std::mem::take(&mut *keys.lock()))
            .collect()
    }
}

impl Router {
    async fn run(
        &self,
        mut input: SendableRecordBatchStream,
        lanes: &[mpsc::Sender<Result<RecordBatch>>],
    ) -> Result<()> {
        let (mut held, mut keys) = (
            vec![(Vec::new(), 0, 0); lanes.len()],
            vec![KeySet::default(); self.taps.len()],
        );
        let mut is_last = false;
        while !is_last {
            match input.try_next().await? {
                None => is_last = true,
                Some(batch) => {
                    for ((column, _), keys) in self.taps.iter().zip(&mut keys) {
                        keys.add(batch.column(*column))?;
                    }
                    for ((batches, rows, bytes), part) in
                        held.iter_mut().zip(self.lanes.split(batch)?)
                    {
                        if part.num_rows() > 0 {
                            (*rows, *bytes) = (*rows + part.num_rows(), *bytes + bytes_of(&part));
                            batches.push(compact(part)?);
                        }
                    }
                }
            }
            for (held, lane) in held.iter_mut().zip(lanes) {
                if held.1 >= ENOUGH_ROWS || held.2 >= ENOUGH_BYTES || (is_last && held.1 > 0) {
                    let batch = concat(&input.schema(), std::mem::take(held).0)?;
                    lane.send(Ok(batch))
                        .await
                        .map_err(|_| internal_datafusion_err!("a lane's reader has gone"))?;
                }
            }
        }
        self.taps
            .iter()
            .zip(keys)
            .for_each(|((_, all), keys)| all.lock().unite(keys));
        Ok(())
    }
}

impl DisplayAs for RouteExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: lanes={}", self.name(), self.router.lanes.count())
    }
}

impl ExecutionPlan for RouteExec {
    fn name(&self) -> &str {
        "PlaitRoute"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    /// Ballista's writer would take the numbers of its partitions from a node further down.
    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let ((source, lane), mut unread) = (self.source_and_lane(partition), self.unread.lock());
        if lane == 0 {
            let (senders, receivers): (Vec<_>, Vec<_>) = (0..self.router.lanes.count())
                .map(|_| mpsc::channel(2))
                .unzip();
            let (input, router) = (self.input.execute(source, context)?, self.router.clone());
            let task = Arc::new(SpawnedTask::spawn(async move {
                // Lanes that just ended would pass for complete.
                let outcome = std::panic::AssertUnwindSafe(router.run(input, &senders))
                    .catch_unwind()
                    .await;
                if let Err(error) = outcome
                    .unwrap_or_else(|_| Err(internal_datafusion_err!("a stage has panicked")))
                {
                    let error = router.failure.get_or_init(|| Arc::new(error));
                    for sender in senders {
                        let _ = sender
                            .send(Err(DataFusionError::Shared(error.clone())))
                            .await;
                    }
                }
            }));
            for (slot, receiver) in unread[partition..].iter_mut().zip(receivers) {
                *slot = Some((receiver, task.clone()));
            }
        }
        let outlet = unread[partition]
            .take()
            .ok_or_else(|| internal_datafusion_err!("lanes must be opened in order"))?;
        let rows = stream::unfold(outlet, |mut outlet| async {
            Some((outlet.0.recv().await?, outlet))
        });
        let last_step = self.last_step;
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            rows.map(move |batch| last_step(batch?)).boxed(),
        )))
    }
}
