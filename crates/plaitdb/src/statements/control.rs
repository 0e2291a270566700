//! Statements that act on no rows: transaction control, PREPARE and its kin, and maintenance.

use std::sync::Arc;

use datafusion::common::{DFSchema, ScalarValue};
use datafusion::sql::sqlparser::ast::{self, TransactionIsolationLevel, TransactionMode};
use futures::future::BoxFuture;
use plaitdb_functions::{SqlType, assign_expr, normalize_identifier};
use plaitdb_tables::{
    IsolationLevel, Securable, StatementControl, TableDefinition, TransactionOptions,
    TransactionStatus, run_blocking,
};

use super::Planner;
use crate::client::Client;
use crate::outcome::supervised;
use crate::session::expressions::{constants, plan_expr};
use crate::short::Shape;
use crate::sql::{Statement, Template, effects_of, refuse_if, single_name, unsupported};
use crate::{Outcome, Result, SqlState};

pub(crate) struct NamedStatement {
    /// Of its first parameters.
    pub(super) types: Vec<SqlType>,
    pub(super) shape: Shape,
}

pub(super) fn options_of(modes: &[TransactionMode]) -> TransactionOptions {
    use TransactionIsolationLevel::*;
    modes
        .iter()
        .fold(TransactionOptions::new(), |options, mode| match mode {
            TransactionMode::AccessMode(access) => {
                options.read_only(*access == ast::TransactionAccessMode::ReadOnly)
            }
            TransactionMode::IsolationLevel(ReadUncommitted | ReadCommitted) => {
                options.isolation(IsolationLevel::ReadCommitted)
            }
            TransactionMode::IsolationLevel(RepeatableRead | Snapshot) => {
                options.isolation(IsolationLevel::RepeatableRead)
            }
            TransactionMode::IsolationLevel(Serializable) => {
                options.isolation(IsolationLevel::Serializable)
            }
        })
}

impl Client {
    /// `None` if the statement is one for the dispatcher.
    pub(crate) async fn run_in_session(
        &self,
        statement: &Statement,
        values: &[ScalarValue],
        control: &StatementControl,
    ) -> Result<Option<Outcome>> {
        use ast::Statement::*;
        let session = self.session();
        let sql = match statement {
            Statement::Sql(sql) => Some(sql.as_ref()),
            _ => None,
        };
        if !matches!(sql, Some(Commit { .. } | Rollback { .. })) {
            session.check_usable()?;
        }
        let command = match (statement, sql) {
            (
                Statement::Prepare {
                    name,
                    types,
                    template,
                },
                _,
            ) => self
                .name_statement(name, types, template)
                .await
                .map(|()| "PREPARE")?,
            // These change no row, so a cancelled one may finish behind the caller's back.
            (Statement::Checkpoint, _) => {
                session.require_superuser("do CHECKPOINT")?;
                let tables = session.tables().clone();
                supervised(control, run_blocking(move || tables.checkpoint()))
                    .await
                    .map(|()| "CHECKPOINT")?
            }
            (Statement::Vacuum(name), _) => supervised(control, self.vacuum(name.as_ref()))
                .await
                .map(|()| "VACUUM")?,
            (Statement::Analyze(names), _) => supervised(control, self.analyze(names))
                .await
                .map(|()| "ANALYZE")?,
            (Statement::Cursor(statement), _) => {
                return self.use_cursor(statement, values, control).await.map(Some);
            }
            (Statement::Discard, _) => self.discard_all().await.map(|()| "DISCARD ALL")?,
            (Statement::Reset(name), _) => self.reset(name.as_ref()).map(|()| "RESET")?,
            (_, Some(Set(set))) if self.set(set)? => "SET",
            (_, Some(ShowVariable { variable })) => return self.show(variable),
            (
                _,
                Some(StartTransaction {
                    modes,
                    begin,
                    modifier,
                    statements,
                    ..
                }),
            ) => {
                refuse_if(
                    modifier.is_some() || !statements.is_empty(),
                    "this form of BEGIN",
                )?;
                session.begin(options_of(modes))?;
                if *begin { "BEGIN" } else { "START TRANSACTION" }
            }
            (_, Some(Commit { chain, .. })) => self.end_transaction(true, *chain).await?,
            (
                _,
                Some(Rollback {
                    chain,
                    savepoint: None,
                }),
            ) => self.end_transaction(false, *chain).await?,
            (
                _,
                Some(Rollback {
                    savepoint: Some(name),
                    ..
                }),
            ) => {
                let name = normalize_identifier(name);
                self.cursors.return_to(&name);
                session
                    .rollback_to_savepoint(name)
                    .await
                    .map(|()| "ROLLBACK")?
            }
            (_, Some(Savepoint { name })) => {
                session.savepoint(normalize_identifier(name))?;
                self.cursors.mark(normalize_identifier(name));
                "SAVEPOINT"
            }
            (_, Some(ReleaseSavepoint { name })) => {
                session.release_savepoint(&normalize_identifier(name))?;
                self.cursors.forget(&normalize_identifier(name));
                "RELEASE"
            }
            (
                _,
                Some(Execute {
                    name: Some(name),
                    parameters,
                    immediate: false,
                    into,
                    using,
                    ..
                }),
            ) if into.is_empty() && using.is_empty() => {
                return self.execute_named(name, parameters, values).await.map(Some);
            }
            (_, Some(Deallocate { name, .. }))
                if name.quote_style.is_none() && name.value.eq_ignore_ascii_case("all") =>
            {
                self.named.lock().clear();
                "DEALLOCATE ALL"
            }
            (_, Some(Deallocate { name, .. })) => {
                let name = normalize_identifier(name);
                self.named
                    .lock()
                    .remove(&name)
                    .map(|_| "DEALLOCATE")
                    .ok_or_else(|| not_prepared(&name))?
            }
            _ => return Ok(None),
        };
        Ok(Some(Outcome::done(command)))
    }

    /// The tables named, which the user must own. With no names, those that the user owns, or `None`
    /// for the whole database.
    fn maintained(&self, names: &[ast::ObjectName]) -> Result<Vec<Option<Arc<TableDefinition>>>> {
        let (planner, session) = (Planner::new(self, &[], false), self.session());
        planner.check_defaults()?;
        let owned = |table: Arc<TableDefinition>| {
            session.authorize(|powers| {
                powers.require_owner(&Securable::Relation(table.name().clone()))
            })?;
            Ok(Some(table))
        };
        match names {
            [] if session.require_superuser("").is_ok() => Ok(vec![None]),
            [] => Ok(session
                .catalog()
                .tables()
                .filter(|table| session.can_see(table.name()))
                .cloned()
                .flat_map(owned)
                .collect()),
            _ => names
                .iter()
                .map(|name| owned(planner.stored_table(name)?))
                .collect(),
        }
    }

    async fn analyze(&self, names: &[ast::ObjectName]) -> Result<()> {
        let mut stored = Vec::new();
        for name in names {
            match self.binding.attached_table(name) {
                Some(remote) => remote.table.forget_statistics(),
                None => stored.push(name.clone()),
            }
        }
        if stored.is_empty() && !names.is_empty() {
            return Ok(());
        }
        let (chosen, tables) = (self.maintained(&stored)?, self.session().tables().clone());
        run_blocking(move || {
            chosen
                .iter()
                .try_for_each(|table| tables.analyze(table.as_deref()))
        })
        .await
    }

    async fn vacuum(&self, name: Option<&ast::ObjectName>) -> Result<()> {
        self.refuse_in_transaction("VACUUM")?;
        let (chosen, tables) = (
            self.maintained(name.map_or(&[], std::slice::from_ref))?,
            self.session().tables().clone(),
        );
        run_blocking(move || {
            chosen
                .iter()
                .try_for_each(|table| tables.vacuum(table.as_deref()))
        })
        .await
    }

    pub(super) fn refuse_in_transaction(&self, command: &str) -> Result<()> {
        match self.session().status() {
            TransactionStatus::Idle => Ok(()),
            _ => Err(SqlState::ACTIVE_SQL_TRANSACTION
                .error(format!("{command} cannot run inside a transaction block"))),
        }
    }

    pub(crate) async fn end_transaction(
        &self,
        commits: bool,
        chains: bool,
    ) -> Result<&'static str> {
        let (session, mode) = (self.session(), self.session().mode());
        if chains && session.status() == TransactionStatus::Idle {
            return Err(SqlState::NO_ACTIVE_SQL_TRANSACTION
                .error("AND CHAIN can only be used in transaction blocks"));
        }
        self.cursors.close_all();
        let has_committed = if commits {
            session.commit().await?
        } else {
            session.rollback().await.map(|()| false)?
        };
        if chains {
            session.begin(
                TransactionOptions::new()
                    .isolation(mode.isolation)
                    .read_only(mode.read_only),
            )?;
        }
        Ok(if has_committed { "COMMIT" } else { "ROLLBACK" })
    }

    /// Finds the names that do not exist. Other faults can depend on the parameters' types.
    #[inline(never)]
    pub(crate) fn prepare(&self, template: Template) -> BoxFuture<'_, Result<Shape>> {
        Box::pin(async move {
            self.session().check_usable()?;
            let planner = Planner::new(
                self,
                &vec![ScalarValue::Null; template.parameter_count],
                false,
            );
            let planned = match template.statement.clone() {
                Statement::Sql(statement) if effects_of(&statement).writes => Ok(()),
                Statement::Sql(statement) => match *statement {
                    ast::Statement::Query(query) => planner
                        .plan_query(ast::Query {
                            locks: Vec::new(),
                            ..*query
                        })
                        .await
                        .map(drop),
                    other => planner.plan_write(other, &None).await.map(drop),
                },
                _ => Ok(()),
            };
            match planned {
                Err(error)
                    if [SqlState::UNDEFINED_TABLE, SqlState::UNDEFINED_COLUMN]
                        .contains(&error.sqlstate()) =>
                {
                    Err(error)
                }
                _ => Ok(Shape::new(template)),
            }
        })
    }

    async fn name_statement(
        &self,
        name: &ast::Ident,
        types: &[ast::DataType],
        template: &Template,
    ) -> Result<()> {
        use ast::Statement::{Delete, Insert, Query, Update};
        if !matches!(&template.statement, Statement::Sql(statement) if matches!(**statement, Query(_) | Insert(_) | Update(_) | Delete(_)))
        {
            return Err(unsupported(
                "PREPARE of anything but a query, INSERT, UPDATE or DELETE",
            ));
        }
        let (name, types) = (
            normalize_identifier(name),
            types
                .iter()
                .cloned()
                .map(|mut written| {
                    self.binding.spell_out_type(&mut written);
                    SqlType::for_sql(&written)
                })
                .collect::<Result<_>>()?,
        );
        let statement = NamedStatement {
            types,
            shape: self.prepare(template.clone()).await?,
        };
        let mut named = self.named.lock();
        if named.contains_key(&name) {
            return Err(SqlState::DUPLICATE_PREPARED_STATEMENT
                .error(format!("prepared statement \"{name}\" already exists")));
        }
        named.insert(name, Arc::new(statement));
        Ok(())
    }

    async fn execute_named(
        &self,
        name: &ast::ObjectName,
        arguments: &[ast::Expr],
        values: &[ScalarValue],
    ) -> Result<Outcome> {
        let name = single_name(name)?;
        let statement = self
            .named
            .lock()
            .get(&name)
            .cloned()
            .ok_or_else(|| not_prepared(&name))?;
        let (state, mut typed) = (Planner::new(self, values, false).state, Vec::new());
        for (position, argument) in arguments.iter().enumerate() {
            let mut argument = argument.clone();
            self.binding.spell_out_casts(&mut argument)?;
            let value = plan_expr(&state, argument, &DFSchema::empty())?;
            typed.push(match statement.types.get(position) {
                Some(declared) => assign_expr(value, declared),
                None => value,
            });
        }
        self.run_shape(&statement.shape, &constants(&state, typed)?)
            .await
    }
}

fn not_prepared(name: &str) -> crate::Error {
    SqlState::INVALID_SQL_STATEMENT_NAME
        .error(format!("prepared statement \"{name}\" does not exist"))
}
