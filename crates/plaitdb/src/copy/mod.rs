//! The files that COPY reads and writes: Parquet, and CSV by PostgreSQL's rules.

mod csv_blocks;
mod csv_source;
mod export;
mod options;

pub(crate) use csv_source::CsvSource;
pub(crate) use export::export;
pub(crate) use options::FileFormat;
use plaitdb_tables::ColumnDefinition;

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
