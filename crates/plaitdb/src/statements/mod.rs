//! The dispatcher. It runs definitions, writes and COPY itself, and gives queries to DataFusion.

mod access;
mod alter;
mod append;
mod blends;
mod change;
mod comments;
mod control;
mod copy;
mod create_table;
mod cursors;
mod declarations;
mod define;
mod describe;
mod effects;
mod enums;
mod explain;
mod held;
mod image;
mod insert;
mod locking;
mod parameter_types;
mod planner;
mod result_types;
mod row_plan;
mod settings;
mod tpch;
mod upsert;
mod values;
mod write;

use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::ScalarValue;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{collect, execute_stream};
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast;
use futures::TryStreamExt;
use plaitdb_tables::{self as tables, Access, Definition, StatementControl};

pub(crate) use control::NamedStatement;
pub(crate) use cursors::Cursors;
use effects::written_by;
use held::Held;
pub(crate) use locking::row_lock;
pub(crate) use planner::Planner;
pub use result_types::Column;
pub use result_types::{DeclaredTypes, columns_of};
pub(crate) use result_types::{declared_type, declared_types};
pub(crate) use row_plan::{RowPlan, evaluate, has_subquery, unnamed_rows};
pub(crate) use write::{PlannedWrite, WriteKind};

use crate::client::Client;
use crate::sql::{Effects, Statement, effects_of, refuse_ignored_clauses, unsupported};
use crate::{Outcome, Result, Rows};

/// Makes one attempt at a statement.
pub(crate) struct Dispatcher<'a> {
    planner: Planner<'a>,
    statement: Arc<tables::Statement>,
    control: Arc<StatementControl>,
    access: Access,
    held: Arc<Held>,
}

impl<'a> Deref for Dispatcher<'a> {
    type Target = Planner<'a>;

    fn deref(&self) -> &Planner<'a> {
        &self.planner
    }
}

pub(crate) fn access_of(statement: &Statement) -> Access {
    match statement {
        Statement::Sql(statement) => access_of_sql(statement),
        Statement::DataFusion(statement) => match statement.as_ref() {
            datafusion_sql::Statement::Explain(explain) if explain.options.analyze => {
                access_of(&Statement::DataFusion(explain.statement.clone()))
            }
            datafusion_sql::Statement::Statement(statement) => access_of_sql(statement),
            _ => Access::Read,
        },
        Statement::Copy(copy) if !copy.is_export => Access::Write,
        Statement::Sequence(_)
        | Statement::Access(_)
        | Statement::Attach(_)
        | Statement::Detach { .. }
        | Statement::Blend(_)
        | Statement::CreateMapTable(_) => Access::Write,
        _ => Access::Read,
    }
}

fn access_of_sql(statement: &ast::Statement) -> Access {
    use ast::Statement::*;
    match (statement, effects_of(statement)) {
        (
            _,
            Effects {
                skips_locked: true, ..
            },
        ) => Access::WriteSkippingLocked,
        (
            Query(_),
            Effects {
                locks: false,
                writes: false,
                ..
            },
        ) => Access::Read,
        (
            Set(_)
            | ExplainTable { .. }
            | ShowTables { .. }
            | ShowColumns { .. }
            | ShowVariable { .. }
            | ShowFunctions { .. },
            _,
        ) => Access::Read,
        (Call(call), _) if image::only_reads(call) => Access::Read,
        _ => Access::Write,
    }
}

impl<'a> Dispatcher<'a> {
    pub(crate) fn new(
        client: &'a Client,
        statement: Arc<tables::Statement>,
        access: Access,
        values: &[ScalarValue],
    ) -> Self {
        let (mut planner, control) = (
            Planner::new(client, values, false),
            statement.control().clone(),
        );
        planner.state.config_mut().set_extension(statement.clone());
        let optimizer = client.session().settings().optimizer;
        // Changing the options copies them all.
        if planner.state.config_options().extensions.get() != Some(&optimizer) {
            planner
                .state
                .config_mut()
                .options_mut()
                .extensions
                .insert(optimizer);
        }
        Self {
            held: Arc::new(Held::new(&planner.state)),
            planner,
            statement,
            control,
            access,
        }
    }

    pub(crate) async fn run(mut self, statement: Statement) -> Result<Outcome> {
        let resets = matches!(&statement, Statement::DataFusion(inner) if matches!(**inner, datafusion_sql::Statement::Reset(_)));
        if !resets {
            self.check_defaults()?;
        }
        match statement {
            Statement::Sql(mut statement) => {
                if self.access != Access::Read {
                    boxed(|| self.run_effects(&mut statement, &None)).await?;
                }
                boxed(|| self.run_sql(*statement)).await
            }
            Statement::DataFusion(statement) => boxed(|| self.run_datafusion(*statement)).await,
            Statement::Copy(copy) => boxed(|| self.copy(*copy)).await,
            Statement::Sequence(statement) => boxed(|| self.define_sequence(*statement)).await,
            Statement::CreateMapTable(create) => boxed(|| self.create_map_table(*create)).await,
            Statement::Attach(request) => boxed(|| self.attach(*request)).await,
            Statement::Detach {
                name,
                if_exists,
                cascade,
            } => {
                boxed(|| {
                    self.define(
                        "DETACH",
                        Definition::Detach {
                            name,
                            if_exists,
                            cascade,
                        },
                    )
                })
                .await
            }
            Statement::Blend(statement) => boxed(|| self.define_blend(*statement)).await,
            Statement::SuggestBlends => Ok(Outcome::Rows(blends::suggested(
                &self.binding.session.suggest_blends().await?,
            )?)),
            Statement::Access(statement) => boxed(|| self.change_access(*statement)).await,
            _ => Err(unsupported("this statement in this place")),
        }
    }

    async fn run_sql(&self, mut statement: ast::Statement) -> Result<Outcome> {
        use ast::Statement::*;
        if matches!(
            statement,
            CreateTable(_) | CreateIndex(_) | CreateView(_) | AlterTable(_)
        ) {
            self.binding.spell_out_enums(&mut statement)?;
        }
        match statement {
            Query(mut query) => match written_by(&mut query.body).cloned() {
                Some(write) => boxed(|| self.run_write(write, &query.with)).await,
                None if query.locks.is_empty() => {
                    self.rows(boxed(|| self.plan_query(*query)).await?).await
                }
                None => {
                    let (schema, batches) = boxed(|| self.locked_rows(*query)).await?;
                    Rows::planned(schema, batches).map(Outcome::Rows)
                }
            },
            ExplainTable { .. }
            | ShowTables { .. }
            | ShowColumns { .. }
            | ShowVariable { .. }
            | ShowFunctions { .. } => self.rows(boxed(|| self.plan(statement)).await?).await,
            Insert(_) | Update(_) | Delete(_) => boxed(|| self.run_write(statement, &None)).await,
            Truncate(truncate) => boxed(|| self.truncate(truncate)).await,
            CreateTable(create) => boxed(|| self.create_table(create)).await,
            CreateIndex(create) => boxed(|| self.create_index(create)).await,
            CreateView(create) => boxed(|| self.create_view(create)).await,
            CreateType {
                name,
                representation,
            } => boxed(|| self.create_type(name, representation)).await,
            AlterType(alter) => boxed(|| self.alter_type(alter)).await,
            Comment {
                object_type,
                object_name,
                comment,
                if_exists: false,
            } => boxed(|| self.comment(object_type, object_name, comment)).await,
            CreateSchema { .. } => boxed(|| self.create_schema(statement)).await,
            AlterTable(alter) => boxed(|| self.alter_table(alter)).await,
            Drop { .. } => boxed(|| self.drop_objects(statement)).await,
            Call(call) if image::is_own(&call) => boxed(|| self.call_for_backup(call)).await,
            Call(call) => boxed(|| self.call(call)).await,
            Set(ast::Set::SingleAssignment {
                ref variable,
                scope: None,
                ..
            }) if is_datafusion_setting(variable) => {
                self.in_session("SET", boxed(|| self.plan(statement)).await?)
                    .await
            }
            other => Err(unsupported(leading_words(&other))),
        }
    }

    async fn run_datafusion(&self, mut statement: datafusion_sql::Statement) -> Result<Outcome> {
        use datafusion_sql::Statement::*;
        match statement {
            Explain(explain) => Ok(boxed(|| self.explain(explain)).await?.of_command("EXPLAIN")),
            CopyTo(ref mut copy) => {
                copy.target = self.binding.file_path(&copy.target)?;
                if let datafusion_sql::CopyToSource::Query(query) = &copy.source {
                    refuse_ignored_clauses(query)?;
                }
                let plan = self.plan_any(statement).await?;
                self.control.begin_commit()?;
                Ok(Outcome::counted("COPY", count_of(&self.state, plan).await?))
            }
            CreateExternalTable(ref mut create) => {
                for location in &mut create.locations {
                    *location = self.binding.file_path(location)?;
                }
                let name = self.relation_name(&create.name)?;
                if !create.if_not_exists && self.binding.session.catalog().relation(&name).is_some()
                {
                    return Err(name.taken());
                }
                self.in_session("CREATE EXTERNAL TABLE", self.plan_any(statement).await?)
                    .await
            }
            Reset(_) => {
                self.in_session("RESET", self.plan_any(statement).await?)
                    .await
            }
            Statement(statement) => self.run_sql(*statement).await,
        }
    }

    async fn stream(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        Ok(execute_stream(
            self.state.create_physical_plan(plan).await?,
            self.state.task_ctx(),
        )?)
    }

    async fn collect(&self, plan: &LogicalPlan) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let (mut input, mut batches) = (self.stream(plan).await?, Vec::new());
        while let Some(batch) = input.try_next().await? {
            batches.push(self.held.keep(batch)?);
        }
        Ok((input.schema(), batches))
    }

    /// A statement that writes or locks must be done before it can end, so its rows are collected.
    async fn rows(&self, plan: LogicalPlan) -> Result<Outcome> {
        let rows = match self.access {
            Access::Read => Rows::new(
                self.stream(&plan).await?,
                self.statement.clone(),
                self.client,
            ),
            _ => {
                let (schema, batches) = self.collect(&plan).await?;
                Rows::planned(schema, batches)?
            }
        };
        Ok(Outcome::Rows(rows.with_declared(declared_types(&plan))))
    }

    /// Runs a plan that changes only the session.
    async fn in_session(&self, command: &'static str, plan: LogicalPlan) -> Result<Outcome> {
        self.binding
            .session
            .require_superuser("change DataFusion's settings or tables")?;
        self.client.context.execute_logical_plan(plan).await?;
        self.client.shapes.forget_programs();
        Ok(Outcome::done(command))
    }
}

/// An unoptimized build gives every future that a function awaits its own room on the stack, which
/// for all kinds of statement together is most of a thread's. This makes each in a frame that ends.
fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(make())
}

/// Runs a plan that yields the number of rows it wrote.
async fn count_of(state: &SessionState, plan: LogicalPlan) -> Result<u64> {
    let batches = collect(state.create_physical_plan(&plan).await?, state.task_ctx()).await?;
    let counts = batches
        .iter()
        .filter_map(|batch| batch.column(0).as_primitive_opt::<UInt64Type>());
    Ok(counts.flatten().flatten().sum())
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
    let is_keyword =
        |word: &&str| *word != "IF" && word.bytes().all(|byte| byte.is_ascii_uppercase());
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
