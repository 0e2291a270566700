//! Rewrites the expressions whose DataFusion meaning would wrap, truncate or lose digits.
//!
//! Each expression is coerced as soon as it is rewritten, so the rewrite of its parent sees the
//! final types of its operands.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{Cast, WindowFunctionDefinition};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Union, lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use crate::SqlType;
use crate::arithmetic::{Digits, Operation, is_operator};
use crate::cast::cast_expr;
use crate::planner::is_text_literal;
use crate::totals::checked_stand_in;

/// Functions that bring all their arguments to one type.
const UNIFYING_FUNCTIONS: [&str; 6] = [
    "coalesce",
    "greatest",
    "least",
    "make_array",
    "nullif",
    "nvl",
];

/// An analyzer rule that makes arithmetic, sums and casts fail rather than give a wrong value.
#[derive(Debug)]
pub struct CheckedExpressions;

impl AnalyzerRule for CheckedExpressions {
    fn name(&self) -> &str {
        "checked_expressions"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(plan.transform_up_with_subqueries(rewrite_node)?.data)
    }
}

fn rewrite_node(mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let mut schema = merge_schema(&plan.inputs());
    match &mut plan {
        LogicalPlan::TableScan(scan) => {
            let source = scan.source.schema();
            schema.merge(&DFSchema::try_from_qualified_schema(
                scan.table_name.clone(),
                &source,
            )?);
        }
        LogicalPlan::Join(join) => {
            for (left, right) in &mut join.on {
                unify(vec![left, right], &schema)?;
            }
        }
        LogicalPlan::Union(union) => unify_union(union)?,
        _ => {}
    }
    let mut coercion = TypeCoercionRewriter::new(&schema);
    let names = NamePreserver::new(&plan);
    let rewritten = plan.map_expressions(|expr| {
        let name = names.save(&expr);
        let expr = expr
            .transform_up(|expr| coercion.f_up(rewrite(expr, &schema)?))?
            .data;
        Ok(Transformed::yes(name.restore(expr)))
    })?;
    Ok(Transformed::yes(
        coercion.coerce_plan(rewritten.data)?.recompute_schema()?,
    ))
}

fn rewrite(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            if let Some(operation) = Operation::for_operator(*op) {
                let operands = vec![left.as_ref().clone(), right.as_ref().clone()];
                return checked_arithmetic(expr, operation, operands, schema);
            }
            if is_comparison(*op) {
                unify(vec![left, right], schema)?;
            }
        }
        Expr::Negative(operand) => {
            let operands = vec![operand.as_ref().clone()];
            return checked_arithmetic(expr, Operation::Negate, operands, schema);
        }
        Expr::Cast(cast) => {
            if let Some(target) = postgres_cast_target(cast, schema)? {
                return Ok(cast_expr(std::mem::take(&mut cast.expr), &target));
            }
        }
        Expr::Between(between) => {
            unify(
                vec![&mut between.expr, &mut between.low, &mut between.high],
                schema,
            )?;
        }
        Expr::InList(list) => {
            unify(
                std::iter::once(list.expr.as_mut())
                    .chain(&mut list.list)
                    .collect(),
                schema,
            )?;
            for item in std::iter::once(list.expr.as_mut()).chain(&mut list.list) {
                // A list is searched by bits, where -0 is not 0. Adding zero makes it so.
                let data_type = item.get_type(schema)?;
                if data_type.is_floating() {
                    *item = Operation::Add.call(vec![
                        std::mem::take(item),
                        lit(ScalarValue::new_zero(&data_type)?),
                    ]);
                }
            }
        }
        Expr::InSubquery(test) => {
            let subquery = &mut test.subquery.subquery;
            let types = [
                test.expr.get_type(schema)?,
                subquery.schema().field(0).data_type().clone(),
            ];
            if mixes_float_and_decimal(&types) {
                *test.expr = as_double(std::mem::take(&mut test.expr));
                *subquery = Arc::new(with_doubles(subquery, |_| true)?);
            }
        }
        Expr::Case(case) => {
            let (tests, mut results): (Vec<_>, Vec<_>) = case
                .when_then_expr
                .iter_mut()
                .map(|(when, then)| (when.as_mut(), then.as_mut()))
                .unzip();
            results.extend(case.else_expr.as_deref_mut());
            unify(results, schema)?;
            if let Some(subject) = case.expr.as_deref_mut() {
                unify(std::iter::once(subject).chain(tests).collect(), schema)?;
            }
        }
        Expr::ScalarFunction(call)
            if UNIFYING_FUNCTIONS.contains(&call.name()) || is_operator(&call.func) =>
        {
            unify(call.args.iter_mut().collect(), schema)?;
        }
        Expr::AggregateFunction(call) => {
            call.func = checked_stand_in(&call.func).unwrap_or_else(|| call.func.clone());
        }
        Expr::WindowFunction(call) => {
            if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun {
                *function = checked_stand_in(function).unwrap_or_else(|| function.clone());
            }
        }
        _ => {}
    }
    Ok(expr)
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::*;
    matches!(
        operator,
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
    )
}

/// Operators that SQL planning did not replace, such as the DataFrame API's, keep the result
/// type that the plan's schema already promises.
fn checked_arithmetic(
    original: Expr,
    operation: Operation,
    operands: Vec<Expr>,
    schema: &DFSchema,
) -> Result<Expr> {
    for operand in &operands {
        if !operand.get_type(schema)?.is_numeric() {
            return Ok(original);
        }
    }
    let promised = original.get_type(schema)?;
    let checked = TypeCoercionRewriter::new(schema)
        .f_up(operation.call(operands))?
        .data;
    checked.cast_to(&promised, schema)
}

/// The target of a cast that Arrow would do differently from PostgreSQL. The rest stay casts,
/// which DataFusion can reason about.
fn postgres_cast_target(cast: &Cast, schema: &DFSchema) -> Result<Option<SqlType>> {
    let (from, to) = (cast.expr.get_type(schema)?, cast.field.data_type());
    match (SqlType::declared_on(&cast.field), Digits::of(&from)) {
        // An exact number is a `numeric` already.
        (Some(SqlType::Numeric), Some(digits)) => {
            return Ok(Some(SqlType::for_arrow(&digits.exact_type())?));
        }
        (Some(declared), _) if !from.is_null() => return Ok(Some(declared)),
        _ => {}
    }
    let differs = match (from.is_string(), to.is_string()) {
        _ if from == *to || from.is_null() => false,
        (true, true) => false,
        (true, false) => true,
        (false, true) => !from.is_integer() && !matches!(from, DataType::Dictionary(..)),
        (false, false) => {
            (from.is_floating() && to.is_numeric() && *to != DataType::Float64)
                || (from.is_decimal() && (to.is_integer() || to.is_floating()))
                || (from.is_nested() && to.is_nested())
                || matches!(from, DataType::Duration(_)) && matches!(to, DataType::Interval(_))
        }
    };
    Ok(SqlType::for_arrow(to)
        .ok()
        .filter(|target| differs && target.arrow() == *to))
}

/// Prepares expressions that are about to be brought to one type.
///
/// DataFusion would turn a float into a decimal, which fails on large values and drops small
/// ones, and would read a quoted literal by Arrow's rules or not at all.
fn unify(exprs: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    let types = exprs
        .iter()
        .map(|expr| expr.get_type(schema))
        .collect::<Result<Vec<_>>>()?;
    let to_double = mixes_float_and_decimal(&types);
    let literal_type = types.iter().find_map(type_for_quoted_literal);
    for (expr, data_type) in exprs.into_iter().zip(&types) {
        if to_double && data_type.is_decimal() {
            *expr = as_double(std::mem::take(expr));
        } else if let Some(target) = literal_type.as_ref().filter(|_| is_text_literal(expr)) {
            *expr = cast_expr(std::mem::take(expr), target);
        }
    }
    Ok(())
}

fn type_for_quoted_literal(other: &DataType) -> Option<SqlType> {
    if other.is_decimal() {
        return Some(SqlType::Numeric);
    }
    // Nanoseconds and named zones belong to other tables, and keep DataFusion's reading.
    let exact = SqlType::for_arrow(other)
        .ok()
        .filter(|target| target.arrow() == *other);
    exact.filter(|_| !other.is_string())
}

fn mixes_float_and_decimal(types: &[DataType]) -> bool {
    types.iter().any(DataType::is_floating) && types.iter().any(DataType::is_decimal)
}

fn as_double(expr: Expr) -> Expr {
    cast_expr(expr, &SqlType::Double)
}

fn unify_union(union: &mut Union) -> Result<()> {
    let column_mixes = |column: usize| {
        let types = union
            .inputs
            .iter()
            .map(|input| input.schema().field(column).data_type().clone());
        mixes_float_and_decimal(&types.collect::<Vec<_>>())
    };
    let mixed: Vec<bool> = (0..union.schema.fields().len()).map(column_mixes).collect();
    if mixed.contains(&true) {
        let inputs = union
            .inputs
            .iter()
            .map(|input| Ok(Arc::new(with_doubles(input, |column| mixed[column])?)));
        *union = Union::try_new_with_loose_types(inputs.collect::<Result<_>>()?)?;
    }
    Ok(())
}

fn with_doubles(plan: &LogicalPlan, chosen: impl Fn(usize) -> bool) -> Result<LogicalPlan> {
    let columns = plan
        .schema()
        .columns()
        .into_iter()
        .enumerate()
        .map(|(index, column)| {
            let (qualifier, name) = (column.relation.clone(), column.name.clone());
            match chosen(index) {
                true => as_double(Expr::Column(column)).alias_qualified(qualifier, name),
                false => Expr::Column(column),
            }
        });
    LogicalPlanBuilder::from(plan.clone())
        .project(columns.collect::<Vec<_>>())?
        .build()
}
