//! The words of a maps command.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum, value_parser};
use plaitdb::MapLayout;
use plaitdb::internal::maps::{FieldOrder, TextFilter};

#[derive(Debug, Parser)]
#[command(
    name = "plait maps DB",
    no_binary_name = true,
    after_help = "NUMBUF bounds the 8 KiB pages of the buffer pool and of sorts together."
)]
pub(super) struct Line {
    #[command(subcommand)]
    pub command: Command,
    /// Compare values as numbers
    #[arg(long, global = true)]
    pub numeric: bool,
    /// How many versions of a cell a new table keeps [default: 3]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub versions: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(super) enum Direction {
    #[value(alias = "ascending")]
    Asc,
    #[value(aliases = ["dsc", "descending"])]
    Desc,
}

#[derive(Debug, Subcommand)]
#[command(rename_all = "lower")]
pub(super) enum Command {
    /// Insert all lines of a CSV file, or none
    BatchInsert {
        file: PathBuf,
        /// The layout: 1 unordered, 2 by row, 3 by column, 4 by column and row, 5 by row and value
        #[arg(value_name = "TYPE", value_parser = parse_layout)]
        layout: MapLayout,
        table: String,
        numbuf: Option<usize>,
        /// The order of the fields [default: the header's, or row,column,value,timestamp]
        #[arg(long, value_name = "NAMES")]
        columns: Option<FieldOrder>,
    },
    /// Insert one map
    #[command(allow_negative_numbers = true)]
    MapInsert {
        row: String,
        column: String,
        value: String,
        timestamp: i64,
        #[arg(value_name = "TYPE", value_parser = parse_layout)]
        layout: MapLayout,
        table: String,
        numbuf: Option<usize>,
    },
    /// Print maps as row,column,timestamp,value. A filter is *, a value or [lo,hi]
    #[command(allow_negative_numbers = true)]
    Query {
        table: String,
        /// 1 row, column, time; 2 column, row, time; 3 row, time; 4 column, time; 5 time; 0 as rowsort has left it
        #[arg(value_parser = value_parser!(u8).range(..=5))]
        ordertype: u8,
        rowfilter: String,
        columnfilter: String,
        valuefilter: String,
        numbuf: Option<usize>,
    },
    /// Pair the rows whose newest values in a column are equal, into a new table
    RowJoin {
        table1: String,
        table2: String,
        out: String,
        column: String,
        numbuf: Option<usize>,
    },
    /// Order rows by their newest value in a column, into a new table
    RowSort {
        #[arg(value_name = "IN")]
        table: String,
        out: String,
        #[arg(ignore_case = true)]
        direction: Direction,
        column: String,
        numbuf: Option<usize>,
    },
    /// Count maps, distinct rows and distinct columns
    GetCounts {
        table: String,
        numbuf: Option<usize>,
    },
}

impl Command {
    pub(super) fn pages(&self) -> Option<usize> {
        use Command::*;
        let (BatchInsert { numbuf, .. }
        | MapInsert { numbuf, .. }
        | Query { numbuf, .. }
        | RowJoin { numbuf, .. }
        | RowSort { numbuf, .. }
        | GetCounts { numbuf, .. }) = self;
        *numbuf
    }
}

fn parse_layout(text: &str) -> Result<MapLayout, &'static str> {
    text.parse::<u8>()
        .ok()
        .and_then(|number| number.try_into().ok())
        .ok_or("expected a layout from 1 to 5")
}

pub(super) fn parse_filter(text: &str) -> Result<TextFilter, String> {
    if text == "*" {
        return Ok(None);
    }
    let Some(rest) = text.trim().strip_prefix('[') else {
        return Ok(Some([text.to_owned(), text.to_owned()]));
    };
    match rest
        .strip_suffix(']')
        .map(|ends| ends.split(',').map(str::trim).collect::<Vec<_>>())
        .as_deref()
    {
        Some([low, high]) => Ok(Some([(*low).to_owned(), (*high).to_owned()])),
        _ => Err(format!(
            "the filter {text} must be *, a value, or a range such as [lo,hi]"
        )),
    }
}

impl Line {
    pub(super) fn read(words: impl IntoIterator<Item = String>) -> Result<Self, clap::Error> {
        let mut words: Vec<String> = words.into_iter().collect();
        let name = words.iter().position(|word| {
            !word.starts_with(|first: char| first == '-' || first.is_ascii_digit())
        });
        name.into_iter()
            .for_each(|name| words[name].make_ascii_lowercase());
        // Without quotes, a range with spaces arrives in pieces.
        let is_query = name.is_some_and(|name| words[name] == "query");
        let mut whole: Vec<String> = Vec::new();
        for word in words {
            match whole
                .last_mut()
                .filter(|last| is_query && last.starts_with('[') && !last.ends_with(']'))
            {
                Some(range) => range.extend([" ", &word]),
                None => whole.push(word),
            }
        }
        Self::try_parse_from(whole)
    }
}
