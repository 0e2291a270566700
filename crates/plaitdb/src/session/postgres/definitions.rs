//! Writes names, indexes and constraints as PostgreSQL does. Clients parse this text.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast;
use plaitdb_functions::normalize_identifier;
pub use plaitdb_functions::quote_identifier;
use plaitdb_tables::{
    Catalog, Check, IndexDefinition, IndexKind, ReferentialAction, RelationName, Session,
    TableDefinition,
};

use crate::sql::parse_expr;

pub(crate) fn qualified_name(name: &RelationName) -> String {
    format!(
        "{}.{}",
        quote_identifier(&name.schema),
        quote_identifier(&name.name)
    )
}

pub(super) fn is_visible(session: &Session, catalog: &Catalog, name: &RelationName) -> bool {
    session.resolve(catalog, &name.name) == *name
}

/// With its schema if the search path would not find it.
pub(super) fn visible_name(session: &Session, catalog: &Catalog, name: &RelationName) -> String {
    match is_visible(session, catalog, name) {
        true => quote_identifier(&name.name),
        false => qualified_name(name),
    }
}

pub(crate) fn column_list(table: &TableDefinition, positions: &[usize]) -> String {
    let names = positions
        .iter()
        .map(|position| quote_identifier(&table.columns()[*position].name));
    names.collect::<Vec<_>>().join(", ")
}

pub(crate) fn index_definition(
    table: &TableDefinition,
    table_name: &str,
    index: &IndexDefinition,
) -> String {
    format!(
        "CREATE {}INDEX {} ON {table_name} USING btree ({})",
        if index.is_unique() { "UNIQUE " } else { "" },
        quote_identifier(&index.name),
        column_list(table, &index.columns)
    )
}

/// Its letter in `pg_constraint`, and its SQL.
pub(super) fn spelling(action: ReferentialAction) -> (char, &'static str) {
    match action {
        ReferentialAction::NoAction => ('a', "NO ACTION"),
        ReferentialAction::Restrict => ('r', "RESTRICT"),
        ReferentialAction::Cascade => ('c', "CASCADE"),
        ReferentialAction::SetNull => ('n', "SET NULL"),
    }
}

/// With the names that its columns have now.
fn condition_of(table: &TableDefinition, check: &Check) -> Option<String> {
    let mut condition = parse_expr(&check.condition).ok()?;
    let _ = ast::visit_expressions_mut(&mut condition, |expr| {
        if let ast::Expr::Identifier(name) = expr
            && let Some((_, position)) = check
                .columns
                .iter()
                .find(|(written, _)| *written == normalize_identifier(name))
        {
            *name = ast::Ident::new(column_list(table, &[*position]));
        }
        ControlFlow::<()>::Continue(())
    });
    Some(condition.to_string())
}

pub(super) fn constraint_definition(
    session: &Session,
    catalog: &Catalog,
    table: &TableDefinition,
    name: &str,
) -> Option<String> {
    constraint_text(catalog, table, name, &|parent| {
        visible_name(session, catalog, parent)
    })
}

/// `spell` names the parent of a foreign key.
pub(crate) fn constraint_text(
    catalog: &Catalog,
    table: &TableDefinition,
    name: &str,
    spell: &dyn Fn(&RelationName) -> String,
) -> Option<String> {
    if let Some(index) = table
        .indexes()
        .iter()
        .find(|index| index.is_constraint() && index.name == name)
    {
        let kind = if index.kind == IndexKind::PrimaryKey {
            "PRIMARY KEY"
        } else {
            "UNIQUE"
        };
        return Some(format!("{kind} ({})", column_list(table, &index.columns)));
    }
    if let Some(check) = table.checks().iter().find(|check| check.name == name) {
        return Some(format!("CHECK ({})", condition_of(table, check)?));
    }
    let key = table.foreign_keys().iter().find(|key| key.name == name)?;
    let parent = catalog.table_by_id(key.parent())?;
    let mut text = format!(
        "FOREIGN KEY ({}) REFERENCES {}({})",
        column_list(table, &key.columns),
        spell(parent.name()),
        column_list(parent, &parent.index(key.parent_index())?.columns)
    );
    for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
        if action != ReferentialAction::NoAction {
            text += &format!(" ON {event} {}", spelling(action).1);
        }
    }
    Some(text)
}
