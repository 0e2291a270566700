//! Expressions that are evaluated outside any query: checks, defaults and the short path's.

use datafusion::logical_expr::ExprSchemable;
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
use plaitdb_tables::{Constancy, Formula};

use crate::Result;
use crate::sql::parse_expr;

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
    Ok(analyzed_plan(state, schema, exprs)?
        .expressions()
        .into_iter()
        .map(|expr| expr.unalias_nested().data)
        .collect())
}

pub(crate) fn analyzed_plan(
    state: &SessionState,
    schema: &DFSchemaRef,
    exprs: Vec<Expr>,
) -> Result<LogicalPlan> {
    let rows = LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: true,
        schema: schema.clone(),
    });
    let named = exprs
        .into_iter()
        .enumerate()
        .map(|(position, expr)| expr.unalias().alias(position.to_string()));
    let plan = LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(rows))?);
    analyze(state, plan)
}

pub(crate) fn analyze(state: &SessionState, plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(state
        .analyzer()
        .execute_and_check(plan, state.config_options(), |_, _| {})?)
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

/// For the expressions in a table's definition.
pub(crate) fn compile_stored(
    template: &SessionState,
    text: &str,
    schema: &Schema,
) -> Result<(Arc<dyn PhysicalExpr>, Constancy)> {
    let (mut state, schema) = (
        template.clone(),
        Arc::new(DFSchema::try_from(schema.clone())?),
    );
    state.mark_start_execution();
    let planned = plan_expr(&state, parse_expr(text)?, &schema)?;
    let is_stable = |expr: &Expr| {
        Ok(
            matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable),
        )
    };
    let is_stable = planned.exists(is_stable)?;
    let plain = simplified(
        &state,
        &schema,
        analyzed(&state, &schema, vec![planned])?.swap_remove(0),
    )?;
    let constancy = match is_stable {
        true => Constancy::PerStatement,
        false if plain.is_volatile() || plain.exists(|part| Ok(reads_zone(part, &schema)))? => {
            Constancy::Varying
        }
        false => Constancy::Immutable,
    };
    Ok((state.create_physical_expr(plain, &schema)?, constancy))
}

/// Whether it is a call whose value could differ between time zones.
fn reads_zone(expr: &Expr, schema: &DFSchema) -> bool {
    let Expr::ScalarFunction(call) = expr else {
        return false;
    };
    let is_instant =
        |value: &Expr| matches!(value.get_type(schema), Ok(DataType::Timestamp(_, Some(_))));
    match call.name() {
        "timezone" | "greatest" | "least" | "coalesce" | "nullif" | "isfinite" => false,
        "operator-" if call.args.iter().all(is_instant) => false,
        "to_timestamp" if call.args.len() == 1 => false,
        _ => is_instant(expr) || call.args.iter().any(is_instant),
    }
}
