//! A memory limit that always leaves room for the next operator.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::{Result, human_readable_size, resources_datafusion_err};
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

/// A [`MemoryPool`] in which an operator that can spill may hold no more than it leaves free.
///
/// A join keeps its table while the operators around it run, and they must find memory too. An
/// even split would set most of it aside for operators that are idle.
#[derive(Debug)]
pub struct SharedMemoryPool {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
    described: String,
}

impl SharedMemoryPool {
    /// A pool of that many bytes for all queries that use it.
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            limit_bytes,
            used_bytes: AtomicUsize::new(0),
            described: format!("the memory limit of {}", human_readable_size(limit_bytes)),
        }
    }

    /// How errors name the limit.
    #[doc(hidden)]
    #[must_use]
    pub fn described_as(self, described: impl Into<String>) -> Self {
        let described = described.into();
        Self { described, ..self }
    }
}

impl fmt::Display for SharedMemoryPool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.described)
    }
}

impl MemoryPool for SharedMemoryPool {
    fn name(&self) -> &str {
        "plait"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.used_bytes.fetch_add(bytes, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.used_bytes.fetch_sub(bytes, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let (consumer, wanted) = (
            reservation.consumer(),
            reservation.size().saturating_add(bytes),
        );
        // A sort's merge takes all that it is given, and makes do with less by more passes.
        let makes_do = consumer.can_spill() || consumer.name().starts_with("ExternalSorterMerge");
        let kept_free = if makes_do { wanted } else { 0 };
        let grown = |used: usize| {
            let grown = used.checked_add(bytes)?;
            (grown.checked_add(kept_free)? <= self.limit_bytes).then_some(grown)
        };
        let outcome = self.used_bytes.fetch_update(Relaxed, Relaxed, grown);
        outcome.map(drop).map_err(|used| {
            resources_datafusion_err!(
                "{} needs {} while others hold {}, which does not fit {self}",
                consumer.name(),
                human_readable_size(wanted),
                human_readable_size(used.saturating_sub(reservation.size()))
            )
        })
    }

    fn reserved(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit_bytes)
    }
}
