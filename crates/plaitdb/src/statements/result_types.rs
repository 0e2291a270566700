//! The column types that CREATE TABLE AS takes from its query.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, Field};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};
use plaitdb_functions::SqlType;
use plaitdb_tables::PlaitTable;

use crate::Result;

/// `produced` is the column in the final plan, whose types the first plan only approximates.
pub(super) fn column_type(
    query: &LogicalPlan,
    position: usize,
    produced: &Field,
) -> Result<SqlType> {
    if let Some(declared) = declared_type(query, position) {
        return Ok(declared);
    }
    Ok(match SqlType::for_field(produced)? {
        // A computed decimal's precision is an accident of its expression.
        SqlType::Decimal { scale, .. } => SqlType::Decimal {
            precision: DECIMAL128_MAX_PRECISION,
            scale,
        },
        other => other,
    })
}

/// The type of a column that is a cast, or that comes unchanged from a table.
fn declared_type(plan: &LogicalPlan, position: usize) -> Option<SqlType> {
    match plan {
        LogicalPlan::Projection(projection) => {
            match projection.expr.get(position)?.clone().unalias() {
                Expr::Column(column) => declared_type(
                    &projection.input,
                    projection.input.schema().maybe_index_of_column(&column)?,
                ),
                Expr::Cast(cast) => SqlType::for_field(&cast.field).ok(),
                _ => None,
            }
        }
        LogicalPlan::TableScan(scan) => {
            let (provider, field) = (
                source_as_provider(&scan.source).ok()?,
                scan.projected_schema.field(position),
            );
            match provider
                .downcast_ref::<PlaitTable>()
                .map(PlaitTable::definition)
            {
                Some(table) => Some(
                    table.columns()[table.position_of(field.name()).ok()?]
                        .sql_type
                        .clone(),
                ),
                None => SqlType::for_field(field).ok(),
            }
        }
        LogicalPlan::Join(join) => match position.checked_sub(join.left.schema().fields().len()) {
            None => declared_type(&join.left, position),
            Some(position) => declared_type(&join.right, position),
        },
        LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => {
            declared_type(plan.inputs().first()?, position)
        }
        _ => None,
    }
}
