//! PostgreSQL's meaning for DataFusion's types, arithmetic, casts and sums.
//!
//! DataFusion wraps on overflow, truncates when it casts, and reads `0.1` as a float. A session
//! built with [`with_postgres_semantics`] rounds or refuses as PostgreSQL does instead.
//!
//! This crate is for Plait's own use, and may change in any release.

mod analyzer;
mod arithmetic;
mod cast;
mod disguise;
mod error;
mod json;
mod library;
mod operand;
mod operators;
mod planner;
mod reveal;
mod series;
mod sql_type;
mod text;
mod time;
mod totals;

use std::sync::Arc;

use datafusion::execution::{SessionStateBuilder, SessionStateDefaults};
use datafusion::optimizer::{Analyzer, Optimizer};

pub use analyzer::CheckedExpressions;
#[doc(hidden)]
pub use arithmetic::is_operator;
pub use cast::{ASSIGN_FUNCTION, CastContext, assign_expr, cast_array};
pub use disguise::EnumType;
pub use error::{Error, SqlState};
pub use sql_type::{SqlType, normalize_identifier};
pub use text::TextFormatter;
#[doc(hidden)]
pub use totals::is_total;
#[doc(hidden)]
pub use {
    cast::{cast_in_zone, is_cast, shown_in_zone},
    disguise::{is_disguised, is_enum, is_json},
    json::JsonFormatter,
    library::{built_in_named, is_built_in, parameter_type, quote_identifier},
    operators::{FALLBACK_OPERATOR, NARROWING_OPERATOR, WHOLE_ROW_OPERATOR},
    reveal::{revealed_batch, revealed_schema},
    text::split_list,
    time::Zone,
    time::interval_input::canonical_interval,
};

/// Adds DataFusion's default features to `builder`, with PostgreSQL's meaning where they differ.
pub fn with_postgres_semantics(builder: SessionStateBuilder) -> SessionStateBuilder {
    let mut builder = builder.with_default_features();

    let options = builder.config().get_or_insert_default().options_mut();
    options.sql_parser.parse_float_as_decimal = true;
    options.execution.time_zone = Some(sql_type::UTC.to_owned());

    let scalars = builder.scalar_functions().get_or_insert_default();

    scalars.extend(arithmetic::functions());
    scalars.extend(cast::functions());
    scalars.extend(library::functions());
    let aggregates = builder.aggregate_functions().get_or_insert_default();
    aggregates.extend(totals::functions());
    series::accept_any_integer(builder.table_functions().get_or_insert_default());

    let analyzer = builder.analyzer().get_or_insert_with(Analyzer::new);
    let coercion = analyzer
        .rules
        .iter()
        .position(|rule| rule.name() == "type_coercion");
    analyzer
        .rules
        .insert(coercion.unwrap_or(0), Arc::new(CheckedExpressions));
    totals::keep_result_types(builder.optimizer().get_or_insert_with(Optimizer::new));

    let mut expr_planners = SessionStateDefaults::default_expr_planners();
    expr_planners.insert(0, Arc::new(planner::PostgresOperators));
    builder
        .with_expr_planners(expr_planners)
        .with_type_planner(Arc::new(planner::PostgresTypes))
}
