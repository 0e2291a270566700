//! The workers that belong to a coordinator, and its links to those that are up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use datafusion::common::Result as PlanResult;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use plaitdb::internal::Threads;
use plaitdb::{Error, Result, SqlState};
use plaitdb_optimizer::internal::{Received, Stage};
use plaitdb_tables::{Link, Network, Statement, Tables, WorkerInfo};
use tokio::runtime::Handle;

use crate::directory::{Id, Identity, NodeDirectory};
use crate::messages::{Greeting, Hello, Offer, Purpose, Welcome};
use crate::query::{Functions, JobFiles, run_job};

use crate::wire::{Connection, Socket};

/// A worker as it last joined.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub link: Arc<Connection>,
    pub offer: Arc<Offer>,
}

#[derive(Debug)]
pub(crate) struct Roster {
    cluster: Id,
    pub worker_count: usize,
    pub files: Arc<JobFiles>,
    pub traffic: Arc<AtomicU64>,
    /// With the workers that have numbers. `None` once the coordinator has stopped.
    record: Mutex<Option<(NodeDirectory, Vec<Id>)>>,
    members: RwLock<Vec<Option<Member>>>,
    /// What the database gives, once it is open.
    opened: OnceLock<(Weak<Tables>, Arc<Functions>)>,
}

impl Roster {
    pub(super) fn new(
        directory: NodeDirectory,
        cluster: Id,
        worker_count: usize,
        enrolled: Vec<Id>,
        runtime: &Handle,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            worker_count,
            files: JobFiles::new(directory.work(), runtime),
            traffic: Arc::default(),
            record: Mutex::new(Some((directory, enrolled))),
            members: RwLock::new(vec![None; worker_count]),
            opened: OnceLock::new(),
        })
    }

    pub(super) fn complete(&self, tables: Weak<Tables>, functions: Arc<Functions>) {
        self.opened.get_or_init(|| (tables, functions));
    }

    fn member(&self, worker: usize) -> Option<Member> {
        self.members.read().get(worker)?.clone()
    }

    pub(crate) fn live_member(&self, worker: usize) -> Result<Member> {
        self.member(worker)
            .filter(|member| member.link.is_alive())
            .ok_or_else(|| self.unreachable(worker))
    }

    fn describe(&self, worker: usize) -> WorkerInfo {
        let offer = self.member(worker).map(|member| member.offer);
        WorkerInfo {
            address: offer.as_ref().map(|offer| offer.address.to_string()),
            process: offer.map(|offer| offer.process),
        }
    }

    pub(crate) fn unreachable(&self, worker: usize) -> Error {
        self.describe(worker).unreachable(worker)
    }

    pub(super) fn dismiss_all(&self) {
        *self.record.lock() = None;
        self.members
            .read()
            .iter()
            .flatten()
            .for_each(|member| member.link.close());
    }

    pub(super) async fn receive(self: Arc<Self>, mut socket: Socket) {
        let Ok(hello) = socket.receive::<Hello>().await else {
            return;
        };
        let Some(greeting) = self.greet(&hello) else {
            return;
        };
        let (Ok(()), Ok(Welcome { number, .. }), Purpose::Serve(offer)) =
            (socket.send(&greeting).await, &greeting, hello.purpose)
        else {
            return greeting
                .err()
                .into_iter()
                .for_each(|error| tracing::warn!(%error, "refused a worker"));
        };
        let ((link, driver), address) = (Connection::over(socket), offer.address);
        self.admit(
            *number,
            Member {
                link,
                offer: Arc::new(offer),
            },
        );
        tracing::info!(worker = number + 1, %address, "a worker has joined");
        let cause = driver
            .run(|_, message, reply| self.files.handle(message, reply))
            .await;
        tracing::warn!(worker = number + 1, %address, %cause, "a worker has gone");
    }

    /// `None` if the coordinator has stopped.
    fn greet(&self, hello: &Hello) -> Option<Greeting> {
        let tables = self.opened.get()?.0.upgrade()?;
        let mut record = self.record.lock();
        let (directory, enrolled) = record.as_mut()?;
        let number = self.number_of(hello, directory, enrolled);
        Some(number.map(|number| {
            let has_committed = match hello.purpose {
                Purpose::Ask(name) => tables.cluster().and_then(|cluster| cluster.verdict(name)),
                _ => None,
            };
            Welcome {
                cluster: self.cluster,
                number,
                has_committed,
            }
        }))
    }

    fn number_of(
        &self,
        hello: &Hello,
        directory: &NodeDirectory,
        enrolled: &mut Vec<Id>,
    ) -> Result<usize> {
        let refuse = |reason: &str| Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(reason));
        match enrolled.iter().position(|known| *known == hello.worker) {
            _ if hello.cluster.is_some_and(|cluster| cluster != self.cluster) => {
                refuse("the worker's directory belongs to another cluster")
            }
            Some(number) => Ok(number),
            None if hello.cluster.is_some() => {
                refuse("the coordinator has no record of this worker")
            }
            None if enrolled.len() == self.worker_count => refuse(&format!(
                "the cluster has its {} workers, and a new directory cannot take the place of one",
                self.worker_count
            )),
            None => {
                let workers = [&enrolled[..], &[hello.worker]].concat();
                directory.save(&Identity::Coordinator {
                    cluster: self.cluster,
                    worker_count: self.worker_count,
                    workers,
                })?;
                enrolled.push(hello.worker);
                Ok(enrolled.len() - 1)
            }
        }
    }

    fn admit(&self, number: usize, member: Member) {
        let mut members = self.members.write();
        // Transactions learn from this that they have lost their locks there.
        members[number]
            .replace(member)
            .inspect(|old| old.link.close());
        if let Some((_, functions)) = self.opened.get() {
            let offered = members
                .iter()
                .flatten()
                .map(|member| member.offer.functions.clone());
            *functions.added.write() = offered
                .reduce(|one, other| &one & &other)
                .unwrap_or_default();
        }
    }
}

/// The roster as the database has it. With the database go the links and their thread.
#[derive(Debug)]
pub(super) struct Workforce {
    pub roster: Arc<Roster>,
    pub _threads: Threads,
}

impl Drop for Workforce {
    fn drop(&mut self) {
        self.roster.dismiss_all();
    }
}

impl Network for Workforce {
    fn count(&self) -> usize {
        self.roster.worker_count
    }

    fn link(&self, worker: usize) -> Option<Arc<dyn Link>> {
        Some(self.roster.member(worker)?.link)
    }

    fn describe(&self, worker: usize) -> WorkerInfo {
        self.roster.describe(worker)
    }

    fn bytes_sent(&self) -> u64 {
        self.roster.traffic.load(Relaxed)
    }

    fn has_function(&self, function: &ScalarUDF) -> bool {
        self.roster
            .opened
            .get()
            .is_some_and(|(_, functions)| functions.has_scalar(function))
    }

    fn can_run(&self, node: &Arc<dyn ExecutionPlan>) -> bool {
        self.roster
            .opened
            .get()
            .is_some_and(|(_, functions)| functions.can_run(node))
    }

    fn run(
        &self,
        statement: Arc<Statement>,
        stages: Vec<Stage>,
        context: Arc<TaskContext>,
    ) -> BoxFuture<'static, PlanResult<Box<dyn Received>>> {
        run_job(self.roster.clone(), statement, stages, context).boxed()
    }
}
