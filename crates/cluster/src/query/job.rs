//! The coordinator's side of one run of some stages.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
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
use super::task::{lanes_of, write_stage};
use crate::coordinator::{Member, Roster};
use crate::messages::{JobMessage, KeyParts, Keys, Node, Piece, Report, Split, Tapped, Task};
use crate::wire::Channel;

/// With more workers, one copy of their united keys for each is less than a copy of every part.
const MOST_WORKERS_SWAPPING_KEYS: usize = 4;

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
        statement
            .session()
            .tables()
            .remote
            .count_received(report.remote);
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
        let taps = Vec::from_iter(stage.taps().collect::<BTreeSet<_>>());
        let position_of = |tap: Tap| taps.partition_point(|other| *other < tap);
        let (workers, tapped) = (self.job.roster.worker_count, self.tapped(number));
        let split = match &stage.routing {
            Routing::OneLane => Split::OneLane,
            Routing::Hash(columns) => Split::Hash {
                columns: columns.clone(),
                workers,
            },
            Routing::Directed { column, keys } => Split::Directed {
                column: *column,
                keys: position_of(*keys),
                workers,
            },
        };
        let Some(worker) = node else {
            let (source, context) = (self.job.source(), self.context.clone());
            return Ok(async move {
                write_stage(
                    &source,
                    number,
                    stage.plan.clone(),
                    lanes_of(split, &[])?,
                    &tapped,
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
        let keys = taps
            .iter()
            .map(|tap| self.keys_for(*tap, node))
            .collect::<Result<Vec<_>>>()?;
        let holders = keys
            .iter()
            .flat_map(|keys| &keys.parts)
            .filter_map(|part| part.0);
        let senders = inputs
            .values()
            .flatten()
            .filter_map(|piece| piece.node)
            .chain(holders);
        let task = encode(&Task {
            job: self.job.number,
            stage: number,
            plan: encode_plan(stage.plan.clone(), statement)?.into(),
            options: self.options.clone(),
            split,
            tapped,
            filters: stage
                .filters
                .iter()
                .map(|(filter, tap)| (*filter, position_of(*tap)))
                .collect(),
            is_kept: stage.delivery == Delivery::Kept,
            addresses: senders
                .filter_map(|sender| Some((sender, self.job.members.get(&sender)?.offer.address)))
                .collect(),
            keys,
            inputs,
        });
        self.shuffled_bytes += task.len() as u64;
        Ok(async move { Ok(decode(&statement.run_task(worker, task).await?)?) }.boxed())
    }

    /// Whether some stage must know which worker has which of these keys.
    fn directs(&self, tap: Tap) -> bool {
        self.stages
            .iter()
            .any(|stage| matches!(stage.routing, Routing::Directed { keys, .. } if keys == tap))
    }

    fn tapped(&self, stage: usize) -> Vec<Tapped> {
        let are_few = self.job.roster.worker_count <= MOST_WORKERS_SWAPPING_KEYS;
        let columns = self.stages[stage].tapped_columns.iter().enumerate();
        columns
            .map(|(position, column)| Tapped {
                column: *column,
                may_be_held: are_few || self.directs(Tap { stage, position }),
            })
            .collect()
    }

    fn keys_for(&mut self, tap: Tap, reader: Node) -> Result<KeyParts> {
        let Tap { stage, position } = tap;
        let found = self.reports[stage]
            .iter()
            .filter_map(|(node, report)| Some((*node, report.keys.get(position)?)));
        let enclosed = found.clone().map(|(_, keys)| match keys {
            Keys::Enclosed(bytes) => Some(bytes),
            Keys::Held { .. } => None,
        });
        let Some(enclosed) = enclosed
            .collect::<Option<Vec<_>>>()
            .filter(|_| !self.directs(tap))
        else {
            for (node, keys) in found.clone() {
                if let (Keys::Held { bytes }, true) = (keys, node != reader) {
                    self.shuffled_bytes += bytes;
                }
            }
            return Ok(KeyParts {
                stage,
                position,
                parts: found.map(|(node, keys)| (node, keys.clone())).collect(),
            });
        };
        let united = match self.united_keys.entry(tap) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let mut all = KeySet::default();
                for keys in enclosed {
                    all.unite(KeySet::decode(keys)?);
                }
                place.insert(all.encode().into())
            }
        };
        Ok(KeyParts {
            stage,
            position,
            parts: vec![(None, Keys::Enclosed(united.clone()))],
        })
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
