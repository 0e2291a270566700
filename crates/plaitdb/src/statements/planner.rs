//! Resolves a statement's names and plans its queries. It neither locks nor changes anything.

use plaitdb_functions::Zone;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast::{self, Spanned};
use plaitdb_tables::{DEFAULT_SCHEMA, Privilege, RelationName, TableDefinition};

use super::boxed;
use crate::client::Client;
use crate::session::{Binding, CATALOG_NAME, SEARCH_PATH, plan_statement, postgres, resolve};
use crate::sql::{
    Parameters, parse_query, placed, reference, refuse_if, refuse_ignored_clauses,
    simplify_if_empty,
};
use crate::{Result, SqlState};

#[derive(Clone)]
pub(crate) struct Planner<'a> {
    pub client: &'a Client,
    pub binding: &'a Arc<Binding>,
    /// The session as it stood when the statement began.
    pub state: SessionState,
    pub(super) parameters: Arc<Parameters>,
    has_other_defaults: bool,
}

impl<'a> Planner<'a> {
    /// With `tags`, the plans say which literals were parameters.
    pub(crate) fn new(client: &'a Client, values: &[ScalarValue], tags: bool) -> Self {
        let (session, mut state, parameters) = (
            client.session(),
            client.context.state(),
            Arc::new(Parameters::new(values, tags)),
        );
        state.execution_props_mut().query_execution_start_time = Some(session.time().into());
        // A session's own registry refuses nothing.
        let _ = state.register_expr_planner(parameters.clone());
        let defaults = &state.config_options().catalog;
        let has_other_defaults =
            defaults.default_catalog != CATALOG_NAME || defaults.default_schema != DEFAULT_SCHEMA;
        let settings = session.settings();
        if settings.time_zone != Zone::UTC {
            state.config_mut().options_mut().execution.time_zone =
                Some(settings.time_zone.arrow_name());
            state.execution_props_mut().config_options = Some(state.config_options().clone());
        }
        if settings.search_path.is_some()
            || session
                .catalog()
                .relations_in(session.temporary_schema())
                .next()
                .is_some()
        {
            state.config_mut().options_mut().catalog.default_schema = SEARCH_PATH.to_owned();
        }
        Self {
            client,
            binding: &client.binding,
            state,
            parameters,
            has_other_defaults,
        }
    }

    /// Names would mean one thing to DataFusion and another to the dispatcher.
    pub(crate) fn check_defaults(&self) -> Result<()> {
        refuse_if(
            self.has_other_defaults,
            "another default catalog or schema in a Connection's session",
        )
    }

    pub(crate) async fn plan(&self, mut statement: ast::Statement) -> Result<LogicalPlan> {
        if let ast::Statement::Query(query) = &mut statement {
            simplify_if_empty(query, &|name| {
                self.state.aggregate_functions().contains_key(name)
            })?;
        }
        refuse_ignored_clauses(&statement)?;
        self.plan_any(datafusion_sql::Statement::Statement(Box::new(statement)))
            .await
    }

    pub(super) async fn plan_any(
        &self,
        statement: datafusion_sql::Statement,
    ) -> Result<LogicalPlan> {
        boxed(|| plan_statement(&self.state, self.binding, statement)).await
    }

    pub(crate) async fn plan_query(&self, query: ast::Query) -> Result<LogicalPlan> {
        self.plan(ast::Statement::Query(Box::new(query))).await
    }

    /// The rows of `from` that pass `selection`, and `items` as expressions over each of them.
    pub(super) async fn plan_select(
        &self,
        with: &Option<ast::With>,
        items: Vec<ast::SelectItem>,
        from: Vec<ast::TableWithJoins>,
        selection: Option<ast::Expr>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let mut query = ast::Query {
            with: with.clone(),
            ..parse_query("SELECT 1")?
        };
        if let ast::SetExpr::Select(select) = query.body.as_mut() {
            (select.projection, select.from, select.selection) = (items, from, selection);
        }
        use LogicalPlan::{Filter, Join, SubqueryAlias, TableScan};
        match self.plan_query(query).await? {
            LogicalPlan::Projection(items)
                if matches!(
                    *items.input,
                    Filter(_) | Join(_) | SubqueryAlias(_) | TableScan(_)
                ) =>
            {
                Ok((Arc::unwrap_or_clone(items.input), items.expr))
            }
            _ => Err(SqlState::GROUPING_ERROR.error(
                "aggregate, window and set-returning functions are not allowed in SET or RETURNING",
            )),
        }
    }

    /// What a name stands for, whether or not that exists.
    pub(super) fn relation_name(&self, name: &ast::ObjectName) -> Result<RelationName> {
        let session = &self.binding.session;
        resolve(session, &session.catalog(), &reference(name)?).map_err(placed(name.span()))
    }

    /// The name for a new relation, which a table of the session would hide.
    pub(super) fn new_name(
        &self,
        written: &ast::ObjectName,
        is_temporary: bool,
    ) -> Result<RelationName> {
        let session = &self.binding.session;
        let name = match (reference(written)?.schema(), self.relation_name(written)?) {
            (_, name) if postgres::is_table(&name.name) => {
                return Err(SqlState::RESERVED_NAME.error(format!(
                    "the name \"{}\" is reserved for pg_catalog",
                    name.name
                )));
            }
            (None, name) if is_temporary => {
                RelationName::new(session.temporary_schema(), name.name)
            }
            (None, name) => match session.searched_schemas(&session.catalog()).first() {
                Some(schema) => RelationName::new(schema, name.name),
                None => {
                    return Err(SqlState::INVALID_SCHEMA_NAME
                        .error("no schema has been selected to create in"));
                }
            },
            (_, name) if name.is_temporary() || !is_temporary => name,
            _ => {
                return Err(SqlState::INVALID_TABLE_DEFINITION
                    .error("cannot create temporary relation in non-temporary schema"));
            }
        };
        self.client
            .session_tables
            .get(&name)
            .map_or(Ok(()), |_| Err(name.taken()))?;
        Ok(name)
    }

    /// The name of something that a statement is about to change.
    pub(super) fn stored_name(&self, name: &ast::ObjectName) -> Result<RelationName> {
        let relation = self.relation_name(name)?;
        if self.client.session_tables.get(&relation).is_none() {
            return Ok(relation);
        }
        let message =
            format!("\"{relation}\" is registered with the session, and is not a stored table");
        Err(placed(name.span())(
            SqlState::WRONG_OBJECT_TYPE.error(message),
        ))
    }

    /// A table on which the user has `privilege`.
    pub(super) fn permitted_table(
        &self,
        name: &ast::ObjectName,
        privilege: Privilege,
    ) -> Result<Arc<TableDefinition>> {
        let table = self.stored_table(name)?;
        self.binding
            .session
            .require(privilege, table.name())
            .map(|()| table)
    }

    pub(crate) fn stored_table(&self, name: &ast::ObjectName) -> Result<Arc<TableDefinition>> {
        self.binding
            .session
            .catalog()
            .table(&self.stored_name(name)?)
            .map_err(placed(name.span()))
    }
}
