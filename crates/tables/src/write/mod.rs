//! Everything that changes a database. Every row, whatever its source, passes through
//! [`rows::TableWriter`], which checks it and keeps the primary key current.

mod definitions;
mod exec;
mod keys;
mod load;
mod rewrite;
mod rows;
mod transaction;

pub use definitions::Definition;
pub(crate) use exec::Change;
pub use exec::WriteExec;
pub use rewrite::RowChanges;
pub use transaction::{WriteTransaction, Writer};
