//! Counts of the work done since a database was opened.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number that only grows.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! counters {
    ($($name:ident,)*) => {
        /// Counts of the work done since a database was opened.
        #[derive(Debug, Default)]
        pub struct Counters {
            $(pub(crate) $name: Counter,)*
        }

        impl Counters {
            /// Every counter's name and present value.
            pub fn values(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($name), self.$name.get()),)*]
            }
        }
    };
}

counters! {
    pages_read,
    pages_written,
    segment_bytes_read,
    segment_bytes_written,
    temporary_bytes_read,
    temporary_bytes_written,
    pool_hits,
    pool_evictions,
    log_syncs,
    log_bytes_written,
    checkpoints,
    segments_frozen,
    segments_rewritten,
}
