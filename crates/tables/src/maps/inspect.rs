//! Counts a map table's contents, and checks its layouts against each other.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{KeyRange, RowCounts, TableStats, TableView, TreeId};

use super::key::{MapOrder, Part};
use super::scan::SORTS_AT_ONCE;
use super::source::{Reading, Source, Walk};
use super::{MapFilter, MapScan};
use crate::catalog::{MapLayout, TableDefinition};
use crate::error::SqlResult;
use crate::session::{Statement, Step};
use crate::sorting::Feed;
use crate::tables::Tables;

/// Between them, their trees have each map once.
const COUNTED: [MapLayout; 3] = [
    MapLayout::Unordered,
    MapLayout::ByRow,
    MapLayout::ByColumnAndRow,
];
/// What a label takes in a set, besides its bytes.
const LABEL_OVERHEAD_BYTES: usize = 48;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MapCounts {
    pub maps: u64,
    pub rows: u64,
    pub columns: u64,
}

impl TableDefinition {
    /// The exact size of a table of any kind.
    pub fn count_in(&self, view: &TableView) -> Result<RowCounts, Error> {
        let mut counts = view.count().sql()?;
        let Some(map) = self.map() else {
            return Ok(counts);
        };
        let reading = Reading {
            view: view.clone(),
            map: *map,
            filter: MapFilter::default(),
        };
        counts.rows = 0;
        for layout in COUNTED {
            let mut walk = Walk::new(&reading, layout);
            let mut count = |_: [&[u8]; 4], _: &[u8]| {
                counts.rows += 1;
                Ok(())
            };
            while walk.step(&reading, &mut count)? {}
        }
        for tree in map.tree_ids {
            counts.bytes += view.index_bytes(TreeId(tree)).sql()?;
        }
        Ok(counts)
    }

    /// Estimates for a table of any kind. Of a map table's rows, the heap has only some.
    pub(crate) fn stats_in(&self, view: &TableView) -> Result<Arc<TableStats>, Error> {
        let Some(map) = self.map() else {
            return view.stats().sql();
        };
        let mut stats = TableStats::default();
        for layout in COUNTED {
            stats.rows += view
                .index_estimate(map.tree(layout), &KeyRange::default())
                .sql()?;
        }
        stats.heap_rows = stats.rows;
        Ok(Arc::new(stats))
    }
}

impl Statement {
    /// It reads each layout once, and sorts only the labels that it has not just met.
    pub fn count_maps(&self, table: &TableDefinition) -> Step<MapCounts> {
        let (tables, mut counts) = (&self.session.tables, MapCounts::default());
        let share = tables.limits.memory_bytes / SORTS_AT_ONCE;
        let (mut labels, mut recent, mut bytes) = (
            Feed::new(tables.store(), share),
            [HashSet::<Box<[u8]>>::new(), HashSet::new()],
            0,
        );
        self.scan_maps(table, MapFilter::default(), None)?
            .visit(self, |map| {
                counts.maps += 1;
                for part in [Part::Row, Part::Column] {
                    let label = map.encoded[part as usize];
                    if !recent[part as usize].contains(label) {
                        recent[part as usize].insert(label.into());
                        bytes += label.len() + LABEL_OVERHEAD_BYTES;
                        labels.push(&[part as u8], label, &[])?;
                    }
                }
                if bytes > share {
                    (recent, bytes) = Default::default();
                }
                Ok(())
            })?;
        let (mut labels, mut last) = (labels.finish()?, Vec::new());
        while let Some(label) = labels.peek() {
            if label.both != last {
                *(if label.first == [Part::Row as u8] {
                    &mut counts.rows
                } else {
                    &mut counts.columns
                }) += 1;
                label.both.clone_into(&mut last);
            }
            labels.advance()?;
        }
        Ok(counts)
    }
}

impl Tables {
    /// The layouts and the directory must have the same maps, each once, and no cell too many.
    pub(crate) fn check_maps(
        self: &Arc<Self>,
        view: &TableView,
        table: &TableDefinition,
    ) -> Result<(), Error> {
        let map = *table.needed_map()?;
        let fault = |problem: &str| {
            SqlState::DATA_CORRUPTED.error(format!("map table \"{}\" {problem}", table.name()))
        };
        let digest = |listed| {
            let reading = Reading {
                view: view.clone(),
                map,
                filter: MapFilter::default(),
            };
            let mut scan = MapScan::over(
                self,
                Source::all(&reading, listed),
                reading,
                Some(MapOrder::ROW_COLUMN_TIME),
            );
            let (mut hasher, mut last, mut versions) = (DefaultHasher::new(), (Vec::new(), 0), 0);
            while scan.step(&mut |found| {
                let next = (found.encoded[..2].concat(), found.timestamp());
                versions = if next.0 == last.0 { versions + 1 } else { 1 };
                if next == last || versions > map.options.versions {
                    return Err(fault("has too many versions of a cell"));
                }
                (&next, found.value).hash(&mut hasher);
                last = next;
                Ok(())
            })? {}
            Ok::<_, Error>(hasher.finish())
        };
        match digest([false; 6])? == digest([false, true, false, true, false, true])? {
            true => Ok(()),
            false => Err(fault("has other maps in its layouts than in its directory")),
        }
    }
}
