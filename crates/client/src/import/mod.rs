//! Loads files into new or existing tables. The files are read here, wherever the database is.

mod sqlite;

use std::sync::Arc;

use futures::stream::BoxStream;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::{Schema, SchemaRef};
use plaitdb::datafusion::common::TableReference;
use plaitdb::internal::{
    ColumnDefinition, Destination, FileRows, Files, Loading, SqlType, file_error, quote_identifier,
};
use plaitdb::{Outcome, Result, SqlState};
use plaitdb_formats::heapfile::parse_catalog;
use plaitdb_formats::{Compression, Effort, Format, ReadOptions, match_names};

use crate::Connection;

/// How to [`import`](Connection::import). Whatever is not set is detected.
#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    table: Option<String>,
    read: ReadOptions,
    threads: Option<usize>,
}

impl ImportOptions {
    /// Options that leave everything to be detected.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts all files into this table, named as in SQL. The default is a table for each file, named after it.
    #[must_use]
    pub fn table(self, name: impl Into<String>) -> Self {
        Self {
            table: Some(name.into()),
            ..self
        }
    }

    /// One of the options that `COPY … FROM` takes, such as `delimiter` or `date_order`.
    pub fn option(mut self, name: &str, value: &str) -> Result<Self> {
        self.read
            .set(name, value)
            .map_err(file_error)
            .map(|()| self)
    }

    /// How many convert text. The default is the number of cores.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self {
            threads: Some(threads.max(1)),
            ..self
        }
    }
}

/// What an import has done to one table.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Imported {
    /// As SQL names it.
    pub table: String,
    /// Those that were stored.
    pub rows: u64,
    /// Those that went to the rejects file.
    pub rejected_rows: u64,
    /// The declarations of its columns, if the table is new.
    pub created_columns: Option<Vec<String>>,
    /// What was detected, as sentences.
    pub notes: Vec<String>,
}

/// Rows on their way to a table.
struct Load {
    schema: SchemaRef,
    batches: BoxStream<'static, Result<RecordBatch>>,
    /// Positions of the columns of a primary key, for a new table.
    key: Vec<usize>,
}

fn is_local_file(pattern: &str) -> bool {
    !pattern.contains("://") && std::path::Path::new(pattern).is_file()
}

/// A name that needs no quotes, from the last part of a path that has no wildcard.
fn table_for(pattern: &str) -> Result<String> {
    let path = if pattern.starts_with("http") {
        pattern.split('?').next().unwrap_or_default()
    } else {
        pattern
    };
    let is_fixed = |part: &&str| {
        !part.is_empty() && (is_local_file(pattern) || !part.contains(['*', '?', '[']))
    };
    let name = Compression::of_name(path.rsplit('/').find(is_fixed).unwrap_or_default()).1;
    let stem = name
        .rsplit_once('.')
        .map_or(name, |(stem, _)| stem)
        .to_lowercase();
    let words: Vec<_> = stem
        .split(|next: char| !next.is_alphanumeric() && next != '_')
        .filter(|word| !word.is_empty())
        .collect();
    match words.is_empty() {
        true => Err(SqlState::INVALID_PARAMETER_VALUE
            .error(format!("\"{pattern}\" gives no name for a table"))
            .with_detail("name the table (--table)")),
        false => Ok(quote_identifier(&words.join("_"))),
    }
}

/// A name as SQL would read it or, where SQL could not, as it stands.
pub fn quoted_table(name: &str) -> String {
    let parts = TableReference::parse_str(name).to_vec();
    parts
        .iter()
        .map(|part| quote_identifier(part))
        .collect::<Vec<_>>()
        .join(".")
}

impl Connection {
    /// Loads all of `files` or nothing. Each is a path, a directory, a glob, a URL, or `-` for
    /// standard input. A table that is missing is created.
    pub async fn import(
        &mut self,
        files: &[impl AsRef<str>],
        options: &ImportOptions,
    ) -> Result<Vec<Imported>> {
        let mut groups: Vec<(Option<String>, Vec<String>)> = Vec::new();
        for pattern in files.iter().map(AsRef::as_ref) {
            let table = options
                .table
                .as_deref()
                .map(quoted_table)
                .or_else(|| table_for(pattern).ok());
            match groups
                .iter_mut()
                .find(|(known, _)| table.is_some() && *known == table)
            {
                Some((_, patterns)) => patterns.push(pattern.to_owned()),
                None => groups.push((table, vec![pattern.to_owned()])),
            }
        }
        if groups.len() > 1 && options.read.rejects.is_some() {
            return Err(
                SqlState::INVALID_PARAMETER_VALUE.error("a rejects file can serve only one table")
            );
        }
        let unit = self.begin_unit("").await?;
        let outcome = Box::pin(async {
            let mut imported = Vec::new();
            for (table, patterns) in groups {
                let files = Arc::new(Files::open(&patterns, &options.read).await?);
                match files.format() {
                    Format::Sqlite => imported.extend(self.import_sqlite(&files, options).await?),
                    Format::HeapCatalog => {
                        imported.extend(self.import_catalog(&files, options).await?)
                    }
                    _ => imported.push(
                        self.import_files(
                            table.map_or_else(|| table_for(&patterns[0]), Ok)?,
                            &files,
                            options,
                        )
                        .await?,
                    ),
                }
            }
            Ok(imported)
        });
        let outcome = outcome.await;
        self.end_unit(unit, outcome).await
    }

    /// `None` if there is no such table.
    async fn columns_of(&mut self, table: &str) -> Result<Option<Vec<ColumnDefinition>>> {
        let unit = self.begin_unit("").await?;
        let columns = self
            .run(&format!("SELECT * FROM {table} LIMIT 0"))
            .await
            .map(|outcome| match outcome {
                Outcome::Done(_) => Vec::new(),
                Outcome::Rows(rows) => {
                    let schema = rows.schema();
                    let described = rows.columns().into_iter().zip(schema.fields());
                    described
                        .map(|(column, field)| ColumnDefinition {
                            nullable: field.is_nullable(),
                            ..ColumnDefinition::new(column.name, column.sql_type)
                        })
                        .collect()
                }
            });
        match self.end_unit(unit, columns).await {
            Err(error) if error.sqlstate() == SqlState::UNDEFINED_TABLE => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// The start of a large file nearly always tells its types. If not, all of it is looked at.
    async fn import_files(
        &mut self,
        table: String,
        files: &Arc<Files>,
        options: &ImportOptions,
    ) -> Result<Imported> {
        let (columns, mut effort) = (self.columns_of(&table).await?, Effort::Start);
        let threads = options
            .threads
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        loop {
            let destination = columns.clone().map(|columns| Destination {
                columns,
                loading: Loading::Import,
            });
            let rows =
                FileRows::open(files.clone(), &options.read, destination, effort, threads).await?;
            let key = options
                .read
                .columns
                .as_ref()
                .map_or(Vec::new(), |columns| columns.key.clone());
            let (unit, load) = (
                self.begin_unit("").await?,
                Load {
                    schema: rows.schema().clone(),
                    batches: rows.stream(),
                    key,
                },
            );
            let stored = self.store(&table, columns.as_deref(), load).await;
            let may_be_misguess = |code: &str| {
                code.starts_with("22") && rows.text().is_some_and(|text| text.is_guess())
            };
            match self.end_unit(unit, stored).await {
                Err(error) if may_be_misguess(error.sqlstate().code()) => effort = Effort::All,
                outcome => {
                    let notes = rows.text().map_or(Vec::new(), |text| text.notes().to_vec());
                    return outcome.map(|imported| Imported {
                        notes,
                        rejected_rows: rows.rejected(),
                        ..imported
                    });
                }
            }
        }
    }

    async fn store(
        &mut self,
        table: &str,
        existing: Option<&[ColumnDefinition]>,
        Load {
            mut schema,
            batches,
            key,
        }: Load,
    ) -> Result<Imported> {
        let names: Vec<&str> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        let mut created_columns = None;
        if let Some(columns) = existing {
            let known: Vec<&str> = columns.iter().map(|column| column.name.as_str()).collect();
            let are_numbered = names.len() == known.len()
                && names
                    .iter()
                    .enumerate()
                    .all(|(position, name)| *name == format!("field{position}"));
            let found = match_names(&names, &known)
                .or_else(|| are_numbered.then(|| (0..known.len()).collect()))
                .ok_or_else(|| {
                    let unknown = names
                        .iter()
                        .find(|name| match_names(&[name], &known).is_none())
                        .or(names.last());
                    let error = SqlState::UNDEFINED_COLUMN.error(format!(
                        "{table} has no column \"{}\"",
                        unknown.unwrap_or(&"")
                    ));
                    error.with_detail(format!("its columns are {}", known.join(", ")))
                })?;
            let renamed = schema
                .fields()
                .iter()
                .zip(found)
                .map(|(field, column)| field.as_ref().clone().with_name(known[column]));
            schema = Arc::new(Schema::new(renamed.collect::<Vec<_>>()));
        } else {
            let declare = |field: &Arc<_>| Ok(SqlType::for_field(field)?.sql_name());
            let types = schema
                .fields()
                .iter()
                .map(declare)
                .collect::<Result<Vec<_>>>()?;
            let declared: Vec<_> = names
                .iter()
                .zip(types)
                .map(|(name, sql_type)| format!("{} {sql_type}", quote_identifier(name)))
                .collect();
            let key: Vec<_> = key
                .iter()
                .map(|column| quote_identifier(names[*column]))
                .collect();
            let key = if key.is_empty() {
                String::new()
            } else {
                format!(", PRIMARY KEY ({})", key.join(", "))
            };
            self.run(&format!(
                "CREATE TABLE {table} ({}{key})",
                declared.join(", ")
            ))
            .await?;
            created_columns = Some(declared);
        }
        let named = schema.clone();
        let batches = futures::StreamExt::map(batches, move |batch| {
            Ok(RecordBatch::try_new(named.clone(), batch?.into_parts().1)?)
        });
        let rows = self.append(table, schema, batches).await?;
        Ok(Imported {
            table: table.to_owned(),
            rows,
            created_columns,
            ..Imported::default()
        })
    }

    async fn import_sqlite(
        &mut self,
        files: &Files,
        options: &ImportOptions,
    ) -> Result<Vec<Imported>> {
        let mut imported = Vec::new();
        for (input, path) in files.inputs() {
            let in_file =
                |error: plaitdb::Error| error.in_context(format_args!("\"{}\"", input.name));
            let mut source = sqlite::Source::open(path).await.map_err(in_file)?;
            for (name, table) in chosen(source.tables.clone(), options, &input.name)? {
                let (columns, (load, notes)) = (
                    self.columns_of(&table).await?,
                    source.read(&name).await.map_err(in_file)?,
                );
                let stored = self.store(&table, columns.as_deref(), load).await;
                imported.push(Imported {
                    notes,
                    ..stored
                        .map_err(|error| in_file(error.in_context(format_args!("table {table}"))))?
                });
            }
        }
        Ok(imported)
    }

    /// A table whose file is missing is passed over with a note, as catalogs often list such.
    async fn import_catalog(
        &mut self,
        files: &Files,
        options: &ImportOptions,
    ) -> Result<Vec<Imported>> {
        let (mut imported, mut missing) = (Vec::<Imported>::new(), Vec::new());
        for (input, _) in files.inputs() {
            let text = input.head(16 << 20).map_err(file_error)?;
            let tables = parse_catalog(&String::from_utf8_lossy(&text))
                .map_err(|error| file_error(error.in_file(&input.name)))?;
            let directory = &input.name[..input.name.rfind('/').map_or(0, |at| at + 1)];
            for (name, table) in chosen(
                tables.iter().map(|(name, _)| name.clone()).collect(),
                options,
                &input.name,
            )? {
                let mut options = options.clone();
                options.read.format = Some(Format::HeapFile);
                options.read.columns = tables
                    .iter()
                    .find(|(own, _)| *own == name)
                    .map(|(_, columns)| columns.clone());
                let mut found = None;
                for file in [name.clone(), name.to_lowercase()]
                    .into_iter()
                    .filter(|_| !name.contains(['/', '*', '?', '[']))
                {
                    match Files::open(&[format!("{directory}{file}.dat")], &options.read).await {
                        Err(error) if error.sqlstate() == SqlState::UNDEFINED_FILE => {}
                        opened => found = found.or(Some(opened?)),
                    }
                }
                match found {
                    Some(files) => {
                        imported.push(self.import_files(table, &Arc::new(files), &options).await?)
                    }
                    None => missing.push(format!(
                        "\"{directory}{name}.dat\" does not exist, so table {table} is NOT imported"
                    )),
                }
            }
        }
        let nothing = || {
            SqlState::UNDEFINED_FILE
                .error("none of the catalog's files exists")
                .with_detail(missing.join("; "))
        };
        imported
            .last_mut()
            .ok_or_else(nothing)?
            .notes
            .extend(missing.iter().cloned());
        Ok(imported)
    }
}

/// Of a file's several tables, all or the one that the options name, each with its name in SQL.
fn chosen(
    names: Vec<String>,
    options: &ImportOptions,
    file: &str,
) -> Result<Vec<(String, String)>> {
    let in_sql = |name: &String| (name.clone(), quote_identifier(&name.to_lowercase()));
    let Some(table) = &options.table else {
        return Ok(names.iter().map(in_sql).collect());
    };
    let wanted = TableReference::parse_str(table);
    match names
        .iter()
        .find(|name| names.len() == 1 || name.eq_ignore_ascii_case(wanted.table()))
    {
        Some(name) => Ok(vec![(name.clone(), quoted_table(table))]),
        None => Err(SqlState::UNDEFINED_TABLE
            .error(format!("\"{file}\" has no table {table}"))
            .with_detail(format!("it has: {}", names.join(", ")))),
    }
}
