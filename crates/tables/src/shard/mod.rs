//! A worker's side of a cluster: it serves its share of each table to the coordinator.
//!
//! Its tables are ordinary ones. They lack only the foreign keys that reach into other shards.

mod branch;
mod reports;
mod work;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures::future::BoxFuture;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Snapshot;

use branch::Branch;
pub use branch::InDoubt;
pub(crate) use work::Errands;

use crate::error::SqlResult;
use crate::session::{Session, Statement, Step, aborted};
use crate::spread::protocol::{Answer, Chore, Context, Operation, Request, decode, encode};
use crate::tables::{Tables, run_detached};

/// Runs what [`Statement::run_task`] was given.
pub type TaskRunner = Arc<
    dyn Fn(Arc<Statement>, Vec<u8>) -> BoxFuture<'static, Result<Vec<u8>, Error>> + Send + Sync,
>;

/// Takes the answer to a message.
pub type Reply = Box<dyn FnOnce(Vec<u8>) + Send>;

/// All that a worker keeps for one connection to its coordinator.
pub struct Shard {
    post: Arc<Post>,
    pins: HashMap<u64, Snapshot>,
    branches: HashMap<u64, Arc<Branch>>,
}

/// What stays the same while it serves.
struct Post {
    session: Arc<Session>,
    worker: usize,
    runner: TaskRunner,
}

impl Shard {
    pub fn new(tables: &Arc<Tables>, worker: usize, runner: TaskRunner) -> Self {
        let post = Arc::new(Post {
            session: Session::new(tables, None),
            worker,
            runner,
        });
        Self {
            post,
            pins: HashMap::new(),
            branches: HashMap::new(),
        }
    }

    /// Messages must be given in the order of their sending, within a runtime of several threads.
    /// Whatever may take long goes on elsewhere.
    pub fn handle(&mut self, message: &[u8], reply: Reply) {
        let tables = self.post.session.tables.clone();
        match decode(message) {
            Err(error) => answer(reply, || Err::<(), _>(error)),
            Ok(Request::Pin(number)) => drop(self.pins.insert(number, tables.store().snapshot())),
            Ok(Request::Unpin(number)) => drop(self.pins.remove(&number)),
            Ok(Request::Work(context, operation)) => self.work(context, operation, reply),
            Ok(Request::EndAttempt {
                transaction,
                attempt,
            }) => self
                .branches
                .get(&transaction)
                .into_iter()
                .for_each(|branch| branch.end_attempt(attempt)),
            Ok(Request::Undo { transaction, mark }) => self
                .branches
                .get(&transaction)
                .into_iter()
                .for_each(|branch| branch.undo(mark)),
            Ok(Request::Rollback(transaction)) => self
                .branches
                .remove(&transaction)
                .iter()
                .for_each(Branch::rollback),
            Ok(Request::Commit(transaction)) => match self.branches.remove(&transaction) {
                Some(branch) => branch.commit(reply),
                None => answer(reply, || Err::<(), _>(aborted())),
            },
            Ok(Request::Prepare { transaction, name }) => match self.branches.get(&transaction) {
                Some(branch) => branch.prepare(name, reply),
                None => answer(reply, || Err::<(), _>(aborted())),
            },
            // The next message may be a snapshot that must see it.
            Ok(Request::CommitPrepared(transaction)) => self
                .branches
                .remove(&transaction)
                .iter()
                .for_each(|branch| branch.commit_prepared()),
            Ok(Request::Settle) => {
                answer_later(reply, move || tables.store().sync_prepared_commits().sql())
            }
            Ok(Request::Locks { only_wanted }) => answer(reply, || Ok(self.locks(only_wanted))),
            Ok(Request::BreakDeadlock(cycle)) => {
                if let Some(victim) = cycle.first().and_then(|first| self.branches.get(first)) {
                    tables.store().break_deadlock(victim.locker(), cycle);
                }
            }
            Ok(Request::Profile { table, sample_rows }) => {
                answer_later(reply, move || reports::profile(&tables, table, sample_rows))
            }
            Ok(Request::Sizes) => answer_later(reply, move || reports::sizes(&tables)),
            Ok(Request::BlendCounts) => answer_later(reply, move || tables.own_blend_counts()),
            Ok(Request::Chore(chore)) => answer_later(reply, move || do_chore(&tables, chore)),
            Ok(Request::Check) => answer_later(reply, move || Ok(tables.check())),
        }
    }

    fn work(&mut self, context: Context, operation: Operation, reply: Reply) {
        let base = match context.pin.map(|pin| self.pins.get(&pin)) {
            None => None,
            Some(Some(pinned)) => Some(pinned.clone()),
            Some(None) => {
                return answer(reply, || {
                    Err::<(), _>(
                        SqlState::SNAPSHOT_TOO_OLD
                            .error("the statement's snapshot has been given up"),
                    )
                });
            }
        };
        let Some(transaction) = context.transaction else {
            let snapshot = base.unwrap_or_else(|| self.post.session.tables.store().snapshot());
            let statement = Statement::for_coordinator(
                &self.post.session,
                &context,
                Arc::default(),
                None,
                snapshot,
                self.post.worker,
            );
            return self.post.perform(
                &Arc::new(statement),
                &mut Errands::default(),
                operation,
                reply,
            );
        };
        let branch = self
            .branches
            .entry(transaction)
            .or_insert_with(|| Branch::begin(&self.post));
        branch.work(context, base, operation, reply);
    }

    /// For when the connection has ended. Rolls back all transactions but those that are prepared,
    /// whose fate only the coordinator knows.
    pub async fn abandon(self) -> Vec<InDoubt> {
        let ending: Vec<_> = self.branches.values().map(Branch::abandon).collect();
        futures::future::join_all(ending)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .collect()
    }
}

fn do_chore(tables: &Tables, chore: Chore) -> Result<(), Error> {
    let catalog = tables.catalog();
    match chore {
        Chore::Checkpoint => tables.checkpoint(),
        Chore::Vacuum(None) => tables.vacuum(None),
        Chore::Analyze(None) => tables.analyze(None),
        Chore::Vacuum(Some(id)) => catalog
            .table_by_id(id)
            .map_or(Ok(()), |table| tables.vacuum(Some(table))),
        Chore::Analyze(Some(id)) => catalog
            .table_by_id(id)
            .map_or(Ok(()), |table| tables.analyze(Some(table))),
    }
}

/// A fault must not leave the coordinator without an answer.
fn guarded<T>(work: impl FnOnce() -> Step<T>) -> Step<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(panicked().into()))
}

fn panicked() -> Error {
    SqlState::INTERNAL_ERROR.error("a worker has met an internal fault")
}

fn answer<T: serde::Serialize>(reply: Reply, work: impl FnOnce() -> Result<T, Error>) {
    reply(Answer::message(guarded(|| Ok(encode(&work()?))), false));
}

fn answer_later<T: serde::Serialize>(
    reply: Reply,
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) {
    run_detached(move || answer(reply, work));
}
