//! The files that COPY reads and writes: Parquet, and CSV by PostgreSQL's rules.

mod csv_blocks;
mod csv_source;
mod export;
mod options;

pub(crate) use csv_blocks::{Blocks, bad_format, count_lines};
pub use csv_blocks::{Records, end_of_last_record};
pub(crate) use csv_source::CsvSource;
pub use export::append_csv_field;
pub(crate) use export::export;
pub use options::CsvOptions;
pub(crate) use options::FileFormat;
use plaitdb_tables::ColumnDefinition;

use crate::{Error, Result};

/// DataFusion takes a missing file for an empty table. A pattern or URL is left to it.
pub(crate) fn check_file_exists(path: &str) -> Result<()> {
    if !path.contains(['*', '?', '[']) && !path.contains("://") {
        std::fs::metadata(path)
            .map_err(|error| Error::io(format_args!("open \"{path}\""), &error))?;
    }
    Ok(())
}

/// Where each of `columns` is among a file's `names`, if the file has exactly those columns.
pub(crate) fn match_by_name(names: &[&str], columns: &[ColumnDefinition]) -> Option<Vec<usize>> {
    let find = |column: &ColumnDefinition| {
        let loosely = |name: &&str| name.trim().to_lowercase() == column.name.to_lowercase();
        names
            .iter()
            .position(|name| *name == column.name)
            .or_else(|| names.iter().position(loosely))
    };
    let order: Vec<usize> = columns.iter().map(find).collect::<Option<_>>()?;
    (0..names.len())
        .all(|index| order.contains(&index))
        .then_some(order)
        .filter(|order| order.len() == names.len())
}
