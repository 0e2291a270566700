//! Whether a database may still be read and written.
//!
//! After a failed sync nobody knows what the disk holds, and a second sync may report a success
//! that is false. So the first such failure stops all writes until the database is reopened.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::{Error, Result};

#[derive(Debug, Default)]
pub(crate) struct Health {
    closed: AtomicBool,
    stopped_by: OnceLock<String>,
}

impl Health {
    /// Refuses new work. Returns whether the database was open.
    pub(crate) fn close(&self) -> bool {
        !self.closed.swap(true, SeqCst)
    }

    pub(crate) fn stop(&self, cause: &Error) {
        self.stopped_by.get_or_init(|| cause.to_string());
    }

    /// Passes `outcome` on, and stops all writes if it is a failure other than being closed.
    pub(crate) fn vital<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| {
            if !matches!(error, Error::Closed) {
                self.stop(error);
            }
        })
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    /// Whether changes already made may go to disk, which closing needs too.
    pub(crate) fn check_not_stopped(&self) -> Result<()> {
        match self.stopped_by.get() {
            Some(cause) => Err(Error::WritesStopped {
                cause: cause.clone(),
            }),
            None => Ok(()),
        }
    }

    /// Whether new changes may be made.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.check_not_stopped()
    }
}
