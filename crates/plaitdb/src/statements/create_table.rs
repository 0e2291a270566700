//! CREATE TABLE, with declared columns or from a query.

use datafusion::arrow::datatypes::Schema;

use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{collect, execute_stream_partitioned};
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{self, ColumnOption, Spanned, TableConstraint};
use plaitdb_functions::{SqlType, normalize_identifier};
use plaitdb_tables::{
    ColumnDefinition, Definition, NewTable, PrimaryKey, RelationKind, RelationName,
};

use super::Dispatcher;
use super::result_types::column_type;
use crate::session::planned_default;
use crate::sql::{has_subquery, parse_expr, placed, refuse_difference, refuse_if, unsupported};
use crate::{Outcome, Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn create_table(&self, create: ast::CreateTable) -> Result<Outcome> {
        let mut table = declared_table(self.new_name(&create.name)?, &create)?;
        for column in &table.columns {
            self.try_default(column)
                .await
                .map_err(|error| error.in_context(format!("the default of \"{}\"", column.name)))?;
        }
        let mut rows = None;
        if let Some(query) = create.query {
            let logical = self.plan_query(*query).await?;
            let physical = self.state.create_physical_plan(&logical).await?;
            fit_to_query(&mut table, &logical, &physical.schema())?;
            rows = Some(physical);
        }

        let (if_not_exists, or_replace) = (create.if_not_exists, create.or_replace);
        let mut writer = self.begin().await?;
        let created = writer.run(move |transaction| {
            if if_not_exists && transaction.catalog().relation(&table.name).is_some() {
                return Ok(None);
            }
            if or_replace {
                let names = vec![table.name.clone()];
                transaction.define(Definition::Drop {
                    kind: RelationKind::Table,
                    names,
                    if_exists: true,
                    cascade: false,
                })?;
            }
            transaction.create_table(table).map(Some)
        });
        let outcome = match (created.await?, rows) {
            (Some(table), Some(rows)) => {
                let inputs = execute_stream_partitioned(rows, self.state.task_ctx())?;
                Outcome::counted("SELECT", writer.load(&table, inputs).await?)
            }
            _ => Outcome::done("CREATE TABLE"),
        };
        writer.commit().await?;
        Ok(outcome)
    }

    /// Evaluates the stored text once, so that a bad default fails now and not on every INSERT.
    async fn try_default(&self, column: &ColumnDefinition) -> Result<()> {
        let Some(default) = planned_default(self.database, column)? else {
            return Ok(());
        };

        let plan = LogicalPlanBuilder::empty(true)
            .project([default])?
            .build()?;
        collect(
            self.state.create_physical_plan(&plan).await?,
            self.state.task_ctx(),
        )
        .await?;
        Ok(())
    }
}

fn fit_to_query(table: &mut NewTable, query: &LogicalPlan, produced: &Schema) -> Result<()> {
    if table.columns.is_empty() {
        for (position, (planned, produced)) in query
            .schema()
            .fields()
            .iter()
            .zip(produced.fields())
            .enumerate()
        {
            table.columns.push(ColumnDefinition::new(
                planned.name(),
                column_type(query, position, produced)?,
            ));
        }
    }
    let (declared, found) = (table.columns.len(), produced.fields().len());
    if declared != found {
        return Err(SqlState::SYNTAX_ERROR.error(format!(
            "the table has {declared} columns, but the query has {found}"
        )));
    }
    Ok(())
}

pub(super) fn declared_table(name: RelationName, create: &ast::CreateTable) -> Result<NewTable> {
    let understood = CreateTableBuilder::new(create.name.clone())
        .or_replace(create.or_replace)
        .if_not_exists(create.if_not_exists)
        .columns(create.columns.clone())
        .constraints(create.constraints.clone())
        .query(create.query.clone());
    refuse_difference(create, &understood.build())?;

    let mut table = NewTable {
        name,
        columns: Vec::new(),
        primary_key: None,
    };
    for column in &create.columns {
        add_column(&mut table, column).map_err(placed(column.name.span))?;
    }
    for constraint in &create.constraints {
        let added = match constraint {
            TableConstraint::PrimaryKey(key) => key_columns(&table, key)
                .and_then(|columns| set_key(&mut table, key, key.name.as_ref(), columns)),
            other => Err(unsupported(other)),
        };
        added.map_err(placed(constraint.span()))?;
    }
    Ok(table)
}

fn add_column(table: &mut NewTable, declared: &ast::ColumnDef) -> Result<()> {
    let name = normalize_identifier(&declared.name);
    let mut column = ColumnDefinition::new(&name, SqlType::for_sql(&declared.data_type)?);
    let conflict = |what: &str| {
        SqlState::SYNTAX_ERROR.error(format!("conflicting {what} for column \"{name}\""))
    };
    let mut takes_null = false;
    for option in &declared.options {
        match &option.option {
            ColumnOption::Null => takes_null = true,
            ColumnOption::NotNull => column.nullable = false,
            ColumnOption::Default(_) if column.default.is_some() => {
                return Err(conflict("defaults"));
            }
            ColumnOption::Default(value) => {
                refuse_if(has_subquery(value), "a subquery in a default")?;
                let text = value.to_string();
                refuse_if(
                    parse_expr(&text).ok().as_ref() != Some(value),
                    "storing this default",
                )?;
                column.default = Some(text);
            }
            ColumnOption::PrimaryKey(key) => {
                set_key(table, key, option.name.as_ref(), vec![table.columns.len()])?
            }
            other => return Err(unsupported(other)),
        }
    }
    if takes_null && !column.nullable {
        return Err(conflict("NULL and NOT NULL"));
    }
    table.columns.push(column);
    Ok(())
}

fn key_columns(table: &NewTable, key: &ast::PrimaryKeyConstraint) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for part in &key.columns {
        let ast::Expr::Identifier(identifier) = &part.column.expr else {
            return Err(unsupported("an expression in a primary key"));
        };
        refuse_difference(part, identifier)?;
        let name = normalize_identifier(identifier);
        let Some(position) = table.columns.iter().position(|column| column.name == name) else {
            return Err(SqlState::UNDEFINED_COLUMN
                .error(format!("column \"{name}\" named in key does not exist")));
        };
        if positions.contains(&position) {
            return Err(SqlState::DUPLICATE_COLUMN.error(format!(
                "column \"{name}\" appears twice in the primary key"
            )));
        }
        positions.push(position);
    }
    Ok(positions)
}

fn set_key(
    table: &mut NewTable,
    declared: &ast::PrimaryKeyConstraint,
    name: Option<&ast::Ident>,
    columns: Vec<usize>,
) -> Result<()> {
    refuse_if(
        declared.characteristics.is_some(),
        "a deferrable or unenforced primary key",
    )?;
    let has_options = declared.index_name.is_some()
        || declared.index_type.is_some()
        || !declared.index_options.is_empty();
    refuse_if(has_options, "an index option on a primary key")?;
    let mut key = PrimaryKey::unnamed(&table.name, columns);
    key.name = name.map_or(key.name, normalize_identifier);
    match table.primary_key.replace(key) {
        None => Ok(()),
        Some(_) => Err(SqlState::INVALID_TABLE_DEFINITION.error(format!(
            "multiple primary keys for table \"{}\" are not allowed",
            table.name
        ))),
    }
}
