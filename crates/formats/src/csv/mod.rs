//! Delimited text.

mod detect;
mod layout;
mod records;

pub(crate) use detect::{Expected, detect};
pub(crate) use layout::Layout;
pub(crate) use records::may_hide_rows;
pub use records::{Records, Syntax};
