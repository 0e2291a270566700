//! Rows that must be computed once, since a second run could give others.
//!
//! The analyzer marks each copy of their plan with one alias. Before any other rule can change the
//! copies, each becomes a scan of one table. Whichever scan starts first runs its plan for all.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{
    SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext,
};
use datafusion::logical_expr::{self as logical, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use parking_lot::Mutex;

use super::kept::{Kept, keep, read};
use crate::exprs::{Expr, Plan, column, inputs, project};
use crate::runtime::{Once, properties, stream_of};

/// Ends an alias. SQL cannot spell it.
const MARK: char = '\0';

pub(crate) fn once_mark(name: &str) -> String {
    format!("{name}{MARK}")
}

pub(crate) fn is_marked_once(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::SubqueryAlias(node) if node.alias.table().ends_with(MARK))
}

#[derive(Debug)]
pub(crate) struct ComputeOnce;

impl OptimizerRule for ComputeOnce {
    fn name(&self) -> &str {
        "plait_compute_once"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let search = |node: &LogicalPlan| {
            Ok(if is_marked_once(node) {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        };
        if plan.apply_with_subqueries(search)? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        let mut tables = HashMap::new();
        plan.transform_up_with_subqueries(|node| {
            let marked = match &node {
                LogicalPlan::SubqueryAlias(marked) if is_marked_once(&node) => marked,
                _ => return Ok(Transformed::no(node)),
            };
            let table = tables.entry(marked.alias.clone()).or_insert_with(|| {
                provider_as_source(Arc::new(OnceTable {
                    plan: marked.input.clone(),
                    runs: Arc::default(),
                }))
            });
            LogicalPlanBuilder::scan(marked.alias.clone(), table.clone(), None)?
                .build()
                .map(Transformed::yes)
        })
    }
}

/// The rows of each run of the query that is still going.
#[derive(Default)]
struct Runs(Mutex<Vec<Run>>);

type Run = (Weak<TaskContext>, Once<Vec<Kept>>);

impl fmt::Debug for Runs {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Runs")
    }
}

#[derive(Debug)]
struct OnceTable {
    plan: Arc<LogicalPlan>,
    runs: Arc<Runs>,
}

#[async_trait]
impl TableProvider for OnceTable {
    fn schema(&self) -> SchemaRef {
        self.plan.schema().inner().clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[logical::Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let state = (session.as_any().downcast_ref::<SessionState>())
            .ok_or_else(|| internal_datafusion_err!("this subquery needs a SessionState"))?;
        // The plan has been analyzed, and the physical rules will meet it in the whole query.
        let mut plain = SessionStateBuilder::new_from_existing(state.clone())
            .with_analyzer_rules(Vec::new())
            .with_physical_optimizer_rules(Vec::new())
            .build();
        *plain.execution_props_mut() = state.execution_props().clone();
        let rows = OnceExec::plan(
            plain.create_physical_plan(&self.plan).await?,
            self.runs.clone(),
        );
        let schema = rows.schema();
        match projection {
            Some(columns) => project(
                rows,
                columns
                    .iter()
                    .map(|index| column(&schema, *index))
                    .collect(),
            ),
            None => Ok(rows),
        }
    }
}

#[derive(Debug)]
struct OnceExec {
    input: Plan,
    runs: Arc<Runs>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl OnceExec {
    fn plan(input: Plan, runs: Arc<Runs>) -> Plan {
        let partitions = input.output_partitioning().partition_count();
        Arc::new(Self {
            properties: properties(input.schema(), partitions, EmissionType::Final),
            input,
            runs,
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }

    fn rows(&self, context: Arc<TaskContext>) -> Once<Vec<Kept>> {
        let (own, mut runs) = (Arc::downgrade(&context), self.runs.0.lock());
        runs.retain(|(context, _)| context.strong_count() > 0);
        if let Some((_, rows)) = runs.iter().find(|(context, _)| context.ptr_eq(&own)) {
            return rows.clone();
        }
        let rows = Once::new(keep(self.input.clone(), context, self.metrics.clone()));
        runs.push((own, rows.clone()));
        rows
    }
}

impl DisplayAs for OnceExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => Ok(()),
            _ => out.write_str(self.name()),
        }
    }
}

impl ExecutionPlan for OnceExec {
    fn name(&self) -> &str {
        "PlaitOnce"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let [input] = inputs(children)?;
        Ok(Self::plan(input, self.runs.clone()))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let partitions = self.properties.partitioning.partition_count();
        let batch_rows = context.session_config().batch_size();
        let rows = read(
            self.rows(context),
            partition,
            partitions,
            self.schema(),
            batch_rows,
        );
        Ok(stream_of(
            self.schema(),
            BaselineMetrics::new(&self.metrics, partition),
            rows,
        ))
    }
}
