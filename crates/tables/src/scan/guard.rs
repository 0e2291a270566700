//! Keeps DataFusion's dynamic filters from dropping rows that belong in the answer.
//!
//! DataFusion finds a filter's columns in a child plan by name. Where a join yields two columns
//! of one name, the filter can land on the other one. And the filter of an ungrouped `min` or
//! `max` forgets the aggregates beside it that are still NULL or read an expression.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// The name of DataFusion's rule that hands out dynamic filters.
const DYNAMIC_PUSHDOWN: &str = "FilterPushdown(Post)";

/// Runs DataFusion's pushdown of dynamic filters, stopping each at a column whose name is
/// ambiguous and making none for aggregates. A scan takes dynamic filters only in a session that has this rule.
#[derive(Debug)]
pub struct AmbiguousFilterGuard {
    pushdown: Rule,
}

impl AmbiguousFilterGuard {
    /// Wraps the pushdown rule among `rules`, if it is there and not yet wrapped.
    pub fn install(rules: &mut [Rule]) {
        if Self::is_in(rules) {
            return;
        }
        for rule in rules
            .iter_mut()
            .filter(|rule| rule.name() == DYNAMIC_PUSHDOWN)
        {
            *rule = Arc::new(Self {
                pushdown: rule.clone(),
            });
        }
    }

    pub(super) fn is_in(rules: &[Rule]) -> bool {
        rules
            .iter()
            .any(|rule| (rule.as_ref() as &dyn std::any::Any).is::<Self>())
    }
}

impl PhysicalOptimizerRule for AmbiguousFilterGuard {
    fn name(&self) -> &str {
        DYNAMIC_PUSHDOWN
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let guarded = plan.transform_up(|input| {
            let schema = input.schema();
            Ok(
                match unambiguous_columns(&schema).len() < schema.fields().len() {
                    true => Transformed::yes(Arc::new(Gate { input }) as _),
                    false => Transformed::no(input),
                },
            )
        })?;
        let mut config = config.clone();
        config.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        let pushed = self.pushdown.optimize(guarded.data, &config)?;
        if !guarded.transformed {
            return Ok(pushed);
        }
        let unguarded = pushed.transform_up(|node| {
            Ok(match node.downcast_ref::<Gate>() {
                Some(gate) => Transformed::yes(gate.input.clone()),
                None => Transformed::no(node),
            })
        })?;
        Ok(unguarded.data)
    }
}

fn unambiguous_columns(schema: &Schema) -> HashSet<usize> {
    let mut seen = HashSet::new();
    let names = schema.fields().iter().map(|field| field.name());
    let repeated: HashSet<_> = names.clone().filter(|name| !seen.insert(*name)).collect();
    names
        .enumerate()
        .filter(|(_, name)| !repeated.contains(name))
        .map(|(index, _)| index)
        .collect()
}

/// Stands above a node with repeated column names, for the duration of the pushdown.
#[derive(Debug)]
struct Gate {
    input: Arc<dyn ExecutionPlan>,
}

impl DisplayAs for Gate {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for Gate {
    fn name(&self) -> &str {
        "AmbiguousFilterGate"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children
            .pop()
            .ok_or_else(|| internal_datafusion_err!("a gate needs an input"))?;
        Ok(Arc::new(Self { input }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let allowed = unambiguous_columns(&self.schema());
        let child = ChildFilterDescription::from_child_with_allowed_indices(
            &filters,
            allowed,
            &self.input,
        )?;
        Ok(FilterDescription::new().with_child(child))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, context)
    }
}
