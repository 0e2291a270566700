//! Cuts a plan into stages at its exchanges, and finds which stages need which others' keys.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_plan::ExecutionPlanProperties;

use super::subqueries::with_results;
use super::{ExchangeExec, Movement, ReceiveExec, Senders, WorkerSet};
use crate::bloom::{KeyFilterInput, beneath_filters};
use crate::exprs::{Plan, place};
use crate::join::JoinExec;

/// A part of a plan that runs to its end on each of some nodes. Stages are known by their positions.
#[derive(Debug)]
pub struct Stage {
    pub plan: Plan,
    /// `None` for the coordinator.
    pub workers: Option<WorkerSet>,
    pub routing: Routing,
    pub delivery: Delivery,
    /// The stages whose rows it reads.
    pub inputs: Vec<usize>,
    /// The columns whose keys other stages need.
    pub tapped_columns: Vec<usize>,
    /// The filters that its scans apply for joins in other stages.
    pub filters: Vec<(u32, Tap)>,
}

/// The keys in one column of a stage's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tap {
    pub stage: usize,
    /// Among the stage's tapped columns.
    pub position: usize,
}

#[derive(Clone, Debug)]
pub enum Routing {
    OneLane,
    Hash(Vec<usize>),
    Directed { column: usize, keys: Tap },
}

/// Who reads a stage's lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// Each reader reads all.
    ToAll,
    /// Each worker reads the lane with its number.
    Addressed,
    /// Each worker reads what it has written itself.
    Kept,
}

impl Stage {
    /// The stages that must end before it starts.
    pub fn awaited(&self) -> BTreeSet<usize> {
        self.inputs
            .iter()
            .copied()
            .chain(self.taps().map(|tap| tap.stage))
            .collect()
    }

    pub fn taps(&self) -> impl Iterator<Item = Tap> {
        let directing = match self.routing {
            Routing::Directed { keys, .. } => Some(keys),
            _ => None,
        };
        self.filters.iter().map(|(_, tap)| *tap).chain(directing)
    }
}

/// The first stage gives the exchange's rows.
pub(super) fn cut(gather: &ExchangeExec) -> Result<Vec<Stage>> {
    let mut cutter = Cutter::default();
    cutter.add_stage(gather, &None, None)?;
    Ok(cutter.stages)
}

#[derive(Default)]
struct Cutter {
    stages: Vec<Stage>,
    /// For each filter of a join whose build side is a stage: that stage, and the key's column.
    makers: BTreeMap<u32, (usize, usize)>,
}

impl Cutter {
    /// `build` is the stage on the other side of the join that reads it.
    fn add_stage(
        &mut self,
        exchange: &ExchangeExec,
        readers: &Option<WorkerSet>,
        build: Option<usize>,
    ) -> Result<usize> {
        let workers = match &exchange.senders {
            Senders::Coordinator => None,
            Senders::Workers(workers) => Some(workers.clone()),
            Senders::Readers => readers.clone(),
        };
        let (routing, delivery) = match &exchange.movement {
            Movement::Gather(..) | Movement::Broadcast => (Routing::OneLane, Delivery::ToAll),
            Movement::Keep => (Routing::OneLane, Delivery::Kept),
            Movement::Hash(columns) => (Routing::Hash(columns.clone()), Delivery::Addressed),
            Movement::Directed { build: key, probe } => {
                let build = build
                    .ok_or_else(|| internal_datafusion_err!("nothing directs this exchange"))?;
                (
                    Routing::Directed {
                        column: *probe,
                        keys: self.tap(build, *key),
                    },
                    Delivery::Addressed,
                )
            }
        };
        let (number, is_on_workers) = (self.stages.len(), workers.is_some());
        self.stages.push(Stage {
            plan: exchange.input.clone(),
            workers,
            routing,
            delivery,
            inputs: Vec::new(),
            tapped_columns: Vec::new(),
            filters: Vec::new(),
        });
        // A stage on the coordinator runs whatever it gathers as a job of its own.
        if is_on_workers {
            let plan = self.detach(exchange.input.clone(), number, None)?;
            for filter in foreign_filters(&plan)? {
                if let Some((stage, column)) = self.makers.get(&filter).copied() {
                    let tap = self.tap(stage, column);
                    self.stages[number].filters.push((filter, tap));
                }
            }
            self.stages[number].plan = plan;
        }
        Ok(number)
    }

    fn tap(&mut self, stage: usize, column: usize) -> Tap {
        Tap {
            stage,
            position: place(&mut self.stages[stage].tapped_columns, column),
        }
    }

    /// `plan`, a part of `stage`, with each exchange made a stage of its own.
    fn detach(&mut self, plan: Plan, stage: usize, build: Option<usize>) -> Result<Plan> {
        if let Some(exchange) = plan.downcast_ref::<ExchangeExec>() {
            let input = self.add_stage(exchange, &self.stages[stage].workers.clone(), build)?;
            self.stages[stage].inputs.push(input);
            return Ok(ReceiveExec::plan(
                input,
                plan.schema(),
                plan.output_partitioning().partition_count(),
            ));
        }
        let Some(join) = plan.downcast_ref::<JoinExec>() else {
            let detached =
                plan.map_children(|child| self.detach(child, stage, build).map(Transformed::yes))?;
            return with_results(&detached.data);
        };
        let left = self.detach(join.build.clone(), stage, None)?;
        let maker = beneath_filters(&left)
            .downcast_ref::<ReceiveExec>()
            .map(|receive| receive.stage);
        for key in &join.spec.keys {
            self.makers
                .extend(key.filter.zip(maker.map(|maker| (maker, key.build))));
        }
        Ok(JoinExec::plan(
            left,
            self.detach(join.probe.clone(), stage, maker)?,
            join.spec.clone(),
        ))
    }
}

/// The filters that `plan` applies and does not make.
fn foreign_filters(plan: &Plan) -> Result<BTreeSet<u32>> {
    let (mut applied, mut made) = (BTreeSet::new(), BTreeSet::new());
    plan.apply(|node| {
        let keys = node
            .downcast_ref::<JoinExec>()
            .into_iter()
            .flat_map(|join| &join.spec.keys);
        made.extend(keys.filter_map(|key| key.filter));
        node.apply_expressions(&mut |expr| {
            applied.extend(
                expr.downcast_ref::<KeyFilterInput>()
                    .map(KeyFilterInput::number),
            );
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(&applied - &made)
}
