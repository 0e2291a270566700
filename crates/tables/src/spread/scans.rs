//! Tells the optimizer where a scan's rows are, and starts the stages that it cuts.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use futures::FutureExt;
use futures::future::BoxFuture;
use plaitdb_federation::RemoteScanExec;
use plaitdb_optimizer::internal::{Placement, Received, Shards, Stage, WorkerSet, Workers};
use plaitdb_storage::LockMode;

use super::{Cluster, Network};
use crate::catalog::Distribution;
use crate::index::{Conditions, IndexPath};
use crate::runs::Runs;
use crate::scan::{ScanExec, TableRead};
use crate::session::Statement;

pub(crate) fn shards_of(read: &TableRead) -> Option<Shards> {
    let (distribution, session) = (read.table.distribution()?, &read.runs.session);
    let cluster = session.tables.cluster()?;
    let all = || cluster.owners(&read.table).collect();
    let (placement, holders) = match distribution {
        Distribution::Hashed(columns) => (
            Placement::Hashed(columns.clone()),
            holders(cluster, read, columns).unwrap_or_else(all),
        ),
        Distribution::Replicated if read.lock.is_some() => (Placement::OneCopy, all()),
        Distribution::Replicated => (
            Placement::Replicated,
            [cluster.any_worker(session.id())].into(),
        ),
        Distribution::Random | Distribution::Undecided => (Placement::Random, all()),
    };
    Some(Shards {
        placement,
        holders,
        workers: workers_of(&read.runs)?,
    })
}

pub(crate) fn workers_of(runs: &Arc<Runs>) -> Option<Arc<dyn Workers>> {
    Some(Arc::new(WorkersOfPlan {
        network: runs.session.tables.cluster()?.network.clone(),
        runs: runs.clone(),
    }))
}

/// The workers that can have matching rows, if the filters name values for all of `columns`.
fn holders(cluster: &Cluster, read: &TableRead, columns: &[usize]) -> Option<WorkerSet> {
    let conditions = Conditions::of(
        &read.filters,
        &read.table_schema,
        read.table.columns().len(),
    );
    let keys = IndexPath::keys_over(columns, &conditions)?;
    let holders: WorkerSet = keys
        .iter()
        .map(|key| cluster.worker_of_key(&read.table, columns, key))
        .collect::<Option<_>>()?;
    // With no row to find, one must still give what an aggregate makes of none.
    Some(if holders.is_empty() {
        [cluster.any_worker(0)].into()
    } else {
        holders
    })
}

#[derive(Debug)]
struct WorkersOfPlan {
    network: Arc<dyn Network>,
    runs: Arc<Runs>,
}

impl Workers for WorkersOfPlan {
    fn count(&self) -> usize {
        self.network.count()
    }

    fn can_run(&self, node: &Arc<dyn ExecutionPlan>) -> bool {
        match node.downcast_ref::<ScanExec>() {
            Some(scan) => scan.read.table.is_spread(),
            None => self.network.can_run(node),
        }
    }

    fn run(
        &self,
        stages: Vec<Stage>,
        context: Arc<TaskContext>,
    ) -> BoxFuture<'static, Result<Box<dyn Received>>> {
        let (network, statement) = (self.network.clone(), self.runs.statement(&context));
        async move {
            let statement = statement?;
            for stage in &stages {
                lock_tables(&statement, stage).await?;
                take_remote_snapshots(&statement, stage).await?;
            }
            network.run(statement, stages, context).await
        }
        .boxed()
    }
}

async fn take_remote_snapshots(statement: &Statement, stage: &Stage) -> Result<()> {
    let mut scans = Vec::new();
    stage.plan.apply(|node| {
        scans.extend(node.downcast_ref::<RemoteScanExec>().cloned());
        Ok(TreeNodeRecursion::Continue)
    })?;
    for scan in scans {
        scan.take_snapshots(statement.remote_snapshots()).await?;
    }
    Ok(())
}

/// Keeps out changes to whole tables, and refuses a plan that was made before one.
///
/// Where several workers will lock all of a table, it is locked here first. Two statements could
/// otherwise each get one worker's lock.
async fn lock_tables(statement: &Statement, stage: &Stage) -> Result<()> {
    let Some(workers) = &stage.workers else {
        return Ok(());
    };
    let (mut reads, mut may_stop_early) = (Vec::new(), false);
    stage.plan.apply(|node| {
        reads.extend(
            node.downcast_ref::<ScanExec>()
                .map(|scan| scan.read.clone()),
        );
        let is_extreme =
            |call: &Arc<AggregateFunctionExpr>| matches!(call.fun().name(), "min" | "max");
        may_stop_early |= node.fetch().is_some()
            || node
                .downcast_ref::<AggregateExec>()
                .is_some_and(|aggregate| aggregate.aggr_expr().iter().all(is_extreme));
        Ok(TreeNodeRecursion::Continue)
    })?;
    for read in reads {
        let conditions = Conditions::of(
            &read.filters,
            &read.table_schema,
            read.table.columns().len(),
        );
        let has_map_rows = read.table.map().is_some()
            && IndexPath::ranges_of(0, &conditions, &[]).is_ok_and(|rows| rows.is_some());
        let may_use_index = has_map_rows
            || read.table.indexes().iter().any(|index| {
                may_stop_early
                    || index.computed.is_some()
                    || IndexPath::new(index, &conditions).is_bounded()
            });
        let lock = || match workers.len() > 1 && !may_use_index {
            true => statement.view_of_all(&read.table, read.lock),
            false => statement.view(&read.table, LockMode::INTENTION_SHARED),
        };
        statement.waiting(lock).await?;
    }
    Ok(())
}
