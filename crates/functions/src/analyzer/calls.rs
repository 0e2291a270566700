//! Chooses between a function of the library and DataFusion's own, once the arguments have types.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};

use datafusion::logical_expr::{Expr, ExprSchemable};

use crate::library;

fn types_of(arguments: &[Expr], schema: &DFSchema) -> Result<Vec<DataType>> {
    arguments
        .iter()
        .map(|argument| argument.get_type(schema))
        .collect()
}

pub(super) fn choose_function(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    let Expr::ScalarFunction(call) = expr else {
        return Ok(());
    };
    if let Some(built_in) = library::built_in_for(&call.func, || types_of(&call.args, schema))? {
        call.func = built_in;
    }
    // Arrow would write some values in other forms than PostgreSQL does.
    if library::CONCATENATING_FUNCTIONS.contains(&call.name()) {
        for argument in &mut call.args {
            let data_type = argument.get_type(schema)?;
            if !data_type.is_string() && !data_type.is_integer() && !data_type.is_null() {
                *argument = library::call("text_form", vec![std::mem::take(argument)]);
            }
        }
    }

    Ok(())
}
