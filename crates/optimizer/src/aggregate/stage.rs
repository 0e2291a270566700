//! The first stage of an aggregate, for a source that can compute it itself.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode};

use super::{GroupExec, GroupSpec};
use crate::exprs::{Expr, Plan, column};

/// Its expressions read the aggregate's input.
pub struct FirstStage {
    pub keys: Vec<Expr>,
    pub calls: Vec<StageCall>,
    /// The keys, and then each call's states.
    pub schema: SchemaRef,
    /// `None` if the second stage is a node of its own.
    rest: Option<GroupSpec>,
}

pub struct StageCall {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
}

impl FirstStage {
    pub fn of(plan: &Plan) -> Result<Option<Self>> {
        if let Some(groups) = plan
            .downcast_ref::<GroupExec>()
            .filter(|groups| !groups.spec.takes_states)
        {
            let (input, [first, second]) = (groups.input.schema(), groups.spec.stages()?);
            let calls = first.calls.iter().map(|call| StageCall {
                function: call.function.clone(),
                arguments: call
                    .arguments
                    .iter()
                    .map(|argument| column(&input, *argument))
                    .collect(),
                filter: call.filter.map(|filter| column(&input, filter)),
            });
            return Ok(Some(Self {
                keys: first
                    .keys
                    .iter()
                    .map(|key| column(&input, key.column))
                    .collect(),
                calls: calls.collect(),
                schema: first.schema,
                rest: Some(second),
            }));
        }
        let is_plain = |stage: &&AggregateExec| {
            *stage.mode() == AggregateMode::Partial
                && stage.group_expr().is_single()
                && *stage.input_order_mode() == InputOrderMode::Linear
        };
        Ok(plan
            .downcast_ref::<AggregateExec>()
            .filter(is_plain)
            .map(|stage| {
                let calls = stage.aggr_expr().iter().zip(stage.filter_expr());
                let calls = calls.map(|(function, filter)| StageCall {
                    function: function.clone(),
                    arguments: function.expressions(),
                    filter: filter.clone(),
                });
                Self {
                    keys: stage.group_expr().input_exprs(),
                    calls: calls.collect(),
                    schema: stage.schema(),
                    rest: None,
                }
            }))
    }

    /// What stands for the node, once `states` stands for this stage.
    pub fn finished(self, states: Plan) -> Plan {
        match self.rest {
            Some(second) => GroupExec::plan(states, second),
            None => states,
        }
    }
}
