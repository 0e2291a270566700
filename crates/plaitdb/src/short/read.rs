//! Finds a program's rows through an index.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{
    SortColumn, SortOptions, concat, lexsort_to_indices, take_arrays,
};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::ScalarValue;
use plaitdb_storage::{Direction, Fetched, RowId};
use plaitdb_tables::{
    Formula, IndexPath, RowLock, ShortCursor, Statement, Step, TableDefinition, keep_where,
};

use crate::Result;
use crate::statements::unnamed_rows;

/// A statement that looks at more rows than this is worth planning, and too long for this thread.
const MOST_ROWS: usize = 1024;

pub(super) struct Reader {
    pub table: Arc<TableDefinition>,
    pub path: IndexPath,
    pub direction: Direction,
    pub columns: Vec<usize>,
    /// Those that the index does not answer.
    pub filters: Vec<Formula>,
    /// Empty if the index gives the order.
    pub sort: Vec<(usize, SortOptions)>,
    pub limit: Limit,
    /// How the rows will be locked, by the reader itself if it `locks_rows`.
    pub lock: Option<RowLock>,
    pub locks_rows: bool,
}

pub(super) struct Limit {
    pub skip: Option<Formula>,
    pub fetch: Option<Formula>,
}

impl Limit {
    /// `None` for counts that the long path must refuse, and if no row is to be fetched.
    pub(super) fn counts(&self, inputs: &[ScalarValue]) -> Option<(usize, usize)> {
        let count =
            |count: &Option<Formula>, absent| match count.as_ref().map(|count| count.value(inputs))
            {
                None => Some(absent),
                Some(value) => match *value.ok()? {
                    ScalarValue::Int64(count) => usize::try_from(count?).ok(),
                    _ => None,
                },
            };
        count(&self.skip, 0)
            .zip(count(&self.fetch, usize::MAX))
            .filter(|(_, fetch)| *fetch > 0)
    }
}

/// A read that has been found possible.
pub(super) struct Started {
    cursor: ShortCursor,
    skip: usize,
    wanted: usize,
}

impl Reader {
    /// `None` if it is better left to the long path.
    pub(super) fn start(&self, statement: &Statement, inputs: &[ScalarValue]) -> Option<Started> {
        let (skip, fetch) = self.limit.counts(inputs)?;
        let cursor = ShortCursor::new(
            statement,
            &self.table,
            &self.path,
            inputs,
            self.direction,
            self.lock,
        )?;
        Some(Started {
            cursor,
            skip,
            wanted: skip.saturating_add(fetch),
        })
    }

    /// Starts a read of rows that are with a worker, and gets the first of them.
    pub(super) async fn read_ahead(
        &self,
        statement: &Statement,
        inputs: &[ScalarValue],
    ) -> Result<Option<Started>> {
        let Some(mut started) = self.start(statement, inputs) else {
            return Ok(None);
        };
        started
            .cursor
            .read_ahead(
                statement,
                &self.table,
                &self.columns,
                self.step(started.wanted),
            )
            .await?;
        Ok(Some(started))
    }

    fn step(&self, missing: usize) -> usize {
        if self.sort.is_empty() {
            missing.min(MOST_ROWS)
        } else {
            MOST_ROWS
        }
    }

    /// `None` if the statement is one for the long path after all.
    pub(super) fn read(
        &self,
        statement: &Statement,
        inputs: &[ScalarValue],
        started: Option<Started>,
    ) -> Step<Option<Fetched>> {
        let Some(Started {
            mut cursor,
            skip,
            wanted,
        }) = started.or_else(|| self.start(statement, inputs))
        else {
            return Ok(None);
        };
        let (mut examined, mut found) = (0, None::<Fetched>);
        loop {
            let missing = wanted - found.as_ref().map_or(0, |found| found.ids.len());
            let step = self.step(missing.max(examined));
            let rows = cursor.next(statement, &self.table, &self.columns, step)?;
            examined += step;
            let is_last = cursor.is_finished() || examined >= MOST_ROWS;
            if !cursor.is_finished() && (!self.sort.is_empty() || wanted > MOST_ROWS) {
                return Ok(None);
            }
            let rows = self.first_of(
                self.sorted(self.filtered(rows, inputs)?)?,
                missing,
                statement,
            )?;
            let rows = match found {
                Some(earlier) => joined(earlier, rows)?,
                None => rows,
            };
            if rows.ids.len() == wanted || cursor.is_finished() {
                return Ok(Some(if skip == 0 {
                    rows
                } else {
                    picked(
                        &rows,
                        (skip..rows.ids.len()).map(|row| row as u32).collect(),
                    )?
                }));
            }
            if is_last {
                return Ok(None);
            }
            found = Some(rows);
        }
    }

    fn filtered(&self, mut rows: Fetched, inputs: &[ScalarValue]) -> Result<Fetched> {
        if self.filters.is_empty() || rows.ids.is_empty() {
            return Ok(rows);
        }
        rows.columns.push(Arc::new(UInt64Array::from_iter_values(
            rows.ids.iter().map(|id| id.0),
        )));
        let (_, mut columns, _) =
            keep_where(unnamed_rows(rows.columns)?, &self.filters, inputs)?.into_parts();
        let ids = columns.pop().map(|ids| {
            ids.as_primitive::<UInt64Type>()
                .values()
                .iter()
                .copied()
                .map(RowId)
                .collect()
        });
        Ok(Fetched {
            ids: ids.unwrap_or_default(),
            columns,
        })
    }

    fn sorted(&self, rows: Fetched) -> Result<Fetched> {
        if self.sort.is_empty() || rows.ids.len() < 2 {
            return Ok(rows);
        }
        let keys = self.sort.iter().map(|(column, options)| SortColumn {
            values: rows.columns[*column].clone(),
            options: Some(*options),
        });
        picked(&rows, lexsort_to_indices(&keys.collect::<Vec<_>>(), None)?)
    }

    /// Up to `count` of the rows, locked if they are to be.
    fn first_of(&self, rows: Fetched, count: usize, statement: &Statement) -> Step<Fetched> {
        let lock = self.lock.filter(|_| self.locks_rows);
        if lock.is_none() && rows.ids.len() <= count {
            return Ok(rows);
        }
        let mut kept = Vec::new();
        for (position, id) in (0..).zip(&rows.ids) {
            if kept.len() < count
                && lock.map_or(Ok(true), |lock| statement.lock_row(&self.table, *id, lock))?
            {
                kept.push(position);
            }
        }
        Ok(if kept.len() == rows.ids.len() {
            rows
        } else {
            picked(&rows, kept.into())?
        })
    }
}

/// Sorts the rows, skips some and keeps some.
pub(super) fn arranged(
    mut rows: Vec<ArrayRef>,
    sort: &[(usize, SortOptions)],
    (skip, fetch): (usize, usize),
) -> Result<Vec<ArrayRef>> {
    let count = rows[0].len();
    if !sort.is_empty() && count > 1 {
        let keys = sort.iter().map(|(column, options)| SortColumn {
            values: rows[*column].clone(),
            options: Some(*options),
        });
        rows = take_arrays(
            &rows,
            &lexsort_to_indices(&keys.collect::<Vec<_>>(), None)?,
            None,
        )?;
    }
    if skip > 0 || fetch < count {
        let skip = skip.min(count);
        rows.iter_mut()
            .for_each(|column| *column = column.slice(skip, fetch.min(count - skip)));
    }
    Ok(rows)
}

fn picked(rows: &Fetched, positions: UInt32Array) -> Result<Fetched> {
    let ids = positions
        .values()
        .iter()
        .map(|position| rows.ids[*position as usize])
        .collect();
    Ok(Fetched {
        ids,
        columns: take_arrays(&rows.columns, &positions, None)?,
    })
}

fn joined(first: Fetched, second: Fetched) -> Result<Fetched> {
    let both = |(first, second): (&ArrayRef, &ArrayRef)| {
        concat(&[first.as_ref() as &dyn Array, second.as_ref()])
    };
    let columns = first
        .columns
        .iter()
        .zip(&second.columns)
        .map(both)
        .collect::<Result<_, _>>()?;
    Ok(Fetched {
        ids: [first.ids, second.ids].concat(),
        columns,
    })
}
