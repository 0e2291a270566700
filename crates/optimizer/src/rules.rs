//! Puts the rules in their places among DataFusion's.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;

use crate::OptimizerOptions;
use crate::aggregate::Request;
use crate::bloom::place_filters;
use crate::charge::charge_windows;
use crate::corrections::with_corrections;
use crate::decorrelate::Decorrelate;
use crate::estimate::Estimator;
use crate::exprs::{Plan, columns, project_as};
use crate::join::JoinParts;
use crate::order::order_joins;
use crate::share::share_subplans;
use crate::spread::spread_plan;

/// The rule after which joins have their order and their sides.
#[doc(hidden)]
pub const JOIN_ORDER_RULE: &str = "plait_join_order";

/// Adds Plait's optimizer to a session, for tables of any kind.
///
/// ```
/// # use datafusion::{execution::SessionStateBuilder, prelude::SessionContext};
/// let builder = SessionStateBuilder::new().with_default_features();
/// let context = SessionContext::from(plaitdb_optimizer::with_optimizer(builder).build());
/// ```
///
/// Give the builder its configuration first. A rule whose place among DataFusion's own physical
/// rules has been removed is left out.
pub fn with_optimizer(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    let extensions = &mut builder
        .config()
        .get_or_insert_default()
        .options_mut()
        .extensions;
    if extensions.get::<OptimizerOptions>().is_some() {
        return builder;
    }
    extensions.insert(OptimizerOptions::default());
    with_corrections(&mut builder);
    builder
        .analyzer()
        .get_or_insert_default()
        .rules
        .insert(0, Arc::new(Decorrelate));

    let rules = &mut builder
        .physical_optimizers()
        .get_or_insert_with(PhysicalOptimizer::new)
        .rules;
    let mut insert = |neighbour: &str, offset: usize, name, apply| {
        if let Some(position) = rules.iter().position(|rule| rule.name() == neighbour) {
            rules.insert(position + offset, Arc::new(Rule { name, apply }));
        }
    };
    insert(
        "join_selection",
        1,
        JOIN_ORDER_RULE,
        |plan, options, config| match options.join_order {
            true => order_joins(plan, config),
            false => Ok(plan),
        },
    );
    insert(
        "EnsureRequirements",
        0,
        "plait_operators",
        |plan, options, _| use_operators(plan, options),
    );
    insert("SanityCheckPlan", 0, "plait_spread", |plan, options, _| {
        spread_plan(plan, options.bloom_joins)
    });
    insert(
        "SanityCheckPlan",
        0,
        "plait_charge_windows",
        |plan, _, _| charge_windows(plan),
    );
    insert(
        "SanityCheckPlan",
        0,
        "plait_shared_subplans",
        |plan, options, _| match options.shared_subplans {
            true => share_subplans(plan),
            false => Ok(plan),
        },
    );
    insert(
        "SanityCheckPlan",
        0,
        "plait_bloom_joins",
        |plan, options, _| match options.bloom_joins {
            true => place_filters(plan),
            false => Ok(plan),
        },
    );
    builder
}

#[derive(Debug)]
struct Rule {
    name: &'static str,
    apply: fn(Plan, OptimizerOptions, &ConfigOptions) -> Result<Plan>,
}

impl PhysicalOptimizerRule for Rule {
    fn name(&self) -> &str {
        self.name
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        (self.apply)(plan, OptimizerOptions::of(config), config)
    }
}

/// Applies the rules for operators and Bloom filters to a plan that is made while a query runs.
pub fn with_own_operators(
    plan: Arc<dyn ExecutionPlan>,
    config: &ConfigOptions,
) -> Result<Arc<dyn ExecutionPlan>> {
    let options = OptimizerOptions::of(config);
    let plan = use_operators(plan, options)?;
    if options.bloom_joins {
        place_filters(plan)
    } else {
        Ok(plan)
    }
}

fn use_operators(plan: Plan, options: OptimizerOptions) -> Result<Plan> {
    let mut estimator = Estimator::default();
    let replaced = plan.transform_up(|node| {
        let own = if let Some(parts) = JoinParts::of(&node)?.filter(|_| options.fast_joins) {
            parts.into_join(estimator.estimate(&node)?.rows)?
        } else if let Some(request) = Request::of(&node).filter(|_| options.fast_aggregates) {
            match options.early_aggregates {
                true => request.plan_early(&mut estimator)?,
                false => request.plan(&mut estimator)?,
            }
        } else {
            return Ok(Transformed::no(node));
        };
        project_as(own.clone(), columns(&own.schema()), &node.schema()).map(Transformed::yes)
    })?;
    Ok(replaced.data)
}
