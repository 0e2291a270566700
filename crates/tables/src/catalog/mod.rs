//! The schemas, tables and views of a database.
//!
//! Each is one JSON value in the store's catalog tree, so it commits or rolls back with the rows.
//! A [`Catalog`] is an unchanging copy in memory; a transaction changes its own copy.

mod definition;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Store, Transaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use definition::storage_schema;
pub use definition::{
    ColumnDefinition, NewTable, PrimaryKey, Relation, RelationKind, RelationName, TableDefinition,
    ViewDefinition,
};

use crate::error::SqlResult;

/// The schema of names that have none. It always exists.
pub const DEFAULT_SCHEMA: &str = "public";
/// The schema of the tables that describe the running database.
pub const SYSTEM_SCHEMA: &str = "plait";
pub const INFORMATION_SCHEMA: &str = "information_schema";

const SCHEMA_TAG: u8 = b's';
const TABLE_TAG: u8 = b't';
const VIEW_TAG: u8 = b'v';

#[derive(Clone, Debug)]
pub struct Catalog {
    schemas: BTreeSet<String>,
    relations: BTreeMap<RelationName, Relation>,
}

impl Catalog {
    pub(crate) fn load(store: &Store) -> Result<Self, Error> {
        let mut catalog = Self {
            schemas: [DEFAULT_SCHEMA.to_owned()].into(),
            relations: BTreeMap::new(),
        };
        for (key, value) in store.catalog_entries().sql()? {
            let relation = match key.first() {
                Some(&SCHEMA_TAG) => {
                    catalog.schemas.insert(decode(&value)?);
                    continue;
                }
                Some(&TABLE_TAG) => Relation::Table(Arc::new(decode(&value)?)),
                Some(&VIEW_TAG) => Relation::View(Arc::new(decode(&value)?)),
                _ => return Err(unreadable("it is of an unknown kind")),
            };
            catalog.relations.insert(relation.name().clone(), relation);
        }
        Ok(catalog)
    }

    pub fn schemas(&self) -> impl Iterator<Item = &String> {
        self.schemas.iter()
    }

    pub fn has_schema(&self, name: &str) -> bool {
        self.schemas.contains(name)
    }

    /// Every table and view, by schema and then by name.
    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.values()
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableDefinition>> {
        self.relations().filter_map(|relation| match relation {
            Relation::Table(table) => Some(table),
            Relation::View(_) => None,
        })
    }

    pub fn relation(&self, name: &RelationName) -> Option<&Relation> {
        self.relations.get(name)
    }

    pub fn table(&self, name: &RelationName) -> Result<Arc<TableDefinition>, Error> {
        match self.relation(name) {
            Some(Relation::Table(table)) => Ok(table.clone()),
            Some(other) => Err(other.is_not_a(RelationKind::Table)),
            None => Err(name.undefined()),
        }
    }

    /// The views that name `relation` in their query.
    pub(crate) fn readers_of(&self, relation: &RelationName) -> Vec<RelationName> {
        let reads = |candidate: &&Relation| matches!(candidate, Relation::View(view) if view.reads.contains(relation));
        self.relations()
            .filter(reads)
            .map(|view| view.name().clone())
            .collect()
    }

    pub(crate) fn add_schema(
        &mut self,
        storage: &mut Transaction,
        name: &str,
    ) -> Result<(), Error> {
        storage
            .put_catalog_entry(&key(SCHEMA_TAG, &[name]), &encode(&name)?)
            .sql()?;
        self.schemas.insert(name.to_owned());
        Ok(())
    }

    pub(crate) fn remove_schema(
        &mut self,
        storage: &mut Transaction,
        name: &str,
    ) -> Result<(), Error> {
        self.schemas.remove(name);
        storage
            .delete_catalog_entry(&key(SCHEMA_TAG, &[name]))
            .sql()
    }

    pub(crate) fn put(
        &mut self,
        storage: &mut Transaction,
        relation: Relation,
    ) -> Result<(), Error> {
        let value = match &relation {
            Relation::Table(table) => encode(table.as_ref())?,
            Relation::View(view) => encode(view.as_ref())?,
        };
        storage
            .put_catalog_entry(&relation_key(&relation), &value)
            .sql()?;
        self.relations.insert(relation.name().clone(), relation);
        Ok(())
    }

    pub(crate) fn remove(
        &mut self,
        storage: &mut Transaction,
        relation: &Relation,
    ) -> Result<(), Error> {
        self.relations.remove(relation.name());
        storage.delete_catalog_entry(&relation_key(relation)).sql()
    }
}

fn relation_key(relation: &Relation) -> Vec<u8> {
    let tag = if relation.kind() == RelationKind::Table {
        TABLE_TAG
    } else {
        VIEW_TAG
    };
    key(tag, &[&relation.name().schema, &relation.name().name])
}

/// Names hold no NUL, so it can separate them.
fn key(tag: u8, names: &[&str]) -> Vec<u8> {
    [&[tag], names.join("\0").as_bytes()].concat()
}

fn encode(entry: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(entry).map_err(|error| SqlState::INTERNAL_ERROR.error(error.to_string()))
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(value).map_err(unreadable)
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    SqlState::DATA_CORRUPTED.error(format!("a catalog entry cannot be read: {cause}"))
}
