//! Comparisons that are not those of the values as they are held.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, Operator};

use crate::disguise::is_jsonb;
use crate::library;

/// Intervals compare by their length, and `jsonb` by what it means.
pub(super) fn use_order_keys<'a>(
    values: impl IntoIterator<Item = &'a mut Expr>,
    schema: &DFSchema,
) -> Result<()> {
    let values: Vec<_> = values
        .into_iter()
        .map(|value| Ok((value.get_type(schema)?, value)))
        .collect::<Result<_>>()?;
    let needs_key = |data_type: &DataType| {
        matches!(data_type, DataType::Interval(_) | DataType::Duration(_)) || is_jsonb(data_type)
    };
    if values
        .iter()
        .all(|(data_type, _)| needs_key(data_type) || data_type.is_null())
    {
        for (_, value) in values
            .into_iter()
            .filter(|(data_type, _)| !data_type.is_null())
        {
            *value = library::call("order_key", vec![std::mem::take(value)]);
        }
    }
    Ok(())
}

/// Compares dates with the dates next to a constant timestamp, which a scan or an index can do.
pub(super) fn compare_as_dates(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    let (first, last) = ("first_date_from", "last_date_until");
    let bound = |dates: &Expr, bound: &mut Expr, function: &str| {
        if !bound.any_column_refs()
            && !bound.contains_outer()
            && matches!(bound.get_type(schema)?, DataType::Timestamp(_, None))
            && dates.get_type(schema)? == DataType::Date32
        {
            *bound = library::call(function, vec![std::mem::take(bound)]);
        }
        Ok(())
    };
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Lt | Operator::GtEq,
            right,
        }) => bound(left, right, first).and(bound(right, left, last)),
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::LtEq | Operator::Gt,
            right,
        }) => bound(left, right, last).and(bound(right, left, first)),
        Expr::Between(Between {
            expr, low, high, ..
        }) => bound(expr, low, first).and(bound(expr, high, last)),
        _ => Ok(()),
    }
}
