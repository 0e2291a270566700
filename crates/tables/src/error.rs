//! Gives storage errors their SQLSTATE.

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage as storage;

/// Turns the result of a storage call into one that SQL clients understand.
pub trait SqlResult<T> {
    fn sql(self) -> Result<T, Error>;
}

impl<T> SqlResult<T> for storage::Result<T> {
    fn sql(self) -> Result<T, Error> {
        self.map_err(sql_error)
    }
}

pub(crate) fn sql_error(error: storage::Error) -> Error {
    use storage::Error::*;
    let state = match &error {
        _ if error.is_disk_full() => SqlState::DISK_FULL,
        Io { .. } | WritesStopped { .. } => SqlState::IO_ERROR,
        Corrupt { .. } => SqlState::DATA_CORRUPTED,
        NewerFormat { .. } | NotADatabase { .. } => SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
        Locked { .. } => SqlState::OBJECT_IN_USE,
        Closed => SqlState::CONNECTION_DOES_NOT_EXIST,
        InvalidInput(_) => SqlState::INVALID_PARAMETER_VALUE,
        Limit(_) => SqlState::PROGRAM_LIMIT_EXCEEDED,
        SnapshotExpired(_) => SqlState::SNAPSHOT_TOO_OLD,
        TransactionEnded => SqlState::INVALID_CURSOR_STATE,
        Deadlock { cycle } => {
            let next = cycle.iter().cycle().skip(1);
            let waits = cycle.iter().zip(next);
            let waits: Vec<_> = waits
                .map(|(one, other)| format!("transaction {one} waits for {other}"))
                .collect();
            return SqlState::DEADLOCK_DETECTED
                .error(error.to_string())
                .with_detail(waits.join(", "));
        }
        _ => SqlState::INTERNAL_ERROR,
    };
    state.error(error.to_string())
}
