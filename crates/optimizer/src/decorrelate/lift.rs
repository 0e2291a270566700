//! Rewrites a subquery so that it reads nothing of the outer query.
//!
//! Conditions on outer references are lifted out for as long as that is possible. An operator that
//! works on whole sets of rows then works within each value of the columns that they equate. Any
//! other use of an outer reference needs the [`Domain`].

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, JoinType, Result, TableReference, not_impl_err};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, Limit, LogicalPlan, Operator, SortExpr,
    SubqueryAlias, Unnest, Window, binary_expr, lit,
};

use super::domain::Domain;
use super::plans::{
    columns_of, filter, is_within, join, named_as, project, replace, union, values_as_union,
};
use super::recursion::{with_parameters_last, work_table_name};
use crate::share::is_marked_once;

/// The rows of a subquery for all outer rows. Its own columns keep their names.
pub(super) struct Lifted {
    pub(super) plan: LogicalPlan,
    pub(super) link: Link,
}

/// Says which rows belong to an outer row.
pub(super) enum Link {
    /// Those that pass. The conditions read only outer references and added columns.
    Conditions(Vec<Expr>),
    /// Those that hold the outer row's value of each parameter in these columns.
    Parameters(Vec<Column>),
}

impl Link {
    pub(super) fn columns(&self) -> Vec<Column> {
        match self {
            Self::Parameters(columns) => columns.clone(),
            Self::Conditions(conditions) => {
                let mut all: Vec<_> = conditions.iter().flat_map(Expr::column_refs).collect();
                all.sort();
                all.dedup();
                all.into_iter().cloned().collect()
            }
        }
    }

    fn requalified(self, alias: &SubqueryAlias) -> Result<Self> {
        let rename = |old: &Column| Column::new(Some(alias.alias.clone()), &old.name);
        Ok(match self {
            Self::Parameters(columns) => Self::Parameters(columns.iter().map(rename).collect()),
            Self::Conditions(conditions) => Self::Conditions(
                (conditions.into_iter())
                    .map(|all| replace(all, |part| Some(Expr::Column(rename(part.try_as_col()?)))))
                    .collect::<Result<_>>()?,
            ),
        })
    }
}

impl Lifted {
    /// Keeps `exprs` and the link's columns.
    pub(super) fn project(self, mut exprs: Vec<Expr>) -> Result<Self> {
        exprs.extend(self.link.columns().into_iter().map(Expr::Column));
        let plan = project(self.plan, exprs)?;
        Ok(Self { plan, ..self })
    }

    pub(super) fn alias(self, name: impl Into<TableReference>) -> Result<Self> {
        let alias = SubqueryAlias::try_new(Arc::new(self.plan), name)?;
        Ok(Self {
            link: self.link.requalified(&alias)?,
            plan: LogicalPlan::SubqueryAlias(alias),
        })
    }
}

impl Domain<'_> {
    pub(super) fn lift(&self, plan: &LogicalPlan) -> Result<Lifted> {
        if !self.is_read_in(plan)? {
            return Ok(Lifted {
                plan: plan.clone(),
                link: Link::Conditions(Vec::new()),
            });
        }
        match plan {
            LogicalPlan::Filter(node) => {
                let conditions = split_conjunction_owned(node.predicate.clone());
                self.filter(self.lift(&node.input)?, conditions)
            }
            LogicalPlan::Projection(node) => {
                let (rows, values) = self.evaluate(self.lift(&node.input)?, node.expr.clone())?;
                rows.project(named_as(values, &node.schema))
            }
            _ if is_marked_once(plan) => not_impl_err!(
                "a subquery of this shape over rows that may differ between runs, within another correlated subquery"
            ),
            LogicalPlan::SubqueryAlias(node) => (self.lift(&node.input)?)
                .project(columns_of(node.input.schema()))?
                .alias(node.alias.clone()),
            LogicalPlan::Subquery(node) => self.lift(&node.subquery),
            LogicalPlan::Sort(node) => match node.fetch {
                Some(rows) => {
                    let fetch = Some(lit(rows as i64));
                    self.ranked(&node.input, Vec::new(), &node.expr, None, fetch)
                }
                None => self.lift(&node.input),
            },
            LogicalPlan::Limit(node) => self.limit(node),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let rows = (self.keyed(self.lift(input)?)?).project(columns_of(input.schema()))?;
                let plan = LogicalPlan::Distinct(Distinct::All(Arc::new(rows.plan)));
                Ok(Lifted { plan, ..rows })
            }
            LogicalPlan::Distinct(Distinct::On(node)) => {
                let (keys, order) = (node.on_expr.clone(), node.sort_expr.as_deref());
                let first = Some(lit(1i64));
                let rows = self.ranked(&node.input, keys, order.unwrap_or(&[]), None, first)?;
                let (rows, values) = self.evaluate(rows, node.select_expr.clone())?;
                rows.project(named_as(values, &node.schema))
            }
            LogicalPlan::Window(node) => {
                let named =
                    |call: &Expr| call.clone().unalias().alias(call.schema_name().to_string());
                let calls = node.window_expr.iter().map(named).collect();
                self.window(self.lift(&node.input)?, calls)
            }
            LogicalPlan::Aggregate(node) => self.aggregate(node),
            LogicalPlan::Join(node) => self.join(node),
            LogicalPlan::Union(node) => self.union(&node.inputs, &node.schema),
            LogicalPlan::Values(node) => self.lift(&values_as_union(node, Ok)?),
            LogicalPlan::Unnest(node) => {
                let rows = self.lift(&node.input)?;
                let (columns, options) = (node.exec_columns.clone(), node.options.clone());
                let unnest = Unnest::try_new(Arc::new(rows.plan), columns, options)?;
                let plan = LogicalPlan::Unnest(unnest);
                Ok(Lifted { plan, ..rows })
            }
            LogicalPlan::RecursiveQuery(node) => self.recursive(node),
            LogicalPlan::TableScan(scan) if work_table_name(scan).is_some() => {
                self.work_table(scan)
            }
            other => not_impl_err!("an outer reference beneath {}", other.display()),
        }
    }

    pub(super) fn conditions(&self, link: Link) -> Result<Vec<Expr>> {
        match link {
            Link::Conditions(conditions) => Ok(conditions),
            Link::Parameters(columns) => self.matches(&columns),
        }
    }

    pub(super) fn substitute_all(&self, exprs: Vec<Expr>, columns: &[Column]) -> Result<Vec<Expr>> {
        (exprs.into_iter())
            .map(|expr| self.substitute(expr, columns))
            .collect()
    }

    /// Gives each row the values of all parameters.
    pub(super) fn bind(&self, rows: Lifted) -> Result<(LogicalPlan, Vec<Column>)> {
        match rows.link {
            Link::Parameters(columns) => Ok((rows.plan, columns)),
            Link::Conditions(conditions) => {
                let (domain, columns) = self.rows()?;
                let conditions = self.substitute_all(conditions, &columns)?;
                Ok((
                    join(rows.plan, domain, JoinType::Inner, conditions)?,
                    columns,
                ))
            }
        }
    }

    fn bound(&self, rows: Lifted) -> Result<Lifted> {
        let (plan, columns) = self.bind(rows)?;
        let link = Link::Parameters(columns);
        Ok(Lifted { plan, link })
    }

    /// Rows that `exprs` can be computed on, and the expressions to use there.
    pub(super) fn evaluate(&self, rows: Lifted, exprs: Vec<Expr>) -> Result<(Lifted, Vec<Expr>)> {
        if !(exprs.iter()).any(|expr| self.is_read_by(expr) || self.is_drawn_anew(expr)) {
            return Ok((rows, exprs));
        }
        let rows = self.bound(rows)?;
        let exprs = self.substitute_all(exprs, &rows.link.columns())?;
        Ok((rows, exprs))
    }

    /// Makes an outer row's rows those with one value of the link's columns.
    pub(super) fn keyed(&self, rows: Lifted) -> Result<Lifted> {
        let picks_one_value = |condition: &Expr| {
            !condition.any_column_refs()
                || matches!(condition, Expr::BinaryExpr(BinaryExpr { left, op, right })
                    if is_equality(*op)
                        && matches!(**left, Expr::Column(_))
                        && !right.any_column_refs()
                        && compare_exactly(left, right, rows.plan.schema()))
        };
        match &rows.link {
            Link::Conditions(all) if !all.iter().all(picks_one_value) => self.bound(rows),
            _ => Ok(rows),
        }
    }

    pub(super) fn filter(&self, rows: Lifted, conditions: Vec<Expr>) -> Result<Lifted> {
        let (drawn, conditions): (Vec<_>, Vec<_>) =
            (conditions.into_iter()).partition(|condition| self.is_drawn_anew(condition));
        if let Some(drawn) = conjunction(drawn) {
            // As a column, it cannot be pushed beneath the join that gives each outer row its own.
            let (rows, mut drawn) = self.evaluate(self.filter(rows, conditions)?, vec![drawn])?;
            let mut exprs = columns_of(rows.plan.schema());
            let passes = Expr::Column(self.name(drawn.remove(0), &mut exprs));
            let plan = filter(project(rows.plan, exprs)?, vec![passes])?;
            return Ok(Lifted { plan, ..rows });
        }
        let Link::Conditions(mut lifted) = rows.link else {
            let (rows, conditions) = self.evaluate(rows, conditions)?;
            let plan = filter(rows.plan, conditions)?;
            return Ok(Lifted { plan, ..rows });
        };
        let (outer, inner): (Vec<_>, Vec<_>) =
            (conditions.into_iter()).partition(|condition| self.is_read_by(condition));
        let mut exposed = columns_of(rows.plan.schema());
        for condition in outer {
            lifted.push(self.expose(condition, &mut exposed)?);
        }
        Ok(Lifted {
            plan: project(filter(rows.plan, inner)?, exposed)?,
            link: Link::Conditions(lifted),
        })
    }

    /// `condition`, reading columns that are added to `exposed`. An equality gets its inner side
    /// on the left, as one column.
    fn expose(&self, condition: Expr, exposed: &mut Vec<Expr>) -> Result<Expr> {
        if let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &condition
            && is_equality(*op)
        {
            for (inner, outer) in [(left, right), (right, left)] {
                if inner.any_column_refs() && !self.is_read_by(inner) && !outer.any_column_refs() {
                    let key = Expr::Column(self.name(inner.as_ref().clone(), exposed));
                    return Ok(binary_expr(key, *op, outer.as_ref().clone()));
                }
            }
        }
        replace(condition, |part| {
            part.try_as_col()?;
            Some(Expr::Column(self.name(part.clone(), exposed)))
        })
    }

    fn window(&self, rows: Lifted, calls: Vec<Expr>) -> Result<Lifted> {
        let (rows, calls) = self.evaluate(rows, calls)?;
        let rows = self.keyed(rows)?;
        let keys = rows.link.columns();
        let within_keys = |call| {
            replace(call, |part| {
                let Expr::WindowFunction(mut function) = part.clone() else {
                    return None;
                };
                let keys = keys.iter().cloned().map(Expr::Column);
                function.params.partition_by.splice(0..0, keys);
                Some(Expr::WindowFunction(function))
            })
        };
        let calls = calls.into_iter().map(within_keys).collect::<Result<_>>()?;
        let plan = LogicalPlan::Window(Window::try_new(calls, Arc::new(rows.plan))?);
        Ok(Lifted { plan, ..rows })
    }

    fn limit(&self, limit: &Limit) -> Result<Lifted> {
        let (skip, fetch) = (
            limit.skip.as_deref().cloned(),
            limit.fetch.as_deref().cloned(),
        );
        match limit.input.as_ref() {
            // The sort may read columns that the projection drops.
            LogicalPlan::Projection(output) => {
                let rows = self.limit(&Limit {
                    input: output.input.clone(),
                    ..limit.clone()
                })?;
                let (rows, values) = self.evaluate(rows, output.expr.clone())?;
                rows.project(named_as(values, &output.schema))
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                self.ranked(&sort.input, Vec::new(), &sort.expr, skip, fetch)
            }
            input => self.ranked(input, Vec::new(), &[], skip, fetch),
        }
    }

    /// Within each value of `keys`, the `fetch` rows that follow the first `skip`.
    fn ranked(
        &self,
        input: &LogicalPlan,
        keys: Vec<Expr>,
        order: &[SortExpr],
        skip: Option<Expr>,
        fetch: Option<Expr>,
    ) -> Result<Lifted> {
        // DataFusion cannot always tell that rows which it has sorted by an expression are so sorted.
        let sorted_by = order.iter().map(|key| key.expr.clone());
        let (rows, values) = self.evaluate(
            self.lift(input)?,
            keys.iter().cloned().chain(sorted_by).collect(),
        )?;
        let mut exprs = columns_of(input.schema());
        let mut values: Vec<_> = values
            .into_iter()
            .map(|value| Expr::Column(self.name(value, &mut exprs)))
            .collect();
        let order = values
            .split_off(keys.len())
            .into_iter()
            .zip(order)
            .map(|(value, key)| key.with_expr(value));
        let mut numbering = WindowFunction::new(row_number_udwf(), Vec::new());
        (numbering.params.partition_by, numbering.params.order_by) = (values, order.collect());
        let name = self.names.next();
        let rows = self.window(
            rows.project(exprs)?,
            vec![Expr::from(numbering).alias(&name)],
        )?;
        self.filter(rows, is_within(&name, skip, fetch))
    }

    fn union(&self, inputs: &[Arc<LogicalPlan>], schema: &DFSchema) -> Result<Lifted> {
        let (mut branches, mut names) = (Vec::new(), Vec::new());
        for input in inputs {
            let (plan, parameters) = self.bind(self.lift(input)?)?;
            names.resize_with(parameters.len(), || self.names.next());
            let mut exprs = named_as(columns_of(input.schema()), schema);
            let parameters = parameters.into_iter().map(Expr::Column).zip(&names);
            exprs.extend(parameters.map(|(parameter, name)| parameter.alias(name)));
            branches.push(project(plan, exprs)?);
        }
        with_parameters_last(union(branches)?, schema)
    }
}

fn is_equality(operator: Operator) -> bool {
    matches!(operator, Operator::Eq | Operator::IsNotDistinctFrom)
}

/// False if the conversion that precedes a comparison might make two values of `inner` one.
fn compare_exactly(inner: &Expr, outer: &Expr, schema: &DFSchema) -> bool {
    let is_exact = |number: &DataType| number.is_integer() || number.is_decimal();
    match (inner.get_type(schema), outer.get_type(schema)) {
        (Ok(inner), Ok(outer)) => {
            inner == outer
                || (is_exact(&inner) && is_exact(&outer))
                || (inner.is_string() && outer.is_string())
        }
        _ => false,
    }
}
