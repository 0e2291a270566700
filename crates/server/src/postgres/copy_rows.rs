//! Turns COPY's text, CSV and binary data into batches.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Buf;
use plaitdb::datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewBuilder};
use plaitdb::internal::{
    CastContext, ColumnDefinition, Records, Zone, cast_in_zone, file_error, oid_of,
};
use plaitdb::{Error, Result, ScalarValue, SqlState};

use super::copy_out::ESCAPES;
use super::copy_request::{BINARY_SIGNATURE, CopyRequest, Format};
use super::decode::{binary_null, from_binary};
use super::wire::utf8;

const END_OF_DATA: &str = "\\.";

pub(super) struct RowReader<'a> {
    request: &'a CopyRequest,
    columns: Vec<ColumnDefinition>,
    zone: Zone,
    /// Those before the block at hand.
    rows_read: usize,
    awaits_header: bool,
    has_ended: bool,
}

fn bad_format(message: impl Into<String>) -> Error {
    SqlState::BAD_COPY_FILE_FORMAT.error(message)
}

impl<'a> RowReader<'a> {
    pub(super) fn new(
        request: &'a CopyRequest,
        columns: Vec<ColumnDefinition>,
        zone: Zone,
    ) -> Self {
        let awaits_header =
            request.format == Format::Binary || request.options.header == Some(true);
        Self {
            request,
            columns,
            zone,
            rows_read: 0,
            awaits_header,
            has_ended: false,
        }
    }

    /// The whole rows at the start of `data`, and the bytes that they took.
    pub(super) fn read(&mut self, data: &[u8], is_last: bool) -> Result<(RecordBatch, usize)> {
        let (arrays, used) = match self.request.format {
            Format::Binary => self.read_binary(data, is_last)?,
            format => {
                let end = match format {
                    _ if is_last || self.has_ended => Some(data.len()),
                    Format::Csv => self.request.options.syntax().end_of_last_record(data),
                    _ => (0..data.len())
                        .rfind(|at| is_line_end(data, *at))
                        .map(|at| at + 1),
                };
                let end = end.unwrap_or(0);
                (self.read_lines(utf8(&data[..end])?)?, end)
            }
        };
        let typed = arrays
            .iter()
            .zip(&self.columns)
            .map(|(values, column)| Ok((&column.name, self.converted(values, column)?, true)));
        let batch = RecordBatch::try_from_iter_with_nullable(typed.collect::<Result<Vec<_>>>()?)?;
        self.rows_read += batch.num_rows();
        Ok((batch, used))
    }

    fn in_row(&self, row: usize, error: Error) -> Error {
        error.in_context(format_args!(
            "COPY {}, row {}",
            self.request.source,
            self.rows_read + row + 1
        ))
    }

    fn converted(&self, values: &ArrayRef, column: &ColumnDefinition) -> Result<ArrayRef> {
        let convert = |values: &ArrayRef| {
            cast_in_zone(values, &column.sql_type, CastContext::Assignment, self.zone)
        };
        convert(values).map_err(|error| {
            let row = (0..values.len())
                .find(|row| convert(&values.slice(*row, 1)).is_err())
                .unwrap_or(0);
            error.in_context(format_args!(
                "COPY {}, row {}, column {}",
                self.request.source,
                self.rows_read + row + 1,
                column.name
            ))
        })
    }

    fn check_width(&self, fields: usize) -> Result<()> {
        match self.columns.get(fields) {
            Some(column) => Err(bad_format(format!(
                "missing data for column \"{}\"",
                column.name
            ))),
            None if fields > self.columns.len() => {
                Err(bad_format("extra data after last expected column"))
            }
            None => Ok(()),
        }
    }

    fn read_lines(&mut self, mut text: &str) -> Result<Vec<ArrayRef>> {
        let mut builders: Vec<_> = self
            .columns
            .iter()
            .map(|_| StringViewBuilder::new())
            .collect();
        let (mut fields, mut rows, request) = (Vec::new(), 0, self.request);
        while !text.is_empty() {
            self.has_ended |= text
                .strip_prefix(END_OF_DATA)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['\r', '\n']));
            if self.has_ended {
                break;
            }
            fields.clear();
            let length = match request.format {
                Format::Csv => {
                    let mut records = Records::new(text, request.options.syntax());
                    let read = records.read_fields(&request.options.null, &mut fields);
                    read.map(|_| records.offset()).map_err(file_error)
                }
                _ => read_text_line(text, request, &mut fields),
            };
            text = &text[length.map_err(|error| self.in_row(rows, error))?..];
            if std::mem::take(&mut self.awaits_header) {
                continue;
            }
            self.check_width(fields.len())
                .map_err(|error| self.in_row(rows, error))?;
            builders
                .iter_mut()
                .zip(&fields)
                .for_each(|(builder, field)| builder.append_option(field.as_deref()));
            rows += 1;
        }
        Ok(builders
            .iter_mut()
            .map(|builder| Arc::new(builder.finish()) as ArrayRef)
            .collect())
    }

    fn read_binary(&mut self, data: &[u8], is_last: bool) -> Result<(Vec<ArrayRef>, usize)> {
        let mut rest = data;
        if self.awaits_header {
            let mut header = data
                .strip_prefix(BINARY_SIGNATURE)
                .ok_or_else(|| bad_format("COPY file signature not recognized"))?;
            let (Ok(0..=0xffff), Ok(extension)) = (header.try_get_u32(), header.try_get_u32())
            else {
                return Err(bad_format("invalid COPY file header"));
            };
            rest = header
                .get(extension as usize..)
                .ok_or_else(|| bad_format("invalid COPY file header"))?;
            self.awaits_header = false;
        }
        let nulls: Vec<_> = self
            .columns
            .iter()
            .map(|column| binary_null(&column.sql_type))
            .collect::<Result<_>>()?;
        let (mut values, mut rows) = (vec![Vec::new(); nulls.len()], 0);
        while !self.has_ended {
            if let Some(after) = rest.strip_prefix(&[0xff, 0xff]) {
                (rest, self.has_ended) = (after, true);
                break;
            }
            let Some(fields) = binary_row(&mut rest) else {
                break;
            };
            self.check_width(fields.len())
                .map_err(|error| self.in_row(rows, error))?;
            for (position, field) in fields.into_iter().enumerate() {
                let value = field.map_or_else(
                    || Ok(nulls[position].clone()),
                    |bytes| from_binary(bytes, oid_of(&self.columns[position].sql_type)),
                );
                values[position].push(value.map_err(|error| self.in_row(rows, error))?);
            }
            rows += 1;
        }
        if !rest.is_empty() && (is_last || self.has_ended) {
            return Err(bad_format(
                "the COPY data ends within a row, or goes on after its end",
            ));
        }
        let arrays = values
            .into_iter()
            .zip(&nulls)
            .map(|(values, null)| match rows {
                0 => null.to_array_of_size(0),
                _ => ScalarValue::iter_to_array(values),
            });
        Ok((arrays.collect::<Result<_, _>>()?, data.len() - rest.len()))
    }
}

/// `None`, with nothing consumed, if the row is incomplete.
fn binary_row<'a>(data: &mut &'a [u8]) -> Option<Vec<Option<&'a [u8]>>> {
    let mut rest = *data;
    let count = rest.try_get_u16().ok()?;
    let field = |_| match rest.try_get_i32().ok()? {
        -1 => Some(None),
        length => rest.split_off(..length as usize).map(Some),
    };
    let fields = (0..count).map(field).collect::<Option<_>>()?;
    *data = rest;
    Some(fields)
}

fn is_line_end(data: &[u8], at: usize) -> bool {
    data[at] == b'\n'
        && data[..at]
            .iter()
            .rev()
            .take_while(|byte| **byte == b'\\')
            .count()
            % 2
            == 0
}

/// Returns the length of the line with its end.
fn read_text_line<'a>(
    text: &'a str,
    request: &CopyRequest,
    fields: &mut Vec<Option<Cow<'a, str>>>,
) -> Result<usize> {
    let (bytes, mut start, mut at) = (text.as_bytes(), 0, 0);
    loop {
        let (byte, length) = match &bytes[at..] {
            [b'\\', _, ..] => {
                at += 2;
                continue;
            }
            [b'\r', b'\n', ..] => (b'\n', 2),
            [byte, ..] => (*byte, 1),
            [] => (b'\n', 0),
        };
        if byte == b'\n' || byte == request.options.delimiter {
            let field = &text[start..at];
            fields.push(
                (field != request.options.null)
                    .then(|| unescaped(field))
                    .transpose()?,
            );
            start = at + length;
        }
        at += length;
        if byte == b'\n' {
            return Ok(at);
        }
    }
}

fn unescaped(field: &str) -> Result<Cow<'_, str>> {
    if !field.contains('\\') {
        return Ok(field.into());
    }
    let (mut rest, mut plain) = (field.as_bytes(), Vec::new());
    let number = |digits: &mut &[u8], radix: u32, most: usize| {
        let values: Vec<u32> = digits
            .iter()
            .take(most)
            .map_while(|digit| char::from(*digit).to_digit(radix))
            .collect();
        *digits = &digits[values.len()..];
        values.iter().fold(0, |value, digit| value * radix + digit) as u8
    };
    while let Some(byte) = rest.split_off_first() {
        plain.push(match (byte, rest) {
            (b'\\', [b'0'..=b'7', ..]) => number(&mut rest, 8, 3),
            (b'\\', [b'x', digit, ..]) if digit.is_ascii_hexdigit() => {
                rest = &rest[1..];
                number(&mut rest, 16, 2)
            }
            (b'\\', [next, after @ ..]) => {
                rest = after;
                ESCAPES
                    .iter()
                    .find(|(_, letter)| letter == next)
                    .map_or(*next, |(control, _)| *control)
            }
            _ => *byte,
        });
    }
    Ok(utf8(&plain)?.to_owned().into())
}
