//! The parser accepts many dialects' clauses. Those that would have no effect are refused here.

use super::clauses::is_word;
use datafusion::sql::sqlparser::parser::Parser;
use std::fmt::Display;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, Visit, Visitor};

use crate::{Error, Result, SqlState};

pub(crate) fn unsupported(what: impl Display) -> Error {
    SqlState::FEATURE_NOT_SUPPORTED.error(format!("{what} is not supported"))
}

pub(crate) fn refuse_if(present: bool, what: &str) -> Result<()> {
    if present {
        Err(unsupported(what))
    } else {
        Ok(())
    }
}

pub(crate) fn no_collations() -> Error {
    SqlState::FEATURE_NOT_SUPPORTED
        .error("collations are not supported")
        .with_detail("Text is compared by its bytes, as with COLLATE \"C\".")
}

/// Refuses by name the statements for what Plait leaves out, whether or not the parser could read them.
pub(super) fn refuse_left_out(first: &str, parser: &Parser) -> Result<()> {
    let is_at =
        |position: usize, word: &str| is_word(&parser.peek_nth_token_ref(position).token, word);
    let is_filler = |position: &usize| {
        ["OR", "REPLACE", "CONSTRAINT", "EVENT"]
            .iter()
            .any(|word| is_at(*position, word))
    };
    let defines = |word| {
        matches!(first, "CREATE" | "ALTER" | "DROP")
            && is_at(
                (1..).find(|position| !is_filler(position)).unwrap_or(1),
                word,
            )
    };
    let feature = match () {
        _ if defines("COLLATION") => return Err(no_collations()),
        _ if defines("TRIGGER") => "triggers are",
        _ if defines("TEXT") => "full-text search is",
        _ if first == "DO" || defines("FUNCTION") || defines("PROCEDURE") => {
            "stored procedures and functions are"
        }
        _ => return Ok(()),
    };
    Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!("{feature} not supported")))
}

/// Refuses whatever `written` has that `understood`, rebuilt from the parts we know, has not.
/// This way a clause that a later parser learns is refused too.
pub(crate) fn refuse_difference(written: &impl Display, understood: &impl Display) -> Result<()> {
    let (written, understood) = (written.to_string(), understood.to_string());
    if written == understood {
        return Ok(());
    }
    let (written, understood): (Vec<_>, Vec<_>) = (
        written.split(' ').collect(),
        understood.split(' ').collect(),
    );
    let before = written
        .iter()
        .zip(&understood)
        .take_while(|(one, other)| one == other)
        .count();
    let (written, understood) = (&written[before..], &understood[before..]);
    let after = written
        .iter()
        .rev()
        .zip(understood.iter().rev())
        .take_while(|(one, other)| one == other)
        .count();
    Err(unsupported(written[..written.len() - after].join(" ")))
}

/// Refuses the parts of a query that DataFusion's planner passes over in silence.
pub(crate) fn refuse_ignored_clauses(statement: &impl Visit) -> Result<()> {
    statement
        .visit(&mut IgnoredClauses::default())
        .break_value()
        .map_or(Ok(()), |clause| Err(unsupported(clause)))
}

pub(crate) fn has_subquery(value: &ast::Expr) -> bool {
    effects_of(value).has_query
}

pub(super) fn reads_column(value: &ast::Expr) -> bool {
    let effects = effects_of(value);
    effects.has_name || effects.has_query
}

/// What the queries in a statement do, besides reading.
#[derive(Clone, Copy, Default)]
pub(crate) struct Effects {
    has_query: bool,
    has_name: bool,
    pub locks: bool,
    pub skips_locked: bool,
    pub writes: bool,
}

pub(crate) fn effects_of(syntax: &impl Visit) -> Effects {
    let mut visitor = IgnoredClauses {
        only_looks: true,
        ..IgnoredClauses::default()
    };
    let _ = syntax.visit(&mut visitor);
    visitor.effects
}

/// It serves both walks, since each visitor compiles its own copy of the whole syntax tree's code.
#[derive(Default)]
struct IgnoredClauses {
    only_looks: bool,
    effects: Effects,
}

fn first_present<const N: usize>(clauses: [(bool, &'static str); N]) -> ControlFlow<&'static str> {
    clauses
        .into_iter()
        .try_for_each(|(present, name)| match present {
            true => ControlFlow::Break(name),
            false => ControlFlow::Continue(()),
        })
}

impl Visitor for IgnoredClauses {
    type Break = &'static str;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<Self::Break> {
        use ast::SetExpr::{Delete, Insert, Merge, Update};
        let writes = matches!(*query.body, Insert(_) | Update(_) | Delete(_) | Merge(_));
        self.effects.has_query = true;
        self.effects.writes |= writes;
        self.effects.locks |= !query.locks.is_empty();
        self.effects.skips_locked |= query
            .locks
            .iter()
            .any(|lock| lock.nonblock == Some(ast::NonBlock::SkipLocked));
        first_present([
            (
                !query.locks.is_empty() && !self.only_looks,
                "FOR UPDATE or FOR SHARE in this place",
            ),
            (query.for_clause.is_some(), "FOR XML or FOR JSON"),
            (query.settings.is_some(), "SETTINGS"),
            (query.format_clause.is_some(), "FORMAT"),
            (
                writes && !self.only_looks,
                "a statement that writes in this place",
            ),
        ])
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<Self::Break> {
        self.effects.has_name |= matches!(
            expr,
            ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)
        );
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &ast::Select) -> ControlFlow<Self::Break> {
        let (ast::GroupByExpr::All(grouping_modifiers)
        | ast::GroupByExpr::Expressions(_, grouping_modifiers)) = &select.group_by;
        first_present([
            (select.into.is_some(), "SELECT INTO (use CREATE TABLE AS)"),
            (select.prewhere.is_some(), "PREWHERE"),
            (!grouping_modifiers.is_empty(), "WITH after GROUP BY"),
            (!select.connect_by.is_empty(), "CONNECT BY"),
            (select.exclude.is_some(), "EXCLUDE after the select list"),
        ])
    }

    fn pre_visit_table_factor(&mut self, factor: &ast::TableFactor) -> ControlFlow<Self::Break> {
        if let ast::TableFactor::Table {
            alias: Some(alias), ..
        }
        | ast::TableFactor::Derived {
            alias: Some(alias), ..
        } = factor
        {
            first_present([(
                alias
                    .columns
                    .iter()
                    .any(|column| column.data_type.is_some()),
                "a type in a list of column aliases",
            )])?;
        }
        match factor {
            ast::TableFactor::Table {
                with_hints,
                version,
                partitions,
                sample,
                index_hints,
                ..
            } => first_present([
                (
                    !with_hints.is_empty() || !index_hints.is_empty(),
                    "a table hint",
                ),
                (version.is_some(), "reading a past version of a table"),
                (!partitions.is_empty(), "PARTITION"),
                (sample.is_some(), "TABLESAMPLE"),
            ]),
            ast::TableFactor::Derived { sample, .. } => {
                first_present([(sample.is_some(), "TABLESAMPLE")])
            }
            _ => ControlFlow::Continue(()),
        }
    }
}
