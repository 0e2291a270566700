//! Has Ballista's execution graph say which tasks can start.
//!
//! The graph gets an outline of each stage: what it waits for, and a partition for each of its nodes.

use std::fmt;
use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::error::{BallistaError, Result as BallistaResult};
use ballista_core::execution_plans::{ShuffleWriter, ShuffleWriterExec, UnresolvedShuffleExec};
use ballista_core::serde::protobuf::{SuccessfulTask, TaskStatus, task_status};
use ballista_core::serde::scheduler::ExecutorMetadata;
use ballista_scheduler::planner::DistributedPlanner;
use ballista_scheduler::state::execution_graph::{
    ExecutionGraph, StaticExecutionGraph, create_task_info,
};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use datafusion::prelude::SessionConfig;
use plaitdb_optimizer::internal::Stage;

use super::files::job_id;
use crate::messages::Node;

type Plan = Arc<dyn ExecutionPlan>;

fn nodes_of(stage: &Stage) -> Vec<Node> {
    stage.workers.as_ref().map_or(vec![None], |workers| {
        workers.iter().copied().map(Some).collect()
    })
}

#[derive(Clone, Copy)]
pub(super) struct Assignment {
    pub stage: usize,
    pub node: Node,
    task: usize,
}

pub(super) struct Schedule {
    job: JobId,
    graph: StaticExecutionGraph,
    nodes: Vec<Vec<Node>>,
}

fn executor_id(node: Node) -> String {
    node.map_or("coordinator".to_owned(), |worker| {
        format!("worker {}", worker + 1)
    })
}

impl Schedule {
    pub(super) fn new(job: u64, stages: &[Stage], config: &SessionConfig) -> Result<Self> {
        let (job, nodes): (_, Vec<_>) = (job_id(job), stages.iter().map(nodes_of).collect());
        let schema = Arc::new(Schema::empty());
        let outline = |(number, stage): (usize, &Stage)| {
            let awaited = stage.awaited().into_iter().map(|other| {
                Arc::new(UnresolvedShuffleExec::new(
                    other,
                    schema.clone(),
                    Partitioning::UnknownPartitioning(1),
                )) as Plan
            });
            let properties = EmptyExec::new(schema.clone())
                .with_partitions(nodes[number].len())
                .properties()
                .clone();
            let outline = Arc::new(Outline {
                awaited: awaited.collect(),
                properties,
            });
            Ok(Arc::new(ShuffleWriterExec::try_new(
                job.clone(),
                number,
                outline,
                String::new(),
            )?) as Arc<dyn ShuffleWriter>)
        };
        let mut planner = Outlines(
            stages
                .iter()
                .enumerate()
                .map(outline)
                .collect::<Result<_>>()?,
        );
        let whole = Arc::new(EmptyExec::new(schema.clone()));
        let graph = StaticExecutionGraph::new(
            "plait",
            &job,
            "",
            "",
            whole,
            0,
            Arc::new(config.clone()),
            &mut planner,
            None,
        );
        Ok(Self {
            graph: graph.map_err(BallistaError::into_datafusion)?,
            job,
            nodes,
        })
    }

    /// The tasks whose inputs have become complete.
    pub(super) fn start_ready(&mut self) -> Vec<Assignment> {
        let mut ready = Vec::new();
        self.graph.revive();
        while let Some(running) = self.graph.fetch_running_stage(&[]) {
            for partition in running.pending.next_slice(usize::MAX) {
                let (stage, task) = (running.stage_id, running.task_infos.len());
                let node = self.nodes[stage][partition];
                let mut info = create_task_info(executor_id(node), task);
                (info.global_input_partition_ids, info.vcores_consumed) = (vec![partition], 1);
                running.task_infos.push(info);
                ready.push(Assignment { stage, node, task });
            }
        }
        ready
    }

    pub(super) fn finish(&mut self, Assignment { stage, node, task }: Assignment) -> Result<()> {
        let executor = ExecutorMetadata {
            id: executor_id(node),
            host: String::new(),
            port: 0,
            grpc_port: 0,
            specification: Default::default(),
            os_info: Default::default(),
        };
        let success = task_status::Status::Successful(SuccessfulTask {
            executor_id: executor.id.clone(),
            ..Default::default()
        });
        let status = TaskStatus {
            task_id: task as u32,
            job_id: self.job.to_string(),
            stage_id: stage as u32,
            status: Some(success),
            ..Default::default()
        };
        self.graph
            .update_task_status(&executor, vec![status], 1, 1)
            .map(drop)
            .map_err(BallistaError::into_datafusion)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.graph.is_successful()
    }
}

/// The stages have been cut already.
struct Outlines(Vec<Arc<dyn ShuffleWriter>>);

impl DistributedPlanner for Outlines {
    fn plan_query_stages<'a>(
        &'a mut self,
        _: &'a JobId,
        _: Plan,
        _: &ConfigOptions,
    ) -> BallistaResult<Vec<Arc<dyn ShuffleWriter>>> {
        Ok(std::mem::take(&mut self.0))
    }
}

#[derive(Debug)]
struct Outline {
    awaited: Vec<Plan>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for Outline {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl ExecutionPlan for Outline {
    fn name(&self) -> &str {
        "PlaitStage"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.awaited.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, awaited: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self {
            awaited,
            properties: self.properties.clone(),
        }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        internal_err!("an outline of a stage cannot run")
    }
}
