//! Reads groups for a statement, here or on the workers that have them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::ScalarValue;
use plaitdb_functions::Error;
use plaitdb_storage::{
    Direction, Fetched, Keys, LockMode, LockTarget, RowId, TableId, TableView, VECTOR_ROWS,
};
use serde::{Deserialize, Serialize};

use super::group::picked;
use super::latest::{key_set, missing_index};
use crate::catalog::{Blend, Catalog, Node, TableDefinition};
use crate::index::{IndexCursor, IndexKeys, IndexPath};
use crate::session::{Pause, Reading, Statement, Step};
use crate::spread::protocol::{Columns, Operation};

/// How a query says which groups it wants.
#[derive(Clone, Debug)]
pub(super) enum Seed {
    Keys(IndexPath),
    /// Those of the rows that an index finds in a head's table.
    Index {
        table: Arc<TableDefinition>,
        node: usize,
        path: IndexPath,
    },
}

/// Serves some of a query's tables from the same groups.
#[derive(Clone, Debug)]
pub struct BlendRead {
    pub(super) blend: Arc<Blend>,
    pub(super) seed: Seed,
    /// Each use of a table and its node, in the order in which they lead to each other.
    pub(super) served: Vec<(usize, usize)>,
    pub(super) wanted: Vec<Vec<usize>>,
    pub(super) groups_expected: f64,
}

/// All that is needed to read groups where they are.
#[derive(Serialize, Deserialize)]
pub(crate) struct GroupRequest {
    blend: TableId,
    keys: Keys,
    wanted: Vec<Vec<usize>>,
    is_join: bool,
    most_rows: usize,
}

/// A worker's rows for each node, unless they are too many.
type Sent = Option<Vec<(Vec<RowId>, Columns)>>;

impl BlendRead {
    /// The uses that it serves. The first says which groups to read.
    pub fn uses(&self) -> impl Iterator<Item = usize> {
        self.served.iter().map(|(table_use, _)| *table_use)
    }

    /// Whether all rows of the first use pass its filter at this position.
    pub fn answers(&self, filter: usize) -> bool {
        matches!(&self.seed, Seed::Keys(path) if path.answers(filter))
    }

    pub(super) fn node_of(&self, table_use: usize) -> Option<usize> {
        self.served
            .iter()
            .find(|(known, _)| *known == table_use)
            .map(|(_, node)| *node)
    }

    /// A column of the use that is read in any case.
    pub fn key_column(&self, table_use: usize) -> Option<usize> {
        self.blend.nodes()[self.node_of(table_use)?]
            .columns
            .first()
            .copied()
    }

    /// Some columns of a use, out of what [`Self::rows`] has found.
    pub fn columns_of(
        &self,
        found: &[Fetched],
        table_use: usize,
        columns: &[usize],
    ) -> Vec<ArrayRef> {
        self.node_of(table_use).map_or_else(Vec::new, |node| {
            picked(&found[node], &self.wanted[node], columns)
        })
    }

    /// The rows of each node. `None` if they are more than `most_rows`, or not all with one worker.
    pub fn rows(
        &self,
        statement: &Statement,
        parameters: &[ScalarValue],
        most_rows: usize,
    ) -> Step<Option<Vec<Fetched>>> {
        let Some(keys) = self.keys(statement, parameters, most_rows)? else {
            return Ok(None);
        };
        if statement.session.tables.cluster().is_none() {
            return read_here(
                statement,
                &self.blend,
                &keys,
                &self.wanted,
                self.served.len() > 1,
                most_rows,
            );
        }
        let Ok([(worker, request)]) =
            <[_; 1]>::try_from(self.requests(statement, &keys, most_rows)?)
        else {
            return Ok(None);
        };
        let sent = statement.ask_blocking::<Sent>([(
            worker,
            Operation::ReadBlend {
                request,
                may_wait: false,
            },
        )])?;
        Ok(sent
            .into_iter()
            .flatten()
            .next()
            .map(received)
            .transpose()?)
    }

    /// Like [`Self::rows`], but it waits, and has no limit.
    pub(super) async fn all_rows(&self, statement: &Statement) -> Result<Vec<Fetched>, Error> {
        let keys = statement
            .waiting(|| self.keys(statement, &[], usize::MAX))
            .await?
            .unwrap_or_default();
        let mut parts = Vec::new();
        if statement.session.tables.cluster().is_none() {
            parts.extend(
                statement
                    .waiting(|| {
                        read_here(
                            statement,
                            &self.blend,
                            &keys,
                            &self.wanted,
                            self.served.len() > 1,
                            usize::MAX,
                        )
                    })
                    .await?,
            );
        } else {
            for (worker, request) in statement
                .waiting(|| self.requests(statement, &keys, usize::MAX))
                .await?
            {
                let sent: Sent = statement
                    .ask_waiting(
                        worker,
                        Operation::ReadBlend {
                            request,
                            may_wait: true,
                        },
                    )
                    .await?;
                parts.extend(sent.map(received).transpose()?);
            }
        }
        self.blend.union(&self.wanted, parts)
    }

    fn keys(
        &self,
        statement: &Statement,
        parameters: &[ScalarValue],
        most_rows: usize,
    ) -> Step<Option<Keys>> {
        let (table, node, path) = match &self.seed {
            Seed::Keys(path) => {
                return Ok(Some(
                    path.keys(parameters)?.iter().map(Vec::as_slice).collect(),
                ));
            }
            Seed::Index { table, node, path } => (table, &self.blend.nodes()[*node], path),
        };
        // Each row that is found here stands for a whole group.
        let (cursor, mut room) = (
            IndexCursor::new(path, parameters, Direction::Forward, None)?,
            most_rows / 64,
        );
        let parts = drain(statement, cursor, table, &node.columns, &mut room)?;
        let keys = parts
            .iter()
            .map(|part| IndexKeys::of(&part.columns))
            .collect::<Result<Vec<_>, _>>()?;
        Ok((room > 0).then(|| key_set(keys.iter().flat_map(IndexKeys::all_comparable))))
    }

    fn requests(
        &self,
        statement: &Statement,
        keys: &Keys,
        most_rows: usize,
    ) -> Step<Vec<(usize, GroupRequest)>> {
        if statement.locks_reads() {
            statement.lock(
                LockTarget::Table(self.blend.id()),
                LockMode::INTENTION_SHARED,
            )?;
        }
        let (cluster, catalog) = (
            statement.session.tables.needed_cluster()?,
            catalog_with(statement, &self.blend)?,
        );
        let heads = self
            .blend
            .nodes()
            .iter()
            .filter(|node| node.parent.is_none());
        let placed = heads
            .filter_map(|node| Some((catalog.table_by_id(node.table())?, node)))
            .find(|(table, _)| !table.is_replicated());
        let mut by_worker = BTreeMap::<_, Keys>::new();
        for key in keys.iter() {
            // A key that does not fit the columns' types has no rows.
            let worker = match placed {
                Some((table, node)) => cluster.worker_of_key(table, &node.columns, key),
                None => Some(cluster.any_worker(statement.session.id())),
            };
            worker
                .into_iter()
                .for_each(|worker| by_worker.entry(worker).or_default().push(key));
        }
        let request = |keys| GroupRequest {
            blend: self.blend.id(),
            keys,
            wanted: self.wanted.clone(),
            is_join: self.served.len() > 1,
            most_rows,
        };
        Ok(by_worker
            .into_iter()
            .map(|(worker, keys)| (worker, request(keys)))
            .collect())
    }
}

impl GroupRequest {
    /// On a worker.
    pub(crate) fn answer(&self, statement: &Statement) -> Step<Sent> {
        let blend = statement
            .catalog_to_read()?
            .blend_by_id(self.blend)
            .cloned()
            .ok_or_else(|| gone(statement))?;
        let found = read_here(
            statement,
            &blend,
            &self.keys,
            &self.wanted,
            self.is_join,
            self.most_rows,
        )?;
        let sent = |rows: Fetched| Ok::<_, Pause>((rows.ids, Columns::of(&rows.columns)?));
        found
            .map(|nodes| nodes.into_iter().map(sent).collect())
            .transpose()
    }
}

fn received(nodes: Vec<(Vec<RowId>, Columns)>) -> Result<Vec<Fetched>, Error> {
    nodes
        .into_iter()
        .map(|(ids, columns)| {
            Ok(Fetched {
                ids,
                columns: columns.arrays()?,
            })
        })
        .collect()
}

fn gone(statement: &Statement) -> Error {
    statement.conflict("a concurrent change to a blend")
}

fn catalog_with(statement: &Statement, blend: &Blend) -> Result<Arc<Catalog>, Error> {
    Some(statement.catalog_to_read()?)
        .filter(|catalog| catalog.blend_by_id(blend.id()).is_some())
        .ok_or_else(|| gone(statement))
}

/// `None` where the tables must be read instead.
fn view_of(
    statement: &Statement,
    blend: &Blend,
    keys: &Keys,
    is_join: bool,
) -> Step<Option<TableView>> {
    // A writer copies the latest rows, which its own snapshot may not see.
    let has_written = || {
        statement
            .transaction()
            .is_ok_and(|open| open.locker.holds(blend.id(), LockMode::INTENTION_EXCLUSIVE))
    };
    let snapshot = match statement.reading {
        // For one table, an index locks less.
        Reading::Locked if !is_join => None,
        Reading::Locked => {
            statement.lock(blend.lock_on_marks(), LockMode::SHARED)?;
            keys.iter()
                .try_for_each(|key| statement.lock(blend.lock_on(key), LockMode::SHARED))?;
            Some(statement.snapshot.renewed())
        }
        Reading::TransactionSnapshot if has_written() => None,
        _ => Some(statement.snapshot.clone()),
    };
    catalog_with(statement, blend)?;
    Ok(snapshot
        .map(|snapshot| snapshot.into_table(blend.id()))
        .transpose()?)
}

fn read_here(
    statement: &Statement,
    blend: &Blend,
    keys: &Keys,
    wanted: &[Vec<usize>],
    is_join: bool,
    most_rows: usize,
) -> Step<Option<Vec<Fetched>>> {
    let (view, mut room) = (view_of(statement, blend, keys, is_join)?, most_rows);
    let (mut groups, mut hits) = (Vec::with_capacity(keys.len()), 0);
    for key in keys.iter() {
        let mut room_in_tables = room;
        let mut look_up = |node: &Node, keys: &Keys, columns: &[usize]| {
            let catalog = catalog_with(statement, blend)?;
            let table = catalog
                .table_by_id(node.table())
                .ok_or_else(|| gone(statement))?;
            let cursor = IndexCursor::of_keys(
                table.index_on(&node.columns).ok_or_else(missing_index)?,
                node.columns.len(),
                keys,
            );
            drain(statement, cursor, table, columns, &mut room_in_tables)
        };
        let (rows, is_stored) = blend.group(view.as_ref(), key, wanted, &mut look_up)?;
        room = room.saturating_sub(rows.iter().map(|rows| rows.ids.len()).sum());
        if room == 0 || room_in_tables == 0 {
            return Ok(None);
        }
        hits += u64::from(is_stored);
        groups.push(rows);
    }
    blend.hits.fetch_add(hits, Relaxed);
    Ok(Some(blend.union(wanted, groups)?))
}

/// Takes what it reads out of `room`, and stops when that is used up.
fn drain(
    statement: &Statement,
    mut cursor: IndexCursor,
    table: &Arc<TableDefinition>,
    columns: &[usize],
    room: &mut usize,
) -> Step<Vec<Fetched>> {
    let mut parts = Vec::new();
    while !cursor.is_finished() && *room > 0 {
        statement.control.check()?;
        let part = cursor.next(statement, table, columns, VECTOR_ROWS.min(*room))?;
        *room = room.saturating_sub(part.ids.len());
        parts.push(part);
    }
    Ok(parts)
}
