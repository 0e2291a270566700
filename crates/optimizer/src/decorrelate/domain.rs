//! The distinct values that a subquery's outer references take.
//!
//! A subquery that is joined to them is computed for all outer rows at once (Neumann and Kemper,
//! "Unnesting Arbitrary Queries"). They come from a second reading of the outer query, which must
//! therefore be [`repeatable`].

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use super::Names;
use super::plans::{alias, column, filter, outer_references, project, replace, same};
use super::recursion::work_table_name;
use super::repeatable::repeatable;

/// One subquery's view of the query just outside it.
pub(super) struct Domain<'a> {
    pub(super) names: &'a Names,
    outer: &'a LogicalPlan,
    /// The subquery's value is used only for outer rows that pass this.
    guard: Option<&'a Expr>,
    /// Those of the recursive queries that are being lifted.
    pub(super) work_tables: RefCell<Vec<String>>,
    parameters: Vec<Column>,
    is_for_each_row: bool,
    repeated: OnceCell<LogicalPlan>,
}

impl<'a> Domain<'a> {
    /// With a `row_number`, outer rows that agree in all else are told apart.
    pub(super) fn new(
        outer: &'a LogicalPlan,
        guard: Option<&'a Expr>,
        mut parameters: Vec<Column>,
        row_number: Option<Column>,
        names: &'a Names,
    ) -> Self {
        let is_for_each_row = row_number.is_some();
        parameters.extend(row_number);
        Self {
            names,
            outer,
            guard,
            work_tables: RefCell::default(),
            parameters,
            is_for_each_row,
            repeated: OnceCell::new(),
        }
    }

    /// What must replace the outer query, if that now has several readers.
    pub(super) fn into_repeated(self) -> Option<LogicalPlan> {
        self.repeated.into_inner()
    }

    /// Whether it must be computed anew for each outer row.
    pub(super) fn is_drawn_anew(&self, expr: &Expr) -> bool {
        self.is_for_each_row && expr.is_volatile()
    }

    fn position(&self, expr: &Expr) -> Option<usize> {
        let Expr::OuterReferenceColumn(_, column) = expr else {
            return None;
        };
        self.parameters.iter().position(|known| known == column)
    }

    pub(super) fn is_read_by(&self, expr: &Expr) -> bool {
        (expr.exists(|part| Ok(self.position(part).is_some()))).unwrap_or(true)
    }

    pub(super) fn is_read_in(&self, plan: &LogicalPlan) -> Result<bool> {
        let used = outer_references(plan)?;
        let lifted = self.work_tables.borrow();
        let is_lifted = |node: &LogicalPlan| {
            Ok(
                matches!(node, LogicalPlan::TableScan(scan) if work_table_name(scan).is_some_and(|name| lifted.contains(&name))),
            )
        };
        Ok(used.iter().any(|column| self.parameters.contains(column))
            || (!lifted.is_empty() && plan.exists(is_lifted)?))
    }

    /// `expr`, reading the parameters from `columns`.
    pub(super) fn substitute(&self, expr: Expr, columns: &[Column]) -> Result<Expr> {
        replace(expr, |part| {
            Some(Expr::Column(columns.get(self.position(part)?)?.clone()))
        })
    }

    /// `expr` as the outer query would write it.
    pub(super) fn seen_from_outside(&self, expr: Expr) -> Result<Expr> {
        self.substitute(expr, &self.parameters)
    }

    /// That `columns` hold the parameters' values.
    pub(super) fn matches(&self, columns: &[Column]) -> Result<Vec<Expr>> {
        let outer = self
            .parameter_fields()?
            .into_iter()
            .zip(self.parameters.clone());
        let outer = outer.map(|(field, parameter)| Expr::OuterReferenceColumn(field, parameter));
        Ok(columns
            .iter()
            .zip(outer)
            .map(|(column, outer)| same(Expr::Column(column.clone()), outer))
            .collect())
    }

    pub(super) fn parameter_fields(&self) -> Result<Vec<FieldRef>> {
        let field = |parameter| {
            Ok(self
                .outer
                .schema()
                .qualified_field_from_column(parameter)?
                .1
                .clone())
        };
        self.parameters.iter().map(field).collect()
    }

    /// The distinct values, under new names.
    pub(super) fn rows(&self) -> Result<(LogicalPlan, Vec<Column>)> {
        let reads_floats =
            (self.parameter_fields()?.iter()).any(|field| field.data_type().is_floating());
        let outer = match self.repeated.get() {
            Some(outer) => outer.clone(),
            None => repeatable(self.outer, reads_floats, self.names)?,
        };
        self.repeated.get_or_init(|| outer.clone());
        let values = (self.parameters.iter())
            .map(|parameter| Expr::Column(parameter.clone()).alias(self.names.next()));
        let outer = filter(outer, self.guard.into_iter().cloned().collect())?;
        let values = project(outer, values.collect())?;
        let distinct = LogicalPlan::Distinct(Distinct::All(Arc::new(values)));
        let rows = alias(distinct, &self.names.next())?;
        let columns = rows.schema().columns();
        Ok((rows, columns))
    }

    /// Adds `value` to `exprs` under a new name.
    pub(super) fn name(&self, value: Expr, exprs: &mut Vec<Expr>) -> Column {
        let name = self.names.next();
        exprs.push(value.unalias().alias(&name));
        column(&name)
    }
}
