//! Finds, adds and removes the versions of one cell, whichever layouts they are in.

use plaitdb_functions::Error;
use plaitdb_storage::{
    Datum, Direction, KeyRange, Keys, LockMode, LockTarget, RowId, TableId, TableView, VECTOR_ROWS,
};

use super::key::{CELL_PARTS, Encoded, Part, cut_value, encoded, join, malformed, parts_of};
use crate::catalog::{MapDefinition, MapLayout, TableDefinition};
use crate::error::SqlResult;
use crate::session::Step;
use crate::sorting::Feed;
use crate::write::Writer;

/// Those in whose trees a cell can be looked up. The first stands for the directory.
const SEARCHED: [MapLayout; 3] = [
    MapLayout::Unordered,
    MapLayout::ByRow,
    MapLayout::ByColumnAndRow,
];

pub(super) struct Version {
    pub time: i64,
    layout: MapLayout,
    /// What its entry in the directory has after the layout.
    place: Vec<u8>,
}

pub(super) struct Cell<'a> {
    pub table: TableId,
    pub map: &'a MapDefinition,
    /// The encodings of its labels.
    key: &'a [u8],
    row_length: usize,
}

pub(super) fn is_listed(layout: MapLayout) -> bool {
    !matches!(layout, MapLayout::ByRow | MapLayout::ByColumnAndRow)
}

pub(super) fn heap_place(row: RowId) -> Vec<u8> {
    let mut place = Vec::new();
    Keys::put_row(row, &mut place);
    place
}

impl<'a> Cell<'a> {
    pub(super) fn new(table: &'a TableDefinition, key: &'a [u8]) -> Result<Self, Error> {
        Ok(Self {
            table: table.id(),
            map: table.needed_map()?,
            key,
            row_length: Keys::split_bytes(key).ok_or_else(malformed)?.0.len(),
        })
    }

    pub(super) fn parts<'b>(&'b self, time: &'b [u8], value: &'b [u8]) -> Encoded<'b> {
        [
            &self.key[..self.row_length],
            &self.key[self.row_length..],
            time,
            value,
        ]
    }

    fn key_in(&self, parts: &[Part], time: &[u8], value: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.key.len() + 16);
        join(parts, &self.parts(time, value), &mut key);
        key
    }

    /// From the oldest.
    pub(super) fn versions(&self, view: &TableView) -> Result<Vec<Version>, Error> {
        let (mut versions, mut is_sound) = (Vec::new(), true);
        for searched in SEARCHED {
            let mut range = KeyRange::starting_with(&self.key_in(parts_of(searched), &[], &[]));
            while !range.is_empty() {
                let read = view.entries_read(
                    self.map.tree(searched),
                    &mut range,
                    Direction::Forward,
                    VECTOR_ROWS,
                    &mut |key, entry| {
                        let listed = || {
                            Some((
                                MapLayout::try_from(*entry.first()?).ok()?,
                                entry[1..].to_vec(),
                            ))
                        };
                        let found = if is_listed(searched) {
                            listed()
                        } else {
                            Some((searched, Vec::new()))
                        };
                        is_sound &= found.is_some();
                        versions.extend(found.map(|(layout, place)| Version {
                            time: Keys::integer_of(&key[self.key.len()..]),
                            layout,
                            place,
                        }));
                        Ok(())
                    },
                );
                read.sql()?;
            }
        }
        versions.sort_unstable_by_key(|version| version.time);
        if is_sound {
            Ok(versions)
        } else {
            Err(malformed())
        }
    }

    /// Whether another transaction has committed a change to this version since the view was taken.
    pub(super) fn has_changed(&self, view: &TableView, time: i64) -> Result<bool, Error> {
        let time = encoded(Datum::Integer(time.into()));
        SEARCHED.iter().try_fold(false, |has_changed, searched| {
            Ok(has_changed
                || view
                    .has_key_changed(
                        self.map.tree(*searched),
                        &self.key_in(parts_of(*searched), &time, &[]),
                    )
                    .sql()?)
        })
    }
}

impl Writer<'_> {
    /// Returns its latest versions. All layouts share the lock.
    pub(super) fn lock_cell(&self, cell: &Cell) -> Step<Vec<Version>> {
        self.lock(
            LockTarget::Key(cell.table, cell.map.tree(MapLayout::ByRow), cell.key),
            LockMode::EXCLUSIVE,
        )?;
        Ok(cell.versions(&self.latest(cell.table)?)?)
    }

    /// With `later`, the entry of the layout's own tree goes there.
    pub(super) fn add_version(
        &mut self,
        cell: &Cell,
        layout: MapLayout,
        time: i64,
        value: &[u8],
        later: &mut Option<Feed>,
    ) -> Step<()> {
        let (storage, encoded_time) =
            (&mut self.work.storage, encoded(Datum::Integer(time.into())));
        let place = if layout == MapLayout::Unordered {
            let [row, column, ..] = cell.parts(&[], &[]).map(Keys::bytes_of);
            heap_place(storage.insert_values(
                cell.table,
                &[
                    Datum::Bytes(&row),
                    Datum::Bytes(&column),
                    Datum::Integer(time.into()),
                    Datum::Bytes(value),
                ],
            )?)
        } else {
            let (prefix, rest) = if layout == MapLayout::ByRowAndValue {
                cut_value(value)
            } else {
                (Vec::new(), value)
            };
            let key = cell.key_in(parts_of(layout), &encoded_time, &prefix);
            match later {
                Some(entries) => entries.push(&key, &[], rest)?,
                None => storage.entry_put(cell.table, cell.map.tree(layout), &key, rest)?,
            }
            prefix
        };
        if is_listed(layout) {
            storage.entry_put(
                cell.table,
                cell.map.directory(),
                &cell.key_in(CELL_PARTS, &encoded_time, &[]),
                &[&[layout as u8][..], &place].concat(),
            )?;
        }
        Ok(())
    }

    pub(super) fn remove_version(
        &mut self,
        cell: &Cell,
        Version {
            time,
            layout,
            place,
        }: &Version,
    ) -> Step<()> {
        let (storage, time) = (
            &mut self.work.storage,
            encoded(Datum::Integer((*time).into())),
        );
        if *layout == MapLayout::Unordered {
            storage.delete(
                cell.table,
                &[Keys::take_row(place).ok_or_else(malformed)?.0],
            )?;
        } else {
            storage.index_delete(
                cell.table,
                cell.map.tree(*layout),
                &cell.key_in(parts_of(*layout), &time, place),
            )?;
        }
        if is_listed(*layout) {
            storage.index_delete(
                cell.table,
                cell.map.directory(),
                &cell.key_in(CELL_PARTS, &time, &[]),
            )?;
        }
        Ok(())
    }
}
