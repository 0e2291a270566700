//! What a coordinator knows of its tables' contents, to plan with.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use parking_lot::Mutex;
use plaitdb_functions::Error;
use plaitdb_storage::{ColumnStats, TableId, TableStats};

use super::Cluster;
use super::protocol::{Columns, Request};
use crate::catalog::TableDefinition;

/// As many as one machine takes. Each query tries its filters on them.
const SAMPLE_ROWS: usize = 2048;
/// A profile is renewed once one row in this many has changed.
const STALE_SHARE: u64 = 10;
/// Or after this long while rows are in the heap, since workers freeze them without saying so.
const HEAP_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(crate) struct Profile {
    pub stats: Arc<TableStats>,
    /// For each column, or empty.
    pub sample: Vec<ArrayRef>,
}

struct Kept {
    profile: Arc<Profile>,
    shape: u64,
    made: Instant,
    changes: u64,
}

#[derive(Default)]
pub(super) struct Profiles(Mutex<BTreeMap<TableId, Kept>>);

impl Profiles {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    pub(super) fn note_changes(&self, changes: BTreeMap<TableId, u64>) {
        let mut all = self.0.lock();
        for (table, rows) in changes {
            let Some(kept) = all.get_mut(&table) else {
                continue;
            };
            kept.changes = kept.changes.saturating_add(rows);
            if kept.changes > kept.profile.stats.rows / STALE_SHARE {
                all.remove(&table);
            }
        }
    }
}

impl Cluster {
    pub(crate) fn known_profile(&self, table: &TableDefinition) -> Option<Arc<Profile>> {
        let all = self.profiles.0.lock();
        let kept = all
            .get(&table.id())
            .filter(|kept| kept.shape == table.stored.shape)?;
        (kept.profile.stats.heap_rows == 0 || kept.made.elapsed() < HEAP_LIFETIME)
            .then(|| kept.profile.clone())
    }

    /// Workers that are down are left out: the statement may not need them.
    pub(crate) async fn profile(self: &Arc<Self>, table: &TableDefinition) -> Arc<Profile> {
        if let Some(known) = self.known_profile(table) {
            return known;
        }
        let owners = self.owners(table).len();
        let request = Request::Profile {
            table: table.id(),
            sample_rows: SAMPLE_ROWS / owners,
        };
        let parts: Vec<(TableStats, Columns)> = self
            .ask_each(request)
            .await
            .into_iter()
            .flatten()
            .take(owners)
            .collect();
        let profile = Arc::new(Profile {
            stats: Arc::new(merged_stats(&parts)),
            sample: merged_sample(&parts, table).unwrap_or_default(),
        });
        if parts.len() == owners {
            let kept = Kept {
                profile: profile.clone(),
                shape: table.stored.shape,
                made: Instant::now(),
                changes: 0,
            };
            self.profiles.0.lock().insert(table.id(), kept);
        }
        profile
    }
}

fn merged_stats(parts: &[(TableStats, Columns)]) -> TableStats {
    let mut merged = TableStats::default();
    for (stats, _) in parts {
        merged.rows += stats.rows;
        merged.heap_rows += stats.heap_rows;
        merged.segments += stats.segments;
    }
    for column in 0..parts
        .iter()
        .map(|(stats, _)| stats.columns.len())
        .max()
        .unwrap_or(0)
    {
        let frozen = parts.iter().filter_map(|(stats, _)| {
            Some((
                stats.columns.get(column)?,
                stats.rows.saturating_sub(stats.heap_rows),
            ))
        });
        merged.columns.push(ColumnStats::merge(frozen));
    }
    merged
}

fn merged_sample(
    parts: &[(TableStats, Columns)],
    table: &TableDefinition,
) -> Result<Vec<ArrayRef>, Error> {
    let mut samples = parts
        .iter()
        .map(|(_, sample)| sample.arrays())
        .collect::<Result<Vec<_>, _>>()?;
    samples.retain(|sample| sample.len() == table.columns().len());
    let column = |column: usize| {
        concat(
            &samples
                .iter()
                .map(|sample| sample[column].as_ref())
                .collect::<Vec<_>>(),
        )
    };
    Ok((0..table.columns().len())
        .map(column)
        .collect::<Result<_, _>>()?)
}
