//! Corrects each item of a FROM clause as it is planned, before the query around it is.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::{Result, Spans};
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, Subquery};
use datafusion::sql::sqlparser::ast::TableFactor;

use super::keys::with_sound_keys;
use crate::decorrelate::has_subqueries;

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
        let mut plan = with_sound_keys(plan?)?.data;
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
