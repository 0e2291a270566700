//! Sends a statement's columns, rows and command tag.

use std::io::Write;

use bytes::BufMut;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::internal::{
    CastContext, Column, cast_array, oid_of, take_warnings, type_length, type_modifier,
};
use plaitdb::{Completion, Result, Rows, SqlState, TransactionStatus};

use super::Backend;
use super::encode::{Encoder, put_row};
use super::statement::Kind;
use super::wire::{Fields, Wire, put_text, violation};

/// Whether each value is binary. One entry stands for all, and none for text.
#[derive(Clone, Default)]
pub(super) struct Formats(Vec<bool>);

impl Formats {
    pub(super) fn all(is_binary: bool) -> Self {
        Self(vec![is_binary])
    }

    pub(super) fn read(fields: &mut Fields) -> Result<Self> {
        let count = fields.count()?;
        let format =
            |_| match fields.count()? {
                code @ (0 | 1) => Ok(code == 1),
                code => Err(SqlState::INVALID_PARAMETER_VALUE
                    .error(format!("unsupported format code: {code}"))),
            };
        (0..count).map(format).collect::<Result<_>>().map(Self)
    }

    pub(super) fn check(&self, values: usize) -> Result<()> {
        match self.0.len() {
            count if count <= 1 || count == values => Ok(()),
            count => Err(violation(format!(
                "bind message has {count} formats for {values} values"
            ))),
        }
    }

    pub(super) fn is_binary(&self, position: usize) -> bool {
        self.0.get(position).or(self.0.first()) == Some(&true)
    }
}

pub(super) fn describe_columns(
    wire: &mut Wire,
    columns: Option<&[Column]>,
    formats: &Formats,
) -> Result<()> {
    let Some(columns) = columns else {
        wire.send(b'n', |_| {});
        return Ok(());
    };
    wire.try_send(b'T', |out| {
        out.put_i16(column_count(columns)?);
        for (position, column) in columns.iter().enumerate() {
            put_text(out, &column.name);
            // Its table and its number there, which are left unsaid.
            out.put_bytes(0, 6);
            out.put_u32(oid_of(&column.sql_type));
            out.put_i16(type_length(&column.sql_type));
            out.put_i32(type_modifier(&column.sql_type));
            out.put_i16(formats.is_binary(position).into());
        }
        Ok(())
    })
}

fn column_count<T>(columns: &[T]) -> Result<i16> {
    let too_many = |_| {
        SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!("a result can have {} columns", i16::MAX))
    };
    columns.len().try_into().map_err(too_many)
}

/// Rows on their way to the client.
pub(super) struct Output {
    pub rows: Rows,
    pub columns: Vec<Column>,
    formats: Formats,
    /// Those that turned out to have another type than the client was told.
    converted: Vec<usize>,
}

impl Output {
    /// `promise` has the columns that the client expects, and whether the catalog is as it was then.
    pub(super) fn new(
        rows: Rows,
        formats: Formats,
        promise: Option<(&[Column], bool)>,
    ) -> Result<Self> {
        let (mut columns, mut converted) = (rows.columns(), Vec::new());
        formats.check(columns.len())?;
        column_count(&columns)?;
        if let Some((promised, is_current)) = promise {
            converted.extend((0..columns.len().min(promised.len())).filter(|position| {
                oid_of(&columns[*position].sql_type) != oid_of(&promised[*position].sql_type)
            }));
            let are_renamed = || {
                columns
                    .iter()
                    .zip(promised)
                    .any(|(column, promised)| column.name != promised.name)
            };
            if promised.len() != columns.len()
                || (!is_current && (!converted.is_empty() || are_renamed()))
            {
                return Err(SqlState::FEATURE_NOT_SUPPORTED
                    .error("cached plan must not change result type"));
            }
            converted
                .iter()
                .for_each(|position| columns[*position] = promised[*position].clone());
        }
        Ok(Self {
            rows,
            columns,
            formats,
            converted,
        })
    }

    pub(super) fn describe(&self, wire: &mut Wire) -> Result<()> {
        describe_columns(wire, Some(&self.columns), &self.formats)
    }

    pub(super) fn encoders(&self, batch: &RecordBatch) -> Result<Vec<Encoder>> {
        let encoder = |(position, (values, column)): (usize, (_, &Column))| match self
            .converted
            .contains(&position)
        {
            true => Encoder::new(
                &cast_array(values, &column.sql_type, CastContext::Explicit)?,
                &column.sql_type,
                self.formats.is_binary(position),
            ),
            false => Encoder::new(values, &column.sql_type, self.formats.is_binary(position)),
        };
        batch
            .columns()
            .iter()
            .zip(&self.columns)
            .enumerate()
            .map(encoder)
            .collect()
    }
}

impl Backend {
    /// `None` if rows may be left after `limit`.
    pub(super) async fn send_rows(
        &mut self,
        output: &mut Output,
        limit: usize,
    ) -> Result<Option<Completion>> {
        let (mut sent, mut scratch) = (0, String::new());
        while sent < limit {
            let Some(batch) = self
                .wire
                .while_connected(output.rows.next_rows(limit - sent))
                .await?
            else {
                return Ok(Some(output.rows.completion(sent as u64)));
            };
            let encoders = output.encoders(&batch)?;
            for row in 0..batch.num_rows() {
                self.wire
                    .try_send(b'D', |out| put_row(out, &encoders, row, &mut scratch))?;
                if self.wire.is_full() {
                    self.send_and_yield().await?;
                }
            }
            sent += batch.num_rows();
        }
        Ok(None)
    }

    /// A client that reads quickly would otherwise keep its thread for many flushes.
    pub(super) async fn send_and_yield(&mut self) -> Result<()> {
        self.wire.flush().await?;
        tokio::task::yield_now().await;
        Ok(())
    }

    pub(super) fn complete(&mut self, kind: &Kind, completion: Completion) {
        if matches!(kind, Kind::Begin) {
            self.is_implicit = false;
        } else if matches!(kind, Kind::Standalone) && self.status() == TransactionStatus::Idle {
            self.is_implicit = false;
            self.portals.clear();
        }
        if matches!(completion.command(), "DEALLOCATE ALL" | "DISCARD ALL") {
            self.named.retain(|name, _| name.is_empty());
        }
        take_warnings(&self.connection)
            .iter()
            .for_each(|warning| self.wire.send_warning(warning));
        self.wire.send(b'C', |out| {
            // Writing to memory cannot fail.
            let _ = match completion.command() {
                command @ "TRUNCATE TABLE" => write!(out, "{command}\0"),
                _ => write!(out, "{completion}\0"),
            };
        });
    }
}
