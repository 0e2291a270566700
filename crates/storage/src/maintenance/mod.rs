//! Freezes heap rows, rewrites and merges segments, and gives space back.
//!
//! No step changes what any snapshot sees, or any row's id. Each is one transaction, so a crash
//! leaves it whole or absent, and what is pending can always be told from a table's files.
//! Maintenance never waits for a transaction: where one is in the way, the step is left for later.

mod agenda;
mod background;
mod copy;
mod plan;
mod purge;
mod step;

use std::sync::Arc;

pub(crate) use agenda::Agenda;
pub(crate) use background::spawn;
pub(crate) use plan::Effort;
pub(crate) use purge::{PendingPurge, forget_replaced_heaps};
pub use step::{Maintenance, MaintenanceKind};

use crate::store::Shared;
use crate::table::records;
use crate::{Engine, Result, TableId};

/// Freezing makes work for purging, and that for merging and shrinking. A limit is needed because
/// a busy writer never stops making more.
const MAX_PASSES: usize = 6;

/// A failure is left for the next attempt, or for the next write to report.
pub(crate) fn checkpoint_if_due(engine: &Engine) {
    if engine.wants_checkpoint()
        && let Err(error) = engine.checkpoint()
    {
        tracing::warn!(%error, "a checkpoint failed");
    }
}

/// Does all that is pending, then a checkpoint. A failure does not stop the other steps, which
/// on a full disk may be the ones that make room; the first is returned.
pub(crate) fn catch_up(shared: &Arc<Shared>, table: Option<TableId>, effort: Effort) -> Result<()> {
    let _maintenance = shared.maintenance.lock();
    shared.agenda.ensure_running()?;
    let tables = match table {
        Some(table) => vec![shared.timeline.layout(table)?.table],
        None => records::table_ids(&shared.engine.system_tree())?,
    };
    let mut outcome = Ok(());
    for table in tables {
        outcome = outcome.and(catch_up_table(shared, table, effort));
    }
    outcome.and(shared.engine.checkpoint())
}

fn catch_up_table(shared: &Arc<Shared>, table: TableId, effort: Effort) -> Result<()> {
    for _ in 0..MAX_PASSES {
        let (mut outcome, mut progressed) = (Ok(()), false);
        for task in plan::plan(shared, table, effort)?.tasks {
            let done = Maintenance::new(shared, task).finish();
            outcome = outcome.and(done.map(|done| progressed |= done));
            checkpoint_if_due(&shared.engine);
        }
        if outcome.is_err() || !progressed {
            return outcome;
        }
    }
    Ok(())
}

pub(crate) fn next(shared: &Arc<Shared>) -> Result<Option<Maintenance>> {
    for table in records::table_ids(&shared.engine.system_tree())? {
        let tasks = plan::plan(shared, table, Effort::Routine)?.tasks;
        if let Some(task) = tasks.into_iter().next() {
            return Ok(Some(Maintenance::new(shared, task)));
        }
    }
    Ok(None)
}
