//! The parser takes only columns after ON CONFLICT. Any other target passes through it as the name
//! of a constraint, with a mark that no user's name can have.

use datafusion::sql::sqlparser::ast::{self, Expr};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::clauses::{is_word, take_word, take_words};
use super::dialect::PlaitDialect;
use super::parse_expr;
use crate::Result;

const MARK: char = '\0';

/// The condition, or nothing, and then each part of the key. `None` if the parser can read it.
fn read_target(parser: &mut Parser) -> Result<Option<String>, ParserError> {
    if !take_words(parser, &["CONFLICT"]) || !parser.consume_token(&Token::LParen) {
        return Ok(None);
    }
    let parts = parser.parse_comma_separated(Parser::parse_expr)?;
    parser.expect_token(&Token::RParen)?;
    let predicate = take_word(parser, &["WHERE"])
        .then(|| parser.parse_expr())
        .transpose()?;
    let is_plain =
        predicate.is_none() && parts.iter().all(|part| matches!(part, Expr::Identifier(_)));
    let texts = [predicate.as_ref().map(Expr::to_string).unwrap_or_default()]
        .into_iter()
        .chain(parts.iter().map(Expr::to_string));
    Ok((!is_plain && is_word(&parser.peek_token_ref().token, "DO"))
        .then(|| texts.map(|text| format!("{MARK}{text}")).collect()))
}

pub(super) fn respell_conflict_targets(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    for at in (0..tokens.len()).rev() {
        if !is_word(&tokens[at].token, "CONFLICT") {
            continue;
        }
        let Some(length) = tokens[at..]
            .iter()
            .position(|token| is_word(&token.token, "DO"))
        else {
            continue;
        };
        let mut parser = Parser::new(&PlaitDialect)
            .with_tokens_with_locations(tokens[at..=at + length].to_vec());
        if let Ok(Some(target)) = read_target(&mut parser) {
            let (span, named) = (
                tokens[at].span,
                [
                    Token::make_keyword("ON"),
                    Token::make_keyword("CONSTRAINT"),
                    Token::make_word(&target, Some('"')),
                ],
            );
            tokens.splice(
                at + 1..at + length,
                named.map(|token| TokenWithSpan::new(token, span)),
            );
        }
    }
    tokens
}

/// The parts of the key and the condition, if `name` stands for such a target.
pub(crate) fn computed_target(name: &ast::ObjectName) -> Result<Option<(Vec<Expr>, Option<Expr>)>> {
    let marked = name
        .0
        .first()
        .and_then(|part| part.as_ident()?.value.strip_prefix(MARK)?.split_once(MARK));
    let Some((predicate, parts)) = marked else {
        return Ok(None);
    };
    let predicate = (!predicate.is_empty())
        .then(|| parse_expr(predicate))
        .transpose()?;
    Ok(Some((
        parts.split(MARK).map(parse_expr).collect::<Result<_>>()?,
        predicate,
    )))
}
