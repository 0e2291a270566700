//! Folds into a scan of the servers the nodes above it, as far as that spares rows the journey.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, replace_children_if_necessary};
use plaitdb_optimizer::OptimizerOptions;
use plaitdb_optimizer::internal::{Equality, Estimator, FirstStage, JoinParts};

use super::exec::{Outlook, RemoteScanExec};
use super::fragment::Fragment;
use super::joins::joined;
use super::{Host, Plan};

/// No way of getting this few rows or pairs of rows is slow.
const FEW_ROWS: f64 = 10_000.0;
/// A join may give this many times the rows of its sides.
const MOST_GROWTH: f64 = 2.0;
/// Grouping costs a server more than sending does, unless it leaves this share of the rows.
const MOST_KEPT_SHARE: f64 = 0.5;

#[derive(Debug)]
pub struct PushToServers;

impl PushToServers {
    /// Puts the rule where joins and aggregates are settled, and nothing is partitioned yet.
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if let (None, Some(next)) = (position(Self.name()), position("EnsureRequirements")) {
            rules.insert(next, Arc::new(Self));
        }
    }
}

impl PhysicalOptimizerRule for PushToServers {
    fn name(&self) -> &str {
        "plait_remote_pushdown"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !OptimizerOptions::of(config).remote_pushdown {
            return Ok(plan);
        }
        let mut host = None;
        plan.exists(|node| {
            host = node
                .downcast_ref::<RemoteScanExec>()
                .map(|scan| scan.host.clone());
            Ok(host.is_some())
        })?;
        match host {
            Some(host) => Ok(Pusher {
                host,
                estimator: Estimator::default(),
            }
            .push(&plan)?
            .plan),
            None => Ok(plan),
        }
    }
}

struct Pusher {
    host: Arc<dyn Host>,
    estimator: Estimator,
}

struct Pushed {
    plan: Plan,
    /// The same rows from the servers alone, for the node above to build on.
    fragment: Option<Fragment>,
}

impl Pusher {
    fn push(&mut self, node: &Plan) -> Result<Pushed> {
        if let Some(scan) = node.downcast_ref::<RemoteScanExec>() {
            // A context can have several databases, each with its own connections.
            let is_open = Arc::ptr_eq(scan.host.pool(), self.host.pool())
                && scan.fragment.query.can_filter(usize::MAX);
            return Ok(Pushed {
                plan: node.clone(),
                fragment: is_open.then(|| scan.fragment.clone()),
            });
        }
        let inputs = node
            .children()
            .into_iter()
            .map(|child| self.push(child))
            .collect::<Result<Vec<_>>>()?;
        let fragments: Option<Vec<_>> =
            inputs.iter().map(|input| input.fragment.as_ref()).collect();
        let pushed = match fragments.as_deref() {
            Some([input]) => self.over(node, input, &inputs[0].plan)?,
            Some([left, right]) => self.join(node, [left, right])?,
            _ => None,
        };
        match pushed {
            Some(pushed) => Ok(pushed),
            None => Ok(Pushed {
                plan: replace_children_if_necessary(
                    node.clone(),
                    inputs.into_iter().map(|input| input.plan).collect(),
                )?,
                fragment: None,
            }),
        }
    }

    fn scan(&self, fragment: Fragment, rows: f64) -> Plan {
        let outlook = Outlook::of_rows(&fragment.schema, rows);
        Arc::new(RemoteScanExec::new(
            self.host.clone(),
            fragment,
            outlook,
            true,
        ))
    }

    fn replaced(&mut self, node: &Plan, fragment: Fragment) -> Result<Pushed> {
        let rows = self.estimator.rows(node)?;
        Ok(Pushed {
            plan: self.scan(fragment.clone(), rows),
            fragment: Some(fragment),
        })
    }

    /// `plan` gives the rows of `input`.
    fn over(&mut self, node: &Plan, input: &Fragment, plan: &Plan) -> Result<Option<Pushed>> {
        if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
            // Values are computed faster here, unless a node above needs them there.
            let values: Vec<_> = projection
                .expr()
                .iter()
                .map(|item| item.expr.clone())
                .collect();
            return Ok(Some(Pushed {
                plan: replace_children_if_necessary(node.clone(), vec![plan.clone()])?,
                fragment: input.projected(&values, node.schema()),
            }));
        }
        if let Some(filter) = node
            .downcast_ref::<FilterExec>()
            .filter(|filter| filter.fetch().is_none())
        {
            let Some(condition) = input.translator().term(filter.predicate()) else {
                return Ok(None);
            };
            let all: Vec<_> = (0..input.query.terms.len()).collect();
            let mut filtered = input.picked(
                filter.projection().as_deref().unwrap_or(&all),
                node.schema(),
            );
            filtered.query.conditions.push(condition);
            return self.replaced(node, filtered).map(Some);
        }
        let servers = input.holders().len() as f64;
        if let Some(stage) = FirstStage::of(node)? {
            let Some(grouped) = input.grouped(&stage) else {
                return Ok(None);
            };
            let states = self.estimator.rows(node)?
                * if grouped.colocations.is_empty() {
                    servers
                } else {
                    1.0
                };
            let pays = stage.keys.is_empty()
                || states
                    <= FEW_ROWS.max(self.estimator.rows(node.children()[0])? * MOST_KEPT_SHARE);
            return Ok(pays.then(|| Pushed {
                plan: stage.finished(self.scan(grouped, states)),
                fragment: None,
            }));
        }
        let (order, rows) = if let Some(sort) = node.downcast_ref::<SortExec>() {
            (&sort.expr()[..], sort.fetch())
        } else if let Some(limit) = node.downcast_ref::<GlobalLimitExec>() {
            (
                &[][..],
                limit
                    .fetch()
                    .and_then(|fetch| fetch.checked_add(limit.skip())),
            )
        } else {
            (
                &[][..],
                node.fetch().filter(|_| node.is::<LocalLimitExec>()),
            )
        };
        let limited = rows
            .and_then(|rows| Some(self.scan(input.limited(order, rows)?, rows as f64 * servers)));
        limited
            .map(|scan| {
                Ok(Pushed {
                    plan: replace_children_if_necessary(node.clone(), vec![scan])?,
                    fragment: None,
                })
            })
            .transpose()
    }

    fn join(&mut self, node: &Plan, sides: [&Fragment; 2]) -> Result<Option<Pushed>> {
        let Some((parts, fragment)) = JoinParts::of(node)?.and_then(|parts| {
            joined(&parts, sides, node.schema()).map(|fragment| (parts, fragment))
        }) else {
            return Ok(None);
        };
        let (left, right) = (
            self.estimator.rows(&parts.sides[0])?,
            self.estimator.rows(&parts.sides[1])?,
        );
        // PostgreSQL hashes only plain equalities, and otherwise tries every pair.
        let has_key = parts
            .conditions
            .iter()
            .filter_map(Equality::of)
            .any(|equality| !equality.nulls_match);
        let work = if has_key {
            self.estimator.rows(node)?
        } else {
            left * right
        };
        (work <= FEW_ROWS.max(MOST_GROWTH * (left + right)))
            .then(|| self.replaced(node, fragment))
            .transpose()
    }
}
