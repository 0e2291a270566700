//! Frames that arrive through Arrow's C stream interface: queried in place, or stored.

use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{RecordBatch, RecordBatchReader};
use plaitdb::datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use plaitdb::datafusion::arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use plaitdb::datafusion::datasource::MemTable;
use plaitdb::internal::{column_declarations, register_table};
use plaitdb::{Error, SqlState};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::sync::mpsc;

use crate::arrow_stream::{Rows, converted_batch};
use crate::errors::{Fallible, guarded};
use crate::session::Session;
use crate::waiting::{OnSignal, call_back};

/// DataFusion's operators expect batches of about this size, and a frame may be a single one.
const BATCH_ROWS: usize = 8192;

pub(crate) struct Frame {
    pub schema: SchemaRef,
    pub batches: Box<dyn Iterator<Item = Fallible<RecordBatch>> + Send>,
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    SqlState::DATA_EXCEPTION.error(format!("the frame cannot be read: {cause}"))
}

/// So that a time has the same date and hour as when it is stored.
fn in_utc(schema: &Schema) -> SchemaRef {
    let relabelled = |field: &FieldRef| match field.data_type() {
        DataType::Timestamp(unit, Some(_)) => Arc::new(
            Field::clone(field).with_data_type(DataType::Timestamp(*unit, Some("+00:00".into()))),
        ),
        _ => field.clone(),
    };
    Arc::new(Schema::new(
        schema.fields().iter().map(relabelled).collect::<Fields>(),
    ))
}

impl Frame {
    /// `source` is a capsule with a stream, or the rows of a query.
    pub(crate) fn new(source: &Bound<'_, PyAny>) -> Fallible<Self> {
        if let Ok(rows) = source.cast::<Rows>() {
            let (schema, batches) = rows.get().batches(source.py());
            return Ok(Self {
                schema,
                batches: Box::new(batches),
            });
        }
        let stream = source
            .cast::<PyCapsule>()
            .map_err(PyErr::from)?
            .pointer_checked(Some(c"arrow_array_stream"))?;
        // SAFETY: by Arrow's PyCapsule interface, a capsule of this name holds a stream that may be
        // moved out. `source` keeps it alive, and the GIL keeps other readers away.
        #[expect(unsafe_code)]
        let stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.cast().as_ptr()) };
        let mut reader = source.py().detach(|| {
            guarded(|| Ok(ArrowArrayStreamReader::try_new(stream).map_err(unreadable)?))
        })?;
        let schema = reader.schema();
        // A generator may be behind it, and must not use the connection that waits for it.
        let batches = std::iter::from_fn(move || {
            call_back(|py| {
                Ok(py
                    .detach(|| reader.next())
                    .transpose()
                    .map_err(unreadable)?)
            })
            .transpose()
        });
        Ok(Self {
            schema,
            batches: Box::new(batches),
        })
    }

    fn slices(self) -> impl Iterator<Item = Fallible<RecordBatch>> + Send {
        self.batches.flat_map(|batch| match batch {
            Ok(batch) => {
                let starts = (0..batch.num_rows()).step_by(BATCH_ROWS);
                starts
                    .map(|start| Ok(batch.slice(start, BATCH_ROWS.min(batch.num_rows() - start))))
                    .collect()
            }
            Err(fault) => vec![Err(fault)],
        })
    }

    /// Call it without the GIL, like the others below.
    pub(crate) fn register(self, session: &Session, name: &str) -> Fallible<()> {
        let schema = in_utc(&self.schema);
        let batches = self.slices().map(|batch| converted_batch(&batch?, &schema));
        let batches = batches.collect::<Fallible<Vec<_>>>()?;
        session.locally("register", |connection| {
            let ways = connection
                .session_context()
                .copied_config()
                .target_partitions();
            let mut partitions: Vec<_> = batches
                .chunks(batches.len().div_ceil(ways).max(1))
                .map(<[_]>::to_vec)
                .collect();
            partitions.resize(partitions.len().max(1), Vec::new());
            let table = MemTable::try_new(schema, partitions).map_err(Error::from)?;
            Ok(register_table(connection, name, Some(Arc::new(table))).map(drop)?)
        })
    }

    /// `creation` is how the table's CREATE statement starts, if it needs one.
    pub(crate) fn store(
        self,
        session: &Arc<Session>,
        name: &str,
        creation: Option<&str>,
    ) -> Fallible<u64> {
        let (name, schema) = (
            plaitdb_client::internal::quoted_table(name),
            self.schema.clone(),
        );
        let definition = creation
            .map(|start| {
                Fallible::Ok(format!(
                    "{start} {name} ({})",
                    column_declarations(&schema)?
                ))
            })
            .transpose()?;
        session.atomically(|| {
            let connection = &mut session.turn()?.connection;
            // Reading the frame may block, as the statement must not.
            let (sender, mut receiver) = mpsc::channel(8);
            session.waiter.runtime.spawn_blocking(move || {
                let mut slices = self.slices();
                // The end is sent too, so that a thread which dies cannot pass for it.
                while let next = guarded(|| slices.next().transpose()).map_err(Error::from)
                    && let goes_on = matches!(next, Ok(Some(_)))
                    && sender.blocking_send(next).is_ok()
                    && goes_on
                {}
            });
            let batches = futures::stream::poll_fn(move |context| {
                receiver.poll_recv(context).map(|next| {
                    next.unwrap_or_else(|| Err(unreadable("its reader has stopped")))
                        .transpose()
                })
            });
            session.waiter.wait(OnSignal::Cancel, async {
                if let Some(definition) = &definition {
                    connection.run(definition).await?;
                }
                connection.append(&name, schema, batches).await
            })
        })
    }
}
