//! Chooses between a scan and an index, by cost.
//!
//! The unit of cost is scanning one frozen row. Where reads are locked a scan locks the whole
//! table, so there an index wins unless it reads much of the table anyway.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use plaitdb_optimizer::internal::{Estimator, JOIN_ORDER_RULE};
use plaitdb_storage::{Direction, TableView};

use super::conditions::{Conditions, Subject, Test, subject_of};
use super::join::{IndexJoinExec, Lookup};
use super::path::IndexPath;
use super::scan::{IndexScanExec, Pass};
use crate::scan::{ScanExec, TableRead};

const SCAN_START: f64 = 4000.0;
const HEAP_ROW_SCAN: f64 = 15.0;
const LOCKED_ROW_SCAN: f64 = 100.0;
const INDEX_DESCENT: f64 = 150.0;
const ROW_FETCH: f64 = 150.0;
const VALUE_FETCH: f64 = 30.0;
/// Assumed for a key that is not unique, where no segment tells.
const ROWS_PER_KEY: f64 = 10.0;
/// The estimate of a join's input may be this far out before the join scans after all.
const JOIN_SLACK: f64 = 2.0;

type Plan = Arc<dyn ExecutionPlan>;

fn scan_cost(read: &TableRead) -> f64 {
    let locking = if read.locks_reads {
        LOCKED_ROW_SCAN
    } else {
        0.0
    };
    SCAN_START
        + read.stored.rows as f64 * (1.0 + locking)
        + read.stored.heap_rows as f64 * HEAP_ROW_SCAN
}

fn index_cost(read: &TableRead, rows: f64, descents: usize) -> f64 {
    descents as f64 * INDEX_DESCENT
        + rows * (ROW_FETCH + VALUE_FETCH * read.projection.len() as f64)
}

/// The cheapest way to read all the rows that pass the filters.
pub(crate) fn plan_read(scan: ScanExec, view: Option<&TableView>) -> Result<Plan> {
    let read = scan.read.clone();
    let (conditions, mut least, mut best) =
        (read.conditions(), scan_cost(&read), Arc::new(scan) as Plan);
    let Some(view) = view else {
        return Ok(best);
    };
    for path in read
        .indexes(&conditions)
        .map(|index| IndexPath::new(index, &conditions))
    {
        let is_selective = path.is_bounded()
            || path
                .index
                .computed
                .as_ref()
                .is_some_and(|key| key.predicate.is_some());
        // A value that cannot be computed fails the query only if a row is tested against it.

        let Some(Ok((rows, descents))) = is_selective.then(|| path.estimate(view, &[])) else {
            continue;
        };
        let cost = index_cost(&read, rows, descents);
        if cost < least {
            (least, best) = (
                cost,
                Arc::new(IndexScanExec::new(
                    read.clone(),
                    vec![pass(&path, Direction::Forward, None)?],
                    rows,
                )),
            );
        }
    }
    Ok(best)
}

fn pass(path: &IndexPath, direction: Direction, enough: Option<usize>) -> Result<Pass> {
    Ok(Pass {
        index: path.index.clone(),
        spans: path.spans(&[])?,
        direction,
        enough,
    })
}

/// Uses indexes for `ORDER BY … LIMIT`, for `min` and `max`, and for joins.
#[derive(Debug)]
pub struct UseIndexes;

impl UseIndexes {
    /// Puts the rule where joins have their sides, and nothing is partitioned yet.
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if let (None, Some(joins)) = (
            position(Self.name()),
            position(JOIN_ORDER_RULE).or(position("join_selection")),
        ) {
            rules.insert(joins + 1, Arc::new(Self));
        }
    }
}

impl PhysicalOptimizerRule for UseIndexes {
    fn name(&self) -> &str {
        "plait_use_indexes"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let mut estimator = Estimator::default();
        let rewritten = plan.transform_up(|node| {
            let better = first_rows(&node)
                .or_else(|| extremes(&node))
                .or_else(|| index_join(&node, &mut estimator));
            Ok(better
                .transpose()?
                .map_or_else(|| Transformed::no(node), Transformed::yes))
        });
        Ok(rewritten?.data)
    }
}

/// A read of a table, beneath nothing but projections.
struct Source<'a> {
    plan: &'a Plan,
    read: &'a Arc<TableRead>,
    cost: f64,
    rows: f64,
}

impl<'a> Source<'a> {
    fn of(plan: &'a Plan) -> Option<Self> {
        let mut leaf = plan;
        while let Some(projection) = leaf.downcast_ref::<ProjectionExec>() {
            leaf = projection.input();
        }
        let (read, cost) = match leaf.downcast_ref::<IndexScanExec>() {
            Some(scan) => (&scan.read, index_cost(&scan.read, scan.entries, 1)),
            None => leaf
                .downcast_ref::<ScanExec>()
                .map(|scan| (&scan.read, scan_cost(&scan.read)))?,
        };
        let rows = estimated_rows(leaf)?;
        read.has_indexes().then_some(Self {
            plan,
            read,
            cost,
            rows,
        })
    }

    /// The table's column that an expression on the source's rows is.
    fn subject(&self, expr: &Arc<dyn PhysicalExpr>) -> Option<Subject> {
        let mut plan = self.plan;
        let mut subject = subject_of(expr, &plan.schema())?;
        while let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            plan = projection.input();
            let inner = subject_of(&projection.expr().get(subject.column)?.expr, &plan.schema())?;
            subject = Subject {
                factor: inner.factor.checked_mul(subject.factor)?,
                ..inner
            };
        }
        Some(Subject {
            column: *self.read.projection.get(subject.column)?,
            ..subject
        })
    }

    /// The cheapest pass that gives the first `count` rows in an order, and its cost.
    fn ordered(
        &self,
        conditions: &Conditions,
        order: &[(usize, bool, bool)],
        count: usize,
    ) -> Option<(f64, Pass)> {
        let view = self.read.runs.session.estimating_view(&self.read.table)?;
        let candidates = self.read.indexes(conditions).filter_map(|index| {
            let path = IndexPath::new(index, conditions);
            let direction = path.direction_for(&self.read.table, order)?;
            let (entries, descents) = path.estimate(&view, &[]).ok()?;
            let is_answered = (0..self.read.filters.len()).all(|filter| path.answers(filter));
            let read_for_each = if is_answered {
                1.0
            } else {
                (entries / self.rows).max(1.0)
            };
            let cost = index_cost(
                self.read,
                entries.min(count as f64 * read_for_each),
                descents.min(count),
            );
            Some((cost, pass(&path, direction, Some(count)).ok()?))
        });
        candidates.min_by(|one, other| one.0.total_cmp(&other.0))
    }

    /// `parent`, whose only input this is, with the table read by `passes` instead.
    fn replaced(&self, parent: &Plan, passes: Vec<Pass>) -> Result<Plan> {
        let rows = passes.iter().filter_map(|pass| pass.enough).sum::<usize>() as f64;
        let scan: Plan = Arc::new(IndexScanExec::new(
            self.read.clone(),
            passes,
            rows.min(self.rows),
        ));
        let replace = |node: Plan| {
            Ok(match node.children().is_empty() {
                true => Transformed::yes(scan.clone()),
                false => Transformed::no(node),
            })
        };
        Ok(parent.clone().transform_up(replace)?.data)
    }
}

fn estimated_rows(plan: &Plan) -> Option<f64> {
    let statistics = StatisticsContext::new()
        .compute(plan.as_ref(), &StatisticsArgs::new())
        .ok()?;
    statistics
        .num_rows
        .get_value()
        .map(|rows| (*rows as f64).max(1.0))
}

/// The sort stays, and gets only the rows that can come first.
fn first_rows(node: &Plan) -> Option<Result<Plan>> {
    let sort = node.downcast_ref::<SortExec>()?;
    let (count, source) = (sort.fetch()?, Source::of(sort.input())?);
    let order = sort.expr().iter().map(|key| {
        Some((
            source.subject(&key.expr)?.column,
            key.options.descending,
            key.options.nulls_first,
        ))
    });
    let (cost, pass) = source.ordered(
        &source.read.conditions(),
        &order.collect::<Option<Vec<_>>>()?,
        count,
    )?;
    (cost <= source.cost).then(|| source.replaced(node, vec![pass]))
}

/// The aggregate stays, and gets one row for each `min` and `max`.
fn extremes(node: &Plan) -> Option<Result<Plan>> {
    let aggregate = node.downcast_ref::<AggregateExec>()?;
    let reads_rows = matches!(
        aggregate.mode(),
        AggregateMode::Partial | AggregateMode::Single
    );
    let is_plain = aggregate.group_expr().is_true_no_grouping()
        && aggregate.filter_expr().iter().all(Option::is_none);
    let source = Source::of(aggregate.input())
        .filter(|_| reads_rows && is_plain && !aggregate.aggr_expr().is_empty())?;
    let (conditions, mut total, mut passes) = (source.read.conditions(), 0.0, Vec::new());
    for call in aggregate.aggr_expr() {
        let is_max = ["min", "max"]
            .iter()
            .position(|name| *name == call.fun().name())?
            == 1;
        let subject = source.subject(call.expressions().first()?)?;
        let order = [(subject.column, is_max, is_max)];
        let (cost, pass) = source.ordered(&conditions.with(subject, Test::IsNotNull), &order, 1)?;
        total += cost;
        passes.push(pass);
    }
    (total <= source.cost).then(|| source.replaced(node, passes))
}

fn index_join(node: &Plan, estimator: &mut Estimator) -> Option<Result<Plan>> {
    use JoinType::*;
    let join = node.downcast_ref::<HashJoinExec>()?;
    // Other joins need the inner rows that match nothing.
    let needs_only_matches = matches!(
        join.join_type(),
        Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi
    ) && join.null_equality() == NullEquality::NullEqualsNothing
        && !join.null_aware;
    let source = Source::of(join.right()).filter(|_| needs_only_matches)?;
    let (read, outer_rows) = (source.read, estimator.rows(join.left()).ok()?);
    let key_for = |column: &usize| {
        join.on()
            .iter()
            .filter(|(outer, _)| !is_volatile(outer))
            .find_map(|(outer, inner)| {
                let subject = source
                    .subject(inner)
                    .filter(|subject| subject.column == *column)?;
                Some((outer.clone(), subject.factor))
            })
    };
    let only_plain = Conditions::default();
    let candidates = read.indexes(&only_plain).filter_map(|index| {
        let keys: Vec<_> = index.columns.iter().map_while(key_for).collect();
        let distinct = read
            .stored
            .columns
            .get(*index.columns.first()?)
            .and_then(|stats| stats.distinct);
        let matches = match distinct {
            _ if keys.is_empty() => return None,
            _ if index.is_unique() && keys.len() == index.columns.len() => 1.0,
            Some(distinct) => (read.stored.rows as f64 / distinct.max(1) as f64).max(1.0),
            None => ROWS_PER_KEY.min(read.stored.rows as f64),
        };
        Some((source.cost / index_cost(read, matches, 1), index, keys))
    });
    let (break_even, index, keys) = candidates.max_by(|one, other| one.0.total_cmp(&other.0))?;
    let lookup = Lookup {
        read: read.clone(),
        index: index.clone(),
        keys,
        most_outer_rows: (break_even * JOIN_SLACK) as usize,
    };
    (outer_rows <= break_even).then(|| {
        Ok(Arc::new(IndexJoinExec::new(
            join.left().clone(),
            node.clone(),
            lookup,
        )) as Plan)
    })
}
