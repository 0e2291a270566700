//! CREATE and DROP as a plain `SessionContext` delivers them: it builds a table in memory and
//! hands it to a method that cannot await.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::Constraint;
use datafusion::datasource::ViewTable;
use datafusion::datasource::empty::EmptyTable;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::unparser::expr_to_sql;
use futures::FutureExt;
use plaitdb_functions::SqlType;
use plaitdb_tables::{ColumnDefinition, Definition, NewTable, PrimaryKey, Relation, RelationName};

use super::{table_provider, view_definition};
use crate::sql::{self, Statement, unsupported};
use crate::{Database, Result, SqlState};

/// Stores `provider` if a CREATE statement made it, and says whether it did.
pub(super) fn store(
    database: &Database,
    name: &RelationName,
    provider: &dyn TableProvider,
    created_by_sql: bool,
) -> Result<bool> {
    if let Some(definition) = provider
        .downcast_ref::<ViewTable>()
        .and_then(ViewTable::definition)
    {
        return store_view(database, name, definition);
    }
    let Some(table) = provider
        .downcast_ref::<MemTable>()
        .filter(|_| created_by_sql)
    else {
        return Ok(false);
    };
    let (declared, rows) = (declaration(name, table)?, rows_of(table)?);
    database.tables().write_blocking(|transaction| {
        let created = transaction.create_table(declared)?;
        // A default that cannot be planned again would make the table unusable.
        table_provider(database, created.clone())?;
        transaction.insert(&created, &rows)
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
    let primary_key = match table
        .constraints()
        .map_or(&[][..], |constraints| constraints)
    {
        [] => None,
        [Constraint::PrimaryKey(key)] => Some(PrimaryKey::unnamed(name, key.clone())),
        _ => return Err(unsupported("a UNIQUE constraint or a second primary key")),
    };
    Ok(NewTable {
        name: name.clone(),
        columns,
        primary_key,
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

fn store_view(database: &Database, name: &RelationName, definition: &str) -> Result<bool> {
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
    let view = view_definition(database, name.clone(), columns, *create.query).now_or_never();
    let view = view.ok_or_else(|| unsupported("a view that reads from outside the database"))??;
    let definition = Definition::CreateView {
        view,
        or_replace: false,
    };
    database
        .tables()
        .write_blocking(|transaction| transaction.define(definition))?;
    Ok(true)
}

/// Drops `relation`, and returns an empty table of its shape.
pub(super) fn remove(database: &Database, relation: &Relation) -> Result<Arc<dyn TableProvider>> {
    let names = vec![relation.name().clone()];
    let definition = Definition::Drop {
        kind: relation.kind(),
        names,
        if_exists: false,
        cascade: false,
    };
    database
        .tables()
        .write_blocking(|transaction| transaction.define(definition))?;
    let fields: Vec<_> = relation
        .columns()
        .iter()
        .map(ColumnDefinition::field)
        .collect();
    Ok(Arc::new(EmptyTable::new(Arc::new(Schema::new(fields)))))
}
