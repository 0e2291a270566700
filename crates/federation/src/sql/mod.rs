//! The SQL that goes to the servers. Every name and value in it is quoted, since COPY takes no parameters.

mod calls;
mod expressions;
mod keys;
mod query;
mod values;

pub(crate) use expressions::Translator;
pub(crate) use keys::key_test;
pub(crate) use query::Query;
pub(crate) use values::{quoted_name, quoted_text, type_name};
