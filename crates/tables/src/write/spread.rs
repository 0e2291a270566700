//! Changes rows that are with workers. They keep the indexes, and all constraints that stay within
//! a shard.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::compute::interleave;
use plaitdb_functions::Error;
use plaitdb_storage::{Fetched, RowId};
use serde::de::DeserializeOwned;

use super::Writer;
use super::pending::Removal;
use super::rows::rows_at;
use crate::catalog::{Distribution, IndexDefinition, TableDefinition};
use crate::index::{IndexKeys, RowPlace};
use crate::session::Step;
use crate::spread::protocol::{Action, Columns, Operation};
use crate::spread::{Cluster, global_id, split_id};

/// Those of some rows that one worker has.
#[derive(Default)]
pub(super) struct Share {
    pub worker: usize,
    /// Among all the rows, ascending.
    pub positions: Vec<usize>,
    /// The worker's own.
    pub ids: Vec<RowId>,
}

pub(super) fn shares_of(ids: impl Iterator<Item = (usize, RowId)>) -> Vec<Share> {
    let mut shares = std::collections::BTreeMap::new();
    for (position, id) in ids {
        let (worker, id) = split_id(id);
        let share = shares.entry(worker).or_insert_with(|| Share {
            worker,
            ..Share::default()
        });
        share.positions.push(position);
        share.ids.push(id);
    }
    shares.into_values().collect()
}

impl<'a> Writer<'a> {
    pub(crate) fn cluster(&self) -> Result<&'a Arc<Cluster>, Error> {
        self.tables().needed_cluster()
    }

    pub(crate) fn ask_workers<T: DeserializeOwned>(
        &self,
        table: &TableDefinition,
        actions: impl IntoIterator<Item = (usize, Action)>,
    ) -> Step<Vec<T>> {
        let operation = |action| Operation::Write {
            table: table.id(),
            action,
            may_wait: self.may_block,
        };
        self.statement.ask_blocking(
            actions
                .into_iter()
                .map(|(worker, action)| (worker, operation(action))),
        )
    }

    /// Does nothing for a table whose rows are here.
    pub(crate) fn ask_every_worker(&self, table: &TableDefinition, action: Action) -> Step<()> {
        if !table.is_spread() {
            return Ok(());
        }
        self.ask_workers::<()>(
            table,
            (0..self.cluster()?.network().count()).map(|worker| (worker, action.clone())),
        )
        .map(drop)
    }

    pub(crate) fn ask_owners<T: DeserializeOwned>(
        &self,
        table: &TableDefinition,
        action: Action,
    ) -> Step<Vec<T>> {
        self.ask_workers(
            table,
            self.cluster()?
                .owners(table)
                .map(|worker| (worker, action.clone())),
        )
    }

    pub(super) fn ask_holders<T: DeserializeOwned>(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        action: impl Fn(Vec<RowId>) -> Action,
    ) -> Step<Vec<T>> {
        self.ask_workers(
            table,
            shares_of(ids.iter().copied().enumerate())
                .into_iter()
                .map(|share| (share.worker, action(share.ids))),
        )
    }

    /// For actions that leave a worker something to do at the statement's end.
    pub(crate) fn change_on_workers<T: DeserializeOwned>(
        &mut self,
        table: &TableDefinition,
        actions: Vec<(usize, Action)>,
    ) -> Step<Vec<T>> {
        self.pending
            .workers
            .extend(actions.iter().map(|(worker, _)| *worker));
        self.pending.has_copies |= table.is_replicated();
        self.ask_workers(table, actions)
    }

    /// Has the workers that were written to enter their keys, or do all that is left.
    pub(super) fn settle_workers(&self, operation: impl Fn(bool) -> Operation) -> Step<()> {
        let mut asked = self
            .pending
            .workers
            .iter()
            .map(|worker| (*worker, operation(self.may_block)));
        // Writers of one key meet at the first copy, and not in a deadlock across two.
        if self.pending.has_copies {
            self.statement.ask_blocking::<()>(asked.next())?;
        }
        self.statement.ask_blocking::<()>(asked).map(drop)
    }

    pub(crate) fn count_spread(&self, table: &TableDefinition, rows: usize) {
        self.count_written(rows);
        self.transaction
            .branches
            .note_changes(table.id(), rows as u64);
    }

    pub(super) fn add_spread_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        rows: &[ArrayRef],
    ) -> Step<Vec<RowId>> {
        let (ids, tables) = (self.place_rows(table, rows)?, self.tables());
        self.count_spread(table, ids.len());
        self.pending
            .written_to(tables, table)
            .add_rows(rows, ids.len(), |row| RowPlace::New(ids[row as usize]))?;
        Ok(ids)
    }

    fn place_rows(&mut self, table: &TableDefinition, rows: &[ArrayRef]) -> Step<Vec<RowId>> {
        let placed = self.cluster()?.place(table, rows)?.into_iter().enumerate();
        let placed: Vec<_> = placed
            .filter(|(_, positions)| !positions.is_empty())
            .collect();
        let actions = placed.iter().map(|(worker, positions)| {
            Ok((
                *worker,
                Action::Insert(Columns::of(&rows_at(rows, positions)?)?),
            ))
        });
        let firsts: Vec<RowId> =
            self.change_on_workers(table, actions.collect::<Result<_, Error>>()?)?;
        let mut ids = vec![RowId(0); rows.first().map_or(0, |column| column.len())];
        // The first copy of a replicated row comes last, and gives the id.
        for ((worker, positions), first) in placed.iter().zip(firsts).rev() {
            positions
                .iter()
                .zip(first.0..)
                .for_each(|(position, id)| ids[*position] = global_id(*worker, RowId(id)));
        }
        Ok(ids)
    }

    /// `rows` are in the table's types. One whose new key belongs to another worker moves there.
    pub(super) fn replace_spread_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        ids: &[RowId],
        rows: &[ArrayRef],
        assigned: &[usize],
    ) -> Step<()> {
        let is_assigned =
            |columns: &[usize]| columns.iter().any(|column| assigned.contains(column));
        let indexes = table.indexes().iter().enumerate();
        let indexes: Vec<_> = indexes
            .filter(|(_, index)| {
                is_assigned(&index.inputs())
                    && (table.tracks_index(index) || self.has_spread_referrers(table, index))
            })
            .collect();
        let keys: Vec<_> = table
            .foreign_keys()
            .iter()
            .enumerate()
            .filter(|(_, key)| key.is_spread && is_assigned(&key.columns))
            .collect();
        let old = self.old_rows(table, ids, !indexes.is_empty() || !keys.is_empty())?;

        let mut leaving = Vec::new();
        if matches!(table.distribution(), Some(Distribution::Hashed(columns)) if is_assigned(columns))
        {
            for (worker, positions) in self.cluster()?.place(table, rows)?.into_iter().enumerate() {
                leaving.extend(
                    positions
                        .into_iter()
                        .filter(|row| split_id(ids[*row]).0 != worker),
                );
            }
            leaving.sort_unstable();
        }
        let staying = ids
            .iter()
            .copied()
            .enumerate()
            .filter(|(row, _)| leaving.binary_search(row).is_err());
        let replace = |share: Share| {
            let rows = Columns::of(&rows_at(rows, &share.positions)?)?;
            Ok((
                share.worker,
                Action::Replace {
                    ids: share.ids,
                    rows,
                    assigned: assigned.to_vec(),
                },
            ))
        };
        let mut actions = self
            .with_copies(table, shares_of(staying), &old)?
            .into_iter()
            .map(replace)
            .collect::<Result<Vec<_>, Error>>()?;
        let removals = shares_of(leaving.iter().map(|row| (*row, ids[*row])));
        actions.extend(
            removals
                .into_iter()
                .map(|share| (share.worker, Action::Remove(share.ids))),
        );
        self.change_on_workers::<()>(table, actions)?;
        let mut ids = ids.to_vec();
        if !leaving.is_empty() {
            for (row, id) in leaving
                .iter()
                .zip(self.place_rows(table, &rows_at(rows, &leaving)?)?)
            {
                if self
                    .pending
                    .has_changed(table.id(), std::mem::replace(&mut ids[*row], id))
                {
                    self.pending.note_changed(table.id(), id);
                }
            }
        }
        self.count_spread(table, ids.len());

        let changed = |old: &IndexKeys, new: &IndexKeys| {
            Vec::from_iter(
                ids.iter()
                    .copied()
                    .enumerate()
                    .filter(|(row, _)| old.differ(new, *row)),
            )
        };
        let (tables, place) = (self.tables(), |(row, id): (usize, RowId)| {
            (row, RowPlace::Existing(id))
        });
        for (position, index) in indexes {
            let (old, new) = (
                table.keys_of_rows(tables, index, &old)?,
                table.keys_of_rows(tables, index, rows)?,
            );
            let changed = changed(&old, &new);
            self.note_removed(table, index, &old, &changed, Removal::Update)?;
            self.pending.written_to(tables, table).add_keys(
                position,
                &new,
                changed.into_iter().map(place),
            )?;
        }
        for (position, key) in keys {
            let new = IndexKeys::of_rows(rows, &key.columns)?;
            let changed = changed(&IndexKeys::of_rows(&old, &key.columns)?, &new);
            self.pending.written_to(tables, table).add_references(
                position,
                &new,
                changed.into_iter().map(place),
            )?;
        }
        Ok(())
    }

    pub(super) fn remove_spread_rows(
        &mut self,
        table: &Arc<TableDefinition>,
        ids: &[RowId],
    ) -> Step<()> {
        let referred: Vec<_> = table
            .indexes()
            .iter()
            .filter(|index| self.has_spread_referrers(table, index))
            .collect();
        let (old, rows): (_, Vec<_>) = (
            self.old_rows(table, ids, !referred.is_empty())?,
            ids.iter().copied().enumerate().collect(),
        );
        let shares = self.with_copies(table, shares_of(rows.iter().copied()), &old)?;
        self.change_on_workers::<()>(
            table,
            shares
                .into_iter()
                .map(|share| (share.worker, Action::Remove(share.ids)))
                .collect(),
        )?;
        self.count_spread(table, ids.len());
        referred.into_iter().try_for_each(|index| {
            self.note_removed(
                table,
                index,
                &IndexKeys::of_rows(&old, &index.columns)?,
                &rows,
                Removal::Delete,
            )
        })
    }

    fn has_spread_referrers(&self, table: &TableDefinition, index: &IndexDefinition) -> bool {
        self.catalog()
            .references_to(table.id())
            .any(|(_, key)| key.is_spread && key.parent_index() == index.id())
    }

    /// No columns, unless they `are_needed` or other copies must be found by them.
    fn old_rows(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        are_needed: bool,
    ) -> Step<Vec<ArrayRef>> {
        match are_needed || table.is_replicated() {
            true => self.stored(table, ids, &(0..table.columns().len()).collect::<Vec<_>>()),
            false => Ok(Vec::new()),
        }
    }

    /// Adds the other copies of replicated rows, whose ids differ from worker to worker.
    fn with_copies(
        &self,
        table: &TableDefinition,
        mut shares: Vec<Share>,
        rows: &[ArrayRef],
    ) -> Step<Vec<Share>> {
        if table.is_replicated() {
            let (others, action) = (
                1..self.cluster()?.network().count(),
                Action::Match(Columns::of(rows)?),
            );
            let found: Vec<Vec<RowId>> =
                self.ask_workers(table, others.clone().map(|worker| (worker, action.clone())))?;
            shares.extend(others.zip(found).map(|(worker, ids)| Share {
                worker,
                positions: (0..ids.len()).collect(),
                ids,
            }));
        }
        Ok(shares)
    }

    pub(super) fn fetch_spread(
        &self,
        table: &TableDefinition,
        ids: &[RowId],
        columns: &[usize],
    ) -> Step<Fetched> {
        let shares = shares_of(ids.iter().copied().enumerate());
        let actions = shares.iter().map(|share| {
            (
                share.worker,
                Action::Fetch {
                    ids: share.ids.clone(),
                    columns: columns.to_vec(),
                },
            )
        });
        let (mut parts, mut order) = (Vec::new(), Vec::new());
        for (share, (found, values)) in shares
            .iter()
            .zip(self.ask_workers::<(Vec<RowId>, Columns)>(table, actions)?)
        {
            let mut asked = share.ids.iter().zip(&share.positions);
            let positions = found
                .iter()
                .filter_map(|id| asked.find(|(asked, _)| *asked == id));
            order.extend(
                positions
                    .enumerate()
                    .map(|(row, (_, position))| (*position, (parts.len(), row))),
            );
            parts.push(values.arrays()?);
        }
        order.sort_unstable();
        let (ids, sources): (Vec<_>, Vec<_>) = order
            .into_iter()
            .map(|(position, source)| (ids[position], source))
            .unzip();
        let column = |column: usize| {
            interleave(
                &parts
                    .iter()
                    .map(|part| part[column].as_ref())
                    .collect::<Vec<&dyn Array>>(),
                &sources,
            )
        };
        Ok(Fetched {
            ids,
            columns: (0..columns.len()).map(column).collect::<Result<_, _>>()?,
        })
    }
}
