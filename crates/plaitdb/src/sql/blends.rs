//! The grammar of CREATE BLEND and DROP BLEND.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::{BlendOptions, PathJoin, RelationName};

use super::clauses::{expect_word, is_word, take_word, take_words};
use super::numbered_options::numbered_options;
use super::{identifiers, single_name};
use crate::Result;

#[derive(Clone, Debug)]
pub(crate) enum BlendStatement {
    Create {
        name: String,
        if_not_exists: bool,
        root: ast::ObjectName,
        key: Vec<String>,
        /// Each join with its table as written, which it does not have yet.
        paths: Vec<Vec<(ast::ObjectName, PathJoin)>>,
        options: BlendOptions,
    },
    Drop {
        names: Vec<ast::ObjectName>,
        if_exists: bool,
    },
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn blend_statement(parser: &mut Parser) -> Result<Option<BlendStatement>> {
    if take_words(parser, &["DROP", "BLEND"]) {
        let if_exists = take_words(parser, &["IF", "EXISTS"]);
        let names = parser.parse_comma_separated(|parser| parser.parse_object_name(false))?;
        // Nothing depends on a blend.
        take_word(parser, &["CASCADE", "RESTRICT"]);
        return Ok(Some(BlendStatement::Drop { names, if_exists }));
    }
    if !take_words(parser, &["CREATE", "BLEND"]) {
        return Ok(None);
    }
    let if_not_exists = take_words(parser, &["IF", "NOT", "EXISTS"]);
    let name = single_name(&parser.parse_object_name(false)?)?;
    expect_word(parser, "ON")?;
    let (root, key, mut paths) = (
        parser.parse_object_name(false)?,
        column_list(parser)?,
        Vec::new(),
    );
    while take_word(parser, &["PATH"]) {
        parser.expect_token(&Token::LParen)?;
        let mut path = vec![join(parser)?];
        while !parser.consume_token(&Token::RParen) {
            path.push(join(parser)?);
        }
        paths.push(path);
    }
    Ok(Some(BlendStatement::Create {
        name,
        if_not_exists,
        root,
        key,
        paths,
        options: options(parser)?,
    }))
}

fn column_list(parser: &mut Parser) -> Result<Vec<String>> {
    Ok(identifiers(&parser.parse_parenthesized_column_list(
        IsOptional::Optional,
        false,
    )?))
}

fn join(parser: &mut Parser) -> Result<(ast::ObjectName, PathJoin)> {
    expect_word(parser, "JOIN")?;
    let table = parser.parse_object_name(false)?;
    let next = &parser.peek_token_ref().token;
    let has_alias =
        matches!(next, Token::Word(_)) && !is_word(next, "ON") && !is_word(next, "USING");
    take_word(parser, &["AS"]);
    let mut join = PathJoin {
        table: RelationName::new("", ""),
        alias: has_alias
            .then(|| parser.parse_identifier())
            .transpose()?
            .as_ref()
            .map(normalize_identifier),
        columns: Some(column_list(parser)?).filter(|columns| !columns.is_empty()),
        on: Vec::new(),
        using: Vec::new(),
    };
    if take_word(parser, &["USING"]) {
        join.using =
            identifiers(&parser.parse_parenthesized_column_list(IsOptional::Mandatory, false)?);
        return Ok((table, join));
    }
    expect_word(parser, "ON")?;
    let mut depth = 0;
    while join.on.is_empty() || take_word(parser, &["AND"]) {
        while parser.consume_token(&Token::LParen) {
            depth += 1;
        }
        let left = column(parser)?;
        if !parser.consume_token(&Token::Eq) {
            parser.expected_ref::<()>(
                "=, since a path joins only by equal columns",
                parser.peek_token_ref(),
            )?;
        }
        join.on.push([left, column(parser)?]);
        while depth > 0 && parser.consume_token(&Token::RParen) {
            depth -= 1;
        }
    }
    if depth > 0 {
        parser.expect_token(&Token::RParen)?;
    }
    Ok((table, join))
}

fn column(parser: &mut Parser) -> Result<(Option<String>, String)> {
    if !matches!(parser.peek_token_ref().token, Token::Word(_)) {
        parser.expected_ref::<()>(
            "a column, since a path joins only by equal columns",
            parser.peek_token_ref(),
        )?;
    }
    let name = parser.parse_object_name(false)?;
    let mut parts = name
        .0
        .iter()
        .filter_map(ast::ObjectNamePart::as_ident)
        .map(normalize_identifier)
        .rev();
    let column = parts.next().unwrap_or_default();
    Ok((parts.next(), column))
}

fn options(parser: &mut Parser) -> Result<BlendOptions> {
    let known = [
        ("max_group_rows", 1..=1_000_000),
        ("max_copies", 1..=1_000_000),
        ("fill_factor", 10..=100),
    ];
    let ([rows, copies, fill], usual) = (numbered_options(parser, known)?, BlendOptions::default());
    Ok(BlendOptions {
        max_group_rows: rows.unwrap_or(usual.max_group_rows),
        max_copies: copies.unwrap_or(usual.max_copies),
        fill_factor: fill.map_or(usual.fill_factor, |percent| percent as u8),
    })
}
