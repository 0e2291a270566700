//! Reads the tables of a SQLite file, all from one snapshot.
//!
//! A column there may hold anything, so its type follows from its values first, and only then from
//! its declaration.

use std::path::Path;
use std::sync::Arc;

use futures::StreamExt;
use parking_lot::Mutex;
use plaitdb::datafusion::arrow::array::{
    ArrayRef, BinaryViewBuilder, RecordBatch, StringViewBuilder,
};
use plaitdb::datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use plaitdb::internal::{CastContext, SqlType, cast_array};
use plaitdb::{Error, Result, SqlState};
use plaitdb_tables::run_blocking;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::Load;

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 16 << 20;

pub(super) struct Source {
    connection: Arc<Mutex<Connection>>,
    pub tables: Vec<String>,
}

fn failed(error: rusqlite::Error) -> Error {
    SqlState::BAD_COPY_FILE_FORMAT.error(format!("SQLite cannot read the file: {error}"))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A batch of one column's values: all as text, and all as bytes if any is a blob.
#[derive(Default)]
struct Values {
    texts: StringViewBuilder,
    bytes: BinaryViewBuilder,
    /// Whether there are NULLs, integers, floats, texts and blobs.
    has: [bool; 5],
    /// The most digits after the point.
    scale: usize,
    has_long_integer: bool,
}

impl Values {
    /// Returns its size.
    fn push(&mut self, value: ValueRef) -> usize {
        let (class, bytes) = match value {
            ValueRef::Null => (0, None),
            ValueRef::Integer(number) => {
                self.has_long_integer |= number.unsigned_abs() > 1 << 53;
                (1, Some(number.to_string().into_bytes()))
            }
            ValueRef::Real(number) => {
                let text = number.to_string();
                self.scale = self.scale.max(
                    text.split_once('.')
                        .map_or(0, |(_, fraction)| fraction.len()),
                );
                (2, Some(text.into_bytes()))
            }
            ValueRef::Text(text) if str::from_utf8(text).is_ok() => (3, Some(text.to_vec())),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => (4, Some(bytes.to_vec())),
        };
        self.has[class] = true;
        self.texts.append_option(
            bytes
                .as_deref()
                .and_then(|bytes| str::from_utf8(bytes).ok()),
        );
        self.bytes.append_option(bytes.as_deref());
        bytes.map_or(0, |bytes| bytes.len())
    }

    fn take_as(&mut self, sql_type: &SqlType) -> Result<ArrayRef> {
        match sql_type {
            SqlType::Bytea => Ok(Arc::new(self.bytes.finish_cloned())),
            _ => cast_array(
                &(Arc::new(self.texts.finish_cloned()) as ArrayRef),
                sql_type,
                CastContext::Assignment,
            ),
        }
    }
}

/// Shows the rows in batches, until `visit` returns false.
fn scan(
    connection: &Connection,
    query: &str,
    mut visit: impl FnMut(&mut [Values]) -> Result<bool>,
) -> Result<()> {
    let mut statement = connection.prepare(query).map_err(failed)?;
    let (width, mut rows) = (
        statement.column_count(),
        statement.query([]).map_err(failed)?,
    );
    loop {
        let (mut columns, mut count, mut bytes) =
            (Vec::from_iter((0..width).map(|_| Values::default())), 0, 0);
        while count < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(row) = rows.next().map_err(failed)?
        {
            for (position, values) in columns.iter_mut().enumerate() {
                bytes += values.push(row.get_ref(position).map_err(failed)?);
            }
            count += 1;
        }
        if count == 0 || !visit(&mut columns)? {
            return Ok(());
        }
    }
}

struct Column {
    name: String,
    declared: String,
    /// Its place in the primary key, from 1.
    key_position: u32,
    /// The types that still hold all its values, the best first.
    candidates: Vec<SqlType>,
    has_null: bool,
}

fn candidates_for(declared: &str) -> Vec<SqlType> {
    let (declared, times) = (
        declared.to_lowercase(),
        [SqlType::Timestamp(6), SqlType::TimestampTz(6)],
    );
    let says = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    let mut candidates = match declared.parse() {
        Ok(decimal @ SqlType::Decimal { .. }) => vec![decimal],
        _ if says(&["bool"]) => vec![SqlType::Boolean],
        _ if says(&["datetime", "timestamp"]) => times.to_vec(),
        _ if says(&["date"]) => [&[SqlType::Date], &times[..]].concat(),
        _ if says(&["char", "clob", "text"]) => vec![SqlType::Text],
        _ if says(&["blob"]) => vec![SqlType::Bytea],
        _ if says(&["real", "floa", "doub"]) => vec![SqlType::Double],
        _ => Vec::new(),
    };
    candidates.extend([
        SqlType::BigInt,
        SqlType::Double,
        SqlType::Text,
        SqlType::Bytea,
    ]);
    candidates
}

/// Whether the type holds the values with nothing lost.
fn holds(sql_type: &SqlType, values: &mut Values) -> bool {
    let [_, has_integer, has_float, has_text, has_blob] = values.has;
    let texts = values.texts.finish_cloned();
    let are_all = |test: fn(&str) -> bool| texts.iter().flatten().all(test);
    let has_zone = |text: &str| {
        text.get(11..)
            .is_some_and(|clock| clock.contains(['+', '-', 'Z']))
    };
    let is_plausible = match sql_type {
        SqlType::Bytea => return true,
        _ if has_blob => false,
        SqlType::Text => return true,
        SqlType::BigInt => !has_float && !has_text,
        SqlType::Double => !has_text && !values.has_long_integer,
        SqlType::Decimal { scale, .. } => !has_text && values.scale <= *scale as usize,
        SqlType::Boolean => are_all(|text| ["0", "1", "true", "false"].contains(&text)),
        _ if has_integer || has_float || !are_all(|text| text.get(4..5) == Some("-")) => false,
        SqlType::Date => are_all(|text| text.len() == 10),
        SqlType::Timestamp(_) => !texts.iter().flatten().any(has_zone),
        _ => true,
    };
    is_plausible && values.take_as(sql_type).is_ok()
}

fn survey(connection: &Connection, table: &str) -> Result<(String, Vec<Column>)> {
    let mut listing = connection
        .prepare("SELECT name, type, pk FROM pragma_table_xinfo(?) WHERE hidden <> 1")
        .map_err(failed)?;
    let columns = listing.query_map([table], |row| {
        let declared: String = row.get(1)?;
        Ok(Column {
            name: row.get(0)?,
            candidates: candidates_for(&declared),
            declared,
            key_position: row.get(2)?,
            has_null: false,
        })
    });
    let mut columns: Vec<Column> = columns.and_then(Iterator::collect).map_err(failed)?;
    let names: Vec<_> = columns.iter().map(|column| quoted(&column.name)).collect();
    let query = format!("SELECT {} FROM {}", names.join(", "), quoted(table));
    scan(connection, &query, |batch| {
        for (column, values) in columns.iter_mut().zip(batch) {
            column.has_null |= values.has[0];
            column
                .candidates
                .retain(|candidate| holds(candidate, values));
        }
        Ok(true)
    })?;
    Ok((query, columns))
}

impl Source {
    pub(super) async fn open(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        let open = move || {
            let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            connection.execute_batch("PRAGMA trusted_schema = off; BEGIN")?;
            let query = "SELECT name FROM pragma_table_list WHERE schema = 'main' AND type = 'table' AND name NOT LIKE 'sqlite^_%' ESCAPE '^' ORDER BY name";
            let tables = connection
                .prepare(query)?
                .query_map([], |row| row.get(0))?
                .collect::<Result<_, _>>()?;
            Ok(Self {
                connection: Arc::new(Mutex::new(connection)),
                tables,
            })
        };
        run_blocking(|| open().map_err(failed)).await
    }

    /// Also returns notes for the user.
    pub(super) async fn read(&mut self, table: &str) -> Result<(Load, Vec<String>)> {
        let (connection, table) = (self.connection.clone(), table.to_owned());
        let (query, columns) = run_blocking(move || survey(&connection.lock(), &table)).await?;
        let types: Vec<SqlType> = columns
            .iter()
            .map(|column| column.candidates.first().cloned().unwrap_or(SqlType::Bytea))
            .collect();
        let fields = columns.iter().zip(&types).map(|(column, sql_type)| {
            Field::new(column.name.to_lowercase(), sql_type.arrow(), true)
        });
        let schema: SchemaRef = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let mut key: Vec<usize> = (0..columns.len())
            .filter(|column| columns[*column].key_position > 0)
            .collect();
        key.sort_by_key(|column| columns[*column].key_position);

        let surprises = columns.iter().zip(&types).filter(|(column, sql_type)| {
            !column.declared.is_empty() && candidates_for(&column.declared)[0] != **sql_type
        });
        let mut notes: Vec<_> = surprises
            .map(|(column, sql_type)| {
                format!(
                    "column \"{}\" is {sql_type}, since not all its values are {}",
                    column.name, column.declared
                )
            })
            .collect();
        if key.iter().any(|column| columns[*column].has_null) {
            notes.push("the primary key is left out, since it holds NULL".to_owned());
            key.clear();
        }
        let ((sender, mut receiver), connection, named) = (
            tokio::sync::mpsc::channel(1),
            self.connection.clone(),
            schema.clone(),
        );
        tokio::task::spawn_blocking(move || {
            let scanned = scan(&connection.lock(), &query, |batch| {
                let columns = batch
                    .iter_mut()
                    .zip(&types)
                    .map(|(values, sql_type)| values.take_as(sql_type));
                let batch = RecordBatch::try_new(named.clone(), columns.collect::<Result<_>>()?)?;
                Ok(sender.blocking_send(Ok(Some(batch))).is_ok())
            });
            let _ = sender.blocking_send(scanned.map(|()| None));
        });
        let lost =
            || Err(SqlState::INTERNAL_ERROR.error("the reader of the SQLite file has stopped"));
        let batches = futures::stream::poll_fn(move |context| {
            receiver
                .poll_recv(context)
                .map(|sent| sent.unwrap_or_else(lost).transpose())
        });
        Ok((
            Load {
                schema,
                batches: batches.boxed(),
                key,
            },
            notes,
        ))
    }
}
