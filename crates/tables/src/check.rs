//! Verifies a database: every file, and every primary key against its table.

use std::ops::ControlFlow;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{self as storage, Keys, SortedKeys, Transaction, TreeId};

use crate::catalog::TableDefinition;
use crate::error::{SqlResult, sql_error};
use crate::tables::Tables;

impl Tables {
    /// Everything that is wrong with the database. Writers wait while keys are compared.
    pub fn check(self: &Arc<Self>) -> Vec<Error> {
        let mut faults: Vec<Error> = self.store().check().into_iter().map(sql_error).collect();
        let outcome = self.write_blocking(|transaction| {
            for table in transaction.catalog().tables() {
                if let Some(tree) = table.key_tree() {
                    faults.extend(self.check_key(transaction.storage(), table, tree).err());
                }
            }
            Ok(())
        });
        faults.extend(outcome.err());
        // Damage to a file is met again by every reader of it.
        let mut seen = std::collections::HashSet::new();
        faults.retain(|fault| seen.insert(fault.to_string()));
        faults
    }

    fn check_key(
        &self,
        storage: &Transaction,
        table: &TableDefinition,
        tree: TreeId,
    ) -> Result<(), Error> {
        let mut rows = self.keys_of_rows(table).sql()?;
        let mut mismatch = Ok(None);
        storage
            .index_scan(tree, &mut |key, row| {
                mismatch = rows.next().map(|expected| match expected {
                    Some(expected) if expected == (key, row.0) => None,
                    Some((expected, id)) if expected < key => {
                        Some(format!("row {id} has no entry"))
                    }
                    _ => Some(format!("the entry for row {} matches no row", row.0)),
                });
                if matches!(mismatch, Ok(None)) {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })
            .sql()?;
        let mismatch = match mismatch.sql()? {
            None => rows
                .next()
                .sql()?
                .map(|(_, id)| format!("row {id} has no entry")),
            found => found,
        };
        mismatch.map_or(Ok(()), |detail| {
            let message = format!(
                "the primary key of \"{}\" disagrees with the table",
                table.name()
            );
            Err(SqlState::DATA_CORRUPTED.error(message).with_detail(detail))
        })
    }

    fn keys_of_rows(&self, table: &TableDefinition) -> storage::Result<SortedKeys> {
        let sorter = self.store().sorter(self.limits.memory_bytes);
        for morsel in self.store().snapshot().morsels(table.id())? {
            let mut reader = morsel.open()?;
            while let Some(mut vector) = reader.next_vector()? {
                let columns = table
                    .key_columns()
                    .iter()
                    .map(|column| vector.column(*column));
                let keys = Keys::encode(&columns.collect::<storage::Result<Vec<_>>>()?)?;
                sorter.push(&keys, vector.row_ids().values())?;
            }
        }
        sorter.finish()
    }
}
