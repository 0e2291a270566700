//! The extended query: statements that are parsed once, and portals that run them with values.

use std::sync::{Arc, Weak};

use bytes::BufMut;
use plaitdb::internal::{self, Catalog, Column};
use plaitdb::{Completion, Error, Outcome, Result, ScalarValue, SqlState};

use super::Backend;
use super::decode::parameter;
use super::results::{Formats, Output, describe_columns};
use super::statement::Statement;
use super::wire::{Fields, utf8, violation};

const MOST_NAMED: usize = 100_000;
const MOST_PORTALS: usize = 1000;

/// The columns that the client expects.
pub(super) struct Promise {
    pub columns: Vec<Column>,
    catalog: Weak<Catalog>,
}

#[derive(Clone)]
pub(super) struct Named {
    statement: Arc<Statement>,
    promise: Option<Arc<Promise>>,
}

pub(super) struct Portal {
    source: Named,
    formats: Formats,
    state: State,
}

enum State {
    Bound(Vec<ScalarValue>),
    Suspended(Output),
    Finished(Option<Completion>),
}

fn no_portal(name: &str) -> Error {
    SqlState::INVALID_CURSOR_NAME.error(format!("portal \"{name}\" does not exist"))
}

fn too_many(what: &str, most: usize) -> Error {
    SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!("a connection can have {most} {what}"))
}

impl Backend {
    fn statement_named(&self, name: &str) -> Result<Named> {
        let missing = || {
            SqlState::INVALID_SQL_STATEMENT_NAME
                .error(format!("prepared statement \"{name}\" does not exist"))
        };
        self.named.get(name).cloned().ok_or_else(missing)
    }

    pub(super) async fn parse(&mut self, mut fields: Fields) -> Result<()> {
        let (name, sql) = (
            fields.text()?,
            Arc::<str>::from(utf8(&fields.terminated()?)?),
        );
        let declared = (0..fields.count()?)
            .map(|_| Ok(fields.integer()? as u32))
            .collect::<Result<_>>()?;
        if name.is_empty() {
            self.named.remove("");
        } else if self.named.contains_key(&name) {
            return Err(SqlState::DUPLICATE_PREPARED_STATEMENT
                .error(format!("prepared statement \"{name}\" already exists")));
        } else if self.named.len() >= MOST_NAMED {
            return Err(too_many("prepared statements", MOST_NAMED));
        }
        self.source = Some((sql.clone(), 0));
        let statement = self.parsed.parse(&self.connection, sql, declared).await?;
        self.named.insert(
            name,
            Named {
                statement,
                promise: None,
            },
        );
        self.wire.send(b'1', |_| {});
        Ok(())
    }

    pub(super) fn bind(&mut self, mut fields: Fields) -> Result<()> {
        let (name, source) = (
            fields.text()?,
            self.statement_named(utf8(&fields.terminated()?)?)?,
        );
        let (formats, count, statement) = (
            Formats::read(&mut fields)?,
            fields.count()?,
            &source.statement,
        );
        if count != statement.types.len() {
            let wanted = statement.types.len();
            return Err(violation(format!(
                "bind message supplies {count} parameters, but the statement requires {wanted}"
            )));
        }
        formats.check(count)?;
        let (mut values, zone) = (
            Vec::with_capacity(count),
            self.connection.session().time_zone(),
        );
        for (position, (sql_type, oid)) in statement.types.iter().zip(&statement.oids).enumerate() {
            let value = parameter(
                fields.value()?.as_deref(),
                formats.is_binary(position),
                *oid,
                sql_type,
                zone,
            );
            values.push(
                value.map_err(|error| {
                    error.in_context(format_args!("parameter ${}", position + 1))
                })?,
            );
        }
        values.truncate(
            statement
                .prepared
                .as_ref()
                .map_or(0, |prepared| prepared.parameter_count()),
        );
        if !name.is_empty() && self.portals.contains_key(&name) {
            return Err(
                SqlState::DUPLICATE_CURSOR.error(format!("portal \"{name}\" already exists"))
            );
        } else if self.portals.len() >= MOST_PORTALS {
            return Err(too_many("portals", MOST_PORTALS));
        }
        self.portals.insert(
            name,
            Portal {
                source,
                formats: Formats::read(&mut fields)?,
                state: State::Bound(values),
            },
        );
        self.wire.send(b'2', |_| {});
        Ok(())
    }

    async fn promise(&mut self, statement: &Statement) -> Result<Option<Arc<Promise>>> {
        let Some(prepared) = &statement.prepared else {
            return Ok(None);
        };
        self.source = Some((statement.sql.clone(), 0));
        let catalog = Arc::downgrade(&self.connection.session().catalog());
        let rows = internal::describe(prepared, &statement.types).await?;
        Ok(rows.map(|rows| {
            Arc::new(Promise {
                columns: rows.columns(),
                catalog,
            })
        }))
    }

    pub(super) async fn describe(&mut self, mut fields: Fields) -> Result<()> {
        let (kind, name) = (fields.byte()?, fields.text()?);
        match kind {
            b'S' => {
                let statement = self.statement_named(&name)?.statement;
                let promise = self.promise(&statement).await?;
                self.wire.send(b't', |out| {
                    out.put_u16(statement.oids.len() as u16);
                    statement.oids.iter().for_each(|oid| out.put_u32(*oid));
                });
                describe_columns(
                    &mut self.wire,
                    promise.as_ref().map(|promise| &promise.columns[..]),
                    &Formats::default(),
                )?;
                self.named.insert(name, Named { statement, promise });
                Ok(())
            }
            b'P' => self.describe_portal(name).await,
            _ => Err(violation(format!(
                "invalid DESCRIBE message subtype {kind}"
            ))),
        }
    }

    async fn describe_portal(&mut self, name: String) -> Result<()> {
        let runs_next = matches!(self.wire.peek(), Some((b'E', body)) if body.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.first() == Some(&0)));
        match self.portals.get(&name).map(|portal| &portal.state) {
            // The run tells the columns, and saves planning twice.
            Some(State::Bound(_)) if runs_next => {
                let (_, fields) = self.wire.read(false).await?;
                self.execute(fields, true).await
            }
            Some(_) => {
                let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
                match &portal.state {
                    State::Suspended(output) => output.describe(&mut self.wire)?,
                    _ => {
                        portal.source.promise = self.promise(&portal.source.statement).await?;
                        describe_columns(
                            &mut self.wire,
                            portal
                                .source
                                .promise
                                .as_ref()
                                .map(|promise| &promise.columns[..]),
                            &portal.formats,
                        )?;
                    }
                }
                self.portals.insert(name, portal);
                Ok(())
            }
            None => {
                let cursor = internal::describe_cursor(&self.connection, &name)
                    .map_err(|_| no_portal(&name))?;
                describe_columns(&mut self.wire, Some(&cursor.columns()), &Formats::default())
            }
        }
    }

    pub(super) async fn execute(&mut self, mut fields: Fields, describes: bool) -> Result<()> {
        let (name, limit) = (fields.text()?, fields.integer()?);
        let limit = usize::try_from(limit)
            .ok()
            .filter(|limit| *limit > 0)
            .unwrap_or(usize::MAX);
        let Portal {
            source,
            formats,
            state,
        } = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        let statement = &source.statement;
        self.source = Some((statement.sql.clone(), 0));
        let _running = self.service.watch(&self.connection, statement.sql.clone());
        let mut state = match state {
            State::Bound(values) => self.start(&source, &values, &formats, describes).await?,
            State::Suspended(output) => {
                internal::resume(&self.connection, &output.rows);
                State::Suspended(output)
            }
            State::Finished(None) => {
                return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                    .error(format!("portal \"{name}\" cannot be run")));
            }
            State::Finished(Some(completion)) => {
                self.complete(&statement.kind, completion);
                State::Finished(Some(completion))
            }
        };
        if let State::Suspended(output) = &mut state {
            match self.send_rows(output, limit).await? {
                Some(completion) => {
                    self.complete(&statement.kind, completion);
                    state = State::Finished(Some(output.rows.completion(0)));
                }
                None => self.wire.send(b's', |_| {}),
            }
        }
        self.portals.insert(
            name,
            Portal {
                source,
                formats,
                state,
            },
        );
        Ok(())
    }

    async fn start(
        &mut self,
        source: &Named,
        values: &[ScalarValue],
        formats: &Formats,
        describes: bool,
    ) -> Result<State> {
        let statement = &source.statement;
        // Alone before a Sync, a statement commits by itself, which is quicker.
        if statement.may_return_writes || !matches!(self.wire.peek(), Some((b'S', _))) {
            self.begin_implicit(&statement.kind)?;
        }
        let is_plain = matches!(statement.kind, super::Kind::Other);
        if describes && !is_plain {
            self.wire.send(b'n', |_| {});
        }
        let (false, Some(prepared)) = (
            self.run_in_protocol(&statement.kind).await?,
            &statement.prepared,
        ) else {
            return Ok(State::Finished(None));
        };
        match self.wire.while_connected(prepared.run(values)).await? {
            Outcome::Done(completion) => {
                if describes && is_plain {
                    self.wire.send(b'n', |_| {});
                }
                self.complete(&statement.kind, completion);
                Ok(State::Finished(None))
            }
            Outcome::Rows(rows) => {
                let promise = source.promise.as_ref().map(|promise| {
                    (
                        &promise.columns[..],
                        promise.catalog.as_ptr()
                            == Arc::as_ptr(&self.connection.session().catalog()),
                    )
                });
                let output = Output::new(rows, formats.clone(), promise)?;
                if describes {
                    output.describe(&mut self.wire)?;
                }
                Ok(State::Suspended(output))
            }
        }
    }

    pub(super) fn close(&mut self, mut fields: Fields) -> Result<()> {
        match (fields.byte()?, fields.text()?) {
            (b'S', name) => drop(self.named.remove(&name)),
            (b'P', name) => drop(self.portals.remove(&name)),
            (kind, _) => return Err(violation(format!("invalid CLOSE message subtype {kind}"))),
        }
        self.wire.send(b'3', |_| {});
        Ok(())
    }
}
