//! The grammar of COPY with a file, and of `read_file`.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use plaitdb_functions::normalize_identifier;

use super::clauses::{expect_word, is_word, take_word, take_words};
use super::{identifiers, unsupported};
use crate::files::name_with_options;
use crate::{Result, SqlState};

#[derive(Clone, Debug)]
pub(crate) struct CopyStatement {
    pub source: ast::CopySource,
    pub is_export: bool,
    pub path: String,
    /// With their names in lower case. A switch without a value has the empty one.
    pub options: Vec<(String, String)>,
    pub partition_by: Vec<String>,
}

fn value_of(token: &Token) -> Option<String> {
    match token {
        Token::SingleQuotedString(text)
        | Token::EscapedStringLiteral(text)
        | Token::Number(text, _) => Some(text.clone()),
        Token::Word(word) => Some(word.value.clone()),
        _ => None,
    }
}

fn take_value(parser: &mut Parser) -> Result<String> {
    let token = parser.next_token();
    value_of(&token.token).map_or_else(|| Ok(parser.expected("a value", token)?), Ok)
}

fn take_columns(parser: &mut Parser) -> Result<Vec<String>> {
    Ok(match parser.peek_token_ref().token {
        Token::LParen => {
            identifiers(&parser.parse_parenthesized_column_list(IsOptional::Mandatory, false)?)
        }
        _ => vec![normalize_identifier(&parser.parse_identifier()?)],
    })
}

pub(super) fn copy_statement(parser: &mut Parser) -> Result<CopyStatement> {
    parser.advance_token();
    let source = match parser.consume_token(&Token::LParen) {
        true => {
            let query = parser.parse_query()?;
            parser
                .expect_token(&Token::RParen)
                .map(|_| ast::CopySource::Query(query))?
        }
        false => ast::CopySource::Table {
            table_name: parser.parse_object_name(false)?,
            columns: parser.parse_parenthesized_column_list(IsOptional::Optional, false)?,
        },
    };
    let is_export = matches!(source, ast::CopySource::Query(_)) || !take_word(parser, &["FROM"]);
    is_export.then(|| expect_word(parser, "TO")).transpose()?;
    if take_word(parser, &["STDIN", "STDOUT", "PROGRAM"]) {
        return Err(unsupported("COPY with STDIN, STDOUT or PROGRAM").with_detail("name a file"));
    }
    let mut copy = CopyStatement {
        source,
        is_export,
        path: parser.parse_literal_string()?,
        options: Vec::new(),
        partition_by: Vec::new(),
    };
    take_word(parser, &["WITH"]);
    let is_listed = parser.consume_token(&Token::LParen);
    while is_listed || matches!(parser.peek_token_ref().token, Token::Word(_)) {
        if take_word(parser, &["PARTITION_BY"])
            || take_words(parser, &["PARTITIONED", "BY"])
            || take_words(parser, &["PARTITION", "BY"])
        {
            copy.partition_by = take_columns(parser)?;
        } else {
            let name = normalize_identifier(&parser.parse_identifier()?);
            if name.starts_with("force") {
                return Err(unsupported(format_args!(
                    "COPY option {} with a file",
                    name.to_uppercase()
                )));
            }
            let has_value = match is_listed {
                true => !matches!(parser.peek_token_ref().token, Token::Comma | Token::RParen),
                false => {
                    take_word(parser, &["AS"])
                        || !matches!(
                            name.as_str(),
                            "csv" | "binary" | "parquet" | "header" | "spreadsheet"
                        )
                }
            };
            let option = match (
                name.as_str(),
                has_value.then(|| take_value(parser)).transpose()?,
            ) {
                ("csv" | "binary" | "parquet", None) => ("format".to_owned(), name),
                ("stored", Some(format)) => ("format".to_owned(), format),
                (_, value) => (name, value.unwrap_or_default()),
            };
            if copy.options.iter().any(|(earlier, _)| *earlier == option.0) {
                return Err(
                    SqlState::SYNTAX_ERROR.error(format!("the option {} is given twice", option.0))
                );
            }
            copy.options.push(option);
        }
        if is_listed && !parser.consume_token(&Token::Comma) {
            parser.expect_token(&Token::RParen)?;
            break;
        }
    }
    Ok(copy)
}

/// The name of the table that `read_file('path', option => value, …)` stands for, and the
/// number of its tokens.
fn file_call(tokens: &[TokenWithSpan]) -> Option<(String, usize)> {
    let mut rest = tokens
        .iter()
        .map(|token| &token.token)
        .enumerate()
        .filter(|(_, token)| !matches!(token, Token::Whitespace(_)));
    let mut next = || rest.next().unwrap_or((0, &Token::EOF));
    let (true, Token::LParen, Token::SingleQuotedString(path)) =
        (is_word(next().1, "read_file"), next().1, next().1)
    else {
        return None;
    };
    let mut options = Vec::new();
    loop {
        match next() {
            (last, Token::RParen) => return Some((name_with_options(path, &options), last + 1)),
            (_, Token::Comma) => {}
            _ => return None,
        }
        let (name, sign, value) = (value_of(next().1)?, next().1, value_of(next().1)?);
        options.push(
            matches!(sign, Token::RArrow | Token::Eq | Token::Assignment)
                .then(|| (name.to_lowercase(), value))?,
        );
    }
}

/// DataFusion's table functions take no named arguments, and cannot wait for a file.
pub(super) fn respell_file_calls(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens
        .iter()
        .any(|token| is_word(&token.token, "read_file"))
    {
        return tokens;
    }
    let (mut respelled, mut at) = (Vec::new(), 0);
    while let Some(token) = tokens.get(at) {
        let call = is_word(&token.token, "read_file")
            .then(|| file_call(&tokens[at..]))
            .flatten();
        at += call.as_ref().map_or(1, |(_, length)| *length);
        respelled.push(call.map_or_else(
            || token.clone(),
            |(name, _)| TokenWithSpan::new(Token::make_word(&name, Some('"')), token.span),
        ));
    }
    respelled
}
