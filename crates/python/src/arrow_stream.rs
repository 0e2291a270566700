//! Rows that can be read again, and that leave through Arrow's C stream interface.

use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb::datafusion::arrow::array::{
    ArrayRef, AsArray, RecordBatch, RecordBatchIterator, RecordBatchOptions,
};
use plaitdb::datafusion::arrow::compute::{CastOptions, cast_with_options};
use plaitdb::datafusion::arrow::datatypes::*;
use plaitdb::datafusion::arrow::error::ArrowError;
use plaitdb::datafusion::arrow::ffi_stream::FFI_ArrowArrayStream;
use plaitdb::internal::{revealed_batch, revealed_schema};
use plaitdb::{Error, SqlState};
use plaitdb_client::internal::portable_field;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::connection::Connection;
use crate::cursor::{Cursor, Description, description};
use crate::errors::{Fallible, Fault, guarded, refuse};
use crate::foreign::ForAnyCaller;
use crate::results::Answer;
use crate::to_python::micros_of;

/// What `plaitdb.Result` is made of.
#[pyclass(module = "plaitdb._native", frozen)]
pub(crate) struct Rows {
    connection: Py<Connection>,
    held: Arc<Mutex<Held>>,
    /// A stream can pass on only the text of an error.
    stream_error: Arc<Mutex<Option<Fault>>>,
}

struct Held {
    answer: Answer,
    /// Whether a reader has taken the tail, and kept none of it.
    is_spent: bool,
}

impl Held {
    fn check_whole(&self) -> Fallible<()> {
        match self.is_spent {
            true => refuse(
                SqlState::INVALID_CURSOR_STATE,
                "the result has been streamed, and was too large to keep: run the query again",
            ),
            false => Ok(()),
        }
    }

    /// The batches after the first `read`, and the tail, which only one reader can have.
    fn hand_over(&mut self, read: usize) -> Fallible<Answer> {
        self.check_whole()?;
        let Answer {
            columns,
            completion,
            batches,
            tail,
        } = &mut self.answer;
        self.is_spent = tail.is_some();
        let batches = batches.iter().skip(read).cloned().collect();
        Ok(Answer {
            columns: columns.clone(),
            completion: *completion,
            batches,
            tail: tail.take(),
        })
    }
}

impl Rows {
    pub(crate) fn new(connection: Py<Connection>, answer: Answer) -> Self {
        Self {
            connection,
            stream_error: Arc::default(),
            held: Arc::new(Mutex::new(Held {
                answer,
                is_spent: false,
            })),
        }
    }

    fn with<T: Send>(&self, py: Python<'_>, work: impl FnOnce(&mut Held) -> T + Send) -> T {
        py.detach(|| work(&mut self.held.lock()))
    }

    fn schema(&self, py: Python<'_>) -> SchemaRef {
        let columns = self.with(py, |held| held.answer.columns.clone());
        columns.map_or_else(|| Arc::new(Schema::empty()), |(schema, _)| schema)
    }

    /// It takes the tail only when it gets there, since some readers ask for a stream just to see its schema.
    pub(crate) fn batches(
        &self,
        py: Python<'_>,
    ) -> (
        SchemaRef,
        impl Iterator<Item = Fallible<RecordBatch>> + Send + use<>,
    ) {
        let (held, mut read, mut rest) = (self.held.clone(), 0, None::<Answer>);
        let mut next = move || {
            if rest.is_none() {
                let mut held = held.lock();
                held.check_whole()?;
                if let Some(batch) = held.answer.batches.get(read) {
                    read += 1;
                    return Ok(Some(batch.clone()));
                }
                rest = Some(held.hand_over(read)?);
            }
            rest.as_mut().map_or(Ok(None), Answer::next_batch)
        };
        (
            self.schema(py),
            std::iter::from_fn(move || next().transpose()),
        )
    }
}

#[pymethods]
impl Rows {
    #[getter]
    fn description(&self, py: Python<'_>) -> Option<Vec<Description>> {
        self.with(py, |held| description(&held.answer))
    }

    /// PostgreSQL's command tag, once the statement has ended.
    #[getter]
    fn status(&self, py: Python<'_>) -> Option<String> {
        self.with(py, |held| {
            held.answer
                .completion
                .map(|completion| completion.to_string())
        })
    }

    /// The rows that are in memory, and whether they are all.
    fn count(&self, py: Python<'_>) -> (usize, bool) {
        self.with(py, |held| {
            (
                held.answer.batches.iter().map(RecordBatch::num_rows).sum(),
                held.answer.tail.is_none() && !held.is_spent,
            )
        })
    }

    /// The first rows as `psql` would show them.
    fn texts(&self, py: Python<'_>, most: usize) -> Fallible<Vec<Vec<Option<String>>>> {
        self.with(py, |held| {
            guarded(|| {
                let mut rows = Vec::new();
                for batch in &held.answer.batches {
                    let columns = plaitdb::TextFormatter::for_columns(batch.columns())?;
                    for row in 0..batch.num_rows().min(most - rows.len()) {
                        rows.push(
                            columns
                                .iter()
                                .map(|column| column.text(row))
                                .collect::<Result<_, _>>()?,
                        );
                    }
                }
                Ok(rows)
            })
        })
    }

    /// Brings all the rows into memory.
    fn load(&self, py: Python<'_>) -> Fallible<()> {
        self.connection.get().check_unforked()?;
        self.with(py, |held| {
            held.check_whole()?;
            held.answer.extend(usize::MAX)
        })
    }

    fn cursor(&self, py: Python<'_>) -> Fallible<Cursor> {
        Ok(Cursor::new(
            self.connection.clone_ref(py),
            self.with(py, |held| held.hand_over(0))?,
        ))
    }

    /// pandas and Polars have durations for intervals, and Polars has no 256-bit decimals.
    #[pyo3(signature = (*, durations=false, narrow_decimals=false))]
    fn stream<'py>(
        &self,
        py: Python<'py>,
        durations: bool,
        narrow_decimals: bool,
    ) -> Fallible<Bound<'py, PyCapsule>> {
        self.with(py, |held| held.check_whole())?;
        let (schema, batches) = self.batches(py);
        let (schema, batches) = (
            revealed_schema(&schema),
            batches.map(|batch| Fallible::Ok(revealed_batch(batch?)?)),
        );
        let exported = |field: &FieldRef| match field.data_type() {
            DataType::Interval(IntervalUnit::MonthDayNano) if durations => Arc::new(Field::new(
                field.name(),
                DataType::Duration(TimeUnit::Microsecond),
                true,
            )),
            DataType::Decimal256(_, scale @ ..=38) if narrow_decimals => Arc::new(Field::new(
                field.name(),
                DataType::Decimal128(38, *scale),
                true,
            )),
            _ => portable_field(field, true),
        };
        let schema = Arc::new(Schema::new(
            schema.fields().iter().map(exported).collect::<Fields>(),
        ));
        let kept = self.stream_error.clone();
        let keep = move |fault: Fault| {
            let error = match &fault {
                Fault::Sql(error) => error.clone(),
                Fault::Python(error) => SqlState::QUERY_CANCELED.error(error.to_string()),
            };
            let _earlier = kept.lock().replace(fault);
            error.into()
        };
        Ok(capsule_of(
            py,
            schema,
            ForAnyCaller(Some(batches.map(move |batch| batch.map_err(&keep)))),
        )?)
    }

    fn raise_stream_error(&self) -> Fallible<()> {
        self.stream_error.lock().take().map_or(Ok(()), Err)
    }
}

fn converted(values: &ArrayRef, wanted: &DataType) -> plaitdb::Result<ArrayRef> {
    Ok(
        match (
            values.as_primitive_opt::<IntervalMonthDayNanoType>(),
            wanted,
        ) {
            (Some(intervals), DataType::Duration(_)) => {
                Arc::new(intervals.try_unary::<_, DurationMicrosecondType, _>(micros_of)?)
            }
            _ => cast_with_options(
                values,
                wanted,
                &CastOptions {
                    safe: false,
                    ..CastOptions::default()
                },
            )?,
        },
    )
}

pub(crate) fn converted_batch(batch: &RecordBatch, wanted: &SchemaRef) -> Fallible<RecordBatch> {
    let columns = batch
        .columns()
        .iter()
        .zip(wanted.fields())
        .map(|(values, field)| converted(values, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(
        wanted.clone(),
        columns.collect::<Result<_, _>>()?,
        &options,
    )
    .map_err(Error::from)?)
}

/// A stream of `batches`, converted to `schema`.
pub(crate) fn capsule_of(
    py: Python<'_>,
    schema: SchemaRef,
    mut batches: impl Iterator<Item = Fallible<RecordBatch>> + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    let wanted = schema.clone();
    let mut next = move || {
        batches
            .next()
            .map(|batch| converted_batch(&batch?, &wanted))
            .transpose()
    };
    // The interface carries an error as a C string.
    let failure =
        |fault| ArrowError::ComputeError(Error::from(fault).to_string().replace('\0', " "));
    let batches = std::iter::from_fn(move || guarded(&mut next).map_err(failure).transpose());
    let stream = FFI_ArrowArrayStream::new(Box::new(RecordBatchIterator::new(batches, schema)));
    PyCapsule::new_with_value(py, stream, c"arrow_array_stream")
}
