//! What one session adds to a database's schemas: tables registered with it, and files.
//!
//! It also tells SQL from API calls, which DataFusion sends to the same two methods of a schema.
//! `CREATE TABLE` must store its table, while `register_batch` must not. `DROP TABLE` must destroy
//! rows, while `CREATE OR REPLACE`, which drops before it has run its query, must not. The signs
//! are the calls that DataFusion makes just before.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use parking_lot::{Mutex, RwLock};
use plaitdb_tables::{PlaitTable, RelationName};

#[derive(Debug, Default)]
pub(crate) struct SessionTables {
    registered: Mutex<BTreeMap<RelationName, Arc<dyn TableProvider>>>,
    files: OnceLock<DynamicListTableFactory>,
    plans_analyzed: Arc<AtomicU64>,
    last_lookups: Mutex<HashMap<RelationName, Lookup>>,
}

#[derive(Debug)]
enum Lookup {
    Missing { plans_analyzed: u64 },
    Table(Weak<PlaitTable>),
}

impl SessionTables {
    pub(crate) fn get(&self, name: &RelationName) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().get(name).cloned()
    }

    pub(super) fn all(&self) -> BTreeMap<RelationName, Arc<dyn TableProvider>> {
        self.registered.lock().clone()
    }

    pub(super) fn insert(&self, name: RelationName, table: Arc<dyn TableProvider>) {
        self.registered.lock().insert(name, table);
    }

    pub(crate) fn remove(&self, name: &RelationName) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().remove(name)
    }

    /// Lets queries name a file where they would name a table.
    pub(super) fn read_files_with(&self, state: Weak<RwLock<SessionState>>) {
        self.files
            .get_or_init(DynamicListTableFactory::default)
            .session_store()
            .with_state(state);
    }

    pub(super) async fn file(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let is_local = !path.contains("://") && !path.contains(['*', '?', '[']);
        match self.files.get() {
            Some(files)
                if path.contains(['.', '/'])
                    && (!is_local || std::path::Path::new(path).exists()) =>
            {
                files.try_new(path).await
            }
            _ => Ok(None),
        }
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
        self.last_lookups
            .lock()
            .insert(name, Lookup::Table(Arc::downgrade(table)));
    }

    /// `CREATE TABLE` always finds the name free, and then runs a plan for the table's rows.
    pub(super) fn is_being_created(&self, name: &RelationName) -> bool {
        matches!(self.last_lookups.lock().remove(name),
            Some(Lookup::Missing { plans_analyzed }) if plans_analyzed < self.plans_analyzed.load(SeqCst))
    }

    /// `DROP TABLE` looks the table up, asks its type, and holds it while it drops it.
    pub(super) fn is_being_dropped(&self, name: &RelationName) -> bool {
        matches!(self.last_lookups.lock().remove(name),
            Some(Lookup::Table(table)) if table.upgrade().is_some_and(|table| table.type_was_asked()))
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
