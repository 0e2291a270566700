//! ROLLUP, CUBE and GROUPING SETS as a union of plain aggregates, which can be lifted.

use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan, lit};

use super::Names;
use super::plans::{column, columns_of, named_as, project, union};

pub(super) fn as_union(
    node: &Aggregate,
    grouping: &GroupingSet,
    names: &Names,
) -> Result<LogicalPlan> {
    let sets: Vec<Vec<&Expr>> = match grouping {
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
        GroupingSet::Rollup(keys) => (0..=keys.len())
            .map(|count| keys[..count].iter().collect())
            .collect(),
        GroupingSet::Cube(keys) => keys.iter().fold(vec![Vec::new()], |sets, key| {
            sets.into_iter()
                .flat_map(|set| [[&set[..], &[key]].concat(), set])
                .collect()
        }),
    };
    let keys = grouping.distinct_expr();
    let branch = |set: Vec<&Expr>| {
        let (mut groups, mut calls, mut values) = (Vec::new(), Vec::new(), Vec::new());
        let add = |value: &Expr, to: &mut Vec<Expr>| {
            let name = names.next();
            to.push(value.clone().unalias().alias(&name));
            Expr::Column(column(&name))
        };
        for (key, field) in keys.iter().zip(node.schema.fields()) {
            values.push(match set.contains(key) {
                true => add(key, &mut groups),
                false => lit(ScalarValue::try_new_null(field.data_type())?),
            });
        }
        // DataFusion's own number for the set serves only `grouping`, which is constant here.
        values.push(lit(ScalarValue::new_zero(
            node.schema.field(keys.len()).data_type(),
        )?));
        for call in &node.aggr_expr {
            values.push(match call.clone().unalias() {
                Expr::AggregateFunction(call) if call.func.name() == "grouping" => {
                    lit(call.params.args.iter().fold(0, |bits: i32, key| {
                        bits << 1 | i32::from(!set.contains(&key))
                    }))
                }
                call => add(&call, &mut calls),
            });
        }
        if groups.is_empty() && calls.is_empty() {
            add(&count(lit(1)), &mut calls);
        }
        let plain = Aggregate::try_new(node.input.clone(), groups, calls)?;
        project(
            LogicalPlan::Aggregate(plain),
            named_as(values, &node.schema),
        )
    };
    let all = union(sets.into_iter().map(branch).collect::<Result<_>>()?)?;
    let columns = columns_of(all.schema());
    project(all, named_as(columns, &node.schema))
}
