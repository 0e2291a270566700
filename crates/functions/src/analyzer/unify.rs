//! Prepares values that DataFusion is about to bring to one type.
//!
//! Left alone it turns a float into a decimal, which fails on large values and drops small ones;
//! widens decimals past their 38 digits and timestamps to nanoseconds, which overflow; and reads a
//! quoted literal by Arrow's rules or not at all.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Subquery, Union, Values, lit,
};

use crate::SqlType;
use crate::arithmetic::Digits;
use crate::cast::cast_expr;
use crate::sql_type::{MICROSECOND_DIGITS, UTC};

/// For the branches of a CASE, say, or the operands of an operator.
pub(super) fn unify(exprs: &mut [&mut Expr], schema: &DFSchema) -> Result<()> {
    let types = types_of(exprs, schema)?;
    let to_double = mixes_float_and_decimal(&types);
    let moment = common_moment(exprs, &types);
    // A list may have very many items, of few types.
    let mut models = Vec::from_iter(moment.as_ref().map(SqlType::arrow));
    for data_type in &types {
        if !models.contains(data_type) {
            models.push(data_type.clone());
        }
    }
    for (expr, data_type) in exprs.iter_mut().zip(&types) {
        let target = match data_type {
            _ if to_double && data_type.is_decimal() => Some(SqlType::Double),

            DataType::Date32 | DataType::Timestamp(..) => {
                moment.clone().filter(|target| target.arrow() != *data_type)
            }
            _ => models
                .iter()
                .find_map(|other| quoted_literal_type(expr, other)),
        };
        if let Some(target) = target {
            **expr = cast_expr(std::mem::take(expr), &target);
        }
    }
    Ok(())
}

/// As [`unify`]; and since no result has the common type, that may be as wide as need be.
pub(super) fn unify_compared(exprs: &mut [&mut Expr], schema: &DFSchema) -> Result<()> {
    unify(exprs, schema)?;
    let digits_of = |(expr, data_type): (&&mut Expr, &DataType)| match **expr {
        Expr::Literal(ScalarValue::Int64(Some(value)), _) => Some(Digits {
            whole: value
                .unsigned_abs()
                .checked_ilog10()
                .map_or(0, |log| log as i16 + 1),
            scale: 0,
        }),
        _ => Digits::of(data_type),
    };
    let types = types_of(exprs, schema)?;
    let needed = exprs
        .iter()
        .zip(&types)
        .filter_map(digits_of)
        .reduce(Digits::covering);
    if let Some(wide @ DataType::Decimal256(..)) = needed.map(Digits::exact_type) {
        for expr in exprs {
            **expr = std::mem::take(*expr).cast_to(&wide, schema)?;
        }
    }
    Ok(())
}

fn types_of(exprs: &[&mut Expr], schema: &DFSchema) -> Result<Vec<DataType>> {
    exprs.iter().map(|expr| expr.get_type(schema)).collect()
}

/// The timestamp type for a mix of dates and timestamps. A constant such as `now()` gives up its
/// nanoseconds; another table's column of them, or in a named zone, keeps DataFusion's rules.
fn common_moment(exprs: &[&mut Expr], types: &[DataType]) -> Option<SqlType> {
    let mut common = None;
    for (expr, data_type) in exprs.iter().zip(types) {
        if let DataType::Timestamp(unit, zone) = data_type {
            if (*unit != TimeUnit::Microsecond && expr.any_column_refs())
                || zone.as_deref().is_some_and(|zone| zone != UTC)
            {
                return None;
            }
            common = match zone {
                Some(_) => Some(SqlType::TimestampTz(MICROSECOND_DIGITS)),
                None => common.or(Some(SqlType::Timestamp(MICROSECOND_DIGITS))),
            };
        }
    }
    common.filter(|_| {
        types.iter().any(|data_type| {
            matches!(
                data_type,
                DataType::Utf8 | DataType::Date32 | DataType::Timestamp(TimeUnit::Microsecond, _)
            )
        })
    })
}

/// The type that `expr` takes beside a value of type `other`, if it is a quoted literal.
pub(crate) fn quoted_literal_type(expr: &Expr, other: &DataType) -> Option<SqlType> {
    let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr else {
        return None;
    };
    if !other.is_decimal() {
        return SqlType::for_arrow(other)
            .ok()
            .filter(|target| target.arrow() == *other && !other.is_string());
    }
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    let scale = text
        .trim()
        .split_once('.')
        .map_or(0, |(_, fraction)| fraction.len());
    Some(
        match (1..=DECIMAL128_MAX_PRECISION.into()).contains(&digits)
            && scale <= digits
            && !text.contains(['e', 'E'])
        {
            true => SqlType::Decimal {
                precision: digits as u8,
                scale: scale as i8,
            },
            false => SqlType::Numeric,
        },
    )
}

fn mixes_float_and_decimal(types: &[DataType]) -> bool {
    types.iter().any(DataType::is_floating) && types.iter().any(DataType::is_decimal)
}

fn as_double(expr: Expr) -> Expr {
    cast_expr(expr, &SqlType::Double)
}

pub(super) fn unify_with_subquery(
    value: &mut Expr,
    members: &mut Subquery,
    schema: &DFSchema,
) -> Result<()> {
    let member = members.subquery.schema().field(0).data_type().clone();
    if let Some(common) = misjudged_common_type(&[value.get_type(schema)?, member]) {
        *value = cast_expr(std::mem::take(value), &common);
        members.subquery = Arc::new(with_casts(&members.subquery, &[Some(common)])?);
    }
    Ok(())
}

/// The type for a mix that DataFusion would refuse, make decimal, or convert without the session's zone.
fn misjudged_common_type(types: &[DataType]) -> Option<SqlType> {
    let instant = SqlType::TimestampTz(MICROSECOND_DIGITS);
    let is_local = |data_type: &DataType| {
        matches!(
            data_type,
            DataType::Date32 | DataType::Timestamp(TimeUnit::Microsecond, None)
        )
    };
    let reads_quotes =
        |data_type: &&DataType| data_type.is_nested() || **data_type == SqlType::Uuid.arrow();
    if let Some(model) = types
        .iter()
        .find(reads_quotes)
        .filter(|_| types.contains(&DataType::Utf8))
    {
        return SqlType::for_arrow(model).ok();
    }
    match mixes_float_and_decimal(types) {
        true => Some(SqlType::Double),
        false => Some(instant)
            .filter(|instant| types.contains(&instant.arrow()) && types.iter().any(is_local)),
    }
}

pub(super) fn unify_union(union: &mut Union) -> Result<()> {
    let common_type = |column: usize| {
        let types = union
            .inputs
            .iter()
            .map(|input| input.schema().field(column).data_type().clone());
        misjudged_common_type(&types.collect::<Vec<_>>())
    };
    let targets: Vec<_> = (0..union.schema.fields().len()).map(common_type).collect();
    if targets.iter().any(Option::is_some) {
        let inputs = union
            .inputs
            .iter()
            .map(|input| Ok(Arc::new(with_casts(input, &targets)?)));
        *union = Union::try_new_with_loose_types(inputs.collect::<Result<_>>()?)?;
    }
    Ok(())
}

/// VALUES are unified as they are planned, so here the casts are undone. They are known by the
/// decimal types that DataFusion chooses for a double beside a decimal or a bigint.
pub(super) fn reunify_values(values: &Values) -> Result<Option<LogicalPlan>> {
    let no_columns = DFSchema::empty();
    let was_float = |expr: &Expr| {
        matches!(expr, Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::Decimal128(30 | 35, 15))
            && cast.expr.get_type(&no_columns).is_ok_and(|from| from.is_floating()))
    };
    let mixed: Vec<bool> = (0..values.schema.fields().len())
        .map(|column| values.values.iter().any(|row| was_float(&row[column])))
        .collect();
    if !mixed.contains(&true) {
        return Ok(None);
    }
    let undo = |(expr, mixed): (&Expr, &bool)| match expr {
        _ if !mixed => expr.clone(),
        Expr::Cast(cast) => as_double(cast.expr.as_ref().clone()),
        _ => as_double(expr.clone()),
    };
    let rows = values
        .values
        .iter()
        .map(|row| row.iter().zip(&mixed).map(undo).collect());
    LogicalPlanBuilder::values(rows.collect())?
        .build()
        .map(Some)
}

fn with_casts(plan: &LogicalPlan, targets: &[Option<SqlType>]) -> Result<LogicalPlan> {
    let columns = plan
        .schema()
        .columns()
        .into_iter()
        .enumerate()
        .map(|(index, column)| {
            let (qualifier, name) = (column.relation.clone(), column.name.clone());
            match targets.get(index).and_then(Option::as_ref) {
                Some(target) => {
                    cast_expr(Expr::Column(column), target).alias_qualified(qualifier, name)
                }
                None => Expr::Column(column),
            }
        });
    LogicalPlanBuilder::from(plan.clone())
        .project(columns.collect::<Vec<_>>())?
        .build()
}

/// For `item = ANY(list)`. DataFusion reads no quoted list, and finds no type for two decimals of many digits.
pub(super) fn unify_with_items(list: &mut Expr, item: &mut Expr, schema: &DFSchema) -> Result<()> {
    let item_type = item.get_type(schema)?;
    if let Expr::Literal(ScalarValue::Utf8(text), _) = list {
        if !item_type.is_decimal() {
            cast_with_items(list, item, SqlType::for_arrow(&item_type)?);
            return Ok(());
        }
        let items = quoted_decimals_type(text.as_deref().unwrap_or_default(), &item_type);
        *list = cast_expr(std::mem::take(list), &SqlType::List(Box::new(items)));
    }
    match list.get_type(schema)? {
        DataType::List(items) => {
            *item = crate::planner::type_quoted(std::mem::take(item), items.data_type());
            unify_numbers(
                list,
                item,
                &[items.data_type().clone(), item.get_type(schema)?],
                schema,
            )
        }
        _ => Ok(()),
    }
}

/// Keeps as many places as the finest item would have if it were quoted alone.
fn quoted_decimals_type(list: &str, other: &DataType) -> SqlType {
    let scales = list
        .split(['{', '}', ',', '"'])
        .filter(|item| item.bytes().any(|byte| byte.is_ascii_digit()))
        .filter_map(|item| Digits::of(&quoted_literal_type(&lit(item), other)?.arrow()))
        .map(|digits| digits.scale as i8);
    SqlType::Decimal {
        precision: DECIMAL128_MAX_PRECISION,
        scale: scales.max().unwrap_or(0),
    }
}

fn unify_numbers(
    list: &mut Expr,
    item: &mut Expr,
    types: &[DataType; 2],
    schema: &DFSchema,
) -> Result<()> {
    if let Some(common) = misjudged_common_type(types) {
        cast_with_items(list, item, common);
    } else if let Some(exact) = exact_common_decimal(types) {
        // It may need 256 bits, which no `SqlType` has.
        *item = std::mem::take(item).cast_to(&exact, schema)?;
        *list = std::mem::take(list).cast_to(&DataType::new_list(exact, true), schema)?;
    }
    Ok(())
}

fn cast_with_items(list: &mut Expr, item: &mut Expr, common: SqlType) {
    *item = cast_expr(std::mem::take(item), &common);
    *list = cast_expr(std::mem::take(list), &SqlType::List(Box::new(common)));
}

fn exact_common_decimal(types: &[DataType; 2]) -> Option<DataType> {
    let needed = Digits::of(&types[0])?.covering(Digits::of(&types[1])?);
    types
        .iter()
        .any(DataType::is_decimal)
        .then(|| needed.exact_type())
}
