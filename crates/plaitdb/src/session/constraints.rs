//! The tables of `information_schema` that describe constraints.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue};
use plaitdb_tables::{IndexKind, RelationName, TableDefinition};

use super::information::InformationSchema;
use super::postgres::definitions::{current_text, spelling};
use super::system::{NUMBER, TEXT, listing, number, text};

const CONSTRAINT: [&str; 3] = ["constraint_catalog", "constraint_schema", "constraint_name"];
const TABLE: [&str; 3] = ["table_catalog", "table_schema", "table_name"];

/// Each one's name, its type, and the columns of its key.
fn constraints_of(
    table: &TableDefinition,
) -> impl Iterator<Item = (RelationName, &'static str, &[usize])> {
    let keys = table.indexes().iter().filter(|index| index.is_constraint());
    let keys = keys.map(|key| {
        (
            &key.name,
            if key.kind == IndexKind::PrimaryKey {
                "PRIMARY KEY"
            } else {
                "UNIQUE"
            },
            &key.columns[..],
        )
    });
    let foreign = table
        .foreign_keys()
        .iter()
        .map(|key| (&key.name, "FOREIGN KEY", &key.columns[..]));
    let checks = table
        .checks()
        .iter()
        .map(|check| (&check.name, "CHECK", &[][..]));
    keys.chain(foreign)
        .chain(checks)
        .map(|(name, kind, columns)| (table.name().sibling(name), kind, columns))
}

fn texts(names: &[&[&'static str]]) -> Vec<(&'static str, DataType)> {
    names
        .concat()
        .into_iter()
        .map(|name| (name, TEXT))
        .collect()
}

impl InformationSchema {
    fn rows_of_tables(
        &self,
        rows_of: impl Fn(&TableDefinition) -> Vec<Vec<ScalarValue>>,
    ) -> Vec<Vec<ScalarValue>> {
        let session = &self.binding.session;
        session
            .catalog()
            .tables()
            .filter(|table| session.can_see(table.name()))
            .flat_map(|table| rows_of(table))
            .collect()
    }

    pub(super) fn table_constraints(&self) -> Result<Arc<dyn TableProvider>> {
        let rows = self.rows_of_tables(|table| {
            constraints_of(table)
                .map(|(name, kind, _)| {
                    [
                        &self.place(&name)[..],
                        &self.place(table.name()),
                        &[text(kind)],
                    ]
                    .concat()
                })
                .collect()
        });
        listing(texts(&[&CONSTRAINT, &TABLE, &["constraint_type"]]), rows)
    }

    pub(super) fn key_column_usage(&self) -> Result<Arc<dyn TableProvider>> {
        let rows = self.rows_of_tables(|table| {
            let mut rows = Vec::new();
            for (name, _, columns) in constraints_of(table) {
                let parts = columns.iter().zip(1..).map(|(column, position)| {
                    [text(&table.columns()[*column].name), number(position)]
                });
                rows.extend(parts.map(|part| {
                    [&self.place(&name)[..], &self.place(table.name()), &part].concat()
                }));
            }
            rows
        });
        listing(
            [
                texts(&[&CONSTRAINT, &TABLE, &["column_name"]]),
                vec![("ordinal_position", NUMBER)],
            ]
            .concat(),
            rows,
        )
    }

    pub(super) fn check_constraints(&self) -> Result<Arc<dyn TableProvider>> {
        let rows = self.rows_of_tables(|table| {
            let checks = table.checks().iter();
            checks
                .map(|check| {
                    [
                        &self.place(&table.name().sibling(&check.name))[..],
                        &[text(&current_text(table.columns(), &check.condition))],
                    ]
                    .concat()
                })
                .collect()
        });
        listing(texts(&[&CONSTRAINT, &["check_clause"]]), rows)
    }

    pub(super) fn referential_constraints(&self) -> Result<Arc<dyn TableProvider>> {
        let catalog = self.binding.session.catalog();
        let rule = |action| text(spelling(action).1);
        let rows = self.rows_of_tables(|table| {
            let rows = table.foreign_keys().iter().filter_map(|key| {
                let parent = catalog.table_by_id(key.parent())?;
                let unique = self.place(
                    &parent
                        .name()
                        .sibling(&parent.index(key.parent_index())?.name),
                );
                Some(
                    [
                        &self.place(&table.name().sibling(&key.name))[..],
                        &unique,
                        &[rule(key.on_update), rule(key.on_delete)],
                    ]
                    .concat(),
                )
            });
            rows.collect()
        });
        let unique = [
            "unique_constraint_catalog",
            "unique_constraint_schema",
            "unique_constraint_name",
        ];
        listing(
            texts(&[&CONSTRAINT, &unique, &["update_rule", "delete_rule"]]),
            rows,
        )
    }
}
