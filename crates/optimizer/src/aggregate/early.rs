//! Moves an aggregate's first stage beneath a join, where that leaves far fewer rows to join.
//!
//! The side that the functions read is grouped by all else that is read of it. The join then repeats
//! each group's states as it would have repeated the rows, and the aggregate above merges them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, Literal,
    NotExpr, is_null, lit,
};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::projection::ProjectionExec;

use super::request::{Request, RequestedCall};
use crate::estimate::Estimator;
use crate::exprs::{Expr, Plan, as_column, column, columns, columns_read, position, substitute};
use crate::join::{JoinExec, JoinParts};

/// It pays if there are this many rows to a group.
const LEAST_REDUCTION: f64 = 4.0;
/// A sum of such decimals has room for ten billion of the largest.
const MOST_DIGITS: u8 = 28;

impl Request {
    /// Plans the aggregate, with its first stage beneath as many joins as pays.
    pub(crate) fn plan_early(self, estimator: &mut Estimator) -> Result<Plan> {
        if let Some((request, parts)) = self.clone().over_join()? {
            for parts in [parts.clone(), parts.swapped()?] {
                if let Some(merging) = request.with_right_side_grouped(parts, estimator)? {
                    return merging.plan(estimator);
                }
            }
        }
        self.plan(estimator)
    }

    fn over_join(mut self) -> Result<Option<(Self, JoinParts)>> {
        while let Some(projection) = self.input.clone().downcast_ref::<ProjectionExec>() {
            let values: Vec<_> = projection
                .expr()
                .iter()
                .map(|item| item.expr.clone())
                .collect();
            if values.iter().any(is_volatile) {
                return Ok(None);
            }
            self = self.over(projection.input().clone(), &values)?;
        }
        let parts = JoinParts::of(&self.input)?.filter(|parts| {
            self.input.is::<JoinExec>()
                && !self.keys.iter().chain(&parts.conditions).any(is_volatile)
        });
        Ok(parts.map(|parts| (self, parts)))
    }

    fn with_right_side_grouped(
        &self,
        parts: JoinParts,
        estimator: &mut Estimator,
    ) -> Result<Option<Self>> {
        let (schema, left_width, right) = (parts.schema(), parts.left_width(), &parts.sides[1]);
        let values: Vec<_> = parts
            .output
            .iter()
            .map(|number| column(&schema, *number))
            .collect();
        let request = self.clone().over(self.input.clone(), &values)?;
        let is_extended = parts.kind == JoinType::Left;
        let can_move = matches!(
            parts.kind,
            JoinType::Inner | JoinType::Left | JoinType::Right
        ) && columns_read(request.call_inputs())
            .iter()
            .all(|number| *number >= left_width)
            && request
                .calls
                .iter()
                .all(|call| can_be_early(call, is_extended, &schema));
        let mut kept = columns_read(request.keys.iter().chain(&parts.conditions));
        kept.retain(|number| *number >= left_width);
        // -0 and 0 would become one group, though an expression above may tell them apart.
        let is_inexact = |number: &usize| {
            schema.field(*number).data_type().is_floating()
                || schema.field(*number).data_type().is_nested()
        };
        if !can_move || kept.is_empty() || kept.iter().any(is_inexact) {
            return Ok(None);
        }
        let on_right = [columns(&parts.sides[0].schema()), columns(&right.schema())].concat();
        let early = Self {
            keys: kept.iter().map(|number| column(&schema, *number)).collect(),
            schema: None,
            ..request.clone()
        };
        let early = early.over(right.clone(), &on_right)?;
        let (rows, joined_rows) = (
            estimator.estimate(right)?.rows,
            estimator.estimate(&self.input)?.rows,
        );
        let (_, groups) = early.groups(estimator)?;
        // A join that drops most rows is better done first.
        if groups * LEAST_REDUCTION > rows || joined_rows * LEAST_REDUCTION < rows {
            return Ok(None);
        }

        let grouped = early.plan_early(estimator)?;
        let mut join = JoinParts {
            sides: [parts.sides[0].clone(), grouped],
            kind: parts.kind,
            conditions: Vec::new(),
            output: Vec::new(),
        };
        let schema = join.schema();
        let moved = |old: usize| match position(&kept, old) {
            Some(key) => left_width + key,
            None => old,
        };
        for condition in &parts.conditions {
            join.conditions.push(substitute(condition, |old| {
                Some(column(&schema, moved(old)))
            })?);
        }
        join.output = columns_read(&request.keys).into_iter().map(moved).collect();
        let first_state = join.output.len();
        join.output.extend(left_width + kept.len()..join.width());
        let output = join.output.clone();
        let left_rows = estimator.estimate(&parts.sides[0])?.rows;
        let join = if groups < left_rows {
            join.swapped()?
        } else {
            join
        };
        let input = join.into_join((joined_rows * groups / rows).max(1.0))?;

        let schema = input.schema();
        let key = |key| {
            substitute(key, |old| {
                Some(column(&schema, position(&output, moved(old))?))
            })
        };
        let (mut calls, mut states) = (Vec::new(), first_state..);
        for call in &request.calls {
            let states = states.by_ref().take(call.function.state_fields()?.len());
            let states = states.map(|state| column(&schema, state));
            let arguments = states.map(|state| {
                if is_extended {
                    or_state_of_nulls(call, state)
                } else {
                    Ok(state)
                }
            });
            calls.push(RequestedCall {
                arguments: arguments.collect::<Result<_>>()?,
                filter: None,
                ..call.clone()
            });
        }
        Ok(Some(Self {
            keys: request.keys.iter().map(key).collect::<Result<_>>()?,
            input,
            calls,
            takes_states: true,
            schema: self.schema.clone(),
        }))
    }
}

/// An early stage also sees rows that the join would have dropped, and must not fail on them.
fn can_be_early(call: &RequestedCall, is_extended: bool, schema: &Schema) -> bool {
    let (function, name) = (&call.function, call.function.fun().name());
    let mut inputs = call.arguments.iter().chain(&call.filter);
    if function.is_distinct() || !matches!(name, "count" | "sum" | "avg" | "min" | "max") {
        return false;
    }
    let can_overflow = |input: &Expr| {
        !input
            .data_type(schema)
            .is_ok_and(|terms| terms.is_integer() || has_room(&terms))
    };
    if matches!(name, "sum" | "avg") && call.arguments.iter().any(can_overflow) {
        return false;
    }
    if !is_extended {
        return inputs.all(|input| {
            !input
                .exists(|part| Ok(can_fail(part, schema)))
                .unwrap_or(true)
        });
    }
    // For a row of NULLs the state must be known without computing it.
    let is_known =
        |input: &Expr| as_column(input).is_some() || (name == "count" && input.is::<Literal>());
    call.filter.is_none()
        && function
            .state_fields()
            .is_ok_and(|states| states.len() == 1)
        && inputs.all(is_known)
}

/// Whether it is a decimal type that has not been cut to the most digits there are.
fn has_room(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal128(digits, _) if *digits <= MOST_DIGITS)
}

fn can_fail(expr: &Expr, schema: &Schema) -> bool {
    let data_type = expr.data_type(schema).ok();
    // Sums and products of decimals get types that are wide enough.
    let is_decimal = data_type.as_ref().is_some_and(has_room);
    if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        use Operator::*;
        return match binary.op() {
            Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom => {
                false
            }
            Plus | Minus | Multiply => !is_decimal,
            _ => true,
        };
    }
    if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        return !is_decimal
            || !matches!(
                call.name(),
                "checked_add" | "checked_subtract" | "checked_multiply"
            );
    }
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        return !cast
            .expr()
            .data_type(schema)
            .is_ok_and(|from| cast.is_bigger_cast(&from) || widens(&from, cast.cast_type()));
    }
    !(expr.is::<Column>()
        || expr.is::<Literal>()
        || expr.is::<CaseExpr>()
        || expr.is::<InListExpr>()
        || expr.is::<NotExpr>()
        || expr.is::<IsNullExpr>()
        || expr.is::<IsNotNullExpr>())
}

fn widens(from: &DataType, to: &DataType) -> bool {
    let whole_digits = |data_type: &DataType| match data_type {
        DataType::Int16 => Some(5),
        DataType::Int32 => Some(10),
        DataType::Int64 => Some(19),
        DataType::Decimal128(digits, scale) => Some(i16::from(*digits) - i16::from(*scale)),
        _ => None,
    };
    to.is_decimal()
        && whole_digits(from)
            .zip(whole_digits(to))
            .is_some_and(|(from, to)| from <= to)
}

/// `state`, or where an outer join has left it NULL, the state after one row of NULLs.
fn or_state_of_nulls(call: &RequestedCall, state: Expr) -> Result<Expr> {
    if call.function.fun().name() != "count" {
        return Ok(state);
    }
    let is_counted = |input: &Expr| {
        input
            .downcast_ref::<Literal>()
            .is_some_and(|constant| !constant.value().is_null())
    };
    let count = lit(ScalarValue::from(i64::from(
        call.arguments.iter().all(is_counted),
    )));
    Ok(Arc::new(CaseExpr::try_new(
        None,
        vec![(is_null(state.clone())?, count)],
        Some(state),
    )?))
}
