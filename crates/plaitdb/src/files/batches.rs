//! Reads the formats that have types of their own: Parquet, Arrow and SimpleDB's heap files.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader};
use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit, Schema, SchemaRef, TimeUnit};
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::basic::Type as ParquetType;
use datafusion::parquet::errors::ParquetError;
use plaitdb_formats::heapfile::HeapFile;
use plaitdb_formats::{Format, Input, ReadOptions};
use plaitdb_storage::VECTOR_ROWS;

use super::file_error;
use crate::sql::refuse_if;
use crate::{Error, Result, SqlState};

pub(super) type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Arrow reads Parquet's own interval type without its months.
pub(super) fn refuse_parquet_intervals(schema: &Schema) -> Result<()> {
    let has_any = schema
        .fields()
        .iter()
        .any(|field| *field.data_type() == DataType::Interval(IntervalUnit::DayTime));
    refuse_if(has_any, "Parquet's INTERVAL type (write intervals as text)")
}

fn parquet(file: File) -> Result<impl RecordBatchReader, ParquetError> {
    let mut builder = ParquetRecordBatchReaderBuilder::try_new(file.try_clone()?)?;
    let roots = builder.parquet_schema().root_schema().get_fields().iter();
    let are_old: Vec<bool> = roots
        .map(|root| root.is_primitive() && root.get_physical_type() == ParquetType::INT96)
        .collect();
    if are_old.contains(&true) {
        // As nanoseconds, those outside 1677 to 2262 would wrap.
        let retyped = |(field, is_old): (&Arc<Field>, bool)| match field.data_type() {
            DataType::Timestamp(_, zone) if is_old => Field::clone(field)
                .with_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone.clone())),
            _ => Field::clone(field),
        };
        let schema = Schema::new(
            builder
                .schema()
                .fields()
                .iter()
                .zip(are_old)
                .map(retyped)
                .collect::<Vec<_>>(),
        );
        builder = ParquetRecordBatchReaderBuilder::try_new_with_options(
            file,
            ArrowReaderOptions::new().with_schema(Arc::new(schema)),
        )?;
    }
    builder.with_batch_size(VECTOR_ROWS).build()
}

/// Arrow's readers can panic on a damaged file.
fn guarded<T>(name: &str, read: impl FnOnce() -> Result<T, String>) -> Result<T> {
    let outcome =
        catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err("it is damaged".to_owned()));
    outcome.map_err(|cause| {
        SqlState::BAD_COPY_FILE_FORMAT.error(format!("could not read \"{name}\": {cause}"))
    })
}

pub(super) fn open(
    input: &Input,
    path: &Path,
    format: Format,
    options: &ReadOptions,
) -> Result<(SchemaRef, Batches)> {
    let name = input.name.clone();
    if format == Format::HeapFile {
        let lacking = || {
            SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "the heap file \"{name}\" does not say what its columns are"
            ))
        };
        let remedy = "set the option columns (--columns) to a count of integers, or a list such as int,string";
        let columns = options
            .columns
            .as_ref()
            .ok_or_else(|| lacking().with_detail(remedy))?;
        let batches = HeapFile::open(input, columns, options.layout).map_err(file_error)?;
        return Ok((
            columns.schema(),
            Box::new(batches.map(|batch| batch.map_err(file_error))),
        ));
    }
    let file =
        File::open(path).map_err(|error| Error::io(format_args!("open \"{name}\""), &error))?;
    let is_stream = !input.head(6).map_err(file_error)?.starts_with(b"ARROW1");
    let mut reader: Box<dyn RecordBatchReader + Send> = guarded(&name, || {
        Ok(match format {
            Format::Parquet => Box::new(parquet(file).map_err(|cause| cause.to_string())?)
                as Box<dyn RecordBatchReader + Send>,
            Format::Arrow if is_stream => Box::new(
                StreamReader::try_new_buffered(file, None).map_err(|cause| cause.to_string())?,
            ),
            Format::Arrow => Box::new(
                FileReader::try_new_buffered(file, None).map_err(|cause| cause.to_string())?,
            ),
            _ => return Err("it holds several tables, which plait import loads".to_owned()),
        })
    })?;
    let schema = reader.schema();
    (format == Format::Parquet)
        .then(|| refuse_parquet_intervals(&schema))
        .transpose()?;
    let next = move || {
        guarded(&name, || {
            reader.next().transpose().map_err(|cause| cause.to_string())
        })
        .transpose()
    };
    Ok((schema, Box::new(std::iter::from_fn(next))))
}
