//! Carries out the coordinator's operations within an attempt at a statement.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use futures::FutureExt;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, TableId};
use serde_bytes::ByteBuf;

use super::{Post, Reply, guarded, panicked};
use crate::catalog::{Blend, Catalog, TableDefinition};
use crate::index::RowReader;
use crate::session::{Pause, Statement, Step};
use crate::spread::protocol::{Action, Answer, Columns, Operation, encode};
use crate::write::{Load, Writer};

/// What an attempt has under way between operations.
#[derive(Default)]
pub(crate) struct Errands {
    loads: BTreeMap<TableId, Load>,
    readers: BTreeMap<TableId, RowReader>,
}

impl Post {
    pub(super) fn perform(
        &self,
        statement: &Arc<Statement>,
        errands: &mut Errands,
        operation: Operation,
        reply: Reply,
    ) {
        let Operation::Task { targets, task } = operation else {
            let outcome = guarded(|| perform(statement, errands, operation));
            return reply(Answer::message(outcome, statement.must_rerun()));
        };
        targets
            .into_iter()
            .for_each(|table| statement.note_target(table));
        let (running, statement) = (
            (self.runner)(statement.clone(), task.into_vec()),
            statement.clone(),
        );
        tokio::spawn(async move {
            let outcome = AssertUnwindSafe(running)
                .catch_unwind()
                .await
                .unwrap_or_else(|_| Err(panicked()));
            let outcome = outcome
                .map(|report| encode(&ByteBuf::from(report)))
                .map_err(|error| statement.cause_of(error).into());
            reply(Answer::message(outcome, statement.must_rerun()));
        });
    }
}

fn perform(statement: &Statement, errands: &mut Errands, operation: Operation) -> Step<Vec<u8>> {
    match operation {
        Operation::Read {
            table,
            shape,
            mut cursor,
            columns,
            limit,
            may_wait,
        } => {
            let table = find(statement, &*statement.catalog_to_read()?, table)?;
            if table.stored.shape != shape {
                return Err(statement.altered(&table).into());
            }
            let fetched = patiently(statement, may_wait, || {
                cursor.next(statement, &table, &columns, limit)
            })?;
            Ok(encode(&(
                fetched.ids,
                Columns::of(&fetched.columns)?,
                cursor,
            )))
        }
        Operation::ReadBlend { request, may_wait } => {
            Ok(encode(&patiently(statement, may_wait, || {
                request.answer(statement)
            })?))
        }
        Operation::LockRow {
            table,
            row,
            lock,
            may_wait,
        } => {
            let table = find(statement, &*statement.catalog_to_read()?, table)?;
            Ok(encode(&patiently(statement, may_wait, || {
                statement.lock_row(&table, row, lock)
            })?))
        }
        Operation::Write {
            table,
            action,
            may_wait,
        } => statement.write_on_this_thread(may_wait, |writer| {
            let table = find(statement, &writer.catalog(), table)?;
            act(writer, errands, &table, action)
        }),
        Operation::EnterKeys {
            may_rebuild,
            may_wait,
        } => statement
            .write_on_this_thread(may_wait, |writer| writer.enter_keys(may_rebuild))
            .map(nothing),
        Operation::Finish { may_wait } => statement
            .write_on_this_thread(may_wait, |writer| writer.finish())
            .map(nothing),
        Operation::Mirror(entry) => {
            let stored = from_json(&entry)?;
            statement
                .write_on_this_thread(true, |writer| writer.mirror(stored))
                .map(nothing)
        }
        Operation::Image(table, piece) => {
            Ok(encode(&ByteBuf::from(statement.image_piece(table, piece)?)))
        }
        Operation::Task { .. } => Err(panicked().into()),
    }
}

fn act(
    writer: &mut Writer,
    errands: &mut Errands,
    table: &Arc<TableDefinition>,
    action: Action,
) -> Step<Vec<u8>> {
    Ok(match action {
        Action::Insert(rows) => encode(&writer.add_rows(&writer.open(table)?, &rows.arrays()?)?),
        Action::Load(rows, input) => {
            let mut load = errands
                .loads
                .remove(&table.id())
                .map_or_else(|| Load::start(writer, table), Ok)?;
            load.push_from(
                writer,
                input,
                RecordBatch::try_from_iter(rows.arrays()?.into_iter().map(|column| ("", column)))?,
            )?;
            errands.loads.insert(table.id(), load);
            Vec::new()
        }
        Action::EndLoad => nothing(
            errands
                .loads
                .remove(&table.id())
                .map(|load| load.finish(writer))
                .transpose()?,
        ),
        Action::PutMaps(maps, layout) => writer
            .add_maps(&writer.open(table)?, &maps.arrays()?, Some(layout))
            .map(nothing)?,
        Action::DeleteMaps(keys) => encode(&writer.delete_maps(table, &keys.arrays()?)?),
        Action::Claim(ids) => nothing(writer.claim(&*writer.open(table)?, &ids)?),
        Action::Replace {
            ids,
            rows,
            assigned,
        } => {
            nothing(writer.replace_rows(&writer.open(table)?, &ids, &rows.arrays()?, &assigned)?)
        }
        Action::Remove(ids) => writer
            .remove_rows(&writer.open(table)?, &ids)
            .map(nothing)?,
        Action::Match(rows) => encode(&writer.match_rows(&*writer.open(table)?, &rows.arrays()?)?),
        Action::Lock { ids, is_exclusive } => {
            writer.lock_rows(table, &ids, is_exclusive).map(nothing)?
        }
        Action::Fetch { ids, columns } => {
            let fetched = writer.fetch_latest(table, &ids, &columns)?;
            encode(&(fetched.ids, Columns::of(&fetched.columns)?))
        }
        Action::CheckVisible(ids) => writer.check_rows_visible(table, &ids).map(nothing)?,
        Action::CheckSeenWhole => writer.check_seen_whole(table).map(nothing)?,
        Action::CheckReferences(name) => table
            .foreign_keys()
            .iter()
            .filter(|key| key.name == name)
            .try_for_each(|key| writer.check_all_references(table, key))
            .map(nothing)?,
        Action::Probe {
            index,
            keys,
            purpose,
        } => {
            let index = table
                .index(index)
                .ok_or_else(|| writer.statement.altered(table))?;
            encode(&writer.probe_here(table, index, &keys, purpose)?)
        }
        Action::Referrers { columns, keys } => encode(&writer.referrers(table, &columns, &keys)?),
        Action::Count => encode(&writer.count_rows(table)?),
        Action::OpenRows(columns) => nothing(errands.readers.insert(
            table.id(),
            RowReader::new(&writer.settled(table.id())?, columns)?,
        )),
        Action::NextRows => {
            let rows = errands
                .readers
                .get_mut(&table.id())
                .map(RowReader::next)
                .transpose()?
                .flatten();
            encode(&rows.map(|rows| Columns::of(&rows)).transpose()?)
        }
        Action::Truncate => {
            exclusively(writer, table)?.empty_table(table)?;
            writer.update_blends().map(nothing)?
        }
        Action::AddBlend(entry) => writer
            .store_blend(Blend::new(from_json(&entry)?)?)
            .map(nothing)?,
        Action::DropBlend(id) => nothing(writer.drop_blend(id)?),
        Action::Drop => exclusively(writer, table)?
            .drop_mirrored(table)
            .map(nothing)?,
        Action::AddColumn(backfill) => backfill
            .arrays()?
            .iter()
            .try_for_each(|backfill| exclusively(writer, table)?.store_column(table, backfill))
            .map(nothing)?,
        Action::DropColumn(position) => exclusively(writer, table)?
            .remove_column(table, position)
            .map(nothing)?,
        Action::Retype => exclusively(writer, table)?.retype(table).map(nothing)?,
    })
}

fn from_json<T: serde::de::DeserializeOwned>(entry: &str) -> Result<T, Error> {
    serde_json::from_str(entry)
        .map_err(|cause| SqlState::PROTOCOL_VIOLATION.error(cause.to_string()))
}

/// The encoding of `()`.
fn nothing<T>(_: T) -> Vec<u8> {
    Vec::new()
}

fn exclusively<'a, 'b>(
    writer: &'a mut Writer<'b>,
    table: &TableDefinition,
) -> Step<&'a mut Writer<'b>> {
    writer
        .lock(LockTarget::Table(table.id()), LockMode::EXCLUSIVE)
        .map(|()| writer)
}

/// A table that has gone since the coordinator looked makes it look again.
fn find(
    statement: &Statement,
    catalog: &Catalog,
    table: TableId,
) -> Result<Arc<TableDefinition>, Error> {
    catalog
        .table_by_id(table)
        .cloned()
        .ok_or_else(|| statement.conflict("a concurrent change to a table"))
}

fn patiently<T>(
    statement: &Statement,
    may_wait: bool,
    mut step: impl FnMut() -> Step<T>,
) -> Step<T> {
    loop {
        match step() {
            Err(Pause::Wait(wait)) if may_wait => statement.block_on(wait)?,
            outcome => return outcome,
        }
    }
}
