//! The thread that does maintenance unasked.
//!
//! It looks at changed tables in rounds, and runs a task once its rows have stayed the same from
//! one round to the next. Rows that never rest are copied in the end while writers wait, but
//! only one task a round. A task that fails is tried again after ever longer pauses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::agenda::Item;
use super::plan::{Effort, Task, plan};
use super::{Maintenance, MaintenanceKind, checkpoint_if_due};
use crate::store::Shared;
use crate::{Result, TableId};

/// How many rounds a task waits for its rows to go cold.
const PATIENCE_ROUNDS: u32 = 10;

const MAX_PAUSE_ROUNDS: u32 = 64;

pub(crate) fn spawn(shared: Arc<Shared>) -> std::io::Result<JoinHandle<()>> {
    let thread = thread::Builder::new().name("plait-maintenance".to_owned());
    thread.spawn(move || {
        let mut waiting = Waiting::new();
        while let Some(item) = shared.agenda.next(shared.options.cold_after) {
            match item {
                Item::Checkpoint => {
                    let _maintenance = shared.maintenance.lock();
                    checkpoint_if_due(&shared.engine);
                }
                Item::Tables(tables) => waiting = run_round(&shared, tables, waiting),
            }
        }
    })
}

/// The tasks that earlier rounds left undone, by table, kind and first id.
type Waiting = BTreeMap<(TableId, MaintenanceKind, u64), History>;

#[derive(Default)]
struct History {
    changes: Option<u64>,
    rounds: u32,
    failures: u32,
    pause_rounds: u32,
}

fn run_round(shared: &Arc<Shared>, tables: BTreeSet<TableId>, mut earlier: Waiting) -> Waiting {
    let mut waiting = Waiting::new();
    let mut made_writers_wait = false;
    for table in tables {
        let tasks = plan(shared, table, Effort::Routine).unwrap_or_else(|error| {
            tracing::warn!(%error, table = table.0, "maintenance could not be planned");
            Vec::new()
        });
        // Stale rows wait for snapshots to end, which nothing announces.
        let layout = shared.timeline.layout(table);
        if !tasks.is_empty() || layout.is_ok_and(|layout| !layout.stale.is_empty()) {
            shared.agenda.watch(table);
        }
        for task in tasks {
            let key = (table, task.kind, task.ids.start);
            let mut history = earlier.remove(&key).unwrap_or_default();
            let outcome = attempt(shared, task, &mut history, &mut made_writers_wait);
            if shared.writers.ensure_open().is_err() {
                return waiting;
            }
            if let Err(error) = &outcome {
                tracing::warn!(%error, table = table.0, "maintenance failed");
                history.failures += 1;
                history.pause_rounds = 2u32.saturating_pow(history.failures).min(MAX_PAUSE_ROUNDS);
            }
            if !outcome.unwrap_or(false) {
                waiting.insert(key, history);
            }
        }
    }
    waiting
}

/// Runs the task if its time has come. Returns whether it is done.
fn attempt(
    shared: &Arc<Shared>,
    task: Task,
    history: &mut History,
    made_writers_wait: &mut bool,
) -> Result<bool> {
    let cold = history.changes.replace(task.changes) == Some(task.changes);
    history.rounds = history.rounds.saturating_add(1);
    if history.pause_rounds > 0 {
        history.pause_rounds -= 1;
        return Ok(false);
    }
    let overdue = history.rounds > PATIENCE_ROUNDS && task.may_stop_writers && !*made_writers_wait;
    if !(cold || overdue || task.kind == MaintenanceKind::Purge) {
        return Ok(false);
    }
    let _maintenance = shared.maintenance.lock();
    checkpoint_if_due(&shared.engine);
    if overdue {
        *made_writers_wait = true;
        let step = Maintenance::new(shared, task);
        return step.finish_exclusively().map(|()| true);
    }
    // Earlier tasks take time, and a checkpoint may have done this one meanwhile.
    if task.kind != MaintenanceKind::Purge && !task.is_current(shared) {
        return Ok(false);
    }
    Maintenance::new(shared, task).finish()
}
