//! What a user may say about a file. Whatever is not said is detected.

use encoding_rs::Encoding;

use crate::heapfile::{Columns, Layout};
use crate::values::{DateOrder, Style};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Csv,
    Tsv,
    Json,
    Parquet,
    Arrow,
    HeapFile,
    /// A list of heap files and their columns.
    HeapCatalog,
    Sqlite,
}

impl Format {
    /// By its name, or by the extension of a file.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "simpledb" | "heapfile" => Self::HeapFile,
            "schema" | "catalog" => Self::HeapCatalog,
            "sqlite" | "sqlite3" => Self::Sqlite,
            _ => return None,
        })
    }

    /// What the first bytes of a file show.
    pub fn of_content(head: &[u8]) -> Option<Self> {
        match head {
            [b'P', b'A', b'R', b'1', 0x15 | 0, ..] => Some(Self::Parquet),
            _ if head.starts_with(b"ARROW1\0\0")
                || head.starts_with(&[0xff; 4]) && head.get(7) == Some(&0) =>
            {
                Some(Self::Arrow)
            }
            _ if head.starts_with(b"SQLite format 3\0") => Some(Self::Sqlite),
            _ => None,
        }
    }
}

/// What becomes of rows that do not look like data, such as totals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OddRows {
    Keep,
    Skip,
}

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub format: Option<Format>,
    /// Where bad rows go, in place of failing the load.
    pub rejects: Option<String>,
    pub columns: Option<Columns>,
    pub layout: Option<Layout>,
    pub(crate) delimiter: Option<u8>,
    pub(crate) quote: Option<u8>,
    pub(crate) escape: Option<u8>,
    pub(crate) null: Option<String>,
    pub(crate) header: Option<bool>,
    pub(crate) skip: Option<u64>,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) decimal: Option<Style>,
    pub(crate) odd_rows: Option<OddRows>,
    pub(crate) all_text: bool,
}

impl ReadOptions {
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let expected =
            |what: &str| Error::option(format!("the option {name} takes {what}, not \"{value}\""));
        let word = value.to_ascii_lowercase();
        match name {
            "format" => {
                let formats = "csv, tsv, json, parquet, arrow, simpledb, catalog or sqlite";
                self.format = Some(Format::named(value).ok_or_else(|| expected(formats))?);
            }
            "rejects" => self.rejects = Some(value.to_owned()),
            "columns" => self.columns = Some(value.parse()?),
            "layout" => self.layout = Some(value.parse()?),
            "delimiter" => self.delimiter = Some(parse_sign(value)?),
            "quote" => self.quote = Some(parse_sign(value)?),
            "escape" => self.escape = Some(parse_sign(value)?),
            "null" => self.null = Some(value.to_owned()),
            "header" => self.header = Some(parse_switch(name, value)?),
            "all_text" => self.all_text = parse_switch(name, value)?,
            "skip" => self.skip = Some(value.parse().map_err(|_| expected("a number of lines"))?),
            "encoding" => {
                let label = word
                    .replace("win1", "windows-1")
                    .replace("latin-", "latin")
                    .replace("utf16", "utf-16");
                let encoding = Encoding::for_label_no_replacement(label.as_bytes());
                self.encoding =
                    Some(encoding.ok_or_else(|| expected("a name such as utf-8 or windows-1252"))?);
            }
            "date_order" => {
                self.date_order = Some(match word.as_str() {
                    "dmy" => DateOrder::Dmy,
                    "mdy" => DateOrder::Mdy,
                    "ymd" => DateOrder::Ymd,
                    _ => return Err(expected("dmy, mdy or ymd")),
                });
            }
            "decimal" => {
                self.decimal = Some(match word.as_str() {
                    "." | "point" => Style::Point,
                    "," | "comma" => Style::Comma,
                    _ => return Err(expected("point or comma")),
                });
            }
            "odd_rows" => {
                self.odd_rows = Some(match word.as_str() {
                    "keep" => OddRows::Keep,
                    "skip" => OddRows::Skip,
                    _ => return Err(expected("keep or skip")),
                });
            }
            _ => {
                let known = "format, delimiter, quote, escape, null, header, skip, encoding, date_order, decimal, odd_rows, all_text, rejects, columns and layout";
                return Err(
                    Error::option(format!("option \"{name}\" is not recognized"))
                        .with_remedy(format!("the options are {known}")),
                );
            }
        }
        Ok(())
    }

    /// Whether it has an option that only CSV could follow.
    pub fn describes_csv(&self) -> bool {
        self.delimiter.or(self.quote).or(self.escape).is_some()
            || self.null.is_some()
            || self.header.is_some()
            || self.skip.is_some()
    }

    pub fn delimiter(&self) -> Option<u8> {
        self.delimiter
    }
}

/// A delimiter, quote or escape.
pub fn parse_sign(value: &str) -> Result<u8> {
    match value.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        [byte] if !matches!(byte, 0 | b'\n' | b'\r') => Ok(*byte),
        _ => Err(Error::option(
            "a delimiter, quote or escape must be one ASCII character that ends no line",
        )),
    }
}

pub fn parse_switch(name: &str, value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "" | "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(Error::option(format!(
            "the option {name} takes true or false, not \"{value}\""
        ))),
    }
}
