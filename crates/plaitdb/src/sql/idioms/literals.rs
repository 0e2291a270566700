//! Quoted literals in places where DataFusion needs to be told their type.

use datafusion::sql::sqlparser::ast::{
    self, DataType, Expr, WindowFrameBound, WindowFrameUnits, WindowSpec,
};
use plaitdb_functions::canonical_interval;

use super::operators::{quoted, quoted_text};
use crate::Result;

/// A cast in one row of VALUES counts for the quoted literals of its column.
pub(super) fn share_casts(values: &mut ast::Values) {
    let is_shared = |value: &&Expr| {
        matches!(
            value,
            Expr::Cast {
                data_type: DataType::Enum(..)
                    | DataType::JSON
                    | DataType::JSONB
                    | DataType::Uuid
                    | DataType::Array(_),
                ..
            }
        )
    };
    for column in 0..values.rows.first().map_or(0, |row| row.content.len()) {
        let Some(model) = values
            .rows
            .iter()
            .filter_map(|row| row.content.get(column))
            .find(is_shared)
            .cloned()
        else {
            continue;
        };
        for value in values
            .rows
            .iter_mut()
            .filter_map(|row| row.content.get_mut(column))
        {
            if quoted_text(value).is_some() {
                let literal = std::mem::replace(value, model.clone());
                if let Expr::Cast { expr, .. } = value {
                    **expr = literal;
                }
            }
        }
    }
}

/// DataFusion takes the offset of a range only as a bare `INTERVAL '…'`.
pub(super) fn respell_offsets(window: &mut WindowSpec) -> Result<()> {
    let Some(frame) = window
        .window_frame
        .as_mut()
        .filter(|frame| frame.units == WindowFrameUnits::Range)
    else {
        return Ok(());
    };
    for bound in frame.end_bound.iter_mut().chain([&mut frame.start_bound]) {
        if let WindowFrameBound::Preceding(Some(offset)) | WindowFrameBound::Following(Some(offset)) =
            bound
            && let Some(text) = interval_text(offset)
        {
            **offset = Expr::Interval(ast::Interval {
                value: Box::new(quoted(Some(canonical_interval(text, None)?))),
                leading_field: None,
                leading_precision: None,
                last_field: None,
                fractional_seconds_precision: None,
            });
        }
    }
    Ok(())
}

fn interval_text(offset: &Expr) -> Option<&str> {
    match offset {
        Expr::Nested(inner)
        | Expr::Cast {
            expr: inner,
            data_type: DataType::Interval { .. },
            ..
        } => interval_text(inner),
        Expr::Interval(interval) if interval.leading_field.is_none() => {
            quoted_text(&interval.value)
        }
        other => quoted_text(other),
    }
}
