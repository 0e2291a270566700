//! What a query's conditions say about single columns, in the terms that an index can answer.

use super::computed::Likeness;
use crate::catalog::IndexDefinition;
use plaitdb_functions::is_enum;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr,
};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use crate::formula::{Formula, reads};

const MICROSECONDS_PER_DAY: i128 = 86_400_000_000;

/// A column, perhaps widened to the type of what it is compared with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Subject {
    pub column: usize,
    /// What widening multiplies the stored number by.
    pub factor: i128,
}

#[derive(Clone, Debug)]
pub(super) enum Test {
    In(Vec<Formula>),
    IsNull,
    IsNotNull,
    /// With whether the bound itself passes.
    Above(Formula, bool),
    Below(Formula, bool),
}

#[derive(Clone, Debug)]
pub(super) struct Condition {
    pub subject: Subject,
    pub test: Test,
    /// The position of the filter that says exactly this, if one does.
    pub filter: Option<usize>,
}

/// Conditions that every wanted row meets.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub(super) all: Vec<Condition>,
    /// The partial indexes and those on expressions that can serve, with a column for each part.
    pub(super) computed: Vec<IndexDefinition>,
}

impl Conditions {
    /// The filters read `schema`: first the table's `width` columns, and then the parameters.
    pub fn of(filters: &[Arc<dyn PhysicalExpr>], schema: &Schema, width: usize) -> Self {
        Self::with_expressions(filters, schema, width, &[])
    }

    pub(super) fn with_expressions(
        filters: &[Arc<dyn PhysicalExpr>],
        schema: &Schema,
        width: usize,
        expressions: &[Likeness],
    ) -> Self {
        let (reader, mut conditions) = (
            Reader {
                schema,
                width,
                expressions,
            },
            Vec::new(),
        );
        for (position, filter) in filters.iter().enumerate() {
            reader.collect(filter, Some(position), &mut conditions);
        }
        Self {
            all: conditions,
            computed: Vec::new(),
        }
    }

    pub(super) fn on(&self, column: usize) -> impl Iterator<Item = &Condition> {
        self.all
            .iter()
            .filter(move |condition| condition.subject.column == column)
    }

    pub(super) fn with(&self, subject: Subject, test: Test) -> Self {
        let added = Condition {
            subject,
            test,
            filter: None,
        };
        let mut conditions = self.clone();
        conditions.all.push(added);
        conditions
    }
}

struct Reader<'a> {
    schema: &'a Schema,
    width: usize,
    /// They count as columns that follow those of the schema.
    expressions: &'a [Likeness],
}

impl Reader<'_> {
    fn collect(
        &self,
        expr: &Arc<dyn PhysicalExpr>,
        filter: Option<usize>,
        found: &mut Vec<Condition>,
    ) {
        match expr.downcast_ref::<BinaryExpr>() {
            Some(both) if *both.op() == Operator::And => {
                self.collect(both.left(), None, found);
                self.collect(both.right(), None, found);
            }
            // Each column of a list of composite keys has a list of its own.
            Some(either) if *either.op() == Operator::Or && self.condition(expr).is_none() => {
                let [left, right] = [either.left(), either.right()].map(|side| {
                    let mut conditions = Vec::new();
                    self.collect(side, None, &mut conditions);
                    conditions
                });
                for one in left {
                    let mut others = right.iter().filter(|other| other.subject == one.subject);
                    let test = others.find_map(|other| match (&one.test, &other.test) {
                        (Test::In(first), Test::In(second)) => {
                            Some(Test::In([&first[..], second].concat()))
                        }
                        _ => None,
                    });
                    found.extend(test.map(|test| Condition { test, ..one }));
                }
            }
            _ => found.extend(self.condition(expr).map(|(subject, test)| {
                // An index finds both zeros of a float, where a comparison may tell them apart.
                let is_exact = self
                    .schema
                    .fields()
                    .get(subject.column)
                    .is_none_or(|field| !field.data_type().is_floating());
                Condition {
                    subject,
                    test,
                    filter: filter.filter(|_| is_exact),
                }
            })),
        }
    }

    fn condition(&self, expr: &Arc<dyn PhysicalExpr>) -> Option<(Subject, Test)> {
        if let Some(list) = expr
            .downcast_ref::<InListExpr>()
            .filter(|list| !list.negated())
        {
            let values = list
                .list()
                .iter()
                .map(|item| self.operand(item, list.expr()));
            return Some((
                self.subject(list.expr())?,
                Test::In(values.collect::<Option<_>>()?),
            ));
        }
        if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            return Some((self.subject(test.arg())?, Test::IsNull));
        }
        if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            return Some((self.subject(test.arg())?, Test::IsNotNull));
        }
        if expr.is::<Column>() {
            return Some((
                self.subject(expr)?,
                Test::In(vec![Formula::Constant(ScalarValue::from(true))]),
            ));
        }
        let binary = expr.downcast_ref::<BinaryExpr>()?;
        let (left, operator, right) = (binary.left(), *binary.op(), binary.right());
        if operator != Operator::Or {
            return (self.comparison(left, operator, right))
                .or_else(|| self.comparison(right, operator.swap()?, left));
        }
        match (self.condition(left)?, self.condition(right)?) {
            ((one, Test::In(mut values)), (other, Test::In(more))) if one == other => {
                values.extend(more);
                Some((one, Test::In(values)))
            }
            _ => None,
        }
    }

    fn comparison(
        &self,
        left: &Arc<dyn PhysicalExpr>,
        operator: Operator,
        right: &Arc<dyn PhysicalExpr>,
    ) -> Option<(Subject, Test)> {
        let (subject, value) = (self.subject(left)?, self.operand(right, left)?);
        Some((
            subject,
            match operator {
                Operator::Eq => Test::In(vec![value]),
                Operator::Gt | Operator::GtEq => Test::Above(value, operator == Operator::GtEq),
                Operator::Lt | Operator::LtEq => Test::Below(value, operator == Operator::LtEq),
                _ => return None,
            },
        ))
    }

    fn subject(&self, expr: &Arc<dyn PhysicalExpr>) -> Option<Subject> {
        let own = subject_of(expr, self.schema).filter(|subject| subject.column < self.width);
        if own.is_some() || self.expressions.is_empty() {
            return own;
        }
        let likeness = Likeness::of(expr);
        match self.expressions.iter().position(|known| *known == likeness) {
            Some(position) => Some(Subject {
                column: self.schema.fields().len() + position,
                factor: 1,
            }),
            None => widened(expr, self.schema)
                .filter(|(_, factor)| *factor == 1)
                .and_then(|(inner, _)| self.subject(inner)),
        }
    }

    /// A value that is the same for all rows, and of the type of `compared`.
    fn operand(
        &self,
        mut expr: &Arc<dyn PhysicalExpr>,
        compared: &Arc<dyn PhysicalExpr>,
    ) -> Option<Formula> {
        let same_type =
            expr.data_type(self.schema).ok()? == compared.data_type(self.schema).ok()?;
        if !same_type || is_volatile(expr) || reads(expr, |column| column < self.width) {
            return None;
        }
        while let Some((inner, 1)) = widened(expr, self.schema) {
            expr = inner;
        }
        Some(Formula::new(expr, self.width))
    }
}

pub(super) fn subject_of(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Option<Subject> {
    if let Some(column) = expr.downcast_ref::<Column>() {
        let is_ordered = is_ordered_as_key(schema.fields().get(column.index())?.data_type());
        return is_ordered.then_some(Subject {
            column: column.index(),
            factor: 1,
        });
    }
    let (inner, factor) = widened(expr, schema)?;
    let subject = subject_of(inner, schema)?;
    Some(Subject {
        factor: subject.factor.checked_mul(factor)?,
        ..subject
    })
}

/// The column that `expr` is, if its values are equal just when their keys are.
pub(crate) fn exact_column(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Option<usize> {
    let subject = subject_of(expr, schema).filter(|subject| subject.factor == 1)?;
    is_exact_as_key(schema.field(subject.column).data_type()).then_some(subject.column)
}

/// The two columns whose keys must be equal, if that is all that the condition says.
pub fn equal_columns(condition: &Arc<dyn PhysicalExpr>, schema: &Schema) -> Option<(usize, usize)> {
    let equal = condition
        .downcast_ref::<BinaryExpr>()
        .filter(|binary| *binary.op() == Operator::Eq)?;
    exact_column(equal.left(), schema).zip(exact_column(equal.right(), schema))
}

pub(crate) fn is_exact_as_key(data_type: &DataType) -> bool {
    is_ordered_as_key(data_type) && !data_type.is_floating()
}

/// Arrow compares intervals part by part, and lists by their bits, where keys follow PostgreSQL.
pub(super) fn is_ordered_as_key(data_type: &DataType) -> bool {
    is_enum(data_type) || (!data_type.is_nested() && !matches!(data_type, DataType::Interval(_)))
}

/// The operand of a cast that loses nothing, and what the cast multiplies its number by.
fn widened<'a>(
    expr: &'a Arc<dyn PhysicalExpr>,
    schema: &Schema,
) -> Option<(&'a Arc<dyn PhysicalExpr>, i128)> {
    use DataType::*;
    let cast = expr.downcast_ref::<CastExpr>()?;
    let digits = |data_type: &DataType| match *data_type {
        Int16 => Some((5, 0)),
        Int32 => Some((10, 0)),
        Int64 => Some((19, 0)),
        Decimal128(precision, scale) => {
            Some((i32::from(precision) - i32::from(scale), i32::from(scale)))
        }
        _ => None,
    };
    let factor = match (&cast.expr().data_type(schema).ok()?, cast.cast_type()) {
        (Int16, Int32 | Int64) | (Int32, Int64) | (Float32, Float64) => 1,
        (Utf8 | Utf8View, Utf8 | Utf8View | LargeUtf8)
        | (Binary | BinaryView, Binary | BinaryView) => 1,
        (Date32, Timestamp(datafusion::arrow::datatypes::TimeUnit::Microsecond, None)) => {
            MICROSECONDS_PER_DAY
        }
        (from, to @ Decimal128(..)) => {
            let ((whole, scale), (wider_whole, wider_scale)) = (digits(from)?, digits(to)?);
            10i128.checked_pow(
                u32::try_from(wider_scale - scale)
                    .ok()
                    .filter(|_| wider_whole >= whole)?,
            )?
        }
        _ => return None,
    };
    Some((cast.expr(), factor))
}
