//! Reads rows through an index, a few at a time.
//!
//! Where reads are locked it looks first, then locks the rows and the keys that it has passed,
//! and looks again if anything has committed meanwhile. Locked keys admit no phantom.

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use plaitdb_storage::{
    Direction, Fetched, KeyRange, Keys, LockMode, LockTarget, RowId, TableView, TreeId,
};

use super::path::{IndexPath, Span};
use crate::catalog::{IndexDefinition, TableDefinition};
use crate::session::{RowLock, Statement, Step};

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct IndexCursor {
    pub(super) index: TreeId,
    direction: Direction,
    pub(super) lock: Option<RowLock>,
    /// The next is last.
    pub(super) spans: Vec<Span>,
}

/// What one look at the index has found.
struct Sighting {
    rows: Vec<RowId>,
    /// How many spans it has read to their end.
    whole_spans: usize,
    /// The part that it has read of the span after those, and the part that is left.
    split: Option<(Span, Span)>,
}

impl IndexCursor {
    /// `lock` says that the statement will go on to lock or change the rows.
    pub fn new(
        path: &IndexPath,
        parameters: &[ScalarValue],
        direction: Direction,
        lock: Option<RowLock>,
    ) -> Result<Self> {
        Ok(Self::over(
            path.index.id(),
            path.spans(parameters)?,
            direction,
            lock,
        ))
    }

    /// Over the rows whose first `columns` in the index have one of `keys`, which ascend.
    pub(crate) fn of_keys(index: &IndexDefinition, columns: usize, keys: &Keys) -> Self {
        let span = |key: &[u8]| match index.is_unique() && index.columns.len() == columns {
            true => Span::Point(key.to_vec()),
            false => Span::Range(KeyRange::starting_with(key)),
        };
        Self::over(
            index.id(),
            keys.iter().map(span).collect(),
            Direction::Forward,
            None,
        )
    }

    pub(super) fn over(
        index: TreeId,
        mut spans: Vec<Span>,
        direction: Direction,
        lock: Option<RowLock>,
    ) -> Self {
        if direction == Direction::Forward {
            spans.reverse();
        }
        Self {
            index,
            direction,
            lock,
            spans,
        }
    }

    /// How it locks rows, and their table.
    pub(super) fn modes(&self) -> (LockMode, LockMode) {
        match self.lock.map_or(LockMode::SHARED, RowLock::mode) {
            LockMode::SHARED => (LockMode::SHARED, LockMode::INTENTION_SHARED),
            mode => (mode, LockMode::INTENTION_EXCLUSIVE),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.spans.is_empty()
    }

    /// Some columns of about `limit` more rows, which may be none. After a wait it has not moved.
    pub fn next(
        &mut self,
        statement: &Statement,
        table: &Arc<TableDefinition>,
        columns: &[usize],
        limit: usize,
    ) -> Step<Fetched> {
        let (mode, intention) = self.modes();
        let mut view = statement.view_with_index(table, self.index, intention, self.lock)?;
        let mut seen = self.look(&view, self.spans.iter().rev(), limit)?;
        if statement.locks_reads() {
            let lock = |target, mode| statement.lock_as(table, target, mode, self.lock);
            let lock_rows = |rows: &[RowId]| {
                rows.iter()
                    .try_for_each(|row| lock(LockTarget::Row(table.id(), *row), mode))
            };
            let covered = || {
                self.spans
                    .iter()
                    .rev()
                    .take(seen.whole_spans)
                    .chain(seen.split.as_ref().map(|(read, _)| read))
            };
            // Rows first: two writers of one row then queue there, holding nothing.
            lock_rows(&seen.rows)?;
            // A key whose row is locked may be shared, so that foreign keys can still refer to it.
            let point_mode = if seen.rows.len() >= seen.whole_spans {
                LockMode::SHARED
            } else {
                mode
            };
            for span in covered() {
                match span {
                    Span::Point(key) => {
                        lock(LockTarget::Key(table.id(), self.index, key), point_mode)?
                    }
                    Span::Range(KeyRange { low, high }) => lock(
                        LockTarget::Keys(table.id(), self.index, low, high.as_deref()),
                        mode,
                    )?,
                }
            }
            if view.has_changed() {
                let rows = self
                    .look(&statement.view(table, intention)?, covered(), usize::MAX)?
                    .rows;
                lock_rows(&rows)?;
                (view, seen.rows) = (statement.view(table, intention)?, rows);
            }
        }
        let fetched = view.fetch(&seen.rows, columns)?;
        self.spans.truncate(self.spans.len() - seen.whole_spans);
        if let (Some(span), Some((_, rest))) = (self.spans.last_mut(), seen.split) {
            *span = rest;
        }
        Ok(fetched)
    }

    fn look<'a>(
        &self,
        view: &TableView,
        spans: impl Iterator<Item = &'a Span>,
        limit: usize,
    ) -> Step<Sighting> {
        let mut seen = Sighting {
            rows: Vec::new(),
            whole_spans: 0,
            split: None,
        };
        for span in spans {
            let whole = match span {
                _ if seen.rows.len() >= limit => break,
                Span::Range(range) => range,
                Span::Point(key) => {
                    seen.rows.extend(view.index_get(self.index, key)?);
                    seen.whole_spans += 1;
                    continue;
                }
            };
            let mut rest = whole.clone();
            while !rest.is_empty() && seen.rows.len() < limit {
                let wanted = limit - seen.rows.len();
                view.index_read(
                    self.index,
                    &mut rest,
                    self.direction,
                    wanted,
                    &mut |_, row| seen.rows.push(row),
                )?;
            }
            if !rest.is_empty() {
                let read = match self.direction {
                    Direction::Forward => KeyRange {
                        low: whole.low.clone(),
                        high: Some(rest.low.clone()),
                    },
                    Direction::Backward => KeyRange {
                        low: rest.high.clone().unwrap_or_default(),
                        high: whole.high.clone(),
                    },
                };
                seen.split = Some((Span::Range(read), Span::Range(rest)));
                break;
            }
            seen.whole_spans += 1;
        }
        Ok(seen)
    }
}
