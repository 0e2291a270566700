//! Waits for a statement without the GIL, waking now and then to see to Ctrl-C and to show progress.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use plaitdb::{Error, SqlState};
use plaitdb_client::Monitor;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use tokio::runtime::Handle;

use crate::errors::{Fallible, Fault, exception, guarded, refuse};

const TICK: Duration = Duration::from_millis(50);
const PROGRESS_AFTER: Duration = Duration::from_secs(1);

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

thread_local! {
    static WAKER: Waker = Arc::new(Unparker(thread::current())).into();
    /// Whether this thread runs Python code in the middle of a statement.
    static IS_CALLED_BACK: Cell<bool> = const { Cell::new(false) };
}

/// Runs Python code that a statement waits for, and which so must not wait for a statement.
pub(crate) fn call_back<T>(work: impl FnOnce(Python<'_>) -> Fallible<T>) -> Fallible<T> {
    let (was, pass) = (IS_CALLED_BACK.replace(true), crate::process::Pass::take());
    let outcome = guarded(|| {
        (pass.and_then(|_pass| Python::try_attach(work)))
            .unwrap_or_else(|| refuse(SqlState::ADMIN_SHUTDOWN, "the interpreter is shutting down"))
    });
    IS_CALLED_BACK.set(was);
    outcome
}

pub(crate) fn is_called_back() -> bool {
    IS_CALLED_BACK.get()
}

/// What passes between a connection and its Python functions, which run on any thread.
#[derive(Debug, Default)]
pub(crate) struct Alarms {
    interrupts: AtomicU64,
    raised: Mutex<Option<PyErr>>,
}

impl Alarms {
    /// Gives a check that fails once the connection has been interrupted.
    pub(crate) fn watch(&self) -> impl Fn() -> Fallible<()> {
        let before = self.interrupts.load(SeqCst);
        move || match self.interrupts.load(SeqCst) == before {
            true => Ok(()),
            false => refuse(
                SqlState::QUERY_CANCELED,
                "canceling statement due to user request",
            ),
        }
    }

    /// Keeps a function's exception, which cannot travel with the statement's error.
    pub(crate) fn error_for(&self, function: &str, fault: Fault) -> Error {
        let error = match fault {
            Fault::Sql(error) => error,
            Fault::Python(raised) => {
                let error = SqlState::EXTERNAL_ROUTINE_EXCEPTION.error(raised.to_string());
                let _earlier = self.raised.lock().replace(raised);
                error
            }
        };
        error.in_context(format_args!("function {function}"))
    }

    fn fault_for(&self, error: Error) -> Fault {
        let is_raised = error.sqlstate() == SqlState::EXTERNAL_ROUTINE_EXCEPTION;
        let Some(raised) = is_raised.then(|| self.raised.lock().take()).flatten() else {
            return error.into();
        };
        Fault::Python(Python::attach(|py| {
            match raised.is_instance_of::<PyException>(py) {
                true => {
                    let error = exception(py, &error);
                    error.set_cause(py, Some(raised));
                    error
                }
                // Such as `KeyboardInterrupt`.
                false => raised,
            }
        }))
    }
}

pub(crate) struct Waiter {
    pub runtime: Handle,
    pub monitor: Monitor,
    pub alarms: Arc<Alarms>,
    pub shows_progress: bool,
}

/// What Ctrl-C does to work.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnSignal {
    /// Cancels it and waits on, since the connection must learn how it has ended.
    Cancel,
    Abandon,
}

impl Waiter {
    pub(crate) fn interrupt(&self) {
        self.alarms.interrupts.fetch_add(1, SeqCst);
        self.monitor.cancel();
    }

    /// Call it without the GIL.
    pub(crate) fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> Fallible<MutexGuard<'a, T>> {
        self.acquire(|patience| mutex.try_lock_for(patience))
    }

    /// Call it without the GIL.
    pub(crate) fn acquire<T>(&self, attempt: impl Fn(Duration) -> Option<T>) -> Fallible<T> {
        refuse_callback()?;
        loop {
            match attempt(TICK) {
                Some(guard) => return Ok(guard),
                None => call_back(|py| Ok(py.check_signals()?))?,
            }
        }
    }

    /// Call it without the GIL. It keeps time itself, as the runtime's threads may all be busy.
    pub(crate) fn wait<T>(
        &self,
        on_signal: OnSignal,
        work: impl Future<Output = plaitdb::Result<T>>,
    ) -> Fallible<T> {
        refuse_callback()?;
        let mut work = pin!(work);
        let (mut clock, mut signal, mut bar) = (None, None, Bar(None));
        guarded(|| {
            loop {
                // `block_on` gives the work a budget, without which a query would never yield.
                let polled = WAKER.with(|waker| {
                    self.runtime
                        .block_on(async { work.as_mut().poll(&mut Context::from_waker(waker)) })
                });
                if let Poll::Ready(outcome) = polled {
                    return signal.take().map_or_else(
                        || outcome.map_err(|error| self.alarms.fault_for(error)),
                        Err,
                    );
                }
                let (started, ticked) =
                    clock.get_or_insert_with(|| (Instant::now(), Instant::now()));
                thread::park_timeout(TICK.saturating_sub(ticked.elapsed()));
                if ticked.elapsed() < TICK {
                    continue;
                }
                *ticked = Instant::now();
                let looked = call_back(|py| {
                    py.check_signals()?;
                    if self.shows_progress && started.elapsed() > PROGRESS_AFTER {
                        bar.draw(py, &self.monitor, started.elapsed())?;
                    }
                    Ok(())
                });
                match (looked, signal.is_some()) {
                    // A second Ctrl-C gives up on a server that does not answer.
                    (Err(fault), was_signalled)
                        if was_signalled || on_signal == OnSignal::Abandon =>
                    {
                        self.alarms.interrupts.fetch_add(1, SeqCst);
                        return Err(fault);
                    }
                    (looked, _) => signal = signal.take().or(looked.err()),
                }
                if signal.is_some() {
                    self.interrupt();
                }
            }
        })
    }
}

fn refuse_callback() -> Fallible<()> {
    match is_called_back() {
        true => refuse(
            SqlState::PROHIBITED_SQL_STATEMENT_ATTEMPTED,
            "code that runs in the middle of a statement cannot use a connection",
        ),
        false => Ok(()),
    }
}

struct Bar(Option<Py<PyAny>>);

impl Bar {
    fn draw(&mut self, py: Python<'_>, monitor: &Monitor, elapsed: Duration) -> PyResult<()> {
        let bar = match self.0.take() {
            Some(bar) => bar,
            None => py
                .import("plaitdb._progress")?
                .call_method0("Bar")?
                .unbind(),
        };
        let progress = monitor.progress().unwrap_or_default();
        let figures = (
            progress.rows_done,
            progress.rows_expected,
            elapsed.as_secs_f64(),
        );
        self.0
            .insert(bar)
            .call_method1(py, "draw", figures)
            .map(drop)
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        if let Some(bar) = self.0.take() {
            let _ = call_back(|py| Ok(bar.call_method0(py, "clear").map(drop)?));
        }
    }
}
