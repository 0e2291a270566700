//! Respells the literals that DataFusion or its parser would mishandle, before they see them.

use datafusion::arrow::datatypes::DECIMAL128_MAX_PRECISION;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) fn respell_literals(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let cast = |text: &str, type_name| {
        vec![
            Token::SingleQuotedString(text.to_owned()),
            Token::DoubleColon,
            Token::make_keyword(type_name),
        ]
    };
    // Most statements need nothing, and a long one would be dear to copy.
    let is_plain = |token: &TokenWithSpan| match &token.token {
        Token::NationalStringLiteral(_) => false,
        Token::Number(text, _) => !text.contains(['e', 'E']),
        Token::SingleQuotedString(text) => !text.contains('\''),
        Token::Word(word) => word.keyword != Keyword::INTERVAL,
        _ => true,
    };
    if tokens.iter().all(is_plain) {
        return tokens;
    }
    let mut respelled: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for mut token in tokens {
        // PostgreSQL reads N'…' as a char, whose trailing blanks mean nothing.
        if let Token::NationalStringLiteral(text) = &token.token {
            token.token = Token::SingleQuotedString(text.trim_end_matches(' ').to_owned());
        }
        let replacement = match &token.token {
            // It would become a decimal with a negative scale, which few functions handle.
            Token::Number(text, _) if text.contains(['e', 'E']) => plain_decimal(text).map_or_else(
                || cast(text, "FLOAT8"),
                |digits| vec![Token::Number(digits, false)],
            ),
            // The parser prints these quotes as if already escaped, and the catalog keeps what it prints.
            Token::SingleQuotedString(text) if text.contains("''") || text.contains("\\'") => {
                vec![Token::EscapedStringLiteral(text.clone())]
            }
            // DataFusion reads no clock in `INTERVAL '02:30'`.
            Token::SingleQuotedString(text)
                if text.contains(':') && take_interval_keyword(&mut respelled) =>
            {
                cast(text, "INTERVAL")
            }
            _ => {
                respelled.push(token);
                continue;
            }
        };
        respelled.extend(
            replacement
                .into_iter()
                .map(|part| TokenWithSpan::new(part, token.span)),
        );
    }
    respelled
}

fn take_interval_keyword(tokens: &mut Vec<TokenWithSpan>) -> bool {
    let last = tokens
        .iter()
        .rposition(|token| !matches!(token.token, Token::Whitespace(_)));
    let keyword = last.filter(
        |at| matches!(&tokens[*at].token, Token::Word(word) if word.keyword == Keyword::INTERVAL),
    );
    keyword.inspect(|at| tokens.truncate(*at)).is_some()
}

/// The same number with its point moved, if a decimal can hold it.
fn plain_decimal(text: &str) -> Option<String> {
    let (mantissa, exponent) = text.split_once(['e', 'E'])?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let point = whole.len() as isize + isize::from(exponent.parse::<i8>().ok()?);
    let zeros = "0".repeat(point.min(0).unsigned_abs());
    let point = point.max(0).unsigned_abs();
    let digits = format!("{zeros}{:0<point$}", [whole, fraction].concat());
    (digits.len() <= DECIMAL128_MAX_PRECISION.into())
        .then(|| format!("0{}.{}", &digits[..point], &digits[point..]))
}
