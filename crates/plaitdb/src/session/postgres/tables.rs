//! Turns the declarations and rows of `pg_catalog`'s tables into tables that a query can read.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::catalog::TableProvider;
use datafusion::sql::sqlparser::ast;
use plaitdb_functions::{CastContext, SqlType, cast_array};
use plaitdb_tables::ColumnDefinition;

use super::rows::source_of;
use crate::session::Binding;
use crate::session::system::read_only;
use crate::sql::{Statement, parse};

/// PostgreSQL's numbers for the tables that others refer to.
pub(super) const TABLE_OIDS: [(&str, i64); 9] = [
    ("pg_attrdef", 2604),
    ("pg_attribute", 1249),
    ("pg_class", 1259),
    ("pg_constraint", 2606),
    ("pg_database", 1262),
    ("pg_extension", 3079),
    ("pg_namespace", 2615),
    ("pg_proc", 1255),
    ("pg_type", 1247),
];

static DECLARED: LazyLock<HashMap<String, Vec<ColumnDefinition>>> = LazyLock::new(|| {
    let column = |declared: &ast::ColumnDef| {
        let default = declared
            .options
            .first()
            .and_then(|option| match &option.option {
                ast::ColumnOption::Default(value) => {
                    Some(value.to_string().trim_matches('\'').to_owned())
                }
                _ => None,
            });
        Some(ColumnDefinition {
            default,
            ..ColumnDefinition::new(
                &declared.name.value,
                SqlType::for_sql(&declared.data_type).ok()?,
            )
        })
    };
    let table = |statement| match statement {
        Statement::Sql(statement) => match *statement {
            ast::Statement::CreateTable(create) => Some((
                create.name.to_string(),
                create.columns.iter().map(column).collect::<Option<_>>()?,
            )),
            _ => None,
        },
        _ => None,
    };
    parse(include_str!("tables.sql"))
        .into_iter()
        .flatten()
        .filter_map(table)
        .collect()
});

pub(crate) fn is_table(name: &str) -> bool {
    name.starts_with("pg_") && DECLARED.contains_key(name)
}

pub(crate) fn is_always_empty(name: &str) -> bool {
    is_table(name) && source_of(name).is_none()
}

pub(in crate::session) fn table(
    binding: &Binding,
    name: &str,
) -> datafusion::common::Result<Option<Arc<dyn TableProvider>>> {
    if !is_table(name) {
        return Ok(None);
    }
    let (rows, mut columns) = (
        source_of(name).map_or_else(Vec::new, |source| source(&binding.into())),
        Vec::new(),
    );
    for column in &DECLARED[name] {
        let texts = rows.iter().map(|row| {
            let given = row.iter().find(|(name, _)| *name == column.name);
            given.map(|(_, text)| text).or(column.default.as_ref())
        });
        let texts: ArrayRef = Arc::new(texts.collect::<StringArray>());
        columns.push((
            &column.name,
            cast_array(&texts, &column.sql_type, CastContext::Explicit)?,
            true,
        ));
    }
    read_only(RecordBatch::try_from_iter_with_nullable(columns)?).map(Some)
}
