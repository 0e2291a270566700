//! A worker's part of one transaction. Its steps run one after another, in the order of their arrival.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::channel::oneshot;
use parking_lot::Mutex;
use plaitdb_functions::Error;
use plaitdb_storage::Snapshot;

use super::{Errands, Post, Reply, answer, guarded};
use crate::control::StatementControl;
use crate::session::{Mode, Savepoint, Statement, Transaction};
use crate::spread::crash_point;
use crate::spread::protocol::{Context, Operation};
use crate::tables::run_detached;

type Job = Box<dyn FnOnce(&Branch, &mut State) + Send>;

pub(super) struct Branch {
    post: Arc<Post>,
    transaction: Arc<Transaction>,
    /// `None` while no step is running.
    queue: Mutex<Option<VecDeque<Job>>>,
    /// For each attempt. They can be reached while a step is running, to stop it.
    controls: Mutex<BTreeMap<u64, Arc<StatementControl>>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    attempts: BTreeMap<u64, (Arc<Statement>, Errands)>,
    /// Where it stood before its first work after each of the coordinator's savepoints.
    savepoints: BTreeMap<u64, Savepoint>,
    /// The same for the last statement that writes.
    statement: Option<(u64, Savepoint)>,
    prepared_as: Option<u128>,
}

/// A prepared transaction whose coordinator has gone.
pub struct InDoubt {
    pub name: u128,
    transaction: Arc<Transaction>,
}

impl InDoubt {
    /// It blocks.
    pub fn resolve(self, commits: bool) -> Result<(), Error> {
        if commits {
            self.transaction.commit_blocking()
        } else {
            self.transaction.rollback()
        }
    }
}

impl Branch {
    pub(super) fn begin(post: &Arc<Post>) -> Arc<Self> {
        Arc::new(Self {
            post: post.clone(),
            transaction: Transaction::begin(
                &post.session.tables,
                post.session.id(),
                Mode::default(),
            ),
            queue: Mutex::default(),
            controls: Mutex::default(),
            state: Mutex::default(),
        })
    }

    pub(super) fn locker(&self) -> u64 {
        self.transaction.locker.id()
    }

    /// One that `is_quick` and has none before it runs at once, which saves waking a thread.
    fn enqueue(
        self: &Arc<Self>,
        is_quick: bool,
        job: impl FnOnce(&Self, &mut State) + Send + 'static,
    ) {
        let mut queue = self.queue.lock();
        match &mut *queue {
            Some(waiting) => waiting.push_back(Box::new(job)),
            None if is_quick => {
                drop(queue);
                job(self, &mut self.state.lock());
            }
            idle => {
                *idle = Some(VecDeque::from([Box::new(job) as Job]));
                drop(queue);
                let own = self.clone();
                run_detached(move || {
                    while let Some(job) = own.next_job() {
                        job(&own, &mut own.state.lock());
                    }
                });
            }
        }
    }

    fn next_job(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        let next = queue.as_mut()?.pop_front();
        if next.is_none() {
            *queue = None;
        }
        next
    }

    pub(super) fn work(
        self: &Arc<Self>,
        context: Context,
        base: Option<Snapshot>,
        operation: Operation,
        reply: Reply,
    ) {
        let control = self
            .controls
            .lock()
            .entry(context.attempt)
            .or_default()
            .clone();
        self.enqueue(operation.is_quick(), move |own, state| {
            match own.attempt(state, &context, control, base) {
                Ok((statement, errands)) => own.post.perform(statement, errands, operation, reply),
                Err(error) => answer(reply, || Err::<(), _>(error)),
            }
        });
    }

    fn attempt<'a>(
        &self,
        state: &'a mut State,
        context: &Context,
        control: Arc<StatementControl>,
        base: Option<Snapshot>,
    ) -> Result<&'a mut (Arc<Statement>, Errands), Error> {
        let vacant = match state.attempts.entry(context.attempt) {
            std::collections::btree_map::Entry::Occupied(known) => return Ok(known.into_mut()),
            std::collections::btree_map::Entry::Vacant(vacant) => vacant,
        };
        let (marks, mut work) = (context.marks, self.transaction.work()?);
        if marks.savepoint > 0 {
            state
                .savepoints
                .entry(marks.savepoint)
                .or_insert_with(|| self.transaction.position(&work));
        }
        if marks.statement > state.statement.as_ref().map_or(0, |(mark, _)| *mark) {
            state.statement = Some((marks.statement, self.transaction.position(&work)));
        }
        let session = &self.post.session;
        let snapshot = work
            .storage
            .snapshot(base.unwrap_or_else(|| session.tables.store().snapshot()));
        let statement = Statement::for_coordinator(
            session,
            context,
            control,
            Some(self.transaction.clone()),
            snapshot,
            self.post.worker,
        );
        Ok(vacant.insert((Arc::new(statement), Errands::default())))
    }

    pub(super) fn end_attempt(self: &Arc<Self>, attempt: u64) {
        self.controls
            .lock()
            .remove(&attempt)
            .inspect(|control| control.cancel());
        self.enqueue(true, move |_, state| drop(state.attempts.remove(&attempt)));
    }

    fn cancel_from(&self, first_attempt: u64) {
        self.controls
            .lock()
            .range(first_attempt..)
            .for_each(|(_, control)| control.cancel());
    }

    /// Marks and attempts are numbered in one series.
    pub(super) fn undo(self: &Arc<Self>, mark: u64) {
        self.cancel_from(mark);
        self.enqueue(self.transaction.is_light(), move |own, state| {
            let undone = state.savepoints.split_off(&mark).into_values().next();
            let statement = state
                .statement
                .take_if(|(known, _)| *known >= mark)
                .map(|(_, start)| start);
            let Some(position) = undone.or(statement) else {
                return;
            };
            if guarded(|| {
                Ok(own
                    .transaction
                    .return_to(&mut *own.transaction.work()?, &position)?)
            })
            .is_err()
            {
                // Its next step and its commit then fail.
                let _ = own.transaction.rollback();
            }
        });
    }

    pub(super) fn rollback(self: &Arc<Self>) {
        self.cancel_from(0);
        self.enqueue(self.transaction.is_light(), |own, state| own.end(state));
    }

    fn end(&self, state: &mut State) {
        *state = State::default();
        if let Err(error) = self.transaction.rollback() {
            tracing::warn!(%error, "a rollback has failed");
        }
    }

    pub(super) fn commit(self: &Arc<Self>, reply: Reply) {
        self.enqueue(false, |own, state| {
            state.attempts.clear();
            answer(reply, || own.transaction.commit_blocking());
        });
    }

    pub(super) fn prepare(self: &Arc<Self>, name: u128, reply: Reply) {
        self.enqueue(false, move |own, state| {
            state.attempts.clear();
            crash_point("before-vote");
            answer(reply, || {
                own.transaction.prepare(name)?;
                state.prepared_as = Some(name);
                crash_point("after-prepare");
                Ok(())
            });
            crash_point("after-vote");
        });
    }

    pub(super) fn commit_prepared(&self) {
        crash_point("before-commit");
        let commit = || self.transaction.commit_blocking();
        let outcome = if self.transaction.is_light() {
            commit()
        } else {
            tokio::task::block_in_place(commit)
        };
        if let Err(error) = outcome {
            // To go on would show snapshots without it. Recovery will ask the coordinator.
            tracing::error!(%error, "a prepared transaction cannot commit, so the worker stops");
            std::process::exit(1);
        }
        crash_point("after-commit");
    }

    pub(super) fn abandon(self: &Arc<Self>) -> oneshot::Receiver<Option<InDoubt>> {
        let (sender, receiver) = oneshot::channel();
        self.cancel_from(0);
        self.enqueue(false, |own, state| {
            let doubt = state.prepared_as.map(|name| InDoubt {
                name,
                transaction: own.transaction.clone(),
            });
            if doubt.is_none() {
                own.end(state);
            }
            let _ = sender.send(doubt);
        });
        receiver
    }
}
