//! Blends: copies of related rows, stored together under the key of their root.
//!
//! For each value of the key, a *group* has the set of rows that each node reaches. It holds no joined
//! rows. A query reads those sets in place of the tables, and then joins and filters as it always does.

mod build;
mod group;
mod inspect;
mod latest;
mod layout;
mod matching;
mod outline;
mod read;
mod refresh;
mod rule;
mod scan;
mod suggest;
mod upkeep;

pub use inspect::BlendCounts;
pub(crate) use layout::Uncopied;
pub use matching::{JoinGraph, TableUse};
pub(crate) use outline::Outline;
pub use read::BlendRead;
pub(crate) use read::GroupRequest;
pub use rule::UseBlends;
pub(crate) use scan::BlendScanExec;
pub(crate) use suggest::JoinShapes;
pub use suggest::Suggestion;
pub(crate) use upkeep::BlendChanges;
