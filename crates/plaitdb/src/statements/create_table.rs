//! CREATE TABLE, with declared columns or from a query.

use crate::sql::{name_outputs, shown_name};
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion::sql::sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use datafusion::sql::sqlparser::ast::{self, OnCommit};
use plaitdb_tables::{
    Alteration, ColumnDefinition, Definition, NewTable, RelationKind, RelationName,
};

use super::Dispatcher;
use super::declarations::declared_column;
use super::result_types::column_type;
use crate::sql::{placed, refuse_difference};
use crate::{Outcome, Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn create_table(&self, create: ast::CreateTable) -> Result<Outcome> {
        let mut table = self.declared_table(&create)?;
        let (name, ends_now) = (
            table.name.clone(),
            table.drops_on_commit && self.statement.is_alone(),
        );
        let mut rows = None;
        if let Some(query) = create.query {
            let mut query = ast::Statement::Query(query);
            name_outputs(&mut query);
            let logical = self.plan(query).await?;
            let physical = self.state.create_physical_plan(&logical).await?;
            fit_to_query(&mut table, &logical, &physical.schema())?;
            rows = Some(physical);
        }
        let count = match create.or_replace && !create.if_not_exists {
            true => self.replace_table(table, rows).await?,
            false => {
                self.create_and_fill(table, create.if_not_exists, rows)
                    .await?
            }
        };
        if ends_now {
            self.drop_table(name).await?;
        }
        Ok(count.map_or(Outcome::done("CREATE TABLE"), |count| {
            Outcome::counted("SELECT", count)
        }))
    }

    async fn create_and_fill(
        &self,
        table: NewTable,
        if_not_exists: bool,
        rows: Option<Arc<dyn ExecutionPlan>>,
    ) -> Result<Option<u64>> {
        let created = self
            .statement
            .write(move |writer| writer.create_table(table, if_not_exists))
            .await?;
        let Some((table, rows)) = created.zip(rows) else {
            return Ok(None);
        };
        let count = self
            .statement
            .load(
                &table,
                execute_stream_partitioned(rows, self.state.task_ctx())?,
                None,
            )
            .await?;
        self.statement.finish_writes().await.map(|()| Some(count))
    }

    /// The query may read the old table, so the new one is filled under another name.
    async fn replace_table(
        &self,
        mut table: NewTable,
        rows: Option<Arc<dyn ExecutionPlan>>,
    ) -> Result<Option<u64>> {
        let name = table.name.clone();
        if rows.is_none() {
            self.drop_table(name).await?;
            return self.create_and_fill(table, false, None).await;
        }
        let (interim, constraints) = (
            name.sibling(format!("plait_replacement_{}", self.binding.session.id())),
            std::mem::take(&mut table.constraints),
        );
        let count = self
            .create_and_fill(
                NewTable {
                    name: interim.clone(),
                    ..table
                },
                false,
                rows,
            )
            .await?;
        self.drop_table(name.clone()).await?;
        let finished = self.statement.write(move |writer| {
            writer.alter_table(&interim, Alteration::RenameTable(name.name.clone()))?;
            constraints.into_iter().try_for_each(|constraint| {
                writer.alter_table(&name, Alteration::AddConstraint(constraint))
            })
        });
        finished.await.map(|()| count)
    }

    async fn drop_table(&self, name: RelationName) -> Result<()> {
        let definition = Definition::Drop {
            kind: RelationKind::Table,
            names: vec![name],
            if_exists: true,
            cascade: false,
        };
        self.statement
            .write(|writer| writer.define(definition))
            .await
    }

    pub(super) fn declared_table(&self, create: &ast::CreateTable) -> Result<NewTable> {
        let placement = crate::sql::placement_of(create);
        let understood = CreateTableBuilder::new(create.name.clone())
            .diststyle(placement.as_ref().and(create.diststyle.clone()))
            .sortkey(placement.as_ref().and(create.sortkey.clone()))
            .or_replace(create.or_replace)
            .temporary(create.temporary)
            .global(create.global)
            .if_not_exists(create.if_not_exists)
            .columns(create.columns.clone())
            .constraints(create.constraints.clone())
            .on_commit(
                create
                    .on_commit
                    .filter(|action| create.temporary && *action != OnCommit::DeleteRows),
            )
            .table_options(match &create.table_options {
                // A hint for PostgreSQL's page layout, which changes no result.
                ast::CreateTableOptions::With(options) if options.iter().all(is_fill_factor) => {
                    create.table_options.clone()
                }
                _ => ast::CreateTableOptions::None,
            })
            .query(create.query.clone());
        refuse_difference(create, &understood.build())?;

        let (name, mut columns, mut constraints) = (
            self.new_name(&create.name, create.temporary)?,
            Vec::new(),
            Vec::new(),
        );
        for declared in &create.columns {
            let (mut column, own_constraints) =
                declared_column(declared).map_err(placed(declared.name.span))?;
            self.bind_default(&mut column.definition)?;
            columns.push(column);
            constraints.extend(own_constraints);
        }
        let definitions: Vec<_> = columns
            .iter()
            .map(|column| column.definition.clone())
            .collect();
        for column in &mut columns {
            self.bind_generated(&name, &definitions, &mut column.definition)?;
        }
        let constraints = constraints
            .iter()
            .chain(&create.constraints)
            .map(|declared| self.declared_constraint(&name, &definitions, declared));
        Ok(NewTable {
            constraints: constraints.collect::<Result<_>>()?,
            name,
            columns,
            drops_on_commit: create.on_commit == Some(OnCommit::Drop),
            placement,
        })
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
            table.columns.push(
                ColumnDefinition::new(
                    shown_name(planned.name()),
                    column_type(query, position, produced)?,
                )
                .into(),
            );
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

fn is_fill_factor(option: &ast::SqlOption) -> bool {
    matches!(option, ast::SqlOption::KeyValue { key, .. } if key.value.eq_ignore_ascii_case("fillfactor"))
}
