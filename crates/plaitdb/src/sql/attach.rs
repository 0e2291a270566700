//! The grammar of ATTACH POSTGRES and DETACH.

use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_federation::AttachRequest;
use plaitdb_tables::DEFAULT_SCHEMA;

use super::clauses::{expect_word, take_word, take_words};
use super::{Statement, identifiers, single_name};
use crate::{Result, SqlState};

fn name(parser: &mut Parser) -> Result<String> {
    single_name(&parser.parse_object_name(false)?)
}

fn names(parser: &mut Parser) -> Result<Vec<String>> {
    Ok(identifiers(&parser.parse_parenthesized_column_list(
        IsOptional::Mandatory,
        false,
    )?))
}

pub(super) fn attach_statement(parser: &mut Parser) -> Result<Statement> {
    parser.advance_token();
    // The parser's own errors would repeat a URL, and so a password that has been put in it.
    let usage = || {
        SqlState::SYNTAX_ERROR
            .error("ATTACH is written as ATTACH POSTGRES 'postgresql://…' [, …] AS name")
    };
    take_word(parser, &["POSTGRES", "POSTGRESQL"])
        .then_some(())
        .ok_or_else(usage)?;
    let mut urls = Vec::new();
    while urls.is_empty() || parser.consume_token(&Token::Comma) {
        match parser.next_token().token {
            Token::SingleQuotedString(url) | Token::EscapedStringLiteral(url) => urls.push(url),
            _ => return Err(usage()),
        }
    }
    take_word(parser, &["AS"]).then_some(()).ok_or_else(usage)?;
    let mut request = AttachRequest {
        name: name(parser)?,
        urls,
        schema: DEFAULT_SCHEMA.to_owned(),
        ..AttachRequest::default()
    };
    loop {
        if take_word(parser, &["SCHEMA"]) {
            request.schema = name(parser)?;
        } else if take_word(parser, &["REPLICATED"]) {
            request.replicated.extend(names(parser)?);
        } else if take_word(parser, &["COLOCATED"]) {
            parser.expect_token(&Token::LParen)?;
            let mut group = Vec::new();
            while group.is_empty() || parser.consume_token(&Token::Comma) {
                group.push((name(parser)?, names(parser)?));
            }
            parser.expect_token(&Token::RParen)?;
            request.colocated.push(group);
        } else {
            return Ok(Statement::Attach(Box::new(request)));
        }
    }
}

pub(super) fn detach_statement(parser: &mut Parser) -> Result<Statement> {
    expect_word(parser, "DETACH")?;
    let (if_exists, name) = (take_words(parser, &["IF", "EXISTS"]), name(parser)?);
    Ok(Statement::Detach {
        name,
        if_exists,
        cascade: !take_word(parser, &["RESTRICT"]) && take_word(parser, &["CASCADE"]),
    })
}
