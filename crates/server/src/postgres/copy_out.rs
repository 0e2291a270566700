//! `COPY … TO STDOUT`.

use bytes::BufMut;
use plaitdb::internal::{append_csv_field, copied_columns, quote_identifier};
use plaitdb::{Outcome, Result, SqlState};

use super::Backend;
use super::copy_request::{BINARY_SIGNATURE, CopyRequest, Format};
use super::encode::put_row;
use super::results::{Formats, Output};
use super::wire::Wire;

/// The control characters that the text format writes as a backslash and a letter.
pub(super) const ESCAPES: [(u8, u8); 6] = [
    (8, b'b'),
    (b'\t', b't'),
    (b'\n', b'n'),
    (11, b'v'),
    (12, b'f'),
    (b'\r', b'r'),
];

/// Says that data follows, or may.
pub(super) fn announce(wire: &mut Wire, kind: u8, format: Format, columns: usize) {
    wire.send(kind, |out| {
        out.push((format == Format::Binary).into());
        out.put_u16(columns as u16);
        (0..columns).for_each(|_| out.put_i16((format == Format::Binary).into()));
    });
}

fn append_field(line: &mut String, position: usize, value: Option<&str>, request: &CopyRequest) {
    let options = &request.options;
    if request.format == Format::Csv {
        return append_csv_field(line, position, value, options);
    }
    let delimiter = char::from(options.delimiter);
    line.extend((position > 0).then_some(delimiter));
    let Some(value) = value else {
        return line.push_str(&options.null);
    };
    for character in value.chars() {
        match ESCAPES
            .iter()
            .find(|(control, _)| character < ' ' && char::from(*control) == character)
        {
            Some((_, letter)) => line.extend(['\\', char::from(*letter)]),
            None if character == '\\' || character == delimiter => line.extend(['\\', character]),
            None => line.push(character),
        }
    }
}

fn send_line(wire: &mut Wire, line: &mut String) -> Result<()> {
    line.push('\n');
    wire.try_send(b'd', |out| {
        out.extend_from_slice(line.as_bytes());
        line.clear();
        Ok(())
    })
}

impl Backend {
    pub(super) async fn copy_out(&mut self, request: &CopyRequest) -> Result<u64> {
        // Positions would be in the query, not in the client's text.
        self.source = None;
        let listed = match &request.columns[..] {
            [] => copied_columns(&self.connection, &request.source),
            named => Vec::from_iter(named.iter().map(|column| quote_identifier(column))).join(", "),
        };
        let query = if request.is_query {
            request.source.clone()
        } else {
            format!("SELECT {listed} FROM {}", request.source)
        };
        let prepared = plaitdb::internal::parse(&self.connection, &query)?;
        let no_rows = || {
            SqlState::FEATURE_NOT_SUPPORTED
                .error("COPY needs a query, or a statement with RETURNING")
        };
        plaitdb::internal::describe(&prepared, &[])
            .await?
            .ok_or_else(no_rows)?;
        let Outcome::Rows(rows) = self.wire.while_connected(prepared.run(&[])).await? else {
            return Err(no_rows());
        };
        let is_binary = request.format == Format::Binary;
        let mut output = Output::new(rows, Formats::all(is_binary), None)?;
        announce(&mut self.wire, b'H', request.format, output.columns.len());
        let (mut line, mut scratch, mut count) = (String::new(), String::new(), 0);
        // Clients expect it in the message of the first row.
        let mut header = [BINARY_SIGNATURE, &[0; 8]].concat();
        if request.options.header == Some(true) {
            output
                .columns
                .iter()
                .enumerate()
                .for_each(|(position, column)| {
                    append_field(&mut line, position, Some(&column.name), request)
                });
            send_line(&mut self.wire, &mut line)?;
        }
        while let Some(batch) = self.wire.while_connected(output.rows.next_batch()).await? {
            let encoders = output.encoders(&batch)?;
            for row in 0..batch.num_rows() {
                if is_binary {
                    self.wire.try_send(b'd', |out| {
                        out.append(&mut header);
                        put_row(out, &encoders, row, &mut scratch)
                    })?;
                } else {
                    for (position, encoder) in encoders.iter().enumerate() {
                        append_field(
                            &mut line,
                            position,
                            encoder.text(row, &mut scratch)?,
                            request,
                        );
                    }
                    send_line(&mut self.wire, &mut line)?;
                }
                if self.wire.is_full() {
                    self.send_and_yield().await?;
                }
            }
            count += batch.num_rows() as u64;
        }
        if is_binary {
            self.wire.send(b'd', |out| {
                out.append(&mut header);
                out.put_i16(-1);
            });
        }
        self.wire.send(b'c', |_| {});
        Ok(count)
    }
}
