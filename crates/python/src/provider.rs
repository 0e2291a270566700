//! A table for the `datafusion` package, whose DataFusion is another copy than this library's.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_ffi::table_provider::FFI_TableProvider;
use futures::TryStreamExt;
use plaitdb::Error;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::datafusion::catalog::{self, TableProvider};
use plaitdb::datafusion::common::tree_node::{Transformed, TreeNode};
use plaitdb::datafusion::common::{Column, Result, Statistics};
use plaitdb::datafusion::dataframe::DataFrame;
use plaitdb::datafusion::execution::{SendableRecordBatchStream, TaskContext, TaskContextProvider};
use plaitdb::datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use plaitdb::datafusion::physical_plan::ExecutionPlan;
use plaitdb::datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use plaitdb::datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use plaitdb::datafusion::prelude::SessionContext;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::errors::Fallible;
use crate::process::Unforked;
use crate::session::Session;
use crate::waiting::OnSignal;

/// A table or view that `datafusion.SessionContext.register_table` takes.
#[pyclass(module = "plaitdb", frozen)]
pub(crate) struct Table(Unforked<Arc<Exported>>);

/// Plans and runs its scans in Plait's own session, and hands over only batches.
struct Exported {
    table: Arc<dyn TableProvider>,
    /// The foreign side holds it only weakly.
    context: Arc<SessionContext>,
    session: Arc<Session>,
}

impl Table {
    /// Call it without the GIL.
    pub(crate) fn new(session: &Arc<Session>, name: &str) -> Fallible<Self> {
        let context = session.locally("table_provider", |connection| {
            Ok(connection.session_context().clone())
        })?;
        let table = session.waiter.wait(OnSignal::Abandon, async {
            context.table_provider(name).await.map_err(Error::from)
        })?;
        let context = Arc::new(context);
        Ok(Self(Unforked::new(Arc::new(Exported {
            table,
            context,
            session: session.clone(),
        }))))
    }
}

#[pymethods]
impl Table {
    #[pyo3(signature = (session=None))]
    fn __datafusion_table_provider__<'py>(
        &self,
        py: Python<'py>,
        session: Option<&Bound<'py, PyAny>>,
    ) -> Fallible<Bound<'py, PyCapsule>> {
        let (exported, _) = (self.0.get()?, session);
        let runtime = exported.session.waiter.runtime.clone();
        let provider = FFI_TableProvider::new(
            exported.clone(),
            true,
            Some(runtime),
            &(exported.context.clone() as Arc<dyn TaskContextProvider>),
            None,
        );
        Ok(PyCapsule::new_with_value(
            py,
            provider,
            c"datafusion_table_provider",
        )?)
    }
}

impl std::fmt::Debug for Exported {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("PlaitTable")
    }
}

#[async_trait]
impl TableProvider for Exported {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        self.table.statistics().map(Statistics::to_inexact)
    }

    /// Only what means the same in both sessions: a column compared with constants.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let is_other = |part: &Expr| {
            Ok(match part {
                Expr::BinaryExpr(binary) => {
                    !binary.op.is_logic_operator() && binary.op.negate().is_none()
                }
                Expr::Literal(value, _) => value.data_type().is_floating(),
                _ => !matches!(
                    part,
                    Expr::Column(_)
                        | Expr::InList(_)
                        | Expr::Between(_)
                        | Expr::IsNull(_)
                        | Expr::IsNotNull(_)
                ),
            })
        };
        let support = |filter: &&Expr| {
            Ok(if filter.exists(is_other)? {
                TableProviderFilterPushDown::Unsupported
            } else {
                TableProviderFilterPushDown::Inexact
            })
        };
        filters.iter().map(support).collect()
    }

    async fn scan(
        &self,
        _: &dyn catalog::Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.session.check_open().map_err(Error::from)?;
        let mut rows = self.context.read_table(self.table.clone())?;
        for filter in filters {
            let unqualified = filter.clone().transform(|part| {
                Ok(match part {
                    Expr::Column(column) => {
                        Transformed::yes(Expr::Column(Column::new_unqualified(column.name)))
                    }
                    other => Transformed::no(other),
                })
            });
            rows = rows.filter(unqualified?.data)?;
        }
        let schema = projection.map_or_else(
            || Ok(self.schema()),
            |columns| self.schema().project(columns).map(Arc::new),
        )?;
        let rows = rows.select(
            schema
                .fields()
                .iter()
                .map(|field| Expr::Column(Column::new_unqualified(field.name()))),
        )?;
        let scan = Arc::new(Scan {
            schema: schema.clone(),
            rows,
        });
        Ok(Arc::new(StreamingTableExec::try_new(
            schema,
            vec![scan],
            None,
            [],
            false,
            limit,
        )?))
    }
}

#[derive(Debug)]
struct Scan {
    schema: SchemaRef,
    rows: DataFrame,
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = futures::stream::once(self.rows.clone().execute_stream()).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}
