//! Lifts outer references out of a recursive query, which then runs for all outer rows at once.
//! Its work table gets a column for each parameter.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, RecursiveQuery, TableScan};

use super::domain::Domain;
use super::lift::{Lifted, Link};
use super::plans::{columns_of, named_as, project};

pub(super) fn work_table_name(scan: &TableScan) -> Option<String> {
    let table = source_as_provider(&scan.source).ok()?;
    table
        .downcast_ref::<CteWorkTable>()
        .map(|table| table.name().to_owned())
}

impl Domain<'_> {
    pub(super) fn recursive(&self, node: &RecursiveQuery) -> Result<Lifted> {
        let term = |term: &LogicalPlan| {
            let (plan, parameters) = self.bind(self.lift(term)?)?;
            let mut exprs = columns_of(term.schema());
            parameters
                .into_iter()
                .for_each(|parameter| _ = self.name(Expr::Column(parameter), &mut exprs));
            project(plan, exprs).map(Arc::new)
        };
        let first = term(&node.static_term)?;
        self.work_tables.borrow_mut().push(node.name.clone());
        let step = term(&node.recursive_term);
        self.work_tables.borrow_mut().pop();
        let query = RecursiveQuery::try_new(node.name.clone(), first, step?, node.is_distinct)?;
        with_parameters_last(LogicalPlan::RecursiveQuery(query), &node.schema)
    }

    pub(super) fn work_table(&self, scan: &TableScan) -> Result<Lifted> {
        let name = work_table_name(scan).unwrap_or_default();
        let mut fields = scan.source.schema().fields().to_vec();
        for parameter in self.parameter_fields()? {
            fields.push(Arc::new(
                parameter
                    .as_ref()
                    .clone()
                    .with_name(self.names.next())
                    .with_nullable(true),
            ));
        }
        let table = provider_as_source(Arc::new(CteWorkTable::new(
            &name,
            Arc::new(Schema::new(fields)),
        )));
        let wider = LogicalPlanBuilder::scan(scan.table_name.clone(), table, None)?.build()?;
        with_parameters_last(wider, &scan.projected_schema)
    }
}

pub(super) fn with_parameters_last(plan: LogicalPlan, own: &DFSchema) -> Result<Lifted> {
    let mut columns = plan.schema().columns();
    let link = Link::Parameters(columns.split_off(own.fields().len()));
    Lifted { plan, link }.project(named_as(columns.into_iter().map(Expr::Column), own))
}
