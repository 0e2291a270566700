//! Changes the type of a column, by emptying its table and loading the converted rows.

use super::columns::generated_from;
use datafusion::arrow::array::RecordBatch;
use plaitdb_functions::{Error, SqlState, SqlType};

use super::constraints::check_key_types;

use crate::catalog::{Distribution, StoredTable};
use crate::catalog::{SequenceOptions, TableDefinition};
use crate::index::RowReader;

use crate::session::Step;
use crate::spread::protocol::Action;
use crate::write::{Load, RowFunction, Writer};
use datafusion::arrow::array::ArrayRef;

impl Writer<'_> {
    pub(super) fn change_type(
        &mut self,
        old: &TableDefinition,
        column: &str,
        sql_type: SqlType,
        using: Option<RowFunction>,
    ) -> Step<()> {
        let (position, mut stored) = (old.position_of(column)?, old.stored.clone());
        if let Some(view) = self.readers_of_column(old.name(), column).first() {
            let error = SqlState::FEATURE_NOT_SUPPORTED
                .error("cannot alter type of a column used by a view");
            return Err(error
                .with_detail(format!("view {view} depends on column \"{column}\""))
                .into());
        }
        if let Some(generated) = generated_from(old, column) {
            let error = SqlState::FEATURE_NOT_SUPPORTED
                .error("cannot alter type of a column used by a generated column");
            return Err(error
                .with_detail(format!(
                    "column \"{generated}\" is computed from \"{column}\""
                ))
                .into());
        }
        let changed = &mut stored.columns[position];
        let keeps_values = using.is_none() && holds_all_of(&sql_type, &changed.sql_type);
        changed.sql_type = sql_type.clone();
        if let (Some(sequence), Some(_)) = (&changed.sequence, changed.identity) {
            self.alter_sequence(
                sequence,
                &SequenceOptions {
                    sql_type: Some(sql_type),
                    ..SequenceOptions::default()
                },
            )?;
        }
        let table = self.reshape(stored)?;
        if keeps_values {
            return Ok(());
        }
        let catalog = self.catalog();
        self.row_rules(&table)?;
        table
            .indexes()
            .iter()
            .try_for_each(|index| table.check_computed(self.tables(), index))?;
        for key in table.foreign_keys() {
            catalog
                .table_by_id(key.parent())
                .map_or(Ok(()), |parent| check_key_types(&table, key, parent))?;
        }
        self.rewrite(&table, &|mut rows| {
            if let Some(using) = &using {
                let converted = using(rows.clone())?;
                rows.splice(position..=position, converted);
            }
            Ok(rows)
        })?;
        for (child, _) in catalog.references_to(table.id()) {
            self.lock_table_by_id(child.id())?;
        }
        for (child, key) in self.catalog().references_to(table.id()) {
            if table
                .index(key.parent_index())
                .is_some_and(|index| index.columns.contains(&position))
            {
                check_key_types(child, key, &table)?;
                self.check_all_references(child, key)?;
            }
        }
        Ok(())
    }

    /// `convert` turns the rows as they are stored into those of `table`.
    pub(super) fn rewrite(
        &mut self,
        table: &TableDefinition,
        convert: &dyn Fn(Vec<ArrayRef>) -> Result<Vec<ArrayRef>, Error>,
    ) -> Step<()> {
        let all: Vec<_> = (0..table.columns().len()).collect();
        let mut own_rows = RowReader::new(&self.settled(table.id())?, all.clone())?;
        let mut workers = 0..0;
        if table.is_spread() {
            self.ask_owners::<()>(table, Action::OpenRows(all))?;
            workers = self.cluster()?.owners(table);
        }
        self.empty_table(table)?;
        self.retype(table)?;
        let mut load = Load::start(self, table)?;
        let mut store = |writer: &mut Self, rows: Vec<ArrayRef>| {
            let rows = convert(rows)?;
            load.push(
                writer,
                RecordBatch::try_from_iter(rows.into_iter().map(|column| ("", column)))?,
            )
        };
        while let Some(rows) = own_rows.next()? {
            store(self, rows)?;
        }
        for worker in workers {
            while let Some(rows) = self.next_rows(table, worker)? {
                store(self, rows)?;
            }
        }
        load.finish(self)?;
        self.finish()
    }

    /// Moves the rows of a table that was made without a placement to where its primary key puts them.
    pub(super) fn place_by_key(
        &mut self,
        table: &TableDefinition,
        columns: Vec<usize>,
    ) -> Step<()> {
        if table.distribution() != Some(&Distribution::Undecided) {
            return Ok(());
        }
        let table = self.reshape(StoredTable {
            distribution: Some(Distribution::Hashed(columns)),
            ..table.stored.clone()
        })?;
        if self.count_rows(&table)? == 0 {
            Ok(())
        } else {
            self.rewrite(&table, &Ok)
        }
    }
}

/// Whether every value of the `old` type is one of the `new` type as it is stored.
fn holds_all_of(new: &SqlType, old: &SqlType) -> bool {
    match (new, old) {
        (SqlType::Text, SqlType::Varchar(_)) => true,
        (SqlType::Varchar(new), SqlType::Varchar(old)) => new >= old,
        _ => new == old,
    }
}
