//! One pass of probe rows over one table.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::AcqRel};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::Time;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::JoinSpec;
use super::probe::{Probe, decided_build_rows};
use super::table::JoinTable;

/// What every part of a running join needs.
#[derive(Clone)]
pub(super) struct Running {
    pub(super) spec: Arc<JoinSpec>,
    pub(super) batch_rows: usize,
    pub(super) time: Time,
}

/// A table, and how many passes over it have yet to end.
pub(super) struct SharedTable {
    pub(super) table: JoinTable,
    passes_left: AtomicUsize,
}

impl SharedTable {
    pub(super) fn new(table: JoinTable, passes: usize) -> Arc<Self> {
        let passes_left = AtomicUsize::new(passes);
        Arc::new(Self { table, passes_left })
    }
}

pub(super) struct Pass {
    join: Running,
    shared: Arc<SharedTable>,
    input: Option<BoxStream<'static, Result<RecordBatch>>>,
    probe: Option<Probe>,
    /// The build rows whose fate this pass has yet to report. The last pass to end reports all.
    undecided: std::ops::Range<usize>,
    /// For each probe batch, which rows the earlier pieces of a spilled build side have matched.
    earlier: std::vec::IntoIter<Vec<bool>>,
    /// The same after this piece. `None` if it is the last.
    pub(super) for_later: Option<Vec<Vec<bool>>>,
}

impl Pass {
    pub(super) fn new(
        join: Running,
        shared: Arc<SharedTable>,
        input: BoxStream<'static, Result<RecordBatch>>,
    ) -> Self {
        Self {
            join,
            shared,
            input: Some(input),
            probe: None,
            undecided: 0..0,
            earlier: Vec::new().into_iter(),
            for_later: None,
        }
    }

    pub(super) fn over_piece(self, earlier: Vec<Vec<bool>>, is_last: bool) -> Self {
        Self {
            earlier: earlier.into_iter(),
            for_later: (!is_last).then(Vec::new),
            ..self
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let Running {
            spec,
            batch_rows,
            time,
        } = &self.join;
        let table = &self.shared.table;
        loop {
            let rows = if let Some(probe) = self.probe.take_if(|probe| probe.is_done()) {
                if let Some(for_later) = &mut self.for_later {
                    for_later.push(probe.matched);
                }
                continue;
            } else if let Some(probe) = &mut self.probe {
                let _timer = time.timer();
                probe.step(spec, table, *batch_rows)?
            } else if let Some(input) = &mut self.input {
                match input.try_next().await? {
                    Some(batch) => {
                        let _timer = time.timer();
                        let (earlier, is_last) = (self.earlier.next(), self.for_later.is_none());
                        self.probe = Some(Probe::new(
                            spec,
                            table,
                            batch,
                            earlier.unwrap_or_default(),
                            is_last,
                        )?);
                    }
                    None => {
                        self.input = None;
                        if self.shared.passes_left.fetch_sub(1, AcqRel) == 1
                            && spec.tracks_build_rows()
                        {
                            self.undecided = 0..table.rows.num_rows();
                        }
                    }
                }
                continue;
            } else if !self.undecided.is_empty() {
                let _timer = time.timer();
                let (start, len) = (self.undecided.start, self.undecided.len().min(*batch_rows));
                self.undecided.start += len;
                decided_build_rows(spec, table, start, len)?
            } else {
                return Ok(None);
            };
            if rows.is_some() {
                return Ok(rows);
            }
            // A join that finds nothing must still let its thread go, or it could not be cancelled.
            tokio::task::coop::consume_budget().await;
        }
    }
}
