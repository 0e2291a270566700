//! A stored schema as one session sees it.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::TableType;
use plaitdb_tables::{AttachedTable, Privilege, Relation, RelationKind, RelationName};

use super::binding::resolve_in;
use super::system::{NUMBER, listing};
use super::views::view_provider;
use super::{Binding, SessionTables, plain_ddl, postgres};
use crate::SqlState;

#[derive(Debug)]
pub(super) struct PlaitSchema {
    pub name: String,
    pub binding: Arc<Binding>,
    pub session_tables: Arc<SessionTables>,
    pub checks_reads: bool,
}

impl PlaitSchema {
    fn find(&self, table: &str) -> (RelationName, Option<Relation>) {
        let catalog = self.binding.session.catalog();
        let name = resolve_in(&self.binding.session, &catalog, &self.name, table);
        let stored = catalog.relation(&name).cloned();
        (name, stored)
    }
}

#[async_trait]
impl SchemaProvider for PlaitSchema {
    fn table_names(&self) -> Vec<String> {
        let (catalog, registered) = (self.binding.session.catalog(), self.session_tables.all());
        let stored = catalog
            .relations_in(&self.name)
            .filter(|relation| relation.has_rows());
        let names = stored
            .map(Relation::name)
            .chain(registered.keys().filter(|name| name.schema == self.name));
        names.map(|name| name.name.clone()).collect()
    }

    fn table_exist(&self, table: &str) -> bool {
        let (name, stored) = self.find(table);
        self.session_tables.note_existence_check(&name);
        self.session_tables.get(&name).is_some() || stored.is_some()
    }

    async fn table(&self, table: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(built_in) = postgres::table(&self.binding, table)? {
            return Ok(Some(built_in));
        }
        let (name, stored) = self.find(table);
        if let Some(registered) = self.session_tables.get(&name) {
            return Ok(Some(registered));
        }
        if stored.is_some() && self.checks_reads {
            self.binding.session.require(Privilege::Select, &name)?;
        }
        match stored {
            Some(Relation::Table(definition)) => {
                let provider = self.binding.table_provider(definition)?;
                self.session_tables.note_found(name, &provider);
                Ok(Some(provider))
            }
            Some(other) => stored_provider(&self.binding, &other).await.map(Some),
            None => {
                self.session_tables.note_missing(name);
                self.session_tables.file(&self.binding, table).await
            }
        }
    }

    async fn table_type(&self, table: &str) -> Result<Option<TableType>> {
        let (name, stored) = self.find(table);
        let stored = stored.map(|relation| {
            if matches!(relation.kind(), RelationKind::Table | RelationKind::Remote) {
                TableType::Base
            } else {
                TableType::View
            }
        });
        Ok(self
            .session_tables
            .get(&name)
            .map(|table| table.table_type())
            .or(stored))
    }

    fn register_table(
        &self,
        table: String,
        provider: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        let (name, _) = self.find(&table);
        if self.table_exist(&table) {
            return Err(name.taken().into());
        }
        let created_by_sql = self.session_tables.is_being_created(&name);
        if !plain_ddl::store(&self.binding, &name, provider.as_ref(), created_by_sql)? {
            self.session_tables.insert(name, provider);
        }
        Ok(None)
    }

    fn deregister_table(&self, table: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let (name, stored) = self.find(table);
        if let Some(registered) = self.session_tables.remove(&name) {
            return Ok(Some(registered));
        }
        let Some(relation) = stored else {
            return Ok(None);
        };
        if let kind @ (RelationKind::Sequence | RelationKind::Remote | RelationKind::Enum) =
            relation.kind()
        {
            return SqlState::WRONG_OBJECT_TYPE.fail(format!(
                "\"{name}\" is a {kind}, which a Connection can drop"
            ));
        }
        if relation.kind() == RelationKind::Table && !self.session_tables.is_being_dropped(&name) {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!(
                    "only DROP TABLE removes the stored table \"{name}\" through a SessionContext"
                ))
                .with_detail("a Connection can run CREATE OR REPLACE TABLE")
                .into());
        }
        Ok(Some(plain_ddl::remove(&self.binding, &relation)?))
    }
}

pub(super) async fn stored_provider(
    binding: &Arc<Binding>,
    relation: &Relation,
) -> Result<Arc<dyn TableProvider>> {
    match relation {
        Relation::Table(table) => Ok(binding.table_provider(table.clone())?),
        Relation::Remote(remote) => Ok(Arc::new(AttachedTable::new(
            binding.session.clone(),
            remote.clone(),
        ))),
        Relation::View(view) => view_provider(binding, view).await,
        Relation::Enum(members) => SqlState::WRONG_OBJECT_TYPE
            .fail(format!("\"{}\" is a type, and has no rows", members.name)),
        Relation::Sequence(sequence) => {
            let (value, is_used) = binding.session.sequence_position(sequence)?;
            listing(
                [("last_value", NUMBER), ("is_called", DataType::Boolean)],
                [[value.into(), is_used.into()]],
            )
        }
    }
}
