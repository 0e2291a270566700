//! Plans SQL's type names and arithmetic operators with PostgreSQL's types.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannerResult, RawAggregateExpr, RawBinaryExpr, RawFieldAccessExpr, RawWindowExpr,
    TypePlanner,
};
use datafusion::logical_expr::{Expr, ExprSchemable, GetFieldAccess, lit, when};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};

use crate::analyzer::quoted_literal_type;
use crate::arithmetic::Operation;
use crate::cast::cast_expr;
use crate::disguise::is_jsonb;
use crate::{SqlState, SqlType, library, operators};

#[derive(Debug)]
pub(crate) struct PostgresTypes;

impl TypePlanner for PostgresTypes {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        match SqlType::for_sql(sql_type) {
            Ok(known) => Ok(Some(known.to_field())),
            // DataFusion has types of its own, such as the unsigned ones.
            Err(error)
                if error.sqlstate() == SqlState::FEATURE_NOT_SUPPORTED
                    && error.detail().is_none() =>
            {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }
}

#[derive(Debug)]
pub(crate) struct PostgresOperators;

impl ExprPlanner for PostgresOperators {
    fn plan_aggregate(
        &self,
        mut call: RawAggregateExpr,
    ) -> Result<PlannerResult<RawAggregateExpr>> {
        if call.func.name() == "sum" {
            call.args.iter_mut().for_each(narrow_results);
        }
        Ok(PlannerResult::Original(call))
    }

    fn plan_window(&self, mut call: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if call.func_def.name() == "sum" {
            call.args.iter_mut().for_each(narrow_results);
        }
        Ok(PlannerResult::Original(call))
    }

    fn plan_extract(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(PlannerResult::Planned(library::call("extract", arguments)))
    }

    fn plan_substring(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(match &arguments[..] {
            // A parameter without a type is taken for a position.
            [_, Expr::Literal(ScalarValue::Null, _)] => PlannerResult::Original(arguments),
            _ => PlannerResult::Planned(library::call("substring", arguments)),
        })
    }

    fn plan_position(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(PlannerResult::Planned(library::call("strpos", arguments)))
    }

    fn plan_overlay(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(PlannerResult::Planned(library::call("overlay", arguments)))
    }

    fn plan_field_access(
        &self,
        mut access: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        let container = access.expr.get_type(schema).unwrap_or(DataType::Null);
        match &mut access.field_access {
            GetFieldAccess::NamedStructField { name } if is_jsonb(&container) => {
                return Ok(PlannerResult::Planned(library::call(
                    "operator->",
                    vec![access.expr, lit(name.clone())],
                )));
            }
            GetFieldAccess::ListIndex { key } if is_jsonb(&container) => {
                return Ok(PlannerResult::Planned(library::call(
                    "operator->",
                    vec![access.expr, std::mem::take(key)],
                )));
            }
            // DataFusion counts a negative one from the end.
            GetFieldAccess::ListIndex { key }
                if matches!(container, DataType::List(_))
                    && !matches!(**key, Expr::Literal(ScalarValue::Int64(Some(0..)), None)) =>
            {
                **key = datafusion::functions::core::greatest()
                    .call(vec![std::mem::take(key), lit(0i64)]);
            }
            GetFieldAccess::ListRange { start, stop, .. }
                if matches!(container, DataType::List(_)) =>
            {
                for (bound, least) in [(start, 1i64), (stop, 0)] {
                    let given = std::mem::take(&mut **bound);
                    **bound = when(given.clone().lt(lit(least)), lit(least)).otherwise(given)?;
                }
            }
            _ => {}
        }
        Ok(PlannerResult::Original(access))
    }

    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        // Whatever has no type yet, such as a parameter or an alias, is left to the analyzer.
        let types = |expr: &RawBinaryExpr| {
            expr.left
                .get_type(schema)
                .ok()
                .zip(expr.right.get_type(schema).ok())
        };
        let expr = match operators::plan(expr, schema)? {
            PlannerResult::Original(expr) => expr,
            planned => return Ok(planned),
        };
        let operation = match expr.op {
            BinaryOperator::Plus => Operation::Add,
            BinaryOperator::Minus => Operation::Subtract,
            BinaryOperator::Multiply => Operation::Multiply,
            BinaryOperator::Divide => Operation::Divide,
            BinaryOperator::Modulo => Operation::Remainder,
            BinaryOperator::Eq
            | BinaryOperator::NotEq
            | BinaryOperator::Lt
            | BinaryOperator::LtEq
            | BinaryOperator::Gt
            | BinaryOperator::GtEq => {
                // DataFusion could not even tell the type of such a comparison with text.
                let needs_help = |data_type: &DataType| {
                    [SqlType::Boolean.arrow(), SqlType::Uuid.arrow()].contains(data_type)
                        || data_type.is_nested()
                        || matches!(data_type, DataType::Interval(_))
                };
                return Ok(PlannerResult::Original(match types(&expr) {
                    Some((left, right)) if needs_help(&left) || needs_help(&right) => {
                        RawBinaryExpr {
                            left: type_quoted(expr.left, &right),
                            right: type_quoted(expr.right, &left),
                            op: expr.op,
                        }
                    }
                    _ => expr,
                }));
            }
            _ => return Ok(PlannerResult::Original(expr)),
        };
        let is_number = |operand: &Expr, own: &DataType, other: &DataType| {
            own.is_numeric()
                || (other.is_numeric() && quoted_literal_type(operand, other).is_some())
        };
        Ok(match types(&expr) {
            Some((left, right))
                if is_number(&expr.left, &left, &right)
                    && is_number(&expr.right, &right, &left) =>
            {
                PlannerResult::Planned(operation.after(
                    type_literal(expr.left, &right),
                    type_literal(expr.right, &left),
                ))
            }

            _ => PlannerResult::Original(expr),
        })
    }
}

/// DataFusion reads every whole number as a bigint, where PostgreSQL takes the smallest of
/// integer, bigint and numeric.
fn type_literal(operand: Expr, other: &DataType) -> Expr {
    match operand {
        Expr::Literal(ScalarValue::Int64(Some(value)), tags) => Expr::Literal(
            i32::try_from(value).map_or(value.into(), ScalarValue::from),
            tags,
        ),
        Expr::Literal(ScalarValue::UInt64(Some(value)), tags) => {
            Expr::Literal(ScalarValue::Decimal128(Some(value.into()), 20, 0), tags)
        }
        _ => type_quoted(operand, other),
    }
}

/// Makes `sum(CASE … THEN 1 ELSE 0 END)` a bigint, and not the decimal that a sum of bigints is.
pub(crate) fn narrow_results(expr: &mut Expr) {
    match expr {
        Expr::Literal(..) => *expr = type_literal(std::mem::take(expr), &DataType::Null),
        Expr::Negative(operand) => narrow_results(operand),
        Expr::Case(case) => {
            let results = case.when_then_expr.iter_mut().map(|(_, result)| result);
            results
                .chain(&mut case.else_expr)
                .for_each(|result| narrow_results(result));
        }
        Expr::ScalarFunction(call) if call.name() == "coalesce" => {
            call.args.iter_mut().for_each(narrow_results)
        }
        _ => {}
    }
}

pub(crate) fn type_quoted(operand: Expr, other: &DataType) -> Expr {
    match quoted_literal_type(&operand, other) {
        Some(target) => cast_expr(operand, &target),
        None => operand,
    }
}
