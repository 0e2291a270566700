//! Reads the CSV file of a `batchinsert`.

use std::fmt;

use std::path::Path;
use std::str::FromStr;

use plaitdb_formats::{Input, Records, count_lines};

use crate::files::{CsvOptions, file_error};
use crate::{Error, Result, SqlState};

const FIELDS: [&str; 4] = ["row", "column", "timestamp", "value"];

/// For each of a map's parts, as they stand in the table, its position in a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FieldOrder([usize; 4]);

impl Default for FieldOrder {
    fn default() -> Self {
        Self([0, 1, 3, 2])
    }
}

impl FieldOrder {
    fn named(names: &[&str]) -> Option<Self> {
        let part = |name: &&str| match &*name.to_lowercase().replace(['_', ' ', '-'], "") {
            "row" | "rowlabel" | "rowkey" => Some(0),
            "column" | "col" | "columnlabel" | "columnkey" => Some(1),
            "timestamp" | "ts" | "time" => Some(2),
            "value" | "val" => Some(3),
            _ => None,
        };
        let parts: [usize; 4] = names
            .iter()
            .map(part)
            .collect::<Option<Vec<_>>>()?
            .try_into()
            .ok()?;
        let [row, column, time, value] =
            [0, 1, 2, 3].map(|part| parts.iter().position(|named| *named == part));
        Some(Self([row?, column?, time?, value?]))
    }
}

impl FromStr for FieldOrder {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let refusal = || {
            SqlState::INVALID_PARAMETER_VALUE.error(
                "expected row, column, value and timestamp in some order, with commas between",
            )
        };
        Self::named(&text.split(',').collect::<Vec<_>>()).ok_or_else(refusal)
    }
}

impl fmt::Display for FieldOrder {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut names = [""; 4];
        self.0
            .iter()
            .zip(FIELDS)
            .for_each(|(position, name)| names[*position] = name);
        out.write_str(&names.join(","))
    }
}

pub(super) fn csv_options() -> CsvOptions {
    // No unquoted field is a line break, so none is NULL.
    CsvOptions {
        delimiter: b',',
        quote: b'"',
        escape: b'"',
        null: "\n".to_owned(),
        header: None,
    }
}

fn bad_format(message: impl Into<String>) -> Error {
    SqlState::BAD_COPY_FILE_FORMAT.error(message)
}

/// The reader's error, or the visitor's.
struct Failure(Error);

impl From<plaitdb_formats::Error> for Failure {
    fn from(error: plaitdb_formats::Error) -> Self {
        Self(file_error(error))
    }
}

/// COPY lets a quote open anywhere, which here would swallow the lines up to the next.
fn has_stray_quote(record: &[u8]) -> bool {
    let mut unquoted = record.split(|byte| *byte == b'"').step_by(2).peekable();
    while let Some(before) = unquoted.next().filter(|_| unquoted.peek().is_some()) {
        if before.last().is_some_and(|last| *last != b',') {
            return true;
        }
    }
    false
}

/// Shows each map's labels, time and value. Returns the order of the fields, and whether a header has said it.
pub(super) fn read(
    path: &Path,
    asked: Option<FieldOrder>,
    mut visit: impl FnMut([&str; 2], i64, &str) -> Result<()>,
) -> Result<(FieldOrder, bool)> {
    let (options, mut chosen) = (csv_options(), None);
    let mut read_block = |text: &str, first_line: u64| {
        let bytes = text.as_bytes();
        let at = |offset: usize, error: Error| {
            error.in_context(format_args!(
                "{}, line {}",
                path.display(),
                first_line + count_lines(&bytes[..offset])
            ))
        };
        let (mut records, mut fields) = (Records::new(text, options.syntax()), Vec::new());
        loop {
            let offset = records.offset();
            if !records
                .read_fields(&options.null, &mut fields)
                .map_err(|error| at(offset, file_error(error)))?
            {
                return Ok(());
            }
            if has_stray_quote(&bytes[offset..records.offset().min(bytes.len())]) {
                return Err(at(
                    offset,
                    bad_format(
                        "a field that has a quote must be in quotes, with that quote doubled",
                    ),
                ));
            }
            let field = |position: usize| fields[position].as_deref().unwrap_or_default();
            if (0..fields.len()).all(|position| field(position).trim().is_empty()) {
                continue;
            }
            if fields.len() != FIELDS.len() {
                return Err(at(
                    offset,
                    bad_format(format!(
                        "expected 4 fields with commas between, and found {}",
                        fields.len()
                    )),
                ));
            }
            if chosen.is_none() {
                let header = FieldOrder::named(&[0, 1, 2, 3].map(field));
                chosen = Some((
                    asked.or(header).unwrap_or_default(),
                    asked.is_none() && header.is_some(),
                ));
                if header.is_some() {
                    continue;
                }
            }
            let order = chosen.unwrap_or_default().0;
            let [row, column, time, value] = order.0.map(field);
            let refusal = |_| {
                bad_format(format!("the timestamp \"{time}\" is not a whole number")).with_detail(
                    format!(
                        "The fields are read as {order}. A header or --columns can say otherwise."
                    ),
                )
            };
            time.trim()
                .parse()
                .map_err(refusal)
                .and_then(|time| visit([row, column], time, value))
                .map_err(|error| at(offset, error))?;
        }
    };
    let input = Input::file(path.display().to_string(), path);
    let read = input.for_each_block(options.syntax(), |text, line| {
        read_block(text, line).map_err(Failure)
    });
    read.map_err(|Failure(error)| error)?;
    Ok(chosen.unwrap_or((asked.unwrap_or_default(), false)))
}
