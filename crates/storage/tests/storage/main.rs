//! Tests of the storage engine through its public interface.

mod background;
mod crash;
mod damage;
mod faults;
mod maintenance;
mod model;
mod opening;
mod snapshots;
mod space;
mod support;
mod transactions;
mod workload;
