//! A worker's connections to the nodes from which it fetches rows.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use plaitdb::{Error, SqlState};
use plaitdb_tables::{Link, WorkerInfo};
use tokio::runtime::Handle;

use crate::Secret;
use crate::messages::Node;
use crate::query::Peers;
use crate::wire::{Channel, Connection, Socket};

type Connecting = Shared<BoxFuture<'static, Option<Arc<Connection>>>>;

pub(super) struct PeerPool {
    secret: Secret,
    runtime: Handle,
    connections: Mutex<HashMap<SocketAddr, Connecting>>,
    pub traffic: Arc<AtomicU64>,
}

impl PeerPool {
    pub(super) fn new(secret: &Secret, runtime: &Handle) -> Arc<Self> {
        Arc::new(Self {
            secret: secret.clone(),
            runtime: runtime.clone(),
            connections: Mutex::default(),
            traffic: Arc::default(),
        })
    }

    /// All who want one at the same time share the one attempt.
    fn connection(&self, address: SocketAddr) -> Connecting {
        let mut connections = self.connections.lock();
        connections.retain(|_, known| {
            known
                .peek()
                .is_none_or(|made| made.as_ref().is_some_and(|link| link.is_alive()))
        });
        let connect = || {
            let (secret, traffic) = (self.secret.clone(), self.traffic.clone());
            let connecting = self.runtime.spawn(async move {
                let socket = Socket::connect(address, &secret, &traffic).await;
                let (link, driver) = Connection::over(
                    socket
                        .inspect_err(
                            |error| tracing::warn!(%address, %error, "cannot reach a worker"),
                        )
                        .ok()?,
                );
                tokio::spawn(driver.run(|_, _, _| {}));
                Some(link)
            });
            let connecting = connecting.map(|made| made.ok().flatten()).boxed().shared();
            // Its outcome must become known even if the task that wanted it is cancelled.
            self.runtime.spawn(connecting.clone());
            connecting
        };
        connections.entry(address).or_insert_with(connect).clone()
    }
}

pub(super) struct TaskPeers {
    pub pool: Arc<PeerPool>,
    pub coordinator: Arc<Connection>,
    pub addresses: BTreeMap<usize, SocketAddr>,
}

impl Peers for TaskPeers {
    fn ask(
        self: Arc<Self>,
        node: Node,
        message: Vec<u8>,
    ) -> BoxFuture<'static, Result<Vec<u8>, Error>> {
        async move {
            let Some(worker) = node else {
                let answer = self.coordinator.ask_on(Channel::Jobs, &message).await;
                return answer.ok_or_else(|| {
                    SqlState::CONNECTION_FAILURE.error("the coordinator cannot be reached")
                });
            };
            let address = self.addresses.get(&worker);
            let answer = async {
                self.pool
                    .connection(*address?)
                    .await?
                    .ask_on(Channel::Jobs, &message)
                    .await
            };
            answer.await.ok_or_else(|| {
                let info = WorkerInfo {
                    address: address.map(ToString::to_string),
                    process: None,
                };
                info.unreachable(worker)
                    .with_detail("Another worker needs rows from it.")
            })
        }
        .boxed()
    }
}
