//! SQL text and syntax trees: parsing, names, and refusing what is not built.

mod access;
mod attach;
mod blends;
mod clauses;
mod conflict_targets;
mod copy;
mod cursors;
mod depth;
mod dialect;
mod distributed;
mod enums;
mod idioms;
mod introspection;
mod join_outputs;
mod literals;
mod maps;
mod names;
mod numbered_options;
mod outer_totals;
mod outputs;
mod parameters;
mod parse;
mod refuse;
mod row_comparisons;
mod scopes;
mod sequences;
mod shared_columns;
mod subqueries;
mod template;
mod text;
mod walk;

pub(crate) use access::{AccessStatement, GrantTarget};
pub(crate) use blends::BlendStatement;
pub(crate) use clauses::OVERRIDING_MARK;
pub(crate) use conflict_targets::computed_target;
pub(crate) use copy::CopyStatement;
pub(crate) use cursors::CursorStatement;
pub(crate) use depth::{MAX_NESTING, MOST_DIMENSIONS, with_deep_stack};
pub(crate) use distributed::placement_of;
pub(crate) use enums::with_enum_names;
pub(crate) use idioms::respell_idioms;
pub(crate) use introspection::simplify_if_empty;
pub(crate) use maps::CreateMapTable;
pub(crate) use names::{
    identifiers, placed, reference, single_name, table_alias, view_column_names, without_qualifier,
};
pub(crate) use outputs::{name_inner_outputs, name_outputs, shown_name, shown_names};
pub(crate) use parameters::{Parameters, cast_parameters};
pub(crate) use parse::{Statement, Template, parse, parse_expr, parse_one, parse_query};
pub(crate) use refuse::{
    Effects, effects_of, has_subquery, no_collations, refuse_difference, refuse_if,
    refuse_ignored_clauses, unsupported,
};
pub(crate) use scopes::resolve_scopes;
pub(crate) use sequences::{SequenceStatement, identity_options};
pub(crate) use shared_columns::spell_out_shared_columns;
pub(crate) use subqueries::respell_subqueries;
pub use text::{
    first_word, mentions_secret, number_placeholders, split_statements, tokens_of, without_literals,
};
pub(crate) use walk::{Node, walk};
