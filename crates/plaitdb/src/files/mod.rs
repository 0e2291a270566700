//! Files in and out, on this machine or in an object store.

mod batches;
mod csv_text;
mod encoder;
mod export;
mod find;
mod location;
mod options;
mod reader;
mod rejects;
mod staged;
mod tables;

pub use csv_text::{CsvOptions, append_csv_field};
pub(crate) use export::export;
pub use find::Files;
pub(crate) use location::StoresFromEnvironment;
pub use location::{Location, store_error};
pub(crate) use options::ExportOptions;
use plaitdb_formats::ErrorKind;
pub use reader::{Destination, FileRows, Loading};
pub use staged::Staged;
pub(crate) use tables::{HeapFileFactory, name_with_options, provider_for, split_name};

use crate::{Error, SqlState};

/// The error of a reader, as SQL reports it.
pub fn file_error(error: plaitdb_formats::Error) -> Error {
    let sqlstate = match error.kind {
        ErrorKind::Io(kind) => Error::io("", &kind.into()).sqlstate(),
        ErrorKind::Malformed => SqlState::BAD_COPY_FILE_FORMAT,
        ErrorKind::Encoding => SqlState::CHARACTER_NOT_IN_REPERTOIRE,
        ErrorKind::Option => SqlState::INVALID_PARAMETER_VALUE,
        ErrorKind::Refused(code) => SqlState::from_code(code).unwrap_or(SqlState::DATA_EXCEPTION),
    };
    error
        .detail()
        .into_iter()
        .fold(sqlstate.error(error.message), Error::with_detail)
}
