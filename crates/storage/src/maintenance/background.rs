//! The thread that does maintenance unasked.
//!
//! It looks at changed tables in rounds, and does a table's tasks once it has stayed the same from
//! one round to the next, or has kept it waiting too long. After a failure it tries again after
//! ever longer pauses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::agenda::Item;
use super::plan::{Effort, Plan, Work, plan};
use super::{Maintenance, checkpoint_if_due};
use crate::store::Shared;
use crate::{Result, TableId};

/// How many rounds a table's tasks wait for it to go cold.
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

/// The tables for which earlier rounds left work undone.
type Waiting = BTreeMap<TableId, History>;

#[derive(Default)]
struct History {
    changes: Option<u64>,
    rounds: u32,
    failures: u32,
    pause_rounds: u32,
}

fn run_round(shared: &Arc<Shared>, tables: BTreeSet<TableId>, mut earlier: Waiting) -> Waiting {
    let mut waiting = Waiting::new();
    for table in tables {
        let mut history = earlier.remove(&table).unwrap_or_default();
        let outcome = match history.pause_rounds.checked_sub(1) {
            Some(rest) => {
                history.pause_rounds = rest;
                Ok(true)
            }
            None => look_at(shared, table, &mut history),
        };
        if shared.agenda.ensure_running().is_err() {
            break;
        }
        if let Err(error) = &outcome {
            tracing::warn!(%error, table = table.0, "maintenance failed");
            history.failures += 1;
            history.pause_rounds = 2u32.saturating_pow(history.failures).min(MAX_PAUSE_ROUNDS);
        }
        if outcome.unwrap_or(true) {
            shared.agenda.watch(table);
            waiting.insert(table, history);
        }
    }
    waiting
}

/// Runs the tasks whose time has come. Returns whether the table needs another look.
fn look_at(shared: &Arc<Shared>, table: TableId, history: &mut History) -> Result<bool> {
    let _maintenance = shared.maintenance.lock();
    let Plan {
        tasks,
        has_more,
        changes,
    } = plan(shared, table, Effort::Routine)?;
    let has_work = has_more || !tasks.is_empty();
    let is_cold = history.changes.replace(changes) == Some(changes);
    history.rounds += 1;
    let is_overdue = history.rounds > PATIENCE_ROUNDS;
    if is_overdue {
        history.rounds = 0;
    }
    let mut outcome = Ok(has_work);
    for task in tasks {
        let is_due = match task.work {
            Work::Purge(_) => true,
            // A write during the copy would make it useless.
            Work::Shrink(_) => is_cold,
            Work::Freeze(_) | Work::Rewrite(_) => is_cold || is_overdue,
        };
        if is_due {
            checkpoint_if_due(&shared.engine);
            outcome = Maintenance::new(shared, task).finish().and(outcome);
        }
    }
    outcome
}
