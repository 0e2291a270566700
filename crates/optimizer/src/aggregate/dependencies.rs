//! Which grouping keys the others determine, through tables' keys and joins' equalities.
//!
//! Each value gets a number where it arises and keeps it, so a chain may pass through columns that
//! are no longer there: a customer's key gives its nation's key, and that gives the nation's name.

use std::collections::HashSet;

use datafusion::common::{Constraint, JoinType, Result};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::GroupExec;
use crate::exprs::{Expr, Plan, as_column, columns_read, position};
use crate::join::{Equality, JoinParts};
use crate::scan::table_scan;
use crate::words::is_word;

#[derive(Default)]
struct Dependencies {
    values: usize,
    /// Rows that agree in the first values agree in the second.
    rules: Vec<(Vec<usize>, Vec<usize>)>,
}

/// For each of `keys`, whether the keys that are left undetermined settle it. At least one is left.
pub(super) fn determined(input: &Plan, keys: &[Expr]) -> Result<Vec<bool>> {
    let mut determined = vec![false; keys.len()];
    if keys.len() < 2 {
        return Ok(determined);
    }
    let (mut dependencies, schema) = (Dependencies::default(), input.schema());
    let columns = dependencies.columns(input)?;
    let values: Vec<_> = keys
        .iter()
        .map(|key| dependencies.value(key, &columns, input))
        .collect();
    // Where keys determine each other, an early integer is the one to keep.
    let mut order: Vec<_> = (0..keys.len()).rev().collect();
    order.sort_by_key(|key| {
        keys[*key]
            .data_type(&schema)
            .is_ok_and(|data_type| is_word(&data_type))
    });
    for key in order {
        let others = (0..keys.len()).filter(|other| *other != key && !determined[*other]);
        let others: HashSet<_> = others.map(|other| values[other]).collect();
        determined[key] = !others.is_empty() && dependencies.closure(others).contains(&values[key]);
    }
    Ok(determined)
}

impl Dependencies {
    fn fresh(&mut self, count: usize) -> Vec<usize> {
        self.values += count;
        (self.values - count..self.values).collect()
    }

    fn value(&mut self, expr: &Expr, columns: &[usize], input: &Plan) -> usize {
        if let Some(column) = as_column(expr) {
            return columns[column];
        }
        let (own, read, schema) = (self.fresh(1), columns_read([expr]), input.schema());
        // Floats can be equal and yet give different results, as -0 and 0 do.
        let is_exact = |column: &usize| {
            let data_type = schema.field(*column).data_type();
            !data_type.is_floating() && !data_type.is_nested()
        };
        if !is_volatile(expr) && read.iter().all(is_exact) {
            self.rules.push((
                read.iter().map(|column| columns[*column]).collect(),
                own.clone(),
            ));
        }
        own[0]
    }

    fn columns(&mut self, plan: &Plan) -> Result<Vec<usize>> {
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let input = self.columns(projection.input())?;
            let values = projection
                .expr()
                .iter()
                .map(|item| self.value(&item.expr, &input, projection.input()));
            return Ok(values.collect());
        }
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let input = self.columns(filter.input())?;
            let kept = filter
                .projection()
                .as_ref()
                .map(|kept| kept.iter().map(|column| input[*column]).collect());
            return Ok(kept.unwrap_or(input));
        }
        if let Some(parts) = JoinParts::of(plan)? {
            return self.joined(&parts);
        }
        let own = self.fresh(plan.schema().fields().len());
        let keys = if let Some(groups) = plan.downcast_ref::<GroupExec>() {
            vec![groups.spec.deciding_keys()]
        } else if let Some(scan) = table_scan(plan) {
            let output = |key: Vec<usize>| {
                key.iter()
                    .map(|column| position(scan.projection(), *column))
                    .collect()
            };
            scan.keys().into_iter().filter_map(output).collect()
        } else {
            let declared = plan
                .equivalence_properties()
                .constraints()
                .iter()
                .filter(|_| plan.children().is_empty());
            let primary = declared.filter_map(|constraint| match constraint {
                Constraint::PrimaryKey(columns) => Some(columns.clone()),
                Constraint::Unique(_) => None,
            });
            primary.collect()
        };
        for key in keys {
            let key: Option<Vec<_>> = key.iter().map(|column| own.get(*column).copied()).collect();
            self.rules.extend(key.map(|key| (key, own.clone())));
        }
        Ok(own)
    }

    fn joined(&mut self, parts: &JoinParts) -> Result<Vec<usize>> {
        use JoinType::*;
        // What holds of a side's rows need not hold once rows of NULLs are among them.
        let is_extended = [
            matches!(parts.kind, Right | Full),
            matches!(parts.kind, Left | Full),
        ];
        let mut columns = Vec::new();
        for (side, is_extended) in parts.sides.iter().zip(is_extended) {
            columns.extend(match is_extended {
                true => self.fresh(side.schema().fields().len()),
                false => self.columns(side)?,
            });
        }
        columns.extend(self.fresh(1));
        for equality in parts
            .conditions
            .iter()
            .filter(|_| parts.kind == Inner)
            .filter_map(Equality::of)
        {
            if let [Some(one), Some(other)] = equality.sides.each_ref().map(as_column) {
                self.rules.push((vec![columns[one]], vec![columns[other]]));
                self.rules.push((vec![columns[other]], vec![columns[one]]));
            }
        }
        Ok(parts.output.iter().map(|number| columns[*number]).collect())
    }

    fn closure(&self, mut known: HashSet<usize>) -> HashSet<usize> {
        loop {
            let before = known.len();
            for (given, implied) in &self.rules {
                if given.iter().all(|value| known.contains(value)) {
                    known.extend(implied);
                }
            }
            if known.len() == before {
                return known;
            }
        }
    }
}
