//! The column types of a recursive query, which its first term fixes when it is planned.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::coerce_plan_expr_for_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, RecursiveQuery};

use crate::SqlState;
use crate::arithmetic::Digits;

/// A bare literal says nothing about scale, so rounding each step to it would lose digits unasked.
pub(super) fn refuse_rounded_steps(query: &RecursiveQuery) -> Result<()> {
    let LogicalPlan::Projection(step) = query.recursive_term.as_ref() else {
        return Ok(());
    };
    for (position, next) in step.expr.iter().enumerate() {
        if let (Some(start), Expr::Cast(next)) = (
            literal_at(&query.static_term, position),
            next.clone().unalias(),
        ) && let (Some(kept), Some(computed)) = (
            Digits::of(&start.data_type()),
            Digits::of(&next.expr.get_type(step.input.schema())?),
        ) && computed.scale > kept.scale
        {
            let message = format!(
                "column {} of recursive query \"{}\" has more decimals than its first term",
                position + 1,
                query.name
            );
            return Err(SqlState::DATATYPE_MISMATCH
                .error(message)
                .with_detail("cast the first term to numeric")
                .into());
        }
    }
    Ok(())
}

fn literal_at(plan: &LogicalPlan, position: usize) -> Option<ScalarValue> {
    let LogicalPlan::Projection(output) = plan else {
        return None;
    };
    match output.expr.get(position)?.clone().unalias() {
        Expr::Literal(value, _) => Some(value),
        Expr::Column(column) => literal_at(
            &output.input,
            output.input.schema().maybe_index_of_column(&column)?,
        ),
        _ => None,
    }
}

/// Rewriting may have changed a term's types, while the step still reads the planned ones.
pub(super) fn restore_types(query: &mut RecursiveQuery) -> Result<()> {
    let planned = query.schema.clone();
    for term in [&mut query.static_term, &mut query.recursive_term] {
        *term = Arc::new(coerce_plan_expr_for_schema(
            term.as_ref().clone(),
            &planned,
        )?);
    }
    Ok(())
}
