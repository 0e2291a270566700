//! An expression over a row and a statement's parameters, planned once and evaluated often.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue, internal_datafusion_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, Literal};
use plaitdb_storage::Datum;

#[derive(Clone, Debug)]
pub enum Formula {
    Column(usize),
    Parameter(usize),
    Constant(ScalarValue),
    /// With the number of columns in a row, if parameters follow them.
    Computed(Arc<dyn PhysicalExpr>, Option<usize>),
}

impl Formula {
    /// In `expr`, the columns from position `width` on stand for the parameters.
    pub fn new(expr: &Arc<dyn PhysicalExpr>, width: usize) -> Self {
        if let Some(literal) = expr.downcast_ref::<Literal>() {
            return Self::Constant(literal.value().clone());
        }
        match expr.downcast_ref::<Column>().map(Column::index) {
            Some(column) if column < width => Self::Column(column),
            Some(parameter) => Self::Parameter(parameter - width),
            None => Self::Computed(
                expr.clone(),
                reads(expr, |column| column >= width).then_some(width),
            ),
        }
    }

    /// The value of one that reads no column.
    pub fn value<'a>(&'a self, parameters: &'a [ScalarValue]) -> Result<Cow<'a, ScalarValue>> {
        Ok(match self {
            Self::Constant(value) => Cow::Borrowed(value),
            Self::Parameter(index) => Cow::Borrowed(parameter(parameters, *index)?),
            _ => Cow::Owned(match self.evaluate(&blank_rows(1)?, parameters)? {
                ColumnarValue::Scalar(value) => value,
                ColumnarValue::Array(values) => ScalarValue::try_from_array(&values, 0)?,
            }),
        })
    }

    pub fn values(&self, rows: &RecordBatch, parameters: &[ScalarValue]) -> Result<ArrayRef> {
        self.evaluate(rows, parameters)?.into_array(rows.num_rows())
    }

    fn evaluate(&self, rows: &RecordBatch, parameters: &[ScalarValue]) -> Result<ColumnarValue> {
        match self {
            Self::Column(index) => (rows.columns().get(*index).cloned())
                .map(ColumnarValue::Array)
                .ok_or_else(|| internal_datafusion_err!("the rows have no column {index}")),
            Self::Parameter(_) | Self::Constant(_) => {
                Ok(ColumnarValue::Scalar(self.value(parameters)?.into_owned()))
            }
            Self::Computed(expr, None) => expr.evaluate(rows),
            Self::Computed(expr, Some(width)) => {
                let bound = expr.clone().transform_down(|node| {
                    let column = node.downcast_ref::<Column>();
                    Ok(
                        match column.and_then(|column| column.index().checked_sub(*width)) {
                            Some(index) => Transformed::yes(Arc::new(Literal::new(
                                parameter(parameters, index)?.clone(),
                            )) as _),
                            None => Transformed::no(node),
                        },
                    )
                });
                bound?.data.evaluate(rows)
            }
        }
    }
}

fn parameter(parameters: &[ScalarValue], index: usize) -> Result<&ScalarValue> {
    (parameters.get(index))
        .ok_or_else(|| internal_datafusion_err!("parameter {index} has no value"))
}

/// Whether `expr` reads a column whose position is chosen.
pub(crate) fn reads(expr: &Arc<dyn PhysicalExpr>, is_chosen: impl Fn(usize) -> bool) -> bool {
    let found = expr.exists(|node| {
        Ok(node
            .downcast_ref::<Column>()
            .is_some_and(|column| is_chosen(column.index())))
    });
    found.unwrap_or(true)
}

pub(crate) fn blank_rows(count: usize) -> Result<RecordBatch> {
    rows_of(Arc::new(Schema::empty()), Vec::new(), count)
}

pub fn rows_of(schema: Arc<Schema>, columns: Vec<ArrayRef>, count: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(count));
    Ok(RecordBatch::try_new_with_options(
        schema, columns, &options,
    )?)
}

/// The rows that meet all `conditions`. Each sees only the rows that those before it have kept.
pub fn keep_where(
    mut rows: RecordBatch,
    conditions: &[Formula],
    parameters: &[ScalarValue],
) -> Result<RecordBatch> {
    for condition in conditions {
        if rows.num_rows() == 0 {
            break;
        }
        rows = match condition.values(&rows, parameters)?.as_boolean_opt() {
            Some(kept) if kept.true_count() == kept.len() => rows,
            Some(kept) => filter_record_batch(&rows, kept)?,
            None => rows.slice(0, 0),
        };
    }
    Ok(rows)
}

/// `None` for a value of a type that is not simple.
#[inline]
pub fn datum_of(value: &ScalarValue) -> Option<Datum<'_>> {
    use ScalarValue::*;
    Some(match value {
        Int64(Some(value))
        | Time64Microsecond(Some(value))
        | TimestampMicrosecond(Some(value), _) => Datum::Integer((*value).into()),
        Int32(Some(value)) | Date32(Some(value)) => Datum::Integer((*value).into()),
        Utf8(Some(text)) | Utf8View(Some(text)) | LargeUtf8(Some(text)) => {
            Datum::Bytes(text.as_bytes())
        }
        Int16(Some(value)) => Datum::Integer((*value).into()),
        Boolean(Some(value)) => Datum::Integer((*value).into()),
        Decimal128(Some(value), ..) => Datum::Integer(*value),
        Float32(Some(value)) => Datum::Float32(*value),
        Float64(Some(value)) => Datum::Float64(*value),
        Binary(Some(bytes)) | BinaryView(Some(bytes)) | LargeBinary(Some(bytes)) => {
            Datum::Bytes(bytes)
        }
        _ if value.is_null() => Datum::Null,
        _ => return None,
    })
}
