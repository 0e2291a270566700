//! A progress bar for statements that take long, shown only on a terminal.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use plaitdb_client::Monitor;

const SHOWN_AFTER: Duration = Duration::from_millis(500);
const REDRAWN_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct ProgressDisplay {
    monitor: Monitor,
    started: Instant,
    enabled: bool,
    bar: Option<ProgressBar>,
}

impl ProgressDisplay {
    pub(crate) fn new(monitor: Monitor) -> Self {
        Self {
            monitor,
            started: Instant::now(),
            enabled: std::io::stderr().is_terminal(),
            bar: None,
        }
    }

    /// Awaits `work`, drawing meanwhile.
    pub(crate) async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            self.draw();
            if let Ok(outcome) = tokio::time::timeout(REDRAWN_EVERY, &mut work).await {
                return outcome;
            }
        }
    }

    fn draw(&mut self) {
        if !self.enabled || self.started.elapsed() < SHOWN_AFTER {
            return;
        }
        let progress = self
            .monitor
            .progress()
            .map(|progress| (progress.rows_done, progress.rows_expected));
        let (done, expected) = progress.unwrap_or_default();
        let template = match expected {
            _ if progress.is_none() => "{spinner} {elapsed}",
            0 => "{spinner} {human_pos} rows, {elapsed}",
            _ => "{spinner} [{bar:40}] {percent}%, {elapsed}",
        };
        let bar = self
            .bar
            .get_or_insert_with(|| ProgressBar::no_length().with_elapsed(self.started.elapsed()));
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        // Work remains after the last row, so the bar never fills.
        bar.set_length(expected.max(done) / 99 * 100 + 100);
        bar.set_position(done);
        bar.tick();
    }

    /// Removes the bar for good.
    pub(crate) fn hide(&mut self) {
        self.enabled = false;
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.hide();
    }
}
