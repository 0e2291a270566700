//! What a query wants from one table, whichever way it is then read.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result, Statistics};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{DisplayFormatType, Partitioning, PlanProperties};
use plaitdb_storage::{LockMode, TableStats, TableView};

use super::statistics::estimate;
use crate::catalog::{Blend, IndexDefinition, TableDefinition};

use crate::index::Conditions;
use crate::provider::PlaitTable;
use crate::runs::{Runs, passed_statement};
use crate::session::RowLock;
use crate::session::Statement;
use crate::spread::Profile;

#[derive(Debug)]
pub(crate) struct TableRead {
    pub(crate) runs: Arc<Runs>,
    pub(crate) table: Arc<TableDefinition>,
    /// All columns, which the filters read.
    pub(crate) table_schema: SchemaRef,
    pub(crate) projection: Vec<usize>,
    pub(crate) output: SchemaRef,
    pub(crate) filters: Vec<Arc<dyn PhysicalExpr>>,
    /// How the statement will go on to lock the rows, if it will.
    pub(crate) lock: Option<RowLock>,
    pub(crate) locks_reads: bool,
    pub(crate) stored: Arc<TableStats>,
    /// What workers have told of the table, if it is with them.
    pub(crate) profile: Option<Arc<Profile>>,
    /// Those that it may be read from.
    pub(crate) blends: Vec<Arc<Blend>>,
    may_use_indexes: bool,
}

impl TableRead {
    /// Also gives a view for estimates. The plan must not keep it: it would hold back old versions.
    pub(crate) async fn plan(
        provider: &PlaitTable,
        planner: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
    ) -> Result<(Self, Option<TableView>)> {
        let (session, named) = (&provider.session, &provider.definition);
        let (catalog, table, view, locks_reads) = match passed_statement(session, planner.config())
        {
            // A table that has changed is met here, where the statement can still start again.
            Some(statement) => {
                let view = statement
                    .waiting(|| statement.view(named, LockMode::INTENTION_SHARED))
                    .await?;
                let catalog = statement.catalog_to_read()?;
                let table = statement.version_in(&catalog, named)?.clone();
                (catalog, table, Some(view), statement.locks_reads())
            }
            None => {
                let catalog = session.catalog();
                let current = catalog
                    .table_by_id(named.id())
                    .filter(|current| current.has_shape_of(named));
                (
                    catalog.clone(),
                    current.unwrap_or(named).clone(),
                    session.estimating_view(named),
                    provider.lock.is_some(),
                )
            }
        };
        let profile = match table.is_spread() {
            true => Some(session.tables.needed_cluster()?.profile(&table).await),
            false => None,
        };
        let stored = match &profile {
            Some(profile) => profile.stats.clone(),
            None => view
                .as_ref()
                .map(|view| table.stats_in(view))
                .transpose()?
                .unwrap_or_default(),
        };
        let table_schema = provider.schema();
        let projection = projection
            .cloned()
            .unwrap_or_else(|| (0..table_schema.fields().len()).collect());
        let filter_schema = DFSchema::try_from(table_schema.clone())?;
        let filters = filters
            .iter()
            .map(|filter| planner.create_physical_expr(filter.clone(), &filter_schema));
        let settings = session.settings();
        let blends = catalog
            .blends_with(table.id())
            .filter(|_| settings.blends && settings.index_scans);
        let read = Self {
            runs: Runs::of_plan(session, planner),
            blends: blends.cloned().collect(),
            table,
            output: Arc::new(table_schema.project(&projection)?),
            table_schema,
            projection,
            filters: filters.collect::<Result<_>>()?,
            lock: provider.lock,
            locks_reads,
            stored,
            // Each worker chooses for itself.
            may_use_indexes: settings.index_scans && profile.is_none(),
            profile,
        };
        Ok((read, view))
    }

    /// Of a plan that has been optimized already, and so needs no statistics.
    pub(crate) fn decoded(
        runs: Arc<Runs>,
        table: Arc<TableDefinition>,
        table_schema: SchemaRef,
        projection: Vec<usize>,
        filters: Vec<Arc<dyn PhysicalExpr>>,
    ) -> Result<Self> {
        Ok(Self {
            runs,
            output: Arc::new(table_schema.project(&projection)?),
            table_schema,
            profile: None,
            blends: Vec::new(),
            table,
            projection,
            filters,
            lock: None,
            locks_reads: false,
            stored: Arc::default(),
            may_use_indexes: true,
        })
    }

    /// Makes a decoded read a part of a worker's `statement`. Returns the view to choose indexes by.
    pub(crate) fn join(
        &mut self,
        statement: &Statement,
        lock: Option<RowLock>,
    ) -> Result<Option<TableView>> {
        let view = statement.snapshot.table(self.table.id()).ok();
        self.stored = view
            .as_ref()
            .map(|view| self.table.stats_in(view))
            .transpose()?
            .unwrap_or_default();
        (self.lock, self.locks_reads, self.may_use_indexes) = (
            lock,
            statement.locks_reads(),
            statement.settings.index_scans,
        );
        Ok(view)
    }

    pub(crate) fn conditions(&self) -> Conditions {
        Conditions::for_table(
            &self.runs.session.tables,
            &self.table,
            &self.filters,
            &self.table_schema,
        )
    }

    /// Those that the filters and the output need, in order. The row id would be the last.
    pub(crate) fn columns(&self) -> Vec<usize> {
        let filtered = self
            .filters
            .iter()
            .flat_map(collect_columns)
            .map(|column| column.index());
        let mut columns: Vec<_> = filtered.chain(self.projection.iter().copied()).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Those that it may be read through.
    pub(crate) fn indexes<'a>(
        &'a self,
        conditions: &'a Conditions,
    ) -> impl Iterator<Item = &'a IndexDefinition> {
        conditions
            .indexes_of(&self.table)
            .filter(|_| self.may_use_indexes)
    }

    pub(crate) fn has_indexes(&self) -> bool {
        self.may_use_indexes && !self.table.indexes().is_empty()
    }

    pub(crate) fn properties(&self, partitions: usize) -> PlanProperties {
        PlanProperties::new(
            EquivalenceProperties::new(self.output.clone()),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        )
    }

    /// Of that share of the table's rows.
    pub(crate) fn statistics(&self, share: f64) -> Statistics {
        estimate(&self.stored, &self.table_schema, &self.projection, share)
    }

    /// Starts a plan node's line in EXPLAIN, and returns what separates its parts.
    pub(crate) fn describe(
        &self,
        node: &str,
        format: DisplayFormatType,
        out: &mut fmt::Formatter,
    ) -> Result<&'static str, fmt::Error> {
        let separator = match format {
            DisplayFormatType::TreeRender => "\n",
            _ => write!(out, "{node}: ").map(|()| ", ")?,
        };
        let columns: Vec<_> = self
            .output
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        write!(
            out,
            "table={}{separator}columns=[{}]",
            self.table.name(),
            columns.join(", ")
        )?;
        describe_filters(&format!("{separator}filter"), &self.filters, out).map(|()| separator)
    }
}

pub(super) fn describe_filters(
    label: &str,
    filters: &[Arc<dyn PhysicalExpr>],
    out: &mut fmt::Formatter,
) -> fmt::Result {
    let filters: Vec<_> = filters.iter().map(ToString::to_string).collect();
    if filters.is_empty() {
        Ok(())
    } else {
        write!(out, "{label}={}", filters.join(" AND "))
    }
}
