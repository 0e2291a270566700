//! Keeps one statement from taking all of a server's connections.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

const SCANS_AT_ONCE: usize = 8;
/// The scans under way may be waiting for one that is not, so the first in line then starts anyway.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) type Turn = Option<OwnedSemaphorePermit>;

pub(super) struct Turns {
    line: Mutex<()>,
    places: Arc<Semaphore>,
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            line: Mutex::new(()),
            places: Arc::new(Semaphore::new(SCANS_AT_ONCE)),
        }
    }
}

impl Turns {
    pub(super) async fn take(&self) -> Turn {
        let _first = self.line.lock().await;
        tokio::time::timeout(PATIENCE, self.places.clone().acquire_owned())
            .await
            .ok()?
            .ok()
    }
}
