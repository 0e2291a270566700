//! Whether two plans give the same rows, whatever they call their columns.

use std::sync::Arc;

use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, displayable};

use crate::aggregate::{Call, GroupExec};
use crate::exprs::{Expr, Plan, substitute};
use crate::join::JoinExec;
use crate::scan::table_scan;

pub(super) fn gives_same_rows(one: &Plan, other: &Plan) -> bool {
    let shape = |plan: &Plan| {
        let schema = plan.schema();
        let types = schema
            .fields()
            .iter()
            .map(|field| (field.data_type().clone(), field.is_nullable()));
        (
            types.collect::<Vec<_>>(),
            plan.output_partitioning().partition_count(),
        )
    };
    one.name() == other.name()
        && one.fetch().or(other.fetch()).is_none()
        && shape(one) == shape(other)
        && does_the_same(one, other)
        && all_same(&one.children(), &other.children(), |one, other| {
            gives_same_rows(one, other)
        })
}

fn all_same<T>(one: &[T], other: &[T], same: impl Fn(&T, &T) -> bool) -> bool {
    one.len() == other.len() && one.iter().zip(other).all(|(one, other)| same(one, other))
}

fn both<'a, T: ExecutionPlan>(one: &'a Plan, other: &'a Plan) -> Option<(&'a T, &'a T)> {
    one.downcast_ref().zip(other.downcast_ref())
}

fn does_the_same(one: &Plan, other: &Plan) -> bool {
    if let Some((one, other)) = both::<ProjectionExec>(one, other) {
        all_same(one.expr(), other.expr(), |one, other| {
            same_value(&one.expr, &other.expr)
        })
    } else if let Some((one, other)) = both::<FilterExec>(one, other) {
        one.projection() == other.projection() && same_value(one.predicate(), other.predicate())
    } else if let Some((one, other)) = both::<JoinExec>(one, other) {
        let (one, other) = (&one.spec, &other.spec);
        (one.kind, &one.keys, &one.columns) == (other.kind, &other.keys, &other.columns)
            && all_same(
                one.filter.as_slice(),
                other.filter.as_slice(),
                |one, other| {
                    one.column_indices() == other.column_indices()
                        && same_value(one.expression(), other.expression())
                },
            )
    } else if let Some((one, other)) = both::<GroupExec>(one, other) {
        let (one, other) = (&one.spec, &other.spec);
        (&one.keys, one.takes_states, one.gives_states)
            == (&other.keys, other.takes_states, other.gives_states)
            && all_same(&one.calls, &other.calls, same_call)
    } else if let Some((one, other)) = table_scan(one).zip(table_scan(other)) {
        one.reads_same_as(other.as_ref())
    } else if one.is::<DataSourceExec>() {
        files_read(one).is_some_and(|files| Some(files) == files_read(other))
    } else {
        one.is::<RepartitionExec>()
            || one.is::<CoalescePartitionsExec>()
            || one.is::<CooperativeExec>()
            || one.is::<UnionExec>()
    }
}

fn same_value(one: &Expr, other: &Expr) -> bool {
    let unnamed = |expr| substitute(expr, |index| Some(Arc::new(Column::new("", index)))).ok();
    !is_volatile(one) && unnamed(one).is_some_and(|one| Some(one) == unnamed(other))
}

fn same_call(one: &Call, other: &Call) -> bool {
    let traits = |call: &Call| {
        let function = &call.function;
        let constants = function
            .expressions()
            .into_iter()
            .map(|argument| argument.is::<Literal>().then_some(argument));
        (
            function.fun().clone(),
            function.is_distinct(),
            function.ignore_nulls(),
            constants.collect::<Vec<_>>(),
        )
    };
    (&one.arguments, one.filter) == (&other.arguments, other.filter) && traits(one) == traits(other)
}

/// All that decides the rows of a scan of Parquet files. Other formats have options that are not shown.
fn files_read(plan: &Plan) -> Option<String> {
    let files = plan
        .downcast_ref::<DataSourceExec>()?
        .data_source()
        .downcast_ref::<FileScanConfig>()?;
    let source = files.file_source();
    let pushed = source
        .projection()
        .into_iter()
        .flat_map(|projection| projection.expr_iter());
    let is_repeatable = !pushed
        .chain(source.filter())
        .any(|expr| is_volatile(&expr) || expr.snapshot_generation() != 0);
    let parts = files.file_groups.iter().flat_map(|group| group.iter());
    let parts: Vec<_> = parts
        .map(|part| (part.path(), &part.range, &part.partition_values))
        .collect();
    let shown = displayable(plan.as_ref()).one_line().to_string();
    (source.file_type() == "parquet" && is_repeatable)
        .then(|| format!("{} {parts:?} {shown}", files.object_store_url))
}
