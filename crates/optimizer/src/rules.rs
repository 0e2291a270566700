//! Puts the rules in their places among DataFusion's.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::AnalyzerRule;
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
/// Give the builder its configuration first, which may hold [`OptimizerOptions`]. A rule whose
/// place among DataFusion's own physical rules has been removed is left out.
pub fn with_optimizer(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    let extensions = &mut builder
        .config()
        .get_or_insert_default()
        .options_mut()
        .extensions;
    let had_options = extensions.get::<OptimizerOptions>().is_some();
    if !had_options {
        extensions.insert(OptimizerOptions::default());
    }

    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if had_options && rules.iter().any(|rule| rule.name() == Decorrelate.name()) {
        return builder;
    }
    rules.insert(0, Arc::new(Decorrelate));
    with_corrections(&mut builder);

    let rules = &mut builder
        .physical_optimizers()
        .get_or_insert_with(PhysicalOptimizer::new)
        .rules;
    // Each goes just before its neighbour, or with an offset of 1 just after it.
    for (neighbour, offset, new) in [
        ("join_selection", 1, PhysicalRule::join_order()),
        ("EnsureRequirements", 0, PhysicalRule::operators()),
        ("SanityCheckPlan", 0, PhysicalRule::spread()),
        ("SanityCheckPlan", 0, PhysicalRule::charge_windows()),
        ("SanityCheckPlan", 0, PhysicalRule::shared_subplans()),
        ("SanityCheckPlan", 0, PhysicalRule::bloom_joins()),
    ] {
        if let Some(position) = rules.iter().position(|rule| rule.name() == neighbour) {
            rules.insert(position + offset, Arc::new(new));
        }
    }
    builder
}

/// One of the optimizer's physical rules, for a session that lists its rules itself.
///
/// [`with_optimizer`] puts them all in their places. It also adds what they leave out: subqueries,
/// tables on a cluster, and counting the memory of windows.
///
/// Each obeys its switches in the session's [`OptimizerOptions`], and is on if there are none.
#[derive(Debug)]
pub struct PhysicalRule {
    name: &'static str,
    apply: fn(Plan, OptimizerOptions, &ConfigOptions) -> Result<Plan>,
}

impl PhysicalRule {
    /// `plait_join_order` orders joins by cost, and chooses their build sides.
    ///
    /// It goes just after DataFusion's `join_selection`, which would otherwise choose the sides again.
    pub fn join_order() -> Self {
        Self {
            name: JOIN_ORDER_RULE,
            apply: |plan, options, config| match options.join_order {
                true => order_joins(plan, config),
                false => Ok(plan),
            },
        }
    }

    /// `plait_operators` replaces DataFusion's joins with [`JoinExec`](crate::JoinExec) and its
    /// grouped aggregates with [`GroupExec`](crate::GroupExec), and moves aggregates beneath joins.
    ///
    /// It goes after [`Self::join_order`] and just before `EnsureRequirements`, which would
    /// otherwise repartition rows for the operators that are replaced.
    pub fn operators() -> Self {
        Self {
            name: "plait_operators",
            apply: |plan, options, _| use_operators(plan, options),
        }
    }

    /// `plait_shared_subplans` computes a repeated [`GroupExec`](crate::GroupExec) once.
    ///
    /// It goes after all of DataFusion's rules but `SanityCheckPlan`, since one that rewrote a
    /// shared subplan would end the sharing.
    pub fn shared_subplans() -> Self {
        Self {
            name: "plait_shared_subplans",
            apply: |plan, options, _| match options.shared_subplans {
                true => share_subplans(plan),
                false => Ok(plan),
            },
        }
    }

    /// `plait_bloom_joins` has each [`JoinExec`](crate::JoinExec) filter the rows beneath its probe
    /// side, in a scan or a [`BloomFilterExec`](crate::BloomFilterExec).
    ///
    /// It goes after [`Self::shared_subplans`] and just before `SanityCheckPlan`, since the filters
    /// hold only for the plan as it then stands.
    pub fn bloom_joins() -> Self {
        Self {
            name: "plait_bloom_joins",
            apply: |plan, options, _| match options.bloom_joins {
                true => place_filters(plan),
                false => Ok(plan),
            },
        }
    }

    fn spread() -> Self {
        Self {
            name: "plait_spread",
            apply: |plan, options, _| spread_plan(plan, options.bloom_joins),
        }
    }

    fn charge_windows() -> Self {
        Self {
            name: "plait_charge_windows",
            apply: |plan, _, _| charge_windows(plan),
        }
    }
}

impl PhysicalOptimizerRule for PhysicalRule {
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

#[cfg(test)]
mod tests {
    use datafusion::prelude::SessionConfig;

    use super::*;

    #[test]
    fn a_session_keeps_its_own_options_and_gets_each_rule_once() {
        let options = OptimizerOptions {
            bloom_joins: false,
            ..OptimizerOptions::default()
        };
        let config = SessionConfig::new().with_option_extension(options);
        let builder = SessionStateBuilder::new().with_config(config);
        let state = with_optimizer(with_optimizer(builder)).build();
        assert_eq!(OptimizerOptions::of(state.config().options()), options);
        let names: Vec<_> = (state.physical_optimizers().iter())
            .filter_map(|rule| rule.name().strip_prefix("plait_"))
            .collect();
        assert_eq!(
            names.join(" "),
            "join_order operators spread charge_windows shared_subplans bloom_joins"
        );
    }
}
