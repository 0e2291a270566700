//! Respells the clauses of PostgreSQL that the parser lacks, as ones that it has.

use datafusion::sql::sqlparser::ast::ObjectName;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::Result;

/// An INSERT that overrides its identity columns reaches the dispatcher as a partition of this name.
pub(crate) const OVERRIDING_MARK: &str = "overriding system value";

/// The only order in which the parser takes the options of an identity column.
const IDENTITY_OPTIONS: [&str; 6] = [
    "INCREMENT",
    "MINVALUE",
    "MAXVALUE",
    "START",
    "CACHE",
    "CYCLE",
];

pub(super) fn is_word(token: &Token, text: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(text))
}

/// Reads the next token if it is one of `choices`.
pub(super) fn take_word(parser: &mut Parser, choices: &[&str]) -> bool {
    choices.iter().any(|word| take_words(parser, &[word]))
}

/// Reads all of `words`, or nothing.
pub(super) fn take_words(parser: &mut Parser, words: &[&str]) -> bool {
    let is_next = |(at, word): (usize, &&str)| is_word(&parser.peek_nth_token_ref(at).token, word);
    let are_next = words.iter().enumerate().all(is_next);
    words
        .iter()
        .filter(|_| are_next)
        .for_each(|_| parser.advance_token());
    are_next
}

pub(super) fn expect_word(parser: &mut Parser, word: &str) -> Result<()> {
    match take_word(parser, &[word]) {
        true => Ok(()),
        false => Ok(parser.expected_ref(word, parser.peek_token_ref())?),
    }
}

pub(super) fn rewind(parser: &mut Parser, start: usize) {
    let is_read = |parser: &Parser| {
        (start..parser.index()).any(|at| !matches!(parser.token_at(at).token, Token::Whitespace(_)))
    };
    while is_read(parser) {
        parser.prev_token();
    }
}

/// Where a column's definition may start, the parser takes these for MySQL's indexes.
fn free_column_names(tokens: &mut [TokenWithSpan]) {
    use Keyword::{FULLTEXT, INDEX, KEY, SPATIAL};
    let mut may_be_column = false;
    for TokenWithSpan { token, .. } in tokens {
        match token {
            Token::Whitespace(_) => continue,
            Token::Word(word)
                if may_be_column && matches!(word.keyword, INDEX | KEY | FULLTEXT | SPATIAL) =>
            {
                word.keyword = Keyword::NoKeyword
            }
            _ => {}
        }
        may_be_column = matches!(token, Token::LParen | Token::Comma) || is_word(token, "ADD");
    }
}

pub(super) fn respell_clauses(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    free_column_names(&mut tokens);
    for at in 0.. {
        let Some(first) = tokens.get(at).map(|token| &token.token) else {
            break;
        };
        if !["FOR", "OVERRIDING", "IDENTITY", "FROM", "UPDATE"]
            .iter()
            .any(|word| is_word(first, word))
        {
            continue;
        }
        let ahead: Vec<usize> = (at..tokens.len())
            .filter(|at| !matches!(tokens[*at].token, Token::Whitespace(_)))
            .take(4)
            .collect();
        let starts = |words: &[&str]| {
            ahead.len() >= words.len()
                && ahead
                    .iter()
                    .zip(words)
                    .all(|(at, word)| is_word(&tokens[*at].token, word))
        };
        let second = ahead.get(1).map(|at| &tokens[*at].token);
        let locks = starts(&["FOR"])
            && second.is_some_and(|token| {
                ["UPDATE", "SHARE", "NO", "KEY"]
                    .iter()
                    .any(|word| is_word(token, word))
            });
        if locks && let Some(limit) = limit_after(&tokens[at..]) {
            tokens[at..at + limit.end].rotate_left(limit.start);
            continue;
        }
        let (replaced, replacement) = match () {
            // No table of Plait's has heirs. The name keeps a mark, which is a span of no width.
            _ if (starts(&["FROM", "ONLY"]) || starts(&["UPDATE", "ONLY"]))
                && ahead
                    .get(2)
                    .is_some_and(|at| matches!(tokens[*at].token, Token::Word(_))) =>
            {
                let (keyword, span) = (first.clone(), &mut tokens[ahead[2]].span);
                span.end = span.start;
                (2, vec![keyword])
            }
            // Rows have no weaker locks than these.
            _ if starts(&["FOR", "NO", "KEY", "UPDATE"]) => (3, vec![Token::make_keyword("FOR")]),
            _ if starts(&["FOR", "KEY", "SHARE"]) => (2, vec![Token::make_keyword("FOR")]),
            _ if starts(&["OVERRIDING", "SYSTEM", "VALUE"]) => (
                3,
                vec![
                    Token::make_keyword("PARTITION"),
                    Token::LParen,
                    Token::make_word(OVERRIDING_MARK, Some('"')),
                    Token::RParen,
                ],
            ),
            _ if starts(&["IDENTITY"]) && second == Some(&Token::LParen) => {
                order_identity_options(&mut tokens[ahead[1] + 1..]);
                continue;
            }
            _ => continue,
        };
        let span = tokens[at].span;
        tokens.splice(
            at..=ahead[replaced - 1],
            replacement
                .into_iter()
                .map(|token| TokenWithSpan::new(token, span)),
        );
    }
    tokens
}

pub(super) fn follows_only(name: &ObjectName) -> bool {
    let first = name.0.first().and_then(|part| part.as_ident());
    first.is_some_and(|word| word.span.start.line > 0 && word.span.start == word.span.end)
}

/// The LIMIT and OFFSET that follow a locking clause, which the parser wants before it.
fn limit_after(tokens: &[TokenWithSpan]) -> Option<std::ops::Range<usize>> {
    let mut depth = 0;
    let end = tokens.iter().position(|token| {
        depth += i32::from(token.token == Token::LParen) - i32::from(token.token == Token::RParen);
        depth < 0
            || matches!(token.token, Token::SemiColon | Token::EOF)
            || ["RETURNING", "ON"]
                .iter()
                .any(|word| is_word(&token.token, word))
    });
    let end = end.unwrap_or(tokens.len());
    let start = tokens[..end].iter().position(|token| {
        ["LIMIT", "OFFSET", "FETCH"]
            .iter()
            .any(|word| is_word(&token.token, word))
    })?;
    Some(start..end)
}

fn order_identity_options(tokens: &mut [TokenWithSpan]) {
    let end = tokens
        .iter()
        .position(|token| matches!(token.token, Token::RParen | Token::LParen | Token::Comma))
        .unwrap_or(0);
    let rank_of = |token: &TokenWithSpan| {
        IDENTITY_OPTIONS
            .iter()
            .position(|option| is_word(&token.token, option))
    };
    let (mut rank, mut ranked) = (0, Vec::new());
    for (at, token) in tokens[..end].iter().enumerate() {
        // NO belongs to the option that follows it.
        let named = if is_word(&token.token, "NO") {
            tokens[at..end].iter().find_map(rank_of)
        } else {
            rank_of(token)
        };
        rank = named.unwrap_or(rank);
        ranked.push((rank, token.clone()));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    tokens
        .iter_mut()
        .zip(ranked)
        .for_each(|(place, (_, token))| *place = token);
}
