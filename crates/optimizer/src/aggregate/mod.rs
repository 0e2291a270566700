//! Grouped aggregates in two stages.
//!
//! Each input partition reduces its rows to *pieces* of partial states. Then the states that may
//! share a group are merged by hash, and the rest are finished as they are. The functions are
//! DataFusion's accumulators, so any that a user defines work.

mod coders;
mod dependencies;
mod dictionaries;
mod early;
mod exec;
mod grouper;
mod merge;
mod overlap;
mod partial;
mod request;
mod spec;
mod stage;
mod table;

pub use exec::GroupExec;
pub(crate) use request::Request;
pub(crate) use spec::{Call, GroupKey, GroupSpec};
pub use stage::{FirstStage, StageCall};
