//! The plan node that reads a table through indexes.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;

use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use plaitdb_optimizer::internal::ScanInquiry;
use plaitdb_storage::{Direction, Fetched, KeyRange};
use serde::{Deserialize, Serialize};

use super::cursor::IndexCursor;
use super::path::Span;
use crate::catalog::IndexDefinition;
use crate::formula::{Formula, keep_where, rows_of};
use crate::scan::{Offer, TableRead, renumber};
use crate::session::Statement;

const MOST_ROWS_AT_ONCE: usize = 2048;

/// One pass through some parts of an index.
#[derive(Clone, Debug)]
pub(crate) struct Pass {
    pub index: IndexDefinition,
    pub(super) spans: Vec<Span>,
    pub direction: Direction,
    /// It may stop once this many rows have passed the filters.
    pub enough: Option<usize>,
}

/// A [`Pass`] in a serialized plan.
#[derive(Serialize, Deserialize)]
pub(crate) struct SentPass {
    pub index: u64,
    /// Whether each is a point, and its ends.
    spans: Vec<(bool, Vec<u8>, Option<Vec<u8>>)>,
    is_backward: bool,
    enough: Option<usize>,
}

impl Pass {
    pub(crate) fn sent(&self) -> SentPass {
        let span = |span: Span| match span {
            Span::Point(key) => (true, key, None),
            Span::Range(KeyRange { low, high }) => (false, low, high),
        };
        SentPass {
            index: self.index.tree_id,
            spans: self.spans.iter().cloned().map(span).collect(),
            is_backward: self.direction == Direction::Backward,
            enough: self.enough,
        }
    }

    pub(crate) fn received(index: IndexDefinition, sent: SentPass) -> Self {
        let span = |(is_point, low, high)| match is_point {
            true => Span::Point(low),
            false => Span::Range(KeyRange { low, high }),
        };
        Self {
            index,
            spans: sent.spans.into_iter().map(span).collect(),
            direction: if sent.is_backward {
                Direction::Backward
            } else {
                Direction::Forward
            },
            enough: sent.enough,
        }
    }
}

/// Reads the rows of a Plait table that an index leads to, and that pass the filters.
#[derive(Clone, Debug)]
pub struct IndexScanExec {
    pub(crate) read: Arc<TableRead>,
    pub(crate) passes: Arc<[Pass]>,
    /// How many entries it is expected to read.
    pub(crate) entries: f64,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

/// Turns rows that have been fetched into a scan's output.
pub(crate) struct RowSieve {
    read: Arc<TableRead>,
    /// Those that it must be given.
    pub(crate) columns: Vec<usize>,
    filters: Vec<Formula>,
    baseline: BaselineMetrics,
}

struct Reader {
    sieve: RowSieve,
    statement: Arc<Statement>,
}

impl IndexScanExec {
    pub(crate) fn new(read: Arc<TableRead>, passes: Vec<Pass>, entries: f64) -> Self {
        Self {
            properties: Arc::new(read.properties(1)),
            read,
            passes: passes.into(),
            entries,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }
}

impl RowSieve {
    pub(crate) fn new(read: &Arc<TableRead>, metrics: &ExecutionPlanMetricsSet) -> Result<Self> {
        let columns = read.columns();
        let place = |column| columns.partition_point(|other| *other < column);
        let filters = read
            .filters
            .iter()
            .map(|filter| Ok(Formula::new(&renumber(filter, place)?, columns.len())));
        Ok(Self {
            read: read.clone(),
            filters: filters.collect::<Result<_>>()?,
            columns,
            baseline: BaselineMetrics::new(metrics, 0),
        })
    }

    pub(crate) fn sift(&self, fetched: Fetched) -> Result<RecordBatch> {
        let rows = rows_of(
            Arc::new(self.read.table_schema.project(&self.columns)?),
            fetched.columns,
            fetched.ids.len(),
        )?;
        let rows = keep_where(rows, &self.filters, &[])?;
        let output = self.read.projection.iter().map(|column| {
            rows.column(self.columns.partition_point(|other| other < column))
                .clone()
        });
        self.baseline.record_output(rows.num_rows());
        rows_of(self.read.output.clone(), output.collect(), rows.num_rows())
    }
}

impl Reader {
    async fn next(&self, cursor: &mut IndexCursor, limit: usize) -> Result<RecordBatch> {
        let (table, columns) = (&self.sieve.read.table, &self.sieve.columns);
        let stored = columns.partition_point(|column| *column < table.columns().len());
        // The buffer pool never yields, and a scan that finds nothing must still be cancellable.
        tokio::task::consume_budget().await;
        self.statement.control.check()?;
        let step = || cursor.next(&self.statement, table, &columns[..stored], limit);
        let mut fetched = self.statement.waiting(step).await?;
        if stored < columns.len() {
            fetched.columns.push(Arc::new(UInt64Array::from_iter_values(
                fetched
                    .ids
                    .iter()
                    .map(|id| self.statement.row_id_base + id.0),
            )) as ArrayRef);
        }
        self.sieve.sift(fetched)
    }
}

impl DisplayAs for IndexScanExec {
    fn fmt_as(&self, format: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = self.read.describe(self.name(), format, out)?;
        for pass in self.passes.iter() {
            let backward = if pass.direction == Direction::Backward {
                " backward"
            } else {
                ""
            };
            write!(out, "{separator}index={}{backward}", pass.index.name)?;
            if let Some(rows) = pass.enough {
                write!(out, " first {rows}")?;
            }
        }
        Ok(())
    }
}

impl ExecutionPlan for IndexScanExec {
    fn name(&self) -> &str {
        "PlaitIndexScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        ScanInquiry::answer(
            state.as_ref(),
            Arc::new(Offer::of_index(&self.read, self.entries)),
        );
        None
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.read.filters.iter().apply_until_stop(visit)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(self.read.statistics(
            self.entries / self.read.stored.rows.max(1) as f64,
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let reader = Arc::new(Reader {
            sieve: RowSieve::new(&self.read, &self.metrics)?,
            statement: self.read.runs.statement(&context)?,
        });
        let passes = stream::iter(self.passes.to_vec()).flat_map(move |pass| {
            let cursor = IndexCursor::over(
                pass.index.id(),
                pass.spans,
                pass.direction,
                reader.sieve.read.lock,
            );
            let wanted = pass.enough.unwrap_or(usize::MAX);
            let start = (
                reader.clone(),
                cursor,
                wanted,
                wanted.min(MOST_ROWS_AT_ONCE),
            );
            stream::try_unfold(start, |(reader, mut cursor, wanted, limit)| async move {
                if cursor.is_finished() || wanted == 0 {
                    return Ok(None);
                }
                let rows = reader.next(&mut cursor, limit).await?;
                let wanted = wanted.saturating_sub(rows.num_rows());
                Ok(Some((
                    rows,
                    (reader, cursor, wanted, (limit * 2).min(MOST_ROWS_AT_ONCE)),
                )))
            })
        });
        let batches =
            passes.try_filter(|rows: &RecordBatch| std::future::ready(rows.num_rows() > 0));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
