//! Gives the columns of a statement's result PostgreSQL's names, such as `count` and `?column?`.
//!
//! DataFusion needs them to differ, and would let them hide columns in HAVING. So until the rows
//! are handed out, each name ends in a mark and a number.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::sql::sqlparser::ast::{
    self, Expr, Ident, SelectItem, SetExpr, SetQuantifier, Statement,
};
use plaitdb_functions::normalize_identifier;

use super::names::column_alias;
use super::{Node, walk};
use crate::Result;

const MARK: char = '\0';
const UNNAMED: &str = "?column?";

pub(crate) fn shown_name(name: &str) -> &str {
    name.split(MARK).next().unwrap_or(name)
}

/// `None` if no name is marked.
pub(crate) fn shown_names(schema: &Schema) -> Option<SchemaRef> {
    let fields = schema.fields().iter();
    fields
        .clone()
        .any(|field| field.name().contains(MARK))
        .then(|| {
            let shown = fields.map(|field| match field.name().split_once(MARK) {
                Some((name, _)) => Arc::new(field.as_ref().clone().with_name(name)),
                None => field.clone(),
            });
            Arc::new(Schema::new_with_metadata(
                shown.collect::<Vec<_>>(),
                schema.metadata().clone(),
            ))
        })
}

pub(crate) fn name_outputs(statement: &mut Statement) {
    let returned = match statement {
        Statement::Query(query) if query.pipe_operators.is_empty() => {
            return name_query(&mut query.body, false);
        }
        Statement::Insert(insert) => &mut insert.returning,
        Statement::Update(update) => &mut update.returning,
        Statement::Delete(delete) => &mut delete.returning,
        _ => return,
    };
    returned
        .iter_mut()
        .for_each(|items| name_items(items, false));
}

/// Names the columns of derived tables and WITH queries.
pub(crate) fn name_inner_outputs(statement: &mut Box<Statement>) -> Result<()> {
    walk(statement, &mut |node| {
        match node {
            Node::Table(ast::TableFactor::Derived {
                subquery,
                alias: Some(alias),
                ..
            }) => name_table(subquery, alias),
            Node::Query(query) => query
                .with
                .iter_mut()
                .flat_map(|with| &mut with.cte_tables)
                .for_each(|table| name_table(&mut table.query, &mut table.alias)),
            _ => {}
        }
        Ok(())
    })
}

/// The names go into the table's alias, where they hide nothing from the query itself.
fn name_table(query: &mut ast::Query, alias: &mut ast::TableAlias) {
    let (mut branches, mut names) = (vec![query.body.as_mut()], None);
    while let Some(branch) = branches.pop().filter(|_| query.pipe_operators.is_empty()) {
        match branch {
            SetExpr::Select(select) => {
                let own = name_apart(select);
                names.get_or_insert(own);
            }
            SetExpr::Query(inner) if inner.pipe_operators.is_empty() => {
                branches.push(&mut inner.body)
            }
            SetExpr::SetOperation {
                left,
                right,
                set_quantifier: SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None,
                ..
            } => branches.extend([right.as_mut(), left.as_mut()]),
            _ => drop(names.get_or_insert(None)),
        }
    }
    let Some(Some((names, are_plain))) = names else {
        return;
    };
    if are_plain && alias.columns.is_empty() {
        return;
    }
    let mut taken: HashSet<String> = alias
        .columns
        .iter()
        .map(|column| normalize_identifier(&column.name))
        .collect();
    for (position, name) in names.into_iter().enumerate().skip(alias.columns.len()) {
        let is_taken = !taken.insert(name.clone());
        let name = if is_taken {
            marked(&name, position)
        } else {
            Ident::with_quote('"', name)
        };
        alias.columns.push(column_alias(name));
    }
}

/// Makes the outputs differ. Returns what PostgreSQL calls them, if that can be told, and whether DataFusion agrees.
fn name_apart(select: &mut ast::Select) -> Option<(Vec<String>, bool)> {
    let (mut names, mut seen, mut are_plain) = (Vec::new(), HashSet::new(), true);
    let is_listed = select.projection.iter().all(|item| {
        matches!(
            item,
            SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }
        )
    });
    let mut are_known = is_listed && !select.projection.is_empty();
    for (position, item) in select.projection.iter_mut().enumerate() {
        let (name, is_named) = match item {
            SelectItem::ExprWithAlias { alias, .. } => (normalize_identifier(alias), true),
            SelectItem::UnnamedExpr(expr) => (
                default_name(expr),
                matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_)),
            ),
            _ => continue,
        };
        // Unnesting a struct gives several columns.
        let may_spread = !is_named && name == "unnest";
        are_known &= !may_spread;
        let is_repeated = !seen.insert(name.clone());
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item
            && !may_spread
            && (is_repeated || !is_named)
        {
            // Beside a wildcard, the alias of the table could not list the columns.
            let is_seen = !is_listed
                && !is_repeated
                && select.having.is_none()
                && matches!(expr, Expr::Function(_));
            let alias = if is_seen {
                Ident::with_quote('"', &name)
            } else {
                marked(&name, position)
            };
            *item = SelectItem::ExprWithAlias {
                expr: expr.clone(),
                alias,
            };
            are_plain = false;
        }
        names.push(name);
    }
    are_known.then_some((names, are_plain))
}

fn name_query(query: &mut SetExpr, is_combined: bool) {
    match query {
        SetExpr::Select(select) => {
            // The ORDER BY of a UNION knows nothing but these names.
            let is_plain = is_combined && select.having.is_none() && select.qualify.is_none();
            name_items(&mut select.projection, is_plain)
        }
        SetExpr::Query(inner) if inner.pipe_operators.is_empty() => {
            name_query(&mut inner.body, is_combined)
        }
        SetExpr::SetOperation {
            left,
            right,
            set_quantifier: SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None,
            ..
        } => {
            name_query(left, true);
            name_query(right, false);
        }
        SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) => {
            name_outputs(write)
        }
        _ => {}
    }
}

fn name_items(items: &mut [SelectItem], may_be_plain: bool) {
    let is_column = |expr: &Expr| matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
    let has_wildcard = (items.iter()).any(|item| {
        matches!(
            item,
            SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)
        )
    });
    // Each name so far, with the table of each use if it has one.
    let mut taken: HashMap<String, Vec<Option<String>>> = HashMap::new();
    for (position, item) in items.iter_mut().enumerate() {
        let (expr, name, is_named) = match item {
            SelectItem::ExprWithAlias { expr, alias } => {
                (expr.clone(), normalize_identifier(alias), true)
            }
            SelectItem::UnnamedExpr(expr) => (expr.clone(), default_name(expr), is_column(expr)),
            _ => continue,
        };
        let table = match item {
            SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => {
                parts.iter().rev().nth(1).map(normalize_identifier)
            }
            _ => None,
        };
        let is_repeated = taken.get(&name).is_some_and(|tables| {
            table.is_none() || tables.contains(&None) || tables.contains(&table)
        });
        let is_unmarked = !is_repeated && (is_named || (may_be_plain && !has_wildcard));
        if is_unmarked {
            taken.entry(name.clone()).or_default().push(table);
        }
        // Unnesting a struct gives several columns.
        if (is_unmarked && matches!(item, SelectItem::UnnamedExpr(_)) && is_named)
            || (name == "unnest" && !is_named)
        {
            continue;
        }
        let alias = if is_unmarked {
            Ident::with_quote('"', name)
        } else {
            marked(&name, position)
        };
        *item = SelectItem::ExprWithAlias { expr, alias };
    }
}

pub(super) fn marked(name: &str, position: usize) -> Ident {
    Ident::with_quote('"', format!("{name}{MARK}{position}"))
}

pub(super) fn default_name(expr: &Expr) -> String {
    let word = match expr {
        Expr::Identifier(name) => return normalize_identifier(name),
        Expr::CompoundIdentifier(parts) => {
            return parts.last().map(normalize_identifier).unwrap_or_default();
        }
        Expr::Function(call) => match call.name.0.last().and_then(|last| last.as_ident()) {
            Some(name) => return normalize_identifier(name),
            None => UNNAMED,
        },
        Expr::Nested(inner) | Expr::CompoundFieldAccess { root: inner, .. } => {
            return default_name(inner);
        }
        Expr::Cast {
            expr, data_type, ..
        } => {
            let mut operand = expr;
            while let Expr::Cast { expr: inner, .. } = operand.as_ref() {
                operand = inner;
            }
            return Some(default_name(operand))
                .filter(|name| name != UNNAMED)
                .unwrap_or_else(|| type_name(data_type));
        }
        Expr::TypedString(typed) => return type_name(&typed.data_type),
        Expr::Subquery(query) => match query
            .body
            .as_select()
            .and_then(|select| select.projection.first())
        {
            Some(SelectItem::UnnamedExpr(expr)) => return default_name(expr),
            Some(SelectItem::ExprWithAlias { alias, .. }) => {
                return shown_name(&normalize_identifier(alias)).to_owned();
            }
            _ => UNNAMED,
        },
        Expr::Case { .. } => "case",
        Expr::Exists { .. } => "exists",
        Expr::Array(_) => "array",
        Expr::Tuple(_) => "row",
        Expr::Interval(_) => "interval",
        Expr::Extract { .. } => "extract",
        Expr::Substring { .. } => "substring",
        Expr::Position { .. } => "position",
        Expr::Trim { .. } => "btrim",
        Expr::Ceil { .. } => "ceil",
        Expr::Floor { .. } => "floor",
        _ => UNNAMED,
    };
    word.to_owned()
}

fn type_name(written: &ast::DataType) -> String {
    match plaitdb_functions::SqlType::for_sql(written) {
        Ok(plaitdb_functions::SqlType::Enum(members)) => members.name().to_owned(),
        Ok(known) => crate::session::postgres::short_name(&known).to_owned(),
        Err(_) => written.to_string().to_lowercase(),
    }
}
