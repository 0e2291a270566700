//! A list of overloads as one of DataFusion's functions.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{
    ColumnarValue, Documentation, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, TypeSignature, Volatility,
};

use super::overload::{Kind, Overload};
use super::row::{Argument, Row};
use super::value::{Value, array_of};
use super::{CONCATENATING_FUNCTIONS, UNIFYING_FUNCTIONS};
use crate::arithmetic::Digits;
use crate::cast::{cast_in_zone, checked_cast};
use crate::operand::Operand;
use crate::{CastContext, Error, SqlState, SqlType, Zone};

#[derive(Debug)]
pub(super) struct LibraryFunction {
    name: &'static str,
    overloads: Vec<Overload>,
    built_in: Option<Arc<ScalarUDF>>,
    signature: Signature,
}

/// DataFusion's own function, if it is that which takes such a call of a function of the library.
pub(crate) fn built_in_for(
    function: &ScalarUDF,
    types: impl FnOnce() -> Result<Vec<DataType>>,
) -> Result<Option<Arc<ScalarUDF>>> {
    Ok(
        match function
            .inner()
            .downcast_ref::<LibraryFunction>()
            .filter(|own| own.built_in.is_some())
        {
            Some(own) if own.resolve(&types()?).is_none() => own.built_in.clone(),
            _ => None,
        },
    )
}

/// What a function of the library takes at `position`, when it is called with these types.
pub fn parameter_type(
    function: &ScalarUDF,
    types: &[DataType],
    position: usize,
) -> Option<SqlType> {
    function
        .inner()
        .downcast_ref::<LibraryFunction>()?
        .resolve(types)?
        .parameter(position)?
        .sql_type()
}

fn types_of(fields: &[FieldRef]) -> Vec<DataType> {
    fields
        .iter()
        .map(|field| field.data_type().clone())
        .collect()
}

fn prepared(argument: &ColumnarValue, kind: Kind, zone: Zone) -> Result<Argument, Error> {
    let (values, is_constant) = match argument {
        ColumnarValue::Array(values) => (values.clone(), false),
        ColumnarValue::Scalar(value) => (value.to_array()?, true),
    };
    let target = if matches!(kind, Kind::Int | Kind::Word) {
        Some(SqlType::BigInt)
    } else {
        kind.sql_type()
    };
    let values = match (Digits::of(values.data_type()), target) {
        (Some(digits), _) if kind == Kind::Number => checked_cast(&values, &digits.exact_type())?,
        (_, Some(target)) if target.arrow() != *values.data_type() => {
            cast_in_zone(&values, &target, CastContext::Explicit, zone)?
        }
        _ => values,
    };
    Ok(Argument::new(Operand {
        values,
        is_constant,
    }))
}

impl LibraryFunction {
    pub(super) fn new(
        name: &'static str,
        overloads: Vec<Overload>,
        built_in: Option<Arc<ScalarUDF>>,
    ) -> Self {
        let is_volatile = overloads.iter().any(|overload| overload.is_volatile);
        let signature = Signature::one_of(
            vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
            if is_volatile {
                Volatility::Volatile
            } else {
                Volatility::Immutable
            },
        );
        Self {
            name,
            overloads,
            built_in,
            signature,
        }
    }

    /// The nearest, and of those the first.
    pub(super) fn resolve(&self, types: &[DataType]) -> Option<&Overload> {
        // DataFusion's are for any type, so a quoted literal must not draw the call away.
        let is_unknown =
            |data_type: &DataType| matches!(data_type, DataType::Utf8 | DataType::Null);
        let are_unknown = UNIFYING_FUNCTIONS.contains(&self.name) && types.iter().all(is_unknown);
        let candidates = self
            .overloads
            .iter()
            .filter_map(|overload| Some((overload.distance(types)?, overload)));
        candidates
            .min_by_key(|(distance, _)| *distance)
            .map(|(_, overload)| overload)
            .filter(|_| !are_unknown)
    }

    fn undefined(&self, types: &[DataType]) -> Error {
        let name_of = |data_type: &DataType| match data_type {
            DataType::Utf8 | DataType::Null => "unknown".to_owned(),
            _ => SqlType::for_arrow(data_type)
                .map_or(data_type.to_string(), |known| known.sql_name()),
        };
        let names: Vec<_> = types.iter().map(name_of).collect();
        SqlState::UNDEFINED_FUNCTION.error(match (self.name.strip_prefix("operator"), &names[..]) {
            (Some(symbol), [left, right]) => {
                format!("operator does not exist: {left} {symbol} {right}")
            }
            _ => format!(
                "function {}({}) does not exist",
                self.name,
                names.join(", ")
            ),
        })
    }

    fn built_in_field(&self, built_in: &ScalarUDF, args: &ReturnFieldArgs) -> Result<FieldRef> {
        // The analyzer will give a quoted literal the type of the others, where DataFusion has no way to.
        let is_special = |field: &&FieldRef| {
            matches!(
                field.data_type(),
                DataType::Struct(_)
                    | DataType::List(_)
                    | DataType::Boolean
                    | DataType::FixedSizeBinary(_)
                    | DataType::Interval(_)
                    | DataType::Decimal128(..)
            )
        };
        let model = args
            .arg_fields
            .iter()
            .find(is_special)
            .filter(|_| UNIFYING_FUNCTIONS.contains(&self.name));
        let item = args
            .arg_fields
            .iter()
            .find_map(|field| match field.data_type() {
                DataType::List(item)
                    if matches!(built_in.name(), "array_append" | "array_prepend") =>
                {
                    Some(item)
                }
                _ => None,
            });
        let model = model
            .or(item.filter(|item| !item.data_type().is_null() && !item.data_type().is_string()));
        let typed = |field: &FieldRef| match model {
            // The analyzer will write these as text.
            _ if CONCATENATING_FUNCTIONS.contains(&self.name) => {
                Arc::new(Field::clone(field).with_data_type(DataType::Utf8View))
            }
            Some(model) if *field.data_type() == DataType::Utf8 => {
                Arc::new(Field::clone(field).with_data_type(model.data_type().clone()))
            }
            _ => field.clone(),
        };
        let fields = fields_with_udf(
            &args.arg_fields.iter().map(typed).collect::<Vec<_>>(),
            built_in,
        )
        .map_err(|_| self.undefined(&types_of(args.arg_fields)))?;
        built_in.return_field_from_args(ReturnFieldArgs {
            arg_fields: &fields,
            scalar_arguments: args.scalar_arguments,
        })
    }
}

impl ScalarUDFImpl for LibraryFunction {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.built_in.as_ref()?.documentation()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} may depend on a constant", self.name)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let types = types_of(args.arg_fields);
        match (self.resolve(&types), &self.built_in) {
            (Some(overload), _) => Ok(Arc::new(Field::new(
                self.name,
                overload.result(&types, args.scalar_arguments),
                true,
            ))),
            (None, Some(built_in)) => self.built_in_field(built_in, &args),
            (None, None) => Err(self.undefined(&types).into()),
        }
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let types: Vec<_> = args.args.iter().map(ColumnarValue::data_type).collect();
        let Some(overload) = self.resolve(&types) else {
            return self
                .built_in
                .as_ref()
                .ok_or_else(|| self.undefined(&types))?
                .inner()
                .invoke_with_args(args);
        };
        let (zone, result, last_regex) = (
            Zone::of_session(&args.config_options),
            args.return_field.data_type(),
            RefCell::default(),
        );
        if self.name == "extract"
            && let Some(parts) = super::date_parts::extract(&args.args, result)
        {
            return Ok(ColumnarValue::Array(parts));
        }
        let arguments = args.args.iter().enumerate().map(|(position, argument)| {
            prepared(
                argument,
                overload.parameter(position).unwrap_or(Kind::Any),
                zone,
            )
        });
        let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
        let is_constant = !overload.is_volatile
            && arguments
                .iter()
                .all(|argument| argument.operand.is_constant);
        let evaluate = |index| {
            let row = Row {
                arguments: &arguments,
                index,
                zone,
                result,
                last_regex: &last_regex,
            };
            match overload.takes_nulls || (0..row.len()).all(|position| row.has(position)) {
                true => (overload.body)(&row),
                false => Ok(Value::Null),
            }
        };
        let values = array_of(
            (0..if is_constant { 1 } else { args.number_rows })
                .map(evaluate)
                .collect::<Result<_, _>>()?,
            result,
        )?;
        Ok(match is_constant {
            true => {
                ColumnarValue::Scalar(datafusion::common::ScalarValue::try_from_array(&values, 0)?)
            }
            false => ColumnarValue::Array(values),
        })
    }
}

impl PartialEq for LibraryFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for LibraryFunction {}

impl Hash for LibraryFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
