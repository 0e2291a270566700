//! Runs one node's part of a stage, and leaves its rows in Ballista's shuffle files.

use std::sync::Arc;

use ballista_core::execution_plans::ShuffleWriterExec;
use datafusion::common::Result;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_optimizer::internal::{Inbox, KeySet, Lanes, RouteExec};
use plaitdb_tables::{Statement, UseIndexes};
use serde_bytes::ByteBuf;

use super::files::{JobFiles, job_id};
use super::inbox::{Inputs, Peers, Source};
use super::plans::decode_plan;
use crate::messages::{Piece, Report, Split, Task};

/// What a worker runs tasks with.
pub(crate) struct TaskSite {
    pub worker: usize,
    pub state: SessionState,
    pub files: Arc<JobFiles>,
}

impl TaskSite {
    pub(crate) async fn run(
        &self,
        statement: Arc<Statement>,
        mut task: Task,
        peers: Arc<dyn Peers>,
    ) -> Result<Report> {
        let source = Source {
            job: task.job,
            own: Some(self.worker),
            files: self.files.clone(),
            peers,
        };
        let inputs = Inputs {
            source: source.clone(),
            pieces: std::mem::take(&mut task.inputs),
            shuffled_bytes: 0,
        };
        let mut config = self
            .state
            .config()
            .clone()
            .with_extension(statement.clone())
            .with_extension(Arc::new(Inbox(Box::new(inputs))));
        task.options
            .iter()
            .try_for_each(|(key, value)| config.options_mut().set(key, value))?;
        let context = Arc::new(TaskContext::from(&self.state).with_session_config(config));
        let plan = UseIndexes.optimize(
            decode_plan(&task.plan, &statement, &context)?,
            context.session_config().options(),
        )?;
        let filters = task
            .filters
            .iter()
            .map(|(number, keys)| Ok((*number, KeySet::decode(keys)?.into_filter()?)));
        let filters = filters.collect::<Result<Vec<_>>>()?;
        KeySet::publish(&plan, &filters)?;
        tokio::select! {
            report = write_stage(&source, task.stage, plan, task.split, &task.tapped_columns, context) => report,
            error = statement.control().cancelled() => Err(error.into()),
        }
    }
}

/// Unless a task has ended well, its writers may outlive the removal of the job's files.
struct Cleaner<'a>(Option<&'a Source>);

impl Drop for Cleaner<'_> {
    fn drop(&mut self) {
        self.0
            .inspect(|source| source.files.remove_late(source.job));
    }
}

pub(super) async fn write_stage(
    source: &Source,
    stage: usize,
    plan: Arc<dyn ExecutionPlan>,
    split: Split,
    tapped_columns: &[usize],
    context: Arc<TaskContext>,
) -> Result<Report> {
    let (job, route) = (
        source.files.control(source.job)?,
        Arc::new(RouteExec::new(plan, lanes_of(split)?, tapped_columns)),
    );
    let writer = ShuffleWriterExec::try_new(
        job_id(source.job),
        stage,
        route.clone(),
        source.files.directory.display().to_string(),
    )?;
    let mut cleaner = Cleaner(Some(source));
    let mut written = tokio::select! {
        written = writer.execute_shuffle_write(context) => written.map_err(|error| route.failure().unwrap_or(error))?,
        error = job.cancelled() => return Err(error.into()),
    };
    job.check()?;
    cleaner.0 = None;
    written.sort_by_key(|(file, _)| *file);
    let pieces = written
        .into_iter()
        .filter(|(_, written)| written.num_rows > 0)
        .map(|(file, written)| {
            let (partition, lane) = route.source_and_lane(file);
            Piece {
                node: source.own,
                file,
                partition,
                lane,
                bytes: written.num_bytes,
            }
        });
    let keys = route
        .take_keys()
        .into_iter()
        .map(|keys| ByteBuf::from(keys.encode()));
    Ok(Report {
        pieces: pieces.collect(),
        keys: keys.collect(),
        peer_bytes: 0,
    })
}

fn lanes_of(split: Split) -> Result<Lanes> {
    Ok(match split {
        Split::OneLane => Lanes::One,
        Split::Hash { columns, workers } => Lanes::Hash { columns, workers },
        Split::Directed { column, keys } => {
            let filter = |keys: Option<ByteBuf>| {
                keys.map_or_else(|| Ok(KeySet::default()), |keys| KeySet::decode(&keys))?
                    .into_filter()
            };
            Lanes::Directed {
                column,
                filters: keys.into_iter().map(filter).collect::<Result<_>>()?,
            }
        }
    })
}
