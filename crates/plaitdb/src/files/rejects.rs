//! The file that bad rows go to, if the user asks for one.

use std::fs::File;
use std::io::{BufWriter, Write};

use plaitdb_formats::BadRow;

use super::{CsvOptions, Location, Staged, append_csv_field};
use crate::Result;

pub(super) struct Rejects {
    staged: Staged,
    out: BufWriter<File>,
}

impl Rejects {
    pub(super) fn start(location: &Location) -> Result<Self> {
        let staged = Staged::start(location)?;
        let mut rejects = Self {
            out: BufWriter::new(staged.writer()?),
            staged,
        };
        rejects
            .write(["file", "line", "column", "problem", "record"].map(Some))
            .map(|()| rejects)
    }

    fn write(&mut self, fields: [Option<&str>; 5]) -> Result<()> {
        let (options, mut line) = (
            CsvOptions {
                delimiter: b',',
                quote: b'"',
                escape: b'"',
                null: String::new(),
                header: None,
            },
            String::new(),
        );
        fields
            .into_iter()
            .enumerate()
            .for_each(|(index, field)| append_csv_field(&mut line, index, field, &options));
        writeln!(self.out, "{line}").map_err(|error| self.staged.failed(&error))
    }

    pub(super) fn add(&mut self, file: &str, BadRow { error, record }: &BadRow) -> Result<()> {
        let line = error.line().map(|line| line.to_string());
        self.write([
            Some(file),
            line.as_deref(),
            error.column(),
            Some(&error.message),
            Some(record),
        ])
    }

    pub(super) async fn publish(mut self) -> Result<()> {
        self.out
            .flush()
            .map_err(|error| self.staged.failed(&error))?;
        self.staged.publish().await
    }
}
