//! `WITH (name = number, …)`.

use std::ops::RangeInclusive;

use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::normalize_identifier;

use super::clauses::take_word;
use crate::{Result, SqlState};

/// The value of each known option that is given. The clause may be missing.
pub(super) fn numbered_options<const N: usize>(
    parser: &mut Parser,
    known: [(&str, RangeInclusive<usize>); N],
) -> Result<[Option<usize>; N]> {
    let mut values = [None; N];
    if !take_word(parser, &["WITH"]) {
        return Ok(values);
    }
    parser.expect_token(&Token::LParen)?;
    loop {
        let name = normalize_identifier(&parser.parse_identifier()?);
        parser.expect_token(&Token::Eq)?;
        let text = parser.parse_expr()?.to_string();
        let Some(position) = known.iter().position(|(known, _)| *known == name) else {
            let error = SqlState::INVALID_PARAMETER_VALUE
                .error(format!("unrecognized parameter \"{name}\""));
            return Err(error.with_detail(format!(
                "There are {}.",
                known.map(|(name, _)| name).join(", ")
            )));
        };
        let range = &known[position].1;
        let refusal = || {
            SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "{name} must be a whole number from {} to {}, not {text}",
                range.start(),
                range.end()
            ))
        };
        values[position] = Some(
            text.parse()
                .ok()
                .filter(|value| range.contains(value))
                .ok_or_else(refusal)?,
        );
        if !parser.consume_token(&Token::Comma) {
            parser.expect_token(&Token::RParen)?;
            return Ok(values);
        }
    }
}
