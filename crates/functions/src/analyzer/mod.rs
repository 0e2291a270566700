//! Rewrites the expressions whose DataFusion meaning would wrap, truncate or lose digits.
//!
//! Each expression is coerced as soon as it is rewritten, so the rewrite of its parent sees the
//! final types of its operands.

mod arrays;
mod calls;
mod order;
mod recursion;
mod unify;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion, TreeNodeRewriter};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr::{Cast, WindowFunctionDefinition};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    AggregateUDF, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, WindowFrameBound,
    WindowFrameUnits, lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use order::{compare_as_dates, use_order_keys};
pub(crate) use unify::quoted_literal_type;
use unify::{
    reunify_values, unify, unify_compared, unify_union, unify_with_items, unify_with_subquery,
};

use crate::SqlType;
use crate::arithmetic::{Digits, Operation, is_operator};
use crate::cast::cast_expr;
use crate::disguise::is_disguised;
use crate::library::UNIFYING_FUNCTIONS;
use crate::totals::{checked_stand_in, float_stand_in, interval_stand_in};

/// An analyzer rule that makes arithmetic, sums and casts fail rather than give a wrong value.
#[derive(Debug)]
pub struct CheckedExpressions;

impl AnalyzerRule for CheckedExpressions {
    fn name(&self) -> &str {
        "checked_expressions"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.apply_with_subqueries(|node| {
            if let LogicalPlan::RecursiveQuery(query) = node {
                recursion::refuse_rounded_steps(query)?;
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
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
        LogicalPlan::Filter(filter) => arrays::simplify_conditions(&mut filter.predicate),
        LogicalPlan::Join(join) => {
            join.filter.iter_mut().for_each(arrays::simplify_conditions);
            for (left, right) in &mut join.on {
                unify_compared(&mut [left, right], &schema)?;
                use_order_keys([left, right], &schema)?;
            }
        }
        // Rows with -0 and 0 tie, and the keys that follow must decide.
        LogicalPlan::Sort(sort) => {
            for key in sort.expr.iter_mut().rev().skip(1) {
                merge_zeros(&mut key.expr, &schema)?;
            }
            sort.expr
                .iter_mut()
                .try_for_each(|key| use_order_keys([&mut key.expr], &schema))?;
        }
        LogicalPlan::Union(union) => unify_union(union)?,
        LogicalPlan::RecursiveQuery(query) => recursion::restore_types(query)?,
        LogicalPlan::Values(values) => plan = reunify_values(values)?.unwrap_or(plan),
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
    calls::choose_function(&mut expr, schema)?;
    compare_as_dates(&mut expr, schema)?;
    if let Expr::BinaryExpr(comparison) = &mut expr {
        arrays::order_nulls_last(comparison, schema)?;
    }
    match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            if let Some(operation) = Operation::for_operator(*op) {
                let operands = vec![left.as_ref().clone(), right.as_ref().clone()];
                return checked_arithmetic(expr, operation, operands, schema);
            }
            if is_comparison(*op) {
                unify_compared(&mut [left, right], schema)?;
                use_order_keys([left.as_mut(), right.as_mut()], schema)?;
            } else if *op == Operator::StringConcat {
                concatenate_as_text([left, right], schema)?;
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
            unify_compared(
                &mut [&mut between.expr, &mut between.low, &mut between.high],
                schema,
            )?;
            use_order_keys(
                [between.expr.as_mut(), &mut between.low, &mut between.high],
                schema,
            )?;
        }
        Expr::InList(list) => {
            let mut items: Vec<_> = std::iter::once(list.expr.as_mut())
                .chain(&mut list.list)
                .collect();
            unify_compared(&mut items, schema)?;
            items
                .iter_mut()
                .try_for_each(|item| merge_zeros(item, schema))?;
            use_order_keys(items, schema)?;
        }
        Expr::InSubquery(test) => unify_with_subquery(&mut test.expr, &mut test.subquery, schema)?,
        Expr::SetComparison(test) => {
            unify_with_subquery(&mut test.expr, &mut test.subquery, schema)?
        }
        Expr::Case(case) => {
            let (tests, mut results): (Vec<_>, Vec<_>) = case
                .when_then_expr
                .iter_mut()
                .map(|(when, then)| (when.as_mut(), then.as_mut()))
                .unzip();
            results.extend(case.else_expr.as_deref_mut());
            unify(&mut results, schema)?;
            if let Some(subject) = case.expr.as_deref_mut() {
                unify_compared(
                    &mut std::iter::once(subject).chain(tests).collect::<Vec<_>>(),
                    schema,
                )?;
            }
        }
        Expr::ScalarFunction(call)
            if UNIFYING_FUNCTIONS.contains(&call.name()) || is_operator(&call.func) =>
        {
            unify(&mut call.args.iter_mut().collect::<Vec<_>>(), schema)?;
        }
        Expr::ScalarFunction(call) if call.name() == "equals_any" => {
            if let [item, list] = &mut call.args[..] {
                let spelled =
                    arrays::equals_any(std::mem::take(item), std::mem::take(list), schema)?;
                return Ok(spelled
                    .rewrite(&mut TypeCoercionRewriter::new(schema))?
                    .data);
            }
        }
        Expr::ScalarFunction(call) if ["array_append", "array_prepend"].contains(&call.name()) => {
            arrays::type_added_item(&mut call.args, schema)
        }
        Expr::ScalarFunction(call) if call.name() == "array_has" => {
            if let [list, item] = &mut call.args[..] {
                unify_with_items(list, item, schema)?;
            }
        }
        Expr::ScalarFunction(call)
            if ["array_has_all", "array_has_any", "array_concat"].contains(&call.name()) =>
        {
            unify(&mut call.args.iter_mut().collect::<Vec<_>>(), schema)?;
        }
        // Its result has the scale of this constant, which a cast would hide until too late.
        Expr::ScalarFunction(call) if call.name() == "round" => {
            if let Some(Expr::Literal(places, _)) = call.args.get_mut(1)
                && places.data_type().is_integer()
            {
                *places = places.cast_to(&DataType::Int32)?;
            }
        }
        Expr::AggregateFunction(call) => {
            call.func = checked_stand_in(&call.func).unwrap_or_else(|| call.func.clone());
            if let Some(stand_in) = float_stand_in(&call.func)
                && let [value] = &call.params.args[..]
                && value.get_type(schema)?.is_floating()
            {
                call.func = stand_in;
            }
            if let Some(stand_in) = for_intervals(call.func.name(), &call.params.args, schema)? {
                call.func = stand_in;
            }
            if !call.params.distinct && call.func.name() != "percentile_cont" {
                call.params
                    .order_by
                    .iter_mut()
                    .try_for_each(|key| use_order_keys([&mut key.expr], schema))?;
            }
            // One that orders its values must be given the very expression that it orders by.
            if call.params.distinct && call.params.order_by.is_empty() {
                call.params
                    .args
                    .iter_mut()
                    .try_for_each(|value| merge_zeros(value, schema))?;
            }
        }
        Expr::WindowFunction(call) => {
            if let ("lag" | "lead", [value, _, default]) =
                (call.fun.name(), &mut call.params.args[..])
            {
                *default =
                    crate::planner::type_quoted(std::mem::take(default), &value.get_type(schema)?);
            }
            // A sort would part -0 from 0.
            let params = &mut call.params;
            let order = params.order_by.iter_mut().map(|key| &mut key.expr);
            params
                .partition_by
                .iter_mut()
                .chain(order)
                .try_for_each(|key| merge_zeros(key, schema))?;
            // An offset of a frame is in the key's own type.
            let frame = [
                &params.window_frame.start_bound,
                &params.window_frame.end_bound,
            ];
            let has_range_offset = params.window_frame.units == WindowFrameUnits::Range
                && frame
                    .iter()
                    .any(|bound| !bound.is_unbounded() && **bound != WindowFrameBound::CurrentRow);
            if !has_range_offset {
                params
                    .order_by
                    .iter_mut()
                    .try_for_each(|key| use_order_keys([&mut key.expr], schema))?;
            }
            // Without offsets the two mean the same, and DataFusion has ranges only for some types.
            if let Some(key) = params.order_by.first().filter(|_| {
                !has_range_offset && params.window_frame.units == WindowFrameUnits::Range
            }) {
                let key = key.expr.get_type(schema)?;
                if key.is_binary()
                    || matches!(
                        key,
                        DataType::Time64(_) | DataType::Struct(_) | DataType::FixedSizeBinary(_)
                    )
                {
                    params.window_frame.units = WindowFrameUnits::Groups;
                }
            }
            if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun {
                let stand_in = checked_stand_in(function).or(for_intervals(
                    function.name(),
                    &call.params.args,
                    schema,
                )?);
                *function = stand_in.unwrap_or_else(|| function.clone());
            }
        }
        _ => {}
    }
    Ok(expr)
}

fn for_intervals(
    name: &str,
    arguments: &[Expr],
    schema: &DFSchema,
) -> Result<Option<Arc<AggregateUDF>>> {
    Ok(match arguments {
        [value] if matches!(value.get_type(schema)?, DataType::Interval(_)) => {
            interval_stand_in(name)
        }
        _ => None,
    })
}

/// Lists and sets of floats are searched by bits, where -0 is not 0. Adding zero makes it so.
fn merge_zeros(value: &mut Expr, schema: &DFSchema) -> Result<()> {
    let data_type = value.get_type(schema)?;
    if data_type.is_floating() {
        *value = Operation::Add.call(vec![
            std::mem::take(value),
            lit(ScalarValue::new_zero(&data_type)?),
        ]);
    }
    Ok(())
}

/// Arrow would write a timestamp or a float in another form than a cast to text does.
fn concatenate_as_text(operands: [&mut Expr; 2], schema: &DFSchema) -> Result<()> {
    let types = [operands[0].get_type(schema)?, operands[1].get_type(schema)?];
    for (operand, data_type) in operands.into_iter().zip(&types) {
        let has_own_form =
            data_type.is_temporal() || data_type.is_floating() || data_type.is_decimal();
        if has_own_form && types.iter().any(DataType::is_string) {
            *operand = cast_expr(std::mem::take(operand), &SqlType::Text);
        }
    }
    Ok(())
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
        _ if is_disguised(&from) || is_disguised(to) => true,
        (true, true) => false,
        (true, false) => true,
        (false, true) => !from.is_integer() && !matches!(from, DataType::Dictionary(..)),
        (false, false) => {
            (from.is_floating() && to.is_numeric() && *to != DataType::Float64)
                || (from.is_decimal() && (to.is_integer() || to.is_floating()))
                // DataFusion would drop a cast that rounds from a comparison.
|| Digits::of(&from).zip(Digits::of(to)).is_some_and(|(from, to)| to.scale < from.scale)
|| (from.is_nested() && to.is_nested())
// Arrow knows neither infinity nor the session's zone.
|| (from.is_temporal() && to.is_temporal())
        }
    };
    Ok(SqlType::for_arrow(to)
        .ok()
        .filter(|target| differs && target.arrow() == *to))
}
