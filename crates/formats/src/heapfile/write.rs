//! Makes a heap file from lines of text, as SimpleDB's own converter does.

use std::io::{self, Write};

use super::{Columns, FieldType, Geometry, Layout, STRING_BYTES};
use crate::error::shown;
use crate::{Error, Input, Result};

struct Pages<W> {
    out: W,
    geometry: Geometry,
    page: Vec<u8>,
    tuples: usize,
}

impl<W: Write> Pages<W> {
    fn flush(&mut self) -> io::Result<()> {
        self.out.write_all(&self.page).map(|()| self.page.fill(0))
    }

    fn push(&mut self, tuple: &[u8]) -> io::Result<()> {
        let slot = self.tuples % self.geometry.slots;
        if slot == 0 && self.tuples > 0 {
            self.flush()?;
        }
        let (byte, bit) = self.geometry.flag(slot);
        self.page[byte] |= bit;
        self.page[self.geometry.tuple(slot)].copy_from_slice(tuple);
        self.tuples += 1;
        Ok(())
    }
}

fn encode(text: &str, kind: FieldType, tuple: &mut Vec<u8>) -> Result<()> {
    match kind {
        FieldType::Int => {
            let value: i32 = text.parse().map_err(|_| {
                Error::malformed(format!("{} is not an integer of 32 bits", shown(text)))
            })?;
            tuple.extend(value.to_be_bytes());
        }
        FieldType::String if text.len() > STRING_BYTES => {
            return Err(Error::malformed(format!(
                "{} is longer than the {STRING_BYTES} bytes of a string",
                shown(text)
            )));
        }
        FieldType::String => {
            tuple.extend((text.len() as u32).to_be_bytes());
            tuple.extend(text.bytes().chain(std::iter::repeat(0)).take(STRING_BYTES));
        }
    }
    Ok(())
}

/// Each line is a tuple, with blanks around a field dropped. Returns the number of tuples.
pub fn convert(
    text: &Input,
    columns: &Columns,
    layout: Layout,
    delimiter: Option<u8>,
    out: impl Write,
) -> Result<usize> {
    let (geometry, width) = (Geometry::new(layout, columns), columns.fields.len());
    let mut pages = Pages {
        out,
        geometry,
        page: vec![0; geometry.page_bytes],
        tuples: 0,
    };
    let (failed, mut delimiter, mut tuple) = (
        |error| Error::io("write the heap file", &error),
        delimiter.map(char::from),
        Vec::new(),
    );
    let mut add = |line: &str| {
        let splits_well = |sign: &char| line.split(*sign).count() == width;
        let sign = *delimiter.get_or_insert_with(|| {
            ['|', '\t', ',', ';']
                .into_iter()
                .find(splits_well)
                .filter(|_| width > 1)
                .unwrap_or(',')
        });
        let fields: Vec<&str> = line.split(sign).map(str::trim).collect();
        if fields.len() != width {
            return Err(Error::malformed(format!(
                "expected {width} fields, found {}",
                fields.len()
            )));
        }
        tuple.clear();
        for (field, (name, kind)) in fields.iter().zip(&columns.fields) {
            encode(field, *kind, &mut tuple).map_err(|error| error.in_column(name))?;
        }
        pages.push(&tuple).map_err(failed)
    };
    text.for_each_line(|line, number| match line.trim().is_empty() {
        true => Ok(()),
        false => add(line).map_err(|error| error.at_line(number)),
    })
    .map_err(|error| error.in_file(&text.name))?;
    pages.flush().map_err(failed)?;
    Ok(pages.tuples)
}
