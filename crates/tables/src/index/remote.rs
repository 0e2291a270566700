//! Reads a few rows through an index, here or on the one worker that can have them.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use plaitdb_functions::Error;
use plaitdb_storage::{Direction, Fetched, RowId};

use super::path::Span;
use super::{IndexCursor, IndexPath};
use crate::catalog::TableDefinition;
use crate::session::{RowLock, Statement, Step};
use crate::spread::global_id;
use crate::spread::protocol::{Columns, Operation};

type Answer = (Vec<RowId>, Columns, IndexCursor);

pub struct ShortCursor {
    cursor: IndexCursor,
    worker: Option<usize>,
    ahead: Option<Fetched>,
}

impl ShortCursor {
    /// `None` if the keys cannot be worked out, or do not lead to one worker.
    pub fn new(
        statement: &Statement,
        table: &TableDefinition,
        path: &IndexPath,
        parameters: &[ScalarValue],
        direction: Direction,
        lock: Option<RowLock>,
    ) -> Option<Self> {
        let cursor = IndexCursor::new(path, parameters, direction, lock).ok()?;
        if !table.is_spread() || cursor.is_finished() {
            return Some(Self {
                cursor,
                worker: None,
                ahead: None,
            });
        }
        let (cluster, fixed) = (
            statement.session.tables.cluster()?,
            &path.index.columns[..path.fixed_columns()],
        );
        let mut workers = cursor.spans.iter().map(|span| {
            cluster.worker_of_key(
                table,
                fixed,
                match span {
                    Span::Point(key) => key,
                    Span::Range(range) => &range.low,
                },
            )
        });
        let worker = match workers.next()?? {
            _ if table.is_replicated() && lock.is_none() => {
                cluster.any_worker(statement.session.id())
            }
            first => workers.all(|other| other == Some(first)).then_some(first)?,
        };
        Some(Self {
            cursor,
            worker: Some(worker),
            ahead: None,
        })
    }

    pub fn is_finished(&self) -> bool {
        self.ahead.is_none() && self.cursor.is_finished()
    }

    /// Gets from a worker what the same call of [`Self::next`] will give. Unlike that, it leaves
    /// the thread free meanwhile, and can wait for locks.
    pub async fn read_ahead(
        &mut self,
        statement: &Statement,
        table: &TableDefinition,
        columns: &[usize],
        limit: usize,
    ) -> Result<(), Error> {
        let Some(worker) = self.worker else {
            return Ok(());
        };
        if statement.locks_reads() {
            let IndexCursor { index, lock, .. } = self.cursor;
            statement
                .waiting(|| statement.view_with_index(table, index, self.cursor.modes().1, lock))
                .await?;
        }
        let answer = statement
            .ask_waiting(
                worker,
                self.operation(table, columns, limit, statement.locks_reads()),
            )
            .await?;
        self.ahead = Some(self.accept(worker, answer)?);
        Ok(())
    }

    /// As [`IndexCursor::next`].
    pub fn next(
        &mut self,
        statement: &Statement,
        table: &Arc<TableDefinition>,
        columns: &[usize],
        limit: usize,
    ) -> Step<Fetched> {
        match (self.ahead.take(), self.worker) {
            (Some(rows), _) => Ok(rows),
            (None, None) => self.cursor.next(statement, table, columns, limit),
            (None, Some(worker)) => {
                let answer = statement.ask(worker, self.operation(table, columns, limit, false));
                Ok(self.accept(worker, statement.block_until(answer, None)??)?)
            }
        }
    }

    fn operation(
        &self,
        table: &TableDefinition,
        columns: &[usize],
        limit: usize,
        may_wait: bool,
    ) -> Operation {
        Operation::Read {
            table: table.id(),
            shape: table.stored.shape,
            cursor: self.cursor.clone(),
            columns: columns.to_vec(),
            limit,
            may_wait,
        }
    }

    fn accept(&mut self, worker: usize, (ids, columns, rest): Answer) -> Result<Fetched, Error> {
        self.cursor = rest;
        Ok(Fetched {
            ids: ids.into_iter().map(|id| global_id(worker, id)).collect(),
            columns: columns.arrays()?,
        })
    }
}
