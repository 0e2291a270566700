//! The grammar of CREATE SEQUENCE and ALTER SEQUENCE, whose options come in any order.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::{SqlType, normalize_identifier};
use plaitdb_tables::{Identity, SequenceOptions};

use super::clauses::{rewind, take_word, take_words};
use crate::{Result, SqlState};

#[derive(Clone, Debug)]
pub(crate) struct SequenceStatement {
    pub creates: bool,
    pub temporary: bool,
    /// `IF NOT EXISTS` or `IF EXISTS`.
    pub is_conditional: bool,
    pub name: ast::ObjectName,
    pub options: SequenceOptions,
    /// A table's name followed by a column's.
    pub owner: Option<ast::ObjectName>,
    /// Set if it makes the `owner` an identity column. `name` then is the table's.
    pub identity: Option<Identity>,
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn sequence_statement(parser: &mut Parser) -> Result<Option<SequenceStatement>> {
    use Keyword::*;
    let temporary = parser.parse_keywords(&[CREATE, TEMP, SEQUENCE])
        || parser.parse_keywords(&[CREATE, TEMPORARY, SEQUENCE]);
    let creates = temporary || parser.parse_keywords(&[CREATE, SEQUENCE]);
    if !creates && !parser.parse_keywords(&[ALTER, SEQUENCE]) {
        return named_identity(parser);
    }
    let is_conditional = parser.parse_keywords(if creates {
        &[IF, NOT, EXISTS]
    } else {
        &[IF, EXISTS]
    });
    let (name, (options, owner)) = (parser.parse_object_name(false)?, options(parser)?);
    Ok(Some(SequenceStatement {
        creates,
        temporary,
        is_conditional,
        name,
        options,
        owner,
        identity: None,
    }))
}

/// `ALTER TABLE … ADD GENERATED … AS IDENTITY (SEQUENCE NAME …)`, as pg_dump writes it.
fn named_identity(parser: &mut Parser) -> Result<Option<SequenceStatement>> {
    let start = parser.index();
    let mut head = || {
        take_words(parser, &["ALTER", "TABLE"]).then_some(())?;
        take_word(parser, &["ONLY"]);
        let table = parser.parse_object_name(false).ok()?;
        take_words(parser, &["ALTER", "COLUMN"]).then_some(())?;
        let column = parser.parse_identifier().ok()?;
        let identity = match take_words(parser, &["ADD", "GENERATED", "ALWAYS", "AS", "IDENTITY"]) {
            true => Identity::Always,
            false => take_words(
                parser,
                &["ADD", "GENERATED", "BY", "DEFAULT", "AS", "IDENTITY"],
            )
            .then_some(Identity::ByDefault)?,
        };
        parser
            .consume_token(&Token::LParen)
            .then_some((table, column, identity))
    };
    let Some((name, column, identity)) = head() else {
        rewind(parser, start);
        return Ok(None);
    };
    let options = options(parser)?.0;
    parser.expect_token(&Token::RParen)?;
    let mut owner = name.clone();
    owner.0.push(ast::ObjectNamePart::Identifier(column));
    Ok(Some(SequenceStatement {
        creates: false,
        temporary: false,
        is_conditional: false,
        name,
        options,
        owner: Some(owner),
        identity: Some(identity),
    }))
}

/// With the owning column, if one is named.
fn options(parser: &mut Parser) -> Result<(SequenceOptions, Option<ast::ObjectName>)> {
    use Keyword::*;
    let (mut options, mut owner) = (SequenceOptions::default(), None);
    let number_after = |parser: &mut Parser, filler: Keyword| {
        let _ = parser.parse_keyword(filler);
        whole_number(&parser.parse_prefix()?)
    };
    loop {
        match parser.parse_one_of_keywords(&[
            AS, INCREMENT, MINVALUE, MAXVALUE, START, RESTART, CACHE, CYCLE, NO, OWNED, SEQUENCE,
        ]) {
            Some(SEQUENCE) => {
                parser.expect_keyword_is(NAME)?;
                let name = parser.parse_object_name(false)?;
                options.name = name
                    .0
                    .last()
                    .and_then(|last| last.as_ident())
                    .map(normalize_identifier);
            }
            Some(AS) => options.sql_type = Some(SqlType::for_sql(&parser.parse_data_type()?)?),
            Some(INCREMENT) => options.increment = Some(number_after(parser, BY)?),
            Some(MINVALUE) => options.minimum = Some(Some(whole_number(&parser.parse_prefix()?)?)),
            Some(MAXVALUE) => options.maximum = Some(Some(whole_number(&parser.parse_prefix()?)?)),
            Some(START) => options.start = Some(number_after(parser, WITH)?),
            Some(RESTART) => {
                let has_value = parser.peek_keyword(WITH)
                    || matches!(
                        parser.peek_token_ref().token,
                        Token::Number(..) | Token::Minus
                    );
                options.restart = Some(has_value.then(|| number_after(parser, WITH)).transpose()?);
            }
            // Values are handed out in order whatever the cache.
            Some(CACHE) => drop(whole_number(&parser.parse_prefix()?)?),
            Some(CYCLE) => options.cycles = Some(true),
            Some(NO) => match parser.expect_one_of_keywords(&[MINVALUE, MAXVALUE, CYCLE])? {
                MINVALUE => options.minimum = Some(None),
                MAXVALUE => options.maximum = Some(None),
                _ => options.cycles = Some(false),
            },
            Some(_) => {
                parser.expect_keyword_is(BY)?;
                owner = Some(parser.parse_object_name(false)?);
            }
            None => return Ok((options, owner)),
        }
    }
}

pub(crate) fn identity_options(written: &[ast::SequenceOptions]) -> Result<SequenceOptions> {
    let mut options = SequenceOptions::default();
    for option in written {
        match option {
            ast::SequenceOptions::IncrementBy(value, _) => {
                options.increment = Some(whole_number(value)?)
            }
            ast::SequenceOptions::MinValue(value) => {
                options.minimum = Some(value.as_ref().map(whole_number).transpose()?)
            }
            ast::SequenceOptions::MaxValue(value) => {
                options.maximum = Some(value.as_ref().map(whole_number).transpose()?)
            }
            ast::SequenceOptions::StartWith(value, _) => options.start = Some(whole_number(value)?),
            ast::SequenceOptions::Cache(_) => {}
            ast::SequenceOptions::Cycle(is_negated) => options.cycles = Some(!is_negated),
        }
    }
    Ok(options)
}

fn whole_number(value: &ast::Expr) -> Result<i64> {
    let invalid = |_| {
        SqlState::INVALID_PARAMETER_VALUE
            .error(format!("a sequence's option takes a bigint, not {value}"))
    };
    value.to_string().parse().map_err(invalid)
}
