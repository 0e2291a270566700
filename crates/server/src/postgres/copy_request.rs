//! The grammar of `COPY … FROM STDIN` and `COPY … TO STDOUT`, whose defaults are PostgreSQL's.

use std::ops::Range;

use plaitdb::datafusion::sql::sqlparser::tokenizer::{Span, Token};
use plaitdb::internal::{CsvOptions, normalize_identifier, quote_identifier, tokens_of};
use plaitdb::{Error, Result, SqlState};

pub(super) const BINARY_SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Text,
    Csv,
    Binary,
}

pub(super) struct CopyRequest {
    pub is_incoming: bool,
    /// The SQL that names the table, or the query in its brackets.
    pub source: String,
    pub columns: Vec<String>,
    /// Whether the source is a query.
    pub is_query: bool,
    pub format: Format,
    /// The text format has a delimiter, a NULL and a header too.
    pub options: CsvOptions,
}

type Tokens<'a> = &'a [(Token, Range<usize>)];

fn name_in(token: &Token) -> Option<String> {
    match token {
        Token::Word(word) => Some(normalize_identifier(
            &word.clone().into_ident(Span::empty()),
        )),
        _ => None,
    }
}

fn is_word(token: &Token, text: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(text))
}

fn syntax_error(near: &Token) -> Error {
    SqlState::SYNTAX_ERROR.error(format!("syntax error at or near \"{near}\""))
}

fn invalid(message: impl Into<String>) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(message)
}

impl CopyRequest {
    /// `None` if it is a COPY with a file.
    pub(super) fn parse(sql: &str) -> Result<Option<Self>> {
        let (tokens, mut depth) = (tokens_of(sql)?, 0);
        let direction = tokens.windows(2).position(|pair| {
            depth += i32::from(pair[0].0 == Token::LParen) - i32::from(pair[0].0 == Token::RParen);
            depth == 0
                && [("FROM", "STDIN"), ("TO", "STDOUT")]
                    .iter()
                    .any(|(way, end)| is_word(&pair[0].0, way) && is_word(&pair[1].0, end))
        });
        let Some(direction) = direction else {
            return Ok(None);
        };
        let (is_incoming, subject) = (
            is_word(&tokens[direction].0, "FROM"),
            tokens.get(1..direction).unwrap_or_default(),
        );
        let (source, columns) = match subject
            .iter()
            .position(|(token, _)| *token == Token::LParen)
        {
            Some(0)
                if !is_incoming
                    && subject
                        .last()
                        .is_some_and(|(token, _)| *token == Token::RParen) =>
            {
                (
                    sql[subject[0].1.end..subject[subject.len() - 1].1.start].to_owned(),
                    Vec::new(),
                )
            }
            list => {
                let (name, list) = subject.split_at(list.unwrap_or(subject.len()));
                let name: Vec<_> = separated(name, &Token::Period)?
                    .iter()
                    .map(|part| quote_identifier(part))
                    .collect();
                let columns = match list {
                    [] => Vec::new(),
                    [_, names @ .., (Token::RParen, _)] => separated(names, &Token::Comma)?,
                    [.., (last, _)] => return Err(syntax_error(last)),
                };
                (name.join("."), columns)
            }
        };
        let (format, options) = options_in(&tokens[direction + 2..])?;
        Ok(Some(Self {
            is_incoming,
            is_query: subject
                .first()
                .is_some_and(|(token, _)| *token == Token::LParen),
            source,
            columns,
            format,
            options,
        }))
    }
}

/// At least one name, with `separator` between each two.
fn separated(tokens: Tokens, separator: &Token) -> Result<Vec<String>> {
    if let Some((other, _)) = tokens
        .iter()
        .skip(1)
        .step_by(2)
        .find(|(token, _)| token != separator)
    {
        return Err(syntax_error(other));
    } else if tokens.len().is_multiple_of(2) {
        return Err(SqlState::SYNTAX_ERROR.error("syntax error in COPY: a name is missing"));
    }
    tokens
        .iter()
        .step_by(2)
        .map(|(token, _)| name_in(token).ok_or_else(|| syntax_error(token)))
        .collect()
}

/// Reads both `(FORMAT csv, HEADER)` and the older `CSV HEADER`.
fn options_in(tokens: Tokens) -> Result<(Format, CsvOptions)> {
    let is_filler = |token: &&Token| {
        matches!(
            token,
            Token::LParen | Token::RParen | Token::Comma | Token::SemiColon
        ) || is_word(token, "WITH")
            || is_word(token, "AS")
    };
    let mut words = tokens
        .iter()
        .map(|(token, _)| token)
        .filter(|token| !is_filler(token))
        .peekable();
    let value_of = |token: &Token| match token {
        Token::SingleQuotedString(text)
        | Token::EscapedStringLiteral(text)
        | Token::Number(text, _) => Some(text.clone()),
        other => name_in(other),
    };
    let switch_of = |token: &Token| match value_of(token)?.to_lowercase().as_str() {
        "true" | "on" | "1" => Some(true),
        "false" | "off" | "0" => Some(false),
        _ => None,
    };
    let (mut format, mut has_header, mut null, mut signs) =
        ("text".to_owned(), false, None, [None; 3]);
    while let Some(token) = words.next() {
        let option = name_in(token).ok_or_else(|| syntax_error(token))?;
        let switch = matches!(option.as_str(), "header" | "freeze")
            .then(|| words.next_if(|next| switch_of(next).is_some()));
        let mut value = || {
            words
                .next()
                .and_then(value_of)
                .ok_or_else(|| invalid(format!("COPY option {option} needs a value")))
        };
        match (
            option.as_str(),
            ["delimiter", "quote", "escape"]
                .iter()
                .position(|sign| *sign == option),
        ) {
            (_, Some(sign)) => match value()?.as_bytes() {
                [byte] if ![b'\n', b'\r'].contains(byte) => signs[sign] = Some(*byte),
                _ => {
                    return Err(invalid(format!(
                        "COPY {option} must be a single one-byte character that ends no line"
                    )));
                }
            },
            ("csv" | "binary", _) => format = option.clone(),
            ("format", _) => format = value()?.to_lowercase(),
            ("null", _) => null = Some(value()?),
            ("header", _) => has_header = switch.flatten().and_then(switch_of).unwrap_or(true),
            // Loaded rows never need freezing in PostgreSQL's sense.
            ("freeze", _) => {}
            ("encoding", _) if value()?.replace('-', "").eq_ignore_ascii_case("utf8") => {}
            _ => {
                return Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                    "COPY option {} is not supported",
                    option.to_uppercase()
                )));
            }
        }
    }
    let [delimiter, quote, escape] = signs;
    let (format, usual_delimiter, usual_null) = match format.as_str() {
        "csv" => (Format::Csv, b',', ""),
        _ if quote.or(escape).is_some() => {
            return Err(invalid(
                "COPY quote and escape are available only in CSV mode",
            ));
        }
        "text"
            if delimiter
                .is_some_and(|byte| byte.is_ascii_alphanumeric() || b"\\.".contains(&byte)) =>
        {
            return Err(invalid(
                "the delimiter of the text format cannot be a letter, a digit, a period or a backslash",
            ));
        }
        "text" => (Format::Text, b'\t', "\\N"),
        "binary" if delimiter.is_none() && null.is_none() && !has_header => {
            (Format::Binary, b'\t', "")
        }
        "binary" => {
            return Err(invalid(
                "cannot specify DELIMITER, NULL or HEADER in BINARY mode",
            ));
        }
        other => return Err(invalid(format!("COPY format \"{other}\" not recognized"))),
    };
    let (delimiter, quote, null) = (
        delimiter.unwrap_or(usual_delimiter),
        quote.unwrap_or(b'"'),
        null.unwrap_or(usual_null.to_owned()),
    );
    let is_csv = format == Format::Csv;
    if null
        .bytes()
        .any(|byte| [delimiter, b'\n', b'\r'].contains(&byte) || (is_csv && byte == quote))
        || (is_csv && delimiter == quote)
    {
        return Err(invalid(
            "the delimiter, the quote and the text for NULL must differ",
        ));
    }
    Ok((
        format,
        CsvOptions {
            delimiter,
            quote,
            escape: escape.unwrap_or(quote),
            null,
            header: Some(has_header),
        },
    ))
}
