//! The rows of files, in their order. Blocks of text are converted on all cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use plaitdb_formats::{
    Converted, Effort, ErrorKind, Format, JSON_MARK, ReadOptions, Request, Target, TargetColumn,
    TextTable, match_names,
};
use plaitdb_functions::{CastContext, SqlType, cast_array, is_json};
use plaitdb_tables::{ColumnDefinition, rows_of, run_blocking};

use super::rejects::Rejects;
use super::{Files, Location, batches, file_error};
use crate::{Error, Result, SqlState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loading {
    Import,
    Copy,
    /// For PostgreSQL's clients: nothing is detected.
    StrictCopy,
}

/// The existing table that rows are read for.
#[derive(Clone, Debug)]
pub struct Destination {
    pub columns: Vec<ColumnDefinition>,
    pub loading: Loading,
}

#[derive(Debug)]
pub struct FileRows {
    files: Arc<Files>,
    options: ReadOptions,
    text: Option<TextTable>,
    /// The files' own columns, and then those of their directories.
    schema: SchemaRef,
    own_columns: usize,
    threads: usize,
    rejected: AtomicU64,
}

fn target_column(column: &ColumnDefinition) -> TargetColumn {
    let (sql_type, nullable) = (column.sql_type.clone(), column.nullable);
    let cast = move |values: &ArrayRef| {
        let cast = match nullable || values.null_count() == 0 {
            true => cast_array(values, &sql_type, CastContext::Assignment),
            false => {
                Err(SqlState::NOT_NULL_VIOLATION.error("null value violates not-null constraint"))
            }
        };
        cast.map_err(|error| {
            plaitdb_formats::Error::new(
                ErrorKind::Refused(error.sqlstate().code()),
                error.to_string(),
            )
        })
    };
    TargetColumn {
        field: column.field(),
        is_json: is_json(&column.sql_type.arrow()),
        cast: Arc::new(cast),
    }
}

/// Tells blocking work that nobody waits for it any more.
struct Waiting(Arc<AtomicBool>);

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

/// Takes each item on a thread that may block.
fn blocking_stream<T: Send + 'static>(
    items: impl Iterator<Item = Result<T>> + Send + 'static,
) -> impl Stream<Item = Result<T>> {
    stream::try_unfold(items, |mut items| {
        run_blocking(move || Ok(items.next().transpose()?.map(|item| (item, items))))
    })
}

fn partition_fields(files: &Files) -> Vec<Field> {
    let mut names: Vec<&String> = Vec::new();
    for (name, _) in files.found.iter().flat_map(|file| &file.partition) {
        names.extend(Some(name).filter(|name| !names.contains(name)));
    }
    let field = |name: &String| {
        let mut values = files
            .found
            .iter()
            .flat_map(|file| &file.partition)
            .filter(|(own, _)| own == name)
            .flat_map(|(_, value)| value);
        let are_integers = values.all(|value| {
            value
                .parse::<i64>()
                .is_ok_and(|number| number.to_string() == *value)
        });
        Field::new(
            name,
            if are_integers {
                DataType::Int64
            } else {
                DataType::Utf8View
            },
            true,
        )
    };
    names.into_iter().map(field).collect()
}

/// The columns of all the files, by name.
fn typed_fields(files: &Files, options: &ReadOptions) -> Result<Vec<Field>> {
    if options.describes_csv() || options.rejects.is_some() {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error("an option for CSV was given, but the file is not CSV"));
    }
    let mut fields: Vec<Field> = Vec::new();
    for (input, path) in files.inputs() {
        let (schema, earlier) = (
            batches::open(input, path, files.format(), options)?.0,
            fields.len(),
        );
        for field in schema.fields() {
            let sql_type = SqlType::for_field(field)
                .map_err(|error| error.in_context(format_args!("column \"{}\"", field.name())))?;
            match fields.iter().position(|known| known.name() == field.name()) {
                None => fields.push(Field::new(field.name(), sql_type.arrow(), true)),
                Some(known)
                    if known < earlier && *fields[known].data_type() == sql_type.arrow() => {}
                Some(_) => {
                    let message = format!(
                        "column \"{}\" of \"{}\" is repeated, or has another type in an earlier file",
                        field.name(),
                        input.name
                    );
                    return Err(SqlState::DATATYPE_MISMATCH.error(message));
                }
            }
        }
    }
    Ok(fields)
}

impl FileRows {
    /// With a destination, text is read as the types of the columns that it has.
    pub async fn open(
        files: Arc<Files>,
        options: &ReadOptions,
        destination: Option<Destination>,
        effort: Effort,
        threads: usize,
    ) -> Result<Arc<Self>> {
        let (options, waiting) = (options.clone(), Waiting(Arc::new(true.into())));
        let is_awaited = waiting.0.clone();
        run_blocking(move || {
            let mut partition = partition_fields(&files);
            let keys: Vec<&str> = partition
                .iter()
                .map(|field| field.name().as_str())
                .collect();
            let target = destination.map(|Destination { columns, loading }| Target {
                columns: columns
                    .iter()
                    .filter(|column| match_names(&[&column.name], &keys).is_none())
                    .map(target_column)
                    .collect(),
                is_copy: loading != Loading::Import,
                is_strict: loading == Loading::StrictCopy,
            });
            let advance = |_| match is_awaited.load(Relaxed) {
                true => Ok(()),
                false => Err(plaitdb_formats::Error::new(
                    ErrorKind::Refused(SqlState::QUERY_CANCELED.code()),
                    "canceled",
                )),
            };
            let request = Request {
                inputs: files.inputs.clone(),
                options: &options,
                target,
                effort,
                threads,
                advance: &advance,
            };
            let is_text = matches!(files.format(), Format::Csv | Format::Tsv | Format::Json);
            let text = is_text
                .then(|| TextTable::open(&request))
                .transpose()
                .map_err(file_error)?;
            let as_sql = |field: &Arc<Field>| match field.metadata().contains_key(JSON_MARK) {
                true => Field::new(field.name(), SqlType::Jsonb.arrow(), true),
                false => Field::clone(field).with_nullable(true),
            };
            let mut fields = text.as_ref().map_or_else(
                || typed_fields(&files, &options),
                |text| Ok(text.schema().fields().iter().map(as_sql).collect()),
            )?;
            partition.retain(|key| fields.iter().all(|field| field.name() != key.name()));
            let own_columns = fields.len();
            fields.extend(partition);
            Ok(Arc::new(Self {
                files,
                options,
                text,
                schema: Arc::new(Schema::new(fields)),
                own_columns,
                threads,
                rejected: 0.into(),
            }))
        })
        .await
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn text(&self) -> Option<&TextTable> {
        self.text.as_ref()
    }

    /// How many bad rows have been set aside.
    pub fn rejected(&self) -> u64 {
        self.rejected.load(Relaxed)
    }

    /// Gives a file's batch the table's columns.
    fn complete(&self, file: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let (rows, mut columns) = (batch.num_rows(), Vec::new());
        for (position, field) in self.schema.fields().iter().enumerate() {
            let values = match self.files.found[file]
                .partition
                .iter()
                .find(|(name, _)| name == field.name())
            {
                Some((_, value)) if position >= self.own_columns => {
                    Some(ScalarValue::Utf8View(value.clone()).to_array_of_size(rows)?)
                }
                _ if self.text.is_some() => batch.columns().get(position).cloned(),
                _ => batch.column_by_name(field.name()).cloned(),
            };
            let in_column = |error: Error| {
                error.in_context(format_args!(
                    "\"{}\", column \"{}\"",
                    self.files.inputs[file].0.name,
                    field.name()
                ))
            };
            columns.push(match values {
                None => new_null_array(field.data_type(), rows),
                Some(values) if values.data_type() == field.data_type() => values,
                Some(values) => cast_array(
                    &values,
                    &SqlType::for_field(field)?,
                    CastContext::Assignment,
                )
                .map_err(in_column)?,
            });
        }
        Ok(rows_of(self.schema.clone(), columns, rows)?)
    }

    /// A job for each of a file's blocks or batches.
    fn jobs(self: &Arc<Self>, file: usize) -> Result<Box<dyn Iterator<Item = Result<Job>> + Send>> {
        let Some(text) = &self.text else {
            let (input, format) = &self.files.inputs[file];
            let batches = batches::open(input, &self.files.paths[file], *format, &self.options)?.1;
            return Ok(Box::new(batches.map(|batch| {
                batch.map(|batch| {
                    Box::new(|| {
                        Ok(Converted {
                            batch,
                            bad_rows: Vec::new(),
                        })
                    }) as Job
                })
            })));
        };
        let (mut blocks, rows) = (text.blocks(file).map_err(file_error)?, self.clone());
        let job = move |block| {
            let rows = rows.clone();
            let convert = move || {
                rows.text
                    .as_ref()
                    .map(|text| text.convert(file, block).map_err(file_error))
            };
            Box::new(|| {
                convert()
                    .unwrap_or_else(|| Err(SqlState::INTERNAL_ERROR.error("the files are no text")))
            }) as Job
        };
        Ok(Box::new(std::iter::from_fn(move || {
            blocks
                .next_block()
                .map_err(file_error)
                .transpose()
                .map(|block| block.map(&job))
        })))
    }

    pub fn stream(self: &Arc<Self>) -> BoxStream<'static, Result<RecordBatch>> {
        let (opener, converter) = (self.clone(), self.clone());
        let jobs = (0..self.files.inputs.len()).flat_map(move |file| {
            let jobs = opener
                .jobs(file)
                .unwrap_or_else(|error| Box::new(std::iter::once(Err(error))));
            jobs.map(move |job| job.map(|job| (file, job)))
        });
        let converted = blocking_stream(jobs).map_ok(move |(file, job)| {
            let rows = converter.clone();
            run_blocking(move || {
                let Converted { batch, bad_rows } = job()?;
                Ok((file, rows.complete(file, &batch)?, bad_rows))
            })
        });
        let state = (
            converted.try_buffered(self.threads).boxed(),
            None,
            self.clone(),
        );
        let batches = stream::try_unfold(state, |(mut converted, mut rejects, rows)| async move {
            if let (None, Some(path)) = (&rejects, &rows.options.rejects) {
                rejects = Some(Rejects::start(&Location::parse(path)?, &rows.files).await?);
            }
            let Some((file, batch, bad_rows)) = converted.try_next().await? else {
                return match rejects {
                    Some(rejects) => rejects.publish().await.map(|()| None),
                    None => Ok(None),
                };
            };
            if let Some(rejects) = &mut rejects {
                bad_rows
                    .iter()
                    .try_for_each(|row| rejects.add(&rows.files.inputs[file].0.name, row))?;
                rows.rejected.fetch_add(bad_rows.len() as u64, Relaxed);
            }
            Ok(Some((batch, (converted, rejects, rows))))
        });
        batches
            .try_filter(|batch| std::future::ready(batch.num_rows() > 0))
            .boxed()
    }
}

type Job = Box<dyn FnOnce() -> Result<Converted> + Send>;
