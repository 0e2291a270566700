//! Turns the names in a statement into the catalog's.

use datafusion::common::TableReference;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, Spanned};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, Tokenizer};
use plaitdb_functions::normalize_identifier;

use super::dialect::PlaitDialect;
use super::refuse_if;
use crate::{Error, Result, SqlState};

/// Points an error at `span`, unless it has a place already.
pub(crate) fn placed(span: Span) -> impl Fn(Error) -> Error {
    move |error| match error.position() {
        Some(_) => error,
        None => error.at(span.start.line, span.start.column),
    }
}

pub(crate) fn reference(name: &ast::ObjectName) -> Result<TableReference> {
    object_name_to_table_reference(name.clone(), true)
        .map_err(|error| placed(name.span())(error.into()))
}

pub(crate) fn identifiers(names: &[ast::Ident]) -> Vec<String> {
    names.iter().map(normalize_identifier).collect()
}

pub(crate) fn table_alias(name: ast::Ident) -> ast::TableAlias {
    ast::TableAlias {
        explicit: true,
        name,
        columns: Vec::new(),
        at: None,
    }
}

pub(super) fn column_alias(name: ast::Ident) -> ast::TableAliasColumnDef {
    ast::TableAliasColumnDef {
        name,
        data_type: None,
    }
}

/// `text` with `table.` taken off its column names, so that it outlives a renaming of the table.
pub(crate) fn without_qualifier(text: &str, table: &str) -> String {
    let Ok(tokens) = Tokenizer::new(&PlaitDialect, text)
        .with_unescape(false)
        .tokenize()
    else {
        return text.to_owned();
    };
    let is_qualifier = |at: usize| match tokens.get(at..at + 2) {
        Some([Token::Word(word), Token::Period]) => {
            normalize_identifier(&word.to_ident(Span::empty())) == table
        }
        _ => false,
    };
    let is_dropped = |at: &usize| is_qualifier(*at) || at.checked_sub(1).is_some_and(is_qualifier);
    match (0..tokens.len()).any(is_qualifier) {
        true => (0..tokens.len())
            .filter(|at| !is_dropped(at))
            .map(|at| tokens[at].to_string())
            .collect(),
        false => text.to_owned(),
    }
}

/// The name of a schema or column, which has no qualifier.
pub(crate) fn single_name(name: &ast::ObjectName) -> Result<String> {
    match name.0.as_slice() {
        [ast::ObjectNamePart::Identifier(identifier)] => Ok(normalize_identifier(identifier)),
        _ => Err(placed(name.span())(
            SqlState::SYNTAX_ERROR.error(format!("the name {name} must not be qualified")),
        )),
    }
}

pub(crate) fn view_column_names(create: &ast::CreateView) -> Result<Vec<String>> {
    let name = |column: &ast::ViewColumnDef| {
        refuse_if(
            column.data_type.is_some() || column.options.is_some(),
            "an option on a view's column",
        )?;
        Ok(normalize_identifier(&column.name))
    };
    create.columns.iter().map(name).collect()
}
