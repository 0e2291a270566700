//! Corrects each item of a FROM clause as it is planned, before the query around it is.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::{Result, Spans};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Subquery, SubqueryAlias};
use datafusion::sql::sqlparser::ast::TableFactor;

use super::keys::with_sound_keys;
use crate::decorrelate::{has_subqueries, outer_references};

thread_local! {
    /// DataFusion offers a relation here again when it is asked to plan it.
    static IS_HANDED_BACK: Cell<bool> = const { Cell::new(false) };
}

#[derive(Debug)]
pub(super) struct SoundRelations;

impl RelationPlanner for SoundRelations {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if IS_HANDED_BACK.replace(false)
            || !matches!(
                relation,
                TableFactor::Derived { .. } | TableFactor::Table { .. }
            )
        {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        }
        let is_lateral = matches!(relation, TableFactor::Derived { lateral: true, .. });
        IS_HANDED_BACK.set(true);
        let plan = context.plan(relation);
        IS_HANDED_BACK.set(false);
        // A GROUP BY gets every column that its keys seem to determine.
        let mut plan = with_sound_keys(with_outer_columns_named(plan?)?)?.data;
        // DataFusion marks a lateral item by its outer references, and misses those in subqueries.
        if is_lateral && plan.all_out_ref_exprs().is_empty() && has_subqueries(&plan) {
            plan = LogicalPlan::Subquery(Subquery {
                subquery: Arc::new(plan),
                outer_ref_columns: Vec::new(),
                spans: Spans::new(),
            });
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan, None,
        ))))
    }
}

/// DataFusion calls a selected outer column `outer_ref(t.x)`, so that `x` would mean some other one.
fn with_outer_columns_named(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !plan
        .schema()
        .fields()
        .iter()
        .any(|field| field.name().starts_with("outer_ref("))
    {
        return Ok(plan);
    }
    let within = |input| with_outer_columns_named(Arc::unwrap_or_clone(input)).map(Arc::new);
    Ok(match plan {
        LogicalPlan::SubqueryAlias(node) => {
            LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(within(node.input)?, node.alias)?)
        }
        LogicalPlan::Subquery(node) => LogicalPlan::Subquery(Subquery {
            subquery: within(node.subquery)?,
            ..node
        }),
        _ => {
            let (outer, columns) = (outer_references(&plan)?, plan.schema().columns());
            let mut names: Vec<_> = columns.iter().map(|column| column.name.clone()).collect();
            for position in 0..names.len() {
                let source = outer
                    .iter()
                    .find(|source| names[position] == format!("outer_ref({source})"));
                if let Some(source) = source.filter(|source| !names.contains(&source.name)) {
                    names[position] = source.name.clone();
                }
            }
            let renamed =
                columns
                    .into_iter()
                    .zip(names)
                    .map(|(column, name)| match column.name == name {
                        true => Expr::Column(column),
                        false => Expr::Column(column).alias(name),
                    });
            LogicalPlan::Projection(Projection::try_new(renamed.collect(), Arc::new(plan))?)
        }
    })
}
