//! Moves between Arrow arrays of fixed-size values and their bare bytes.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryViewArray, BooleanArray, FixedSizeBinaryArray, PrimitiveArray,
    downcast_primitive,
};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;

use super::bits::flags_to_bitmap;
use crate::schema::Layout;

/// Evaluates `$body` with `$native` naming the integer type of the given size and sign.
macro_rules! with_integer {
    ($bytes:expr, $signed:expr, $native:ident => $body:expr) => {
        with_integer!(@match ($bytes, $signed), $native, $body,
            (1, true) => i8, (2, true) => i16, (4, true) => i32, (8, true) => i64,
            (1, false) => u8, (2, false) => u16, (4, false) => u32, (8, false) => u64,
            _ => i128)
    };
    (@match $key:expr, $native:ident, $body:expr, $($case:pat => $type:ty),*) => {
        match $key {
            $($case => {
                type $native = $type;
                $body
            })*
        }
    };
}
pub(super) use with_integer;

/// The values of an array whose layout has `bytes` for each. A boolean becomes a byte.
pub(super) fn fixed_values(array: &dyn Array, bytes: usize) -> Buffer {
    if let Some(booleans) = array.as_boolean_opt() {
        return Buffer::from_vec(booleans.values().iter().map(u8::from).collect());
    }
    let data = array.to_data();
    data.buffers()[0].slice_with_length(data.offset() * bytes, data.len() * bytes)
}

/// The reverse of [`fixed_values`]. `values` is aligned for the type and agrees with `nulls`.
pub(super) fn fixed_array(
    data_type: &DataType,
    values: Buffer,
    nulls: Option<NullBuffer>,
) -> Option<ArrayRef> {
    macro_rules! primitive {
        ($type:ty) => {{
            let array = PrimitiveArray::<$type>::try_new(ScalarBuffer::from(values), nulls).ok()?;
            Arc::new(array.with_data_type(data_type.clone()))
        }};
    }
    Some(downcast_primitive! {
        data_type => (primitive),
        DataType::Boolean => Arc::new(BooleanArray::new(flags_to_bitmap(&values), nulls)),
        DataType::FixedSizeBinary(bytes) => {
            Arc::new(FixedSizeBinaryArray::try_new(*bytes, values, nulls).ok()?)
        }
        _ => return None,
    })
}

/// The values of a text or binary array.
pub(crate) fn string_values(array: &dyn Array) -> BinaryViewArray {
    match array.as_string_view_opt() {
        Some(text) => text.clone().to_binary_view(),
        None => array.as_binary_view().clone(),
    }
}

/// Which values of an integer or boolean array lie in `low..=high`, whether NULL or not.
pub(crate) fn test_between(array: &dyn Array, low: i128, high: i128) -> BooleanBuffer {
    let (bytes, signed) = match Layout::of(array.data_type()) {
        Layout::Integer { bytes, signed } => (bytes, signed),
        _ => (1, false),
    };
    let values = fixed_values(array, bytes);
    with_integer!(bytes, signed, Native => flag_between(values.typed_data::<Native>(), low, high))
}

fn flag_between<T: Copy + Into<i128>>(values: &[T], low: i128, high: i128) -> BooleanBuffer {
    let flag = |&value: &T| u8::from((low <= value.into()) & (value.into() <= high));
    flags_to_bitmap(&values.iter().map(flag).collect::<Vec<_>>())
}
