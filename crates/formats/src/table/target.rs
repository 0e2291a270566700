//! The existing table that rows are read for.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::Field;

use crate::Result;
use crate::csv::Expected;
use crate::values::Kind;

/// Converts text, or values that are nearly of a column's type, as storing them does.
pub type Cast = Arc<dyn Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync>;

#[derive(Clone)]
pub struct TargetColumn {
    pub field: Field,
    pub is_json: bool,
    pub cast: Cast,
}

impl TargetColumn {
    pub(super) fn kind(&self) -> Kind {
        Kind::for_type(self.field.data_type())
    }
}

#[derive(Clone)]
pub struct Target {
    pub columns: Vec<TargetColumn>,
    /// A COPY rounds, takes fields by position where names do not match, and takes every row for data.
    pub is_copy: bool,
    /// Nothing is detected, and values are read as PostgreSQL reads them.
    pub is_strict: bool,
}

impl Target {
    pub(super) fn names(&self) -> Vec<&str> {
        self.columns
            .iter()
            .map(|column| column.field.name().as_str())
            .collect()
    }

    pub(super) fn expected(&self) -> Expected<'_> {
        Expected {
            names: self.names(),
            is_typed: self
                .columns
                .iter()
                .map(|column| column.kind() != Kind::Text)
                .collect(),
            is_copy: self.is_copy,
            is_strict: self.is_strict,
            takes_empty_rows: self.columns.iter().all(|column| column.field.is_nullable()),
        }
    }
}

/// Where each of a file's `names` is among `columns`, if all are there. Case, blanks and
/// punctuation count only where they tell columns apart.
pub fn match_names(names: &[&str], columns: &[&str]) -> Option<Vec<usize>> {
    let loose = |name: &str| {
        name.chars()
            .filter(|next| next.is_alphanumeric())
            .flat_map(char::to_lowercase)
            .collect::<String>()
    };
    let loosely: Vec<String> = columns.iter().map(|column| loose(column)).collect();
    let mut is_taken = vec![false; columns.len()];
    let find = |name: &&str| {
        let (key, free) = (loose(name), || {
            (0..columns.len()).filter(|column| !is_taken[*column])
        });
        let is_alike = |column: &usize| {
            loosely[*column] == key && !key.is_empty() && !names.contains(&columns[*column])
        };
        let found = free()
            .find(|column| columns[*column] == *name)
            .or_else(|| free().find(is_alike))?;
        is_taken[found] = true;
        Some(found)
    };
    names
        .iter()
        .map(find)
        .collect::<Option<Vec<_>>>()
        .filter(|found| !found.is_empty())
}
