//! The values that a program computes once for each run, before it touches a row.
//!
//! They are what the long path would fold into constants: whatever reads only parameters and the
//! time. If one cannot be computed, the long path is left to say why.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, Volatility, ident};
use datafusion::physical_expr::PhysicalExpr;
use plaitdb_functions::{ASSIGN_FUNCTION, CastContext, SqlType, cast_in_zone, is_built_in};
use plaitdb_tables::{Formula, Session};

use super::store::datum_for;
use crate::session::NEXT_VALUE;
use crate::session::expressions::simplified;
use crate::sql::Parameters;
use crate::statements::has_subquery;

/// Functions that are planned alike for all values of an argument, as `round` for one is not.
const VALUE_BLIND_FUNCTIONS: [&str; 12] = [
    "regex_of",
    ASSIGN_FUNCTION,
    "rtrim",
    "coalesce",
    "concat",
    "greatest",
    "least",
    "lower",
    "nullif",
    "starts_with",
    "upper",
    "abs",
];

/// Values that are planned alike.
pub(super) struct Class {
    data_type: DataType,
    is_null: bool,
    /// A bigint that fits an integer is one in arithmetic.
    is_wide: bool,
}

impl Class {
    pub(super) fn of(value: &ScalarValue) -> Self {
        Self {
            data_type: value.data_type(),
            is_null: value.is_null(),
            is_wide: is_wide(value),
        }
    }

    pub(super) fn has(&self, value: &ScalarValue) -> bool {
        self.is_null == value.is_null()
            && self.is_wide == is_wide(value)
            && self.data_type == value.data_type()
    }
}

fn is_wide(value: &ScalarValue) -> bool {
    matches!(value, ScalarValue::Int64(Some(number)) if i32::try_from(*number).is_err())
}

pub(super) enum Input {
    /// A parameter, in a type that holds it exactly.
    Parameter(usize, DataType),
    /// A parameter of any class, converted for a column.
    Stored(usize, SqlType),
    /// A function such as `now()`.
    Clock(Arc<ScalarUDF>, Arc<ConfigOptions>),
    /// Over the inputs before it.
    Computed(Formula),
}

pub(super) fn evaluate(
    inputs: &[Input],
    parameters: &[ScalarValue],
    session: &Session,
) -> Option<Vec<ScalarValue>> {
    let (mut values, mut time) = (Vec::with_capacity(inputs.len()), None);
    for input in inputs {
        values.push(match input {
            Input::Parameter(position, data_type) => converted(&parameters[*position], data_type)?,
            Input::Stored(position, sql_type) => match &parameters[*position] {
                value if datum_for(value, sql_type).is_some() => {
                    converted(value, &sql_type.arrow())?
                }
                value => ScalarValue::try_from_array(
                    &cast_in_zone(
                        &value.to_array().ok()?,
                        sql_type,
                        CastContext::Assignment,
                        session.time_zone(),
                    )
                    .ok()?,
                    0,
                )
                .ok()?,
            },
            Input::Clock(function, options) => {
                let time = *time.get_or_insert_with(|| session.time());
                let context = SimplifyContext::builder()
                    .with_config_options(options.clone())
                    .with_query_execution_start_time(Some(time.into()));
                match function.simplify(Vec::new(), &context.build()).ok()? {
                    ExprSimplifyResult::Simplified(Expr::Literal(value, _)) => value,
                    _ => return None,
                }
            }
            Input::Computed(formula) => formula.value(&values).ok()?.into_owned(),
        });
    }
    Some(values)
}

fn converted(value: &ScalarValue, to: &DataType) -> Option<ScalarValue> {
    use ScalarValue::{Int32, Int64, Utf8, Utf8View};
    match (value, to) {
        (Int64(_), DataType::Int64) | (Int32(_), DataType::Int32) => Some(value.clone()),
        (Int64(Some(number)), DataType::Int32) => {
            i32::try_from(*number).ok().map(ScalarValue::from)
        }
        (Int32(Some(number)), DataType::Int64) => Some(i64::from(*number).into()),
        (Utf8(text), DataType::Utf8View) => Some(Utf8View(text.clone())),
        _ if value.data_type() == *to => Some(value.clone()),
        _ if value.is_null() => ScalarValue::try_from(to).ok(),
        _ => value.cast_to(to).ok(),
    }
}

/// The operand of a cast for storing in a column, and that column's type.
pub(crate) fn stored_value(expr: &Expr) -> Option<(&Expr, SqlType)> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == ASSIGN_FUNCTION => Some((
            &call.args[0],
            call.args[1].as_literal()?.try_as_str()??.parse().ok()?,
        )),
        _ => None,
    }
}

fn is_clock(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Stable)
}

/// In a whole row, a column's name is its position.
fn position_in(row: &[Field], name: &str) -> Option<usize> {
    let is_named = |field: &Field| field.name() == name;
    let guess = name.parse::<usize>().ok();
    guess
        .filter(|position| row.get(*position).is_some_and(is_named))
        .or_else(|| row.iter().position(is_named))
}

/// Moves the parts of expressions that are inputs out of them.
pub(super) struct Hoister<'a> {
    state: &'a SessionState,
    built_in: &'a SessionState,
    pub inputs: Vec<Input>,
    fields: Vec<Field>,
    /// For each parameter that has been met, whether its class matters.
    pub uses: Vec<Option<bool>>,
}

impl<'a> Hoister<'a> {
    pub(super) fn new(
        state: &'a SessionState,
        built_in: &'a SessionState,
        parameter_count: usize,
    ) -> Self {
        Self {
            state,
            built_in,
            inputs: Vec::new(),
            fields: Vec::new(),
            uses: vec![None; parameter_count],
        }
    }

    /// The columns of a row, followed by the inputs so far.
    pub(super) fn schema(&self, row: &[Field]) -> Option<DFSchemaRef> {
        DFSchema::try_from(Schema::new([row, &self.fields].concat()))
            .ok()
            .map(Arc::new)
    }

    /// `expr` as an expression over a row and the inputs. `None` if it cannot be one.
    pub(super) fn hoist(&mut self, expr: Expr, row: &[Field]) -> Option<Expr> {
        (!has_subquery(&expr) && !expr.exists(|part| Ok(!self.is_allowed(part))).ok()?)
            .then_some(())?;
        let hoisted = expr.transform_down(|part| {
            let is_input =
                part.exists(|leaf| Ok(is_clock(leaf) || Parameters::tagged(leaf).is_some()))?;
            if !is_input || part.any_column_refs() || part.is_volatile() {
                return Ok(Transformed::no(part));
            }
            match self.input_for(part) {
                Some(column) => Ok(Transformed::new(column, true, TreeNodeRecursion::Jump)),
                None => not_impl_err!("an input of this kind"),
            }
        });
        simplified(self.state, &self.schema(row)?, hoisted.ok()?.data).ok()
    }

    pub(super) fn physical(&self, hoisted: Expr, row: &[Field]) -> Option<Arc<dyn PhysicalExpr>> {
        self.state
            .create_physical_expr(hoisted, &*self.schema(row)?)
            .ok()
    }

    pub(super) fn formula(&mut self, expr: Expr, row: &[Field]) -> Option<Formula> {
        // Most outputs are bare columns, and the general way builds the row's schema for each.
        if let Some(column) = expr.try_as_col()
            && let Some(position) = position_in(row, &column.name)
        {
            return Some(Formula::Column(position));
        }
        let hoisted = self.hoist(expr, row)?;
        Some(Formula::new(&self.physical(hoisted, row)?, row.len()))
    }

    pub(super) fn forget_inputs_from(&mut self, first: usize) {
        self.inputs.truncate(first);
        self.fields.truncate(first);
    }

    /// Notes a parameter that is used as it comes.
    pub(super) fn note_raw(&mut self, position: usize) {
        self.uses[position].get_or_insert(false);
    }

    fn is_allowed(&self, expr: &Expr) -> bool {
        let Expr::ScalarFunction(call) = expr else {
            return true;
        };
        let (name, parameter) = (call.name(), call.args.iter().find_map(Parameters::tagged));
        let is_checked = name.starts_with("checked_");
        // The digits of a quoted number decide the decimal type that it is read as.
        let reads_decimal = matches!(parameter, Some((_, ScalarValue::Utf8(_))))
            && is_checked
            && expr
                .get_type(&DFSchema::empty())
                .is_ok_and(|result| result.is_decimal());
        (name == NEXT_VALUE
            || is_built_in(&call.func)
            || self.built_in.scalar_functions().get(name) == Some(&call.func))
            && (parameter.is_none() || is_checked || VALUE_BLIND_FUNCTIONS.contains(&name))
            && !reads_decimal
            && (!is_clock(expr) || call.args.is_empty())
    }

    fn input_for(&mut self, expr: Expr) -> Option<Expr> {
        let data_type = expr.get_type(&DFSchema::empty()).ok()?;
        let is_exact = |from: DataType| {
            (from.is_integer() && data_type.is_integer())
                || (from.is_string() && data_type.is_string())
        };
        let parameter = match &expr {
            Expr::Cast(cast) => {
                Parameters::tagged(&cast.expr).filter(|(_, value)| is_exact(value.data_type()))
            }
            other => Parameters::tagged(other),
        };
        let stored = stored_value(&expr)
            .and_then(|(value, sql_type)| Some((Parameters::tagged(value)?.0, sql_type)));
        let input = match (parameter, stored, &expr) {
            (Some((position, _)), ..) => {
                self.uses[position] = Some(true);
                Input::Parameter(position, data_type.clone())
            }
            (_, Some((position, sql_type)), _) => {
                self.note_raw(position);
                Input::Stored(position, sql_type)
            }
            (.., Expr::ScalarFunction(call)) if is_clock(&expr) => {
                Input::Clock(call.func.clone(), self.state.config_options().clone())
            }
            _ => {
                // Only the leaves become inputs of their own, since a CASE must not compute all branches.
                let leaves = expr.transform_up(|part| {
                    match is_clock(&part) || Parameters::tagged(&part).is_some() {
                        true => self.input_for(part).map_or_else(
                            || not_impl_err!("an input of this kind"),
                            |column| Ok(Transformed::yes(column)),
                        ),
                        false => Ok(Transformed::no(part)),
                    }
                });
                let computed =
                    simplified(self.state, &self.schema(&[])?, leaves.ok()?.data).ok()?;
                Input::Computed(Formula::new(&self.physical(computed, &[])?, 0))
            }
        };
        let name = format!("${}", self.inputs.len());
        self.inputs.push(input);
        self.fields.push(Field::new(&name, data_type, true));
        Some(ident(name))
    }
}
