//! Turns a query's batches into text as they arrive.

mod csv;
mod json;
mod table;

use std::io::{self, Write};

use clap::ValueEnum;
pub(crate) use csv::append_field;
use plaitdb::Result;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    /// Aligned columns
    #[default]
    Table,
    /// As `psql --csv` prints
    Csv,
    /// An array of objects for each query
    Json,
}

pub(crate) enum Printer {
    Table(table::TablePrinter),
    Csv(csv::CsvPrinter),
    Json(json::JsonPrinter),
}

impl Printer {
    pub(crate) fn new(format: Format, schema: SchemaRef) -> Self {
        match format {
            Format::Table => Self::Table(table::TablePrinter::new(&schema)),
            Format::Csv => Self::Csv(csv::CsvPrinter::new(schema)),
            Format::Json => Self::Json(json::JsonPrinter::default()),
        }
    }

    /// What to print for the next batch or, given `None`, at the end.
    pub(crate) fn text_for(&mut self, batch: Option<&RecordBatch>) -> Result<String> {
        match self {
            Self::Table(printer) => printer.text_for(batch),
            Self::Csv(printer) => printer.text_for(batch),
            Self::Json(printer) => printer.text_for(batch),
        }
    }
}

/// Spells out the control characters that could drive a terminal. Files and pipes get the exact text.
pub(crate) struct ForTerminal<W> {
    pub out: W,
    pub is_terminal: bool,
}

impl<W: Write> Write for ForTerminal<W> {
    /// Each call must bring whole characters.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_terminal {
            return self.out.write(bytes);
        }
        let lines: Vec<_> = String::from_utf8_lossy(bytes)
            .split('\n')
            .map(crate::report::printable)
            .collect();
        self.out
            .write_all(lines.join("\n").as_bytes())
            .map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
