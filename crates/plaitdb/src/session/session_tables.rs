//! What one session adds to a database's schemas: tables registered with it, and files.
//!
//! It also tells SQL from API calls, which DataFusion sends to the same two methods of a schema.
//! `CREATE TABLE` must store its table, while `register_batch` must not. `DROP TABLE` must destroy
//! rows, while `CREATE OR REPLACE`, which drops before it has run its query, must not. The signs
//! are the calls that DataFusion makes just before.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;

use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use parking_lot::{Mutex, RwLock};
use plaitdb_tables::{PlaitTable, RelationName};

use super::Binding;
use crate::files::{provider_for, split_name};

#[derive(Debug, Default)]
pub(crate) struct SessionTables {
    registered: Mutex<BTreeMap<RelationName, Arc<dyn TableProvider>>>,
    state: OnceLock<Weak<RwLock<SessionState>>>,
    plans_analyzed: Arc<AtomicU64>,
    last_lookups: Mutex<HashMap<RelationName, Lookup>>,
}

#[derive(Debug)]
enum Lookup {
    Missing {
        plans_analyzed: u64,
    },
    Found {
        table: Weak<PlaitTable>,
        plans_analyzed: u64,
    },
    /// Found, and then asked about before any plan: the start of `CREATE OR REPLACE EXTERNAL TABLE`,
    /// which goes on exactly as `DROP TABLE` does.
    Rechecked,
    BeingReplaced,
}

impl SessionTables {
    pub(crate) fn get(&self, name: &RelationName) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().get(name).cloned()
    }

    pub(super) fn all(&self) -> BTreeMap<RelationName, Arc<dyn TableProvider>> {
        self.registered.lock().clone()
    }

    pub(crate) fn insert(&self, name: RelationName, table: Arc<dyn TableProvider>) {
        self.registered.lock().insert(name, table);
    }

    pub(crate) fn remove(&self, name: &RelationName) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().remove(name)
    }

    /// Lets queries name a file where they would name a table.
    pub(super) fn read_files_with(&self, state: Weak<RwLock<SessionState>>) {
        self.state.get_or_init(|| state);
    }

    pub(super) async fn file(
        &self,
        binding: &Binding,
        name: &str,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let Some(((path, mut options), state)) =
            split_name(name)?.zip(self.state.get().and_then(Weak::upgrade))
        else {
            return Ok(None);
        };
        options.rejects = options
            .rejects
            .map(|path| binding.file_path(&path))
            .transpose()?;
        let state = state.read().clone();
        Ok(Some(
            provider_for(&state, &[binding.file_path(path)?], &options, None)
                .await?
                .0,
        ))
    }

    pub(super) fn planning_observer(&self) -> Arc<dyn AnalyzerRule + Send + Sync> {
        Arc::new(CountPlans(self.plans_analyzed.clone()))
    }

    pub(super) fn note_missing(&self, name: RelationName) {
        let plans_analyzed = self.plans_analyzed.load(SeqCst);
        self.last_lookups
            .lock()
            .insert(name, Lookup::Missing { plans_analyzed });
    }

    pub(super) fn note_found(&self, name: RelationName, table: &Arc<PlaitTable>) {
        let mut lookups = self.last_lookups.lock();
        let lookup = match lookups.get(&name) {
            Some(Lookup::Rechecked) => Lookup::BeingReplaced,
            _ => Lookup::Found {
                table: Arc::downgrade(table),
                plans_analyzed: self.plans_analyzed.load(SeqCst),
            },
        };
        lookups.insert(name, lookup);
    }

    pub(super) fn note_existence_check(&self, name: &RelationName) {
        if let Some(lookup) = self.last_lookups.lock().get_mut(name)
            && matches!(lookup, Lookup::Found { plans_analyzed, .. } if *plans_analyzed == self.plans_analyzed.load(SeqCst))
        {
            *lookup = Lookup::Rechecked;
        }
    }

    /// `CREATE TABLE` always finds the name free, and then runs a plan for the table's rows.
    pub(super) fn is_being_created(&self, name: &RelationName) -> bool {
        matches!(self.last_lookups.lock().remove(name),
            Some(Lookup::Missing { plans_analyzed }) if plans_analyzed < self.plans_analyzed.load(SeqCst))
    }

    /// `DROP TABLE` looks the table up, asks its type, and holds it while it drops it.
    pub(super) fn is_being_dropped(&self, name: &RelationName) -> bool {
        matches!(self.last_lookups.lock().remove(name),
            Some(Lookup::Found { table, .. }) if table.upgrade().is_some_and(|table| table.type_was_asked()))
    }
}

#[derive(Debug)]
struct CountPlans(Arc<AtomicU64>);

impl AnalyzerRule for CountPlans {
    fn name(&self) -> &str {
        "plait_count_plans"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        self.0.fetch_add(1, SeqCst);
        Ok(plan)
    }
}
