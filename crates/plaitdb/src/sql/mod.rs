//! SQL text and syntax trees: parsing, names, and refusing what is not built.

mod dialect;
mod literals;
mod names;

mod parse;
mod refuse;

pub(crate) use names::{placed, relation_name, single_name, stored_name, view_column_names};
pub(crate) use parse::{MAX_NESTING, Statement, parse, parse_expr, parse_query};
pub(crate) use refuse::{
    has_subquery, refuse_difference, refuse_if, refuse_ignored_clauses, unsupported,
};
