//! Works on whole rows of map tables: joins them, sorts them, and reads them in a remembered order.

use std::collections::HashSet;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Datum, Direction, KeyRange, Keys, RowId, TableView};

use super::key::{Map, MapOrder, MapRef, Part, encoded};
use super::scan::SORTS_AT_ONCE;
use super::{MapFilter, MapScan};
use crate::catalog::TableDefinition;
use crate::error::SqlResult;
use crate::session::{Pause, Statement, Step};
use crate::sorting::{Feed, Sorted};
use crate::write::Writer;

/// The two kinds of entry in the tree of the order: from a position to a row, and a row alone.
const POSITION: u8 = 1;
const PLACED_ROW: u8 = 2;

/// How values compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueOrder {
    Bytes,
    /// What is no number comes after all numbers, by its bytes.
    Numbers,
}

impl ValueOrder {
    /// `None` if the value is no number.
    pub fn number_key(value: &[u8]) -> Option<Vec<u8>> {
        let text = str::from_utf8(value).ok()?.trim();
        let near = text
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())?;
        let mut key = encoded(Datum::Float64(near));
        // Large whole numbers differ by less than a float can tell.
        Keys::put(
            Datum::Integer(text.parse::<i128>().map_or(0, |exact| exact - near as i128)),
            &mut key,
        );
        Some(key)
    }

    /// No key is a prefix of another.
    fn key(self, value: &[u8], descends: bool) -> Vec<u8> {
        let (kind, mut key) = match (self == Self::Numbers)
            .then(|| Self::number_key(value))
            .flatten()
        {
            Some(key) => (0, key),
            None => (1, encoded(Datum::Bytes(value))),
        };
        key.iter_mut()
            .filter(|_| descends)
            .for_each(|byte| *byte = !*byte);
        key.insert(0, kind);
        key
    }
}

/// Sorts after the key of every value.
const NO_VALUE: &[u8] = &[2];

/// Collects each row's label under the key of its newest value. Maps must come by row, column and time.
struct Ranking {
    rows: Feed,
    row: Vec<u8>,
    key: Vec<u8>,
}

impl Ranking {
    fn new(writer: &Writer) -> Self {
        Self {
            rows: Feed::new(
                writer.store(),
                writer.tables().limits.memory_bytes / SORTS_AT_ONCE,
            ),
            row: Vec::new(),
            key: Vec::new(),
        }
    }

    fn note(&mut self, map: &MapRef, key: Option<Vec<u8>>) -> Result<(), Error> {
        if map.encoded[Part::Row as usize] != self.row {
            self.end_row()?;
            (self.row, self.key) = (map.encoded[Part::Row as usize].to_vec(), NO_VALUE.to_vec());
        }
        self.key = key.unwrap_or(std::mem::take(&mut self.key));
        Ok(())
    }

    fn end_row(&mut self) -> Result<(), Error> {
        if self.row.is_empty() {
            Ok(())
        } else {
            self.rows.push(&self.key, &[], &self.row)
        }
    }

    fn finish(mut self) -> Result<Sorted, Error> {
        self.end_row()?;
        self.rows.finish()
    }
}

/// `a:b` with `c` has the same label as `a` with `b:c`.
fn refuse_repeated_labels(mut labels: Sorted) -> Result<(), Error> {
    while let Some(label) = labels.peek().map(|parts| parts.first.to_vec()) {
        labels.advance()?;
        if labels.peek_with(&label).is_some() {
            let label = String::from_utf8_lossy(&Keys::bytes_of(&label)).into_owned();
            return Err(SqlState::UNIQUE_VIOLATION.error(format!(
                "two pairs of rows would both be labelled \"{label}\""
            )));
        }
    }
    Ok(())
}

impl Writer<'_> {
    fn ranked_rows(
        &self,
        table: &TableDefinition,
        column: &str,
        order: ValueOrder,
    ) -> Step<Sorted> {
        let (filter, mut ranking) = (
            MapFilter::default().fixed_to(Part::Column, &encoded(Datum::Bytes(column.as_bytes()))),
            Ranking::new(self),
        );
        let scan = self
            .statement
            .scan_maps(table, filter, Some(MapOrder::ROW_COLUMN_TIME))?;
        scan.visit(self.statement, |map| {
            ranking.note(&map, Some(order.key(map.value, false)))
        })?;
        Ok(ranking.finish()?)
    }

    fn whole_row(&self, table: &TableDefinition, row: &[u8]) -> Step<Vec<Map>> {
        let (scan, mut maps) = (
            self.statement
                .scan_maps(table, MapFilter::default().fixed_to(Part::Row, row), None)?,
            Vec::new(),
        );
        scan.visit(self.statement, |map| map.to_map().map(|map| maps.push(map)))?;
        Ok(maps)
    }

    /// Writes a row for each pair whose newest values in `column` are equal. Returns how many.
    pub fn join_map_rows(
        &mut self,
        [left, right]: [&TableDefinition; 2],
        out: &Arc<TableDefinition>,
        column: &str,
        order: ValueOrder,
    ) -> Step<u64> {
        let (mut lefts, mut rights, mut count) = (
            self.ranked_rows(left, column, order)?,
            self.ranked_rows(right, column, order)?,
            0,
        );
        let mut ambiguous = Feed::new(
            self.store(),
            self.tables().limits.memory_bytes / SORTS_AT_ONCE / 4,
        );
        while let Some(value) = lefts.peek().map(|parts| parts.first.to_vec()) {
            let mut partners = Keys::default();
            while let Some(parts) = rights.peek().filter(|parts| *parts.first <= *value) {
                if parts.first == value {
                    partners.push(parts.rest);
                }
                rights.advance()?;
            }
            while let Some(parts) = lefts.peek_with(&value) {
                let own = if partners.is_empty() {
                    Vec::new()
                } else {
                    self.whole_row(left, parts.rest)?
                };
                for partner in partners.iter() {
                    let label =
                        self.put_pair([&own, &self.whole_row(right, partner)?], out, column)?;
                    if label.matches(':').count() > 1 {
                        ambiguous.push(&encoded(Datum::Bytes(label.as_bytes())), &[], &[])?;
                    }
                    count += 1;
                }
                lefts.advance()?;
            }
        }
        refuse_repeated_labels(ambiguous.finish()?)?;
        Ok(count)
    }

    /// Returns the new row's label.
    fn put_pair(
        &mut self,
        sides: [&[Map]; 2],
        out: &Arc<TableDefinition>,
        joined: &str,
    ) -> Step<String> {
        let label = sides
            .map(|maps| maps.first().map_or("", |map| &map.row))
            .join(":");
        let names = sides.map(|maps| maps.iter().map(|map| &*map.column).collect::<HashSet<_>>());
        let is_renamed =
            |name: &str| name != joined && names.iter().all(|side| side.contains(name));
        for (maps, suffix) in sides.into_iter().zip(["_left", "_right"]) {
            for map in maps {
                let mut column = map.column.clone();
                if is_renamed(&column) {
                    column.push_str(suffix);
                    if !is_renamed(&column) && names.iter().any(|side| side.contains(&*column)) {
                        let message =
                            format!("row \"{label}\" would have two columns named \"{column}\"");
                        return Err(SqlState::DUPLICATE_COLUMN.error(message).into());
                    }
                }
                self.put_map(
                    out,
                    out.needed_map()?.options.layout,
                    [label.as_bytes(), column.as_bytes()],
                    map.timestamp,
                    map.value.as_bytes(),
                )?;
            }
        }
        Ok(label)
    }

    /// Copies all maps, and has `out` remember the order of the rows' newest values in `column`. Returns the number of rows.
    pub fn sort_map_rows(
        &mut self,
        table: &TableDefinition,
        out: &Arc<TableDefinition>,
        column: &str,
        order: ValueOrder,
        descends: bool,
    ) -> Step<u64> {
        let (statement, map, mut ranking) = (self.statement, out.needed_map()?, Ranking::new(self));
        statement
            .scan_maps(table, MapFilter::default(), Some(MapOrder::ROW_COLUMN_TIME))?
            .visit(statement, |found| {
                ranking.note(
                    &found,
                    (found.column() == column.as_bytes()).then(|| order.key(found.value, descends)),
                )?;
                self.put_map(
                    out,
                    map.options.layout,
                    [&found.row(), &found.column()],
                    found.timestamp(),
                    found.value,
                )
                .map_err(Pause::into_error)
            })?;
        let (mut rows, mut built, mut count) = (ranking.finish()?, self.store().build_index()?, 0);
        let mut placed = Feed::new(
            self.store(),
            self.tables().limits.memory_bytes / SORTS_AT_ONCE,
        );
        while let Some(parts) = rows.peek() {
            let mut key = vec![POSITION];
            Keys::put_row(RowId(count), &mut key);
            built.push_entry(&key, parts.rest)?;
            placed.push(&[PLACED_ROW], parts.rest, &[])?;
            count += 1;
            rows.advance()?;
        }
        let mut placed = placed.finish()?;
        while let Some(parts) = placed.peek() {
            built.push_entry(parts.both, &[])?;
            placed.advance()?;
        }
        self.work
            .storage
            .replace_index(out.id(), map.row_order(), built)?;
        Ok(count)
    }
}

impl Statement {
    /// By column and time within a row. Rows that have no place in the order follow, by their labels.
    pub fn visit_in_row_order(
        &self,
        table: &TableDefinition,
        filter: &MapFilter,
        mut visit: impl FnMut(MapRef) -> Result<(), Error>,
    ) -> Step<()> {
        let (view, tree) = (
            self.view_of_all(table, None)?,
            table.needed_map()?.row_order(),
        );
        let scan = |filter| {
            MapScan::new(
                &self.session.tables,
                table,
                TableView::clone(&view),
                filter,
                Some(MapOrder::ROW_COLUMN_TIME),
            )
        };
        let mut positions = KeyRange::starting_with(&[POSITION]);
        while !positions.is_empty() {
            let mut rows = Keys::default();
            view.entries_read(
                tree,
                &mut positions,
                Direction::Forward,
                1024,
                &mut |_, row| {
                    rows.push(row);
                    Ok(())
                },
            )?;
            for row in rows.iter().filter(|row| filter.passes(Part::Row, row)) {
                scan(filter.clone().fixed_to(Part::Row, row))?.visit(self, &mut visit)?;
            }
        }
        let (mut last, mut is_placed) = (Vec::new(), false);
        Ok(scan(filter.clone())?.visit(self, |map| {
            if map.encoded[Part::Row as usize] != last {
                last = map.encoded[Part::Row as usize].to_vec();
                is_placed = view
                    .entry(tree, &[&[PLACED_ROW][..], &last].concat())
                    .sql()?
                    .is_some();
            }
            if is_placed { Ok(()) } else { visit(map) }
        })?)
    }
}
