//! A table of attached servers as a DataFusion `TableProvider`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use plaitdb_federation::{Host, Pool, Snapshots, plan_scan};
use plaitdb_optimizer::internal::Workers;

use crate::catalog::RemoteDefinition;
use crate::provider::filter_support;
use crate::runs::Runs;
use crate::session;
use crate::spread::workers_of;

#[derive(Debug)]
pub struct AttachedTable {
    session: Arc<session::Session>,
    pub definition: Arc<RemoteDefinition>,
}

impl AttachedTable {
    pub fn new(session: Arc<session::Session>, definition: Arc<RemoteDefinition>) -> Self {
        Self {
            session,
            definition,
        }
    }
}

#[async_trait]
impl TableProvider for AttachedTable {
    fn schema(&self) -> SchemaRef {
        self.definition.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        filter_support(filters, |_| true)
    }

    async fn scan(
        &self,
        planner: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let host = Arc::new(PlanHost(Runs::of_plan(&self.session, planner)));
        plan_scan(&self.definition.table, host, planner, projection, filters).await
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(self.definition.name.is_read_only().into())
    }
}

#[derive(Debug)]
pub(crate) struct PlanHost(pub Arc<Runs>);

impl Host for PlanHost {
    fn pool(&self) -> &Arc<Pool> {
        &self.0.session.tables.remote
    }

    fn snapshots(&self, context: &Arc<TaskContext>) -> Result<Arc<Snapshots>> {
        Ok(self.0.statement(context)?.remote_snapshots().clone())
    }

    fn workers(&self) -> Option<Arc<dyn Workers>> {
        workers_of(&self.0)
    }
}
