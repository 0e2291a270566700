//! ATTACH and DETACH. An attachment is a schema of the servers' tables.

use plaitdb_federation::RemoteTable;
use plaitdb_functions::SqlState;

use super::names::check_columns;
use crate::catalog::{Edit, Relation, RemoteDefinition, Securable};
use crate::session::Step;
use crate::write::Writer;

impl Writer<'_> {
    pub(super) fn attach(&mut self, name: String, tables: Vec<RemoteTable>) -> Step<()> {
        self.create_schema(name.clone(), false, None)?;
        for table in tables {
            let remote = RemoteDefinition::new(&name, table);
            check_columns(&remote.columns)?;
            self.edit(Edit::Put(Relation::Remote(remote.clone())))?;
            self.own(Securable::Relation(remote.name.clone()))?;
        }
        Ok(())
    }

    pub(super) fn detach(&mut self, name: String, if_exists: bool, cascade: bool) -> Step<()> {
        self.lock_owned(&Securable::Schema(name.clone()))?;
        let catalog = self.catalog();
        if !catalog.is_attached(&name) {
            let missing =
                SqlState::UNDEFINED_OBJECT.error(format!("no servers are attached as \"{name}\""));
            return if if_exists {
                Ok(())
            } else {
                Err(missing.into())
            };
        }
        self.drop_relations(
            catalog
                .relations_in(&name)
                .map(Relation::name)
                .cloned()
                .collect(),
            cascade,
        )?;
        self.tables().remote.close_idle();
        self.drop_schema(name, false, false)
    }
}
