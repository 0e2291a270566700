//! Plans that read from the servers.

mod codec;
mod exec;
mod fragment;
mod joins;
mod rule;

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{conjunction, split_conjunction};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;
use plaitdb_optimizer::OptimizerOptions;
use plaitdb_optimizer::internal::Workers;

pub use exec::RemoteScanExec;
pub use rule::PushToServers;

use crate::{Pool, RemoteTable, Snapshots};
use exec::Outlook;
use fragment::Fragment;

type Plan = Arc<dyn ExecutionPlan>;

/// The database in which a plan runs.
pub trait Host: Debug + Send + Sync {
    fn pool(&self) -> &Arc<Pool>;

    /// Those of the query that runs in `context`.
    fn snapshots(&self, context: &Arc<TaskContext>) -> Result<Arc<Snapshots>>;

    /// On a coordinator, those among which the servers are divided.
    fn workers(&self) -> Option<Arc<dyn Workers>>;
}

/// Applies all `filters`: on the servers if it can, and otherwise as the rows arrive.
pub async fn plan_scan(
    table: &RemoteTable,
    host: Arc<dyn Host>,
    session: &dyn Session,
    projection: Option<&Vec<usize>>,
    filters: &[Expr],
) -> Result<Plan> {
    let (whole, pushes) = (
        Fragment::of_table(table),
        OptimizerOptions::of(session.config_options()).remote_pushdown,
    );
    let (schema, named) = (
        whole.schema.clone(),
        DFSchema::try_from(whole.schema.clone())?,
    );
    let filters = filters
        .iter()
        .map(|filter| session.create_physical_expr(unnormalize_col(filter.clone()), &named))
        .collect::<Result<Vec<_>>>()?;
    let (mut sent, mut conditions, mut kept) = (Vec::new(), Vec::new(), Vec::new());
    for filter in filters.iter().flat_map(split_conjunction) {
        match whole.translator().term(filter).filter(|_| pushes) {
            Some(condition) => {
                conditions.push(condition);
                sent.push(filter.clone());
            }
            None => kept.push(filter.clone()),
        }
    }

    let mut columns = projection
        .cloned()
        .unwrap_or_else(|| (0..schema.fields().len()).collect());
    let wanted = columns.len();
    let mut tested: Vec<_> = kept
        .iter()
        .flat_map(collect_columns)
        .map(|column| column.index())
        .filter(|column| !columns.contains(column))
        .collect();
    tested.sort_unstable();
    tested.dedup();
    columns.extend(tested);
    let mut fragment = whole.picked(&columns, Arc::new(schema.project(&columns)?));
    fragment.query.conditions = conditions;
    let outlook = Outlook {
        profile: table.profile(host.pool()).await?,
        schema,
        projection: columns,
        filters: sent,
    };
    let scan: Plan = Arc::new(RemoteScanExec::new(host, fragment, outlook, pushes));
    if kept.is_empty() {
        return Ok(scan);
    }
    let predicate = reassign_expr_columns(conjunction(kept), &scan.schema())?;
    Ok(Arc::new(
        FilterExecBuilder::new(predicate, scan)
            .apply_projection(Some((0..wanted).collect()))?
            .build()?,
    ))
}
