//! Runs one node's part of a stage, and leaves its rows in Ballista's shuffle files.

use std::sync::Arc;

use ballista_core::config::BallistaConfig;
use ballista_core::execution_plans::ShuffleWriterExec;
use datafusion::common::Result;
use datafusion::common::config::ExtensionOptions;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_optimizer::internal::{Inbox, KeySet, Lanes, RouteExec};
use plaitdb_tables::{Statement, UseIndexes};

use super::files::{JobFiles, job_id};
use super::inbox::{Inputs, Peers, Source};
use super::planes::to_planes;
use super::plans::decode_plan;
use crate::messages::{Keys, Node, Piece, Report, Split, Tapped, Task};

/// Fewer bytes of keys than this are not worth a message of their own.
const ENCLOSED_BYTES: usize = 2048;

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
        if task.is_kept {
            let mut ballista = BallistaConfig::default();
            ballista.set("shuffle.compression.codec", "none")?;
            config = config.with_option_extension(ballista);
        }
        let context = Arc::new(TaskContext::from(&self.state).with_session_config(config));
        let plan = UseIndexes.optimize(
            decode_plan(&task.plan, &statement, &context)?,
            context.session_config().options(),
        )?;
        let work = async {
            let keys = futures::future::try_join_all(
                task.keys.into_iter().map(|parts| source.keys(parts)),
            )
            .await?;
            let filter = |(number, position): &(u32, usize)| {
                Ok((*number, united(&keys, *position, |_| true).into_filter()?))
            };
            let filters = task
                .filters
                .iter()
                .map(filter)
                .collect::<Result<Vec<_>>>()?;
            KeySet::publish(&plan, &filters)?;
            let lanes = lanes_of(task.split, &keys)?;
            drop(keys);
            write_stage(&source, task.stage, plan, lanes, &task.tapped, context).await
        };
        tokio::select! {
            report = work => report,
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
    lanes: Lanes,
    tapped: &[Tapped],
    context: Arc<TaskContext>,
) -> Result<Report> {
    // Rows that stay on this node are not compressed.
    let has_planes = context
        .session_config()
        .options()
        .extensions
        .get::<BallistaConfig>()
        .is_none();
    let (job, route) = (
        source.files.control(source.job)?,
        Arc::new(RouteExec::new(
            plan,
            lanes,
            &Vec::from_iter(tapped.iter().map(|tap| tap.column)),
            if has_planes { to_planes } else { Ok },
        )),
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
                has_planes,
            }
        });
    let keys = route
        .take_keys()
        .into_iter()
        .enumerate()
        .map(|(position, keys)| {
            let keys = keys.encode();
            if !tapped[position].may_be_held || keys.len() < ENCLOSED_BYTES {
                return Keys::Enclosed(keys.into());
            }
            let bytes = keys.len() as u64;
            source.files.hold_keys(source.job, (stage, position), keys);
            Keys::Held { bytes }
        });
    Ok(Report {
        pieces: pieces.collect(),
        keys: keys.collect(),
        ..Report::default()
    })
}

/// The keys at this position that the chosen nodes have.
fn united(
    keys: &[Vec<(Node, KeySet)>],
    position: usize,
    is_chosen: impl Fn(Node) -> bool,
) -> KeySet {
    let mut all = KeySet::default();
    let parts = keys.get(position).into_iter().flatten();
    parts
        .filter(|(node, _)| is_chosen(*node))
        .for_each(|(_, part)| all.unite(part.clone()));
    all
}

pub(super) fn lanes_of(split: Split, all_keys: &[Vec<(Node, KeySet)>]) -> Result<Lanes> {
    Ok(match split {
        Split::OneLane => Lanes::One,
        Split::Hash { columns, workers } => Lanes::Hash { columns, workers },
        Split::Directed {
            column,
            keys,
            workers,
        } => {
            let filter = |worker| united(all_keys, keys, |node| node == Some(worker)).into_filter();
            Lanes::Directed {
                column,
                filters: (0..workers).map(filter).collect::<Result<_>>()?,
            }
        }
    })
}
