//! How a node is to run.

use std::net::SocketAddr;
use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use plaitdb::OpenOptions;

use crate::Secret;

/// Options for a coordinator or a worker.
#[derive(Clone, Debug)]
pub struct NodeOptions {
    pub(crate) secret: Secret,
    pub(crate) database: OpenOptions,
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) functions: Vec<Arc<ScalarUDF>>,
    pub(crate) aggregates: Vec<Arc<AggregateUDF>>,
}

impl NodeOptions {
    /// All nodes of a cluster must have the same secret.
    pub fn new(secret: Secret) -> Self {
        Self {
            secret,
            database: OpenOptions::new(),
            listen: None,
            functions: Vec::new(),
            aggregates: Vec::new(),
        }
    }

    /// The node's memory and threads.
    #[must_use]
    pub fn database(self, database: OpenOptions) -> Self {
        Self { database, ..self }
    }

    /// Where other nodes reach this one. By default a coordinator takes a free port on the loopback
    /// address, and a worker one on the address from which it reaches its coordinator.
    #[must_use]
    pub fn cluster_listen(self, address: SocketAddr) -> Self {
        Self {
            listen: Some(address),
            ..self
        }
    }

    /// Gives a worker a function. A query's function runs on the workers if all have one of its
    /// name, and otherwise on the coordinator.
    #[must_use]
    pub fn function(mut self, function: ScalarUDF) -> Self {
        self.functions.push(Arc::new(function));
        self
    }

    /// Like [`Self::function`]. Workers then send the aggregate's state in place of their rows.
    #[must_use]
    pub fn aggregate(mut self, aggregate: AggregateUDF) -> Self {
        self.aggregates.push(Arc::new(aggregate));
        self
    }
}
