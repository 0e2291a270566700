//! Keeps syntax trees shallow, since the code that copies, plans and drops them recurses.

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::clauses::is_word;
use crate::{Result, SqlState};

/// How deeply expressions and queries may nest.
pub(crate) const MAX_NESTING: usize = 200;
const MOST_OPEN_BRACKETS: usize = 2 * MAX_NESTING;
/// The parser does not count the depth of a type.
pub(crate) const MOST_DIMENSIONS: usize = 32;
const MOST_CHAINED_TOKENS: usize = 4000;
/// A query in a chain takes the stack of this many tokens.
const QUERY_WEIGHT: usize = 20;
/// The optimizer joins them into one chain again, and compares each with each.
const MOST_CONDITIONS: usize = 5000;
/// Planning time grows faster than their number.
const MOST_UNIONS: usize = 10_000;
/// The memory for planning them is outside the limit.
const MOST_ITEMS: usize = 1_000_000;
/// Shorter chains stay as they are written.
const SHORT_CHAIN: usize = 16;

/// Runs `work` on a stack that is deep enough for any statement within the limits.
pub(crate) fn with_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    // A main thread usually has 8 MiB, and then needs no other.
    let needed = if cfg!(debug_assertions) {
        96 << 20
    } else {
        7 << 20
    };
    stacker::maybe_grow(needed, 2 * needed, work)
}

fn keyword(token: &Token) -> Keyword {
    match token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// What has been read since a bracket has opened.
#[derive(Default)]
struct Level {
    queries: usize,
    conditions: usize,
    commas: usize,
    /// The next AND is part of a BETWEEN.
    awaits_bound: bool,
    /// The tokens of the item at hand.
    item: usize,
    deepest: usize,
}

impl Level {
    fn depth(&self) -> usize {
        self.queries * QUERY_WEIGHT + self.item.max(self.deepest)
    }

    fn end_item(&mut self) {
        self.deepest = self.deepest.max(std::mem::take(&mut self.item));
    }
}

/// Refuses names that could be taken for Plait's own, and trees too deep for the stack.
pub(super) fn check_tokens(tokens: &[TokenWithSpan]) -> Result<()> {
    let (mut open, mut level) = (Vec::new(), Level::default());
    let (mut previous, mut dimensions, mut unions) = (&Token::EOF, 0, 0);
    for TokenWithSpan { token, span } in tokens {
        match (token, keyword(token)) {
            (Token::Whitespace(_), _) => continue,
            (Token::Word(word), _) if word.value.contains('\0') => {
                return Err(
                    SqlState::SYNTAX_ERROR.error("a name cannot be empty or hold a NUL character")
                );
            }
            (Token::LParen | Token::LBracket, _) => {
                if *token == Token::LBracket {
                    dimensions = if *previous == Token::RBracket {
                        dimensions + 1
                    } else {
                        1
                    };
                }
                open.push(std::mem::take(&mut level));
            }
            (Token::RParen | Token::RBracket, _) | (_, Keyword::END) => {
                let inner = std::mem::replace(&mut level, open.pop().unwrap_or_default());
                level.item += 1;
                level.deepest = level.deepest.max(level.item + inner.depth());
            }
            (Token::SemiColon, _) => (level, unions) = (Level::default(), 0),
            (_, Keyword::CASE) => open.push(std::mem::take(&mut level)),
            (Token::Comma, _) | (_, Keyword::WHEN) => {
                level.conditions = 0;
                level.commas += 1;
                level.end_item();
            }
            (_, Keyword::BETWEEN) => level.awaits_bound = true,
            (_, Keyword::AND | Keyword::OR) if !std::mem::take(&mut level.awaits_bound) => {
                level.conditions += 1;
                level.end_item();
            }
            (_, Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT) => {
                level.queries += 1;
                unions += 1;
                level.end_item();
            }
            _ => level.item += 1,
        }
        previous = token;
        let message = match () {
            _ if open.len() > MOST_OPEN_BRACKETS || dimensions > MOST_DIMENSIONS => {
                "brackets are nested too deeply, or an array has too many dimensions".to_owned()
            }
            _ if level.conditions > MOST_CONDITIONS => format!(
                "more than {MOST_CONDITIONS} conditions are joined by AND or OR; a list for IN can be longer"
            ),
            _ if level.commas >= MOST_ITEMS => format!("a list has more than {MOST_ITEMS} items"),
            _ if unions >= MOST_UNIONS => {
                format!("more than {MOST_UNIONS} queries are joined by UNION")
            }
            _ if level.depth() > MOST_CHAINED_TOKENS => {
                "an expression or a chain of queries has too many parts".to_owned()
            }
            _ => continue,
        };
        return Err(SqlState::STATEMENT_TOO_COMPLEX
            .error(message)
            .at(span.start.line, span.start.column));
    }
    Ok(())
}

/// Reads all the conditions that follow `first` with AND, or with OR, if one of those comes next.
pub(super) fn joined_conditions(
    parser: &mut Parser,
    first: &Expr,
    precedence: u8,
) -> Option<Result<Expr, ParserError>> {
    let joint = keyword(&parser.peek_token_ref().token);
    let op = match joint {
        Keyword::AND => BinaryOperator::And,
        Keyword::OR => BinaryOperator::Or,
        _ => return None,
    };
    let mut parts = vec![first.clone()];
    while parser.parse_keyword(joint) {
        match parser.parse_subexpr(precedence) {
            Ok(part) => parts.push(part),
            error => return Some(error),
        }
    }
    balanced(parts, &op).map(Ok)
}

pub(super) fn balanced(mut parts: Vec<Expr>, op: &BinaryOperator) -> Option<Expr> {
    let join = |left, right| Expr::BinaryOp {
        left: Box::new(left),
        op: op.clone(),
        right: Box::new(right),
    };
    if parts.len() <= SHORT_CHAIN {
        return parts.into_iter().reduce(join);
    }
    let right = balanced(parts.split_off(parts.len() / 2), op)?;
    Some(join(balanced(parts, op)?, right))
}

/// Puts brackets into each long chain of UNION, or of UNION ALL. Its first and last query stay
/// outside them, with whatever comes before and after.
pub(super) fn bracket_unions(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    // For each operator of a chain: where it is, and whether it is a UNION ALL. `None` for other operators.
    let (mut open, mut chain, mut brackets) =
        (Vec::new(), Vec::<(usize, Option<bool>)>::new(), Vec::new());
    let next_after = |at: usize| {
        (at + 1..tokens.len())
            .find(|at| !matches!(tokens[*at].token, Token::Whitespace(_)))
            .unwrap_or(at)
    };
    for (at, token) in tokens
        .iter()
        .map(|token| &token.token)
        .chain([&Token::EOF])
        .enumerate()
    {
        match (token, keyword(token)) {
            (Token::LParen, _) => open.push(std::mem::take(&mut chain)),
            (Token::RParen | Token::SemiColon | Token::EOF, _) => {
                let ended = std::mem::replace(&mut chain, open.pop().unwrap_or_default());
                if ended.len() > SHORT_CHAIN
                    && ended
                        .iter()
                        .all(|(_, kind)| kind.is_some() && *kind == ended[0].1)
                {
                    let start_of = |(at, kind): (usize, Option<bool>)| {
                        1 + if kind == Some(true) {
                            next_after(at)
                        } else {
                            at
                        }
                    };
                    halve(
                        &Vec::from_iter(
                            ended.windows(2).map(|pair| [start_of(pair[0]), pair[1].0]),
                        ),
                        &mut brackets,
                    );
                }
            }
            (_, Keyword::UNION) => {
                let (second, third) = (
                    &tokens[next_after(at)].token,
                    &tokens[next_after(next_after(at))].token,
                );
                let is_plain =
                    !is_word(second, "DISTINCT") && !is_word(second, "BY") && !is_word(third, "BY");
                chain.push((at, is_plain.then(|| is_word(second, "ALL"))));
            }
            (_, Keyword::EXCEPT | Keyword::INTERSECT) => chain.push((at, None)),
            _ => {}
        }
    }
    if brackets.is_empty() {
        return tokens;
    }
    brackets.sort_by_key(|(at, _)| *at);
    let (mut brackets, mut bracketed) = (brackets.into_iter().peekable(), Vec::new());
    for (at, token) in tokens.into_iter().enumerate() {
        while let Some((_, bracket)) = brackets.next_if(|(before, _)| *before == at) {
            bracketed.push(TokenWithSpan::new(bracket, token.span));
        }
        bracketed.push(token);
    }
    bracketed
}

/// `queries` has where each starts and ends. A bracket goes before the token at its position.
fn halve(queries: &[[usize; 2]], brackets: &mut Vec<(usize, Token)>) {
    brackets.extend([
        (queries[0][0], Token::LParen),
        (queries[queries.len() - 1][1], Token::RParen),
    ]);
    if queries.len() > SHORT_CHAIN {
        let (left, right) = queries.split_at(queries.len() / 2);
        [left, right]
            .into_iter()
            .for_each(|half| halve(half, brackets));
    }
}
