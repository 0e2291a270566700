//! Casts as DataFusion functions. The second argument is the target type's name, so that a plan
//! which uses them can be serialized like any other.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};

use super::{CastContext, cast_in_zone};
use crate::operand::on_arrays;
use crate::{SqlType, Zone};

/// The name of the function that converts a value as storing it in a column does.
pub const ASSIGN_FUNCTION: &str = "assignment_cast";

static ASSIGN: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| function(CastContext::Assignment));
static EXPLICIT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| function(CastContext::Explicit));

fn function(context: CastContext) -> Arc<ScalarUDF> {
    let signature = Signature::any(2, Volatility::Immutable);
    Arc::new(ScalarUDF::from(CastFunction { context, signature }))
}

pub(crate) fn functions() -> [Arc<ScalarUDF>; 2] {
    [ASSIGN.clone(), EXPLICIT.clone()]
}

/// Whether it is one of the two functions that convert values.
pub fn is_cast(function: &ScalarUDF) -> bool {
    function.inner().downcast_ref::<CastFunction>().is_some()
}

/// `value`, converted as storing it in a column of type `target` converts it.
pub fn assign_expr(value: Expr, target: &SqlType) -> Expr {
    ASSIGN.call(vec![value, lit(target.to_string())])
}

pub(crate) fn cast_expr(value: Expr, target: &SqlType) -> Expr {
    EXPLICIT.call(vec![value, lit(target.to_string())])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CastFunction {
    context: CastContext,
    signature: Signature,
}

impl CastFunction {
    fn target(&self, name: Option<&ScalarValue>) -> Result<SqlType> {
        match name.and_then(|name| name.try_as_str()).flatten() {
            Some(name) => Ok(name.parse()?),
            None => plan_err!("the second argument of {} must name a type", self.name()),
        }
    }
}

impl ScalarUDFImpl for CastFunction {
    fn name(&self) -> &str {
        match self.context {
            CastContext::Assignment => ASSIGN_FUNCTION,
            CastContext::Explicit => "checked_cast",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!(
            "the type of {} depends on its second argument's value",
            self.name()
        )
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let target = self.target(args.scalar_arguments.get(1).copied().flatten())?;
        // An infinite timestamp has no time of day.
        let nullable = args.arg_fields.iter().any(|field| {
            field.is_nullable()
                || matches!(
                    (field.data_type(), &target),
                    (DataType::Timestamp(..), SqlType::Time(_))
                )
        });
        Ok(Arc::new(Field::new(self.name(), target.arrow(), nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [value, ColumnarValue::Scalar(name)] = args.args.as_slice() else {
            return internal_err!("{} takes a value and the name of a type", self.name());
        };
        let target = self.target(Some(name))?;
        on_arrays(std::slice::from_ref(value), |operands| {
            cast_in_zone(
                &operands[0].values,
                &target,
                self.context,
                Zone::of_session(&args.config_options),
            )
        })
    }
}
