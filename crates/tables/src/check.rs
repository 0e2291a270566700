//! Verifies a database: every file, and every index and blend against its tables.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Direction, KeyRange, LockMode, LockTarget, RowId, TableView, VECTOR_ROWS};

use crate::catalog::{IndexDefinition, TableDefinition};
use crate::control::StatementControl;
use crate::error::{SqlResult, sql_error};
use crate::index::EntrySorter;
use crate::session::Session;
use crate::tables::Tables;

impl Tables {
    /// Everything that is wrong with the database. A table's writers wait while its keys are compared.
    pub fn check(self: &Arc<Self>) -> Vec<Error> {
        let mut faults: Vec<Error> = self.store().check().into_iter().map(sql_error).collect();
        for id in self.catalog().tables().map(|table| table.id()) {
            let outcome = Session::new(self, None).write_blocking(|writer| {
                writer.lock(LockTarget::Table(id), LockMode::SHARED)?;
                if let Some(table) = writer.catalog().table_by_id(id) {
                    let view = writer.latest(id)?;
                    faults.extend(
                        table
                            .map()
                            .and_then(|_| self.check_maps(&view, table).err()),
                    );
                    faults.extend(
                        table
                            .indexes()
                            .iter()
                            .filter_map(|index| self.check_index(&view, table, index).err()),
                    );
                }
                Ok(())
            });
            faults.extend(outcome.err());
        }
        for blend in self.catalog().blends() {
            faults.extend(
                Session::new(self, None)
                    .write_blocking(|writer| writer.check_blend(blend))
                    .err(),
            );
        }
        // Damage to a file is met again by every reader of it.
        faults.extend(
            self.cluster()
                .into_iter()
                .flat_map(|cluster| cluster.check_workers()),
        );
        let mut seen = HashSet::new();
        faults.retain(|fault| seen.insert(fault.to_string()));
        faults
    }

    fn check_index(
        &self,
        view: &TableView,
        table: &TableDefinition,
        index: &IndexDefinition,
    ) -> Result<(), Error> {
        let control = StatementControl::default();
        let disagreement = |detail: String| {
            let message = format!(
                "index \"{}\" disagrees with table \"{}\"",
                index.name,
                table.name()
            );
            Err(SqlState::DATA_CORRUPTED.error(message).with_detail(detail))
        };
        let (mut unread, mut read) = (KeyRange::default(), VecDeque::new());
        let mut next_entry = || {
            while read.is_empty() && !unread.is_empty() {
                view.index_read(
                    index.id(),
                    &mut unread,
                    Direction::Forward,
                    VECTOR_ROWS,
                    &mut |key, row| read.push_back((key.to_vec(), row)),
                )
                .sql()?;
            }
            Ok::<_, Error>(read.pop_front())
        };
        let stray =
            |row: RowId| disagreement(format!("the entry for row {} matches no row", row.0));
        let expected = EntrySorter::of_table(self, table, view, index, &control)?;
        expected.drain(&control, RowId, |key, row, _| match next_entry()? {
            Some((found, id)) if found == key && id == row => Ok(()),
            Some((found, id)) if found.as_slice() <= key => stray(id),
            _ => disagreement(format!("row {} has no entry", row.0)),
        })?;
        next_entry()?.map_or(Ok(()), |(_, row)| stray(row))
    }
}
