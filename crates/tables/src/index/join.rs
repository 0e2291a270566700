//! The nested-loop join: the keys of a small input are looked up in the other table's index.
//!
//! The rows that are found go through DataFusion's hash join, so every kind of join and condition
//! means what it does there. If the input turns out to be large, the table is scanned after all,
//! by the join that can spill.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, Statistics, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, reset_plan_states};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use plaitdb_optimizer::internal::bytes_in_use;
use plaitdb_optimizer::internal::with_own_operators;
use plaitdb_storage::{Direction, KeyRange};

use super::path::{Span, put_equal};
use super::scan::{IndexScanExec, Pass};
use crate::catalog::IndexDefinition;
use crate::scan::TableRead;

/// How the inner table is reached.
#[derive(Debug)]
pub(crate) struct Lookup {
    pub read: Arc<TableRead>,
    pub index: IndexDefinition,
    /// For each leading column of the index: its value in an outer row, and what widens the column.
    pub keys: Vec<(Arc<dyn PhysicalExpr>, i128)>,
    pub most_outer_rows: usize,
}

/// Joins its input to a Plait table through one of the table's indexes.
#[derive(Clone, Debug)]
pub struct IndexJoinExec {
    outer: Arc<dyn ExecutionPlan>,
    /// The join that it stands for. Only its right input is used.
    pub(crate) join: Arc<dyn ExecutionPlan>,
    pub(crate) lookup: Arc<Lookup>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl IndexJoinExec {
    pub(crate) fn new(
        outer: Arc<dyn ExecutionPlan>,
        join: Arc<dyn ExecutionPlan>,
        lookup: Lookup,
    ) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(join.schema()),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Both,
            Boundedness::Bounded,
        );
        Self {
            outer,
            join,
            lookup: Arc::new(lookup),
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    fn hash_join(&self) -> Result<&HashJoinExec> {
        (self.join.downcast_ref())
            .ok_or_else(|| internal_datafusion_err!("an index join stands for a hash join"))
    }

    async fn run(self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let memory = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let (mut input, mut outer) = (
            execute_stream(self.outer.clone(), context.clone())?,
            Vec::new(),
        );
        let (mut count, mut is_small) = (0, true);
        while is_small && let Some(rows) = input.try_next().await? {
            count += rows.num_rows();
            is_small = count <= self.lookup.most_outer_rows
                && memory
                    .try_grow(rows.columns().iter().map(bytes_in_use).sum())
                    .is_ok();
            outer.push(rows);
        }
        let join = self.hash_join()?;
        let mut inner = reset_plan_states(join.right().clone())?;
        if is_small {
            let matches: Arc<dyn ExecutionPlan> = Arc::new(self.lookup.scan(&outer)?);
            let replace = |node: Arc<dyn ExecutionPlan>| {
                Ok(match node.children().is_empty() {
                    true => Transformed::yes(matches.clone()),
                    false => Transformed::no(node),
                })
            };
            inner = inner.transform_up(replace)?.data;
        }
        let rest = if is_small {
            stream::empty().boxed()
        } else {
            input.boxed()
        };
        let rows = RecordBatchStreamAdapter::new(
            self.outer.schema(),
            stream::iter(outer).map(Ok).chain(rest),
        );
        let outer = Arc::new(Resumed {
            schema: self.outer.schema(),
            rows: Mutex::new(Some(Box::pin(rows))),
        });
        let outer =
            StreamingTableExec::try_new(self.outer.schema(), vec![outer], None, [], false, None)?;
        let join = join
            .builder()
            .reset_state()
            .with_partition_mode(PartitionMode::CollectLeft);
        let join = join
            .with_new_children(vec![Arc::new(outer), inner])?
            .recompute_properties()
            .build_exec()?;
        match is_small {
            true => execute_stream(join, context),
            false => execute_stream(
                with_own_operators(join, context.session_config().options())?,
                context,
            ),
        }
    }
}

/// An input that has been read in part, from its start.
struct Resumed {
    schema: SchemaRef,
    rows: Mutex<Option<SendableRecordBatchStream>>,
}

impl fmt::Debug for Resumed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Resumed").finish_non_exhaustive()
    }
}

impl PartitionStream for Resumed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.rows.lock().take().unwrap_or_else(|| {
            let error = stream::iter([Err(internal_datafusion_err!(
                "an index join's input is read once"
            ))]);
            Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), error))
        })
    }
}

impl Lookup {
    fn scan(&self, outer: &[RecordBatch]) -> Result<IndexScanExec> {
        let mut keys = Vec::new();
        for rows in outer {
            let parts = self
                .keys
                .iter()
                .map(|(key, _)| key.evaluate(rows)?.into_array(rows.num_rows()));
            let parts = parts.collect::<Result<Vec<_>>>()?;
            'rows: for row in 0..rows.num_rows() {
                let mut key = Vec::new();
                for (part, (_, factor)) in parts.iter().zip(&self.keys) {
                    if !put_equal(&ScalarValue::try_from_array(part, row)?, *factor, &mut key)? {
                        continue 'rows;
                    }
                }
                keys.push(key);
            }
        }
        keys.sort_unstable();
        keys.dedup();
        let is_unique = self.index.is_unique() && self.keys.len() == self.index.columns.len();
        let span = |key: Vec<u8>| {
            if is_unique {
                Span::Point(key)
            } else {
                Span::Range(KeyRange::starting_with(&key))
            }
        };
        let (entries, spans) = (keys.len() as f64, keys.into_iter().map(span).collect());
        let pass = Pass {
            index: self.index.clone(),
            spans,
            direction: Direction::Forward,
            enough: None,
        };
        Ok(IndexScanExec::new(self.read.clone(), vec![pass], entries))
    }
}

impl DisplayAs for IndexJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = self.lookup.read.describe(self.name(), format, out)?;
        let keys: Vec<_> = self
            .lookup
            .keys
            .iter()
            .map(|(key, _)| key.to_string())
            .collect();
        write!(
            out,
            "{separator}index={}{separator}keys=[{}]",
            self.lookup.index.name,
            keys.join(", ")
        )?;
        self.hash_join().map_or(Ok(()), |join| {
            write!(out, "{separator}join_type={}", join.join_type())
        })
    }
}

impl ExecutionPlan for IndexJoinExec {
    fn name(&self) -> &str {
        "PlaitIndexJoin"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.outer]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let outer = children
            .pop()
            .ok_or_else(|| internal_datafusion_err!("an index join needs an input"))?;
        Ok(Arc::new(Self {
            outer,
            ..self.as_ref().clone()
        }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.join.apply_expressions(visit)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        StatisticsContext::new().compute(self.join.as_ref(), &StatisticsArgs::new())
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.metrics, 0);
        let rows = stream::once(self.clone().run(context)).try_flatten();
        let rows = rows.inspect_ok(move |rows| metrics.record_output(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
