//! Lifts outer references out of aggregates.
//!
//! An aggregate without groups has a row even for no input. Grouped by the outer values it has
//! none, so it is outer-joined, and each function's value for no rows is filled in.

use std::sync::Arc;

use datafusion::common::{Column, JoinType, Result, ScalarValue, not_impl_err};
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, lit};

use super::domain::Domain;
use super::grouping_sets::as_union;
use super::lift::{Lifted, Link};
use super::plans::{columns_of, join, named_as, project, replace};

impl Domain<'_> {
    pub(super) fn aggregate(&self, node: &Aggregate) -> Result<Lifted> {
        if let [Expr::GroupingSet(sets)] = &node.group_expr[..] {
            return self.lift(&as_union(node, sets, self.names)?);
        }
        self.check_levels(node)?;
        let input = self.lift(&node.input)?;
        let (rows, values) = self.grouped(input, &node.group_expr, &node.aggr_expr)?;
        let rows = match node.group_expr.is_empty() {
            true => {
                let (domain, columns) = self.rows()?;
                let conditions = self.substitute_all(self.conditions(rows.link)?, &columns)?;
                Lifted {
                    plan: join(domain, rows.plan, JoinType::Left, conditions)?,
                    link: Link::Parameters(columns),
                }
            }
            false => rows,
        };
        // DataFusion's schema leaves out a group that is written twice.
        let mut groups = Vec::new();
        let is_new = |(position, _): &(usize, Expr)| {
            node.group_expr.get(*position).is_none_or(|group| {
                groups.push(group);
                !groups[..groups.len() - 1].contains(&group)
            })
        };
        let values = values.into_iter().enumerate().filter(is_new);
        rows.project(named_as(values.map(|(_, value)| value), &node.schema))
    }

    /// By the SQL standard such a call is an aggregate of the outer query.
    pub(super) fn check_levels(&self, node: &Aggregate) -> Result<()> {
        let is_outer = |call: &&Expr| self.is_read_by(call) && !call.any_column_refs();
        match node.aggr_expr.iter().find(is_outer) {
            Some(_) => not_impl_err!(
                "an aggregate in a subquery that reads only outer columns, unless their table is named"
            ),
            None => Ok(()),
        }
    }

    /// Aggregates `input` for each outer row. Also gives the value of each group and call, which
    /// without groups is right where the rows are joined and missing.
    pub(super) fn grouped(
        &self,
        input: Lifted,
        groups: &[Expr],
        calls: &[Expr],
    ) -> Result<(Lifted, Vec<Expr>)> {
        let (rows, mut given) = self.evaluate(input, [groups, calls].concat())?;
        let given_calls = given.split_off(groups.len());
        let rows = self.keyed(rows)?;
        let mut inputs = columns_of(rows.plan.schema());
        let mut keys: Vec<Column> = (given.into_iter())
            .map(|group| self.name(group, &mut inputs))
            .collect();
        let mut values: Vec<_> = keys.iter().cloned().map(Expr::Column).collect();
        keys.extend(rows.link.columns());

        let input = project(rows.plan, inputs)?;
        let mut named_calls = Vec::new();
        for call in given_calls {
            let of_nothing = value_of_nothing(&call, &input)?;
            let value = Expr::Column(self.name(call, &mut named_calls));
            values.push(match groups.is_empty() && !of_nothing.is_null() {
                true => coalesce(vec![value, lit(of_nothing)]),
                false => value,
            });
        }
        let keys = keys.into_iter().map(Expr::Column).collect();
        let plan = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys, named_calls)?);
        Ok((Lifted { plan, ..rows }, values))
    }

    /// Like [`Self::grouped`] without groups, under a name of its own so that it can be joined.
    pub(super) fn totals(&self, input: Lifted, calls: &[Expr]) -> Result<(Lifted, Vec<Expr>)> {
        let (rows, values) = self.grouped(input, &[], calls)?;
        let name = self.names.next();
        let requalify = |value| {
            replace(value, |part| {
                let column = Column::new(Some(name.as_str()), &part.try_as_col()?.name);
                Some(Expr::Column(column))
            })
        };
        let values = values.into_iter().map(requalify).collect::<Result<_>>()?;
        Ok((rows.alias(name.as_str())?, values))
    }
}

fn value_of_nothing(call: &Expr, input: &LogicalPlan) -> Result<ScalarValue> {
    let result = call.get_type(input.schema())?;
    match call.clone().unalias() {
        // These count, without saying so.
        Expr::AggregateFunction(call)
            if matches!(call.func.name(), "regr_count" | "approx_distinct") =>
        {
            ScalarValue::new_zero(&result)
        }
        Expr::AggregateFunction(call) => call.func.default_value(&result),
        _ => Ok(ScalarValue::Null),
    }
}
