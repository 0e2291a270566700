//! Writes rows to a file. The file appears, whole and synced, only if the statement succeeds.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::properties::WriterProperties;
use futures::TryStreamExt;
use plaitdb_functions::{CastContext, SqlType, TextFormatter, cast_array};
use plaitdb_storage::SEGMENT_ROWS;
use plaitdb_tables::{StatementControl, run_blocking};
use tempfile::TempPath;

use super::options::{CsvOptions, FileFormat};
use crate::{Error, Result};

/// A row group is held in memory until it is complete.
const MAX_ROW_GROUP_BYTES: usize = 64 << 20;

/// Returns the number of rows written.
pub(crate) async fn export(
    mut rows: SendableRecordBatchStream,
    path: PathBuf,
    format: FileFormat,
    control: Arc<StatementControl>,
) -> Result<u64> {
    let schema = rows.schema();
    let mut export = run_blocking(move || Export::start(path, format, &schema)).await?;
    let mut count = 0;
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        export = run_blocking(move || export.write(&batch).map(|()| export)).await?;
    }
    control.begin_commit()?;
    run_blocking(|| export.finish()).await?;
    Ok(count)
}

struct Export {
    path: PathBuf,
    /// The file being written, unless that is a pipe or device, which must not be replaced.
    staging: Option<TempPath>,
    file: File,
    encoder: Encoder,
}

enum Encoder {
    Csv(CsvOptions),
    Parquet(Box<ArrowWriter<File>>, SchemaRef),
}

impl Export {
    fn start(path: PathBuf, format: FileFormat, schema: &Schema) -> Result<Self> {
        let path = path.canonicalize().unwrap_or(path);
        let failed = |error| write_failed(&path, &error);
        let (mut file, staging) = open_beside(&path).map_err(failed)?;
        let encoder = match format {
            FileFormat::Csv(options) => {
                if options.header.unwrap_or(true) {
                    let mut line = String::new();
                    for (index, field) in schema.fields().iter().enumerate() {
                        append_csv_field(&mut line, index, Some(field.name()), &options);
                    }
                    writeln!(file, "{line}").map_err(failed)?;
                }
                Encoder::Csv(options)
            }
            FileFormat::Parquet => {
                let properties = WriterProperties::builder()
                    .set_compression(Compression::SNAPPY)
                    .set_max_row_group_row_count(Some(SEGMENT_ROWS))
                    .set_max_row_group_bytes(Some(MAX_ROW_GROUP_BYTES));
                let schema = parquet_schema(schema);
                let writer = ArrowWriter::try_new(
                    file.try_clone().map_err(failed)?,
                    schema.clone(),
                    Some(properties.build()),
                );
                Encoder::Parquet(
                    Box::new(writer.map_err(|error| parquet_failed(&path, error))?),
                    schema,
                )
            }
        };
        Ok(Self {
            path,
            staging,
            file,
            encoder,
        })
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match &mut self.encoder {
            Encoder::Csv(options) => {
                let lines = csv_lines(batch, options)?;
                self.file
                    .write_all(lines.as_bytes())
                    .map_err(|error| write_failed(&self.path, &error))
            }
            Encoder::Parquet(writer, schema) => {
                let mut columns = batch.columns().to_vec();
                for column in columns
                    .iter_mut()
                    .filter(|column| holds_intervals(column.data_type()))
                {
                    *column = cast_array(column, &SqlType::Text, CastContext::Explicit)?;
                }
                let batch = RecordBatch::try_new(schema.clone(), columns)?;
                writer
                    .write(&batch)
                    .map_err(|error| parquet_failed(&self.path, error))
            }
        }
    }

    fn finish(self) -> Result<()> {
        if let Encoder::Parquet(writer, _) = self.encoder {
            writer
                .close()
                .map_err(|error| parquet_failed(&self.path, error))?;
        }
        let Some(staging) = self.staging else {
            return Ok(());
        };
        let published = (|| {
            self.file.sync_all()?;
            staging.persist(&self.path)?;
            File::open(directory_of(&self.path))?.sync_all()
        })();
        published.map_err(|error| write_failed(&self.path, &error))
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

fn open_beside(path: &Path) -> std::io::Result<(File, Option<TempPath>)> {
    let existing = path.metadata().ok();
    if existing
        .as_ref()
        .is_some_and(|existing| !existing.is_file())
    {
        return Ok((File::options().write(true).open(path)?, None));
    }
    // Made by hand, it gets the permissions of any new file and not those of a secret.
    let staged = tempfile::Builder::new()
        .prefix(".plait-export-")
        .make_in(directory_of(path), |name| File::create_new(name))?;
    let (file, staging) = staged.into_parts();
    existing.map_or(Ok(()), |existing| {
        file.set_permissions(existing.permissions())
    })?;
    Ok((file, Some(staging)))
}

fn write_failed(path: &Path, error: &std::io::Error) -> Error {
    Error::io(format_args!("write \"{}\"", path.display()), error)
}

fn parquet_failed(path: &Path, error: ParquetError) -> Error {
    if let ParquetError::External(cause) = &error
        && let Some(cause) = cause.downcast_ref()
    {
        return write_failed(path, cause);
    }
    DataFusionError::from(error).into()
}

/// Parquet's intervals hold only milliseconds, so ours are written as text.
fn holds_intervals(data_type: &DataType) -> bool {
    match data_type {
        DataType::Interval(_) => true,
        DataType::List(item) => holds_intervals(item.data_type()),
        DataType::Struct(fields) => fields
            .iter()
            .any(|field| holds_intervals(field.data_type())),
        _ => false,
    }
}

fn parquet_schema(schema: &Schema) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .map(|field| match holds_intervals(field.data_type()) {
            true => Arc::new(Field::new(
                field.name(),
                DataType::Utf8View,
                field.is_nullable(),
            )),
            false => field.clone(),
        });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

fn csv_lines(batch: &RecordBatch, options: &CsvOptions) -> Result<String> {
    let formatters = batch
        .columns()
        .iter()
        .map(TextFormatter::new)
        .collect::<Result<Vec<_>>>()?;
    let (mut lines, mut value) = (String::new(), String::new());
    for row in 0..batch.num_rows() {
        for (index, formatter) in formatters.iter().enumerate() {
            value.clear();
            let present = formatter.write(row, &mut value)?;
            append_csv_field(&mut lines, index, present.then_some(&value), options);
        }
        lines.push('\n');
    }
    Ok(lines)
}

pub fn append_csv_field(
    line: &mut String,
    index: usize,
    value: Option<&str>,
    options: &CsvOptions,
) {
    let (quote, escape) = (char::from(options.quote), char::from(options.escape));
    line.extend((index > 0).then_some(char::from(options.delimiter)));
    match value {
        None => line.push_str(&options.null),
        // PostgreSQL reads `\.` as the end of the data, and a leading mark would be skipped.
        Some(text)
            if text != options.null
                && text != "\\."
                && !text.starts_with('\u{feff}')
                && !options.needs_quotes(text) =>
        {
            line.push_str(text);
        }
        Some(text) => {
            line.push(quote);
            for character in text.chars() {
                line.extend((character == quote || character == escape).then_some(escape));
                line.push(character);
            }
            line.push(quote);
        }
    }
}
