//! Counts what a blend holds, and compares it with its tables.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::datatypes::DataType;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{
    self as storage, Fetched, KeyRange, Keys, LockMode, LockTarget, Packs, RowId, RowWriter,
    TableId, TableView,
};
use serde::{Deserialize, Serialize};

use super::layout::MARK;
use crate::catalog::{Blend, Node};
use crate::error::SqlResult;
use crate::index::{IndexKeys, describe_key, for_each_vector};
use crate::session::{Pause, Step};
use crate::spread::protocol::Request;
use crate::tables::{Tables, run_blocking};
use crate::write::Writer;

/// A line of `plait.blends`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct BlendCounts {
    pub bytes: u64,
    pub groups: u64,
    pub copies: u64,
    /// In all its tables.
    pub table_rows: u64,
    pub suppressed_groups: u64,
    /// Join keys whose rows are not copied. A whole table counts as one.
    pub suppressed_keys: u64,
    pub hits: u64,
}

impl Blend {
    /// Shows each entry of a group as the group's key, its pack, and whether it is the first.
    fn visit_groups(
        &self,
        view: &TableView,
        mut visit: impl FnMut(&[u8], &[u8], bool) -> storage::Result<()>,
    ) -> Result<(), Error> {
        let root = &self.nodes()[0];
        // Another head may have wider types than the root.
        let widest = |column: &usize| match root.types
            [root.copied.partition_point(|other| other < column)]
        .arrow()
        {
            DataType::Int16 | DataType::Int32 => DataType::Int64,
            other => other,
        };
        let (types, mut group): (Vec<_>, _) =
            (root.columns.iter().map(widest).collect(), Vec::new());
        self.visit(
            view,
            KeyRange {
                low: vec![MARK + 1],
                high: None,
            },
            &mut |key, pack| {
                let is_first = group.is_empty() || !key.starts_with(&group);
                if is_first {
                    group =
                        Keys::encode(&Keys::decode(key, &types).map_err(|_| self.malformed())?)?
                            .get(0)
                            .to_vec();
                }
                visit(&group, pack, is_first)
            },
        )
    }

    fn counts(&self, snapshot: &storage::Snapshot) -> Result<BlendCounts, Error> {
        let view = snapshot.table(self.id()).sql()?;
        let mut counts = BlendCounts {
            bytes: view.index_bytes(self.tree()).sql()?,
            hits: self.hits.load(Relaxed),
            ..BlendCounts::default()
        };
        self.visit(&view, KeyRange::starting_with(&[MARK]), &mut |_, _| {
            counts.suppressed_keys += 1;
            Ok(())
        })?;
        self.visit_groups(&view, |_, pack, is_first| {
            counts.groups += u64::from(is_first);
            counts.copies += Packs::rows_in(pack) as u64;
            counts.suppressed_groups += u64::from(is_first && pack.is_empty());
            Ok(())
        })?;
        for table in self.tables() {
            counts.table_rows += snapshot
                .table(table)
                .and_then(|view| view.count())
                .sql()?
                .rows;
        }
        Ok(counts)
    }
}

impl Tables {
    /// It reads each blend whole.
    pub(crate) fn own_blend_counts(&self) -> Result<Vec<(TableId, BlendCounts)>, Error> {
        let snapshot = self.store().snapshot();
        let catalog = crate::Catalog::attached(snapshot.attachment().clone());
        catalog
            .blends()
            .map(|blend| Ok((blend.id(), blend.counts(&snapshot)?)))
            .collect()
    }

    /// Of the blends that have committed. On a cluster, those of each worker that is up.
    pub async fn blend_counts(self: &Arc<Self>) -> Result<Vec<(TableId, BlendCounts)>, Error> {
        let Some(cluster) = self.cluster() else {
            let tables = self.clone();
            return run_blocking(move || tables.own_blend_counts()).await;
        };
        Ok(cluster
            .ask_each::<Vec<_>>(Request::BlendCounts)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .collect())
    }
}

impl Writer<'_> {
    /// Each group must read the same from the blend as from the tables.
    pub(crate) fn check_blend(&self, blend: &Blend) -> Step<()> {
        blend
            .tables()
            .into_iter()
            .try_for_each(|table| self.lock(LockTarget::Table(table), LockMode::SHARED))?;
        let catalog = self.catalog();
        let (Some(root), Some(_)) = (
            catalog.table_by_id(blend.root()),
            catalog.blend_by_id(blend.id()),
        ) else {
            return Ok(());
        };
        let (view, groups) = (
            self.latest(blend.id())?,
            self.store().sorter(self.tables().limits.memory_bytes / 2),
        );
        let add = |keys: Keys| groups.push(&keys, &vec![0; keys.len()]);
        for head in blend.nodes().iter().filter(|node| node.parent.is_none()) {
            for_each_vector(
                &self.latest(head.table())?,
                &self.statement.control,
                |vector| {
                    let columns = head
                        .columns
                        .iter()
                        .map(|column| vector.column(*column))
                        .collect::<Result<Vec<_>, _>>()?;
                    Ok::<_, Pause>(add(IndexKeys::of(&columns)?.all_comparable().collect())?)
                },
            )?;
        }
        let mut stored = Keys::default();
        blend.visit_groups(&view, |group, _, is_first| {
            if is_first {
                stored.push(group);
            }
            if stored.len() == storage::VECTOR_ROWS {
                add(std::mem::take(&mut stored))
            } else {
                Ok(())
            }
        })?;
        add(stored)?;

        let wanted: Vec<_> = blend
            .nodes()
            .iter()
            .map(|node| node.copied.clone())
            .collect();
        let mut look_up = |node: &Node, keys: &Keys, columns: &[usize]| {
            let (view, ids) = self.rows_with_keys(
                self.work.storage.latest(),
                node.table(),
                &node.columns,
                keys,
                usize::MAX,
            )?;
            Ok(vec![view.fetch(&ids, columns)?])
        };
        let (mut groups, mut last) = (groups.finish()?, Vec::new());
        while let Some((group, _)) = groups.next()? {
            if group == last {
                continue;
            }
            group.clone_into(&mut last);
            if blend.is_suppressed(&view, group)? {
                continue;
            }
            let (found, expected) = (
                blend.group(Some(&view), group, &wanted, &mut look_up)?.0,
                blend.group(None, group, &wanted, &mut look_up)?.0,
            );
            for (number, node) in blend.nodes().iter().enumerate() {
                if comparable(blend, number, &found[number])?
                    != comparable(blend, number, &expected[number])?
                {
                    let table = catalog
                        .table_by_id(node.table())
                        .map(|table| table.name().to_string())
                        .unwrap_or_default();
                    let key = describe_key(root, &blend.nodes()[0].columns, group)
                        .unwrap_or_else(|_| "A key".to_owned());
                    let error = SqlState::DATA_CORRUPTED.error(format!(
                        "blend \"{}\" disagrees with table \"{table}\"",
                        blend.name()
                    ));
                    return Err(error
                        .with_detail(format!(
                            "{key} has other rows. Dropping the blend loses nothing."
                        ))
                        .into());
                }
            }
        }
        Ok(())
    }
}

fn comparable(blend: &Blend, node: usize, rows: &Fetched) -> Step<Vec<(RowId, Vec<u8>)>> {
    let encoder = RowWriter::new(&blend.schemas[node], &rows.columns)?;
    let mut encoded: Vec<_> = rows.ids.iter().map(|id| (*id, Vec::new())).collect();
    encoded
        .iter_mut()
        .enumerate()
        .for_each(|(row, (_, bytes))| encoder.append(row, bytes));
    encoded.sort_unstable();
    Ok(encoded)
}
