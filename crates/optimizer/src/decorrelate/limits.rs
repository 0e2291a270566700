//! A LIMIT or OFFSET whose count is a subquery.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, Limit, LogicalPlan, Sort};

use super::plans::{column, columns_of, is_within, map_first_input, numbered, project};
use super::{Names, filter_with_subqueries};

/// Numbers the rows and keeps those within the counts.
pub(super) fn as_filter(limit: &Limit, names: &Names) -> Result<LogicalPlan> {
    let (rows, order) = match limit.input.as_ref() {
        // The sort may read columns that the projection drops.
        output @ LogicalPlan::Projection(_) if is_sorted(output) => {
            return map_first_input(output.clone(), |input| {
                let input = Arc::new(input);
                as_filter(
                    &Limit {
                        input,
                        ..limit.clone()
                    },
                    names,
                )
            });
        }
        LogicalPlan::Sort(sort) => (sort.input.as_ref(), sort.expr.clone()),
        input => (input, Vec::new()),
    };
    let (mut exprs, mut keys) = (columns_of(rows.schema()), Vec::new());
    for key in order {
        let name = names.next();
        keys.push(key.with_expr(Expr::Column(column(&name))));
        exprs.push(key.expr.alias(name));
    }
    let number = names.next();
    let counts = is_within(
        &number,
        limit.skip.as_deref().cloned(),
        limit.fetch.as_deref().cloned(),
    );
    let all = numbered(project(rows.clone(), exprs)?, keys, &number)?;
    let sorted = Sort {
        expr: vec![Expr::Column(column(&number)).sort(true, false)],
        input: Arc::new(filter_with_subqueries(all, counts, names)?),
        fetch: None,
    };
    project(LogicalPlan::Sort(sorted), columns_of(rows.schema()))
}

fn is_sorted(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(output) => is_sorted(&output.input),
        other => matches!(other, LogicalPlan::Sort(_)),
    }
}
