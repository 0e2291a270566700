//! Lets another library's C code read and drop a result, on any thread, with or without the GIL.

use plaitdb::SqlState;
use pyo3::ffi;
use pyo3::prelude::*;

use crate::errors::{Fallible, guarded, refuse};

pub(crate) struct ForAnyCaller<I: Send>(pub Option<I>);

/// PyO3 counts its own holds of the GIL, and would not know that C code above it has let go.
#[expect(unsafe_code)]
fn without_gil<T: Send>(work: impl FnOnce() -> Fallible<T> + Send) -> Fallible<T> {
    let ended = || refuse(SqlState::ADMIN_SHUTDOWN, "the interpreter is shutting down");
    // SAFETY: it may be called at any time.
    if unsafe { ffi::Py_IsInitialized() } == 0 {
        return ended();
    }
    // SAFETY: the interpreter runs, and the state goes back on this thread, as `guarded` cannot unwind.
    let state = unsafe { ffi::PyGILState_Ensure() };
    let outcome = guarded(|| Python::try_attach(|py| py.detach(work)).unwrap_or_else(ended));
    // SAFETY: as above.
    unsafe { ffi::PyGILState_Release(state) };
    outcome
}

impl<T: Send, I: Iterator<Item = Fallible<T>> + Send> Iterator for ForAnyCaller<I> {
    type Item = Fallible<T>;

    fn next(&mut self) -> Option<Fallible<T>> {
        let items = self.0.as_mut()?;
        without_gil(|| items.next().transpose()).transpose()
    }
}

impl<I: Send> Drop for ForAnyCaller<I> {
    fn drop(&mut self) {
        let _ = without_gil(|| {
            self.0 = None;
            Ok(())
        });
    }
}
