//! Plan rewrites for any DataFusion table. Each stands in for a rewrite of DataFusion's own that
//! would give wrong rows.

mod bags;
mod single_row;
mod subqueries;
mod unnest;

pub use bags::count_duplicates;
pub use subqueries::SoundSubqueries;
pub use unnest::UnnestForgetsKeys;
