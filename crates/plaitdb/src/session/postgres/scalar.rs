//! Makes a DataFusion function of one that takes a row of values and knows its session.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::new_empty_array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use plaitdb_functions::SqlType;

use super::Objects;
use crate::SqlState;
use crate::session::Binding;

/// `None` is NULL.
pub(super) type Body = fn(&Call) -> crate::Result<Option<ScalarValue>>;

pub(super) struct Call<'a> {
    pub binding: &'a Binding,
    pub arguments: &'a [ScalarValue],
    objects: &'a OnceLock<Arc<Objects>>,
}

impl Call<'_> {
    pub(super) fn objects(&self) -> &Objects {
        self.objects.get_or_init(|| Objects::of(self.binding))
    }

    pub(super) fn without_first(&self) -> Self {
        Self {
            arguments: &self.arguments[1..],
            ..*self
        }
    }

    pub(super) fn text(&self, position: usize) -> Option<&str> {
        self.arguments.get(position)?.try_as_str().flatten()
    }

    /// Also from text that is a number.
    pub(super) fn number(&self, position: usize) -> Option<i64> {
        self.arguments
            .get(position)?
            .cast_to(&DataType::Int64)
            .ok()?
            .try_into()
            .ok()
    }

    pub(super) fn flag(&self, position: usize) -> bool {
        let value = self
            .arguments
            .get(position)
            .map(|value| value.cast_to(&DataType::Boolean));
        matches!(value, Some(Ok(ScalarValue::Boolean(Some(true)))))
    }
}

#[derive(Debug)]
pub(super) struct SessionFunction {
    name: String,
    arity: RangeInclusive<usize>,
    returns: DataType,
    body: Body,
    signature: Signature,
    binding: Arc<Binding>,
    objects: OnceLock<Arc<Objects>>,
}

impl SessionFunction {
    pub(super) fn create(
        binding: &Arc<Binding>,
        name: &str,
        volatility: Volatility,
        (arity, returns, body): (RangeInclusive<usize>, SqlType, Body),
    ) -> Arc<ScalarUDF> {
        let signature = Signature::one_of(
            vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
            volatility,
        );
        let (name, returns, binding) = (name.to_owned(), returns.arrow(), binding.clone());
        Arc::new(
            Self {
                name,
                arity,
                returns,
                body,
                signature,
                binding,
                objects: OnceLock::new(),
            }
            .into(),
        )
    }
}

impl ScalarUDFImpl for SessionFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match self.arity.contains(&arguments.len()) {
            true => Ok(self.returns.clone()),
            false => SqlState::UNDEFINED_FUNCTION.fail(format!(
                "function {} does not take {} arguments",
                self.name,
                arguments.len()
            )),
        }
    }

    fn invoke_with_args(
        &self,
        ScalarFunctionArgs {
            args, number_rows, ..
        }: ScalarFunctionArgs,
    ) -> Result<ColumnarValue> {
        let mut results = Vec::with_capacity(number_rows);
        for row in 0..number_rows {
            let argument = |argument: &ColumnarValue| match argument {
                ColumnarValue::Scalar(value) => Ok(value.clone()),
                ColumnarValue::Array(values) => ScalarValue::try_from_array(values, row),
            };
            let arguments: Vec<_> = args.iter().map(argument).collect::<Result<_>>()?;
            results.push(
                match (self.body)(&Call {
                    binding: &self.binding,
                    arguments: &arguments,
                    objects: &self.objects,
                })? {
                    Some(value) => value.cast_to(&self.returns)?,
                    None => ScalarValue::try_from(&self.returns)?,
                },
            );
        }
        Ok(ColumnarValue::Array(match number_rows {
            0 => new_empty_array(&self.returns),
            _ => ScalarValue::iter_to_array(results)?,
        }))
    }
}

impl PartialEq for SessionFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && Arc::ptr_eq(&self.binding, &other.binding)
    }
}

impl Eq for SessionFunction {}

impl Hash for SessionFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
