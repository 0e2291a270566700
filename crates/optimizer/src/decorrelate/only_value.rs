//! The check that a scalar subquery has no second row. It is made where the value is used, so that
//! a query which never uses the value cannot fail.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::cast::as_list_array;
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};

/// `only_value(value, rows)` is `value`, and `only_value(list)` is the list's element or NULL.
/// Either fails if there are several.
pub(crate) fn only_value() -> Arc<ScalarUDF> {
    let forms = vec![TypeSignature::Any(1), TypeSignature::Any(2)];
    Arc::new(OnlyValue(Signature::one_of(forms, Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyValue(Signature);

impl ScalarUDFImpl for OnlyValue {
    fn name(&self) -> &str {
        "only_value"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match arguments {
            [DataType::List(element)] => element.data_type().clone(),
            _ => arguments[0].clone(),
        })
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (value, has_several) = match &call.args[..] {
            [_, rows] => {
                let rows = rows.to_array(call.number_rows)?;
                (
                    call.args.swap_remove(0),
                    rows.as_primitive::<Int64Type>()
                        .iter()
                        .any(|rows| rows > Some(1)),
                )
            }
            [ColumnarValue::Scalar(list)] => {
                let (first, has_several) = first_elements(&list.to_array()?)?;
                (ScalarValue::try_from_array(&first, 0)?.into(), has_several)
            }
            _ => {
                let (first, has_several) =
                    first_elements(&call.args[0].to_array(call.number_rows)?)?;
                (first.into(), has_several)
            }
        };
        match has_several && call.number_rows > 0 {
            true => exec_err!("Scalar subquery returned more than one row"),
            false => Ok(value),
        }
    }
}

fn first_elements(lists: &ArrayRef) -> Result<(ArrayRef, bool)> {
    let lists = as_list_array(lists)?;
    let length = |row| {
        if lists.is_valid(row) {
            lists.value_length(row)
        } else {
            0
        }
    };
    let first: UInt32Array = (0..lists.len())
        .map(|row| (length(row) > 0).then(|| lists.offsets()[row] as u32))
        .collect();
    Ok((
        take(lists.values(), &first, None)?,
        (0..lists.len()).any(|row| length(row) > 1),
    ))
}
