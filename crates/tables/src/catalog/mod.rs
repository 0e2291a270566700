//! The schemas, tables, views, sequences and users of a database.
//!
//! A [`Catalog`] is an unchanging copy in memory, and each snapshot carries the one of its time.
//! A transaction keeps a list of its edits, which it sees on top of that and which its commit
//! applies to the latest. Locks on names keep two transactions from editing the same thing.

mod access;
mod blend;
mod distribution;
mod entry;
mod expression;
mod map;
mod relation;
mod remote;
mod sequence;
mod shared_map;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use plaitdb_functions::Error;
use plaitdb_storage::{Attachment, Store, TableId};

pub use access::{Powers, Privilege, Rights, Securable, User};
pub use blend::{Blend, BlendOptions};
pub(crate) use blend::{MOST_NODES, Node, StoredBlend};
pub use distribution::Distribution;
pub(crate) use entry::Edit;
pub(crate) use expression::Compiled;
pub use expression::RowExpression;
pub use map::{MapDefinition, MapLayout, MapOptions};
pub(crate) use relation::TEMPORARY_SCHEMA_PREFIX;
pub use relation::{
    EnumDefinition, Relation, RelationKind, RelationName, ViewDefinition, ViewSource,
};
pub use remote::RemoteDefinition;
pub use sequence::{SequenceDefinition, SequenceOptions};
use shared_map::SharedMap;
pub(crate) use table::StoredTable;
pub use table::{
    Check, ColumnDefinition, ComputedKey, ForeignKey, Identity, IndexDefinition, IndexKind,
    ReferentialAction, TableDefinition,
};

use crate::error::SqlResult;
use crate::spread::is_decision;

/// The schema of names that have none. It always exists.
pub const DEFAULT_SCHEMA: &str = "public";
/// The schema of the tables that describe the running database.
pub const SYSTEM_SCHEMA: &str = "plait";
pub const INFORMATION_SCHEMA: &str = "information_schema";
pub const POSTGRES_SCHEMA: &str = "pg_catalog";

pub(crate) fn is_built_in(schema: &str) -> bool {
    [SYSTEM_SCHEMA, INFORMATION_SCHEMA, POSTGRES_SCHEMA].contains(&schema)
}

/// A clone shares all that neither of the two changes.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    schemas: Arc<BTreeSet<String>>,
    relations: SharedMap<RelationName, Relation>,
    tables: SharedMap<TableId, Arc<TableDefinition>>,
    indexes: SharedMap<RelationName, TableId>,
    /// Each table that foreign keys refer to, with each table that has such a key.
    references: SharedMap<(TableId, TableId), ()>,
    /// Each relation that views name, with each such view.
    readers: SharedMap<(RelationName, RelationName), ()>,
    blends: Arc<BTreeMap<RelationName, Arc<Blend>>>,
    users: Arc<BTreeMap<String, User>>,
    rights: SharedMap<Securable, Rights>,
    /// Columns and indexes hold their own.
    comments: Arc<BTreeMap<Securable, String>>,
}

impl Catalog {
    pub(crate) fn load(store: &Store) -> Result<Self, Error> {
        let mut catalog = Self::default();
        catalog.apply(&Edit::AddSchema(DEFAULT_SCHEMA.to_owned()));
        for (key, value) in store.catalog_entries().sql()? {
            if !is_decision(&key) {
                catalog.apply(&Edit::read(&key, &value)?);
            }
        }
        Ok(catalog)
    }

    /// Its keys and values, less the temporary relations.
    pub(crate) fn entries(&self) -> Result<Vec<(String, String)>, Error> {
        let schemas = self.schemas.iter().cloned().map(Edit::AddSchema);
        let relations = self
            .relations()
            .filter(|relation| !relation.name().is_temporary())
            .cloned()
            .map(Edit::Put);
        let blends = self
            .blends()
            .filter(|blend| !blend.name().is_temporary())
            .cloned()
            .map(Edit::PutBlend);
        let users = self.users().cloned().map(Edit::PutUser);
        let rights = self
            .rights
            .iter()
            .map(|(object, rights)| Edit::PutRights(object.clone(), rights.clone()));
        let comments = self
            .comments
            .iter()
            .filter(
                |(object, _)| !matches!(object, Securable::Relation(name) if name.is_temporary()),
            )
            .map(|(object, text)| Edit::Comment(object.clone(), Some(text.clone())));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let entry = |edit: Edit| {
            edit.entry()
                .map(|(key, value)| (text(&key), text(&value.unwrap_or_default())))
        };
        schemas
            .chain(relations)
            .chain(blends)
            .chain(users)
            .chain(rights)
            .chain(comments)
            .map(entry)
            .collect()
    }

    pub fn from_entries(entries: &[(String, String)]) -> Result<Self, Error> {
        let mut catalog = Self::default();
        for (key, value) in entries {
            catalog.apply(&Edit::read(key.as_bytes(), value.as_bytes())?);
        }
        Ok(catalog)
    }

    /// The catalog that the store keeps in step with its commits.
    pub(crate) fn attached(attachment: Attachment) -> Arc<Self> {
        attachment.downcast().unwrap_or_default()
    }

    pub fn schemas(&self) -> impl Iterator<Item = &String> {
        self.schemas.iter()
    }

    pub fn has_schema(&self, name: &str) -> bool {
        self.schemas.contains(name)
    }

    /// By schema and then by name.
    pub fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.relations.iter().map(|(_, relation)| relation)
    }

    pub fn relations_in<'a>(&'a self, schema: &'a str) -> impl Iterator<Item = &'a Relation> {
        let from_first = self.relations.iter_from(RelationName::new(schema, ""));
        from_first.map_while(move |(name, relation)| (name.schema == schema).then_some(relation))
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<TableDefinition>> {
        self.relations().filter_map(|relation| match relation {
            Relation::Table(table) => Some(table),
            _ => None,
        })
    }

    pub fn enums(&self) -> impl Iterator<Item = &Arc<EnumDefinition>> {
        self.relations().filter_map(|relation| match relation {
            Relation::Enum(members) => Some(members),
            _ => None,
        })
    }

    pub fn comments(&self) -> &BTreeMap<Securable, String> {
        &self.comments
    }

    pub fn relation(&self, name: &RelationName) -> Option<&Relation> {
        self.relations.get(name)
    }

    /// What has the name, if anything does.
    pub fn kind_of(&self, name: &RelationName) -> Option<RelationKind> {
        let index = || self.indexes.get(name).map(|_| RelationKind::Index);
        self.relation(name).map(Relation::kind).or_else(index)
    }

    pub fn table(&self, name: &RelationName) -> Result<Arc<TableDefinition>, Error> {
        match self.relation(name) {
            Some(Relation::Table(table)) => Ok(table.clone()),
            _ => Err(self.lacks(name, RelationKind::Table)),
        }
    }

    pub fn sequence(&self, name: &RelationName) -> Result<&Arc<SequenceDefinition>, Error> {
        match self.relation(name) {
            Some(Relation::Sequence(sequence)) => Ok(sequence),
            _ => Err(self.lacks(name, RelationKind::Sequence)),
        }
    }

    pub(crate) fn lacks(&self, name: &RelationName, kind: RelationKind) -> Error {
        match self.kind_of(name) {
            Some(RelationKind::Remote) => name.is_read_only(),
            Some(_) => name.is_not_a(kind),
            None => name.undefined(),
        }
    }

    pub fn table_by_id(&self, id: TableId) -> Option<&Arc<TableDefinition>> {
        self.tables.get(&id)
    }

    pub(crate) fn table_of_index(&self, index: &RelationName) -> Option<&Arc<TableDefinition>> {
        self.table_by_id(*self.indexes.get(index)?)
    }

    /// The foreign keys that refer to `parent`, each with its table.
    pub fn references_to(
        &self,
        parent: TableId,
    ) -> impl Iterator<Item = (&Arc<TableDefinition>, &ForeignKey)> {
        let children = self
            .references
            .iter_from((parent, TableId(0)))
            .map_while(move |((referred, child), ())| (*referred == parent).then_some(*child))
            .filter_map(|child| self.table_by_id(child));
        let keys =
            children.flat_map(|child| child.foreign_keys().iter().map(move |key| (child, key)));
        keys.filter(move |(_, key)| key.parent() == parent)
    }

    pub fn blends(&self) -> impl Iterator<Item = &Arc<Blend>> {
        self.blends.values()
    }

    pub fn blend(&self, name: &RelationName) -> Option<&Arc<Blend>> {
        self.blends.get(name)
    }

    pub fn blend_by_id(&self, id: TableId) -> Option<&Arc<Blend>> {
        self.blends().find(|blend| blend.id() == id)
    }

    /// Those that copy rows of the table.
    pub fn blends_with(&self, table: TableId) -> impl Iterator<Item = &Arc<Blend>> {
        self.blends()
            .filter(move |blend| blend.nodes_of(table).next().is_some())
    }

    /// The views that name `relation` in their query.
    pub(crate) fn readers_of(&self, relation: &RelationName) -> Vec<Arc<ViewDefinition>> {
        let first = (relation.clone(), RelationName::new("", ""));
        self.readers
            .iter_from(first)
            .take_while(|((read, _), ())| read == relation)
            .filter_map(|((_, view), ())| match self.relation(view) {
                Some(Relation::View(view)) => Some(view.clone()),
                _ => None,
            })
            .collect()
    }

    pub(crate) fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::AddSchema(name) => drop(Arc::make_mut(&mut self.schemas).insert(name.clone())),
            Edit::RemoveSchema(name) => drop(Arc::make_mut(&mut self.schemas).remove(name)),
            Edit::Put(relation) => self.put(relation),
            Edit::Remove(_, name) => self.remove(name),
            Edit::PutBlend(blend) => {
                drop(Arc::make_mut(&mut self.blends).insert(blend.name().clone(), blend.clone()))
            }
            Edit::RemoveBlend(name) => drop(Arc::make_mut(&mut self.blends).remove(name)),
            Edit::PutUser(user) => {
                drop(Arc::make_mut(&mut self.users).insert(user.name.clone(), user.clone()))
            }
            Edit::RemoveUser(name) => drop(Arc::make_mut(&mut self.users).remove(name)),
            Edit::PutRights(object, rights) => self.rights.insert(object.clone(), rights.clone()),
            Edit::RemoveRights(object) => drop(self.rights.remove(object)),
            Edit::Comment(object, Some(text)) => {
                drop(Arc::make_mut(&mut self.comments).insert(object.clone(), text.clone()))
            }
            Edit::Comment(object, None) => drop(Arc::make_mut(&mut self.comments).remove(object)),
        }
    }

    fn put(&mut self, relation: &Relation) {
        let name = relation.name();
        self.remove(name);
        self.relations.insert(name.clone(), relation.clone());
        match relation {
            Relation::Table(table) => {
                self.tables.insert(table.id(), table.clone());
                for index in table.indexes() {
                    self.indexes.insert(name.sibling(&index.name), table.id());
                }
                for key in table.foreign_keys() {
                    self.references.insert((key.parent(), table.id()), ());
                }
            }
            Relation::View(view) => {
                for read in &view.reads {
                    self.readers
                        .insert((read.current.clone(), name.clone()), ());
                }
            }
            _ => {}
        }
    }

    fn remove(&mut self, name: &RelationName) {
        match self.relations.remove(name) {
            Some(Relation::Table(table)) => {
                self.tables.remove(&table.id());
                for index in table.indexes() {
                    self.indexes.remove(&name.sibling(&index.name));
                }
                for key in table.foreign_keys() {
                    self.references.remove(&(key.parent(), table.id()));
                }
            }
            Some(Relation::View(view)) => {
                for read in &view.reads {
                    self.readers.remove(&(read.current.clone(), name.clone()));
                }
            }
            _ => {}
        }
    }
}
