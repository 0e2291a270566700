//! Parses a script. The grammar is DataFusion's, with the statements of PostgreSQL that it lacks.

use super::conflict_targets::respell_conflict_targets;
use super::refuse::refuse_left_out;
use datafusion::sql::parser::{self as datafusion_sql, DFParser, DFParserBuilder};
use datafusion::sql::sqlparser::ast;

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::Token;

use plaitdb_federation::AttachRequest;

use super::access::{AccessStatement, access_statement};
use super::attach::{attach_statement, detach_statement};
use super::blends::{BlendStatement, blend_statement};
use super::clauses::{expect_word, is_word, respell_clauses, take_word};
use super::copy::{CopyStatement, copy_statement, respell_file_calls};
use super::cursors::{CursorStatement, cursor_statement};
use super::depth::{MAX_NESTING, bracket_unions, check_tokens, with_deep_stack};
use super::dialect::PlaitDialect;
use super::distributed::{move_clauses, take_clause};
use super::introspection::respell_qualifiers;
use super::literals::respell_literals;
use super::maps::{CreateMapTable, map_statement, spell_out_versions};
use super::outputs::name_outputs;
use super::parameters::number_of;
use super::sequences::{SequenceStatement, sequence_statement};
use super::text::tokenize;
use crate::{Error, Result, SqlState};

#[derive(Clone, Debug)]
pub(crate) enum Statement {
    Sql(Box<ast::Statement>),
    /// One of DataFusion's additions to SQL, such as `CREATE EXTERNAL TABLE`.
    DataFusion(Box<datafusion_sql::Statement>),
    Copy(Box<CopyStatement>),
    Checkpoint,
    Vacuum(Option<ast::ObjectName>),
    /// Of these tables, or with none of all.
    Analyze(Vec<ast::ObjectName>),
    Sequence(Box<SequenceStatement>),
    Access(Box<AccessStatement>),
    Attach(Box<AttachRequest>),
    Detach {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    Blend(Box<BlendStatement>),
    SuggestBlends,
    CreateMapTable(Box<CreateMapTable>),
    Cursor(Box<CursorStatement>),
    /// `DISCARD ALL`.
    Discard,
    /// Of one of Plait's settings, or with `None` of all.
    Reset(Option<ast::ObjectName>),
    Prepare {
        name: ast::Ident,
        types: Vec<ast::DataType>,
        template: Box<Template>,
    },
}

/// A statement that may have parameters.
#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub statement: Statement,
    pub parameter_count: usize,
}

pub(crate) fn parse_one(sql: &str) -> Result<Template> {
    let (statements, script) = parse_script(sql)?;
    match <[Statement; 1]>::try_from(statements) {
        Ok([statement]) => {
            let parameter_count = if matches!(statement, Statement::Prepare { .. }) {
                0
            } else {
                highest_parameter(&script.parser, 0)
            };
            Ok(Template {
                statement,
                parameter_count,
            })
        }
        Err(statements) => Err(SqlState::SYNTAX_ERROR.error(format!(
            "expected one statement, found {}",
            statements.len()
        ))),
    }
}

/// Among the tokens that have been read from position `start` on.
fn highest_parameter(parser: &Parser, start: usize) -> usize {
    (start..parser.index())
        .filter_map(|at| number_of(&parser.token_at(at).token))
        .max()
        .unwrap_or(0)
}

pub(crate) fn parse(sql: &str) -> Result<Vec<Statement>> {
    Ok(parse_script(sql)?.0)
}

/// So short a text cannot nest deeply.
const SHALLOW_BYTES: usize = 128;

fn parse_script(sql: &str) -> Result<(Vec<Statement>, DFParser<'static>)> {
    if sql.len() <= SHALLOW_BYTES {
        statements_of(sql)
    } else {
        with_deep_stack(|| statements_of(sql))
    }
}

fn statements_of(sql: &str) -> Result<(Vec<Statement>, DFParser<'static>)> {
    let mut script = parser(sql)?;
    let mut statements = Vec::new();
    loop {
        while script.parser.consume_token(&Token::SemiColon) {}
        if script.parser.peek_token_ref().token == Token::EOF {
            return Ok((statements, script));
        }
        statements.push(statement(&mut script).map_err(|error| placed_at_end(error, sql))?);
        expect_end(&script.parser)?;
    }
}

pub(crate) fn parse_query(sql: &str) -> Result<ast::Query> {
    Ok(*parser(sql)?.parser.parse_query()?)
}

pub(crate) fn parse_expr(sql: &str) -> Result<ast::Expr> {
    Ok(parser(sql)?.parser.parse_expr()?)
}

fn parser(sql: &str) -> Result<DFParser<'static>> {
    let tokens = bracket_unions(tokenize(sql)?);
    check_tokens(&tokens)?;
    Ok(
        DFParserBuilder::new(respell_conflict_targets(respell_clauses(
            respell_qualifiers(respell_literals(move_clauses(respell_file_calls(tokens)))),
        )))
        .with_dialect(&PlaitDialect)
        .with_recursion_limit(MAX_NESTING)
        .build()?,
    )
}

fn statement(script: &mut DFParser) -> Result<Statement> {
    let parser = &mut script.parser;
    let distributed = take_clause(parser)?;
    let first = match &parser.peek_token_ref().token {
        Token::Word(word) if word.quote_style.is_none() => word.value.to_ascii_uppercase(),
        _ => String::new(),
    };
    refuse_left_out(&first, parser)?;
    if matches!(
        first.as_str(),
        "CREATE" | "ALTER" | "DROP" | "GRANT" | "REVOKE"
    ) {
        if let Some(access) = access_statement(parser)? {
            return Ok(Statement::Access(Box::new(access)));
        }
        if let Some(create) = map_statement(parser)? {
            return Ok(Statement::CreateMapTable(Box::new(create)));
        }
        if let Some(blend) = blend_statement(parser)? {
            return Ok(Statement::Blend(Box::new(blend)));
        }
        if let Some(sequence) = sequence_statement(parser)? {
            return Ok(Statement::Sequence(Box::new(sequence)));
        }
    }
    if matches!(first.as_str(), "DECLARE" | "FETCH" | "MOVE" | "CLOSE")
        && let Some(cursor) = cursor_statement(parser)?
    {
        return Ok(Statement::Cursor(Box::new(cursor)));
    }
    match first.as_str() {
        "DISCARD" if is_word(&parser.peek_nth_token_ref(1).token, "ALL") => {
            parser.advance_token();
            take_word(parser, &["ALL"]);
            Ok(Statement::Discard)
        }
        "ATTACH" => attach_statement(parser),
        "DETACH" => detach_statement(parser),
        "SUGGEST" => {
            parser.advance_token();
            expect_word(parser, "BLENDS").map(|()| Statement::SuggestBlends)
        }
        "CHECKPOINT" => {
            parser.advance_token();
            Ok(Statement::Checkpoint)
        }
        "VACUUM" => {
            parser.advance_token();
            // Every vacuum is a full one, and renews the statistics.
            while parser
                .parse_one_of_keywords(&[Keyword::FULL, Keyword::FREEZE, Keyword::ANALYZE])
                .is_some()
            {}
            let table = expect_end(parser)
                .is_err()
                .then(|| parser.parse_object_name(false));
            Ok(Statement::Vacuum(table.transpose()?))
        }
        "ANALYZE" | "ANALYSE" => {
            parser.advance_token();
            let _ = parser.parse_keyword(Keyword::VERBOSE);
            // All columns are analyzed, whichever are listed.
            let table = |parser: &mut Parser| {
                let name = parser.parse_object_name(false)?;
                parser
                    .parse_parenthesized_column_list(IsOptional::Optional, false)
                    .map(|_| name)
            };
            let tables = expect_end(parser)
                .is_err()
                .then(|| parser.parse_comma_separated(table));
            Ok(Statement::Analyze(tables.transpose()?.unwrap_or_default()))
        }
        "ABORT" => {
            parser.advance_token();
            let _ = parser.parse_one_of_keywords(&[Keyword::WORK, Keyword::TRANSACTION]);
            Ok(Statement::Sql(Box::new(ast::Statement::Rollback {
                chain: false,
                savepoint: None,
            })))
        }
        "RESET" if !is_word(&parser.peek_nth_token_ref(1).token, "datafusion") => {
            parser.advance_token();
            let name =
                (!parser.parse_keyword(Keyword::ALL)).then(|| parser.parse_object_name(false));
            Ok(Statement::Reset(name.transpose()?))
        }
        "PREPARE" => {
            parser.advance_token();
            let (name, mut types) = (parser.parse_identifier()?, Vec::new());
            if parser.consume_token(&Token::LParen) {
                types = parser.parse_comma_separated(Parser::parse_data_type)?;
                parser.expect_token(&Token::RParen)?;
            }
            parser.expect_keyword_is(Keyword::AS)?;
            let (start, statement) = (parser.index(), named(Box::new(parser.parse_statement()?)));
            let parameter_count = highest_parameter(parser, start).max(types.len());
            Ok(Statement::Prepare {
                name,
                types,
                template: Box::new(Template {
                    statement,
                    parameter_count,
                }),
            })
        }
        "COPY" if !is_datafusion_copy(parser) => {
            Ok(Statement::Copy(Box::new(copy_statement(parser)?)))
        }
        _ => Ok(match script.parse_statement()? {
            datafusion_sql::Statement::Statement(mut statement) => {
                if let Some(clause) = distributed {
                    clause.attach(&mut statement);
                }
                named(statement)
            }
            mut other => {
                if let datafusion_sql::Statement::Explain(explain) = &mut other
                    && let datafusion_sql::Statement::Statement(explained) =
                        explain.statement.as_mut()
                {
                    spell_out_versions(explained);
                }
                Statement::DataFusion(Box::new(other))
            }
        }),
    }
}

fn named(mut statement: Box<ast::Statement>) -> Statement {
    spell_out_versions(&mut statement);
    name_outputs(&mut statement);
    Statement::Sql(statement)
}

/// Whether a COPY has `OPTIONS` outside its query.
fn is_datafusion_copy(parser: &Parser) -> bool {
    let (mut depth, mut after_to) = (0, false);
    for index in parser.index().. {
        match &parser.token_at(index).token {
            Token::EOF | Token::SemiColon => break,
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Word(word) if depth == 0 => match word.keyword {
                Keyword::TO => after_to = true,
                Keyword::OPTIONS if after_to => {
                    return true;
                }
                _ => {}
            },
            _ => {}
        }
    }
    false
}

fn expect_end(parser: &Parser) -> Result<()> {
    let next = parser.peek_token_ref();
    match next.token {
        Token::EOF | Token::SemiColon => Ok(()),
        _ => Err(SqlState::SYNTAX_ERROR
            .error(format!("syntax error at or near \"{}\"", next.token))
            .at(next.span.start.line, next.span.start.column)),
    }
}

/// The parser has no place for the end of the text.
fn placed_at_end(error: Error, sql: &str) -> Error {
    if error.position().is_some() || !error.message().ends_with("EOF") {
        return error;
    }
    let (index, line) = sql
        .trim_end()
        .lines()
        .enumerate()
        .last()
        .unwrap_or_default();
    error.at(index as u64 + 1, line.chars().count() as u64 + 1)
}
