//! Runs a program on the caller's thread. To wait for a lock it undoes its work, and starts again.

use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::ScalarValue;
use futures::FutureExt;
use plaitdb_tables::{
    Access, OnConflict, Pause, RowFunction, Scope, Statement, Step, TableDefinition, Writer,
};

use super::compile::{Action, Conflict, Output, Program, compile};
use super::inputs::{self, Class};
use super::read::{Reader, Started};
use super::{Shape, Variant, store};
use crate::client::{Client, MOST_ATTEMPTS};
use crate::outcome::panicked;
use crate::statements::evaluate;
use crate::{Outcome, Result, Rows};

/// How an attempt has ended, other than in an error or a wait.
enum Ending {
    Done(Outcome),
    /// The catalog is not the one that the program was compiled for.
    Outdated,
    TooLong,
}

impl Client {
    /// Runs an INSERT of one row that only repeats what the open transaction has done before.
    /// Returns false, having changed nothing, for any other statement.
    pub(crate) fn insert_again(&self, shape: &Shape, values: &[ScalarValue]) -> Result<bool> {
        let variants = shape.variants.lock();
        let Some(Variant {
            catalog,
            epoch,
            search_path,
            time_zone,
            program:
                Some(Program {
                    action:
                        Action::Insert {
                            table,
                            rows,
                            on_conflict: None,
                        },
                    output: None,
                    ..
                }),
            ..
        }) = variants.first().map(Arc::as_ref)
        else {
            return Ok(false);
        };
        let ([row], true) = (
            &rows[..],
            *epoch == self.shapes.epoch.load(Relaxed)
                && values.len() == shape.template.parameter_count,
        ) else {
            return Ok(false);
        };
        let mut datums = store::Datums::new();
        if self.session().may_have_lost_rights()
            || !store::as_datums(
                table,
                row.iter().map(|cell| cell.plain(values)),
                &mut datums,
            )
        {
            return Ok(false);
        }
        let is_stored = catch_unwind(AssertUnwindSafe(|| {
            self.session()
                .insert_again(catalog, (search_path, *time_zone), table, &datums)
        }))
        .map_err(panicked)??;
        if is_stored {
            self.binding.database.count_short_statement();
        }
        Ok(is_stored)
    }

    /// `None` if the statement must take the long path. It has then changed nothing.
    pub(crate) async fn run_short(
        &self,
        shape: &Shape,
        values: &[ScalarValue],
    ) -> Result<Option<Outcome>> {
        let (session, epoch) = (self.session(), self.shapes.epoch.load(Relaxed));
        let settings = session.settings();
        if !settings.short_path || !settings.index_scans || session.may_have_lost_rights() {
            return Ok(None);
        }
        let mut known = shape
            .variant_for(values, epoch, &settings)
            .filter(|variant| {
                variant.program.is_some() || Arc::ptr_eq(&variant.catalog, &session.catalog())
            });
        loop {
            let (is_new, variant) = match known.take() {
                Some(variant) => (false, variant),
                None => (true, Box::pin(self.compile(shape, values, epoch)).await),
            };
            let Some((program, inputs)) = variant.program.as_ref().and_then(|program| {
                Some((program, inputs::evaluate(&program.inputs, values, session)?))
            }) else {
                return Ok(None);
            };
            let mut scope =
                session.open(program.access(), self.start(settings.statement_timeout)?)?;
            let ending = attempts(
                &mut scope,
                &variant,
                &mut Run {
                    program,
                    parameters: values,
                    inputs: &inputs,
                    new_values: None,
                },
            )
            .await;
            // A read that has succeeded has nothing to end.
            let ending = if program.access() == Access::Read && ending.is_ok() {
                ending
            } else {
                Box::pin(scope.end(ending)).await
            };
            match ending? {
                Ending::Done(outcome) => {
                    self.binding.database.count_short_statement();
                    return Ok(Some(outcome));
                }
                Ending::Outdated if !is_new => {}
                _ => return Ok(None),
            }
        }
    }

    async fn compile(&self, shape: &Shape, values: &[ScalarValue], epoch: u64) -> Arc<Variant> {
        let catalog = self.session().catalog();
        let compiling =
            AssertUnwindSafe(compile(self, &catalog, &shape.template.statement, values));
        let (program, classes) = match self.apart.run(compiling.catch_unwind()).await {
            Ok(Some((program, classes))) if Arc::ptr_eq(&catalog, &self.session().catalog()) => {
                (Some(program), classes)
            }
            _ => (
                None,
                values.iter().map(|value| Some(Class::of(value))).collect(),
            ),
        };
        let variant = Arc::new(Variant {
            catalog,
            epoch,
            search_path: self.session().settings().search_path,
            time_zone: self.session().time_zone(),
            may_use_blends: self.session().settings().blends,
            classes,
            program,
        });
        self.shapes.keep_only_for(&variant.catalog);
        shape.add(variant.clone());
        variant
    }
}

async fn attempts(scope: &mut Scope, variant: &Variant, run: &mut Run<'_>) -> Result<Ending> {
    let mut failures = 0;
    loop {
        let statement = scope.brief_statement()?;
        if !Arc::ptr_eq(statement.catalog(), &variant.catalog) {
            return Ok(Ending::Outdated);
        }
        let ahead = match run
            .program
            .reader()
            .filter(|reader| reader.table.is_spread())
        {
            Some(reader) => Box::pin(reader.read_ahead(&statement, run.inputs)).await,
            None => Ok(None),
        };
        let attempted =
            catch_unwind(AssertUnwindSafe(|| run.attempt(&statement, ahead?))).map_err(panicked)?;
        let error = match attempted {
            Ok(outcome) => return Ok(outcome.map_or(Ending::TooLong, Ending::Done)),
            Err(Pause::Fail(error)) => *error,
            Err(Pause::WouldWait) => {
                return Box::pin(scope.undo(&statement))
                    .await
                    .map(|()| Ending::TooLong);
            }
            Err(Pause::Wait(wait)) => match Box::pin(statement.wait(wait)).await {
                Ok(()) => {
                    Box::pin(scope.undo(&statement)).await?;
                    continue;
                }
                Err(error) => error,
            },
        };
        failures += 1;
        if failures == MOST_ATTEMPTS {
            return Err(error);
        }
        Box::pin(scope.recover(&statement, error)).await?;
    }
}

impl Program {
    fn reader(&self) -> Option<&Reader> {
        match &self.action {
            Action::Select(reader) | Action::Delete(reader) | Action::Update { reader, .. } => {
                Some(reader)
            }
            Action::Insert { .. } | Action::Blended(_) | Action::Maps(_) => None,
        }
    }

    fn access(&self) -> Access {
        match &self.action {
            Action::Select(Reader { lock: None, .. }) | Action::Blended(_) | Action::Maps(_) => {
                Access::Read
            }
            Action::Select(Reader {
                lock: Some(lock), ..
            }) if lock.skips_locked => Access::WriteSkippingLocked,
            _ => Access::Write,
        }
    }
}

struct Run<'a> {
    program: &'a Program,
    parameters: &'a [ScalarValue],
    inputs: &'a [ScalarValue],
    /// Those of an INSERT, kept so that a wait takes no second number from a sequence.
    new_values: Option<Vec<Cow<'a, ScalarValue>>>,
}

impl Run<'_> {
    fn attempt(
        &mut self,
        statement: &Statement,
        started: Option<Started>,
    ) -> Step<Option<Outcome>> {
        let (program, inputs) = (self.program, self.inputs);
        let (count, rows) = match &program.action {
            Action::Maps(reader) => match reader.rows(statement, inputs)? {
                Some(rows) => (rows[0].len(), rows),
                None => return Ok(None),
            },
            Action::Blended(joiner) => match joiner.rows(statement, inputs)? {
                Some(rows) => (rows[0].len(), rows),
                None => return Ok(None),
            },
            Action::Insert {
                table,
                rows,
                on_conflict,
            } => {
                let values = match &mut self.new_values {
                    Some(values) => values,
                    none => {
                        // Whoever is emptying the table may be restarting its sequences too.
                        if rows
                            .iter()
                            .flatten()
                            .any(|cell| cell.plain(self.parameters).is_none())
                        {
                            statement.write_on_this_thread(false, |writer| writer.open(table))?;
                        }
                        none.insert(store::values_of(rows, self.parameters, inputs)?)
                    }
                };
                let (plain, mut datums) = (
                    values.iter().map(|value| Some(value.as_ref())),
                    store::Datums::new(),
                );
                let is_plain = on_conflict.is_none()
                    && program.output.is_none()
                    && store::as_datums(table, plain, &mut datums);
                write(statement, |writer| {
                    match is_plain && writer.insert_values(table, &datums)? {
                        true => Ok((1, Vec::new())),
                        false => insert(
                            writer,
                            table,
                            &store::as_columns(table, values, statement.time_zone())?,
                            on_conflict.as_ref(),
                            inputs,
                        ),
                    }
                })?
            }
            Action::Select(reader) | Action::Delete(reader) | Action::Update { reader, .. } => {
                let Some(found) = reader.read(statement, inputs, started)? else {
                    return Ok(None);
                };
                statement.check_valid()?;
                match &program.action {
                    _ if found.ids.is_empty() => (0, Vec::new()),
                    Action::Update {
                        values, assigned, ..
                    } => {
                        let values = evaluate(&[], values, found.columns, inputs)?;
                        let changed = write(statement, |writer| {
                            writer.update(&reader.table, &found.ids, &values, assigned)
                        })?;
                        (changed.positions.len(), changed.rows)
                    }
                    Action::Delete(_) => (
                        write(statement, |writer| writer.delete(&reader.table, &found.ids))?
                            .positions
                            .len(),
                        found.columns,
                    ),
                    _ => (found.ids.len(), found.columns),
                }
            }
        };
        let Some(Output {
            schema,
            declared,
            values,
        }) = &program.output
        else {
            return Ok(Some(Outcome::counted(program.command, count as u64)));
        };
        let mut batches = Vec::new();
        if count > 0 {
            batches.push(RecordBatch::try_new(
                schema.clone(),
                evaluate(&[], values, rows, inputs)?,
            )?);
        }
        let rows = Rows::ready(schema.clone(), batches).of_command(program.command);
        Ok(Some(Outcome::Rows(rows.with_declared(declared.clone()))))
    }
}

fn write<T>(statement: &Statement, work: impl FnOnce(&mut Writer) -> Step<T>) -> Step<T> {
    statement.write_on_this_thread(false, |writer| writer.complete(work))
}

fn insert(
    writer: &mut Writer,
    table: &TableDefinition,
    columns: &[ArrayRef],
    on_conflict: Option<&Arc<Conflict>>,
    inputs: &[ScalarValue],
) -> Step<(usize, Vec<ArrayRef>)> {
    let Some(conflict) = on_conflict else {
        return writer
            .insert(table, columns)
            .map(|rows| (rows[0].len(), rows));
    };
    let update = conflict.update.is_some().then(|| {
        let (conflict, inputs) = (conflict.clone(), inputs.to_vec());
        Arc::new(move |pairs| {
            conflict
                .update
                .as_ref()
                .map_or(Ok(Vec::new()), |(filters, outputs)| {
                    evaluate(filters, outputs, pairs, &inputs)
                })
        }) as RowFunction
    });
    let changed = writer.upsert(
        table,
        columns,
        &OnConflict {
            indexes: conflict.indexes.clone(),
            update,
            assigned: conflict.assigned.clone(),
        },
    )?;
    Ok((changed.positions.len(), changed.rows))
}
