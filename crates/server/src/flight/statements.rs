//! Flight SQL's queries, updates, prepared statements and transactions.

use std::sync::Arc;

use arrow_flight::sql::{
    ActionCreatePreparedStatementResult, ActionEndTransactionRequest, EndTransaction,
};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use plaitdb::internal::{self, SqlType, apart, number_placeholders};
use plaitdb::{
    Outcome, Prepared, Result, ScalarValue, SqlState, TransactionOptions, TransactionStatus,
};

use plaitdb_client::internal::HANDLE_BYTES;

use super::batches::{malformed, schema_bytes};
use super::line::Line;
use crate::scram::random_bytes;
use crate::service::check_statement_size;

const MOST_PREPARED: usize = 1000;

pub(super) type Batches = BoxStream<'static, Result<RecordBatch>>;

#[derive(Clone)]
pub(super) struct PreparedStatement {
    sql: Arc<str>,
    prepared: Prepared,
    bound: Vec<ScalarValue>,
}

fn plain(value: ScalarValue) -> ScalarValue {
    match value {
        // In this form, text takes the type of its place.
        ScalarValue::LargeUtf8(text) | ScalarValue::Utf8View(text) => ScalarValue::Utf8(text),
        ScalarValue::Dictionary(_, value) => plain(*value),
        // A NULL has its column's type only because of the other rows.
        null if null.is_null() => ScalarValue::Null,
        other => other,
    }
}

fn row_of(batch: &RecordBatch, row: usize) -> Result<Vec<ScalarValue>> {
    batch
        .columns()
        .iter()
        .map(|values| Ok(plain(ScalarValue::try_from_array(values, row)?)))
        .collect()
}

async fn only_row(mut batches: Batches) -> Result<Vec<ScalarValue>> {
    let mut found = None;
    while let Some(batch) = batches.try_next().await? {
        for row in 0..batch.num_rows() {
            if found.replace(row_of(&batch, row)?).is_some() {
                return Err(SqlState::FEATURE_NOT_SUPPORTED
                    .error("a query takes one row of parameters, and an update any number"));
            }
        }
    }
    Ok(found.unwrap_or_default())
}

fn text_of(handle: &Bytes) -> Result<&str> {
    let text = handle
        .get(HANDLE_BYTES..)
        .and_then(|sql| str::from_utf8(sql).ok());
    text.ok_or_else(|| malformed("no such handle was given out"))
}

impl Line {
    /// Without this, work that is meant for a transaction could commit by itself.
    pub(super) fn check_transaction(&self, named: Option<&Bytes>) -> Result<()> {
        match named.is_some_and(|id| !id.is_empty())
            && self.connection.transaction_status() == TransactionStatus::Idle
        {
            true => Err(SqlState::NO_ACTIVE_SQL_TRANSACTION.error("the transaction has ended")),
            false => Ok(()),
        }
    }

    pub(super) async fn run(&self, sql: &Arc<str>) -> Result<Outcome> {
        self.in_turn(sql, async {
            check_statement_size(sql)?;
            self.connection.run(sql).await
        })
        .await
    }

    /// It may be a script, whose statements commit one by one outside a transaction.
    pub(super) async fn update(&self, sql: &Arc<str>) -> Result<u64> {
        self.in_turn(sql, async {
            check_statement_size(sql)?;
            let mut count = 0;
            for range in apart(&self.connection, || {
                internal::split_statements(sql, |_| false)
            })? {
                count = internal::parse(&self.connection, &sql[range])?
                    .execute(&[])
                    .await?;
            }
            Ok(count)
        })
        .await
    }

    fn parse(&self, sql: &str) -> Result<Prepared> {
        check_statement_size(sql)?;
        internal::parse(
            &self.connection,
            &apart(&self.connection, || number_placeholders(sql))?,
        )
    }

    fn statement(&self, handle: &Bytes) -> Result<PreparedStatement> {
        if let Some(known) = self.prepared.lock().get(handle) {
            return Ok(known.clone());
        }
        let sql = text_of(handle)?;
        let (statement, mut all) = (
            PreparedStatement {
                sql: sql.into(),
                prepared: self.parse(sql)?,
                bound: Vec::new(),
            },
            self.prepared.lock(),
        );
        if all.len() >= MOST_PREPARED {
            all.clear();
        }
        all.insert(handle.clone(), statement.clone());
        Ok(statement)
    }

    /// The schemas of the parameters and of the result.
    async fn schemas(&self, prepared: &Prepared) -> Result<(Schema, SchemaRef)> {
        let types = internal::parameter_types(prepared, &[]).await?;
        let field = |(number, sql_type): (usize, &SqlType)| {
            Field::new(format!("${number}"), sql_type.arrow(), true)
        };
        let result = internal::describe(prepared, &types)
            .await?
            .map_or_else(|| Arc::new(Schema::empty()), |rows| rows.schema());
        Ok((
            Schema::new((1..).zip(&types).map(field).collect::<Vec<_>>()),
            result,
        ))
    }

    pub(super) async fn schema_of_text(&self, sql: &str) -> Result<SchemaRef> {
        Ok(self.schemas(&self.parse(sql)?).await?.1)
    }

    pub(super) async fn schema_of_prepared(&self, handle: &Bytes) -> Result<SchemaRef> {
        Ok(self.schemas(&self.statement(handle)?.prepared).await?.1)
    }

    pub(super) async fn prepare(&self, sql: &str) -> Result<ActionCreatePreparedStatementResult> {
        let handle = Bytes::from([&random_bytes::<HANDLE_BYTES>()?[..], sql.as_bytes()].concat());
        let described = self.schemas(&self.statement(&handle)?.prepared).await;
        let (parameters, result) = match described {
            // Some plans need their parameters' values. The run will tell.
            Err(error)
                if self.statement(&handle)?.prepared.parameter_count() > 0
                    && !error.sqlstate().code().starts_with("42") =>
            {
                let unknown = (1..=self.statement(&handle)?.prepared.parameter_count())
                    .map(|number| Field::new(format!("${number}"), DataType::Null, true));
                (
                    Schema::new(unknown.collect::<Vec<_>>()),
                    Arc::new(Schema::empty()),
                )
            }
            other => other.inspect_err(|_| drop(self.prepared.lock().remove(&handle)))?,
        };
        Ok(ActionCreatePreparedStatementResult {
            prepared_statement_handle: handle,
            dataset_schema: schema_bytes(&result)?,
            parameter_schema: schema_bytes(&parameters)?,
        })
    }

    pub(super) async fn bind(&self, handle: &Bytes, batches: Batches) -> Result<()> {
        let (statement, bound) = (self.statement(handle)?, only_row(batches).await?);
        self.prepared
            .lock()
            .insert(handle.clone(), PreparedStatement { bound, ..statement });
        Ok(())
    }

    pub(super) async fn run_with(
        &self,
        handle: &Bytes,
        batches: Batches,
    ) -> Result<(Arc<str>, Outcome)> {
        let (sql, row) = (text_of(handle)?.into(), only_row(batches).await?);
        let outcome = self
            .in_turn(&sql, async {
                self.statement(handle)?.prepared.run(&row).await
            })
            .await?;
        Ok((sql, outcome))
    }

    pub(super) async fn run_prepared(&self, handle: &Bytes) -> Result<(Arc<str>, Outcome)> {
        let PreparedStatement {
            sql,
            prepared,
            bound,
        } = self.statement(handle)?;
        let outcome = self.in_turn(&sql, prepared.run(&bound)).await?;
        Ok((sql, outcome))
    }

    /// Runs the statement for each row of parameters, or for none.
    pub(super) async fn update_prepared(
        &self,
        handle: &Bytes,
        mut batches: Batches,
    ) -> Result<u64> {
        let PreparedStatement { sql, prepared, .. } = self.statement(handle)?;
        let mut next = self.next_from_client(&mut batches).await?;
        while next.as_ref().is_some_and(|batch| batch.num_rows() == 0) {
            next = self.next_from_client(&mut batches).await?;
        }
        if prepared.parameter_count() == 0 && next.is_none() {
            return self.in_turn(&sql, prepared.execute(&[])).await;
        }
        let work = async {
            let mut count = 0;
            while let Some(batch) = next {
                for row in 0..batch.num_rows() {
                    count += prepared.execute(&row_of(&batch, row)?).await?;
                }
                next = self.next_from_client(&mut batches).await?;
            }
            Ok(count)
        };
        self.in_turn(&sql, self.atomically(work)).await
    }

    /// For a call that holds locks while it waits.
    pub(super) async fn next_from_client(
        &self,
        batches: &mut Batches,
    ) -> Result<Option<RecordBatch>> {
        let limit = self
            .connection
            .session()
            .settings()
            .idle_transaction_timeout
            .unwrap_or(std::time::Duration::MAX);
        tokio::select! {
            next = tokio::time::timeout(limit, batches.try_next()) => {
                if let Ok(Ok(None)) = next {
                    // Tonic reports a cancelled stream as one that has ended. Hyper then drops this call, once it waits.
                    tokio::task::yield_now().await;
                }
                next.map_err(|_| SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT.error("the client has sent no rows for too long"))?
            }
            () = self.connection.presence().terminated() => Err(SqlState::QUERY_CANCELED.error("the session has been ended")),
        }
    }

    pub(super) async fn begin(&self) -> Result<Bytes> {
        self.in_turn(&"BEGIN".into(), async {
            let session = self.connection.session();
            if !session.begin(TransactionOptions::new())? {
                return Err(SqlState::ACTIVE_SQL_TRANSACTION
                    .error("a session has one transaction at a time"));
            }
            Ok(session.transaction_id().unwrap_or(0).to_string().into())
        })
        .await
    }

    /// Drivers take a failed commit to leave the transaction open, so it needs a rollback here too.
    pub(super) async fn end(&self, request: ActionEndTransactionRequest) -> Result<()> {
        match request.action() {
            EndTransaction::Unspecified => {
                Err(malformed("it asks for neither a commit nor a rollback"))
            }
            EndTransaction::Rollback => {
                self.in_turn(
                    &"ROLLBACK".into(),
                    internal::end_transaction(&self.connection, false),
                )
                .await
            }
            EndTransaction::Commit => {
                let commit = async {
                    self.check_transaction(Some(&request.transaction_id))?;
                    self.connection.session().check_usable()?;
                    internal::end_transaction(&self.connection, true)
                        .await
                        .inspect_err(|_| self.connection.session().replace_by_failed())
                };
                self.in_turn(&"COMMIT".into(), commit).await
            }
        }
    }
}
