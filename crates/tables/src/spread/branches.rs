//! A transaction's parts on workers, and how they end together.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{self as storage, Attachment, TableId};

use super::protocol::{Request, encode};
use super::{Cluster, Link, crash_point};
use crate::error::SqlResult;
use crate::session::{Pause, aborted, block_on};

#[derive(Default)]
pub(crate) struct Branches(Mutex<State>);

#[derive(Default)]
struct State {
    branches: BTreeMap<usize, Branch>,
    /// How many rows it has changed in each table.
    changes: BTreeMap<TableId, u64>,
    has_ended: bool,
}

struct Branch {
    link: Arc<dyn Link>,
    has_written: bool,
}

type Attach<'a> = Option<&'a dyn Fn(&Attachment) -> Attachment>;

impl Branches {
    /// Calls `send` unless the transaction has ended, when the worker would start it anew.
    pub(super) fn enlist<T>(
        &self,
        cluster: &Cluster,
        worker: usize,
        link: &Arc<dyn Link>,
        writes: bool,
        send: impl FnOnce() -> T,
    ) -> Result<T, Error> {
        let mut state = self.0.lock();
        if state.has_ended {
            return Err(aborted());
        }
        let branch = state.branches.entry(worker).or_insert_with(|| Branch {
            link: link.clone(),
            has_written: false,
        });
        if !Arc::ptr_eq(&branch.link, link) {
            return Err(lost(cluster, worker));
        }
        branch.has_written |= writes;
        Ok(send())
    }

    pub(crate) fn note_changes(&self, table: TableId, rows: u64) {
        let mut state = self.0.lock();
        let total = state.changes.entry(table).or_default();
        *total = total.saturating_add(rows);
    }

    pub(crate) fn have_written(&self) -> bool {
        self.0
            .lock()
            .branches
            .values()
            .any(|branch| branch.has_written)
    }

    pub(crate) fn undo(&self, cluster: &Cluster, transaction: u64, mark: u64) {
        let state = self.0.lock();
        state
            .branches
            .values()
            .for_each(|branch| cluster.tell(&*branch.link, &Request::Undo { transaction, mark }));
    }

    fn end(&self) -> State {
        std::mem::replace(
            &mut self.0.lock(),
            State {
                has_ended: true,
                ..State::default()
            },
        )
    }

    pub(crate) fn rollback(&self, cluster: &Cluster, transaction: u64) {
        release(cluster, transaction, &self.end().branches);
    }

    /// Commits them with `own`, the coordinator's part. It blocks.
    pub(crate) fn commit(
        &self,
        cluster: &Arc<Cluster>,
        own: storage::Transaction,
        attach: Attach,
    ) -> Result<(), Error> {
        let (
            State {
                branches, changes, ..
            },
            transaction,
        ) = (self.end(), own.locker().id());
        // Even one that has only read has lost its locks with its link.
        if let Some((worker, _)) = branches.iter().find(|(_, branch)| !branch.link.is_alive()) {
            release(cluster, transaction, &branches);
            return Err(lost(cluster, *worker));
        }
        let (writers, readers): (BTreeMap<_, _>, _) = branches
            .into_iter()
            .partition(|(_, branch)| branch.has_written);
        let outcome = match writers.first_key_value() {
            None => own.commit_in_turn(attach, || ()).sql(),
            Some((worker, only)) if writers.len() == 1 && !own.has_written() => {
                commit_alone(cluster, transaction, *worker, only)
            }
            Some(_) => commit_together(cluster, own, attach, &writers),
        };
        release(cluster, transaction, &readers);
        cluster.profiles.note_changes(changes);
        outcome
    }
}

fn release(cluster: &Cluster, transaction: u64, branches: &BTreeMap<usize, Branch>) {
    branches
        .values()
        .for_each(|branch| cluster.tell(&*branch.link, &Request::Rollback(transaction)));
}

fn lost(cluster: &Cluster, worker: usize) -> Error {
    cluster
        .unreachable(worker)
        .with_detail("The connection to it has ended, and its part of the transaction with that.")
}

fn unknown(cause: &Error) -> Error {
    SqlState::TRANSACTION_RESOLUTION_UNKNOWN.error(format!(
        "the transaction may or may not have committed: {}",
        cause.message()
    ))
}

fn commit_alone(
    cluster: &Arc<Cluster>,
    transaction: u64,
    worker: usize,
    branch: &Branch,
) -> Result<(), Error> {
    let answer = block_on(cluster.ask(worker, &*branch.link, &Request::Commit(transaction)));
    answer
        .map_err(|error| unknown(&error))?
        .into_step()
        .map_err(Pause::into_error)
}

fn commit_together(
    cluster: &Arc<Cluster>,
    mut own: storage::Transaction,
    attach: Attach,
    writers: &BTreeMap<usize, Branch>,
) -> Result<(), Error> {
    let (transaction, decisions) = (own.locker().id(), &cluster.decisions);
    let name = decisions.open_vote(transaction);
    crash_point("before-prepare");
    let votes = writers.iter().map(|(worker, branch)| {
        let vote = cluster.ask::<()>(
            *worker,
            &*branch.link,
            &Request::Prepare { transaction, name },
        );
        async { vote.await?.into_step().map_err(Pause::into_error) }
    });
    let agreed = block_on(try_join_all(votes.collect::<Vec<_>>())).and_then(|_| {
        crash_point("before-decision");
        decisions.record(name, writers.keys().copied().collect(), &mut own)
    });
    if let Err(error) = agreed {
        decisions.abandon(name);
        release(cluster, transaction, writers);
        return Err(error);
    }
    let announce = || {
        crash_point("after-decision");
        let order = cluster.order.lock();
        for branch in writers.values() {
            branch
                .link
                .tell(encode(&Request::CommitPrepared(transaction)));
            crash_point("during-commit");
        }
        decisions.note_announced(name);
        order
    };
    // Whether a failed write has reached the disk shows only after a restart. The workers wait for that.
    own.commit_in_turn(attach, announce)
        .sql()
        .map_err(|error| unknown(&error))
}
