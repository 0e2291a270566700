//! An attempt at a statement as it reaches the workers, and the snapshot that it reads on all.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb_functions::Error;
use plaitdb_storage::Snapshot;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::protocol::{Context, Operation, Request, encode};
use super::{Cluster, Link};
use crate::session::{Pause, Statement, Step};
use crate::tables::Tables;

/// One snapshot of all workers. Each has taken its part at the same place in the order of commits.
pub(crate) struct Pin {
    number: u64,
    /// The workers that were up. One that comes back has lost its part.
    links: Vec<Option<Arc<dyn Link>>>,
}

impl Cluster {
    /// With the coordinator's own part, which has the catalog.
    pub(crate) fn snapshot(&self) -> (Snapshot, Arc<Pin>) {
        let (number, links) = (
            self.new_number(),
            (0..self.network.count()).map(|worker| self.network.link(worker)),
        );
        let (pin, message) = (
            Pin {
                number,
                links: links.collect(),
            },
            encode(&Request::Pin(number)),
        );
        let _order = self.order.lock();
        pin.links
            .iter()
            .flatten()
            .for_each(|link| link.tell(message.clone()));
        (self.store.snapshot(), Arc::new(pin))
    }
}

impl Tables {
    /// On a coordinator it can be one `of_workers` too.
    pub(crate) fn snapshot(&self, of_workers: bool) -> (Snapshot, Option<Arc<Pin>>) {
        match self
            .cluster()
            .filter(|_| of_workers)
            .map(|cluster| cluster.snapshot())
        {
            Some((own, pin)) => (own, Some(pin)),
            None => (self.store().snapshot(), None),
        }
    }
}

impl Pin {
    pub(crate) fn number(&self) -> u64 {
        self.number
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.links
            .iter()
            .flatten()
            .for_each(|link| link.tell(encode(&Request::Unpin(self.number))));
    }
}

/// The places to which a transaction may have to return. A worker notes each before its first work
/// after it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Marks {
    /// That of the last savepoint, or 0.
    pub savepoint: u64,
    /// That of the statement's start, or 0 if it only reads.
    pub statement: u64,
}

pub(crate) struct Attempt {
    cluster: Arc<Cluster>,
    context: Context,
    pin: Option<Arc<Pin>>,
    /// The workers that keep something for it.
    visited: Mutex<BTreeMap<usize, Arc<dyn Link>>>,
}

impl Attempt {
    pub(crate) fn new(cluster: &Arc<Cluster>, context: Context, pin: Option<Arc<Pin>>) -> Self {
        Self {
            cluster: cluster.clone(),
            context,
            pin,
            visited: Mutex::default(),
        }
    }

    fn link(&self, worker: usize) -> Result<Arc<dyn Link>, Error> {
        match &self.pin {
            Some(pin) => pin
                .links
                .get(worker)
                .cloned()
                .flatten()
                .ok_or_else(|| self.cluster.unreachable(worker)),
            None => self.cluster.live_link(worker),
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(transaction) = self.context.transaction {
            let request = Request::EndAttempt {
                transaction,
                attempt: self.context.attempt,
            };
            self.visited
                .get_mut()
                .values()
                .for_each(|link| link.tell(encode(&request)));
        }
    }
}

impl Statement {
    /// Sends at once, so that several workers can be at work before the first answer is awaited.
    pub(crate) fn ask<T: DeserializeOwned>(
        &self,
        worker: usize,
        operation: Operation,
    ) -> impl Future<Output = Step<T>> + use<'_, T> {
        let send = || {
            let (cluster, attempt) = (
                self.session.tables.needed_cluster()?,
                self.attempt_on_workers()?,
            );
            let (link, writes) = (attempt.link(worker)?, operation.writes());
            let send =
                || cluster.ask::<T>(worker, &*link, &Request::Work(attempt.context, operation));
            if attempt.context.transaction.is_none() {
                return Ok(send());
            }
            attempt
                .visited
                .lock()
                .entry(worker)
                .or_insert_with(|| link.clone());
            self.transaction()?
                .branches
                .enlist(cluster, worker, &link, writes, send)
        };
        let sent: Result<_, Error> = send();
        async move {
            let answer = sent?.await?;
            if answer.must_rerun {
                self.conflict("concurrent update");
            }
            answer.into_step()
        }
    }

    /// Like [`Self::ask`], for a caller that can be cancelled while the worker waits for a lock.
    pub(crate) async fn ask_waiting<T: DeserializeOwned>(
        &self,
        worker: usize,
        operation: Operation,
    ) -> Result<T, Error> {
        let outcome = tokio::select! {
            biased;
            answer = self.ask(worker, operation) => answer.map_err(Pause::into_error),
            error = self.control.cancelled() => Err(error),
        };
        outcome.map_err(|error| self.note_failed_wait(error))
    }

    /// Asks several workers at once, and blocks until all have answered or one has failed.
    pub(crate) fn ask_blocking<T: DeserializeOwned>(
        &self,
        operations: impl IntoIterator<Item = (usize, Operation)>,
    ) -> Step<Vec<T>> {
        let asked: Vec<_> = operations
            .into_iter()
            .map(|(worker, operation)| self.ask(worker, operation))
            .collect();
        self.block_until(futures::future::try_join_all(asked), None)?
    }

    /// Has a worker's [`TaskRunner`](crate::TaskRunner) run `task` as a part of this attempt.
    pub async fn run_task(&self, worker: usize, task: Vec<u8>) -> Result<Vec<u8>, Error> {
        let operation = Operation::Task {
            targets: self.targets(),
            task: task.into(),
        };
        self.ask_waiting::<ByteBuf>(worker, operation)
            .await
            .map(ByteBuf::into_vec)
    }
}
