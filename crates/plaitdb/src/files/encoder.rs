//! Writes batches to one file, as CSV, JSON lines or Parquet.

use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::DataFusionError;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::properties::WriterProperties;
use plaitdb_formats::{Compressor, Format};
use plaitdb_functions::{
    CastContext, JsonFormatter, SqlType, TextFormatter, cast_array, is_disguised,
};
use plaitdb_storage::SEGMENT_ROWS;

use super::csv_text::append_quoted;
use super::staged::write_failed;
use super::{ExportOptions, Location, append_csv_field};
use crate::{Error, Result};

/// A row group is held in memory until it is complete.
const MAX_ROW_GROUP_BYTES: usize = 64 << 20;

pub(super) struct Encoder {
    location: Location,
    options: ExportOptions,
    sink: Sink,
}

enum Sink {
    Text(Box<Compressor<File>>),
    Parquet(Box<ArrowWriter<File>>, SchemaRef),
}

fn parquet_failed(location: &Location, error: ParquetError) -> Error {
    if let ParquetError::External(cause) = &error
        && let Some(cause) = cause.downcast_ref()
    {
        return write_failed(location, cause);
    }
    DataFusionError::from(error).into()
}

/// Parquet's intervals hold only milliseconds, and no other program knows how Plait holds JSON or enums.
fn goes_as_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Interval(_) => true,
        DataType::List(item) => goes_as_text(item.data_type()),
        DataType::Struct(fields) => {
            is_disguised(data_type) || fields.iter().any(|field| goes_as_text(field.data_type()))
        }
        _ => false,
    }
}

fn parquet_schema(schema: &Schema) -> SchemaRef {
    let fields = schema
        .fields()
        .iter()
        .map(|field| match goes_as_text(field.data_type()) {
            true => Arc::new(Field::new(
                field.name(),
                DataType::Utf8View,
                field.is_nullable(),
            )),
            false => field.clone(),
        });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

fn append_field(
    line: &mut String,
    index: usize,
    value: Option<&str>,
    is_text: bool,
    options: &ExportOptions,
) {
    let Some(text) = value.filter(|_| is_text && options.is_for_spreadsheets) else {
        return append_csv_field(line, index, value, &options.csv);
    };
    let is_formula = text.starts_with(['\t', '\r', '\n'])
        || text
            .trim_start()
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    line.extend((index > 0).then_some(char::from(options.csv.delimiter)));
    // Always in quotes, since a spreadsheet may split at another delimiter than ours.
    append_quoted(
        line,
        &format!("{}{text}", if is_formula { "'" } else { "" }),
        &options.csv,
    );
}

fn lines(batch: &RecordBatch, options: &ExportOptions) -> Result<String> {
    let (mut lines, mut value) = (String::new(), String::new());
    if options.format == Format::Json {
        let formatter = JsonFormatter::of_rows(batch)?;
        for row in 0..batch.num_rows() {
            value.clear();
            formatter.write(row, &mut value)?;
            // Only a value of type json can have line breaks, and only between its parts.
            lines.extend([&value.replace(['\n', '\r'], " "), "\n"]);
        }
        return Ok(lines);
    }
    let formatters = TextFormatter::for_columns(batch.columns())?;
    for row in 0..batch.num_rows() {
        for (index, (formatter, column)) in formatters.iter().zip(batch.columns()).enumerate() {
            value.clear();
            let present = formatter.write(row, &mut value)?;
            let is_text = !column.data_type().is_numeric() && !column.data_type().is_temporal()
                || value.starts_with('-') && !value.ends_with(|last: char| last.is_ascii_digit());
            append_field(
                &mut lines,
                index,
                present.then_some(&value),
                is_text,
                options,
            );
        }
        lines.push('\n');
    }
    Ok(lines)
}

impl Encoder {
    /// `location` is for messages.
    pub(super) fn start(
        file: File,
        location: Location,
        options: ExportOptions,
        schema: &Schema,
    ) -> Result<Self> {
        if options.format == Format::Parquet {
            let properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_max_row_group_row_count(Some(SEGMENT_ROWS))
                .set_max_row_group_bytes(Some(MAX_ROW_GROUP_BYTES));
            let schema = parquet_schema(schema);
            let writer = ArrowWriter::try_new(file, schema.clone(), Some(properties.build()))
                .map_err(|error| parquet_failed(&location, error))?;
            return Ok(Self {
                location,
                options,
                sink: Sink::Parquet(Box::new(writer), schema),
            });
        }
        // Without the mark, Excel takes the file for one in the machine's own encoding.
        let mut start = if options.is_for_spreadsheets {
            "\u{feff}".to_owned()
        } else {
            String::new()
        };
        if options.format != Format::Json && options.csv.header == Some(true) {
            schema
                .fields()
                .iter()
                .enumerate()
                .for_each(|(index, field)| {
                    append_field(&mut start, index, Some(field.name()), true, &options)
                });
            start.push('\n');
        }
        let failed = |error| write_failed(&location, &error);
        let mut out = Compressor::new(file, options.compression).map_err(failed)?;
        out.write_all(start.as_bytes()).map_err(failed)?;
        Ok(Self {
            location,
            options,
            sink: Sink::Text(Box::new(out)),
        })
    }

    pub(super) fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        match &mut self.sink {
            Sink::Text(out) => out
                .write_all(lines(batch, &self.options)?.as_bytes())
                .map_err(|error| write_failed(&self.location, &error)),
            Sink::Parquet(writer, schema) => {
                let mut columns = batch.columns().to_vec();
                for column in columns
                    .iter_mut()
                    .filter(|column| goes_as_text(column.data_type()))
                {
                    *column = cast_array(column, &SqlType::Text, CastContext::Explicit)?;
                }
                writer
                    .write(&RecordBatch::try_new(schema.clone(), columns)?)
                    .map_err(|error| parquet_failed(&self.location, error))
            }
        }
    }

    pub(super) fn finish(self) -> Result<File> {
        match self.sink {
            Sink::Text(out) => out
                .finish()
                .map_err(|error| write_failed(&self.location, &error)),
            Sink::Parquet(writer, _) => writer
                .into_inner()
                .map_err(|error| parquet_failed(&self.location, error)),
        }
    }
}
