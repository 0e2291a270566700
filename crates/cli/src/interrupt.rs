//! Ctrl-C: cancels the running statement. Between the statements of a script it ends the process,
//! which loses nothing.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use plaitdb::Error;
use plaitdb_client::Monitor;

/// What a shell reports for a command that SIGINT ended.
const INTERRUPTED_STATUS: i32 = 130;

#[derive(Default)]
struct State {
    running: Option<Monitor>,
    interactive: bool,
    pressed: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Interrupts(Arc<Mutex<State>>);

impl Interrupts {
    /// Listens on a thread of its own, since a statement may keep all others busy.
    pub(crate) fn listen() -> Result<Self, Error> {
        let failed = |error| Error::io("listen for Ctrl-C", &error);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()
            .map_err(failed)?;
        let interrupts = Self::default();
        let listener = interrupts.clone();
        let listen = move || {
            runtime.block_on(async {
                while tokio::signal::ctrl_c().await.is_ok() {
                    listener.on_press();
                }
            });
        };
        std::thread::Builder::new()
            .name("interrupts".to_owned())
            .spawn(listen)
            .map_err(failed)?;
        Ok(interrupts)
    }

    fn on_press(&self) {
        let mut state = self.state();
        state.pressed = true;
        match &state.running {
            Some(statement) => statement.cancel(),
            None if state.interactive => {}
            None => std::process::exit(INTERRUPTED_STATUS),
        }
    }

    pub(crate) fn set_interactive(&self) {
        self.state().interactive = true;
    }

    pub(crate) fn set_running(&self, statement: Option<Monitor>) {
        self.state().running = statement;
    }

    /// Whether Ctrl-C was pressed since the last call. It may have come too late to cancel.
    pub(crate) fn take_pressed(&self) -> bool {
        std::mem::take(&mut self.state().pressed)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
