//! As much of PostgreSQL's `pg_catalog` as its clients read, made from Plait's catalog on each use.

mod advisory;
mod comments;
pub(crate) mod definitions;
mod enums;
mod functions;
mod objects;
mod rows;
mod scalar;
mod tables;
mod types;

pub use definitions::quote_identifier;
pub(super) use functions::function;
pub(super) use objects::Objects;
pub(super) use tables::table;
pub(crate) use tables::{is_always_empty, is_table};
pub use types::{oid_of, type_length, type_modifier, type_with_oid};
pub(crate) use types::{short_name, type_label};
