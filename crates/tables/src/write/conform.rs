//! What a row must satisfy by itself: its columns' types, generated values, NOT NULL and CHECK.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use plaitdb_functions::{CastContext, Error, SqlState, TextFormatter, Zone, cast_in_zone};

use super::Writer;
use crate::catalog::{Check, ColumnDefinition, Compiled, TableDefinition};

/// Characters of each value that an error shows.
const SHOWN_LENGTH: usize = 64;

pub(crate) struct RowRules {
    /// In the order of the table's.
    checks: Vec<Arc<Compiled>>,
    /// With their columns' positions.
    generated: Vec<(usize, Arc<Compiled>)>,
    zone: Zone,
}

impl Writer<'_> {
    /// Fails if an expression of the table is not fit for its place.
    pub(crate) fn row_rules(&self, table: &TableDefinition) -> Result<RowRules, Error> {
        let mut rules = RowRules {
            checks: Vec::new(),
            generated: Vec::new(),
            zone: self.statement.settings.time_zone,
        };
        for check in table.checks() {
            let condition = table.compile(self.tables(), &check.condition)?;
            condition.check_boolean("a CHECK")?;
            rules.checks.push(condition);
        }
        for (position, column) in table.columns().iter().enumerate() {
            if let Some(value) = &column.generated {
                let value = table.compile(self.tables(), value)?;
                value.check_immutable("a generated column")?;
                rules.generated.push((position, value));
            }
        }
        Ok(rules)
    }
}

impl RowRules {
    /// The first check that a row fails, with that row.
    pub(crate) fn first_violation<'a>(
        &self,
        table: &'a TableDefinition,
        rows: &[ArrayRef],
    ) -> Result<Option<(&'a Check, usize)>, Error> {
        let count = rows.first().map_or(0, |column| column.len());
        for (check, test) in table.checks().iter().zip(&self.checks) {
            let verdicts = test.values(count, |position| rows[position].clone())?;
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
        let cast = |(values, column): (&ArrayRef, &ColumnDefinition)| {
            let cast = cast_in_zone(values, &column.sql_type, CastContext::Assignment, self.zone);
            cast.map_err(|error| error.in_context(format!("column \"{}\"", column.name)))
        };
        let mut rows = values
            .iter()
            .zip(columns)
            .map(cast)
            .collect::<Result<Vec<_>, _>>()?;
        for (position, value) in &self.generated {
            rows[*position] = cast((
                &value.values(rows[0].len(), |input| rows[input].clone())?,
                &columns[*position],
            ))?;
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
