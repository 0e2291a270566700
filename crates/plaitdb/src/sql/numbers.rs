//! Number literals with an exponent, such as `1e15` and `2.5e-300`.
//!
//! DataFusion reads them as decimals with a negative scale, which few functions handle, and
//! refuses those that no decimal holds. They are respelled before it sees them.

use datafusion::arrow::datatypes::DECIMAL128_MAX_PRECISION;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) fn without_exponents(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut respelled = Vec::with_capacity(tokens.len());
    for token in tokens {
        match &token.token {
            Token::Number(text, _) if text.contains(['e', 'E']) => {
                let tokens = match plain_decimal(text) {
                    Some(digits) => vec![Token::Number(digits, false)],
                    None => vec![
                        Token::SingleQuotedString(text.clone()),
                        Token::DoubleColon,
                        Token::make_keyword("FLOAT8"),
                    ],
                };
                respelled.extend(
                    tokens
                        .into_iter()
                        .map(|part| TokenWithSpan::new(part, token.span)),
                );
            }
            _ => respelled.push(token),
        }
    }
    respelled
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
