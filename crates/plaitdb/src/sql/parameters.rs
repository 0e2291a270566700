//! `$1`, `$2` and so on. Each is planned as a literal of its value, and so means just what one would.
//!
//! DataFusion's own placeholders have no type until the plan is built, too late for PostgreSQL's
//! arithmetic. So a parameter is parsed as an operator that only [`Parameters`] can plan.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use datafusion::common::metadata::FieldMetadata;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value};
use datafusion::sql::sqlparser::tokenizer::Token;
use parking_lot::Mutex;
use plaitdb_functions::SqlType;

use crate::SqlState;

const OPERATOR: &str = "$";
const TAG: &str = "plait.parameter";

/// The number of the parameter that `token` is, counted from 1.
pub(super) fn number_of(token: &Token) -> Option<usize> {
    match token {
        Token::Placeholder(text) => text.strip_prefix('$')?.parse::<u16>().ok().map(usize::from),
        _ => None,
    }
}

pub(super) fn syntax(number: usize) -> ast::Expr {
    ast::Expr::Nested(Box::new(ast::Expr::BinaryOp {
        left: Box::new(ast::Expr::value(Value::Null)),
        op: BinaryOperator::Custom(OPERATOR.to_owned()),
        right: Box::new(ast::Expr::value(Value::Number(number.to_string(), false))),
    }))
}

pub(super) fn position_of(expr: &ast::Expr) -> Option<usize> {
    match expr {
        ast::Expr::Nested(inner) => position_of(inner),
        ast::Expr::BinaryOp {
            op: BinaryOperator::Custom(operator),
            right,
            ..
        } if operator == OPERATOR => right.to_string().parse::<usize>().ok()?.checked_sub(1),
        _ => None,
    }
}

/// The position and type of each parameter that is written with a cast.
pub(crate) fn cast_parameters(statement: &ast::Statement) -> Vec<(usize, SqlType)> {
    let mut found = Vec::new();
    let _ = ast::visit_expressions(statement, |expr| {
        if let ast::Expr::Cast {
            expr, data_type, ..
        } = expr
            && let Some(position) = position_of(expr)
        {
            found.push((
                position,
                SqlType::for_sql(data_type).unwrap_or(SqlType::Text),
            ));
        }
        ControlFlow::<()>::Continue(())
    });
    found
}

/// The values of one statement's parameters.
#[derive(Debug)]
pub(crate) struct Parameters {
    values: Mutex<Vec<ScalarValue>>,
    /// Whether each literal is to say which parameter it was.
    tags: bool,
}

impl Parameters {
    pub(crate) fn new(values: &[ScalarValue], tags: bool) -> Self {
        Self {
            values: Mutex::new(values.to_vec()),
            tags,
        }
    }

    /// Syntax that stands for `value`.
    pub(crate) fn add(&self, value: ScalarValue) -> ast::Expr {
        let mut values = self.values.lock();
        values.push(value);
        syntax(values.len())
    }

    /// The position of the parameter that a tagged literal was, and the value that it has become.
    pub(crate) fn tagged(expr: &Expr) -> Option<(usize, &ScalarValue)> {
        match expr {
            Expr::Literal(value, Some(tags)) => Some((tags.inner().get(TAG)?.parse().ok()?, value)),
            _ => None,
        }
    }
}

impl ExprPlanner for Parameters {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        _: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let number = match (&expr.op, &expr.right) {
            (
                BinaryOperator::Custom(operator),
                Expr::Literal(ScalarValue::Int64(Some(number)), _),
            ) if operator == OPERATOR => *number,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        let position = usize::try_from(number - 1).unwrap_or(usize::MAX);
        let value = match self.values.lock().get(position) {
            None => {
                return SqlState::UNDEFINED_PARAMETER
                    .fail(format!("there is no parameter ${number}"));
            }
            // Text takes the type of what it meets, and so does its NULL.
            Some(ScalarValue::Utf8(None)) => ScalarValue::Null,
            Some(value) => value.clone(),
        };
        let tag = || FieldMetadata::new(BTreeMap::from([(TAG.to_owned(), position.to_string())]));
        Ok(PlannerResult::Planned(Expr::Literal(
            value,
            self.tags.then(tag),
        )))
    }
}
