//! Tests of the storage engine through its public interface.

mod background;
mod commits;
mod concurrency;
mod crash;
mod damage;
mod expected;
mod faults;
mod maintenance;
mod model;
mod opening;
mod own_changes;
mod snapshots;
mod space;
mod support;
mod transactions;
mod workload;
mod writer;
