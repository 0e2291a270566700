//! Making, measuring and cutting record batches.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, GenericByteViewArray, RecordBatch, RecordBatchOptions,
    UInt32Array,
};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::{ByteViewType, DataType, SchemaRef};
use datafusion::common::Result;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};

/// Batches are gathered until they have this share of a full one's rows, or this many bytes.
const GATHERED_SHARE: usize = 8;
const GATHERED_BYTES: usize = 1 << 20;

pub(crate) fn batch_of(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        schema.clone(),
        columns,
        &options,
    )?)
}

pub(crate) fn pick(batch: &RecordBatch, columns: &[usize]) -> Vec<ArrayRef> {
    columns
        .iter()
        .map(|column| batch.column(*column).clone())
        .collect()
}

pub(crate) fn take_rows(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    let rows = UInt32Array::from(rows);
    let columns = batch
        .columns()
        .iter()
        .map(|column| take(column, &rows, None));
    batch_of(
        batch.schema_ref(),
        columns.collect::<Result<_, _>>()?,
        rows.len(),
    )
}

pub(crate) fn concat(schema: &SchemaRef, mut batches: Vec<RecordBatch>) -> Result<RecordBatch> {
    match batches.len() {
        1 => Ok(batches.swap_remove(0)),
        _ => Ok(concat_batches(schema, &batches)?),
    }
}

/// Copies strings out of buffers that hold mostly others, so that keeping the batch frees those.
pub(crate) fn compact(batch: RecordBatch) -> Result<RecordBatch> {
    fn copied<T: ByteViewType>(views: &GenericByteViewArray<T>) -> Option<ArrayRef> {
        let held: usize = views
            .data_buffers()
            .iter()
            .map(|buffer| buffer.capacity())
            .sum();
        (held > 0 && held > 2 * views.total_buffer_bytes_used()).then(|| Arc::new(views.gc()) as _)
    }
    let columns = batch.columns().iter().map(|column| {
        let copy = match column.data_type() {
            DataType::Utf8View => copied(column.as_string_view()),
            DataType::BinaryView => copied(column.as_binary_view()),
            _ => None,
        };
        copy.unwrap_or_else(|| column.clone())
    });
    batch_of(batch.schema_ref(), columns.collect(), batch.num_rows())
}

pub(crate) fn slices(
    batch: RecordBatch,
    most_rows: usize,
) -> impl Iterator<Item = RecordBatch> + Send {
    let rows = batch.num_rows();
    (0..rows)
        .step_by(most_rows)
        .map(move |start| batch.slice(start, most_rows.min(rows - start)))
}

/// The size of the array's own values, which may be a small part of the buffers that they are in.
pub fn bytes_in_use(array: &ArrayRef) -> usize {
    let views = array.len() * size_of::<u128>();
    match array.data_type() {
        DataType::Utf8View => views + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => views + array.as_binary_view().total_buffer_bytes_used(),
        _ => (array.to_data().get_slice_memory_size())
            .unwrap_or_else(|_| array.get_array_memory_size()),
    }
}

pub(crate) fn bytes_of(batch: &RecordBatch) -> usize {
    let overhead = batch.num_columns() * size_of::<ArrayData>();
    overhead + batch.columns().iter().map(bytes_in_use).sum::<usize>()
}

/// Joins small batches, each of which would cost every later operator a call. It does not wait for
/// more, since those that it has may be all that a LIMIT needs.
pub(crate) fn gathered(
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    batch_rows: usize,
) -> impl Stream<Item = Result<RecordBatch>> + Send + 'static {
    gather(batches, batch_rows, false)
}

/// With `waits`, the same input always gives the same batches.
pub(super) fn gather(
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    batch_rows: usize,
    waits: bool,
) -> impl Stream<Item = Result<RecordBatch>> + Send + 'static {
    let enough = batch_rows.div_ceil(GATHERED_SHARE);
    let batches = Box::pin(batches.fuse());
    stream::try_unfold(
        (batches, None),
        move |(mut batches, mut large)| async move {
            let (mut small, mut rows, mut bytes) = (Vec::new(), 0, 0);
            while large.is_none() && rows < enough && bytes < GATHERED_BYTES {
                let next = match waits || small.is_empty() {
                    true => batches.try_next().await?,
                    false => batches.try_next().now_or_never().transpose()?.flatten(),
                };
                match next {
                    Some(batch) if batch.num_rows() >= enough => large = Some(batch),
                    Some(batch) if batch.num_rows() > 0 => {
                        rows += batch.num_rows();
                        bytes += bytes_of(&batch);
                        small.push(batch);
                    }
                    Some(_) => {}
                    None => break,
                }
            }
            let next = match small.first().map(RecordBatch::schema) {
                Some(schema) => Some(concat(&schema, small)?),
                None => large.take(),
            };
            Ok(next.map(|next| (next, (batches, large))))
        },
    )
}
