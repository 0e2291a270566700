//! Joins one bucket of a spilled join.
//!
//! If its build rows still do not fit, as when many have one key, they are taken in pieces and the
//! probe rows are read once for each.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;
use futures::stream::BoxStream;

use super::pass::{Pass, Running, SharedTable};
use super::table::{JoinTable, MOST_ROWS};
use crate::runtime::{Bucket, concat};

pub(super) struct BucketJoin {
    join: Running,
    build_schema: SchemaRef,
    build: BoxStream<'static, Result<RecordBatch>>,
    /// Build rows that did not fit the last piece.
    left_over: Option<RecordBatch>,
    probe: Bucket,
    pass: Option<Pass>,
    memory: MemoryReservation,
}

impl BucketJoin {
    pub(super) fn new(
        join: Running,
        build_schema: SchemaRef,
        [build, probe]: [Bucket; 2],
        memory: MemoryReservation,
    ) -> Result<Self> {
        Ok(Self {
            build: build.read(join.batch_rows)?,
            join,
            build_schema,
            left_over: None,
            probe,
            pass: None,
            memory,
        })
    }

    pub(super) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(pass) = &mut self.pass
                && let Some(rows) = pass.next().await?
            {
                return Ok(Some(rows));
            }
            let earlier = match self.pass.take().map(|pass| pass.for_later) {
                Some(None) => return Ok(None),
                earlier => earlier.flatten().unwrap_or_default(),
            };
            let table = SharedTable::new(self.next_piece().await?, 1);
            let pass = Pass::new(
                self.join.clone(),
                table,
                self.probe.read(self.join.batch_rows)?,
            );
            self.pass = Some(pass.over_piece(earlier, self.left_over.is_none()));
        }
    }

    async fn next_piece(&mut self) -> Result<JoinTable> {
        let (mut batches, mut rows, memory) = (Vec::new(), 0, self.memory.new_empty());
        loop {
            if self.left_over.is_none() {
                self.left_over = self.build.try_next().await?;
            }
            let Some(batch) = &self.left_over else {
                break;
            };
            rows += batch.num_rows();
            match memory.try_grow(JoinTable::peak_bytes(batch)) {
                Ok(()) if rows <= MOST_ROWS => batches.extend(self.left_over.take()),
                // Other partitions are about to free their pieces, and this one must get on.
                Err(_) if batches.is_empty() => {
                    memory.grow(JoinTable::peak_bytes(batch));
                    batches.extend(self.left_over.take());
                }
                _ => break,
            }
        }
        let _timer = self.join.time.timer();
        JoinTable::new(
            &self.join.spec,
            concat(&self.build_schema, batches)?,
            memory,
        )
    }
}
