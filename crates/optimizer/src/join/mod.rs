//! The join: one shared table of the build side, which spills if it must.

mod build;
mod exec;
mod index;
mod parts;
mod pass;
mod probe;
mod spec;
mod spilled;
mod table;

pub use exec::JoinExec;
pub use parts::{Equality, JoinParts};
pub(crate) use spec::{JoinKey, JoinSpec};
