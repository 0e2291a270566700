//! A plan reduced to expressions over its tables' columns, which are numbered one table after another.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, JoinType, NullEquality};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, SortExpr, ident};
use plaitdb_tables::{PlaitTable, TableDefinition};

pub(super) struct Source {
    pub table: Arc<TableDefinition>,
    /// The number of its first column.
    pub first: usize,
    /// The conditions of its outer join, if rows are kept that have no match in it.
    pub on: Option<Vec<Expr>>,
}

impl Source {
    pub(super) fn columns(&self) -> Range<usize> {
        self.first..self.first + self.table.columns().len()
    }
}

pub(super) struct Flat {
    pub sources: Vec<Source>,
    pub outputs: Vec<Expr>,
    pub filters: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// How many rows to skip, and how many to fetch.
    pub limit: Option<[Option<Expr>; 2]>,
}

/// Columns are named by their positions.
pub(super) fn column_at(position: usize) -> Expr {
    ident(position.to_string())
}

/// `expr`, which reads `schema`, with each column replaced by its value.
pub(super) fn inlined(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Option<Expr> {
    let replaced = expr
        .clone()
        .unalias_nested()
        .data
        .transform_up(|part| match &part {
            Expr::Column(column) => Ok(Transformed::yes(
                values[schema.index_of_column(column)?].clone(),
            )),
            _ => Ok(Transformed::no(part)),
        });
    Some(replaced.ok()?.data)
}

pub(super) fn flatten(plan: &LogicalPlan) -> Option<Flat> {
    flatten_from(plan, 0)
}

/// Filters may be applied after all joins, and a left join of one table in any place after those that it names.
fn flatten_join(join: &Join, first: usize) -> Option<Flat> {
    let left = flatten_from(&join.left, first)?;
    let right = flatten_from(&join.right, left.sources.last()?.columns().end)?;
    let is_plain = |side: &Flat| side.limit.is_none() && side.order.is_empty();
    (is_plain(&left) && is_plain(&right) && join.null_equality == NullEquality::NullEqualsNothing)
        .then_some(())?;

    let outputs = [&left.outputs[..], &right.outputs].concat();
    (outputs.len() == join.schema.fields().len()).then_some(())?;
    let equal = |(one, other): &(Expr, Expr)| {
        Some(inlined(one, join.left.schema(), &left.outputs)?.eq(inlined(
            other,
            join.right.schema(),
            &right.outputs,
        )?))
    };
    let rest = join
        .filter
        .iter()
        .map(|filter| inlined(filter, &join.schema, &outputs));
    let mut filters: Vec<Expr> = join
        .on
        .iter()
        .map(equal)
        .chain(rest)
        .collect::<Option<_>>()?;

    let mut sides = [left, right];
    let optional = match join.join_type {
        JoinType::Inner => None,
        JoinType::Left => Some(&mut sides[1]),
        JoinType::Right => Some(&mut sides[0]),
        _ => return None,
    };
    if let Some(Flat {
        sources,
        outputs,
        filters: own,
        ..
    }) = optional
    {
        // Anything but a column would not be NULL where no row matches.
        let ([source], true) = (
            &mut sources[..],
            outputs.iter().all(|output| position_of(output).is_some()),
        ) else {
            return None;
        };
        source.on = Some([std::mem::take(own), std::mem::take(&mut filters)].concat());
    }
    let [mut left, right] = sides;
    left.sources.extend(right.sources);
    Some(Flat {
        outputs,
        filters: [left.filters, right.filters, filters].concat(),
        ..left
    })
}

fn flatten_from(plan: &LogicalPlan, first: usize) -> Option<Flat> {
    if let LogicalPlan::TableScan(scan) = plan {
        (scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none())
            .then_some(())?;
        let table = source_as_provider(&scan.source)
            .ok()?
            .downcast_ref::<PlaitTable>()?
            .definition()
            .clone();
        let source = Source {
            table,
            first,
            on: None,
        };
        return Some(Flat {
            outputs: source.columns().map(column_at).collect(),
            sources: vec![source],
            filters: Vec::new(),
            order: Vec::new(),
            limit: None,
        });
    }
    if let LogicalPlan::Join(join) = plan {
        return flatten_join(join, first);
    }
    let [input] = plan.inputs()[..] else {
        return None;
    };
    let mut flat = flatten_from(input, first)?;
    let inline = |expr: &Expr| inlined(expr, input.schema(), &flat.outputs);
    match plan {
        LogicalPlan::SubqueryAlias(_) => {}
        LogicalPlan::Projection(projection) => {
            flat.outputs = projection.expr.iter().map(inline).collect::<Option<_>>()?
        }
        _ if flat.limit.is_some() => return None,
        LogicalPlan::Filter(filter) => flat.filters.push(inline(&filter.predicate)?),
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
            flat.order = sort
                .expr
                .iter()
                .map(|key| Some(key.with_expr(inline(&key.expr)?)))
                .collect::<Option<_>>()?
        }
        LogicalPlan::Limit(limit) => {
            flat.limit = Some([&limit.skip, &limit.fetch].map(|count| {
                count
                    .as_deref()
                    .map(|count| count.clone().unalias_nested().data)
            }))
        }
        _ => return None,
    }
    Some(flat)
}

/// Some of a table's columns, named as [`column_at`] names them.
pub(super) fn fields_of(
    table: &TableDefinition,
    columns: impl IntoIterator<Item = usize>,
) -> Vec<Field> {
    columns
        .into_iter()
        .map(|column| {
            table.columns()[column]
                .field()
                .with_name(column.to_string())
        })
        .collect()
}

pub(super) fn position_of(expr: &Expr) -> Option<usize> {
    expr.try_as_col()?.name.parse().ok()
}
