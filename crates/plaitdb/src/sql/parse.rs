//! Parses a script. The grammar is DataFusion's, with PostgreSQL's COPY, CHECKPOINT and VACUUM.

use datafusion::sql::parser::{self as datafusion_sql, DFParser, DFParserBuilder};
use datafusion::sql::sqlparser::ast;

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::dialect::PlaitDialect;
use super::literals::respell_literals;
use crate::{Error, Result, SqlState};

/// How deeply expressions and queries may nest.
pub(crate) const MAX_NESTING: usize = 200;

#[derive(Debug)]
pub(crate) enum Statement {
    Sql(Box<ast::Statement>),
    /// One of DataFusion's additions to SQL, such as `CREATE EXTERNAL TABLE`.
    DataFusion(Box<datafusion_sql::Statement>),
    Checkpoint,
    Vacuum(Option<ast::ObjectName>),
}

pub(crate) fn parse(sql: &str) -> Result<Vec<Statement>> {
    let mut script = parser(sql)?;
    let mut statements = Vec::new();
    loop {
        while script.parser.consume_token(&Token::SemiColon) {}
        if script.parser.peek_token_ref().token == Token::EOF {
            return Ok(statements);
        }
        statements.push(statement(&mut script).map_err(|error| placed_at_end(error, sql))?);
        expect_end(&script.parser)?;
    }
}

pub(crate) fn parse_query(sql: &str) -> Result<ast::Query> {
    Ok(*parser(sql)?.parser.parse_query()?)
}

pub(crate) fn parse_expr(sql: &str) -> Result<ast::Expr> {
    Ok(parser(sql)?.parser.parse_expr()?)
}

fn parser(sql: &str) -> Result<DFParser<'static>> {
    let tokens = Tokenizer::new(&PlaitDialect, sql)
        .tokenize_with_location()
        .map_err(|error| {
            let message = format!("syntax error: {}", error.message);
            SqlState::SYNTAX_ERROR
                .error(message)
                .at(error.location.line, error.location.column)
        })?;
    Ok(DFParserBuilder::new(respell_literals(tokens))
        .with_dialect(&PlaitDialect)
        .with_recursion_limit(MAX_NESTING)
        .build()?)
}

fn statement(script: &mut DFParser) -> Result<Statement> {
    let parser = &mut script.parser;
    let first = match &parser.peek_token_ref().token {
        Token::Word(word) if word.quote_style.is_none() => word.value.to_ascii_uppercase(),
        _ => String::new(),
    };
    match first.as_str() {
        "CHECKPOINT" => {
            parser.advance_token();
            Ok(Statement::Checkpoint)
        }
        "VACUUM" => {
            parser.advance_token();
            // Every vacuum is a full one, and renews the statistics.
            while parser
                .parse_one_of_keywords(&[Keyword::FULL, Keyword::FREEZE, Keyword::ANALYZE])
                .is_some()
            {}
            let table = expect_end(parser)
                .is_err()
                .then(|| parser.parse_object_name(false));
            Ok(Statement::Vacuum(table.transpose()?))
        }
        "COPY" if !is_datafusion_copy(parser) => {
            Ok(Statement::Sql(Box::new(parser.parse_statement()?)))
        }
        _ => Ok(match script.parse_statement()? {
            datafusion_sql::Statement::Statement(statement) => Statement::Sql(statement),
            other => Statement::DataFusion(Box::new(other)),
        }),
    }
}

/// Whether a COPY has `STORED AS`, `PARTITIONED BY` or `OPTIONS` outside its query.
fn is_datafusion_copy(parser: &Parser) -> bool {
    let (mut depth, mut after_to) = (0, false);
    for index in parser.index().. {
        match &parser.token_at(index).token {
            Token::EOF | Token::SemiColon => break,
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Word(word) if depth == 0 => match word.keyword {
                Keyword::TO => after_to = true,
                Keyword::STORED | Keyword::PARTITIONED | Keyword::OPTIONS if after_to => {
                    return true;
                }
                _ => {}
            },
            _ => {}
        }
    }
    false
}

fn expect_end(parser: &Parser) -> Result<()> {
    let next = parser.peek_token_ref();
    match next.token {
        Token::EOF | Token::SemiColon => Ok(()),
        _ => Err(SqlState::SYNTAX_ERROR
            .error(format!("syntax error at or near \"{}\"", next.token))
            .at(next.span.start.line, next.span.start.column)),
    }
}

/// The parser has no place for the end of the text.
fn placed_at_end(error: Error, sql: &str) -> Error {
    if error.position().is_some() || !error.message().ends_with("EOF") {
        return error;
    }
    let (index, line) = sql
        .trim_end()
        .lines()
        .enumerate()
        .last()
        .unwrap_or_default();
    error.at(index as u64 + 1, line.chars().count() as u64 + 1)
}
