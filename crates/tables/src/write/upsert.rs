//! INSERT … ON CONFLICT.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::UInt64Type;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, RowId, TreeId};

use super::rows::rows_at;
use super::{Changed, RowFunction, Writer};
use crate::catalog::{IndexDefinition, TableDefinition};
use crate::index::IndexKeys;
use crate::session::Step;
use crate::spread::protocol::Purpose;

const KEYS_AHEAD: usize = 64;

/// What an INSERT does with a row whose key is taken.
#[derive(Clone)]
pub struct OnConflict {
    /// The unique indexes that count. If there are none, all do.
    pub indexes: Vec<TreeId>,
    /// Given the columns of the stored rows, those of the proposed rows, and a number for each
    /// pair, it returns the numbers of the rows to update, followed by all their new values.
    pub update: Option<RowFunction>,
    /// The columns that an update can change.
    pub assigned: Vec<usize>,
}

/// An index that counts, with the proposed rows' keys in it.
type Arbiter<'a> = (&'a IndexDefinition, IndexKeys);

/// Consecutive proposed rows, none of whose fate depends on another's.
#[derive(Default)]
struct Run {
    inserted: Vec<usize>,
    conflicting: Vec<usize>,
    /// The row that each conflicting one has met.
    stored: Vec<RowId>,
    end: usize,
}

impl Writer<'_> {
    pub fn upsert(
        &mut self,
        table: &TableDefinition,
        values: &[ArrayRef],
        rule: &OnConflict,
    ) -> Step<Changed> {
        let table = self.open(table)?;
        table.refuse_if_map("ON CONFLICT, since a map replaces any with its labels and time")?;
        let rows = self.row_rules(&table)?.conform(&table, values)?;
        if rule
            .indexes
            .iter()
            .any(|index| table.index(*index).is_none())
        {
            return Err(self.statement.altered(&table).into());
        }
        let counts = |index: &&IndexDefinition| {
            index.is_unique() && (rule.indexes.is_empty() || rule.indexes.contains(&index.id()))
        };
        let arbiters = table
            .indexes()
            .iter()
            .filter(counts)
            .map(|index| Ok((index, table.keys_of_rows(self.tables(), index, &rows)?)));
        let arbiters: Vec<Arbiter> = arbiters.collect::<Result<_, Error>>()?;
        let count = rows.first().map_or(0, |column| column.len());
        self.enter_keys(false)?;
        self.lock_proposed(&table, &arbiters, count, rule)?;

        let (mut start, mut parts) = (0, Vec::new());
        while start < count {
            let run = self.next_run(&table, &arbiters, start..count, rule)?;
            start = run.end;
            if !run.inserted.is_empty() {
                let inserted = rows_at(&rows, &run.inserted)?;
                for id in self.add_any_rows(&table, &inserted)? {
                    self.pending.note_changed(table.id(), id);
                }
                parts.push(Changed {
                    positions: run.inserted.clone(),
                    rows: inserted,
                });
            }
            if let (Some(update), false) = (&rule.update, run.stored.is_empty()) {
                parts.extend(self.update_conflicting(
                    &table,
                    &rows,
                    &run,
                    update,
                    &rule.assigned,
                )?);
            }
            self.enter_keys(false)?;
        }
        Ok(in_order(parts)?)
    }

    /// Keeps each proposed key taken, or free, as it is.
    fn lock_proposed(
        &self,
        table: &TableDefinition,
        arbiters: &[Arbiter],
        count: usize,
        rule: &OnConflict,
    ) -> Step<()> {
        let updates = rule.update.is_some();
        arbiters.iter().try_for_each(|(index, keys)| {
            let keys = (0..count).filter_map(|row| keys.comparable(row));
            match table.is_spread() {
                true => self
                    .probe(table, index, &keys.collect(), Purpose::Propose { updates })
                    .map(drop),
                false => self.lock_proposed_keys(table, index, keys, updates),
            }
        })
    }

    pub(super) fn lock_proposed_keys<'k>(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        keys: impl Iterator<Item = &'k [u8]>,
        updates: bool,
    ) -> Step<()> {
        let view = self.latest(table.id())?;
        for key in keys {
            index.check_length(key)?;
            let holder = view.index_get(index.id(), key)?;
            // Rows before their keys, as everywhere, so that writers of one row cannot deadlock.
            if let (Some(row), true) = (holder, updates) {
                self.lock(LockTarget::Row(table.id(), row), LockMode::EXCLUSIVE)?;
            }
            let mode = if holder.is_some() {
                LockMode::SHARED
            } else {
                LockMode::EXCLUSIVE
            };
            self.lock(LockTarget::Key(table.id(), index.id(), key), mode)?;
        }
        Ok(())
    }

    /// The rows on workers that have the keys of some proposed rows.
    fn holders<'k>(
        &self,
        table: &TableDefinition,
        arbiters: &'k [Arbiter],
        rows: std::ops::Range<usize>,
    ) -> Step<HashMap<(TreeId, &'k [u8]), RowId>> {
        let mut holders = HashMap::new();
        for (index, keys) in arbiters {
            let keys: Vec<_> = rows
                .clone()
                .filter_map(|row| keys.comparable(row))
                .collect();
            let found = self.probe(table, index, &keys.iter().copied().collect(), Purpose::Look)?;
            holders.extend(
                found
                    .into_iter()
                    .map(|(key, row)| ((index.id(), keys[key]), row)),
            );
        }
        Ok(holders)
    }

    fn next_run(
        &self,
        table: &TableDefinition,
        arbiters: &[Arbiter],
        rows: std::ops::Range<usize>,
        rule: &OnConflict,
    ) -> Step<Run> {
        let (view, updates) = (self.latest(table.id())?, rule.update.is_some());
        let changed = table.changed_with(&rule.assigned);
        let moves_keys = arbiters
            .iter()
            .any(|(index, _)| index.inputs().iter().any(|column| changed.contains(column)));
        let (mut run, mut new_keys, mut met) = (
            Run {
                end: rows.start,
                ..Run::default()
            },
            HashSet::new(),
            HashSet::new(),
        );
        // A run that may end after one row must not have asked about all.
        let rows = if moves_keys && table.is_spread() {
            rows.start..rows.end.min(rows.start + KEYS_AHEAD)
        } else {
            rows
        };
        let on_workers = table
            .is_spread()
            .then(|| self.holders(table, arbiters, rows.clone()))
            .transpose()?;
        for row in rows {
            let keys = || {
                arbiters
                    .iter()
                    .filter_map(move |(index, keys)| Some((index.id(), keys.comparable(row)?)))
            };
            let mut holder = None;
            for (index, key) in keys() {
                holder = holder.or(match &on_workers {
                    Some(holders) => holders.get(&(index, key)).copied(),
                    None => view.index_get(index, key)?,
                });
            }
            match holder {
                Some(stored) if updates && self.pending.has_changed(table.id(), stored) => {
                    return Err(affected_twice().into());
                }
                // It is an error only if the first meeting updates the row.
                Some(stored) if updates && !met.insert(stored) => break,
                Some(stored) => {
                    run.conflicting.push(row);
                    run.stored.push(stored);
                }
                None if !keys().any(|key| new_keys.contains(&key)) => {
                    new_keys.extend(keys());
                    run.inserted.push(row);
                }
                None if updates => return Err(affected_twice().into()),
                None => {}
            }
            run.end = row + 1;
            if moves_keys && holder.is_some() {
                break;
            }
        }
        if updates {
            self.lock_rows(table, &run.stored, true)?;
        }
        self.check_rows_visible(table, &run.stored).map(|()| run)
    }

    fn update_conflicting(
        &mut self,
        table: &Arc<TableDefinition>,
        proposed: &[ArrayRef],
        run: &Run,
        update: &RowFunction,
        assigned: &[usize],
    ) -> Step<Option<Changed>> {
        let mut pairs =
            self.stored(table, &run.stored, &(0..proposed.len()).collect::<Vec<_>>())?;
        pairs.extend(rows_at(proposed, &run.conflicting)?);
        pairs.push(Arc::new(UInt64Array::from_iter_values(
            0..run.stored.len() as u64,
        )));
        let updated = update(pairs)?;
        let Some((numbers, values)) = updated
            .split_first()
            .filter(|(numbers, _)| !numbers.is_empty())
        else {
            return Ok(None);
        };
        let numbers = numbers
            .as_primitive::<UInt64Type>()
            .values()
            .iter()
            .map(|number| *number as usize);
        let (positions, ids): (Vec<usize>, Vec<RowId>) = numbers
            .map(|number| (run.conflicting[number], run.stored[number]))
            .unzip();
        for id in &ids {
            self.pending.note_changed(table.id(), *id);
        }
        Ok(Some(Changed {
            positions,
            rows: self.replace_rows(table, &ids, values, assigned)?,
        }))
    }
}

fn affected_twice() -> Error {
    SqlState::CARDINALITY_VIOLATION
        .error("ON CONFLICT DO UPDATE command cannot affect row a second time")
        .with_detail("Two rows proposed for insertion have the same key.")
}

/// The rows of all parts, in the order in which they were proposed.
fn in_order(parts: Vec<Changed>) -> Result<Changed, Error> {
    let mut order = Vec::new();
    for (number, part) in parts.iter().enumerate() {
        order.extend(
            part.positions
                .iter()
                .enumerate()
                .map(|(row, position)| (*position, (number, row))),
        );
    }
    order.sort_unstable();
    let (positions, sources): (Vec<_>, Vec<_>) = order.into_iter().unzip();
    let column = |column: usize| {
        interleave(
            &parts
                .iter()
                .map(|part| part.rows[column].as_ref())
                .collect::<Vec<&dyn Array>>(),
            &sources,
        )
    };
    let rows = (0..parts.first().map_or(0, |part| part.rows.len())).map(column);
    Ok(Changed {
        positions,
        rows: rows.collect::<Result<_, _>>()?,
    })
}
