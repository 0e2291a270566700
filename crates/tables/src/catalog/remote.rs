//! A table of attached servers. Its schema has nothing else.

use std::sync::Arc;

use plaitdb_federation::RemoteTable;

use super::{Catalog, ColumnDefinition, Relation, RelationName};

#[derive(Debug)]
pub struct RemoteDefinition {
    pub name: RelationName,
    pub table: RemoteTable,
    pub columns: Vec<ColumnDefinition>,
}

impl RemoteDefinition {
    pub(crate) fn new(schema: &str, table: RemoteTable) -> Arc<Self> {
        let columns = table
            .columns()
            .map(|(name, sql_type)| ColumnDefinition::new(name, sql_type.clone()))
            .collect();
        Arc::new(Self {
            name: RelationName::new(schema, table.name()),
            columns,
            table,
        })
    }
}

impl Catalog {
    pub fn remote_tables(&self) -> impl Iterator<Item = &Arc<RemoteDefinition>> {
        self.relations().filter_map(|relation| match relation {
            Relation::Remote(remote) => Some(remote),
            _ => None,
        })
    }

    pub(crate) fn is_attached(&self, schema: &str) -> bool {
        matches!(self.relations_in(schema).next(), Some(Relation::Remote(_)))
    }
}
