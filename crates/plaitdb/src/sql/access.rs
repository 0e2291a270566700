//! The grammar of users, owners, GRANT and REVOKE.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::{Privilege, UserOptions};

use super::clauses::{expect_word, is_word, take_word, take_words};
use super::{refuse_if, unsupported};
use crate::{Result, SqlState};

const VERIFIER_PREFIX: &str = "SCRAM-SHA-256$";

#[derive(Clone, Debug)]
pub(crate) enum AccessStatement {
    /// With whether one that exists is left alone.
    CreateUser(String, UserOptions, bool),
    /// `None` is the session's user, here and below.
    AlterUser(Option<String>, UserOptions),
    DropUsers {
        names: Vec<String>,
        if_exists: bool,
    },
    SetOwner {
        command: &'static str,
        object: ast::ObjectName,
        if_exists: bool,
        owner: Option<String>,
    },
    Grant {
        revokes: bool,
        /// `None` for all.
        privileges: Option<Vec<Privilege>>,
        target: GrantTarget,
        names: Vec<ast::ObjectName>,
        grantees: Vec<Option<String>>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum GrantTarget {
    Relations,
    Schemas,
    TablesInSchemas,
    SequencesInSchemas,
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn access_statement(parser: &mut Parser) -> Result<Option<AccessStatement>> {
    let is_role = is_word(&parser.peek_nth_token_ref(1).token, "ROLE");
    let noun = if is_role { "ROLE" } else { "USER" };
    Ok(Some(if take_words(parser, &["CREATE", noun]) {
        let if_not_exists = take_words(parser, &["IF", "NOT", "EXISTS"]);
        let name = normalize_identifier(&parser.parse_identifier()?);
        let mut options = user_options(parser)?;
        options.can_login.get_or_insert(!is_role);
        AccessStatement::CreateUser(name, options, if_not_exists)
    } else if take_words(parser, &["ALTER", noun]) {
        AccessStatement::AlterUser(user_name(parser)?, user_options(parser)?)
    } else if take_words(parser, &["DROP", noun]) {
        let if_exists = take_words(parser, &["IF", "EXISTS"]);
        let names = parser.parse_comma_separated(Parser::parse_identifier)?;
        AccessStatement::DropUsers {
            names: super::identifiers(&names),
            if_exists,
        }
    } else if take_word(parser, &["GRANT"]) {
        grant(parser, false)?
    } else if take_word(parser, &["REVOKE"]) {
        grant(parser, true)?
    } else {
        return new_owner(parser);
    }))
}

fn user_name(parser: &mut Parser) -> Result<Option<String>> {
    match take_word(parser, &["CURRENT_USER", "SESSION_USER", "CURRENT_ROLE"]) {
        true => Ok(None),
        false => Ok(Some(normalize_identifier(&parser.parse_identifier()?))),
    }
}

/// Its errors repeat nothing of the statement, which may hold a password.
fn user_options(parser: &mut Parser) -> Result<UserOptions> {
    let mut options = UserOptions::default();
    take_word(parser, &["WITH"]);
    loop {
        let token = parser.peek_token_ref().clone();
        let word = match &token.token {
            Token::EOF | Token::SemiColon => return Ok(options),
            Token::Word(word) if word.quote_style.is_none() => word.value.to_ascii_uppercase(),
            _ => String::new(),
        };
        let mistake = |message: &str| {
            Err(SqlState::SYNTAX_ERROR
                .error(message)
                .at(token.span.start.line, 0))
        };
        parser.advance_token();
        match word.as_str() {
            "SUPERUSER" | "NOSUPERUSER" => options.is_superuser = Some(word == "SUPERUSER"),
            "LOGIN" | "NOLOGIN" => options.can_login = Some(word == "LOGIN"),
            "ENCRYPTED" | "INHERIT" | "NOCREATEDB" | "NOCREATEROLE" | "NOREPLICATION"
            | "NOBYPASSRLS" => {}
            "PASSWORD" => {
                options.verifier = Some(match parser.next_token().token {
                    Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => {
                        verifier_for(text)
                    }
                    Token::DollarQuotedString(text) => verifier_for(text.value),
                    null if is_word(&null, "NULL") => None,
                    _ => {
                        return mistake(
                            "syntax error: PASSWORD takes a text in single quotes, or NULL",
                        );
                    }
                })
            }
            "CREATEDB" | "CREATEROLE" | "REPLICATION" | "BYPASSRLS" | "NOINHERIT"
            | "CONNECTION" | "VALID" | "IN" | "RENAME" | "SET" | "RESET" => {
                return Err(unsupported(format_args!("the option {word} of a user")));
            }
            _ => {
                return mistake(
                    "syntax error: a user's options are PASSWORD, [NO]SUPERUSER and [NO]LOGIN",
                );
            }
        }
    }
}

/// Clients such as psql's `\password` make the verifier themselves.
fn verifier_for(password: String) -> Option<String> {
    match password.as_str() {
        "" => None,
        text if text.starts_with(VERIFIER_PREFIX) && text.split(['$', ':']).count() == 5 => {
            Some(password)
        }
        text => Some(postgres_protocol::password::scram_sha_256(text.as_bytes())),
    }
}

fn grant(parser: &mut Parser, revokes: bool) -> Result<AccessStatement> {
    refuse_if(take_word(parser, &["GRANT"]), "GRANT OPTION")?;
    let mut privileges = None;
    if take_word(parser, &["ALL"]) {
        take_word(parser, &["PRIVILEGES"]);
    } else {
        let named = |word: ast::Ident| {
            Privilege::named(&word.value).ok_or_else(|| {
                unsupported(format_args!(
                    "the privilege or role membership \"{}\"",
                    word.value
                ))
            })
        };
        let words = parser.parse_comma_separated(Parser::parse_identifier)?;
        privileges = Some(words.into_iter().map(named).collect::<Result<_>>()?);
    }
    refuse_if(
        parser.peek_token_ref().token == Token::LParen,
        "a privilege on columns",
    )?;
    expect_word(parser, "ON")?;
    let target = if take_words(parser, &["ALL", "TABLES", "IN", "SCHEMA"]) {
        GrantTarget::TablesInSchemas
    } else if take_words(parser, &["ALL", "SEQUENCES", "IN", "SCHEMA"]) {
        GrantTarget::SequencesInSchemas
    } else if take_word(parser, &["SCHEMA"]) {
        GrantTarget::Schemas
    } else {
        refuse_if(
            take_word(parser, &["DATABASE", "FUNCTION"]),
            "a privilege on anything but a table, view, sequence or schema",
        )?;
        take_word(parser, &["TABLE", "SEQUENCE"]);
        GrantTarget::Relations
    };
    let names = parser.parse_comma_separated(|parser| parser.parse_object_name(false))?;
    expect_word(parser, if revokes { "FROM" } else { "TO" })?;
    let mut grantees = vec![user_name(parser)?];
    while parser.consume_token(&Token::Comma) {
        grantees.push(user_name(parser)?);
    }
    refuse_if(
        take_word(parser, &["WITH", "GRANTED"]),
        "WITH GRANT OPTION or GRANTED BY",
    )?;
    // No grant depends on another.
    take_word(parser, &["CASCADE", "RESTRICT"]);
    Ok(AccessStatement::Grant {
        revokes,
        privileges,
        target,
        names,
        grantees,
    })
}

fn new_owner(parser: &mut Parser) -> Result<Option<AccessStatement>> {
    let start = parser.index();
    for command in [
        "ALTER TABLE",
        "ALTER VIEW",
        "ALTER SEQUENCE",
        "ALTER SCHEMA",
        "ALTER TYPE",
    ] {
        if take_words(parser, &command.split(' ').collect::<Vec<_>>()) {
            let if_exists = take_words(parser, &["IF", "EXISTS"]);
            take_word(parser, &["ONLY"]);
            if let Ok(object) = parser.parse_object_name(false)
                && take_words(parser, &["OWNER", "TO"])
            {
                let owner = user_name(parser)?;
                return Ok(Some(AccessStatement::SetOwner {
                    command,
                    object,
                    if_exists,
                    owner,
                }));
            }
            super::clauses::rewind(parser, start);
        }
    }
    Ok(None)
}
