//! Loads Arrow batches into a table.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use futures::future::BoxFuture;
use plaitdb_tables::{Privilege, TableDefinition};
use tokio::sync::mpsc;

use crate::{Connection, Result, SqlState};

/// One INSERT whose rows are given batch by batch, in bounded memory however many there are.
///
/// Columns are matched by name, and those left out take their defaults. If none of the names is
/// the table's, they are matched by position. Values are converted and checked as in any INSERT.
/// Nothing is stored unless [`finish`](Self::finish) succeeds. Dropping it after its first batch
/// fails the open transaction, if there is one.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> plaitdb::Result<()> {
/// # let connection = plaitdb::Database::open_in_memory()?.connect();
/// use std::sync::Arc;
/// use plaitdb::datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch};
///
/// connection.execute("CREATE TABLE lamps (id integer PRIMARY KEY, room text)").await?;
/// let ids: ArrayRef = Arc::new(Int32Array::from(vec![1, 2, 3]));
/// let mut appender = connection.appender("lamps").await?;
/// appender.append(RecordBatch::try_from_iter([("id", ids)])?).await?;
/// assert_eq!(appender.finish().await?, 3);
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing is stored until the appender is finished"]
pub struct Appender<'a> {
    connection: &'a Connection,
    table: Arc<TableDefinition>,
    state: State<'a>,
}

enum State<'a> {
    Unused,
    Running {
        schema: SchemaRef,
        batches: mpsc::Sender<RecordBatch>,
        statement: BoxFuture<'a, Result<u64>>,
    },
    /// Also while a batch is being handed over, so that an abandoned call ends the statement.
    Failed,
}

impl Connection {
    /// Starts a load. `table` is named as in SQL, such as `sales.orders` or `"Orders"`.
    pub async fn appender(&self, table: &str) -> Result<Appender<'_>> {
        let table = self.client.table_named(table)?;
        self.client
            .session()
            .require(Privilege::Insert, table.name())?;
        Ok(Appender {
            connection: self,
            table,
            state: State::Unused,
        })
    }
}

impl Appender<'_> {
    #[doc(hidden)]
    pub fn table(&self) -> &Arc<TableDefinition> {
        &self.table
    }

    /// Every batch must have the columns of the first. An error may concern an earlier batch.
    pub async fn append(&mut self, batch: RecordBatch) -> Result<()> {
        let (schema, batches, mut statement) =
            match std::mem::replace(&mut self.state, State::Failed) {
                State::Failed => return Err(failed()),
                State::Running {
                    schema,
                    batches,
                    statement,
                } => (schema, batches, statement),
                State::Unused => {
                    let (fields, (batches, arrivals)) =
                        (batch.schema_ref().fields().iter(), mpsc::channel(1));
                    let schema = SchemaRef::new(Schema::new(
                        fields
                            .map(|field| field.as_ref().clone().with_nullable(true))
                            .collect::<Vec<_>>(),
                    ));
                    (
                        schema.clone(),
                        batches,
                        self.connection
                            .client
                            .append(self.table.clone(), schema, arrivals),
                    )
                }
            };
        let has_same_names = schema
            .fields()
            .iter()
            .zip(batch.schema_ref().fields())
            .all(|(one, other)| one.name() == other.name());
        let Some(batch) = RecordBatch::try_new(schema.clone(), batch.columns().to_vec())
            .ok()
            .filter(|_| has_same_names)
        else {
            return Err(SqlState::DATATYPE_MISMATCH
                .error("a batch has other columns than the appender's first"));
        };
        tokio::select! {
            biased;
            ended = &mut statement => return ended.and(Err(failed())),
            sent = batches.send(batch) => if sent.is_err() {
                return statement.await.and(Err(failed()));
            }
        }
        self.state = State::Running {
            schema,
            batches,
            statement,
        };
        Ok(())
    }

    /// Checks the keys and, outside a transaction, commits. Returns the number of rows.
    pub async fn finish(self) -> Result<u64> {
        match self.state {
            State::Unused => Ok(0),
            State::Failed => Err(failed()),
            State::Running {
                batches, statement, ..
            } => {
                drop(batches);
                statement.await
            }
        }
    }
}

fn failed() -> crate::Error {
    SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
        .error("the appender has failed, and has stored nothing")
}

impl std::fmt::Debug for Appender<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Appender")
            .field("table", self.table.name())
            .finish_non_exhaustive()
    }
}
