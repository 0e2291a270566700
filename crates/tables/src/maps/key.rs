//! Maps, and the keys that they have in each order.

use std::borrow::Cow;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Datum, Keys};
use serde::{Deserialize, Serialize};

use crate::catalog::MapLayout;

/// That much of a value goes into a key of layout 5.
const VALUE_PREFIX_BYTES: usize = 64;
/// Of both labels, encoded. The rest of a key's length is for the time and a value's prefix.
const MOST_LABEL_BYTES: usize = 1900;

/// One version of a cell.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Map {
    /// The label of the cell's row.
    pub row: String,
    /// The label of the cell's column.
    pub column: String,
    /// Tells the cell's versions apart. The greatest is the newest.
    pub timestamp: i64,
    /// What the cell holds in this version.
    pub value: String,
}

impl Map {
    /// The version that the cell at `row` and `column` has at `timestamp`.
    pub fn new(
        row: impl Into<String>,
        column: impl Into<String>,
        timestamp: i64,
        value: impl Into<String>,
    ) -> Self {
        Self {
            row: row.into(),
            column: column.into(),
            timestamp,
            value: value.into(),
        }
    }

    /// The map that an entry of a layout's tree is.
    #[doc(hidden)]
    pub fn from_entry(layout: MapLayout, key: &[u8], rest: &[u8]) -> Result<Self, Error> {
        let encoded = split(parts_of(layout), key)?;
        let start = if layout == MapLayout::ByRowAndValue {
            Keys::bytes_of(encoded[Value as usize])
        } else {
            Cow::default()
        };
        MapRef {
            encoded,
            value: &[&start, rest].concat(),
        }
        .to_map()
    }
}

/// Its number is its column in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Part {
    Row,
    Column,
    Time,
    Value,
}

use Part::*;

pub(super) const CELL_PARTS: &[Part] = &[Row, Column, Time];

/// What the keys of a layout's tree are made of. Layout 1 has only the directory.
pub(super) fn parts_of(layout: MapLayout) -> &'static [Part] {
    match layout {
        MapLayout::Unordered | MapLayout::ByRow => CELL_PARTS,
        MapLayout::ByColumn => &[Column, Time, Row],
        MapLayout::ByColumnAndRow => &[Column, Row, Time],
        MapLayout::ByRowAndValue => &[Row, Value, Column, Time],
    }
}

/// The encoding of each part, by its number. Only a prefix of the value is encoded.
pub(super) type Encoded<'a> = [&'a [u8]; 4];

#[inline]
pub(super) fn split<'a>(parts: &[Part], mut key: &'a [u8]) -> Result<Encoded<'a>, Error> {
    let mut found = [&[][..]; 4];
    for part in parts {
        let taken = if *part == Time {
            Keys::split_integer(key)
        } else {
            Keys::split_bytes(key)
        };
        (found[*part as usize], key) = taken.ok_or_else(malformed)?;
    }
    if key.is_empty() {
        Ok(found)
    } else {
        Err(malformed())
    }
}

#[inline]
pub(super) fn join(parts: &[Part], encoded: &Encoded, key: &mut Vec<u8>) {
    key.clear();
    parts
        .iter()
        .for_each(|part| key.extend_from_slice(encoded[*part as usize]));
}

#[cold]
pub(super) fn malformed() -> Error {
    SqlState::DATA_CORRUPTED.error("an entry of a map table is malformed")
}

pub(super) fn encoded(value: Datum) -> Vec<u8> {
    let mut key = Vec::with_capacity(24);
    Keys::put(value, &mut key);
    key
}

/// The encoded prefix, and the rest.
pub(super) fn cut_value(value: &[u8]) -> (Vec<u8>, &[u8]) {
    let (prefix, rest) = value.split_at(value.len().min(VALUE_PREFIX_BYTES));
    (encoded(Datum::Bytes(prefix)), rest)
}

pub(super) fn put_cell(row: &[u8], column: &[u8], key: &mut Vec<u8>) -> Result<(), Error> {
    key.clear();
    [row, column]
        .into_iter()
        .for_each(|label| Keys::put(Datum::Bytes(label), key));
    if key.len() <= MOST_LABEL_BYTES {
        return Ok(());
    }
    let message = format!(
        "the two labels of a map take {} bytes, and the limit is {MOST_LABEL_BYTES}",
        key.len()
    );
    Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(message))
}

/// An ascending order of maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapOrder(pub(super) [Part; 3]);

impl MapOrder {
    /// By row, then by column, then from the oldest.
    pub const ROW_COLUMN_TIME: Self = Self([Row, Column, Time]);
    /// By column, then by row, then from the oldest.
    pub const COLUMN_ROW_TIME: Self = Self([Column, Row, Time]);
    /// By row, then from the oldest. Ties go by column.
    pub const ROW_TIME: Self = Self([Row, Time, Column]);
    /// By column, then from the oldest. Ties go by row.
    pub const COLUMN_TIME: Self = Self([Column, Time, Row]);
    /// From the oldest. Ties go by row, and then by column.
    pub const TIME: Self = Self([Time, Row, Column]);

    /// Their positions in the table.
    #[doc(hidden)]
    pub fn columns(self) -> [usize; 3] {
        self.0.map(|part| part as usize)
    }

    /// The order that begins with these of the table's columns, if none is the value.
    pub(super) fn starting_with(columns: &[usize]) -> Option<Self> {
        let named = columns
            .iter()
            .map(|column| CELL_PARTS.get(*column).copied())
            .collect::<Option<Vec<_>>>()?;
        let mut parts = [Row, Column, Time];
        parts.sort_by_key(|part| {
            named
                .iter()
                .position(|other| other == part)
                .unwrap_or(usize::MAX)
        });
        Some(Self(parts))
    }
}

/// A map that is being read.
#[derive(Clone, Copy)]
pub struct MapRef<'a> {
    pub(super) encoded: Encoded<'a>,
    pub value: &'a [u8],
}

impl<'a> MapRef<'a> {
    pub fn row(&self) -> Cow<'a, [u8]> {
        Keys::bytes_of(self.encoded[Row as usize])
    }

    pub fn column(&self) -> Cow<'a, [u8]> {
        Keys::bytes_of(self.encoded[Column as usize])
    }

    pub fn timestamp(&self) -> i64 {
        Keys::integer_of(self.encoded[Time as usize])
    }

    pub fn to_map(&self) -> Result<Map, Error> {
        let text =
            |bytes: Cow<[u8]>| String::from_utf8(bytes.into_owned()).map_err(|_| malformed());
        Ok(Map {
            row: text(self.row())?,
            column: text(self.column())?,
            timestamp: self.timestamp(),
            value: text(self.value.into())?,
        })
    }
}

pub(super) type Visitor<'v> = dyn FnMut(MapRef) -> Result<(), Error> + 'v;
