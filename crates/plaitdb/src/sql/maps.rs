//! The grammar of CREATE MAP TABLE, and the queries that `latest` and `as_of` stand for.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, Expr, TableFactor, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::parser::Parser;
use plaitdb_tables::MapOptions;

use super::clauses::take_words;
use super::numbered_options::numbered_options;
use super::subqueries::plain_argument;
use super::{parse_query, single_name, table_alias};
use crate::Result;

#[derive(Clone, Debug)]
pub(crate) struct CreateMapTable {
    pub name: ast::ObjectName,
    pub if_not_exists: bool,
    pub options: MapOptions,
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn map_statement(parser: &mut Parser) -> Result<Option<CreateMapTable>> {
    if !take_words(parser, &["CREATE", "MAP", "TABLE"]) {
        return Ok(None);
    }
    let (if_not_exists, name) = (
        take_words(parser, &["IF", "NOT", "EXISTS"]),
        parser.parse_object_name(false)?,
    );
    let ([versions, layout], usual) = (
        numbered_options(parser, [("versions", 1..=1_000_000), ("layout", 1..=5)])?,
        MapOptions::default(),
    );
    let options = MapOptions {
        versions: versions.map_or(usual.versions, |count| count as u32),
        layout: layout.map_or(Ok(usual.layout), |number| (number as u8).try_into())?,
    };
    Ok(Some(CreateMapTable {
        name,
        if_not_exists,
        options,
    }))
}

const NEWEST: &str = "
    SELECT row_label, column_label, max(ts) AS ts, last_value(value ORDER BY ts) AS value
    FROM maps WHERE ts <= 0 GROUP BY row_label, column_label";

pub(super) fn spell_out_versions(statement: &mut ast::Statement) {
    let ControlFlow::Continue(()) = statement.visit(&mut Versions);
}

struct Versions;

impl VisitorMut for Versions {
    type Break = Infallible;

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Infallible> {
        if let Some(query) = newest_versions(factor) {
            *factor = query;
        }
        ControlFlow::Continue(())
    }
}

fn newest_versions(factor: &TableFactor) -> Option<TableFactor> {
    let TableFactor::Table {
        name,
        alias,
        args: Some(call),
        ..
    } = factor
    else {
        return None;
    };
    let (table, time) = match (&*single_name(name).ok()?, &call.args[..]) {
        ("latest", [table]) => (plain_argument(table)?, None),
        ("as_of", [table, time]) => (plain_argument(table)?, Some(plain_argument(time)?)),
        _ => return None,
    };
    let parts = match table {
        Expr::Identifier(name) => vec![name],
        Expr::CompoundIdentifier(parts) => parts,
        Expr::Value(text) => Parser::new(&super::dialect::PlaitDialect)
            .try_with_sql(&text.into_string()?)
            .ok()?
            .parse_multipart_identifier()
            .ok()?,
        _ => return None,
    };
    let alias = alias.clone().or(Some(table_alias(parts.last()?.clone())));
    let mut query = parse_query(NEWEST).ok()?;
    let ast::SetExpr::Select(select) = query.body.as_mut() else {
        return None;
    };
    if let TableFactor::Table { name, .. } = &mut select.from[0].relation {
        *name = parts.into();
    }
    match (&mut select.selection, time) {
        (Some(Expr::BinaryOp { right, .. }), Some(time)) => **right = Expr::Nested(Box::new(time)),
        (selection, _) => *selection = None,
    }
    Some(TableFactor::Derived {
        lateral: false,
        subquery: Box::new(query),
        alias,
        sample: None,
    })
}
