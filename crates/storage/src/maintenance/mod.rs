//! Freezes cold heap rows, rewrites and merges segments, and gives space back.
//!
//! No step changes what any snapshot sees, or any row's id. Each is one transaction, so a crash
//! leaves it whole or absent, and what is pending can always be told from a table's layout.

mod agenda;
mod background;
mod plan;
mod step;

use std::ops::ControlFlow;
use std::sync::Arc;

pub(crate) use agenda::Agenda;
pub(crate) use background::spawn;
pub(crate) use plan::Effort;
pub use step::{Maintenance, MaintenanceKind};

use crate::store::Shared;
use crate::table::records;
use crate::{Engine, Error, IndexBuilder, Result, TableId, Transaction, TreeId};

/// Freezing makes work for merging and purging, and purging for shrinking. A limit is needed
/// because a busy writer never stops making more.
const MAX_PASSES: usize = 4;

/// Roughly what an index entry takes in its page, beyond its key.
const INDEX_ENTRY_OVERHEAD_BYTES: u64 = 8;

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
    let system = shared.engine.system_tree();
    let turn = shared.writers.wait()?;
    let tables = match table {
        Some(table) => vec![shared.timeline.layout(table)?.table],
        None => records::table_ids(&system)?,
    };
    let indexes = match (table, effort) {
        (None, Effort::Thorough) => records::index_ids(&system)?,
        _ => Vec::new(),
    };
    drop(turn);

    let mut outcome = Ok(());
    for table in tables {
        outcome = outcome.and(catch_up_table(shared, table, effort));
    }
    for index in indexes {
        match shrink_index(shared, index) {
            // It has been dropped meanwhile.
            Err(Error::InvalidInput(_)) => {}
            shrunk => outcome = outcome.and(shrunk),
        }
    }
    outcome.and(shared.engine.checkpoint())
}

fn catch_up_table(shared: &Arc<Shared>, table: TableId, effort: Effort) -> Result<()> {
    let mut outcome = Ok(());
    for _ in 0..MAX_PASSES {
        let tasks = plan::plan(shared, table, effort)?;
        if tasks.is_empty() || outcome.is_err() {
            break;
        }
        for task in tasks {
            let step = || Maintenance::new(shared, task.clone());
            outcome = outcome.and(step().finish().and_then(|done| match done {
                true => Ok(()),
                false => step().finish_exclusively(),
            }));
            checkpoint_if_due(&shared.engine);
        }
    }
    outcome
}

pub(crate) fn next(shared: &Arc<Shared>) -> Result<Option<Maintenance>> {
    for table in records::table_ids(&shared.engine.system_tree())? {
        if let Some(task) = plan::plan(shared, table, Effort::Routine)?
            .into_iter()
            .next()
        {
            return Ok(Some(Maintenance::new(shared, task)));
        }
    }
    Ok(None)
}

/// Rebuilds an index if most of its file is unused. Indexes have no versions, so writers wait.
pub(crate) fn shrink_index(shared: &Arc<Shared>, index: TreeId) -> Result<()> {
    let mut transaction = Transaction::begin(shared, shared.writers.wait()?)?;
    let file_bytes = records::load_index(&shared.engine, index)?.file_bytes()?;
    // Half-empty pages are not on the free list, so only counting finds them.
    let mut unused_bytes = file_bytes;
    let is_worthwhile =
        |unused_bytes| Effort::Thorough.is_worth_shrinking(file_bytes, unused_bytes);
    transaction.index_scan(index, &mut |key, _| {
        unused_bytes = unused_bytes.saturating_sub(key.len() as u64 + INDEX_ENTRY_OVERHEAD_BYTES);
        match is_worthwhile(unused_bytes) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    })?;
    if !is_worthwhile(unused_bytes) {
        return Ok(());
    }
    let mut rebuilt = IndexBuilder::new(&shared.engine)?;
    let mut outcome = Ok(());
    transaction.index_scan(index, &mut |key, row| {
        outcome = rebuilt.push(key, row);
        match outcome {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        }
    })?;
    outcome?;
    transaction.replace_index(index, rebuilt)?;
    transaction.commit()
}
