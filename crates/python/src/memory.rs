//! A database in memory that several connections share, as those of a SQLAlchemy engine must.

use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use plaitdb::{Database, OpenOptions, Result};
use plaitdb_client::internal::{Host, Link};
use pyo3::prelude::*;

use crate::errors::Fallible;
use crate::process::Unforked;

/// The first connection opens it.
#[pyclass(module = "plaitdb._native", frozen)]
pub(crate) struct SharedMemory(Unforked<Arc<Mutex<Option<Database>>>>);

#[pymethods]
impl SharedMemory {
    #[new]
    fn new() -> Self {
        Self(Unforked::new(Arc::default()))
    }
}

impl SharedMemory {
    pub(crate) fn host(&self, options: OpenOptions) -> Fallible<Box<dyn Host>> {
        Ok(Box::new(Sharer(self.0.get()?.clone(), options)))
    }
}

struct Sharer(Arc<Mutex<Option<Database>>>, OpenOptions);

impl Host for Sharer {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>> {
        Box::pin(async {
            let mut shared = self.0.lock();
            let database = shared.take().map_or_else(|| self.1.open(":memory:"), Ok)?;
            Ok(Link::local(shared.insert(database)))
        })
    }
}
