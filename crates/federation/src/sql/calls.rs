//! Translates calls of functions and aggregates. A session's own function never passes for the one that it replaces.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::{string, unicode};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::physical_expr::ScalarFunctionExpr;
use plaitdb_functions::{is_operator, is_total};
use plaitdb_optimizer::internal::StageCall;

use super::expressions::{Expr, Translator, constant};

fn position(expr: &Expr, least: i64) -> Option<i64> {
    match constant(expr)? {
        ScalarValue::Int64(value) => value.filter(|value| (least..1 << 30).contains(value)),
        _ => None,
    }
}

impl Translator<'_> {
    pub(super) fn function(&self, call: &ScalarFunctionExpr, result: &DataType) -> Option<String> {
        let (function, arguments) = (call.fun(), call.args());
        if is_operator(function) {
            // Division rounds at another digit there.
            let symbol = [
                ("checked_add", '+'),
                ("checked_subtract", '-'),
                ("checked_multiply", '*'),
            ]
            .into_iter()
            .find(|(name, _)| *name == call.name())?
            .1;
            let is_alike = |operand: &Expr| {
                self.usable_type(operand).is_some_and(|own| {
                    (own.is_integer() && own == *result)
                        || (own.is_decimal() && result.is_decimal())
                })
            };
            let [left, right] = arguments else {
                return None;
            };
            return (is_alike(left) && is_alike(right)).then_some(format!(
                "({} {symbol} {})",
                self.term(left)?,
                self.term(right)?
            ));
        }
        match arguments {
            [text] if *function == *unicode::character_length() && *result == DataType::Int32 => {
                Some(format!("char_length({})", self.comparable(text)?))
            }
            [text, prefix] if *function == *string::starts_with() => Some(format!(
                "starts_with({}, {})",
                self.ordered(text)?,
                self.comparable(prefix)?
            )),
            [text, start] if *function == *unicode::substr() => Some(format!(
                "substr({}, {})",
                self.comparable(text)?,
                position(start, 1)?
            )),
            [text, start, length] if *function == *unicode::substr() => Some(format!(
                "substr({}, {}, {})",
                self.comparable(text)?,
                position(start, 1)?,
                position(length, 0)?
            )),
            _ => None,
        }
    }

    /// A term for each of the call's states.
    pub(crate) fn states(&self, call: &StageCall) -> Option<Vec<String>> {
        let [argument] = &call.arguments[..] else {
            return None;
        };
        let (function, states) = (call.function.fun(), call.function.state_fields().ok()?);
        (!call.function.is_distinct() && call.function.order_bys().is_empty()).then_some(())?;
        let filter = match &call.filter {
            Some(filter) => format!(" FILTER (WHERE {})", self.term(filter)?),
            None => String::new(),
        };
        let (inner, name) = (function.inner(), function.name());
        let terms = if inner.is::<Count>() {
            vec![format!("count({}){filter}", self.term(argument)?)]
        } else if inner.is::<Min>() || inner.is::<Max>() {
            let data_type = self.usable_type(argument)?;
            // PostgreSQL has none for these.
            (!matches!(
                data_type,
                DataType::Boolean
                    | DataType::Binary
                    | DataType::BinaryView
                    | DataType::FixedSizeBinary(_)
            ))
            .then_some(())?;
            self.exact(argument)?;
            vec![format!("{name}({}){filter}", self.ordered(argument)?)]
        } else if is_total(function) && states.first()?.data_type().is_decimal() {
            let term = self.term(argument)?;
            let count = (name == "avg").then(|| format!("count({term}){filter}"));
            [format!("CAST(sum({term}){filter} AS numeric)")]
                .into_iter()
                .chain(count)
                .collect()
        } else {
            return None;
        };
        (terms.len() == states.len()).then_some(terms)
    }
}
