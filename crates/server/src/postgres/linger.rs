//! Keeps a thread awake between the statements of a lone, quick client.
//!
//! Waking a sleeping core takes longer than a short statement does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const LONGEST: Duration = Duration::from_micros(150);
/// A client is alone once it has had this many answers in a row.
const STREAK: u32 = 32;

#[derive(Default)]
pub(super) struct Linger {
    streak: u32,
    was_slow: bool,
}

impl Linger {
    pub(super) fn note_answer(&mut self, connection: u64, last_answered: &AtomicU64) {
        self.streak = match last_answered.swap(connection, Relaxed) == connection {
            true => self.streak.saturating_add(1),
            false => 0,
        };
    }

    /// Other tasks go on meanwhile.
    pub(super) async fn awaiting<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut started = None;
        let stay_awake = async {
            if self.streak >= STREAK {
                let started = started.insert(Instant::now());
                while !self.was_slow && started.elapsed() < LONGEST {
                    tokio::task::yield_now().await;
                }
            }
            std::future::pending().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            never = stay_awake => never,
        };
        if let Some(started) = started {
            self.was_slow = started.elapsed() > LONGEST;
        }
        outcome
    }
}
