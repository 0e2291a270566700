//! Replaces scans by reads of blends, before joins are ordered.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::{ColumnIndex, build_join_schema};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::matching::{JoinGraph, Place, TableUse};
use super::read::{BlendRead, Seed};
use super::scan::BlendScanExec;
use crate::index::{IndexScanExec, exact_column};
use crate::scan::{ScanExec, TableRead};
use crate::session::Session;

type Plan = Arc<dyn ExecutionPlan>;

/// For each column of a plan, the table's column that it is, if any.
type Lineage = Vec<Option<Place>>;

#[derive(Debug)]
pub struct UseBlends;

impl UseBlends {
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        if rules.iter().all(|rule| rule.name() != Self.name()) {
            rules.insert(0, Arc::new(Self));
        }
    }
}

fn read_of(node: &Plan) -> Option<&Arc<TableRead>> {
    let by_index = || node.downcast_ref::<IndexScanExec>().map(|scan| &scan.read);
    node.downcast_ref::<ScanExec>()
        .map(|scan| &scan.read)
        .or_else(by_index)
}

#[derive(Default)]
struct Survey {
    graph: JoinGraph,
    /// For each use.
    reads: Vec<Arc<TableRead>>,
}

impl Survey {
    fn visit(&mut self, node: &Plan) -> Lineage {
        let is_ours = |read: &&Arc<TableRead>| {
            self.reads
                .first()
                .is_none_or(|first| Arc::ptr_eq(&first.runs.session, &read.runs.session))
        };
        if let Some(read) = read_of(node)
            .filter(|read| read.lock.is_none())
            .filter(is_ours)
        {
            let number = self.reads.len();
            self.graph.uses.push(TableUse {
                table: read.table.clone(),
                conditions: read.conditions(),
                columns: read.columns(),
            });
            self.reads.push(read.clone());
            return read
                .projection
                .iter()
                .map(|column| Some((number, *column)))
                .collect();
        }
        let inputs: Vec<Lineage> = node
            .children()
            .into_iter()
            .map(|child| self.visit(child))
            .collect();
        let place = |side: usize, expr: &Arc<dyn PhysicalExpr>| {
            inputs[side][exact_column(expr, &node.children()[side].schema())?]
        };
        if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
            return projection
                .expr()
                .iter()
                .map(|output| place(0, &output.expr))
                .collect();
        }
        if node.is::<CrossJoinExec>()
            || node
                .downcast_ref::<FilterExec>()
                .is_some_and(|filter| filter.projection().is_none())
        {
            return inputs.concat();
        }
        let Some(join) = node
            .downcast_ref::<HashJoinExec>()
            .filter(|join| !join.contains_projection())
        else {
            return vec![None; node.schema().fields().len()];
        };
        use JoinType::*;
        let keys = join.on().iter().filter(|_| {
            join.null_equality() == NullEquality::NullEqualsNothing && !join.null_aware
        });
        for (left, right) in keys.filter_map(|(left, right)| place(0, left).zip(place(1, right))) {
            if matches!(
                join.join_type(),
                Inner | LeftSemi | RightSemi | Left | LeftAnti | LeftMark
            ) {
                self.graph.tie(left, right);
            }
            if matches!(
                join.join_type(),
                Inner | LeftSemi | RightSemi | Right | RightAnti | RightMark
            ) {
                self.graph.tie(right, left);
            }
        }
        let (_, sources) = build_join_schema(
            &join.left().schema(),
            &join.right().schema(),
            join.join_type(),
        );
        let source = |column: &ColumnIndex| match column.side {
            JoinSide::Left => inputs[0][column.index],
            JoinSide::Right => inputs[1][column.index],
            JoinSide::None => None,
        };
        sources.iter().map(source).collect()
    }
}

/// A suppressed group may be of any size, and the ordinary plan streams it.
fn wants_suppressed_group(read: &BlendRead, session: &Session) -> bool {
    let (Seed::Keys(path), Ok(view)) = (
        &read.seed,
        session
            .tables
            .store()
            .snapshot()
            .into_table(read.blend.id()),
    ) else {
        return false;
    };
    path.keys(&[]).map_or(true, |keys| {
        keys.iter()
            .any(|key| read.blend.is_suppressed(&view, key).unwrap_or(true))
    })
}

impl PhysicalOptimizerRule for UseBlends {
    fn name(&self) -> &str {
        "plait_use_blends"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let mut survey = Survey::default();
        survey.visit(&plan);
        let Survey { graph, reads } = survey;
        let Some(session) = reads.first().map(|read| &read.runs.session) else {
            return Ok(plan);
        };
        let mut blends: Vec<_> = reads
            .iter()
            .flat_map(|read| read.blends.iter().cloned())
            .collect();
        blends.sort_by_key(|blend| blend.id());
        blends.dedup_by_key(|blend| blend.id());
        let mut chosen = graph.reads(&blends, session, &[]);
        if chosen.iter().map(|read| read.served.len()).sum::<usize>() < reads.len() {
            session.tables.join_shapes.note(&graph, &session.catalog());
        }
        chosen.retain(|read| {
            (read.served.len() > 1 || !reads[0].locks_reads)
                && !wants_suppressed_group(read, session)
        });
        if chosen.is_empty() {
            return Ok(plan);
        }
        let replace = |node: Plan| {
            let number = read_of(&node)
                .and_then(|read| reads.iter().position(|known| Arc::ptr_eq(known, read)));
            let serving = number.and_then(|number| {
                Some((
                    number,
                    chosen
                        .iter()
                        .find(|read| read.uses().any(|known| known == number))?,
                ))
            });
            Ok(match serving {
                Some((number, read)) => Transformed::yes(Arc::new(BlendScanExec::new(
                    reads[number].clone(),
                    read,
                    number,
                    node,
                )) as Plan),
                None => Transformed::no(node),
            })
        };
        Ok(plan.transform_up(replace)?.data)
    }
}
