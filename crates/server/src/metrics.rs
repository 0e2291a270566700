//! The server's counters, and their page in Prometheus's text format.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use plaitdb::internal::counters_of;

use crate::service::Service;

const BUCKET_MICROSECONDS: [u64; 7] = [100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, u64::MAX];

#[derive(Default)]
pub(crate) struct Metrics {
    pub connections: AtomicU64,
    pub refused_connections: AtomicU64,
    pub failed_logins: AtomicU64,
    pub errors: AtomicU64,
    pub slow_statements: AtomicU64,
    buckets: [AtomicU64; BUCKET_MICROSECONDS.len()],
    microseconds: AtomicU64,
}

impl Metrics {
    pub(crate) fn count_statement(&self, taken: Duration) {
        let taken = taken.as_micros() as u64;
        self.microseconds.fetch_add(taken, Relaxed);
        self.buckets[BUCKET_MICROSECONDS.partition_point(|bound| *bound < taken)]
            .fetch_add(1, Relaxed);
    }
}

pub(crate) fn page(service: &Service) -> String {
    let (metrics, mut statements) = (&service.metrics, 0);
    let mut page = format!(
        "# TYPE plait_open_connections gauge\nplait_open_connections {}\n",
        service.connections()
    );
    page += "# TYPE plait_statement_seconds histogram\n";
    for (bound, count) in BUCKET_MICROSECONDS.iter().zip(&metrics.buckets) {
        statements += count.load(Relaxed);
        let bound = if *bound == u64::MAX {
            "+Inf".to_owned()
        } else {
            (*bound as f64 / 1e6).to_string()
        };
        page += &format!("plait_statement_seconds_bucket{{le=\"{bound}\"}} {statements}\n");
    }
    let seconds = metrics.microseconds.load(Relaxed) as f64 / 1e6;
    page += &format!(
        "plait_statement_seconds_sum {seconds}\nplait_statement_seconds_count {statements}\n"
    );
    let own = [
        ("statements", statements),
        ("statement_errors", metrics.errors.load(Relaxed)),
        ("slow_statements", metrics.slow_statements.load(Relaxed)),
        ("connections", metrics.connections.load(Relaxed)),
        (
            "refused_connections",
            metrics.refused_connections.load(Relaxed),
        ),
        ("failed_logins", metrics.failed_logins.load(Relaxed)),
    ];
    for (name, value) in own.into_iter().chain(counters_of(&service.database)) {
        page += &format!("# TYPE plait_{name}_total counter\nplait_{name}_total {value}\n");
    }
    page
}
