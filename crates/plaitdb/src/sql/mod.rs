//! SQL text and syntax trees: parsing, names, and refusing what is not built.

mod clauses;
mod dialect;
mod literals;
mod names;
mod outer_totals;
mod parameters;
mod parse;
mod refuse;
mod scopes;
mod sequences;
mod subqueries;
mod template;

pub(crate) use clauses::OVERRIDING_MARK;
pub(crate) use names::{
    identifiers, placed, reference, single_name, view_column_names, without_qualifier,
};
pub(crate) use parameters::Parameters;
pub(crate) use parse::{
    MAX_NESTING, Statement, Template, parse, parse_expr, parse_one, parse_query,
};
pub(crate) use refuse::{
    Effects, effects_of, has_subquery, refuse_difference, refuse_if, refuse_ignored_clauses,
    unsupported,
};
pub(crate) use scopes::resolve_scopes;
pub(crate) use sequences::{SequenceStatement, identity_options};
pub(crate) use subqueries::respell_subqueries;
