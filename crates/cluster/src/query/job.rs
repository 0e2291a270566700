//! The coordinator's side of one run of some stages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use plaitdb::Error;
use plaitdb_optimizer::internal::{Delivery, KeySet, Received, Routing, Stage, Tap};
use plaitdb_tables::{Statement, decode, encode};
use serde_bytes::ByteBuf;

use super::inbox::{Inputs, Peers, Source};
use super::plans::encode_plan;
use super::schedule::{Assignment, Schedule};
use super::task::write_stage;
use crate::coordinator::{Member, Roster};
use crate::messages::{JobMessage, Node, Piece, Report, Split, Task};
use crate::wire::Channel;

/// Dropping it stops the job's tasks and removes its files, on every node.
struct Job {
    number: u64,
    roster: Arc<Roster>,
    members: BTreeMap<usize, Member>,
}

impl Job {
    fn open(roster: Arc<Roster>, stages: &[Stage]) -> Result<Arc<Self>, Error> {
        let needed = stages
            .iter()
            .flat_map(|stage| stage.workers.iter().flatten());
        let members = needed
            .map(|worker| Ok((*worker, roster.live_member(*worker)?)))
            .collect::<Result<_, Error>>()?;
        let job = Self {
            number: rand::random(),
            roster,
            members,
        };
        job.roster.files.open(job.number);
        job.tell_all(&JobMessage::Open(job.number));
        Ok(Arc::new(job))
    }

    fn tell_all(&self, message: &JobMessage) {
        self.members
            .values()
            .for_each(|member| member.link.tell_on(Channel::Jobs, &encode(message)));
    }

    fn source(self: &Arc<Self>) -> Source {
        Source {
            job: self.number,
            own: None,
            files: self.roster.files.clone(),
            peers: self.clone(),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.roster.files.close(self.number);
        self.tell_all(&JobMessage::Close(self.number));
    }
}

impl Peers for Job {
    fn ask(
        self: Arc<Self>,
        node: Node,
        message: Vec<u8>,
    ) -> BoxFuture<'static, Result<Vec<u8>, Error>> {
        let worker = node.unwrap_or_default();
        let answer = self
            .members
            .get(&worker)
            .map(|member| member.link.ask_on(Channel::Jobs, &message));
        async move {
            futures::future::OptionFuture::from(answer)
                .await
                .flatten()
                .ok_or_else(|| self.roster.unreachable(worker))
        }
        .boxed()
    }
}

/// What is known while the stages run.
struct Run<'a> {
    job: Arc<Job>,
    stages: &'a [Stage],
    statement: &'a Arc<Statement>,
    context: &'a Arc<TaskContext>,
    options: Vec<(String, String)>,
    /// For each stage.
    reports: Vec<BTreeMap<Node, Report>>,
    united_keys: BTreeMap<Tap, ByteBuf>,
    shuffled_bytes: u64,
}

pub(crate) async fn run_job(
    roster: Arc<Roster>,
    statement: Arc<Statement>,
    stages: Vec<Stage>,
    context: Arc<TaskContext>,
) -> Result<Box<dyn Received>> {
    let (job, options) = (Job::open(roster, &stages)?, changed_options(&context));
    let mut schedule = Schedule::new(job.number, &stages, context.session_config())?;
    let reports = stages.iter().map(|_| BTreeMap::new()).collect();
    let mut run = Run {
        job,
        stages: &stages,
        statement: &statement,
        context: &context,
        options,
        reports,
        united_keys: BTreeMap::new(),
        shuffled_bytes: 0,
    };
    let mut running = FuturesUnordered::new();
    while !schedule.is_complete() {
        for assignment in schedule.start_ready() {
            running.push(
                run.start(assignment)?
                    .map(move |report| (assignment, report)),
            );
        }
        let Some((assignment, report)) = running.next().await else {
            return internal_err!("the stages of a query wait for each other");
        };
        let report = report?;
        run.job.roster.traffic.fetch_add(report.peer_bytes, Relaxed);
        run.reports[assignment.stage].insert(assignment.node, report);
        schedule.finish(assignment)?;
    }
    let pieces = [(0, run.pieces_for(0, None))].into();
    Ok(Box::new(Inputs {
        source: run.job.source(),
        pieces,
        shuffled_bytes: run.shuffled_bytes as usize,
    }))
}

impl<'a> Run<'a> {
    fn start(
        &mut self,
        Assignment {
            stage: number,
            node,
            ..
        }: Assignment,
    ) -> Result<BoxFuture<'a, Result<Report>>> {
        let (stage, statement) = (&self.stages[number], self.statement);
        let split = self.split(&stage.routing);
        let Some(worker) = node else {
            let (source, context) = (self.job.source(), self.context.clone());
            return Ok(async move {
                write_stage(
                    &source,
                    number,
                    stage.plan.clone(),
                    split,
                    &stage.tapped_columns,
                    context,
                )
                .await
            }
            .boxed());
        };
        let inputs: BTreeMap<_, _> = stage
            .inputs
            .iter()
            .map(|input| (*input, self.pieces_for(*input, node)))
            .collect();
        let senders = inputs.values().flatten().filter_map(|piece| piece.node);
        let task = encode(&Task {
            job: self.job.number,
            stage: number,
            plan: encode_plan(stage.plan.clone(), statement)?.into(),
            options: self.options.clone(),
            split,
            tapped_columns: stage.tapped_columns.clone(),
            filters: stage
                .filters
                .iter()
                .map(|(filter, tap)| Ok((*filter, self.all_keys(*tap)?)))
                .collect::<Result<_>>()?,
            addresses: senders
                .filter_map(|sender| Some((sender, self.job.members.get(&sender)?.offer.address)))
                .collect(),
            inputs,
        });
        self.shuffled_bytes += task.len() as u64;
        Ok(async move { Ok(decode(&statement.run_task(worker, task).await?)?) }.boxed())
    }

    fn split(&self, routing: &Routing) -> Split {
        let workers = self.job.roster.worker_count;
        match routing {
            Routing::OneLane => Split::OneLane,
            Routing::Hash(columns) => Split::Hash {
                columns: columns.clone(),
                workers,
            },
            Routing::Directed { column, keys } => {
                let of_worker = |worker| {
                    self.reports[keys.stage]
                        .get(&Some(worker))?
                        .keys
                        .get(keys.position)
                        .cloned()
                };
                Split::Directed {
                    column: *column,
                    keys: (0..workers).map(of_worker).collect(),
                }
            }
        }
    }

    fn all_keys(&mut self, tap: Tap) -> Result<ByteBuf> {
        if let Some(known) = self.united_keys.get(&tap) {
            return Ok(known.clone());
        }
        let mut all = KeySet::default();
        for keys in self.reports[tap.stage]
            .values()
            .filter_map(|report| report.keys.get(tap.position))
        {
            all.unite(KeySet::decode(keys)?);
        }
        Ok(self
            .united_keys
            .entry(tap)
            .or_insert(all.encode().into())
            .clone())
    }

    fn pieces_for(&mut self, stage: usize, reader: Node) -> Vec<Piece> {
        let is_for_reader = |piece: &&Piece| match self.stages[stage].delivery {
            Delivery::ToAll => true,
            Delivery::Addressed => Some(piece.lane) == reader,
            Delivery::Kept => piece.node == reader,
        };
        let pieces: Vec<Piece> = self.reports[stage]
            .values()
            .flat_map(|report| &report.pieces)
            .filter(is_for_reader)
            .copied()
            .collect();
        self.shuffled_bytes += pieces
            .iter()
            .filter(|piece| piece.node != reader)
            .map(|piece| piece.bytes)
            .sum::<u64>();
        pieces
    }
}

/// The session's choices that bear on running a plan. Limits that follow from a machine stay its own.
fn changed_options(context: &TaskContext) -> Vec<(String, String)> {
    let execution = &context.session_config().options().execution;
    let chosen = [
        ("batch_size", Some(execution.batch_size.to_string())),
        ("time_zone", execution.time_zone.clone()),
        (
            "enable_ansi_mode",
            Some(execution.enable_ansi_mode.to_string()),
        ),
    ];
    chosen
        .into_iter()
        .filter_map(|(key, value)| Some((format!("datafusion.execution.{key}"), value?)))
        .collect()
}
