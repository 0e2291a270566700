//! Bloom joins: a join tells the scans beneath its probe side which keys it has.
//!
//! A join starts its probe side only once its table is built, so the filter is there before any
//! of those scans reads a row. That includes the build sides of other joins, whose own filters
//! then pass the reduction on.

mod exec;
mod filter;
mod input;
mod rule;

pub use exec::BloomFilterExec;
pub(crate) use exec::beneath_filters;
pub(crate) use filter::Bitmap;
pub use filter::KeyFilter;
pub(crate) use input::publish;
pub use input::{KeyFilterInput, Trial};
pub(crate) use rule::place_filters;
