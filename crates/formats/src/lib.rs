//! Reads files as people save them into Arrow: CSV, JSON lines and SimpleDB's heap files.
//!
//! A [`TextTable`] looks at its files to find their layout and the types of their columns, and then
//! converts them a [`Block`] at a time. It never guesses between two meanings of a value: it
//! fails, and names the option that settles it.
//!
//! This crate is for Plait's own use, and may change in any release.

mod blocks;
mod compression;
mod csv;
mod error;
mod grid;
pub mod heapfile;
mod input;
mod json;
mod options;
mod table;
mod values;

pub use blocks::{Block, Blocks, count_lines};
pub use compression::{Compression, Compressor};
pub use csv::{Records, Syntax};
pub use error::{Error, ErrorKind, Result};
pub use input::Input;
pub use options::{Format, ReadOptions, parse_sign, parse_switch};
pub use table::{
    BadRow, Cast, Converted, Effort, Request, Target, TargetColumn, TextTable, match_names,
};

/// In the metadata of a text field whose values are JSON.
pub const JSON_MARK: &str = "plait.is_json";
/// The most columns that a file may have.
const MOST_COLUMNS: usize = 4096;
