//! The `DISTRIBUTED` clause of `CREATE TABLE`, which the SQL parser does not know.
//!
//! It may stand before a query or after one, where it would pass for an alias. So it is moved in
//! front of its statement and read first. The parsed statement carries it in two fields that are
//! meant for another dialect's clauses.

use datafusion::sql::sqlparser::ast::{self, DistStyle};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::Placement;

use super::clauses::is_word;
use crate::Result;

pub(super) struct Clause(DistStyle, Option<Vec<ast::Expr>>);

/// No text gives this token.
fn marker() -> Token {
    Token::CustomBinaryOperator("DISTRIBUTED".to_owned())
}

pub(super) fn move_clauses(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    for statement in tokens.split_mut(|token| token.token == Token::SemiColon) {
        if let Some(clause) = find_clause(statement) {
            statement[..clause.end].rotate_left(clause.start);
            statement[0].token = marker();
        }
    }
    tokens
}

fn find_clause(statement: &[TokenWithSpan]) -> Option<std::ops::Range<usize>> {
    let mut words = statement
        .iter()
        .map(|token| &token.token)
        .enumerate()
        .filter(|(_, token)| !matches!(token, Token::Whitespace(_)));
    let is_any = |token: &Token, words: &[&str]| words.iter().any(|word| is_word(token, word));
    words.next().filter(|(_, first)| is_word(first, "CREATE"))?;
    let modifiers = [
        "OR",
        "REPLACE",
        "GLOBAL",
        "LOCAL",
        "TEMP",
        "TEMPORARY",
        "UNLOGGED",
    ];
    words
        .find(|(_, token)| !is_any(token, &modifiers))
        .filter(|(_, kind)| is_word(kind, "TABLE"))?;
    let (words, mut depth): (Vec<_>, _) = (words.collect(), 0);
    for (position, pair) in words.windows(2).enumerate() {
        let [(start, token), (second, how)] = *pair else {
            continue;
        };
        depth += i32::from(*token == Token::LParen) - i32::from(*token == Token::RParen);
        if depth != 0 || !is_word(token, "DISTRIBUTED") {
            continue;
        }
        if is_any(how, &["REPLICATED", "RANDOMLY"]) {
            return Some(start..second + 1);
        }
        if is_word(how, "BY") {
            let end = words[position..]
                .iter()
                .find(|(_, token)| **token == Token::RParen);
            return Some(start..end.map_or(statement.len(), |(end, _)| end + 1));
        }
    }
    None
}

pub(super) fn take_clause(parser: &mut Parser) -> Result<Option<Clause>> {
    if !parser.consume_token(&marker()) {
        return Ok(None);
    }
    if parser.parse_keyword(Keyword::BY) {
        let columns = parser.parse_parenthesized_column_list(IsOptional::Mandatory, false)?;
        return Ok(Some(Clause(
            DistStyle::Key,
            Some(columns.into_iter().map(ast::Expr::Identifier).collect()),
        )));
    }
    let is_replicated = is_word(&parser.next_token().token, "REPLICATED");
    Ok(Some(Clause(
        if is_replicated {
            DistStyle::All
        } else {
            DistStyle::Even
        },
        None,
    )))
}

impl Clause {
    pub(super) fn attach(self, statement: &mut ast::Statement) {
        if let ast::Statement::CreateTable(create) = statement {
            (create.diststyle, create.sortkey) = (Some(self.0), self.1);
        }
    }
}

pub(crate) fn placement_of(create: &ast::CreateTable) -> Option<Placement> {
    let name = |column: &ast::Expr| match column {
        ast::Expr::Identifier(name) => Some(normalize_identifier(name)),
        _ => None,
    };
    match (create.diststyle.as_ref()?, &create.sortkey) {
        (DistStyle::Key, Some(columns)) => columns
            .iter()
            .map(name)
            .collect::<Option<_>>()
            .map(Placement::By),
        (DistStyle::All, None) => Some(Placement::Replicated),
        (DistStyle::Even, None) => Some(Placement::Random),
        _ => None,
    }
}
