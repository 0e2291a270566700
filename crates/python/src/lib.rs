//! The native part of the `plaitdb` Python package: what must be fast, or must hold Rust's objects.
//!
//! Nothing here waits for a lock or a statement while it holds the GIL, since the threads that it
//! would wait for may need the GIL to run a Python function or to free a frame.

mod aggregate;
mod arrow_stream;
mod connection;
mod cursor;
mod errors;
mod foreign;
mod frames;
mod function;
mod memory;
mod placeholders;
mod process;
mod provider;
mod reports;
mod results;
mod session;
mod to_python;
mod to_sql;
mod waiting;

use std::ffi::OsString;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `plait` command, and returns its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| plaitdb_cli::run(arguments))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        arrow_stream::Rows, connection::Connection, cursor::Cursor, memory::SharedMemory,
        process::disown_after_fork, process::end_callbacks, provider::Table, run_command,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
