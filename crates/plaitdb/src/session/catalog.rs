//! A database as one of a session's catalogs.

use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, MemorySchemaProvider, SchemaProvider};
use datafusion::common::Result;
use plaitdb_tables::{Definition, INFORMATION_SCHEMA, SYSTEM_SCHEMA};

use super::SessionTables;
use super::information::InformationSchema;
use super::schema::PlaitSchema;
use super::system::SystemSchema;
use crate::{Database, SqlState};

#[derive(Debug)]
pub(super) struct PlaitCatalog {
    name: String,
    database: Database,
    session_tables: Arc<SessionTables>,
}

impl PlaitCatalog {
    pub(super) fn new(name: &str, database: Database, session_tables: Arc<SessionTables>) -> Self {
        Self {
            name: name.to_owned(),
            database,
            session_tables,
        }
    }

    fn define(&self, definition: Definition) -> Result<()> {
        Ok(self
            .database
            .tables()
            .write_blocking(|transaction| transaction.define(definition))?)
    }
}

impl CatalogProvider for PlaitCatalog {
    fn schema_names(&self) -> Vec<String> {
        let catalog = self.database.tables().catalog();
        catalog
            .schemas()
            .cloned()
            .chain([SYSTEM_SCHEMA.to_owned()])
            .collect()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let (database, session_tables) = (self.database.clone(), self.session_tables.clone());
        match name {
            SYSTEM_SCHEMA => Some(Arc::new(SystemSchema { database })),
            INFORMATION_SCHEMA => Some(Arc::new(InformationSchema {
                catalog_name: self.name.clone(),
                database,
                session_tables,
            })),
            _ if database.tables().catalog().has_schema(name) => Some(Arc::new(PlaitSchema {
                name: name.to_owned(),
                database,
                session_tables,
            })),
            _ => None,
        }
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
