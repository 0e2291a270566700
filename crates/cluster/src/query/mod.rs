//! Runs the stages of a query on the nodes that have their rows.
//!
//! A task is one node's part of a stage, with all its partitions. So no scan is ever run twice.

mod files;
mod inbox;
mod job;
mod planes;
mod plans;
mod schedule;
mod task;

pub(crate) use files::JobFiles;
pub(crate) use inbox::Peers;
pub(crate) use job::run_job;
pub(crate) use plans::Functions;
pub(crate) use task::TaskSite;
