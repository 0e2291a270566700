//! Reads the maps of one layout that pass a filter, a few at a time.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::Int64Type;
use plaitdb_functions::Error;
use plaitdb_storage::{Datum, Direction, KeyRange, Keys, TableView, TreeId};

use super::MapFilter;
use super::key::{
    CELL_PARTS, Encoded, MapOrder, MapRef, Part, Visitor, join, malformed, parts_of, split,
};
use crate::catalog::{MapDefinition, MapLayout};
use crate::error::SqlResult;
use crate::index::RowReader;

/// A read after a skip is this short, so that it stays near its leaf.
const FEWEST_ENTRIES: usize = 16;
const MOST_ENTRIES: usize = 512;
/// Looking a map up costs about as much as passing over this many in the heap.
const LOOKUP_COST: u64 = 10;

/// What all sources of a scan share.
pub(super) struct Reading {
    pub view: TableView,
    pub map: MapDefinition,
    pub filter: MapFilter,
}

/// Passes through a tree, and skips ahead over keys that a later part rules out.
pub(super) struct Walk {
    tree: TreeId,
    parts: &'static [Part],
    rest: KeyRange,
    /// That many leading parts pass in any key of the range.
    settled: usize,
    /// After a read that has passed over keys.
    shortest: usize,
    limit: usize,
}

impl Walk {
    pub(super) fn new(reading: &Reading, layout: MapLayout) -> Self {
        let (parts, filter) = (parts_of(layout), &reading.filter);
        let settled = parts
            .iter()
            .take_while(|part| filter.fixed(**part).is_some())
            .count();
        let may_skip = parts[settled..]
            .iter()
            .any(|part| filter.ranges(*part).is_some());
        let shortest = if settled > 0 && !may_skip {
            MOST_ENTRIES
        } else {
            FEWEST_ENTRIES
        };
        Self {
            tree: reading.map.tree(layout),
            parts,
            rest: reading.filter.span(parts),
            settled,
            shortest,
            limit: shortest,
        }
    }

    /// Returns false at the end.
    pub(super) fn step(
        &mut self,
        reading: &Reading,
        visit: &mut impl FnMut(Encoded, &[u8]) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        let (mut outcome, mut last_failure, mut failed_key, mut passed) =
            (Ok(()), None, Vec::new(), 0);
        let mut look = |key: &[u8], value: &[u8]| {
            let encoded = split(self.parts, key)?;
            last_failure = reading
                .filter
                .first_failure(&self.parts[self.settled..], &encoded)
                .map(|failure| self.settled + failure);
            if last_failure.is_some() {
                key.clone_into(&mut failed_key);
                return Ok(());
            }
            passed += 1;
            visit(encoded, value)
        };
        let read = reading.view.entries_read(
            self.tree,
            &mut self.rest,
            Direction::Forward,
            self.limit,
            &mut |key, value| {
                if outcome.is_ok() {
                    outcome = look(key, value);
                }
                Ok(())
            },
        );
        read.sql().and(outcome)?;
        self.limit = if passed * 2 >= self.limit {
            MOST_ENTRIES.min(self.limit * 4)
        } else {
            self.shortest
        };
        if let Some(failure) = last_failure.filter(|_| !self.rest.is_empty()) {
            match reading
                .filter
                .skip_from(self.parts, &split(self.parts, &failed_key)?, failure)
            {
                Some(next) => self.rest.low = next.max(std::mem::take(&mut self.rest.low)),
                None => return Ok(false),
            }
        }
        Ok(!self.rest.is_empty())
    }
}

pub(super) enum Source {
    Tree(MapLayout, Walk),
    /// For the layouts that are true, by their numbers.
    Directory([bool; 6], Walk),
    /// Once it has been opened.
    Heap(Option<Box<RowReader>>),
}

impl Source {
    /// The best way into each layout that has maps.
    pub(super) fn choose(reading: &Reading) -> Result<Vec<Self>, Error> {
        use MapLayout::*;
        let (filter, view, directory) = (&reading.filter, &reading.view, reading.map.directory());
        let is_empty = |layout| view.is_index_empty(reading.map.tree(layout)).sql();
        if is_empty(Unordered)? {
            // Without entries in the directory, only the layouts that it does not list can have any.
            let mut sources = Vec::with_capacity(2);
            for layout in [ByRow, ByColumnAndRow] {
                if !is_empty(layout)? {
                    sources.push(Self::Tree(layout, Walk::new(reading, layout)));
                }
            }
            return Ok(sources);
        }
        let (has_row, has_column) = (filter.has_one_row(), filter.fixed(Part::Column).is_some());
        let are_rows_few = || {
            let count = |range: &KeyRange| view.index_estimate(directory, range).sql();
            Ok::<_, Error>(
                filter.ranges(Part::Row).is_some()
                    && count(&filter.span(CELL_PARTS))? * LOOKUP_COST
                        < count(&KeyRange::default())?,
            )
        };
        let are_rows_few = has_row || are_rows_few()?;
        let mut listed = [false; 6];
        listed[Unordered as usize] = are_rows_few;
        listed[ByColumn as usize] =
            has_row || (are_rows_few && filter.ranges(Part::Column).is_none());
        listed[ByRowAndValue as usize] =
            has_row && has_column && filter.ranges(Part::Value).is_none();
        Ok(Self::all(reading, listed))
    }

    /// The layouts that are `listed` are reached through the directory.
    pub(super) fn all(reading: &Reading, listed: [bool; 6]) -> Vec<Self> {
        use MapLayout::*;
        let direct = [ByRow, ByColumn, ByColumnAndRow, ByRowAndValue]
            .into_iter()
            .filter(|layout| !listed[*layout as usize]);
        let mut sources = Vec::with_capacity(5);
        sources.extend(direct.map(|layout| Self::Tree(layout, Walk::new(reading, layout))));
        sources.extend((!listed[Unordered as usize]).then_some(Self::Heap(None)));
        sources.extend(
            listed
                .contains(&true)
                .then(|| Self::Directory(listed, Walk::new(reading, Unordered))),
        );
        sources
    }

    /// Whether its maps come in that order.
    pub(super) fn has_order(&self, order: MapOrder, filter: &MapFilter) -> bool {
        let varies = |part: &&Part| filter.fixed(**part).is_none();
        match self {
            Self::Tree(_, walk) | Self::Directory(_, walk) => walk
                .parts
                .iter()
                .filter(varies)
                .eq(order.0.iter().filter(varies)),
            Self::Heap(_) => false,
        }
    }

    /// Returns false at the end.
    pub(super) fn step(&mut self, reading: &Reading, visit: &mut Visitor) -> Result<bool, Error> {
        let mut offer = |encoded: Encoded, value: &[u8]| match reading.filter.passes_value(value) {
            true => visit(MapRef { encoded, value }),
            false => Ok(()),
        };
        match self {
            Self::Tree(MapLayout::ByRowAndValue, walk) => {
                walk.step(reading, &mut |encoded, rest| {
                    offer(
                        encoded,
                        &[&Keys::bytes_of(encoded[Part::Value as usize]), rest].concat(),
                    )
                })
            }
            Self::Tree(_, walk) => walk.step(reading, &mut offer),
            Self::Directory(listed, walk) => walk.step(reading, &mut |encoded, entry| {
                let (layout, place) = entry.split_first().ok_or_else(malformed)?;
                match listed.get(usize::from(*layout)) {
                    Some(true) => offer(
                        encoded,
                        &look_up(reading, MapLayout::try_from(*layout)?, encoded, place)?,
                    ),
                    _ => Ok(()),
                }
            }),
            Self::Heap(reader) => {
                let reader = match reader {
                    Some(reader) => reader,
                    none => none.insert(Box::new(RowReader::new(&reading.view, vec![0, 1, 2, 3])?)),
                };
                let Some(rows) = reader.next()? else {
                    return Ok(false);
                };
                visit_rows(&rows, |encoded, value| {
                    match reading.filter.first_failure(CELL_PARTS, &encoded) {
                        None => offer(encoded, value),
                        Some(_) => Ok(()),
                    }
                })?;
                Ok(true)
            }
        }
    }
}

/// The value of a map that the directory lists.
fn look_up<'a>(
    reading: &Reading,
    layout: MapLayout,
    mut encoded: Encoded<'a>,
    place: &'a [u8],
) -> Result<Vec<u8>, Error> {
    if layout == MapLayout::Unordered {
        let found = reading
            .view
            .fetch(
                &[Keys::take_row(place).ok_or_else(malformed)?.0],
                &[Part::Value as usize],
            )
            .sql()?;
        return found.columns[0]
            .as_string_view()
            .bytes_iter()
            .next()
            .map(<[u8]>::to_vec)
            .ok_or_else(malformed);
    }
    let mut key = Vec::new();
    encoded[Part::Value as usize] = place;
    join(parts_of(layout), &encoded, &mut key);
    let rest = reading
        .view
        .entry(reading.map.tree(layout), &key)
        .sql()?
        .ok_or_else(malformed)?;
    Ok(if place.is_empty() {
        rest
    } else {
        [&Keys::bytes_of(place), &rest[..]].concat()
    })
}

/// The columns are a map table's, with no NULL.
fn visit_rows(
    columns: &[ArrayRef],
    mut visit: impl FnMut(Encoded, &[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let ([rows, labels, values], times) = (
        [0, 1, 3].map(|column| columns[column].as_string_view()),
        columns[2].as_primitive::<Int64Type>(),
    );
    let mut parts = [Vec::new(), Vec::new(), Vec::new()];
    for (at, time) in times.values().iter().enumerate() {
        let data = [
            Datum::Bytes(rows.value(at).as_bytes()),
            Datum::Bytes(labels.value(at).as_bytes()),
            Datum::Integer((*time).into()),
        ];
        for (part, datum) in parts.iter_mut().zip(data) {
            part.clear();
            Keys::put(datum, part);
        }
        visit(
            [&parts[0], &parts[1], &parts[2], &[]],
            values.value(at).as_bytes(),
        )?;
    }
    Ok(())
}
