//! The SQL types of a query's columns, for clients, views and CREATE TABLE AS.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Schema};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};
use plaitdb_functions::SqlType;
use plaitdb_tables::AttachedTable;
use plaitdb_tables::PlaitTable;

use crate::Result;

/// For each column, what [`declared_type`] knows.
pub type DeclaredTypes = Option<Arc<[Option<SqlType>]>>;

/// A column of a result, as a client is told of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    /// Text for what SQL has no type for.
    pub sql_type: SqlType,
}

pub(crate) fn declared_types(plan: &LogicalPlan) -> DeclaredTypes {
    Some(
        (0..plan.schema().fields().len())
            .map(|position| declared_type(plan, position))
            .collect(),
    )
}

pub fn columns_of(schema: &Schema, declared: &DeclaredTypes) -> Vec<Column> {
    let column = |(position, field): (usize, &Arc<Field>)| {
        let declared = declared.as_ref().and_then(|all| all.get(position)?.clone());
        let sql_type = match (declared, field.data_type()) {
            (Some(declared), held) if declared.arrow() == *held => declared,
            // As text comes from another process.
            (Some(declared), DataType::Utf8) if declared.arrow().is_string() => declared,
            // Such as a rank.
            (_, DataType::UInt64) => SqlType::BigInt,
            (_, held) => match SqlType::for_arrow(held) {
                Ok(SqlType::Decimal { .. }) => SqlType::Numeric,
                other => other.unwrap_or(SqlType::Text),
            },
        };
        Column {
            name: field.name().clone(),
            sql_type,
        }
    };
    schema.fields().iter().enumerate().map(column).collect()
}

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
pub(crate) fn declared_type(plan: &LogicalPlan, position: usize) -> Option<SqlType> {
    match plan {
        LogicalPlan::Projection(projection) => {
            type_over(projection.expr.get(position)?, &projection.input)
        }
        LogicalPlan::Values(values) => {
            common_type(values.values.iter().map(|row| &row[position]), plan)
        }
        LogicalPlan::TableScan(scan) => {
            let (provider, field) = (
                source_as_provider(&scan.source).ok()?,
                scan.projected_schema.fields().get(position)?,
            );
            let stored = provider
                .downcast_ref::<PlaitTable>()
                .map(|table| table.definition().columns());
            match stored
                .or_else(|| Some(&provider.downcast_ref::<AttachedTable>()?.definition.columns))
            {
                Some(columns) => {
                    // Until the optimizer has run, a scan has all columns in their places.
                    let mut candidates = columns.get(position).into_iter().chain(columns);
                    let column = candidates.find(|column| column.name == *field.name())?;
                    Some(column.sql_type.clone())
                }
                None => SqlType::for_field(field).ok(),
            }
        }
        LogicalPlan::Join(join) => match position.checked_sub(join.left.schema().fields().len()) {
            None => declared_type(&join.left, position),
            Some(position) => declared_type(&join.right, position),
        },
        LogicalPlan::Aggregate(aggregate)
            if aggregate.group_expr.len() + aggregate.aggr_expr.len()
                == aggregate.schema.fields().len() =>
        {
            type_over(
                aggregate
                    .group_expr
                    .iter()
                    .chain(&aggregate.aggr_expr)
                    .nth(position)?,
                &aggregate.input,
            )
        }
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

fn type_over(value: &Expr, input: &LogicalPlan) -> Option<SqlType> {
    // Other types would keep a length or a precision that PostgreSQL drops.
    let padded = |arguments| {
        common_type(arguments, input).filter(|common| matches!(common, SqlType::Char(_)))
    };
    match value {
        Expr::Alias(alias) => type_over(&alias.expr, input),
        Expr::Column(column) => declared_type(input, input.schema().maybe_index_of_column(column)?),
        Expr::Cast(cast) => SqlType::for_field(&cast.field).ok(),
        Expr::ScalarFunction(call) if ["coalesce", "greatest", "least"].contains(&call.name()) => {
            padded(&call.args)
        }
        Expr::AggregateFunction(call) if ["min", "max"].contains(&call.func.name()) => {
            padded(&call.params.args)
        }
        _ => None,
    }
}

fn common_type<'a>(
    values: impl IntoIterator<Item = &'a Expr>,
    input: &LogicalPlan,
) -> Option<SqlType> {
    let mut types = values.into_iter().map(|value| type_over(value, input));
    let first = types.next()??;
    types
        .all(|other| other.as_ref() == Some(&first))
        .then_some(first)
}
