//! The file that bad rows go to, if the user asks for one.

use std::fs::File;
use std::io::{BufWriter, Read, Write};

use object_store::ObjectStoreExt;
use plaitdb_formats::BadRow;

use super::{CsvOptions, Files, Location, Staged, append_csv_field, store_error};
use crate::{Error, Result, SqlState};

const COLUMNS: [&str; 5] = ["file", "line", "column", "problem", "record"];

pub(super) struct Rejects {
    staged: Staged,
    out: BufWriter<File>,
}

impl Rejects {
    pub(super) async fn start(location: &Location, files: &Files) -> Result<Self> {
        refuse_overwriting(location, files).await?;
        let staged = Staged::start(location)?;
        let mut rejects = Self {
            out: BufWriter::new(staged.writer()?),
            staged,
        };
        rejects.write(COLUMNS.map(Some)).map(|()| rejects)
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

/// Only the rejects of an earlier load may be replaced, and not while they are what is loaded.
async fn refuse_overwriting(location: &Location, files: &Files) -> Result<()> {
    let (header, mut start) = (COLUMNS.join(","), Vec::new());
    let mut is_input = files
        .inputs()
        .any(|(input, _)| input.name == location.to_string());

    match location {
        Location::Local(path) if path.is_file() => {
            File::open(path)
                .and_then(|file| file.take(header.len() as u64).read_to_end(&mut start))
                .map_err(|error| Error::io(format_args!("read \"{location}\""), &error))?;
            is_input |= files
                .inputs()
                .any(|(_, input)| input.canonicalize().ok() == path.canonicalize().ok());
        }
        Location::Local(_) => {}
        Location::Remote { store, path, .. } => {
            let read = async {
                match store.head(path).await?.size.min(header.len() as u64) {
                    0 => Ok(Vec::new()),
                    length => store.get_range(path, 0..length).await.map(Vec::from),
                }
            };
            start = match read.await {
                Err(object_store::Error::NotFound { .. }) => Vec::new(),
                read => read.map_err(|error| store_error("read", location, error))?,
            };
        }
    }
    if is_input || !(start.is_empty() || start == header.as_bytes()) {
        let message = format!("the rejected rows would overwrite \"{location}\"");
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error(message)
            .with_detail("Name a new file for them."));
    }
    Ok(())
}
