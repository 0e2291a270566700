//! The share of rows that pass a filter.

use std::collections::BTreeMap;

use datafusion::arrow::array::AsArray;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal, NotExpr,
};
use datafusion::physical_expr::{conjunction, split_conjunction};

use super::Estimate;
use super::sample::Sample;
use crate::exprs::{Expr, as_column, columns_read};
use crate::words::Words;

/// Assumed where nothing tells better.
const UNKNOWN_SHARE: f64 = 0.25;
const EQUAL_SHARE: f64 = 0.05;
/// With fewer passing rows than this, a sample only bounds the estimate.
const TELLING_HITS: f64 = 8.0;

impl Estimate {
    pub(crate) fn filtered(mut self, conditions: &[Expr]) -> Self {
        let mut by_origin: BTreeMap<Option<usize>, Vec<Expr>> = BTreeMap::new();
        for condition in conditions.iter().flat_map(split_conjunction) {
            let read = columns_read([condition]);
            let mut origins = read.iter().map(|index| self.columns[*index].origin.number);
            let origin = origins
                .next()
                .filter(|first| origins.all(|other| other == *first));
            by_origin.entry(origin).or_default().push(condition.clone());
        }
        for (origin, conditions) in by_origin {
            let all = conjunction(conditions);
            let guess = selectivity(&all, &self);
            let share = origin.and_then(|origin| self.try_on_sample(&all, origin, guess));
            let rows = self.rows * share.unwrap_or(guess);
            self = self.resized(rows);
        }
        self
    }

    /// Also leaves only the passing rows in the sample.
    fn try_on_sample(&mut self, condition: &Expr, origin: usize, guess: f64) -> Option<f64> {
        let results =
            Sample::computed(condition, &self.columns).filter(|sample| sample.len() > 0)?;
        let passed = results.values.as_boolean_opt()?;
        for column in self
            .columns
            .iter_mut()
            .filter(|column| column.origin.number == origin)
        {
            column.sample = column
                .sample
                .as_ref()
                .and_then(|sample| sample.kept(passed));
        }
        let (hits, tried) = (passed.true_count() as f64, results.len() as f64);
        Some(match results.is_whole || hits >= TELLING_HITS {
            true => hits / tried,
            false => guess
                .clamp(hits / 3.0 / tried, (hits + 2.0) / tried)
                .min(1.0),
        })
    }
}

/// By statistics alone, taking columns to be uniform and independent.
pub(crate) fn selectivity(condition: &Expr, rows: &Estimate) -> f64 {
    let mut ranges: BTreeMap<usize, (f64, f64)> = BTreeMap::new();
    let mut share = 1.0;
    for part in split_conjunction(condition) {
        match range(part, rows) {
            Some((column, low, high)) => {
                let (from, to) = ranges.entry(column).or_insert((0.0, 1.0));
                (*from, *to) = (from.max(low), to.min(high));
            }
            None => share *= share_of_one(part, rows).clamp(0.0, 1.0),
        }
    }
    let width = |(column, (from, to)): (usize, (f64, f64))| {
        (to - from).max(1.0 / rows.columns[column].domain)
    };
    share * ranges.into_iter().map(width).product::<f64>()
}

/// The part of a column's values, from 0 to 1, that a comparison with a constant keeps.
fn range(condition: &Expr, rows: &Estimate) -> Option<(usize, f64, f64)> {
    let binary = condition.downcast_ref::<BinaryExpr>()?;
    let (column, operator, constant) = match as_column(binary.left()) {
        Some(column) => (column, *binary.op(), binary.right()),
        None => (
            as_column(binary.right())?,
            binary.op().swap()?,
            binary.left(),
        ),
    };
    let (low, high) = rows
        .columns
        .get(column)?
        .bounds
        .filter(|(low, high)| low < high)?;
    let place = (number(constant.downcast_ref::<Literal>()?.value())? - low) / (high - low);
    let place = Some(place.clamp(0.0, 1.0)).filter(|place| place.is_finite())?;
    match operator {
        Operator::Lt | Operator::LtEq => Some((column, 0.0, place)),
        Operator::Gt | Operator::GtEq => Some((column, place, 1.0)),
        _ => None,
    }
}

/// On the scale of a sample's words.
pub(super) fn number(value: &ScalarValue) -> Option<f64> {
    match value {
        ScalarValue::Float32(value) => value.map(f64::from),
        ScalarValue::Float64(value) => *value,
        ScalarValue::Decimal128(value, ..) => value.map(|value| value as f64),
        other => Words::of(&other.to_array().ok()?)?
            .bounds()
            .map(|(value, _)| value as f64),
    }
}

fn share_of_one(condition: &Expr, rows: &Estimate) -> f64 {
    let of = |inner| selectivity(inner, rows);
    let negated_if = |negated: bool, share: f64| if negated { 1.0 - share.min(0.9) } else { share };
    let equal = |values: &[&Expr]| {
        let values = values.iter().map(|value| rows.value(value));
        let domains = values
            .filter(|value| value.is_counted && value.domain > 1.0)
            .map(|value| value.domain);
        domains.reduce(f64::max).map_or(EQUAL_SHARE, f64::recip)
    };
    if let Some(binary) = condition.downcast_ref::<BinaryExpr>() {
        let (left, right) = (binary.left(), binary.right());
        return match binary.op() {
            Operator::Or => 1.0 - (1.0 - of(left)) * (1.0 - of(right)),
            Operator::Eq | Operator::IsNotDistinctFrom => equal(&[left, right]),
            Operator::NotEq | Operator::IsDistinctFrom => 1.0 - equal(&[left, right]),
            _ => UNKNOWN_SHARE,
        };
    }
    if let Some(list) = condition.downcast_ref::<InListExpr>() {
        return negated_if(list.negated(), equal(&[list.expr()]) * list.len() as f64);
    }
    if let Some(like) = condition.downcast_ref::<LikeExpr>() {
        return negated_if(like.negated(), EQUAL_SHARE);
    }
    if let Some(not) = condition.downcast_ref::<NotExpr>() {
        return negated_if(true, of(not.arg()));
    }
    match (
        condition.children().first(),
        condition.downcast_ref::<Literal>(),
    ) {
        (Some(value), _) if condition.is::<IsNullExpr>() => rows.value(value).null_share.max(0.01),
        (Some(value), _) if condition.is::<IsNotNullExpr>() => 1.0 - rows.value(value).null_share,
        (_, Some(constant)) => f64::from(u8::from(*constant.value() == ScalarValue::from(true))),
        _ => UNKNOWN_SHARE,
    }
}
