//! CREATE and DROP as a plain `SessionContext` delivers them: it builds a table in memory and
//! hands it to a method that cannot await.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common;
use datafusion::datasource::ViewTable;
use datafusion::datasource::empty::EmptyTable;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::unparser::expr_to_sql;
use futures::FutureExt;
use plaitdb_functions::SqlType;
use plaitdb_tables::{
    ColumnDefinition, Constraint, ConstraintRule, Definition, NewTable, Relation, RelationName,
};

use super::{Binding, view_definition};
use crate::sql::{self, Statement, unsupported};
use crate::{Result, SqlState};

/// Stores `provider` if a CREATE statement made it, and says whether it did.
pub(super) fn store(
    binding: &Arc<Binding>,
    name: &RelationName,
    provider: &dyn TableProvider,
    created_by_sql: bool,
) -> Result<bool> {
    if let Some(definition) = provider
        .downcast_ref::<ViewTable>()
        .and_then(ViewTable::definition)
    {
        return store_view(binding, name, definition);
    }
    let Some(table) = provider
        .downcast_ref::<MemTable>()
        .filter(|_| created_by_sql)
    else {
        return Ok(false);
    };
    let (declared, rows) = (declaration(name, table)?, rows_of(table)?);
    binding.session.write_blocking(|writer| {
        let created = writer
            .create_table(declared, false)?
            .ok_or_else(|| name.taken())?;
        // A default that cannot be planned again would make the table unusable.
        binding.table_provider(created.clone())?;
        writer.insert_all(&created, &rows)
    })?;
    Ok(true)
}

fn declaration(name: &RelationName, table: &MemTable) -> Result<NewTable> {
    let mut columns = Vec::new();
    for field in table.schema().fields() {
        let default = table
            .get_column_default(field.name())
            .map(expr_to_sql)
            .transpose()?;
        columns.push(ColumnDefinition {
            nullable: field.is_nullable(),
            default: default.map(|default| default.to_string()),
            ..ColumnDefinition::new(field.name(), SqlType::for_field(field)?)
        });
    }
    let names = |key: &[usize]| {
        key.iter()
            .map(|column| columns[*column].name.clone())
            .collect()
    };
    let constraints = table
        .constraints()
        .into_iter()
        .flat_map(|all| all.iter())
        .map(|constraint| Constraint {
            name: None,
            rule: match constraint {
                common::Constraint::PrimaryKey(key) => ConstraintRule::PrimaryKey(names(key)),
                common::Constraint::Unique(key) => ConstraintRule::Unique(names(key)),
            },
        });
    Ok(NewTable {
        name: name.clone(),
        constraints: constraints.collect(),
        columns: columns.into_iter().map(Into::into).collect(),
        drops_on_commit: false,
        placement: None,
    })
}

fn rows_of(table: &MemTable) -> Result<Vec<RecordBatch>> {
    let mut rows = Vec::new();
    for partition in &table.batches {
        let batches = partition
            .try_read()
            .map_err(|_| SqlState::OBJECT_IN_USE.error("the rows are being changed"))?;
        rows.extend(batches.iter().cloned());
    }
    Ok(rows)
}

fn store_view(binding: &Arc<Binding>, name: &RelationName, definition: &str) -> Result<bool> {
    let Some(Statement::Sql(statement)) = sql::parse(definition)
        .ok()
        .and_then(|mut parsed| parsed.pop())
    else {
        return Ok(false);
    };
    let ast::Statement::CreateView(create) = *statement else {
        return Ok(false);
    };
    let columns = sql::view_column_names(&create)?;
    // Planning against stored tables alone never has to wait.
    let view = view_definition(binding, name.clone(), columns, *create.query).now_or_never();
    let view = view.ok_or_else(|| unsupported("a view that reads from outside the database"))??;
    let definition = Definition::CreateView {
        view,
        or_replace: false,
    };
    binding
        .session
        .write_blocking(|writer| writer.define(definition))?;
    Ok(true)
}

/// Drops `relation`, and returns an empty table of its shape.
pub(super) fn remove(
    binding: &Arc<Binding>,
    relation: &Relation,
) -> Result<Arc<dyn TableProvider>> {
    let names = vec![relation.name().clone()];
    let definition = Definition::Drop {
        kind: relation.kind(),
        names,
        if_exists: false,
        cascade: false,
    };
    binding
        .session
        .write_blocking(|writer| writer.define(definition))?;
    let fields: Vec<_> = relation
        .columns()
        .iter()
        .map(ColumnDefinition::field)
        .collect();
    Ok(Arc::new(EmptyTable::new(Arc::new(Schema::new(fields)))))
}
