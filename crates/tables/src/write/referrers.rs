//! Deals with the rows that refer to keys which a statement has deleted or changed.
//!
//! Those keys are locked, so nobody else can come to refer to them meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::new_null_array;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{
    Direction, KeyRange, Keys, LockMode, LockTarget, RowId, TableView, VECTOR_ROWS,
};

use super::Writer;
use super::pending::{Removal, Removed};
use super::rows::rows_at;
use crate::catalog::{ForeignKey, IndexDefinition, ReferentialAction, TableDefinition};
use crate::index::{IndexKeys, describe_key, for_each_vector};
use crate::session::{Pause, Step};
use crate::spread::protocol::Purpose;

/// What a key takes in a map, besides its bytes.
const KEY_OVERHEAD_BYTES: usize = 64;

/// Removed keys, each with the row that had it.
type OldKeys = BTreeMap<Vec<u8>, RowId>;

/// A foreign key whose parent has lost keys.
struct Link {
    parent: Arc<TableDefinition>,
    parent_columns: Vec<usize>,
    child: Arc<TableDefinition>,
    key: ForeignKey,
    cause: Removal,
    /// The child before any of these keys' cascades, which could move a row to another of the keys.
    rows: TableView,
}

impl Removal {
    fn action(self, key: &ForeignKey) -> ReferentialAction {
        if self == Self::Delete {
            key.on_delete
        } else {
            key.on_update
        }
    }

    fn cascades(self, key: &ForeignKey) -> bool {
        matches!(
            self.action(key),
            ReferentialAction::Cascade | ReferentialAction::SetNull
        )
    }
}

impl Writer<'_> {
    pub(super) fn note_removed(
        &mut self,
        table: &Arc<TableDefinition>,
        index: &IndexDefinition,
        keys: &IndexKeys,
        rows: &[(usize, RowId)],
        cause: Removal,
    ) -> Step<()> {
        let (catalog, tables) = (self.catalog(), self.tables());
        for (cascades, list) in [
            (true, &mut self.pending.cascading),
            (false, &mut self.pending.restricted),
        ] {
            let cares = |key: &ForeignKey| {
                key.parent_index() == index.id()
                    && cause.cascades(key) == cascades
                    && table.tracks_key(key)
            };
            if !catalog.references_to(table.id()).any(|(_, key)| cares(key)) {
                continue;
            }
            let (mut chosen, mut ids) = (Keys::default(), Vec::new());
            for (key, id) in rows
                .iter()
                .filter_map(|(row, id)| Some((keys.comparable(*row)?, id)))
            {
                chosen.push(key);
                ids.push(id.0);
            }
            let position = list
                .iter()
                .position(|known| known.index == index.id() && known.cause == cause);
            let position = position.unwrap_or_else(|| {
                let keys = tables.store().sorter(tables.limits.memory_bytes / 8);
                list.push(Removed {
                    table: table.clone(),
                    index: index.id(),
                    cause,
                    cascades,
                    keys,
                });
                list.len() - 1
            });
            list[position].keys.push(&chosen, &ids)?;
        }
        Ok(())
    }

    pub(super) fn visit_referrers(&mut self, removed: Removed) -> Step<()> {
        let links = self.links(&removed)?;
        // Workers search their latest rows, where one lot's cascade could have made referrers for the next.
        let is_one_lot =
            removed.table.is_spread() && removed.cascades && removed.cause == Removal::Update;
        let mut sorted = removed.keys.finish()?;
        loop {
            // A child without an index is read once for each of these lots, so they are large.
            let (mut keys, mut bytes) = (OldKeys::new(), 0);
            while (is_one_lot || bytes < self.tables().limits.memory_bytes / 4)
                && let Some((key, row)) = sorted.next()?
            {
                bytes += key.len() + KEY_OVERHEAD_BYTES;
                keys.insert(key.to_vec(), RowId(row));
            }
            if keys.is_empty() {
                return Ok(());
            }
            for link in &links {
                self.follow(link, &keys)?;
                // Another link may change the same rows, and must find their keys in place.
                if links
                    .iter()
                    .filter(|other| other.child.id() == link.child.id())
                    .count()
                    > 1
                {
                    self.enter_keys(false)?;
                }
            }
        }
    }

    fn links(&mut self, removed: &Removed) -> Step<Vec<Link>> {
        let (parent, cause) = (&removed.table, removed.cause);
        for (child, _) in self.catalog().references_to(parent.id()) {
            self.lock(LockTarget::Table(child.id()), LockMode::INTENTION_SHARED)?;
        }
        let parent_columns = parent
            .index(removed.index)
            .map(|index| index.columns.clone())
            .unwrap_or_default();
        let mut links = Vec::new();
        for (child, key) in self.catalog().references_to(parent.id()) {
            if key.parent_index() == removed.index
                && cause.cascades(key) == removed.cascades
                && parent.tracks_key(key)
            {
                let rows = if removed.cascades {
                    self.settled(child.id())?
                } else {
                    self.latest(child.id())?
                };
                links.push(Link {
                    parent: parent.clone(),
                    parent_columns: parent_columns.clone(),
                    child: child.clone(),
                    key: key.clone(),
                    cause,
                    rows,
                });
            }
        }
        Ok(links)
    }

    fn follow(&mut self, link: &Link, keys: &OldKeys) -> Step<()> {
        let Link {
            child,
            key: foreign,
            rows,
            ..
        } = link;
        let mut still_gone = OldKeys::new();
        let keys = match link.cause.action(foreign) {
            ReferentialAction::NoAction => {
                let index = link
                    .parent
                    .index(foreign.parent_index())
                    .ok_or_else(|| self.statement.altered(&link.parent))?;
                let back = self.probe(
                    &link.parent,
                    index,
                    &keys.keys().map(Vec::as_slice).collect(),
                    Purpose::Look,
                )?;
                for (position, (key, row)) in keys.iter().enumerate() {
                    if back
                        .binary_search_by_key(&position, |(key, _)| *key)
                        .is_err()
                    {
                        still_gone.insert(key.clone(), *row);
                    }
                }
                &still_gone
            }
            _ => keys,
        };
        if keys.is_empty() {
            return Ok(());
        }
        if child.is_spread() {
            let found = self.referrers(
                child,
                &foreign.columns,
                &keys.keys().map(Vec::as_slice).collect(),
            )?;
            return found
                .chunks(VECTOR_ROWS)
                .try_for_each(|some| self.act(link, keys, some.to_vec()));
        }
        let (statement, mut found) = (self.statement, Vec::new());
        let Some(index) = child
            .indexes()
            .iter()
            .find(|index| index.columns.starts_with(&foreign.columns))
        else {
            return for_each_vector(rows, &statement.control, |vector| {
                let parts: Vec<_> = foreign
                    .columns
                    .iter()
                    .map(|column| vector.column(*column))
                    .collect::<Result<_, _>>()?;
                let (parts, ids) = (IndexKeys::of(&parts)?, vector.row_ids());
                let refers = |row: &usize| {
                    parts
                        .comparable(*row)
                        .is_some_and(|key| keys.contains_key(key))
                };
                self.act(
                    link,
                    keys,
                    (0..ids.len())
                        .filter(refers)
                        .map(|row| RowId(ids.value(row)))
                        .collect(),
                )
            });
        };
        for key in keys.keys() {
            let mut range = KeyRange::starting_with(key);
            while !range.is_empty() {
                rows.index_read(
                    index.id(),
                    &mut range,
                    Direction::Forward,
                    VECTOR_ROWS,
                    &mut |_, row| found.push(row),
                )?;
                if found.len() >= VECTOR_ROWS {
                    statement.control.check()?;
                    self.act(link, keys, std::mem::take(&mut found))?;
                }
            }
        }
        self.act(link, keys, found)
    }

    /// Takes the foreign key's action on those of `candidates` that still refer to one of `keys`.
    fn act(&mut self, link: &Link, keys: &OldKeys, candidates: Vec<RowId>) -> Step<()> {
        if candidates.is_empty() {
            return Ok(());
        }
        let (child, foreign, cascades) = (&link.child, &link.key, link.cause.cascades(&link.key));
        if cascades {
            self.open(child)?;
        }
        self.lock_rows(child, &candidates, cascades)?;
        let fetched = self.fetch_latest(
            child,
            &candidates,
            &(0..child.columns().len()).collect::<Vec<_>>(),
        )?;
        let now = IndexKeys::of_rows(&fetched.columns, &foreign.columns)?;
        let referrers =
            (0..fetched.ids.len()).filter_map(|row| Some((row, *keys.get(now.comparable(row)?)?)));
        let (positions, parents): (Vec<usize>, Vec<RowId>) = referrers.unzip();
        let Some(first) = positions.first() else {
            return Ok(());
        };
        if !cascades {
            return Err(Pause::from(still_referenced(link, now.values.get(*first))?));
        }
        let ids: Vec<RowId> = positions.iter().map(|row| fetched.ids[*row]).collect();
        self.check_rows_visible(child, &ids)?;
        let mut rows = rows_at(&fetched.columns, &positions)?;
        let new_keys = match (link.cause.action(foreign), link.cause) {
            (ReferentialAction::Cascade, Removal::Delete) => return self.remove_rows(child, &ids),
            (ReferentialAction::Cascade, Removal::Update) => {
                let found = self.fetch_latest(&link.parent, &parents, &link.parent_columns)?;
                // Another cascade has deleted a parent since its key changed.
                if let Some(gone) =
                    (0..parents.len()).find(|row| found.ids.get(*row) != Some(&parents[*row]))
                {
                    return Err(Pause::from(still_referenced(
                        link,
                        now.values.get(positions[gone]),
                    )?));
                }
                found.columns
            }
            _ => foreign
                .columns
                .iter()
                .map(|column| new_null_array(rows[*column].data_type(), ids.len()))
                .collect(),
        };
        for (column, values) in foreign.columns.iter().zip(new_keys) {
            rows[*column] = values;
        }
        self.replace_rows(child, &ids, &rows, &foreign.columns)
            .map(drop)
    }
}

fn still_referenced(link: &Link, key: &[u8]) -> Result<Error, Error> {
    let (parent, child) = (link.parent.name(), link.child.name());
    let message = format!(
        "update or delete on table \"{parent}\" violates foreign key constraint \"{}\" on table \"{child}\"",
        link.key.name
    );
    let detail = format!(
        "{} is still referenced from table \"{child}\".",
        describe_key(&link.parent, &link.parent_columns, key)?
    );
    Ok(SqlState::FOREIGN_KEY_VIOLATION
        .error(message)
        .with_values_of(&parent.schema, &parent.name, detail))
}
