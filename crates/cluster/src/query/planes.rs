//! Rearranges columns of numbers so that LZ4 can compress them, and back.
//!
//! A column keeps its type and size. After its first value come *planes*: for each byte of a value,
//! how that byte differs from row to row. Most planes are all zeros, and the rest have no padding.

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, make_array};
use datafusion::arrow::buffer::MutableBuffer;
use datafusion::common::Result;

pub(super) fn to_planes(batch: RecordBatch) -> Result<RecordBatch> {
    rearranged(batch, [split::<4>, split::<8>, split::<16>])
}

pub(super) fn from_planes(batch: RecordBatch) -> Result<RecordBatch> {
    rearranged(batch, [join::<4>, join::<8>, join::<16>])
}

/// Gets two values or more, and as many bytes of zeros to write to.
type Step = fn(&[u8], &mut [u8]);

fn rearranged(batch: RecordBatch, [four, eight, sixteen]: [Step; 3]) -> Result<RecordBatch> {
    let (schema, columns, rows) = batch.into_parts();
    let rearrange = |column: ArrayRef| {
        let (step, bytes) = match column.data_type().primitive_width().filter(|_| rows > 1) {
            Some(4) => (four, 4 * rows),
            Some(8) => (eight, 8 * rows),
            Some(16) => (sixteen, 16 * rows),
            _ => return Ok(column),
        };
        let (data, mut values) = (column.to_data(), MutableBuffer::from_len_zeroed(bytes));
        step(&data.buffers()[0][..bytes], &mut values);
        data.into_builder()
            .buffers(vec![values.into()])
            .build()
            .map(make_array)
    };
    let columns = columns
        .into_iter()
        .map(rearrange)
        .collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new_with_options(
        schema,
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

fn split<const WIDTH: usize>(bytes: &[u8], out: &mut [u8]) {
    let (values, (first, planes)) = (bytes.as_chunks::<WIDTH>().0, out.split_at_mut(WIDTH));
    first.copy_from_slice(&values[0]);
    let differences = values.iter().fold([0; WIDTH], |seen, value| {
        std::array::from_fn(|byte| seen[byte] | (value[byte] ^ values[0][byte]))
    });
    for (byte, plane) in planes
        .chunks_mut(values.len() - 1)
        .enumerate()
        .filter(|(byte, _)| differences[*byte] != 0)
    {
        for (change, pair) in plane.iter_mut().zip(values.windows(2)) {
            *change = pair[0][byte] ^ pair[1][byte];
        }
    }
}

fn join<const WIDTH: usize>(bytes: &[u8], out: &mut [u8]) {
    let (values, first) = (
        out.as_chunks_mut::<WIDTH>().0,
        bytes.as_chunks::<WIDTH>().0[0],
    );
    values.fill(first);
    for (byte, plane) in bytes[WIDTH..].chunks(values.len() - 1).enumerate() {
        if plane.iter().fold(0, |seen, change| seen | change) != 0 {
            let mut current = first[byte];
            for (value, change) in values[1..].iter_mut().zip(plane) {
                current ^= change;
                value[byte] = current;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{Date32Array, Decimal128Array, Int64Array, StringViewArray};

    use super::*;

    #[test]
    fn any_slice_comes_back_as_it_was() {
        let numbers = [
            Some(7),
            Some(i64::MIN),
            None,
            Some(-1),
            Some(300),
            Some(300),
            Some(i64::MAX),
        ];
        let columns: [ArrayRef; 4] = [
            Arc::new(Int64Array::from_iter(numbers)),
            Arc::new(Date32Array::from_iter(
                numbers.map(|number| number.map(|number| number as i32)),
            )),
            Arc::new(Decimal128Array::from_iter(
                numbers.map(|number| number.map(i128::from)),
            )),
            Arc::new(StringViewArray::from_iter(
                numbers.map(|number| number.map(|number| number.to_string())),
            )),
        ];
        let batch =
            RecordBatch::try_from_iter(["a", "b", "c", "d"].into_iter().zip(columns)).unwrap();
        assert_ne!(to_planes(batch.clone()).unwrap(), batch);
        for start in 0..numbers.len() {
            for length in 0..=numbers.len() - start {
                let slice = batch.slice(start, length);
                assert_eq!(
                    from_planes(to_planes(slice.clone()).unwrap()).unwrap(),
                    slice
                );
            }
        }
    }
}
