//! What a filter says about the values of columns, in a form that statistics can answer.
//!
//! A shape may admit more rows than its filter, never fewer.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal, NotExpr,
};
use plaitdb_storage::{ColumnStats, Scalar};

/// The share of rows assumed to pass a filter that statistics say nothing about.
const DEFAULT_SELECTIVITY: f64 = 0.2;

/// Columns are positions in the table.
#[derive(Debug)]
pub(super) enum Shape {
    /// Both ends are included; `None` is no end.
    Range {
        column: usize,
        low: Option<Scalar>,
        high: Option<Scalar>,
    },
    IsNull(usize),
    IsNotNull(usize),
    All(Vec<Shape>),
    Any(Vec<Shape>),
    /// Admits every row; the inner shape serves only to estimate.
    Not(Box<Shape>),
    Unknown,
}

impl Shape {
    /// `filter` reads columns of `schema`, the table's.
    pub(super) fn of(filter: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Self {
        let of = |inner| Self::of(inner, schema);
        let negate_if = |negated: bool, shape| {
            if negated {
                Self::Not(Box::new(shape))
            } else {
                shape
            }
        };
        if let Some(binary) = filter.downcast_ref::<BinaryExpr>() {
            let (left, right) = (binary.left(), binary.right());
            return match binary.op() {
                Operator::And => Self::All(vec![of(left), of(right)]),
                Operator::Or => Self::Any(vec![of(left), of(right)]),
                operator => comparison(left, *operator, right, schema)
                    .or_else(|| comparison(right, operator.swap()?, left, schema))
                    .unwrap_or(Self::Unknown),
            };
        }
        if let Some(list) = filter.downcast_ref::<InListExpr>() {
            let points = list
                .list()
                .iter()
                .map(|item| comparison(list.expr(), Operator::Eq, item, schema));
            let shape = points
                .collect::<Option<_>>()
                .map_or(Self::Unknown, Self::Any);
            return negate_if(list.negated(), shape);
        }
        // A partitioned join picks one of its partitions' filters for each row.
        if let Some(case) = filter.downcast_ref::<CaseExpr>() {
            let branches = case
                .when_then_expr()
                .iter()
                .map(|(_, then)| then)
                .chain(case.else_expr());
            return Self::Any(branches.map(of).collect());
        }
        if let Some(like) = filter.downcast_ref::<LikeExpr>() {
            return negate_if(like.negated(), Self::Unknown);
        }
        if let Some(not) = filter.downcast_ref::<NotExpr>() {
            return negate_if(true, of(not.arg()));
        }
        let tested = filter
            .children()
            .first()
            .and_then(|operand| column_of(operand));
        match (tested, filter.downcast_ref::<Literal>().map(Literal::value)) {
            (Some(column), _) if filter.is::<IsNullExpr>() => Self::IsNull(column),
            (Some(column), _) if filter.is::<IsNotNullExpr>() => Self::IsNotNull(column),
            (_, Some(ScalarValue::Boolean(Some(true)))) => Self::All(Vec::new()),
            (_, Some(ScalarValue::Boolean(_))) => Self::Any(Vec::new()),
            _ => Self::Unknown,
        }
    }

    /// False only if no row with these statistics can pass.
    pub(super) fn may_match<'a>(
        &self,
        stats_of: &dyn Fn(usize) -> Option<&'a ColumnStats>,
    ) -> bool {
        match self {
            Self::Range { column, low, high } => {
                let Some((min, max)) = stats_of(*column).and_then(|stats| stats.bounds.as_ref())
                else {
                    return true;
                };
                let above = low
                    .as_ref()
                    .is_some_and(|low| compare(low, max) == Some(Ordering::Greater));
                let below = high
                    .as_ref()
                    .is_some_and(|high| compare(high, min) == Some(Ordering::Less));
                !above && !below
            }
            Self::IsNull(column) => stats_of(*column).is_none_or(|stats| stats.null_count > 0),
            Self::All(parts) => parts.iter().all(|part| part.may_match(stats_of)),
            Self::Any(parts) => parts.iter().any(|part| part.may_match(stats_of)),
            Self::IsNotNull(_) | Self::Not(_) | Self::Unknown => true,
        }
    }

    /// The share of `rows` expected to pass, taking columns to be uniform and independent.
    pub(super) fn selectivity(&self, columns: &[ColumnStats], rows: f64) -> f64 {
        let of = |part: &Self| part.selectivity(columns, rows);
        let null_share = |column: usize| {
            columns
                .get(column)
                .map(|stats| stats.null_count as f64 / rows)
        };
        let estimate = match self {
            Self::Range { column, low, high } => columns
                .get(*column)
                .and_then(|stats| range_share(low.as_ref(), high.as_ref(), stats)),
            Self::IsNull(column) => null_share(*column),
            Self::IsNotNull(column) => Some(1.0 - null_share(*column).unwrap_or(0.0)),
            Self::All(parts) => Some(parts.iter().map(of).product()),
            Self::Any(parts) => Some(parts.iter().map(of).sum()),
            Self::Not(inner) => Some((1.0 - of(inner)).max(DEFAULT_SELECTIVITY)),
            Self::Unknown => None,
        };
        estimate.unwrap_or(DEFAULT_SELECTIVITY).clamp(0.0, 1.0)
    }
}

fn range_share(low: Option<&Scalar>, high: Option<&Scalar>, stats: &ColumnStats) -> Option<f64> {
    if low
        .zip(high)
        .is_some_and(|(low, high)| compare(low, high) == Some(Ordering::Equal))
    {
        return stats.distinct.map(|distinct| 1.0 / distinct.max(1) as f64);
    }
    let number = |scalar: &Scalar| match scalar {
        Scalar::Int(value) => Some(*value as f64),
        Scalar::Float(value) => Some(*value),
        Scalar::Bytes(_) => None,
    };
    let (min, max) = stats.bounds.as_ref()?;
    let (min, max) = (number(min)?, number(max)?);
    let low = low.and_then(number).map_or(min, |low| low.max(min));
    let high = high.and_then(number).map_or(max, |high| high.min(max));
    Some((high - low) / (max - min)).filter(|share| share.is_finite())
}

fn compare(left: &Scalar, right: &Scalar) -> Option<Ordering> {
    match (left, right) {
        (Scalar::Int(left), Scalar::Int(right)) => Some(left.cmp(right)),
        (Scalar::Float(left), Scalar::Float(right)) => left.partial_cmp(right),
        (Scalar::Bytes(left), Scalar::Bytes(right)) => Some(left.cmp(right)),
        _ => None,
    }
}

fn column_of(expr: &Arc<dyn PhysicalExpr>) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// On whole numbers the range is exact, which lets the scan use it in place of the filter.
fn comparison(
    subject: &Arc<dyn PhysicalExpr>,
    operator: Operator,
    constant: &Arc<dyn PhysicalExpr>,
    schema: &Schema,
) -> Option<Shape> {
    let column = column_of(subject)?;
    let constant = constant.downcast_ref::<Literal>()?.value();
    if constant.data_type() != *schema.fields().get(column)?.data_type() {
        return None;
    }
    let value = scalar_of(constant)?;
    let beside = |step: i128| match &value {
        Scalar::Int(value) => value.checked_add(step).map(Scalar::Int),
        other => Some(other.clone()),
    };
    let (low, high) = match operator {
        Operator::Eq => (Some(value.clone()), Some(value)),
        Operator::Lt => (None, Some(beside(-1)?)),
        Operator::LtEq => (None, Some(value)),
        Operator::Gt => (Some(beside(1)?), None),
        Operator::GtEq => (Some(value), None),
        Operator::NotEq => {
            let equal = Shape::Range {
                column,
                low: Some(value.clone()),
                high: Some(value),
            };
            return Some(Shape::Not(Box::new(equal)));
        }
        _ => return None,
    };
    Some(Shape::Range { column, low, high })
}

fn scalar_of(value: &ScalarValue) -> Option<Scalar> {
    use ScalarValue::*;
    Some(match value {
        Boolean(Some(value)) => Scalar::Int((*value).into()),
        Int16(Some(value)) => Scalar::Int((*value).into()),
        Int32(Some(value)) | Date32(Some(value)) => Scalar::Int((*value).into()),
        Int64(Some(value))
        | Time64Microsecond(Some(value))
        | TimestampMicrosecond(Some(value), _) => Scalar::Int((*value).into()),
        Decimal128(Some(value), ..) => Scalar::Int(*value),
        Float32(Some(value)) => Scalar::Float((*value).into()),
        Float64(Some(value)) => Scalar::Float(*value),
        Utf8View(Some(text)) => Scalar::Bytes(text.as_bytes().to_vec()),
        BinaryView(Some(bytes)) | FixedSizeBinary(_, Some(bytes)) => Scalar::Bytes(bytes.clone()),
        _ => return None,
    })
}
