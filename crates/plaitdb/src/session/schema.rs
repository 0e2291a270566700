//! A stored schema as one session sees it.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use plaitdb_functions::{SqlType, assign_expr};
use plaitdb_tables::{
    ColumnDefinition, PlaitTable, Relation, RelationKind, RelationName, TableDefinition,
    ViewDefinition,
};

use super::{SessionTables, plain_ddl, plan_statement, stored_only_state};
use crate::{Database, SqlState, sql};

#[derive(Debug)]
pub(super) struct PlaitSchema {
    pub name: String,
    pub database: Database,
    pub session_tables: Arc<SessionTables>,
}

impl PlaitSchema {
    fn qualify(&self, table: &str) -> RelationName {
        RelationName::new(&self.name, table)
    }

    fn stored(&self, name: &RelationName) -> Option<Relation> {
        self.database.tables().catalog().relation(name).cloned()
    }
}

#[async_trait]
impl SchemaProvider for PlaitSchema {
    fn table_names(&self) -> Vec<String> {
        let (catalog, registered) = (self.database.tables().catalog(), self.session_tables.all());
        let names = catalog
            .relations()
            .map(Relation::name)
            .chain(registered.keys());
        names
            .filter(|name| name.schema == self.name)
            .map(|name| name.name.clone())
            .collect()
    }

    fn table_exist(&self, table: &str) -> bool {
        let name = self.qualify(table);
        self.session_tables.note_existence_check(&name);
        self.session_tables.get(&name).is_some() || self.stored(&name).is_some()
    }

    async fn table(&self, table: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let name = self.qualify(table);
        if let Some(registered) = self.session_tables.get(&name) {
            return Ok(Some(registered));
        }
        match self.stored(&name) {
            Some(Relation::Table(definition)) => {
                let provider = table_provider(&self.database, definition)?;
                self.session_tables.note_found(name, &provider);
                Ok(Some(provider))
            }
            Some(Relation::View(view)) => Ok(Some(view_provider(&self.database, &view).await?)),
            None => {
                self.session_tables.note_missing(name);
                self.session_tables.file(table).await
            }
        }
    }

    async fn table_type(&self, table: &str) -> Result<Option<TableType>> {
        let name = self.qualify(table);
        let stored = self.stored(&name).map(|relation| match relation.kind() {
            RelationKind::Table => TableType::Base,
            RelationKind::View => TableType::View,
        });
        Ok(self
            .session_tables
            .get(&name)
            .map(|table| table.table_type())
            .or(stored))
    }

    fn register_table(
        &self,
        table: String,
        provider: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let name = self.qualify(&table);
        if self.table_exist(&table) {
            return Err(name.taken().into());
        }
        let created_by_sql = self.session_tables.is_being_created(&name);
        if !plain_ddl::store(&self.database, &name, provider.as_ref(), created_by_sql)? {
            self.session_tables.insert(name, provider);
        }
        Ok(None)
    }

    fn deregister_table(&self, table: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let name = self.qualify(table);
        if let Some(registered) = self.session_tables.remove(&name) {
            return Ok(Some(registered));
        }
        let Some(relation) = self.stored(&name) else {
            return Ok(None);
        };
        if relation.kind() == RelationKind::Table && !self.session_tables.is_being_dropped(&name) {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!(
                    "only DROP TABLE removes the stored table \"{name}\" through a SessionContext"
                ))
                .with_detail("a Connection can run CREATE OR REPLACE TABLE")
                .into());
        }
        Ok(Some(plain_ddl::remove(&self.database, &relation)?))
    }
}

pub(crate) fn table_provider(
    database: &Database,
    table: Arc<TableDefinition>,
) -> Result<Arc<PlaitTable>> {
    let mut defaults = HashMap::new();
    for column in table.columns() {
        if let Some(default) = planned_default(database, column)? {
            defaults.insert(column.name.clone(), default);
        }
    }
    Ok(Arc::new(PlaitTable::new(
        database.tables().clone(),
        table,
        defaults,
    )))
}

/// Defaults use only Plait's own functions, so that they mean the same in every session.
pub(crate) fn planned_default(
    database: &Database,
    column: &ColumnDefinition,
) -> Result<Option<Expr>> {
    let Some(text) = &column.default else {
        return Ok(None);
    };
    let value = ast::ExprWithAlias {
        expr: sql::parse_expr(text)?,
        alias: None,
    };
    let value = database
        .template()
        .create_logical_expr_from_sql_expr(value, &DFSchema::empty())?;
    Ok(Some(assign_expr(value, &column.sql_type)))
}

fn query_statement(query: ast::Query) -> Statement {
    Statement::Statement(Box::new(ast::Statement::Query(Box::new(query))))
}

async fn view_provider(
    database: &Database,
    view: &ViewDefinition,
) -> Result<Arc<dyn TableProvider>> {
    let plan = plan_view(database, sql::parse_query(&view.query)?).await?;

    let columns = plan.schema().columns().into_iter().zip(&view.columns);
    let named: Vec<_> = columns
        .map(|(column, declared)| Expr::Column(column).alias(&declared.name))
        .collect();
    let plan = LogicalPlanBuilder::from(plan).project(named)?.build()?;
    Ok(Arc::new(ViewTable::new(plan, Some(view.query.clone()))))
}

/// The plan is analyzed here, since the session that reads the view may lack Plait's rules.
async fn plan_view(database: &Database, query: ast::Query) -> Result<LogicalPlan> {
    let state = stored_only_state(database);
    let plan = plan_statement(&state, query_statement(query)).await?;
    state
        .analyzer()
        .execute_and_check(plan, state.config_options(), |_, _| {})
}

/// Checks that `query` needs nothing but the database, and records its columns and what it reads.
pub(crate) async fn view_definition(
    database: &Database,
    name: RelationName,
    column_names: Vec<String>,
    query: ast::Query,
) -> crate::Result<ViewDefinition> {
    let text = query.to_string();
    let plan =
        plan_view(database, query.clone()).await.map_err(|error| {
            match crate::Error::from(error) {
                missing if missing.sqlstate() == SqlState::UNDEFINED_TABLE => {
                    missing.with_detail("a view can read only stored tables and views")
                }
                other => other,
            }
        })?;
    // The stored text is what will be planned from now on.
    if sql::parse_query(&text).ok().as_ref() != Some(&query) {
        return Err(SqlState::FEATURE_NOT_SUPPORTED.error("this query cannot be stored as a view"));
    }
    let fields = plan.schema().fields();
    if column_names.len() > fields.len() {
        return Err(
            SqlState::SYNTAX_ERROR.error("CREATE VIEW specifies more column names than columns")
        );
    }
    let mut columns = Vec::new();
    for (position, field) in fields.iter().enumerate() {
        let name = column_names.get(position).unwrap_or(field.name());
        columns.push(ColumnDefinition::new(name, SqlType::for_field(field)?));
    }
    let catalog = database.tables().catalog();
    let mut reads = Vec::new();
    for reference in database
        .template()
        .resolve_table_references(&query_statement(query))?
    {
        let read = sql::stored_name(reference)?;
        if catalog.relation(&read).is_some() {
            reads.push(read);
        }
    }
    Ok(ViewDefinition {
        name,
        query: text,
        columns,
        reads,
    })
}
