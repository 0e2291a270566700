//! START TRANSACTION, COMMIT, ROLLBACK and CREATE INDEX in a plain `SessionContext`.
//!
//! DataFusion plans them, but cannot run them. This rule turns each into a scan of no columns,
//! which does the work when it is collected.

use plaitdb_tables::NewKey;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{self, TableProvider};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{
    CreateIndex, DdlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Statement, TableType,
    TransactionAccessMode, TransactionConclusion, TransactionIsolationLevel,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{TryStreamExt, stream};
use plaitdb_tables::{Definition, IsolationLevel, RelationName, Session, TransactionOptions};

use crate::SqlState;
use crate::sql::{refuse_if, unsupported};

#[derive(Debug)]
pub(super) struct PlainStatements {
    pub catalog_name: String,
    pub session: Arc<Session>,
}

#[derive(Clone, Debug)]
enum Action {
    Begin(TransactionOptions),
    Commit,
    Rollback,
    Define(Definition),
}

impl AnalyzerRule for PlainStatements {
    fn name(&self) -> &str {
        "plait_plain_statements"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let (action, mut sessions) = match &plan {
            LogicalPlan::Statement(Statement::TransactionStart(start)) => {
                let level = match start.isolation_level {
                    TransactionIsolationLevel::ReadUncommitted
                    | TransactionIsolationLevel::ReadCommitted => IsolationLevel::ReadCommitted,
                    TransactionIsolationLevel::RepeatableRead
                    | TransactionIsolationLevel::Snapshot => IsolationLevel::RepeatableRead,
                    TransactionIsolationLevel::Serializable => IsolationLevel::Serializable,
                };
                let read_only = start.access_mode == TransactionAccessMode::ReadOnly;
                (
                    Action::Begin(
                        TransactionOptions::new()
                            .isolation(level)
                            .read_only(read_only),
                    ),
                    Vec::new(),
                )
            }
            LogicalPlan::Statement(Statement::TransactionEnd(end)) => {
                refuse_if(end.chain, "AND CHAIN in a plain SessionContext")?;
                (
                    if end.conclusion == TransactionConclusion::Commit {
                        Action::Commit
                    } else {
                        Action::Rollback
                    },
                    Vec::new(),
                )
            }
            LogicalPlan::Ddl(DdlStatement::CreateIndex(index)) => {
                match self.index_definition(index, config)? {
                    Some(definition) => (Action::Define(definition), Vec::new()),
                    None => return Ok(plan),
                }
            }
            // The rule of another database in the same context has been here first.
            LogicalPlan::TableScan(scan) => match source_as_provider(&scan.source)
                .ok()
                .as_ref()
                .and_then(|table| table.downcast_ref::<Command>())
            {
                Some(Command {
                    action, sessions, ..
                }) if !matches!(action, Action::Define(_)) => (action.clone(), sessions.clone()),
                _ => return Ok(plan),
            },
            _ => return Ok(plan),
        };
        if !sessions
            .iter()
            .any(|known| Arc::ptr_eq(known, &self.session))
        {
            sessions.push(self.session.clone());
        }
        let command = Command {
            action,
            sessions,
            schema: Arc::new(Schema::empty()),
        };
        LogicalPlanBuilder::scan("statement", provider_as_source(Arc::new(command)), None)?.build()
    }
}

impl PlainStatements {
    /// `None` if the table is in another catalog.
    fn index_definition(
        &self,
        index: &CreateIndex,
        config: &ConfigOptions,
    ) -> crate::Result<Option<Definition>> {
        let table = index.table.clone().resolve(
            &config.catalog.default_catalog,
            &config.catalog.default_schema,
        );
        if *table.catalog != *self.catalog_name {
            return Ok(None);
        }
        refuse_if(
            index
                .using
                .as_deref()
                .is_some_and(|method| method != "btree"),
            "an index method other than btree",
        )?;
        let columns = index
            .columns
            .iter()
            .map(|part| part.expr.try_as_col().map(|column| column.name.clone()));
        Ok(Some(Definition::CreateIndex {
            table: RelationName::new(&*table.schema, &*table.table),
            name: index.name.clone(),
            key: NewKey::Columns(columns.collect::<Option<_>>().ok_or_else(|| {
                unsupported("an expression in an index of a plain SessionContext")
            })?),
            is_unique: index.unique,
            if_not_exists: index.if_not_exists,
        }))
    }
}

#[derive(Clone, Debug)]
struct Command {
    action: Action,
    sessions: Vec<Arc<Session>>,
    schema: SchemaRef,
}

impl Command {
    /// Every database gets its turn, so that none is left in a transaction.
    async fn run(self) -> crate::Result<()> {
        let mut outcome = Ok(());
        let has_failed = self
            .sessions
            .iter()
            .any(|session| session.check_usable().is_err());
        for session in &self.sessions {
            let own = match self.action.clone() {
                Action::Begin(options) => session.begin(options).map(drop),
                Action::Commit if outcome.is_ok() && !has_failed => {
                    session.commit().await.map(drop)
                }
                // There is no command tag to say ROLLBACK with.
                Action::Commit => session
                    .rollback()
                    .await
                    .and(Err(SqlState::IN_FAILED_SQL_TRANSACTION
                        .error("the transaction had failed, and was rolled back"))),
                Action::Rollback => session.rollback().await,
                Action::Define(definition) => {
                    session.write(|writer| writer.define(definition)).await
                }
            };
            outcome = outcome.and(own);
        }
        outcome
    }
}

impl PartitionStream for Command {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let no_rows = stream::once(self.clone().run())
            .err_into()
            .try_filter_map(async |()| Ok(None));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), no_rows))
    }
}

#[async_trait]
impl TableProvider for Command {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn catalog::Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        StreamingTable::try_new(self.schema.clone(), vec![Arc::new(self.clone())])?
            .scan(session, None, &[], None)
            .await
    }
}
