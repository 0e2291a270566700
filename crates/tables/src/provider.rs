//! A stored table as a DataFusion `TableProvider`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Constraint, Constraints, Result, Statistics};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use plaitdb_functions::SqlState;

use crate::catalog::{IndexKind, TableDefinition};
use crate::index::plan_read;
use crate::maps::MapScanExec;
use crate::runs::Runs;
use crate::scan::{ScanExec, TableRead, table_statistics};
use crate::session::{self, RowLock};
use crate::write::{Change, RowSink, WriteExec};
use datafusion::logical_expr::ScalarUDF;

/// The column that statements add to a scan, after all others, to lock or change its rows.
pub const ROW_ID_COLUMN: &str = "__plait_row_id";

/// A Plait table. It is read and written in the transaction that its session has open, if any.
#[derive(Debug)]
pub struct PlaitTable {
    pub(crate) session: Arc<session::Session>,
    pub(crate) definition: Arc<TableDefinition>,
    pub(crate) lock: Option<RowLock>,
    schema: SchemaRef,
    constraints: Constraints,
    defaults: HashMap<String, Expr>,
    type_was_asked: AtomicBool,
}

impl PlaitTable {
    /// `defaults` holds the planned default of each column that has one.
    #[doc(hidden)]
    pub fn new(
        session: Arc<session::Session>,
        definition: Arc<TableDefinition>,
        defaults: HashMap<String, Expr>,
    ) -> Self {
        let keys = definition.keys().map(|key| match key.kind {
            IndexKind::PrimaryKey => Constraint::PrimaryKey(key.columns.clone()),
            _ => Constraint::Unique(key.columns.clone()),
        });
        Self {
            session,
            lock: None,
            schema: definition.schema(),
            constraints: Constraints::new_unverified(keys.collect()),
            definition,
            defaults,
            type_was_asked: AtomicBool::new(false),
        }
    }

    #[doc(hidden)]
    pub fn definition(&self) -> &Arc<TableDefinition> {
        &self.definition
    }

    /// Whether anyone has called `table_type`, as DataFusion's DROP TABLE does before it drops.
    #[doc(hidden)]
    pub fn type_was_asked(&self) -> bool {
        self.type_was_asked.load(Relaxed)
    }

    /// With a column of row ids, for a statement that will lock the rows in that way.
    pub(crate) fn with_row_ids(&self, name: &str, lock: RowLock) -> Self {
        let mut fields = self.schema.fields().to_vec();
        fields.push(Arc::new(Field::new(name, DataType::UInt64, false)));
        Self {
            schema: Arc::new(Schema::new(fields)),
            lock: Some(lock),
            ..Self::new(
                self.session.clone(),
                self.definition.clone(),
                HashMap::new(),
            )
        }
    }

    pub(crate) fn write(
        &self,
        planner: &dyn Session,
        change: Change,
        returning: Option<RowSink>,
        input: Arc<dyn ExecutionPlan>,
    ) -> Arc<dyn ExecutionPlan> {
        let runs = Runs::of_plan(&self.session, planner);
        Arc::new(WriteExec::new(
            runs,
            self.definition.clone(),
            change,
            returning,
            input,
        ))
    }
}

#[async_trait]
impl TableProvider for PlaitTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn table_type(&self) -> TableType {
        self.type_was_asked.store(true, Relaxed);
        TableType::Base
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.defaults.get(column)
    }

    fn statistics(&self) -> Option<Statistics> {
        table_statistics(self)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let cluster = self
            .session
            .tables
            .cluster()
            .filter(|_| self.definition.is_spread());
        filter_support(filters, |function| {
            cluster.is_none_or(|cluster| cluster.network().has_function(function))
        })
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (read, view) = TableRead::plan(self, session, projection, filters).await?;
        if read.table.map().is_some() && !read.table.is_spread() {
            return Ok(Arc::new(MapScanExec::new(Arc::new(read), 1, None)));
        }
        plan_read(ScanExec::new(read, session)?, view.as_ref())
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match operation {
            InsertOp::Append => Ok(self.write(session, Change::Insert, None, input)),
            InsertOp::Overwrite => Ok(self.write(session, Change::Overwrite, None, input)),
            InsertOp::Replace => {
                SqlState::FEATURE_NOT_SUPPORTED.fail("REPLACE INTO is not supported")
            }
        }
    }

    async fn truncate(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self.write(
            session,
            Change::Truncate,
            None,
            Arc::new(EmptyExec::new(self.schema())),
        ))
    }
}

/// A scan takes each filter that needs only the row, and functions that it `can_call`.
pub(crate) fn filter_support(
    filters: &[&Expr],
    can_call: impl Fn(&ScalarUDF) -> bool,
) -> Result<Vec<TableProviderFilterPushDown>> {
    let needs_more_than_the_row = |expr: &Expr| {
        Ok(expr.is_volatile_node()
            || matches!(
                expr,
                Expr::ScalarSubquery(_)
                    | Expr::InSubquery(_)
                    | Expr::Exists(_)
                    | Expr::SetComparison(_)
                    | Expr::OuterReferenceColumn(..)
            )
            || matches!(expr, Expr::ScalarFunction(call) if call.func.as_async().is_some() || !can_call(&call.func)))
    };
    let support = |filter: &&Expr| {
        Ok(match filter.exists(needs_more_than_the_row)? {
            true => TableProviderFilterPushDown::Unsupported,
            false => TableProviderFilterPushDown::Exact,
        })
    };
    filters.iter().map(support).collect()
}
