//! Translates the expressions that mean in PostgreSQL just what they mean here, and no others.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr,
    Literal, NotExpr,
};
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr, ScalarFunctionExpr};

use super::values::{is_text, literal, type_name};

pub(super) type Expr = Arc<dyn PhysicalExpr>;

/// PostgreSQL's parser gives up at a few thousand levels.
const DEEPEST: usize = 200;

/// For expressions over rows of `schema`, whose columns are `terms`. What it gives needs no parentheses around it.
#[derive(Clone, Copy)]
pub(crate) struct Translator<'a> {
    pub(super) terms: &'a [String],
    pub(super) schema: &'a Schema,
    is_utf8: bool,
    depth: usize,
}

pub(super) fn constant(expr: &Expr) -> Option<&ScalarValue> {
    expr.downcast_ref().map(Literal::value)
}

/// Orders text by its bytes.
fn bytewise(term: &str) -> String {
    format!("({term} COLLATE \"C\")")
}

impl<'a> Translator<'a> {
    pub(crate) fn new(terms: &'a [String], schema: &'a Schema, is_utf8: bool) -> Self {
        Self {
            terms,
            schema,
            is_utf8,
            depth: 0,
        }
    }

    pub(crate) fn term(&self, expr: &Expr) -> Option<String> {
        if let Some(column) = expr.downcast_ref::<Column>() {
            return self.terms.get(column.index()).cloned();
        }
        let data_type = self.usable_type(expr).filter(|_| self.depth < DEEPEST)?;
        let inner = Self {
            depth: self.depth + 1,
            ..*self
        };
        if let Some(value) = constant(expr) {
            literal(value)
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            inner.binary(binary.left(), *binary.op(), binary.right())
        } else if let Some(not) = expr.downcast_ref::<NotExpr>() {
            Some(format!("(NOT {})", inner.term(not.arg())?))
        } else if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            Some(format!("({} IS NULL)", inner.term(test.arg())?))
        } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            Some(format!("({} IS NOT NULL)", inner.term(test.arg())?))
        } else if let Some(list) = expr.downcast_ref::<InListExpr>() {
            inner.in_list(list)
        } else if let Some(like) = expr.downcast_ref::<LikeExpr>() {
            inner.like(like)
        } else if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            // Its branches may have collations that conflict.
            inner.case(case).map(|case| {
                if is_text(&data_type) {
                    bytewise(&case)
                } else {
                    case
                }
            })
        } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            inner.cast(cast.expr(), &data_type)
        } else {
            inner.function(expr.downcast_ref::<ScalarFunctionExpr>()?, &data_type)
        }
    }

    pub(crate) fn sort_key(&self, key: &PhysicalSortExpr) -> Option<String> {
        let direction = if key.options.descending {
            "DESC"
        } else {
            "ASC"
        };
        let nulls = if key.options.nulls_first {
            "FIRST"
        } else {
            "LAST"
        };
        self.exact(&key.expr)?;
        Some(format!(
            "{} {direction} NULLS {nulls}",
            self.ordered(&key.expr)?
        ))
    }

    /// One whose equal values cannot be told apart, as the two zeros of a float can.
    pub(crate) fn exact(&self, expr: &Expr) -> Option<String> {
        self.comparable(expr).filter(|_| {
            self.usable_type(expr)
                .is_some_and(|found| !found.is_floating())
        })
    }

    pub(super) fn usable_type(&self, expr: &Expr) -> Option<DataType> {
        let data_type = expr.data_type(self.schema).ok()?;
        (type_name(&data_type).is_some() && (self.is_utf8 || !is_text(&data_type)))
            .then_some(data_type)
    }

    /// PostgreSQL takes a month for 30 days.
    pub(super) fn comparable(&self, expr: &Expr) -> Option<String> {
        self.usable_type(expr)
            .filter(|found| !matches!(found, DataType::Interval(_)))?;
        self.term(expr)
    }

    pub(super) fn ordered(&self, expr: &Expr) -> Option<String> {
        let term = self.comparable(expr)?;
        Some(if is_text(&self.usable_type(expr)?) {
            bytewise(&term)
        } else {
            term
        })
    }

    fn binary(&self, left: &Expr, operator: Operator, right: &Expr) -> Option<String> {
        use Operator::*;
        (type_name(&self.usable_type(left)?) == type_name(&self.usable_type(right)?))
            .then_some(())?;
        let has_constant = constant(left).or(constant(right)).is_some();
        let first = match operator {
            And | Or => self.term(left)?,
            // A column's own collation agrees on equality, and lets its indexes be used.
            Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom if has_constant => {
                self.comparable(left)?
            }
            Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom | Lt | LtEq | Gt | GtEq => {
                self.ordered(left)?
            }
            _ => return None,
        };
        Some(format!("({first} {operator} {})", self.term(right)?))
    }

    fn in_list(&self, list: &InListExpr) -> Option<String> {
        let items = list
            .list()
            .iter()
            .map(|item| constant(item).and_then(|_| self.exact(item)));
        let items = items
            .collect::<Option<Vec<_>>>()
            .filter(|items| !items.is_empty())?;
        Some(format!(
            "({} {}IN ({}))",
            self.exact(list.expr())?,
            if list.negated() { "NOT " } else { "" },
            items.join(", ")
        ))
    }

    fn like(&self, like: &LikeExpr) -> Option<String> {
        let mut pattern = constant(like.pattern())
            .filter(|_| !like.case_insensitive())?
            .try_as_str()??
            .chars();
        while let Some(character) = pattern.next() {
            (character != '\\' || matches!(pattern.next(), Some('%' | '_' | '\\'))).then_some(())?;
        }
        Some(format!(
            "({} {}LIKE {})",
            self.ordered(like.expr())?,
            if like.negated() { "NOT " } else { "" },
            self.term(like.pattern())?
        ))
    }

    fn case(&self, case: &CaseExpr) -> Option<String> {
        let mut sql = "CASE".to_owned();
        for (when, then) in case.when_then_expr() {
            let condition = match case.expr() {
                Some(tested) => self.binary(tested, Operator::Eq, when)?,
                None => self.term(when)?,
            };
            sql += &format!(" WHEN {condition} THEN {}", self.term(then)?);
        }
        if let Some(otherwise) = case.else_expr() {
            sql += &format!(" ELSE {}", self.term(otherwise)?);
        }
        Some(sql + " END")
    }

    /// Only those that keep every value.
    fn cast(&self, value: &Expr, target: &DataType) -> Option<String> {
        use DataType::*;
        let (source, term) = (self.usable_type(value)?, self.term(value)?);
        let digits = |data_type: &DataType| match data_type {
            Int16 => Some((5, 0)),
            Int32 => Some((10, 0)),
            Int64 => Some((19, 0)),
            Decimal128(precision, scale) | Decimal256(precision, scale) => {
                Some((i16::from(*precision) - i16::from(*scale), *scale))
            }
            _ => None,
        };
        let widens = digits(&source)
            .zip(digits(target))
            .is_some_and(|(from, to)| from.0 <= to.0 && from.1 <= to.1);
        let is_safe = match (&source, target) {
            (_, Decimal128(..) | Decimal256(..)) => widens,
            (Int16 | Int32, Int32 | Int64 | Float64)
            | (Float32, Float64)
            | (Date32, Timestamp(TimeUnit::Microsecond, None)) => true,
            _ => is_text(&source) && is_text(target),
        };
        let name = type_name(target).filter(|_| is_safe)?;
        Some(if type_name(&source) == Some(name) {
            term
        } else {
            format!("CAST({term} AS {name})")
        })
    }
}
