//! `unnest` repeats rows, yet DataFusion goes on taking their keys for unique, and drops a
//! `DISTINCT`, grouping column or sort key that is needed.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, Projection, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Unnest, Volatility,
};
use datafusion::optimizer::AnalyzerRule;

/// An analyzer rule that hides the keys of an `unnest`'s input.
#[derive(Debug)]
pub struct UnnestForgetsKeys;

impl AnalyzerRule for UnnestForgetsKeys {
    fn name(&self) -> &str {
        "unnest_forgets_keys"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut changed = false;
        let rewritten = plan.transform_up_with_subqueries(|plan| match plan {
            LogicalPlan::Unnest(unnest)
                if !unnest.input.schema().functional_dependencies().is_empty() =>
            {
                changed = true;
                let unnest = Unnest::try_new(
                    without_keys(unnest.input)?,
                    unnest.exec_columns,
                    unnest.options,
                )?;
                Ok(Transformed::yes(LogicalPlan::Unnest(unnest)))
            }
            // Each node above holds its own copy of the keys.
            above if changed => above.recompute_schema().map(Transformed::yes),
            other => Ok(Transformed::no(other)),
        })?;
        Ok(rewritten.data)
    }
}

/// Keys are recomputed from the input at every rewrite, so only an expression can hide one.
fn without_keys(rows: Arc<LogicalPlan>) -> Result<Arc<LogicalPlan>> {
    let same = ScalarUDF::from(Same(Signature::any(1, Volatility::Immutable)));
    let keys = rows.schema().functional_dependencies();
    let columns = rows
        .schema()
        .columns()
        .into_iter()
        .enumerate()
        .map(|(index, column)| {
            let (qualifier, name) = (column.relation.clone(), column.name.clone());
            match keys.iter().any(|key| key.source_indices.contains(&index)) {
                true => same
                    .call(vec![Expr::Column(column)])
                    .alias_qualified(qualifier, name),
                false => Expr::Column(column),
            }
        });
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(
        columns.collect(),
        rows.clone(),
    )?)))
}

/// Returns its argument.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Same(Signature);

impl ScalarUDFImpl for Same {
    fn name(&self) -> &str {
        "not_a_key"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(args.arg_fields[0].clone())
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(args.args.swap_remove(0))
    }
}
