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

use crate::catalog::TableDefinition;
use crate::scan::{ScanExec, table_statistics};
use crate::tables::Tables;
use crate::write::{Change, WriteExec};

/// The column that UPDATE and DELETE add to a scan, after all others.
pub(crate) const ROW_ID_COLUMN: &str = "__plait_row_id";

/// A Plait table. Scans read the rows committed when their query starts to run.
#[derive(Debug)]
pub struct PlaitTable {
    pub(crate) tables: Arc<Tables>,
    pub(crate) definition: Arc<TableDefinition>,
    schema: SchemaRef,
    constraints: Constraints,
    defaults: HashMap<String, Expr>,
    type_was_asked: AtomicBool,
}

impl PlaitTable {
    /// `defaults` holds the planned default of each column that has one.
    #[doc(hidden)]
    pub fn new(
        tables: Arc<Tables>,
        definition: Arc<TableDefinition>,
        defaults: HashMap<String, Expr>,
    ) -> Self {
        let key = definition
            .primary_key()
            .map(|key| Constraint::PrimaryKey(key.columns.clone()));
        Self {
            tables,
            schema: definition.schema(),
            constraints: Constraints::new_unverified(key.into_iter().collect()),
            definition,
            defaults,
            type_was_asked: AtomicBool::new(false),
        }
    }

    #[doc(hidden)]
    pub fn definition(&self) -> &TableDefinition {
        &self.definition
    }

    /// Whether anyone has called `table_type`, as DataFusion's DROP TABLE does before it drops.
    #[doc(hidden)]
    pub fn type_was_asked(&self) -> bool {
        self.type_was_asked.load(Relaxed)
    }

    pub(crate) fn with_row_ids(&self) -> Self {
        let mut fields = self.schema.fields().to_vec();
        fields.push(Arc::new(Field::new(ROW_ID_COLUMN, DataType::UInt64, false)));
        Self {
            schema: Arc::new(Schema::new(fields)),
            ..Self::new(self.tables.clone(), self.definition.clone(), HashMap::new())
        }
    }

    pub(crate) fn write(
        &self,
        change: Change,
        input: Arc<dyn ExecutionPlan>,
    ) -> Arc<dyn ExecutionPlan> {
        Arc::new(WriteExec::new(
            self.tables.clone(),
            self.definition.clone(),
            change,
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
        table_statistics(self).ok()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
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
                || matches!(expr, Expr::ScalarFunction(call) if call.func.as_async().is_some()))
        };
        let support = |filter: &&Expr| {
            Ok(match filter.exists(needs_more_than_the_row)? {
                true => TableProviderFilterPushDown::Unsupported,
                false => TableProviderFilterPushDown::Exact,
            })
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(ScanExec::plan(
            self, session, projection, filters,
        )?))
    }

    async fn insert_into(
        &self,
        _session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match operation {
            InsertOp::Append => Ok(self.write(Change::Insert, input)),
            InsertOp::Overwrite => Ok(self.write(Change::Overwrite, input)),
            InsertOp::Replace => {
                SqlState::FEATURE_NOT_SUPPORTED.fail("REPLACE INTO is not supported")
            }
        }
    }

    async fn truncate(&self, _session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self.write(Change::Truncate, Arc::new(EmptyExec::new(self.schema()))))
    }
}
