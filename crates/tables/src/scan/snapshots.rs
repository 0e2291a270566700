//! Gives all scans of one query the same snapshot, in any `SessionContext`.
//!
//! DataFusion has no object that stands for a query. But the scans of one plan are planned with
//! the same session and start time, and one run of a plan passes them the same `TaskContext`.

use std::sync::{Arc, Weak};

use datafusion::catalog::Session;
use datafusion::execution::TaskContext;
use parking_lot::Mutex;
use plaitdb_storage::{Snapshot, Store};

#[derive(PartialEq)]
struct PlanIdentity {
    session: String,
    started_at_nanos: Option<i64>,
}

/// Finds the [`PlanSnapshots`] of the plan that is being built.
#[derive(Default)]
pub(crate) struct QuerySnapshots {
    plans: Mutex<Vec<(PlanIdentity, Weak<PlanSnapshots>)>>,
}

impl QuerySnapshots {
    pub(super) fn for_plan(&self, session: &dyn Session) -> Arc<PlanSnapshots> {
        let started = session.execution_props().query_execution_start_time;
        let identity = PlanIdentity {
            session: session.session_id().to_owned(),
            started_at_nanos: started.and_then(|time| time.timestamp_nanos_opt()),
        };
        let mut plans = self.plans.lock();
        plans.retain(|(_, plan)| plan.strong_count() > 0);
        let known = plans
            .iter()
            .filter(|(known, _)| *known == identity)
            .find_map(|(_, plan)| plan.upgrade());
        known.unwrap_or_else(|| {
            let plan = Arc::default();
            plans.push((identity, Arc::downgrade(&plan)));
            plan
        })
    }
}

/// The snapshot of each run of one plan. Dropping the plan lets them go.
#[derive(Default)]
pub(super) struct PlanSnapshots {
    runs: Mutex<Vec<(Weak<TaskContext>, Snapshot)>>,
}

impl PlanSnapshots {
    pub(super) fn for_run(&self, run: &Arc<TaskContext>, store: &Store) -> Snapshot {
        let mut runs = self.runs.lock();
        runs.retain(|(context, _)| context.strong_count() > 0);
        if let Some((_, snapshot)) = runs
            .iter()
            .find(|(context, _)| context.as_ptr() == Arc::as_ptr(run))
        {
            return snapshot.clone();
        }
        let snapshot = store.snapshot();
        runs.push((Arc::downgrade(run), snapshot.clone()));
        snapshot
    }
}

impl std::fmt::Debug for PlanSnapshots {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("PlanSnapshots").finish_non_exhaustive()
    }
}
