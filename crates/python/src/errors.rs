//! Plait's errors as the exceptions of `plaitdb._errors`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use plaitdb::internal::panicked;
use plaitdb::{Error, SqlState};
use pyo3::prelude::*;

pub(crate) enum Fault {
    Sql(Error),
    Python(PyErr),
}

pub(crate) type Fallible<T> = Result<T, Fault>;

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Sql(error)
    }
}

impl From<PyErr> for Fault {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Fault> for PyErr {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Sql(error) => Python::attach(|py| exception(py, &error)),
            Fault::Python(error) => error,
        }
    }
}

impl From<Fault> for Error {
    /// For where only text can pass.
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Sql(error) => error,
            Fault::Python(error) => SqlState::EXTERNAL_ROUTINE_EXCEPTION.error(error.to_string()),
        }
    }
}

pub(crate) fn exception(py: Python<'_>, error: &Error) -> PyErr {
    let parts = (
        error.sqlstate().code(),
        error.message(),
        error.detail(),
        error.position(),
    );
    let made = py
        .import("plaitdb._errors")
        .and_then(|errors| errors.call_method1("for_sqlstate", parts));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

pub(crate) fn refuse<T>(sqlstate: SqlState, message: impl Into<String>) -> Fallible<T> {
    Err(sqlstate.error(message).into())
}

/// Makes a panic, which would be a bug here or in a library, an ordinary exception.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(panicked)?
}
