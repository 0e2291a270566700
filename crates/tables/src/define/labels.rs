//! Finds an enum's label among the literals of stored SQL.

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use plaitdb_functions::split_list;

/// `sql` with `to` wherever `from` is a literal, or an item of one that is an array. `None` if it is neither.
pub(super) fn relabelled(sql: &str, from: &str, to: &str) -> Option<String> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql)
        .with_unescape(false)
        .tokenize()
        .ok()?;
    let (mut rewritten, mut is_found) = (String::new(), false);
    for token in tokens {
        let text = match token {
            Token::SingleQuotedString(text) => text.replace("''", "'"),
            Token::EscapedStringLiteral(text) => text,
            Token::DollarQuotedString(text) => text.value,
            other => {
                rewritten += &other.to_string();
                continue;
            }
        };
        let changed = in_literal(&text, from, to);
        is_found |= changed.is_some();
        rewritten += &format!("'{}'", changed.unwrap_or(text).replace('\'', "''"));
    }
    is_found.then_some(rewritten)
}

fn in_literal(text: &str, from: &str, to: &str) -> Option<String> {
    if text == from {
        return Some(to.to_owned());
    }
    let items =
        split_list(text.trim()).filter(|items| items.iter().flatten().any(|item| item == from))?;
    let written = items.iter().map(|item| match item.as_deref() {
        None => "NULL".to_owned(),
        Some(label) => format!(
            "\"{}\"",
            (if label == from { to } else { label })
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
        ),
    });
    Some(format!("{{{}}}", Vec::from_iter(written).join(",")))
}
