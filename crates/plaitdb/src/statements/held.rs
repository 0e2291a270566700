//! Counts the rows that a statement keeps in memory until it ends against the memory limit.

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use plaitdb_optimizer::internal::bytes_in_use;
use std::sync::{Arc, OnceLock};

use crate::Result;

pub(super) struct Held {
    pool: Arc<dyn MemoryPool>,
    reservation: OnceLock<MemoryReservation>,
}

impl Held {
    pub(super) fn new(state: &SessionState) -> Self {
        Self {
            pool: state.runtime_env().memory_pool.clone(),
            reservation: OnceLock::new(),
        }
    }

    pub(super) fn keep(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let reservation = self.reservation.get_or_init(|| {
            MemoryConsumer::new("RETURNING, FETCH or FOR UPDATE").register(&self.pool)
        });
        reservation.try_grow(batch.columns().iter().map(bytes_in_use).sum())?;
        Ok(batch)
    }
}
