//! A database as one of a session's catalogs.

use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, MemorySchemaProvider, SchemaProvider};
use datafusion::common::Result;
use plaitdb_tables::{Definition, INFORMATION_SCHEMA, SYSTEM_SCHEMA};

use super::binding::OWN_TEMPORARY_SCHEMA;
use super::information::InformationSchema;
use super::schema::PlaitSchema;
use super::system::SystemSchema;
use super::{Binding, SEARCH_PATH, SessionTables};
use crate::SqlState;

#[derive(Debug)]
pub(super) struct PlaitCatalog {
    pub name: String,
    pub binding: Arc<Binding>,
    pub session_tables: Arc<SessionTables>,
    /// Off only where the caller checks what a plan reads.
    pub checks_reads: bool,
}

impl PlaitCatalog {
    pub(super) fn built_in_schema(
        catalog_name: &str,
        binding: &Arc<Binding>,
        session_tables: &Arc<SessionTables>,
        name: &str,
    ) -> Option<Arc<dyn SchemaProvider>> {
        let binding = binding.clone();
        match name {
            SYSTEM_SCHEMA => Some(Arc::new(SystemSchema { binding })),
            INFORMATION_SCHEMA => Some(Arc::new(InformationSchema {
                catalog_name: catalog_name.to_owned(),
                binding,
                session_tables: session_tables.clone(),
            })),
            _ => None,
        }
    }

    fn define(&self, definition: Definition) -> Result<()> {
        Ok(self
            .binding
            .session
            .write_blocking(|writer| writer.define(definition))?)
    }
}

impl CatalogProvider for PlaitCatalog {
    fn schema_names(&self) -> Vec<String> {
        self.binding
            .session
            .catalog()
            .schemas()
            .cloned()
            .chain([SYSTEM_SCHEMA.to_owned()])
            .collect()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let Self {
            binding,
            session_tables,
            ..
        } = self;
        let is_own = [
            SEARCH_PATH,
            OWN_TEMPORARY_SCHEMA,
            binding.session.temporary_schema(),
        ]
        .contains(&name);
        if !is_own && !binding.session.catalog().has_schema(name) {
            return Self::built_in_schema(&self.name, binding, session_tables, name);
        }
        Some(Arc::new(PlaitSchema {
            name: name.to_owned(),
            binding: binding.clone(),
            session_tables: session_tables.clone(),
            checks_reads: self.checks_reads,
        }))
    }

    /// This is how `CREATE SCHEMA` arrives from a plain `SessionContext`.
    fn register_schema(
        &self,
        name: &str,
        schema: Arc<dyn SchemaProvider>,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        if !schema.is::<MemorySchemaProvider>() || !schema.table_names().is_empty() {
            return SqlState::FEATURE_NOT_SUPPORTED.fail(
                "a Plait catalog holds only its own schemas; register this one in another catalog",
            );
        }
        self.define(Definition::CreateSchema {
            name: name.to_owned(),
            if_not_exists: false,
            owner: None,
        })?;
        Ok(None)
    }

    fn deregister_schema(
        &self,
        name: &str,
        cascade: bool,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        let Some(schema) = self.schema(name) else {
            return Ok(None);
        };
        self.define(Definition::DropSchemas {
            names: vec![name.to_owned()],
            if_exists: false,
            cascade,
        })?;
        Ok(Some(schema))
    }
}
