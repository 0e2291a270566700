//! Asks a scan for the dictionary codes of text keys, which spares hashing each row's text.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::exprs::{Plan, as_column, columns_read};
use crate::scan::table_scan;

/// `plan`, giving as dictionaries those of `columns` that it can.
pub(super) fn with_dictionaries(plan: &Plan, mut columns: Vec<usize>) -> Result<Plan> {
    columns.retain(|column| plan.schema().field(*column).data_type().is_string());
    if columns.is_empty() {
        return Ok(plan.clone());
    }
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else {
        let coded = table_scan(plan).and_then(|scan| scan.with_dictionaries(&columns));
        return Ok(coded.unwrap_or_else(|| plan.clone()));
    };
    let items = projection.expr().iter().enumerate();
    let (coded, others): (Vec<_>, Vec<_>) =
        items.partition(|(index, item)| columns.contains(index) && as_column(&item.expr).is_some());
    let used_as_values = columns_read(others.iter().map(|(_, item)| &item.expr));
    let below = coded.iter().filter_map(|(_, item)| as_column(&item.expr));
    let below = below.filter(|column| !used_as_values.contains(column));
    let input = with_dictionaries(projection.input(), below.collect())?;
    Ok(match Arc::ptr_eq(&input, projection.input()) {
        true => plan.clone(),
        false => Arc::new(ProjectionExec::try_new(projection.expr().to_vec(), input)?),
    })
}
