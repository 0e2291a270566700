//! Draws a plan with what was expected of each node beside what it did.

use std::sync::Arc;

use datafusion::common::{Result, human_readable_size};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, displayable};

use crate::charge::ChargeExec;
use crate::estimate::Estimator;
use crate::exprs::{Plan, as_column};
use crate::share::SharedExec;
use crate::spread::{ExchangeExec, Senders};

/// A plan as a tree, to be made before the plan runs and drawn after.
///
/// Each node shows its rows, their estimate, and its own time summed over all threads. Estimates
/// leave Bloom filters out, and the rows that each has removed are shown.
#[derive(Debug)]
pub struct PlanTree {
    node: Plan,
    estimated_rows: f64,
    inputs: Vec<PlanTree>,
    /// Whether it runs on a cluster's workers, whose counts stay there.
    is_remote: bool,
}

impl PlanTree {
    /// Estimates the rows of each node of `plan`.
    pub fn new(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        Self::estimated(plan, false, &mut Estimator::default())
    }

    fn estimated(plan: &Plan, is_remote: bool, estimator: &mut Estimator) -> Result<Self> {
        let mut children = plan.children();
        if let ([input], true) = (&children[..], only_moves_rows(plan)) {
            return Self::estimated(input, is_remote, estimator);
        }
        if plan
            .downcast_ref::<SharedExec>()
            .is_some_and(|shared| shared.reader > 0)
        {
            children.clear();
        }
        let exchange = plan.downcast_ref::<ExchangeExec>();
        let are_remote = exchange.map_or(is_remote, |exchange| {
            !matches!(exchange.senders, Senders::Coordinator)
        });
        let inputs = children
            .into_iter()
            .map(|child| Self::estimated(child, are_remote, estimator));
        Ok(Self {
            inputs: inputs.collect::<Result<_>>()?,
            estimated_rows: estimator.estimate(plan)?.rows,
            node: plan.clone(),
            is_remote,
        })
    }

    /// Draws the tree, with the rows and times that the plan has counted so far.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        self.draw("", "", &mut lines);
        lines
    }

    /// `first` starts the node's own line, and `rest` those beneath it.
    fn draw(&self, first: &str, rest: &str, lines: &mut Vec<String>) {
        let described = displayable(self.node.as_ref()).one_line().to_string();
        let (name, details) = described
            .trim()
            .split_once(": ")
            .unwrap_or((described.trim(), ""));
        let metrics = self
            .node
            .metrics()
            .filter(|_| !self.is_remote)
            .map(|metrics| metrics.aggregate_by_name());
        let rows = match metrics.as_ref().map(MetricsSet::output_rows) {
            Some(Some(rows)) => format!("rows={} ", grouped(rows)),
            Some(None) => "never ran, ".to_owned(),
            None => String::new(),
        };
        let metrics = metrics.unwrap_or_default();
        let time = metrics
            .elapsed_compute()
            .filter(|nanos| *nanos > 1)
            .map(|nanos| format!(" time={:.2} ms", nanos as f64 / 1e6));
        let estimated = grouped(self.estimated_rows.round() as usize);
        lines.push(format!(
            "{first}{name}  {rows}estimated={estimated}{}",
            time.unwrap_or_default()
        ));
        let margin = format!("{rest}{}", if self.inputs.is_empty() { "  " } else { "│ " });
        let notes = std::iter::once(without_positions(details)).chain(notes(&metrics));
        lines.extend(
            notes
                .filter(|note| !note.is_empty())
                .map(|note| format!("{margin}{note}")),
        );
        for (index, input) in self.inputs.iter().enumerate() {
            let (branch, trunk) = if index + 1 < self.inputs.len() {
                ("├─", "│ ")
            } else {
                ("└─", "  ")
            };
            input.draw(&format!("{rest}{branch}"), &format!("{rest}{trunk}"), lines);
        }
    }
}

fn only_moves_rows(plan: &Plan) -> bool {
    let deals =
        |node: &RepartitionExec| matches!(node.partitioning(), Partitioning::RoundRobinBatch(_));
    let picks = |node: &ProjectionExec| {
        node.expr()
            .iter()
            .all(|item| as_column(&item.expr).is_some())
    };
    plan.is::<CooperativeExec>()
        || plan.is::<ChargeExec>()
        || (plan.is::<CoalescePartitionsExec>() && plan.fetch().is_none())
        || plan.downcast_ref().is_some_and(deals)
        || plan.downcast_ref().is_some_and(picks)
}

fn notes(metrics: &MetricsSet) -> Vec<String> {
    let mut notes = Vec::new();
    for metric in metrics.iter().map(|metric| metric.value()) {
        let (name, count) = (metric.name(), metric.as_usize());
        if let Some(filter) = name.strip_prefix("removed_by_bloom_") {
            notes.push(format!(
                "rows removed by Bloom filter #{filter}: {}",
                grouped(count)
            ));
        } else if let Some(what) = name.strip_suffix("_skipped").filter(|_| count > 0) {
            notes.push(format!("{what} skipped: {}", grouped(count)));
        } else if name == "shuffled_bytes" {
            notes.push(format!(
                "rows sent between nodes: {}",
                human_readable_size(count)
            ));
        } else if name == "spilled_bytes" && count > 0 {
            notes.push(format!("spilled: {}", human_readable_size(count)));
        }
    }
    notes.sort();
    notes
}

/// DataFusion writes a column as `name@3`.
fn without_positions(text: &str) -> String {
    let mut parts = text.split('@');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| {
        match part.trim_start_matches(|letter: char| letter.is_ascii_digit()) {
            rest if rest.len() < part.len() => text + rest,
            _ => text + "@" + part,
        }
    })
}

fn grouped(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
