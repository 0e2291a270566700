//! The usual parts of a whole array of dates at once, since reports group many rows by them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::{DatePart, date_part, min};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Int32Type};
use datafusion::logical_expr::ColumnarValue;

use crate::time::fields::Unit;

/// `None` for any other call, and for infinite dates and years before 1, where Arrow differs.
pub(super) fn extract(arguments: &[ColumnarValue], result: &DataType) -> Option<ArrayRef> {
    let ([ColumnarValue::Scalar(unit), ColumnarValue::Array(dates)], DataType::Decimal128(_, 0)) =
        (arguments, result)
    else {
        return None;
    };
    dates.data_type().eq(&DataType::Date32).then_some(())?;
    let part = match Unit::named(unit.try_as_str()??)? {
        Unit::Year => DatePart::Year,
        Unit::Quarter => DatePart::Quarter,
        Unit::Month => DatePart::Month,
        Unit::Day => DatePart::Day,
        _ => return None,
    };
    let parts = date_part(dates, part)
        .ok()
        .filter(|parts| parts.null_count() == dates.null_count())?;
    let parts = parts
        .as_primitive_opt::<Int32Type>()
        .filter(|parts| min(parts) > Some(0))?;
    Some(Arc::new(
        parts
            .unary::<_, Decimal128Type>(i128::from)
            .with_data_type(result.clone()),
    ))
}
