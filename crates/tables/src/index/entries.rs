//! The entries of an index. A key is the row's values, followed by the row's id unless the values
//! alone are unique: in an index that is not unique, or when one of them is NULL.

use crate::tables::Tables;
use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;
use plaitdb_functions::{Error, SqlState, TextFormatter};
use plaitdb_storage::{
    KeySorter, Keys, MAX_KEY_BYTES, Morsel, MorselReader, RowId, Store, TableView, Vector,
};

use crate::catalog::{IndexDefinition, TableDefinition};
use crate::control::StatementControl;
use crate::error::SqlResult;

const MOST_ROW_ID_BYTES: usize = 9;

/// Some columns of a batch of rows, encoded.
pub(crate) struct IndexKeys {
    pub(crate) values: Keys,
    nulls: Option<NullBuffer>,
    /// The rows that a partial index has entries for.
    chosen: Option<BooleanArray>,
}

impl IndexKeys {
    pub(crate) fn of(parts: &[ArrayRef]) -> Result<Self, Error> {
        let add = |nulls: Option<NullBuffer>, part: &ArrayRef| {
            NullBuffer::union(nulls.as_ref(), part.nulls())
        };
        Ok(Self {
            values: Keys::encode(parts).sql()?,
            nulls: parts.iter().fold(None, add),
            chosen: None,
        })
    }

    /// For only the `chosen` rows, among which is no NULL.
    pub(super) fn only(self, chosen: BooleanArray) -> Self {
        let nulls = NullBuffer::union(
            self.nulls.as_ref(),
            Some(&NullBuffer::new(chosen.values().clone())),
        );
        Self {
            nulls,
            chosen: Some(chosen),
            ..self
        }
    }

    pub(crate) fn has_entry(&self, row: usize) -> bool {
        self.chosen.as_ref().is_none_or(|chosen| chosen.value(row))
    }

    pub(crate) fn differ(&self, other: &Self, row: usize) -> bool {
        self.has_entry(row) != other.has_entry(row) || self.values.get(row) != other.values.get(row)
    }

    pub(crate) fn of_rows(rows: &[ArrayRef], columns: &[usize]) -> Result<Self, Error> {
        Self::of(
            &columns
                .iter()
                .map(|column| rows[*column].clone())
                .collect::<Vec<_>>(),
        )
    }

    /// `None` if a value is NULL or the row has no entry, so that the key equals no other.
    pub(crate) fn comparable(&self, row: usize) -> Option<&[u8]> {
        let has_null = self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        (!has_null).then(|| self.values.get(row))
    }

    /// Writes the whole key of a row's entry.
    pub(crate) fn entry(&self, index: &IndexDefinition, row: usize, id: RowId, key: &mut Vec<u8>) {
        key.clear();
        key.extend_from_slice(self.values.get(row));
        if !index.is_unique() || self.comparable(row).is_none() {
            Keys::put_row(id, key);
        }
    }
}

impl IndexDefinition {
    pub(crate) fn check_length(&self, values: &[u8]) -> Result<(), Error> {
        let (length, limit) = (values.len(), MAX_KEY_BYTES - MOST_ROW_ID_BYTES);
        if length <= limit {
            return Ok(());
        }
        let message = format!(
            "a key of index \"{}\" takes {length} bytes, and the limit is {limit}",
            self.name
        );
        Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(message))
    }
}

/// Stands for a row in a sort. The order of places is that of the rows' ids.
#[derive(Clone, Copy)]
pub(crate) enum RowPlace {
    Existing(RowId),
    New(RowId),
    /// In a segment that has no ids yet. Below 2^61.
    Loaded(u64),
}

const LOADED: u64 = 1 << 63;
const NEEDS_ID: u64 = 2;
const EXISTED: u64 = 1;

/// Collects the new entries of one index.
pub(crate) struct EntrySorter(KeySorter);

impl EntrySorter {
    pub(crate) fn new(store: &Store, memory_bytes: usize) -> Self {
        Self(store.sorter(memory_bytes))
    }

    /// Of all the rows of a table.
    pub(crate) fn of_table(
        tables: &Tables,
        table: &TableDefinition,
        view: &TableView,
        index: &IndexDefinition,
        control: &StatementControl,
    ) -> Result<Self, Error> {
        let (sorter, inputs) = (
            Self::new(tables.store(), tables.limits.memory_bytes),
            index.inputs(),
        );
        for_each_vector(view, control, |vector| {
            let parts: Result<Vec<_>, _> =
                inputs.iter().map(|column| vector.column(*column)).collect();
            let ids = vector.row_ids();
            let places = ids.values().iter().map(|id| RowPlace::Existing(RowId(*id)));
            sorter.push(
                index,
                &table.keys_of_inputs(tables, index, &parts.sql()?)?,
                places.enumerate(),
            )
        })?;
        Ok(sorter)
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.len()
    }

    /// Adds the entries of some rows, each given by its position among `keys`, in order.
    pub(crate) fn push(
        &self,
        index: &IndexDefinition,
        keys: &IndexKeys,
        rows: impl Iterator<Item = (usize, RowPlace)>,
    ) -> Result<(), Error> {
        let (mut chosen, mut numbers) = (Keys::default(), Vec::new());
        for (row, place) in rows.filter(|(row, _)| keys.has_entry(*row)) {
            index.check_length(keys.values.get(row))?;
            chosen.push(keys.values.get(row));
            let needs_id = !index.is_unique() || keys.comparable(row).is_none();
            let number = match place {
                RowPlace::Existing(id) => id.0 << 2 | EXISTED,
                RowPlace::New(id) => id.0 << 2,
                RowPlace::Loaded(place) => LOADED | place << 2,
            };
            numbers.push(number | if needs_id { NEEDS_ID } else { 0 });
        }
        match numbers.is_empty() {
            true => Ok(()),
            false => self.0.push(&chosen, &numbers).sql(),
        }
    }

    /// Visits each entry's whole key, in order, with its row and whether that existed before.
    pub(crate) fn drain<E: From<Error>>(
        self,
        control: &StatementControl,
        loaded_id: impl Fn(u64) -> RowId,
        mut visit: impl FnMut(&[u8], RowId, bool) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut sorted, mut whole, mut count) = (self.0.finish().sql()?, Vec::new(), 0u64);
        while let Some((mut key, number)) = sorted.next().sql()? {
            let place = (number & !LOADED) >> 2;
            let row = if number & LOADED == 0 {
                RowId(place)
            } else {
                loaded_id(place)
            };
            if number & NEEDS_ID != 0 {
                whole.clear();
                whole.extend_from_slice(key);
                Keys::put_row(row, &mut whole);
                key = &whole;
            }
            visit(key, row, number & EXISTED != 0)?;
            count += 1;
            if count.is_multiple_of(4096) {
                control.check()?;
            }
        }
        Ok(())
    }
}

pub(crate) fn for_each_vector<E: From<Error>>(
    view: &TableView,
    control: &StatementControl,
    mut visit: impl FnMut(&mut Vector) -> Result<(), E>,
) -> Result<(), E> {
    for morsel in view.morsels().sql()? {
        let mut reader = morsel.open().sql()?;
        while let Some(mut vector) = reader.next_vector().sql()? {
            control.check()?;
            visit(&mut vector)?;
        }
    }
    Ok(())
}

/// As PostgreSQL writes it: `Key (a, b)=(1, x)`.
pub(crate) fn describe_key(
    table: &TableDefinition,
    columns: &[usize],
    key: &[u8],
) -> Result<String, Error> {
    let columns = columns.iter().map(|column| &table.columns()[*column]);
    let (names, types): (Vec<_>, Vec<_>) = columns
        .map(|column| (column.name.as_str(), column.sql_type.arrow()))
        .unzip();
    describe_values(&names, &types, key)
}

pub(super) fn describe_values(
    names: &[&str],
    types: &[DataType],
    key: &[u8],
) -> Result<String, Error> {
    let mut values = Vec::new();
    for value in Keys::decode(key, types).sql()? {
        values.push(
            TextFormatter::new(&value)?
                .text(0)?
                .unwrap_or_else(|| "null".to_owned()),
        );
    }
    Ok(format!(
        "Key ({})=({})",
        names.join(", "),
        values.join(", ")
    ))
}

/// Reads some columns of all rows, when asked.
pub(crate) struct RowReader {
    morsels: std::vec::IntoIter<Morsel>,
    reader: Option<MorselReader>,
    columns: Vec<usize>,
}

impl RowReader {
    pub(crate) fn new(view: &TableView, columns: Vec<usize>) -> Result<Self, Error> {
        Ok(Self {
            morsels: view.morsels().sql()?.into_iter(),
            reader: None,
            columns,
        })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Vec<ArrayRef>>, Error> {
        loop {
            if let Some(reader) = &mut self.reader
                && let Some(mut vector) = reader.next_vector().sql()?
            {
                return self
                    .columns
                    .iter()
                    .map(|column| vector.column(*column).sql())
                    .collect::<Result<_, _>>()
                    .map(Some);
            }
            let Some(morsel) = self.morsels.next() else {
                return Ok(None);
            };
            self.reader = Some(morsel.open().sql()?);
        }
    }
}
