//! What a row must satisfy by itself: its columns' types, NOT NULL and CHECK.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::physical_expr::PhysicalExpr;
use plaitdb_functions::{CastContext, Error, SqlState, TextFormatter, cast_array};

use crate::catalog::{Check, TableDefinition};
use crate::formula::rows_of;
use crate::tables::Tables;

/// Characters of each value that an error shows.
const SHOWN_LENGTH: usize = 64;

/// The conditions of a table's checks, in their order.
pub(crate) struct Conditions(Arc<[Arc<dyn PhysicalExpr>]>);

impl Conditions {
    pub(crate) fn of(tables: &Tables, table: &TableDefinition) -> Result<Self, Error> {
        if let Some(known) = table.conditions.get() {
            return Ok(Self(known.clone()));
        }
        let compile = |check: &Check| (tables.compile)(&check.condition, &schema_of(table, check));
        let compiled: Vec<_> = table
            .checks()
            .iter()
            .map(compile)
            .collect::<Result<_, _>>()?;
        let tests: Arc<[_]> = compiled
            .iter()
            .map(|condition| condition.test.clone())
            .collect();
        if compiled.iter().all(|condition| condition.is_reusable) {
            table.conditions.get_or_init(|| tests.clone());
        }
        Ok(Self(tests))
    }

    /// The first check that a row fails, with that row.
    pub(crate) fn first_violation<'a>(
        &self,
        table: &'a TableDefinition,
        rows: &[ArrayRef],
    ) -> Result<Option<(&'a Check, usize)>, Error> {
        let count = rows.first().map_or(0, |column| column.len());
        for (check, test) in table.checks().iter().zip(self.0.iter()) {
            let columns = check
                .columns
                .iter()
                .map(|(_, position)| rows[*position].clone())
                .collect();
            let verdicts = test
                .evaluate(&rows_of(Arc::new(schema_of(table, check)), columns, count)?)?
                .into_array(count)?;
            let failing = verdicts
                .as_boolean_opt()
                .and_then(|verdicts| verdicts.iter().position(|verdict| verdict == Some(false)));
            if let Some(row) = failing {
                return Ok(Some((check, row)));
            }
        }
        Ok(None)
    }

    /// Converts values to their columns' types, and refuses a row that breaks a rule.
    pub(super) fn conform(
        &self,
        table: &TableDefinition,
        values: &[ArrayRef],
    ) -> Result<Vec<ArrayRef>, Error> {
        let (name, columns) = (table.name(), table.columns());
        if values.len() != columns.len() {
            let message = format!(
                "relation \"{name}\" has {} columns, not {}",
                columns.len(),
                values.len()
            );
            return Err(SqlState::SYNTAX_ERROR.error(message));
        }
        let mut rows = Vec::with_capacity(columns.len());
        for (values, column) in values.iter().zip(columns) {
            let cast = cast_array(values, &column.sql_type, CastContext::Assignment);
            rows.push(
                cast.map_err(|error| error.in_context(format!("column \"{}\"", column.name)))?,
            );
        }
        for (values, column) in rows.iter().zip(columns) {
            if !column.nullable && values.null_count() > 0 {
                let row = (0..values.len())
                    .position(|row| values.is_null(row))
                    .unwrap_or_default();
                let message = format!(
                    "null value in column \"{}\" of relation \"{name}\" violates not-null constraint",
                    column.name
                );
                return Err(SqlState::NOT_NULL_VIOLATION.error(message).with_values_of(
                    &name.schema,
                    &name.name,
                    describe_row(&rows, row)?,
                ));
            }
        }
        let Some((check, row)) = self.first_violation(table, &rows)? else {
            return Ok(rows);
        };
        let message = format!(
            "new row for relation \"{name}\" violates check constraint \"{}\"",
            check.name
        );
        Err(SqlState::CHECK_VIOLATION.error(message).with_values_of(
            &name.schema,
            &name.name,
            describe_row(&rows, row)?,
        ))
    }
}

/// The columns that a check reads, by the names that its text has for them.
fn schema_of(table: &TableDefinition, check: &Check) -> Schema {
    let field = |(name, position): &(String, usize)| {
        Field::new(name, table.columns()[*position].sql_type.arrow(), true)
    };
    Schema::new(check.columns.iter().map(field).collect::<Vec<_>>())
}

fn describe_row(rows: &[ArrayRef], row: usize) -> Result<String, Error> {
    let mut values = Vec::new();
    for column in rows {
        let mut text = TextFormatter::new(column)?
            .text(row)?
            .unwrap_or_else(|| "null".to_owned());
        if let Some((end, _)) = text.char_indices().nth(SHOWN_LENGTH) {
            text.replace_range(end.., "...");
        }
        values.push(text);
    }
    Ok(format!("Failing row contains ({}).", values.join(", ")))
}

pub(crate) fn null_values_in(table: &TableDefinition, column: &str) -> Error {
    let message = format!(
        "column \"{column}\" of relation \"{}\" contains null values",
        table.name()
    );
    SqlState::NOT_NULL_VIOLATION.error(message)
}
