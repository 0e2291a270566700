//! Works on SQL text without parsing it.

use std::ops::Range;

use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use super::clauses::is_word;
use super::dialect::PlaitDialect;
use crate::{Result, SqlState};

const MOST_TOKENS_RESERVED: usize = 1 << 22;

pub(super) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    // Tokens are large, so growing by doubling would touch much new memory.
    let marks = sql.bytes().filter(|byte| b", ()".contains(byte)).count();
    let mut tokens = Vec::with_capacity((2 * marks).min(MOST_TOKENS_RESERVED));
    let outcome = Tokenizer::new(&PlaitDialect, sql).tokenize_with_location_into_buf(&mut tokens);
    outcome.map(|()| tokens).map_err(|error| {
        let message = format!("syntax error: {}", error.message);
        SqlState::SYNTAX_ERROR
            .error(message)
            .at(error.location.line, error.location.column)
    })
}

/// The tokens other than blanks and comments, each with its bytes in `sql`.
pub fn tokens_of(sql: &str) -> Result<Vec<(Token, Range<usize>)>> {
    let (mut characters, mut place) = (sql.chars(), Location::new(1, 1));
    let mut offset_of = |wanted: Location| {
        while place < wanted
            && let Some(character) = characters.next()
        {
            place = match character {
                '\n' => Location::new(place.line + 1, 1),
                _ => Location::new(place.line, place.column + 1),
            };
        }
        sql.len() - characters.as_str().len()
    };
    let tokens = tokenize(sql)?
        .into_iter()
        .filter(|token| !matches!(token.token, Token::Whitespace(_)));
    Ok(tokens
        .map(|token| {
            (
                token.token,
                offset_of(token.span.start)..offset_of(token.span.end),
            )
        })
        .collect())
}

/// Where each statement of a script lies. If there are several, their syntax is checked first,
/// except for those that `is_foreign` to the parser.
pub fn split_statements(sql: &str, is_foreign: impl Fn(&str) -> bool) -> Result<Vec<Range<usize>>> {
    let tokens = tokens_of(sql)?;
    let statements = tokens.split(|(token, _)| *token == Token::SemiColon);
    let statements: Vec<_> = statements
        .filter_map(|tokens| Some(tokens.first()?.1.start..tokens.last()?.1.end))
        .collect();
    for range in statements.iter().filter(|_| statements.len() > 1) {
        if !is_foreign(&sql[range.clone()])
            && let Err(error) = super::parse_one(&sql[range.clone()])
            && error.sqlstate() == SqlState::SYNTAX_ERROR
        {
            // Blanks in place of what comes before keep the error's line and column.
            let before = sql[..range.start]
                .chars()
                .map(|character| if character == '\n' { '\n' } else { ' ' });
            let placed = before.collect::<String>() + &sql[range.clone()];
            return Err(super::parse_one(&placed).err().unwrap_or(error));
        }
    }
    Ok(statements)
}

/// The first word in upper case, after any blanks and comments. `None` if there is no statement.
pub fn first_word(sql: &str) -> Option<String> {
    let start = sql.trim_start();
    let length = start.bytes().take_while(u8::is_ascii_alphabetic).count();
    if length > 0 {
        return Some(start[..length].to_ascii_uppercase());
    }
    let Ok(tokens) = tokenize(sql) else {
        return Some(String::new());
    };
    let first = tokens
        .iter()
        .find(|token| !matches!(token.token, Token::Whitespace(_) | Token::SemiColon));
    first.map(|first| first.to_string().to_ascii_uppercase())
}

/// Turns each `?` into `$1`, `$2` and so on.
pub fn number_placeholders(sql: &str) -> Result<String> {
    let (mut numbered, mut copied) = (String::new(), 0);
    if sql.contains('?') {
        let marks = tokens_of(sql)?
            .into_iter()
            .filter(|(_, range)| &sql[range.clone()] == "?");
        for (index, (_, range)) in marks.enumerate() {
            numbered += &format!("{}${} ", &sql[copied..range.start], index + 1);
            copied = range.end;
        }
    }
    Ok(numbered + &sql[copied..])
}

/// The statement on one line, with `?` for each value and no comments, so that it holds no secret.
pub fn without_literals(sql: &str) -> String {
    let Ok(tokens) = tokens_of(sql) else {
        return "(a statement that cannot be read)".to_owned();
    };
    let (mut shown, mut end, mut is_secret) = (String::new(), None, false);
    let (mut defines, mut has_defined, mut is_name_of_user) = (false, false, false);
    for (token, range) in tokens {
        shown.extend(end.is_some_and(|end| end < range.start).then_some(' '));
        let text = &sql[range.clone()];
        // A password may have been left unquoted, or its keyword misspelled.
        let is_value = is_secret
            || !matches!(token, Token::Word(_) | Token::Placeholder(_))
                && text.contains(|character: char| {
                    character.is_alphanumeric() || "'\"$".contains(character)
                });
        shown.push_str(if is_value { "?" } else { text });
        is_secret |= is_name_of_user;
        is_name_of_user = defines && ["user", "role"].iter().any(|word| is_word(&token, word));
        is_secret |= has_defined && is_word(&token, "password");
        defines = ["create", "alter"].iter().any(|word| is_word(&token, word));
        has_defined |= defines;
        end = Some(range.end);
    }
    shown
}

/// Whether the text may hold a password, even if it is misspelled.
pub fn mentions_secret(sql: &str) -> bool {
    let words: Vec<_> = sql
        .split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| !word.is_empty())
        .collect();
    let is_any = |word: &str, all: [&str; 2]| all.iter().any(|one| one.eq_ignore_ascii_case(word));
    (sql.contains("://") && sql.contains('@'))
        || words.windows(2).any(|pair| {
            pair[0].eq_ignore_ascii_case("password")
                || (is_any(pair[0], ["create", "alter"]) && is_any(pair[1], ["user", "role"]))
        })
}
