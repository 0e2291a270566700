//! The grammar of DECLARE, FETCH, MOVE and CLOSE.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::normalize_identifier;

use super::clauses::{expect_word, take_word};
use super::outputs::name_outputs;
use super::{Statement, refuse_if};
use crate::Result;

#[derive(Clone, Debug)]
pub(crate) enum CursorStatement {
    Declare(String, Statement),
    Fetch {
        name: String,
        count: usize,
        only_moves: bool,
    },
    /// `None` closes all.
    Close(Option<String>),
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn cursor_statement(parser: &mut Parser) -> Result<Option<CursorStatement>> {
    let name =
        |parser: &mut Parser| Result::<_>::Ok(normalize_identifier(&parser.parse_identifier()?));
    let only_moves = take_word(parser, &["MOVE"]);
    Ok(Some(if take_word(parser, &["DECLARE"]) {
        let name = name(parser)?;
        refuse_if(
            take_word(parser, &["BINARY", "SCROLL"]),
            "a BINARY or SCROLL cursor",
        )?;
        take_word(parser, &["INSENSITIVE", "ASENSITIVE"]);
        if take_word(parser, &["NO"]) {
            expect_word(parser, "SCROLL")?;
        }
        expect_word(parser, "CURSOR")?;
        refuse_if(take_word(parser, &["WITH"]), "a cursor WITH HOLD")?;
        if take_word(parser, &["WITHOUT"]) {
            expect_word(parser, "HOLD")?;
        }
        expect_word(parser, "FOR")?;
        let mut query = ast::Statement::Query(parser.parse_query()?);
        name_outputs(&mut query);
        CursorStatement::Declare(name, Statement::Sql(Box::new(query)))
    } else if only_moves || take_word(parser, &["FETCH"]) {
        let jumps = take_word(
            parser,
            &["PRIOR", "FIRST", "LAST", "ABSOLUTE", "RELATIVE", "BACKWARD"],
        );
        take_word(parser, &["NEXT", "FORWARD"]);
        let count = match parser.peek_token().token {
            Token::Minus => 0,
            Token::Number(..) => {
                usize::try_from(parser.parse_literal_uint()?).unwrap_or(usize::MAX)
            }
            _ if take_word(parser, &["ALL"]) => usize::MAX,
            _ => 1,
        };
        refuse_if(jumps || count == 0, "moving a cursor other than forward")?;
        take_word(parser, &["FROM", "IN"]);
        CursorStatement::Fetch {
            name: name(parser)?,
            count,
            only_moves,
        }
    } else if take_word(parser, &["CLOSE"]) {
        CursorStatement::Close(
            (!take_word(parser, &["ALL"]))
                .then(|| name(parser))
                .transpose()?,
        )
    } else {
        return Ok(None);
    }))
}
