//! One partition of a running scan.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::RecordBatchStream;
use datafusion::physical_expr_common::physical_expr::{
    snapshot_generation, snapshot_physical_expr,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::{BaselineMetrics, Count, MetricBuilder};
use futures::Stream;
use plaitdb_optimizer::internal::bytes_in_use;
use plaitdb_storage::{ColumnStats, Morsel, MorselReader, Vector};

use super::exec::ScanExec;
use super::filter::{Filters, OptionalFilters, renumber};
use super::key_filters::{KeyFilters, Stage};
use crate::control::StatementControl;
use crate::error::SqlResult;
use crate::session::Statement;
use datafusion::arrow::datatypes::UInt64Type;

const MOST_GATHERED_BYTES: usize = 1 << 20;

pub(super) struct ScanStream {
    scan: ScanExec,
    morsels: std::vec::IntoIter<Morsel>,
    reader: Option<MorselReader>,
    /// Each dynamic filter as it last stood, with the generation that it had then.
    dynamic: Vec<(u64, OptionalFilters)>,
    key_filters: KeyFilters,
    /// What selective filters leave of several vectors is sent on as one batch.
    gathered: Vec<RecordBatch>,
    batch_rows: usize,
    control: Arc<StatementControl>,
    row_id_base: u64,
    baseline: BaselineMetrics,
    segments_skipped: Count,
    vectors_skipped: Count,
}

enum Step {
    Rows(RecordBatch),
    EndOfMorsel,
    End,
}

impl ScanStream {
    pub(super) fn new(
        scan: ScanExec,
        partition: usize,
        morsels: Vec<Morsel>,
        batch_rows: usize,
        statement: &Statement,
    ) -> Self {
        let control = statement.control.clone();
        control.expect_rows(morsels.iter().map(Morsel::rows).sum());
        let counter = |name| MetricBuilder::new(&scan.metrics).counter(name, partition);
        Self {
            baseline: BaselineMetrics::new(&scan.metrics, partition),
            segments_skipped: counter("segments_skipped"),
            vectors_skipped: counter("vectors_skipped"),
            key_filters: KeyFilters::new(&scan, partition),
            scan,
            morsels: morsels.into_iter(),
            reader: None,
            dynamic: Vec::new(),
            gathered: Vec::new(),
            batch_rows,
            control,
            row_id_base: statement.row_id_base,
        }
    }

    fn step(&mut self) -> Result<Step> {
        loop {
            self.refresh_dynamic_filters()?;
            let Some(reader) = &mut self.reader else {
                match self.morsels.next() {
                    Some(morsel) => self.open(morsel)?,
                    None => return Ok(Step::End),
                }
                continue;
            };
            let Some(mut vector) = reader.next_vector().sql()? else {
                self.reader = None;
                return Ok(self.take_gathered()?.map_or(Step::EndOfMorsel, Step::Rows));
            };
            if !self.may_match(&|column| vector.stats(column)) {
                self.vectors_skipped.add(1);
                continue;
            }
            self.filter(&mut vector)?;
            if vector.selected() > 0 {
                self.gathered.push(self.decode(&mut vector)?);
            }
            if self.has_gathered_enough()
                && let Some(batch) = self.take_gathered()?
            {
                return Ok(Step::Rows(batch));
            }
        }
    }

    fn open(&mut self, morsel: Morsel) -> Result<()> {
        self.control.advance(morsel.rows());
        let is_new_segment = morsel.starts_segment();
        let reader = morsel.open().sql()?;
        match self.may_match(&|column| reader.stats(column)) {
            true => self.reader = Some(reader),
            false => self.segments_skipped.add(is_new_segment.into()),
        }
        Ok(())
    }

    fn refresh_dynamic_filters(&mut self) -> Result<()> {
        for (index, filter) in self.scan.dynamic_filters.iter().enumerate() {
            let generation = snapshot_generation(filter);
            if self
                .dynamic
                .get(index)
                .is_some_and(|(known, _)| *known == generation)
            {
                continue;
            }
            let current = snapshot_physical_expr(filter.clone())?;
            let current = renumber(&current, |output| self.scan.read.projection[output])?;
            let compiled =
                OptionalFilters::new(Filters::new(&[current], &self.scan.read.table_schema)?);
            match self.dynamic.get_mut(index) {
                Some(known) => *known = (generation, compiled),
                None => self.dynamic.push((generation, compiled)),
            }
        }
        Ok(())
    }

    fn all_filters(&self) -> impl Iterator<Item = &Filters> {
        let dynamic = self.dynamic.iter().map(|(_, optional)| &optional.filters);
        std::iter::once(self.scan.filters.as_ref()).chain(dynamic)
    }

    fn may_match<'a>(&self, stats_of: &dyn Fn(usize) -> Option<&'a ColumnStats>) -> bool {
        self.all_filters()
            .all(|filters| filters.may_match(stats_of))
            && self.key_filters.may_match(stats_of)
    }

    fn filter(&mut self, vector: &mut Vector) -> Result<()> {
        self.all_filters()
            .try_for_each(|filters| filters.apply_ranges(vector))?;
        self.key_filters.apply(vector, Stage::BeforeTests)?;
        self.scan.filters.apply_tests(vector)?;
        self.key_filters.apply(vector, Stage::AfterTests)?;
        self.dynamic
            .iter_mut()
            .try_for_each(|(_, optional)| optional.apply_tests(vector))
    }

    fn decode(&self, vector: &mut Vector) -> Result<RecordBatch> {
        let stored_columns = self.scan.read.table.columns().len();
        let mut columns = Vec::with_capacity(self.scan.read.projection.len());
        let schema = self.schema();
        for (&column, field) in self.scan.read.projection.iter().zip(schema.fields()) {
            columns.push(match column < stored_columns {
                true if matches!(field.data_type(), DataType::Dictionary(..)) => {
                    vector.coded_column(column).sql()?
                }
                true => vector.column(column).sql()?,
                false => Arc::new(
                    vector
                        .row_ids()
                        .unary::<_, UInt64Type>(|id| self.row_id_base + id),
                ) as ArrayRef,
            });
        }
        let options = RecordBatchOptions::new().with_row_count(Some(vector.selected()));
        Ok(RecordBatch::try_new_with_options(
            schema, columns, &options,
        )?)
    }

    /// Bytes take a pass over the strings to count, so rows are asked first.
    fn has_gathered_enough(&self) -> bool {
        let rows: usize = self.gathered.iter().map(RecordBatch::num_rows).sum();
        let columns = self.gathered.iter().flat_map(RecordBatch::columns);
        rows * 4 >= self.batch_rows
            || columns.map(bytes_in_use).sum::<usize>() >= MOST_GATHERED_BYTES
    }

    fn take_gathered(&mut self) -> Result<Option<RecordBatch>> {
        if self.gathered.len() <= 1 {
            return Ok(self.gathered.pop());
        }
        let batch = concat_batches(&self.schema(), &self.gathered)?;
        self.gathered.clear();
        Ok(Some(batch))
    }
}

impl Stream for ScanStream {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let compute = self.baseline.elapsed_compute().clone();
        let _timer = compute.timer();
        let polled = match self.step() {
            Ok(Step::Rows(batch)) => Poll::Ready(Some(Ok(batch))),
            Ok(Step::End) => Poll::Ready(None),
            // A scan that finds nothing must still let its thread go, or it could not be cancelled.
            Ok(Step::EndOfMorsel) => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
            Err(error) => Poll::Ready(Some(Err(error))),
        };
        self.baseline.record_poll(polled)
    }
}

impl RecordBatchStream for ScanStream {
    fn schema(&self) -> SchemaRef {
        self.scan.schema()
    }
}
