//! Reads the maps of all layouts. Those that have the wanted order are merged, and only the others sorted.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Builder, StringViewBuilder};
use plaitdb_functions::Error;
use plaitdb_storage::{Keys, LockMode, LockTarget, TableView};

use super::MapFilter;
use super::key::{MapOrder, MapRef, Part, Visitor, join, malformed, split};
use super::source::{Reading, Source};
use crate::catalog::{MapLayout, TableDefinition};
use crate::session::{Statement, Step};
use crate::sorting::{Feed, Sorted};
use crate::tables::Tables;

const SORTED_AT_ONCE: usize = 512;

/// A command may have this many sorts under way.
pub(super) const SORTS_AT_ONCE: usize = 3;

pub struct MapScan {
    tables: Arc<Tables>,
    reading: Reading,
    order: Option<MapOrder>,
    /// All sources, if no order is wanted.
    unordered: Vec<Source>,
    to_sort: Option<Feed>,
    runs: Vec<Run>,
}

enum Supply {
    Source(Source),
    Sorted(Sorted),
}

/// Maps in the wanted order, of which some are at hand.
struct Run {
    /// `None` once it has given all.
    supply: Option<Supply>,
    keys: Keys,
    values: Keys,
    next: usize,
}

impl Run {
    fn new(supply: Supply) -> Self {
        Self {
            supply: Some(supply),
            keys: Keys::default(),
            values: Keys::default(),
            next: 0,
        }
    }

    fn is_used_up(&self) -> bool {
        self.next == self.keys.len()
    }

    fn refill(&mut self, reading: &Reading, order: MapOrder) -> Result<(), Error> {
        let (mut keys, mut values, mut key) = (Keys::default(), Keys::default(), Vec::new());
        let has_more = match &mut self.supply {
            None => false,
            Some(Supply::Source(source)) => source.step(reading, &mut |map| {
                join(&order.0, &map.encoded, &mut key);
                keys.push(&key);
                values.push(map.value);
                Ok(())
            })?,
            Some(Supply::Sorted(sorted)) => {
                while let Some(parts) = sorted.peek().filter(|_| keys.len() < SORTED_AT_ONCE) {
                    keys.push(parts.first);
                    values.push(parts.rest);
                    sorted.advance()?;
                }
                sorted.peek().is_some()
            }
        };
        *self = Self {
            supply: self.supply.take().filter(|_| has_more),
            keys,
            values,
            next: 0,
        };
        Ok(())
    }
}

impl MapScan {
    pub(crate) fn new(
        tables: &Arc<Tables>,
        table: &TableDefinition,
        view: TableView,
        filter: MapFilter,
        order: Option<MapOrder>,
    ) -> Result<Self, Error> {
        let reading = Reading {
            view,
            map: *table.needed_map()?,
            filter,
        };
        Ok(Self::over(
            tables,
            Source::choose(&reading)?,
            reading,
            order,
        ))
    }

    pub(super) fn over(
        tables: &Arc<Tables>,
        mut unordered: Vec<Source>,
        reading: Reading,
        order: Option<MapOrder>,
    ) -> Self {
        let ordered = unordered.extract_if(.., |source| {
            order.is_some_and(|order| source.has_order(order, &reading.filter))
        });
        let runs = ordered
            .map(|source| Run::new(Supply::Source(source)))
            .collect();
        Self {
            tables: tables.clone(),
            reading,
            order,
            unordered,
            to_sort: None,
            runs,
        }
    }

    /// Does a little work, which may show no map. Returns false at the end.
    pub fn step(&mut self, visit: &mut Visitor) -> Result<bool, Error> {
        if let Some(source) = self.unordered.last_mut() {
            let mut key = Vec::new();
            let has_more = match self.order {
                None => source.step(&self.reading, visit)?,
                Some(order) => source.step(&self.reading, &mut |map| {
                    join(&order.0, &map.encoded, &mut key);
                    let new = || {
                        Feed::new(
                            self.tables.store(),
                            self.tables.limits.memory_bytes / SORTS_AT_ONCE,
                        )
                    };
                    self.to_sort
                        .get_or_insert_with(new)
                        .push(&key, &[], map.value)
                })?,
            };
            self.unordered.pop_if(|_| !has_more);
            return Ok(true);
        }
        let Some(order) = self.order else {
            return Ok(false);
        };
        if let Some(feed) = self.to_sort.take() {
            self.runs.push(Run::new(Supply::Sorted(feed.finish()?)));
        }
        if let [only] = &mut self.runs[..]
            && only.is_used_up()
            && let Some(Supply::Source(source)) = &mut only.supply
        {
            return source.step(&self.reading, visit);
        }
        self.runs
            .iter_mut()
            .filter(|run| run.is_used_up())
            .try_for_each(|run| run.refill(&self.reading, order))?;
        loop {
            self.runs
                .retain(|run| !run.is_used_up() || run.supply.is_some());
            if self.runs.iter().any(Run::is_used_up) {
                return Ok(true);
            }
            let Some(least) = self
                .runs
                .iter_mut()
                .min_by(|one, other| one.keys.get(one.next).cmp(other.keys.get(other.next)))
            else {
                return Ok(false);
            };
            visit(MapRef {
                encoded: split(&order.0, least.keys.get(least.next))?,
                value: least.values.get(least.next),
            })?;
            least.next += 1;
        }
    }

    /// Shows all that are left.
    pub fn visit(
        mut self,
        statement: &Statement,
        mut visit: impl FnMut(MapRef) -> Result<(), Error>,
    ) -> Result<(), Error> {
        while self.step(&mut visit)? {
            statement.control.check()?;
        }
        Ok(())
    }

    /// The table's four columns for about `enough` maps, or for fewer if they are rare, and whether more may follow.
    pub fn columns(&mut self, enough: usize) -> Result<(Vec<ArrayRef>, bool), Error> {
        let (mut texts, mut times) = (
            [(); 3].map(|()| StringViewBuilder::with_capacity(16)),
            Int64Builder::with_capacity(16),
        );
        let (mut has_more, mut steps) = (true, 0);
        while has_more && times.values_slice().len() < enough && steps < enough {
            has_more = self.step(&mut |map| {
                for (builder, bytes) in texts.iter_mut().zip([&map.row(), &map.column(), map.value])
                {
                    builder.try_append_value(str::from_utf8(bytes).map_err(|_| malformed())?)?;
                }
                times.append_value(map.timestamp());
                Ok(())
            })?;
            steps += 1;
        }
        let [rows, columns, values] =
            texts.map(|mut builder| Arc::new(builder.finish()) as ArrayRef);
        Ok((
            vec![rows, columns, Arc::new(times.finish()), values],
            has_more,
        ))
    }
}

impl Statement {
    /// Where reads are locked, it locks the cell, the range of rows or the table.
    pub fn scan_maps(
        &self,
        table: &TableDefinition,
        filter: MapFilter,
        order: Option<MapOrder>,
    ) -> Step<MapScan> {
        let view = match filter.ranges(Part::Row).filter(|_| self.locks_reads()) {
            None => self.view_of_all(table, None)?,
            Some(rows) => {
                let cells = table.needed_map()?.tree(MapLayout::ByRow);
                // Two statements that both upgraded later would deadlock.
                let mode = if self.targets().contains(&table.id()) {
                    LockMode::EXCLUSIVE
                } else {
                    LockMode::SHARED
                };
                match filter.fixed(Part::Row).zip(filter.fixed(Part::Column)) {
                    Some((row, column)) => self.lock(
                        LockTarget::Key(table.id(), cells, &[row, column].concat()),
                        mode,
                    )?,
                    None => rows.iter().try_for_each(|range| {
                        self.lock(
                            LockTarget::Keys(table.id(), cells, &range.low, range.high.as_deref()),
                            mode,
                        )
                    })?,
                }
                self.view(table, LockMode::INTENTION_SHARED)?
            }
        };
        Ok(MapScan::new(
            &self.session.tables,
            table,
            view,
            filter,
            order,
        )?)
    }
}
