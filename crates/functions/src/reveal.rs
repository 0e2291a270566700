//! Turns JSON and enums into text, also within lists and structs, for programs that do not know their disguises.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use crate::{CastContext, Error, SqlType, cast_array, is_disguised};

fn revealed_type(data_type: &DataType) -> DataType {
    match data_type {
        _ if is_disguised(data_type) => DataType::Utf8View,
        DataType::List(item) => DataType::List(revealed_field(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(revealed_field).collect()),
        other => other.clone(),
    }
}

fn revealed_field(field: &FieldRef) -> FieldRef {
    Arc::new(Field::clone(field).with_data_type(revealed_type(field.data_type())))
}

pub fn revealed_schema(schema: &Schema) -> SchemaRef {
    let fields: Fields = schema.fields().iter().map(revealed_field).collect();
    Arc::new(Schema::new(fields))
}

fn revealed(values: &ArrayRef) -> Result<ArrayRef, Error> {
    if is_disguised(values.data_type()) {
        return cast_array(values, &SqlType::Text, CastContext::Explicit);
    }
    let wanted = revealed_type(values.data_type());
    if wanted == *values.data_type() {
        return Ok(values.clone());
    }
    let data = values.to_data();
    let children = data
        .child_data()
        .iter()
        .map(|child| Ok(revealed(&make_array(child.clone()))?.to_data()));
    let children = children.collect::<Result<_, Error>>()?;
    Ok(make_array(
        data.into_builder()
            .data_type(wanted)
            .child_data(children)
            .build()?,
    ))
}

pub fn revealed_batch(batch: RecordBatch) -> Result<RecordBatch, Error> {
    let columns = batch
        .columns()
        .iter()
        .map(revealed)
        .collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(
        revealed_schema(&batch.schema()),
        columns,
        &options,
    )?)
}
