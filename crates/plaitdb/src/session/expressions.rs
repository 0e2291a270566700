//! Expressions that are evaluated outside any query: checks, defaults and the short path's.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, Projection, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::sql::sqlparser::ast;
use plaitdb_tables::{Condition, Formula};

use crate::sql::parse_expr;
use crate::{Result, SqlState};

pub(crate) fn plan_expr(
    state: &SessionState,
    mut expr: ast::Expr,
    schema: &DFSchema,
) -> Result<Expr> {
    crate::sql::respell_idioms(&mut expr)?;
    Ok(
        state
            .create_logical_expr_from_sql_expr(ast::ExprWithAlias { expr, alias: None }, schema)?,
    )
}

/// With the types and the checked operations that they would have in a query.
pub(crate) fn analyzed(
    state: &SessionState,
    schema: &DFSchemaRef,
    exprs: Vec<Expr>,
) -> Result<Vec<Expr>> {
    if exprs.is_empty() {
        return Ok(exprs);
    }
    let rows = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: true,
        schema: schema.clone(),
    });
    let named = exprs
        .into_iter()
        .enumerate()
        .map(|(position, expr)| expr.unalias().alias(position.to_string()));
    let plan = LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(rows))?);
    let plan = state
        .analyzer()
        .execute_and_check(plan, state.config_options(), |_, _| {})?;
    Ok(plan
        .expressions()
        .into_iter()
        .map(|expr| expr.unalias_nested().data)
        .collect())
}

pub(crate) fn simplified(state: &SessionState, schema: &DFSchemaRef, expr: Expr) -> Result<Expr> {
    let context = SimplifyContext::builder()
        .with_schema(schema.clone())
        .with_config_options(state.config_options().clone())
        .with_query_execution_start_time(state.execution_props().query_execution_start_time);
    Ok(ExprSimplifier::new(context.build()).simplify(expr)?)
}

pub(crate) fn compiled(
    state: &SessionState,
    schema: &DFSchemaRef,
    exprs: Vec<Expr>,
) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let compile = |expr| Ok(state.create_physical_expr(simplified(state, schema, expr)?, schema)?);
    analyzed(state, schema, exprs)?
        .into_iter()
        .map(compile)
        .collect()
}

/// The values of expressions that read no column.
pub(crate) fn constants(state: &SessionState, exprs: Vec<Expr>) -> Result<Vec<ScalarValue>> {
    let value = |expr| Ok(Formula::new(expr, 0).value(&[])?.into_owned());
    compiled(state, &Arc::new(DFSchema::empty()), exprs)?
        .iter()
        .map(value)
        .collect()
}

pub(crate) fn compile_check(
    template: &SessionState,
    text: &str,
    schema: &Schema,
) -> Result<Condition> {
    let (mut state, schema) = (
        template.clone(),
        Arc::new(DFSchema::try_from(schema.clone())?),
    );
    state.mark_start_execution();
    let condition = plan_expr(&state, parse_expr(text)?, &schema)?;
    let is_stable = |expr: &Expr| {
        Ok(
            matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable),
        )
    };
    let is_reusable = !condition.exists(is_stable)?;
    let test = compiled(&state, &schema, vec![condition])?.swap_remove(0);
    match test.data_type(schema.as_arrow())? {
        DataType::Boolean | DataType::Null => Ok(Condition { test, is_reusable }),
        _ => Err(SqlState::DATATYPE_MISMATCH
            .error(format!("the condition of a CHECK must be boolean: {text}"))),
    }
}
