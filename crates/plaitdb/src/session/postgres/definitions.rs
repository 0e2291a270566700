//! Writes names, indexes and constraints as PostgreSQL does. Clients parse this text.

use crate::sql::with_enum_names;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast;
use plaitdb_functions::normalize_identifier;
pub use plaitdb_functions::quote_identifier;
use plaitdb_tables::{
    Catalog, ColumnDefinition, IndexDefinition, IndexKind, ReferentialAction, RelationName,
    RowExpression, Session, TableDefinition,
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

pub(crate) fn key_parts(table: &TableDefinition, index: &IndexDefinition) -> Vec<String> {
    let Some(key) = &index.computed else {
        return index
            .columns
            .iter()
            .map(|column| column_list(table, &[*column]))
            .collect();
    };
    let part = |part: &RowExpression| match (
        parse_expr(&part.text),
        current_text(table.columns(), part),
    ) {
        (Ok(ast::Expr::Identifier(_) | ast::Expr::Function(_) | ast::Expr::Nested(_)), text) => {
            text
        }
        (_, text) => format!("({text})"),
    };
    key.parts.iter().map(part).collect()
}

/// The column that each part of the key is, if it is one.
pub(super) fn key_positions(index: &IndexDefinition) -> Vec<Option<usize>> {
    let column = |part: &RowExpression| {
        part.positions()
            .next()
            .filter(|_| matches!(parse_expr(&part.text), Ok(ast::Expr::Identifier(_))))
    };
    match &index.computed {
        Some(key) => key.parts.iter().map(column).collect(),
        None => index.columns.iter().copied().map(Some).collect(),
    }
}

pub(super) fn predicate_of(table: &TableDefinition, index: &IndexDefinition) -> Option<String> {
    Some(current_text(
        table.columns(),
        index.computed.as_ref()?.predicate.as_ref()?,
    ))
}

pub(crate) fn index_definition(
    table: &TableDefinition,
    table_name: &str,
    index: &IndexDefinition,
) -> String {
    format!(
        "CREATE {}INDEX {} ON {table_name} USING btree ({}){}",
        if index.is_unique() { "UNIQUE " } else { "" },
        quote_identifier(&index.name),
        key_parts(table, index).join(", "),
        predicate_of(table, index).map_or(String::new(), |predicate| format!(" WHERE {predicate}"))
    )
}

/// Its letter in `pg_constraint`, and its SQL.
pub(crate) fn spelling(action: ReferentialAction) -> (char, &'static str) {
    match action {
        ReferentialAction::NoAction => ('a', "NO ACTION"),
        ReferentialAction::Restrict => ('r', "RESTRICT"),
        ReferentialAction::Cascade => ('c', "CASCADE"),
        ReferentialAction::SetNull => ('n', "SET NULL"),
    }
}

/// With the names that its columns have now.
pub(crate) fn current_text(columns: &[ColumnDefinition], expression: &RowExpression) -> String {
    let Ok(mut parsed) = parse_expr(&expression.text) else {
        return expression.text.clone();
    };
    let _ = ast::visit_expressions_mut(&mut parsed, |expr| {
        if let ast::Expr::Identifier(name) = expr
            && let Some((_, position)) = expression
                .columns
                .iter()
                .find(|(written, _)| *written == normalize_identifier(name))
        {
            *name = ast::Ident::new(quote_identifier(&columns[*position].name));
        }
        ControlFlow::<()>::Continue(())
    });
    with_enum_names(&parsed.to_string())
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
        return Some(format!(
            "CHECK ({})",
            current_text(table.columns(), &check.condition)
        ));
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
