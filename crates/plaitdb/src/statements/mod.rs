//! The dispatcher. It runs definitions, writes and COPY itself, and gives queries to DataFusion.

mod change;
mod copy;
mod create_table;
mod define;
mod insert;
mod result_types;
mod tpch;
mod values;

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast::{self, Spanned};
use plaitdb_tables::{
    DEFAULT_SCHEMA, SqlResult, StatementControl, TableDefinition, WriteTransaction, Writer,
    run_blocking,
};

use crate::session::{CATALOG_NAME, SessionTables, plan_statement};
use crate::sql::{
    Statement, placed, refuse_if, refuse_ignored_clauses, relation_name, unsupported,
};
use crate::{Database, Outcome, Result, Rows, SqlState};

/// Runs one statement.
pub(crate) struct Dispatcher<'a> {
    database: &'a Database,
    context: &'a SessionContext,
    session_tables: &'a SessionTables,
    /// The session as it stood when the statement began.
    state: SessionState,
    control: Arc<StatementControl>,
}

impl<'a> Dispatcher<'a> {
    pub(crate) fn new(
        database: &'a Database,
        context: &'a SessionContext,
        session_tables: &'a SessionTables,
        control: Arc<StatementControl>,
    ) -> Self {
        let mut state = context.state();
        state.config_mut().set_extension(control.clone());
        Self {
            database,
            context,
            session_tables,
            state,
            control,
        }
    }

    pub(crate) async fn run(&self, statement: Statement) -> Result<Outcome> {
        let defaults = &self.state.config_options().catalog;
        let resets = matches!(&statement, Statement::DataFusion(inner) if matches!(**inner, datafusion_sql::Statement::Reset(_)));
        let has_other_defaults =
            defaults.default_catalog != CATALOG_NAME || defaults.default_schema != DEFAULT_SCHEMA;
        refuse_if(
            has_other_defaults && !resets,
            "another default catalog or schema in a Connection's session",
        )?;
        let tables = self.database.tables().clone();
        match statement {
            Statement::Sql(statement) => self.run_sql(*statement).await,
            Statement::DataFusion(statement) => self.run_datafusion(*statement).await,
            // These change no row, so a cancelled one may finish behind the caller's back.
            Statement::Checkpoint => {
                run_blocking(move || tables.store().checkpoint().sql()).await?;
                Ok(Outcome::done("CHECKPOINT"))
            }
            Statement::Vacuum(name) => {
                let table = name.map(|name| self.stored_table(&name)).transpose()?;
                run_blocking(move || tables.vacuum(table.as_deref())).await?;
                Ok(Outcome::done("VACUUM"))
            }
        }
    }

    async fn run_sql(&self, statement: ast::Statement) -> Result<Outcome> {
        use ast::Statement::*;
        refuse_ignored_clauses(&statement)?;

        match statement {
            Query(_)
            | ExplainTable { .. }
            | ShowTables { .. }
            | ShowColumns { .. }
            | ShowVariable { .. }
            | ShowFunctions { .. } => self.rows(self.plan(statement).await?).await,
            Insert(insert) => Ok(Outcome::counted("INSERT", self.insert(insert).await?)),
            Update(update) => Ok(Outcome::counted(
                "UPDATE",
                self.count(self.plan_update(update).await?).await?,
            )),
            Delete(delete) => Ok(Outcome::counted(
                "DELETE",
                self.count(self.plan_delete(delete).await?).await?,
            )),
            Truncate(truncate) => self.truncate(truncate).await,
            CreateTable(create) => self.create_table(create).await,
            CreateView(create) => self.create_view(create).await,
            CreateSchema { .. } => self.create_schema(statement).await,
            Drop { .. } => self.drop_objects(statement).await,
            Copy { .. } => self.copy(statement).await,
            Call(call) => self.call(call).await,
            Set(ast::Set::SingleAssignment {
                ref variable,
                scope: None,
                ..
            }) if is_datafusion_setting(variable) => {
                self.in_session("SET", self.plan(statement).await?).await
            }
            StartTransaction { .. }
            | Commit { .. }
            | Rollback { .. }
            | Savepoint { .. }
            | ReleaseSavepoint { .. } => Err(unsupported("a transaction of several statements")
                .with_detail("each statement commits by itself")),
            other => Err(unsupported(leading_words(&other))),
        }
    }

    async fn run_datafusion(&self, statement: datafusion_sql::Statement) -> Result<Outcome> {
        use datafusion_sql::Statement::*;
        match statement {
            Explain(explain) => self.explain(explain).await,
            CopyTo(ref copy) => {
                if let datafusion_sql::CopyToSource::Query(query) = &copy.source {
                    refuse_ignored_clauses(query)?;
                }
                let plan = plan_statement(&self.state, statement).await?;
                self.control.begin_commit()?;
                Ok(Outcome::counted("COPY", self.count(plan).await?))
            }
            CreateExternalTable(ref create) => {
                let name = relation_name(&create.name)?;
                if !create.if_not_exists
                    && self.database.tables().catalog().relation(&name).is_some()
                {
                    return Err(name.taken());
                }
                self.in_session(
                    "CREATE EXTERNAL TABLE",
                    plan_statement(&self.state, statement).await?,
                )
                .await
            }
            Reset(_) => {
                self.in_session("RESET", plan_statement(&self.state, statement).await?)
                    .await
            }
            Statement(statement) => self.run_sql(*statement).await,
        }
    }

    async fn explain(&self, mut explain: datafusion_sql::ExplainStatement) -> Result<Outcome> {
        let datafusion_sql::Statement::Statement(explained) = explain.statement.as_mut() else {
            return Err(unsupported("EXPLAIN of this statement"));
        };
        refuse_ignored_clauses(explained)?;
        let plan = match explained.as_ref().clone() {
            ast::Statement::Query(_) => {
                let statement = datafusion_sql::Statement::Explain(explain);
                return self
                    .rows(plan_statement(&self.state, statement).await?)
                    .await;
            }
            ast::Statement::Insert(insert) => self.plan_insert(insert).await?,
            ast::Statement::Update(update) => self.plan_update(update).await?,
            ast::Statement::Delete(delete) => self.plan_delete(delete).await?,
            other => {
                return Err(unsupported(format_args!(
                    "EXPLAIN of {}",
                    leading_words(&other)
                )));
            }
        };
        let options = &explain.options;
        refuse_if(
            options.format.is_some(),
            "a FORMAT for EXPLAIN of a statement that writes",
        )?;
        self.rows(
            LogicalPlanBuilder::from(plan)
                .explain(options.verbose, options.analyze)?
                .build()?,
        )
        .await
    }

    async fn plan(&self, statement: ast::Statement) -> Result<LogicalPlan> {
        plan_statement(
            &self.state,
            datafusion_sql::Statement::Statement(Box::new(statement)),
        )
        .await
    }

    async fn plan_query(&self, query: ast::Query) -> Result<LogicalPlan> {
        self.plan(ast::Statement::Query(Box::new(query))).await
    }

    async fn rows(&self, plan: LogicalPlan) -> Result<Outcome> {
        let batches = execute_stream(
            self.state.create_physical_plan(&plan).await?,
            self.state.task_ctx(),
        )?;
        Ok(Outcome::Rows(Rows::new(
            batches,
            self.control.clone(),
            self.database.clone(),
        )))
    }

    /// Runs a plan that yields the number of rows it wrote.
    async fn count(&self, plan: LogicalPlan) -> Result<u64> {
        let batches = collect(
            self.state.create_physical_plan(&plan).await?,
            self.state.task_ctx(),
        )
        .await?;
        let counts = batches
            .iter()
            .filter_map(|batch| batch.column(0).as_primitive_opt::<UInt64Type>());
        Ok(counts.flatten().flatten().sum())
    }

    /// Runs a plan that changes only the session.
    async fn in_session(&self, command: &'static str, plan: LogicalPlan) -> Result<Outcome> {
        self.context.execute_logical_plan(plan).await?;
        Ok(Outcome::done(command))
    }

    async fn begin(&self) -> Result<Writer> {
        self.database.tables().begin(self.control.clone()).await
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut WriteTransaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.database
            .tables()
            .write(self.control.clone(), work)
            .await
    }

    /// The table that a statement is about to change.
    fn stored_table(&self, name: &ast::ObjectName) -> Result<Arc<TableDefinition>> {
        let relation = relation_name(name)?;
        let table = match self.session_tables.get(&relation) {
            Some(_) => Err(SqlState::WRONG_OBJECT_TYPE.error(format!(
                "\"{relation}\" is registered with the session, and is not a stored table"
            ))),
            None => self.database.tables().catalog().table(&relation),
        };
        table.map_err(placed(name.span()))
    }
}

/// Those of the catalog and the parser are left out: the dispatcher would not follow them.
fn is_datafusion_setting(name: &ast::ObjectName) -> bool {
    let name = name.to_string().to_lowercase();
    ["execution", "explain", "format", "optimizer", "runtime"]
        .iter()
        .any(|group| name.starts_with(&format!("datafusion.{group}.")))
}

/// The keywords that a statement starts with, such as `ALTER TABLE`.
fn leading_words(statement: &ast::Statement) -> String {
    let text = statement.to_string();
    let mut words = text.split_whitespace();
    let first = words.next().into_iter();
    let is_keyword = |word: &&str| word.bytes().all(|byte| byte.is_ascii_uppercase());
    let setting = matches!(statement, ast::Statement::Set(_));
    let rest = words
        .enumerate()
        .take_while(|(index, word)| is_keyword(word) || (setting && *index == 0));
    first
        .chain(rest.map(|(_, word)| word))
        .take(4)
        .collect::<Vec<_>>()
        .join(" ")
}
