//! The order beneath a LIMIT or OFFSET, and a count that is a subquery.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Distinct, DistinctOn, Expr, Limit, LogicalPlan, SkipType, Sort};

use super::plans::{column, columns_of, is_within, map_first_input, named_as, numbered, project};
use super::{Names, filter_with_subqueries};

/// `DISTINCT ON` holds its own ORDER BY, and whatever rewrites a LIMIT looks for a sort.
pub(super) fn with_visible_order(node: LogicalPlan, names: &Names) -> Result<LogicalPlan> {
    let LogicalPlan::Limit(limit) = &node else {
        return Ok(node);
    };
    let LogicalPlan::Distinct(Distinct::On(
        first @ DistinctOn {
            sort_expr: Some(order),
            ..
        },
    )) = limit.input.as_ref()
    else {
        return Ok(node);
    };
    let (mut exprs, mut outputs, mut keys) = (Vec::new(), Vec::new(), Vec::new());
    let mut named = |expr: &Expr| {
        let name = names.next();
        exprs.push(expr.clone().unalias().alias(&name));
        Expr::Column(column(&name))
    };
    outputs.extend(first.select_expr.iter().map(&mut named));
    keys.extend(
        order
            .iter()
            .take(first.on_expr.len())
            .map(|key| key.with_expr(named(&key.expr))),
    );
    let rows = DistinctOn::try_new(
        first.on_expr.clone(),
        exprs,
        Some(order.clone()),
        first.input.clone(),
    )?;
    let sorted = Sort {
        expr: keys,
        input: Arc::new(LogicalPlan::Distinct(Distinct::On(rows))),
        fetch: None,
    };
    let input = Arc::new(project(
        LogicalPlan::Sort(sorted),
        named_as(outputs, &first.schema),
    )?);
    Ok(LogicalPlan::Limit(Limit {
        input,
        ..limit.clone()
    }))
}

/// DataFusion drops a sort whose order only an OFFSET needs, unless there is a LIMIT too.
pub(super) fn would_lose_its_sort(limit: &Limit) -> bool {
    let has_null = |count: &Expr| {
        count.exists(|part| Ok(part.as_literal().is_some_and(|value| value.is_null())))
    };
    !matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)) | Err(_))
        && limit
            .fetch
            .as_deref()
            .is_none_or(|count| has_null(count).unwrap_or(true))
        && is_sorted(&limit.input)
}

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
