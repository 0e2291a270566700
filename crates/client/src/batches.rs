//! Record batches in the form in which they leave the process.

use std::sync::Arc;

use arrow_flight::FlightData;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use plaitdb::datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use plaitdb::datafusion::arrow::compute::cast;
use plaitdb::datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use plaitdb::{Error, Result, ScalarValue};

fn portable_type(data_type: &DataType, keeps_dictionaries: bool) -> DataType {
    let field = |field| portable_field(field, keeps_dictionaries);
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::List(item) => DataType::List(field(item)),
        DataType::LargeList(item) => DataType::LargeList(field(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field).collect()),
        DataType::Dictionary(keys, values) if keeps_dictionaries => {
            DataType::Dictionary(keys.clone(), Box::new(portable_type(values, true)))
        }
        DataType::Dictionary(_, values) => portable_type(values, false),
        other => other.clone(),
    }
}

/// Many programs cannot read views, and a view would bring along all of the buffer that it points into.
pub fn portable_field(field: &FieldRef, keeps_dictionaries: bool) -> FieldRef {
    Arc::new(
        field
            .as_ref()
            .clone()
            .with_data_type(portable_type(field.data_type(), keeps_dictionaries)),
    )
}

pub fn portable(schema: &Schema) -> SchemaRef {
    Arc::new(Schema::new(
        schema
            .fields()
            .iter()
            .map(|field| portable_field(field, false))
            .collect::<Fields>(),
    ))
}

/// The schema and then the batches, as Flight's messages.
pub fn encoded(
    schema: &Schema,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    mut failure: impl FnMut(Error) -> FlightError + Send + 'static,
) -> BoxStream<'static, Result<FlightData, FlightError>> {
    let schema = portable(schema);
    let builder = FlightDataEncoderBuilder::new().with_schema(schema.clone());
    let convert = move |batch: RecordBatch| -> Result<RecordBatch> {
        let columns = batch
            .columns()
            .iter()
            .zip(schema.fields())
            .map(|(values, field)| cast(values, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            columns.collect::<Result<_, _>>()?,
            &options,
        )?)
    };
    builder
        .build(batches.map(move |batch| batch.and_then(&convert).map_err(&mut failure)))
        .boxed()
}

/// Rows of parameters, in a batch for each run whose values have the same types.
pub(crate) fn of_parameters<Row: AsRef<[ScalarValue]>>(
    mut rows: &[Row],
) -> Result<Vec<RecordBatch>> {
    let mut batches = Vec::new();
    while let Some(first) = rows.first() {
        let mut types = vec![DataType::Null; first.as_ref().len()];
        let mut fits = |row: &Row| {
            let (row, known) = (row.as_ref(), types.iter());
            let agrees = |(value, known): (&ScalarValue, &DataType)| {
                value.is_null() || known.is_null() || value.data_type() == *known
            };
            let fits = row.len() == types.len() && row.iter().zip(known).all(agrees);
            for (value, known) in row
                .iter()
                .zip(&mut types)
                .filter(|(value, known)| fits && !value.is_null() && known.is_null())
            {
                *known = value.data_type();
            }
            fits
        };
        let (run, rest) = rows.split_at(rows.iter().take_while(|row| fits(row)).count());
        let column = |(position, data_type): (usize, &DataType)| {
            let null = ScalarValue::try_from(data_type)?;
            let values = run.iter().map(|row| &row.as_ref()[position]);
            ScalarValue::iter_to_array(
                values.map(|value| if value.is_null() { &null } else { value }.clone()),
            )
        };
        let columns = types
            .iter()
            .enumerate()
            .map(column)
            .collect::<Result<Vec<_>, _>>()?;
        let fields: Fields = columns
            .iter()
            .map(|values| Field::new("", values.data_type().clone(), true))
            .collect();
        let options = RecordBatchOptions::new().with_row_count(Some(run.len()));
        batches.push(RecordBatch::try_new_with_options(
            Arc::new(Schema::new(fields)),
            columns,
            &options,
        )?);
        rows = rest;
    }
    Ok(batches)
}
