//! The fields of the classes in `plaitdb._reports`, which reach Python as dictionaries.

use pyo3::prelude::*;

#[derive(IntoPyObject)]
pub(crate) struct Imported {
    table: String,
    rows: u64,
    rejected_rows: u64,
    created_columns: Option<Vec<String>>,
    notes: Vec<String>,
}

impl From<plaitdb_client::Imported> for Imported {
    fn from(one: plaitdb_client::Imported) -> Self {
        Self {
            table: one.table,
            rows: one.rows,
            rejected_rows: one.rejected_rows,
            created_columns: one.created_columns,
            notes: one.notes,
        }
    }
}

#[derive(IntoPyObject)]
pub(crate) struct BackupReport {
    number: u64,
    taken_at: String,
    tables: usize,
    bytes: u64,
}

impl From<plaitdb_client::BackupReport> for BackupReport {
    fn from(report: plaitdb_client::BackupReport) -> Self {
        Self {
            number: report.number,
            taken_at: report.taken_at,
            tables: report.tables,
            bytes: report.bytes,
        }
    }
}
