//! A map table in memory, written plainly.

use std::collections::{BTreeMap, BTreeSet};

use plaitdb::{Map, MapOrder};

pub const ORDERS: [MapOrder; 5] = [
    MapOrder::ROW_COLUMN_TIME,
    MapOrder::COLUMN_ROW_TIME,
    MapOrder::ROW_TIME,
    MapOrder::COLUMN_TIME,
    MapOrder::TIME,
];

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub versions: usize,
    pub cells: BTreeMap<(String, String), BTreeMap<i64, String>>,
}

impl Model {
    pub fn new(versions: usize) -> Self {
        Self {
            versions,
            cells: BTreeMap::new(),
        }
    }

    pub fn put(&mut self, map: &Map) {
        let cell = self
            .cells
            .entry((map.row.clone(), map.column.clone()))
            .or_default();
        cell.insert(map.timestamp, map.value.clone());
        if cell.len() > self.versions {
            cell.pop_first();
        }
    }

    pub fn delete(&mut self, is_gone: impl Fn(&Map) -> bool) -> u64 {
        let (gone, kept): (Vec<_>, Vec<_>) = self.maps().into_iter().partition(is_gone);
        self.cells.clear();
        kept.iter().for_each(|map| self.put(map));
        gone.len() as u64
    }

    pub fn maps(&self) -> Vec<Map> {
        self.cells
            .iter()
            .flat_map(|((row, column), cell)| {
                cell.iter()
                    .map(move |(time, value)| Map::new(row, column, *time, value))
            })
            .collect()
    }

    /// `order` is a position in [`ORDERS`].
    pub fn query(&self, order: usize, filters: &[Option<[String; 2]>; 3]) -> Vec<Map> {
        let mut maps = self.maps();
        maps.retain(|map| {
            [&map.row, &map.column, &map.value]
                .iter()
                .zip(filters)
                .all(|(text, filter)| {
                    filter
                        .as_ref()
                        .is_none_or(|[low, high]| low <= *text && *text <= high)
                })
        });
        maps.sort_by(|a, b| {
            let (rows, columns, times) = (
                a.row.cmp(&b.row),
                a.column.cmp(&b.column),
                a.timestamp.cmp(&b.timestamp),
            );
            [
                rows.then(columns).then(times),
                columns.then(rows).then(times),
                rows.then(times),
                columns.then(times),
                times,
            ][order]
        });
        maps
    }

    pub fn rows(&self) -> BTreeSet<&String> {
        self.cells.keys().map(|(row, _)| row).collect()
    }

    fn cell(&self, row: &str, column: &str) -> Option<&BTreeMap<i64, String>> {
        self.cells.get(&(row.to_owned(), column.to_owned()))
    }

    fn newest(&self, row: &str, column: &str) -> Option<&String> {
        self.cell(row, column)?.values().next_back()
    }

    pub fn sorted_rows(&self, column: &str, descends: bool) -> Vec<Map> {
        let mut maps = self.maps();
        maps.sort_by(
            |a, b| match (self.newest(&a.row, column), self.newest(&b.row, column)) {
                (Some(a), Some(b)) if descends => b.cmp(a),
                (Some(a), Some(b)) => a.cmp(b),
                (a, b) => a.is_none().cmp(&b.is_none()),
            },
        );
        maps
    }

    pub fn joined_with_itself(&self, column: &str) -> Self {
        let (mut out, maps) = (Self::new(self.versions), self.maps());
        for left in self.rows() {
            for right in self.rows().into_iter().filter(|right| {
                self.newest(left, column)
                    .is_some_and(|value| Some(value) == self.newest(right, column))
            }) {
                for (own, other, suffix) in [(left, right, "_left"), (right, left, "_right")] {
                    for map in maps.iter().filter(|map| map.row == *own) {
                        let suffix =
                            if map.column != column && self.cell(other, &map.column).is_some() {
                                suffix
                            } else {
                                ""
                            };
                        out.put(&Map::new(
                            format!("{left}:{right}"),
                            format!("{}{suffix}", map.column),
                            map.timestamp,
                            &map.value,
                        ));
                    }
                }
            }
        }
        out
    }
}
