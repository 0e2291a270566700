//! Watches and cancels a statement, wherever it runs.

use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb::Progress;

use crate::link::Link;
use crate::remote::Remote;

/// Follows its [`Connection`](crate::Connection), from any thread.
#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<Option<Watched>>>);

enum Watched {
    Local(plaitdb::Monitor),
    Remote(Box<Remote>),
}

impl Monitor {
    /// Makes the running statement fail with SQLSTATE 57014, unless it has begun to commit.
    pub fn cancel(&self) {
        match &*self.0.lock() {
            Some(Watched::Local(monitor)) => monitor.cancel(),
            Some(Watched::Remote(remote)) => remote.cancel(),
            None => {}
        }
    }

    /// `None` for a statement in another process.
    pub fn progress(&self) -> Option<Progress> {
        match &*self.0.lock() {
            Some(Watched::Local(monitor)) => Some(monitor.progress()),
            _ => None,
        }
    }

    pub(crate) fn follow(&self, link: Option<&Link>) {
        *self.0.lock() = link.map(|link| match link {
            Link::Local(local) => Watched::Local(local.connection.monitor()),
            Link::Remote(remote) => Watched::Remote(remote.clone()),
        });
    }
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Monitor").finish_non_exhaustive()
    }
}
