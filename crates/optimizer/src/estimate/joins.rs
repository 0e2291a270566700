//! How many rows of one side of a join match a row of the other.

use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::BinaryExpr;

use super::{ColumnEstimate, Estimate, selectivity};
use crate::exprs::{Expr, as_column};
use crate::join::{Equality, JoinParts};

/// Samples with fewer matches than this say little.
const TELLING_MATCHES: f64 = 16.0;
const TELLING_ROWS: usize = 4;
const LEAST_OR_SHARE: f64 = 0.3;
/// An anti join is taken to keep at least this share.
const LEAST_UNMATCHED: f64 = 0.1;

/// Two values that a join equates.
pub(crate) struct KeyPair {
    pub(crate) sides: [ColumnEstimate; 2],
    /// The share of all pairs of rows in which they are equal.
    pub(crate) selectivity: f64,
}

impl KeyPair {
    pub(crate) fn new(sides: [ColumnEstimate; 2]) -> Self {
        let selectivity = by_samples(&sides).unwrap_or_else(|| by_domains(&sides));
        Self {
            sides,
            selectivity: selectivity.max(f64::MIN_POSITIVE.sqrt()),
        }
    }
}

fn by_samples([one, other]: &[ColumnEstimate; 2]) -> Option<f64> {
    let (one, other) = (one.sample.as_ref()?, other.sample.as_ref()?);
    let (matches, pairs) = (one.matches(other), (one.len() * other.len()) as f64);
    let is_exact = one.is_whole && other.is_whole && pairs > 0.0;
    (matches >= TELLING_MATCHES || is_exact).then(|| matches.max(0.5) / pairs)
}

/// Only values within both sides' bounds can match. A calendar, for one, holds far more days than
/// a table of sales, and a filter on it picks days that have sales.
fn by_domains(sides: &[ColumnEstimate; 2]) -> f64 {
    let [one, other] = sides;
    let common = one
        .bounds
        .zip(other.bounds)
        .map(|(one, other)| (one.0.max(other.0), one.1.min(other.1)));
    let within = |side: &ColumnEstimate| {
        let Some(((low, high), (from, to))) =
            side.bounds.zip(common).filter(|(_, (from, to))| from <= to)
        else {
            return (1.0, side.domain);
        };
        let width = ((to - from + 1.0) / (high - low + 1.0)).clamp(0.0, 1.0);
        let rows = match side.sample.as_ref().map(|sample| sample.sorted()) {
            Some(values) if values.len() >= TELLING_ROWS && width < 0.5 => {
                let inside = values
                    .iter()
                    .filter(|value| (from..=to).contains(&(**value as f64)));
                (inside.count() as f64 / values.len() as f64).max(width)
            }
            _ => (side.domain * width / side.distinct).clamp(width, 1.0),
        };
        (rows, (side.domain * width).max(1.0))
    };
    let ((one_rows, one_values), (other_rows, other_values)) = (within(one), within(other));
    // A guess is the number of rows, which is right for the side whose key it is.
    let values = match (one.is_counted, other.is_counted) {
        (true, true) => one_values.max(other_values),
        _ => one_values.min(other_values),
    };
    one_rows * other_rows * (1.0 - one.null_share) * (1.0 - other.null_share) / values
}

/// What the product of these selectivities must be multiplied by. Several columns together are
/// taken for a key of the smaller table, and so have no more combinations than it has rows.
pub(crate) fn composite_correction(keys: &[&KeyPair]) -> f64 {
    let is_one_table = |side: usize| {
        keys.iter()
            .all(|key| key.sides[side].origin.number == keys[0].sides[side].origin.number)
    };
    if !is_one_table(0) || !is_one_table(1) {
        return 1.0;
    }
    let product: f64 = keys.iter().map(|key| key.selectivity).product();
    let tightest = keys.iter().map(|key| key.selectivity).fold(1.0, f64::min);
    let table_rows = |side: usize| {
        let origins = keys.iter().map(|key| key.sides[side].origin.all_rows);
        origins.fold(1.0, f64::max)
    };
    let as_key = table_rows(0).min(table_rows(1)).recip();
    (as_key.min(tightest) / product).clamp(1.0, 1e30)
}

/// The share of pairs that pass a condition on both sides. DataFusion has applied to each side what
/// an OR says of it alone, so much of that has been counted.
pub(crate) fn across(condition: &Expr, both: &Estimate) -> f64 {
    let is_or = condition
        .downcast_ref::<BinaryExpr>()
        .is_some_and(|binary| *binary.op() == Operator::Or);
    let has_key = || {
        condition
            .children()
            .into_iter()
            .filter_map(Equality::of)
            .any(|key| key.sides.iter().all(|side| as_column(side).is_some()))
    };
    selectivity(condition, both).max(if is_or && !has_key() {
        LEAST_OR_SHARE
    } else {
        0.0
    })
}

/// What a join's conditions let through.
pub(crate) struct Matching {
    /// Of all pairs of rows.
    pub(crate) selectivity: f64,
    /// Of each side's rows, those that have a match.
    matched: [f64; 2],
    rows: [f64; 2],
}

impl Matching {
    /// `both` describes the columns that `others` read.
    pub(crate) fn new(
        sides: [&Estimate; 2],
        keys: &[KeyPair],
        others: &[Expr],
        both: &Estimate,
    ) -> Self {
        let by_keys = keys.iter().map(|key| key.selectivity).product::<f64>()
            * composite_correction(&keys.iter().collect::<Vec<_>>());
        let by_others: f64 = others
            .iter()
            .map(|condition| across(condition, both))
            .product();
        let matched = [1, 0].map(|other: usize| {
            let values: Vec<_> = keys.iter().map(|key| key.sides[other].clone()).collect();
            let groups = sides[other].groups(&values);
            let any_passes = 1.0 - (1.0 - by_others).powf(sides[other].rows / groups);
            (by_keys * groups).min(1.0) * any_passes
        });
        Self {
            selectivity: by_keys * by_others,
            matched,
            rows: sides.map(|side| side.rows),
        }
    }

    /// The join's rows for each row of its left side.
    pub(crate) fn factor(&self, kind: JoinType) -> f64 {
        use JoinType::*;
        let ([left, right], pairs) = (self.matched, self.selectivity * self.rows[1]);
        let right_rows = self.rows[1] / self.rows[0];
        match kind {
            Inner => pairs,
            Left => (pairs + 1.0 - left).max(1.0),
            Right => (pairs + (1.0 - right) * right_rows).max(right_rows),
            Full => pairs + 1.0 - left + (1.0 - right) * right_rows,
            LeftSemi => left,
            LeftAnti => (1.0 - left).max(LEAST_UNMATCHED),
            LeftMark => 1.0,
            RightSemi => right * right_rows,
            RightAnti => (1.0 - right).max(LEAST_UNMATCHED) * right_rows,
            RightMark => right_rows,
        }
    }
}

pub(super) fn joined(parts: &JoinParts, sides: [&Estimate; 2]) -> Result<Estimate> {
    let (keys, others) = parts.keys()?;
    let pair =
        |key: &Equality| KeyPair::new([0, 1].map(|side| sides[side].value(&key.sides[side])));
    let keys: Vec<_> = keys.iter().map(pair).collect();
    let mut both = Estimate {
        rows: sides[0].rows * sides[1].rows,
        columns: [&sides[0].columns[..], &sides[1].columns].concat(),
    };
    let matching = Matching::new(sides, &keys, &others, &both);
    both.rows = (sides[0].rows * matching.factor(parts.kind)).clamp(1.0, 1e30);
    both.columns.clear();
    for (side, matched) in sides.into_iter().zip(matching.matched) {
        let kept = if parts.kind == JoinType::Inner {
            side.rows * matched
        } else {
            side.rows
        };
        both.columns
            .extend(side.clone().resized(kept.min(both.rows)).columns);
    }
    both.columns.push(both.mark());
    Ok(both.project(&parts.output))
}
