//! Plans SQL's type names and arithmetic operators with PostgreSQL's types.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, TypePlanner};
use datafusion::logical_expr::{Expr, ExprSchemable, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};

use crate::arithmetic::Operation;
use crate::cast::cast_expr;
use crate::{SqlState, SqlType};

#[derive(Debug)]
pub(crate) struct PostgresTypes;

impl TypePlanner for PostgresTypes {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        match SqlType::for_sql(sql_type) {
            Ok(known) => Ok(Some(known.to_field())),
            // DataFusion has types of its own, such as the unsigned ones.
            Err(error) if error.sqlstate() == SqlState::FEATURE_NOT_SUPPORTED => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

#[derive(Debug)]
pub(crate) struct PostgresOperators;

impl ExprPlanner for PostgresOperators {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let operation = match expr.op {
            BinaryOperator::Plus => Operation::Add,
            BinaryOperator::Minus => Operation::Subtract,
            BinaryOperator::Multiply => Operation::Multiply,
            BinaryOperator::Divide => Operation::Divide,
            BinaryOperator::Modulo => Operation::Remainder,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        // Whatever has no type yet, such as a parameter or an alias, is left to the analyzer.
        let (Ok(left), Ok(right)) = (expr.left.get_type(schema), expr.right.get_type(schema))
        else {
            return Ok(PlannerResult::Original(expr));
        };
        let is_number = |operand: &Expr, own: &DataType, other: &DataType| {
            own.is_numeric() || (other.is_numeric() && is_text_literal(operand))
        };
        if !is_number(&expr.left, &left, &right) || !is_number(&expr.right, &right, &left) {
            return Ok(PlannerResult::Original(expr));
        }
        let operands = vec![
            type_literal(expr.left, &right)?,
            type_literal(expr.right, &left)?,
        ];
        Ok(PlannerResult::Planned(operation.call(operands)))
    }
}

pub(crate) fn is_text_literal(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(ScalarValue::Utf8(Some(_)), _))
}

/// DataFusion reads every whole number as a bigint, where PostgreSQL takes the smallest of
/// integer, bigint and numeric. A quoted literal takes the other operand's type.
fn type_literal(operand: Expr, other: &DataType) -> Result<Expr> {
    Ok(match operand {
        Expr::Literal(ScalarValue::Int64(Some(value)), _) => {
            i32::try_from(value).map_or(operand, lit)
        }
        Expr::Literal(ScalarValue::UInt64(Some(value)), _) => {
            lit(ScalarValue::Decimal128(Some(value.into()), 20, 0))
        }
        _ if !is_text_literal(&operand) => operand,
        _ if other.is_decimal() => cast_expr(operand, &SqlType::Numeric),
        _ => cast_expr(operand, &SqlType::for_arrow(other)?),
    })
}
