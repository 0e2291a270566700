//! Statements as the protocol sees them: what kind they are, and their parameters' types.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use plaitdb::datafusion::sql::sqlparser::tokenizer::{Span, Token};
use plaitdb::internal::{
    self, Catalog, SqlType, first_word, normalize_identifier, oid_of, tokens_of, type_with_oid,
};
use plaitdb::{Prepared, Result};

use super::copy_request::CopyRequest;
use crate::service::{Admitted, check_statement_size};

const UNKNOWN_OID: u32 = 705;
/// Past this many, a connection forgets the texts that it has parsed.
const MOST_KEPT: usize = 256;
const MOST_KEPT_BYTES: usize = 16 << 10;

pub(super) enum Kind {
    Empty,
    Begin,
    /// It ends a transaction, or cannot be in one.
    Standalone,
    Deallocate(String),
    /// With the client, not with a file.
    Copy(Box<CopyRequest>),
    Other,
}

impl Kind {
    pub(super) fn of(sql: &str) -> Result<Self> {
        Ok(match first_word(sql).as_deref() {
            None => Self::Empty,
            Some("BEGIN" | "START") => Self::Begin,
            Some("COMMIT" | "END" | "ROLLBACK" | "ABORT" | "VACUUM" | "DISCARD") => {
                Self::Standalone
            }
            Some("COPY") => CopyRequest::parse(sql)?
                .map_or(Self::Other, |request| Self::Copy(Box::new(request))),
            Some("DEALLOCATE") => match tokens_of(sql)?
                .into_iter()
                .rfind(|(token, _)| *token != Token::SemiColon)
            {
                Some((Token::Word(name), _)) => {
                    Self::Deallocate(normalize_identifier(&name.into_ident(Span::empty())))
                }
                _ => Self::Other,
            },
            Some(_) => Self::Other,
        })
    }
}

pub(super) struct Statement {
    pub sql: Arc<str>,
    pub kind: Kind,
    /// `None` if the protocol itself runs it.
    pub prepared: Option<Prepared>,
    pub types: Vec<SqlType>,
    pub oids: Vec<u32>,
    /// Whether it may write and then have rows to send, which can still fail.
    pub may_return_writes: bool,
    declared: Vec<u32>,
    /// The one that the types were inferred with.
    catalog: Weak<Catalog>,
}

/// Many drivers send the same text to be parsed for each run.
#[derive(Default)]
pub(super) struct Statements(HashMap<Arc<str>, Arc<Statement>>);

impl Statements {
    pub(super) async fn parse(
        &mut self,
        connection: &Admitted,
        sql: Arc<str>,
        declared: Vec<u32>,
    ) -> Result<Arc<Statement>> {
        let (catalog, known) = (
            Arc::downgrade(&connection.session().catalog()),
            self.0.get(&sql),
        );
        if let Some(known) =
            known.filter(|known| known.declared == declared && known.catalog.ptr_eq(&catalog))
        {
            return Ok(known.clone());
        }
        check_statement_size(&sql)?;
        let kind = Kind::of(&sql)?;
        let prepared = match (&kind, known) {
            (Kind::Empty | Kind::Copy(_), _) => None,
            (_, Some(known)) => known.prepared.clone(),
            _ => Some(internal::parse(connection, &sql)?),
        };
        let is_given = |oid: &&u32| ![0, UNKNOWN_OID].contains(*oid);
        // A type that Plait lacks may still come as text.
        let given = declared.iter().map(|oid| {
            Some(oid)
                .filter(is_given)
                .map(|oid| type_with_oid(*oid).unwrap_or(SqlType::Text))
        });
        let given: Vec<_> = given.collect();
        let mut types = match &prepared {
            Some(prepared) => internal::parameter_types(prepared, &given).await?,
            None => Vec::new(),
        };
        types.extend(
            given
                .into_iter()
                .skip(types.len())
                .map(|unused| unused.unwrap_or(SqlType::Text)),
        );
        let oids = types.iter().enumerate().map(|(position, found)| {
            declared
                .get(position)
                .filter(is_given)
                .copied()
                .unwrap_or_else(|| oid_of(found))
        });
        let statement = Arc::new(Statement {
            sql: sql.clone(),
            may_return_writes: sql
                .as_bytes()
                .windows(9)
                .any(|word| word.eq_ignore_ascii_case(b"returning")),
            kind,
            prepared,
            oids: oids.collect(),
            types,
            declared,
            catalog,
        });
        if self.0.len() == MOST_KEPT {
            self.0.clear();
        }
        if sql.len() <= MOST_KEPT_BYTES {
            self.0.insert(sql, statement.clone());
        }
        Ok(statement)
    }
}
