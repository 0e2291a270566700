//! Numbers the things in a catalog. A number comes from a name, so it outlasts other changes.

use plaitdb_functions::SqlType;
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use plaitdb_tables::{
    Catalog, DEFAULT_SCHEMA, INFORMATION_SCHEMA, IndexDefinition, POSTGRES_SCHEMA, RelationName,
    Securable, TableDefinition,
};

use crate::internal::ADMINISTRATOR;
use crate::session::Binding;

/// PostgreSQL keeps the numbers below for itself.
const FIRST_OID: i64 = 16384;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Object {
    Schema(String),
    User(String),
    /// Or an index.
    Relation(RelationName),
    Constraint(RelationName, String),
    Default(RelationName, String),
    /// The type of an enum's arrays.
    Array(RelationName),
    Label(RelationName, String),
}

#[derive(Debug)]
pub(crate) struct Objects {
    pub(super) catalog: Arc<Catalog>,
    oids: HashMap<Object, i64>,
    by_oid: HashMap<i64, Object>,
    tables_of_indexes: HashMap<RelationName, Arc<TableDefinition>>,
}

impl Objects {
    pub(super) fn of(binding: &Binding) -> Arc<Self> {
        let (catalog, mut kept) = (binding.session.catalog(), binding.postgres_objects.lock());
        kept.take_if(|kept| !Arc::ptr_eq(&kept.catalog, &catalog));
        kept.get_or_insert_with(|| Arc::new(Self::new(catalog)))
            .clone()
    }

    fn new(catalog: Arc<Catalog>) -> Self {
        let mut objects = Self {
            catalog: catalog.clone(),
            oids: HashMap::new(),
            by_oid: HashMap::new(),
            tables_of_indexes: HashMap::new(),
        };
        objects.put(Object::User(ADMINISTRATOR.to_owned()), 10);
        for (name, oid) in [
            (POSTGRES_SCHEMA, 11),
            (DEFAULT_SCHEMA, 2200),
            (INFORMATION_SCHEMA, 13000),
        ] {
            objects.put(Object::Schema(name.to_owned()), oid);
        }
        catalog
            .users()
            .for_each(|user| objects.add(Object::User(user.name.clone())));
        catalog
            .schemas()
            .for_each(|name| objects.add(Object::Schema(name.clone())));
        for relation in catalog.relations() {
            objects.add(Object::Schema(relation.name().schema.clone()));
            objects.add(Object::Relation(relation.name().clone()));
        }
        for definition in catalog.enums() {
            objects.add(Object::Array(definition.name.clone()));
            definition.members.labels().iter().for_each(|label| {
                objects.add(Object::Label(definition.name.clone(), label.clone()))
            });
        }
        for table in catalog.tables() {
            let name = table.name();
            for index in table.indexes() {
                objects.add(Object::Relation(name.sibling(&index.name)));
                objects
                    .tables_of_indexes
                    .insert(name.sibling(&index.name), table.clone());
            }
            let constraints = (table.indexes().iter().map(|index| &index.name))
                .chain(table.checks().iter().map(|check| &check.name))
                .chain(table.foreign_keys().iter().map(|key| &key.name));
            constraints.for_each(|constraint| {
                objects.add(Object::Constraint(name.clone(), constraint.clone()))
            });
            for column in table
                .columns()
                .iter()
                .filter(|column| column.default.is_some() || column.generated.is_some())
            {
                objects.add(Object::Default(name.clone(), column.name.clone()));
            }
        }
        objects
    }

    fn put(&mut self, object: Object, oid: i64) {
        self.by_oid.insert(oid, object.clone());
        self.oids.insert(object, oid);
    }

    fn add(&mut self, object: Object) {
        let mut hasher = DefaultHasher::new();
        object.hash(&mut hasher);
        // Some clients read them as signed.
        let mut oid = FIRST_OID + (hasher.finish() >> 34) as i64;
        while self.by_oid.contains_key(&oid) {
            oid += 1;
        }
        if !self.oids.contains_key(&object) {
            self.put(object, oid);
        }
    }

    /// Zero if there is no such thing.
    pub(super) fn oid(&self, object: Object) -> i64 {
        self.oids.get(&object).copied().unwrap_or(0)
    }

    pub(super) fn relation_oid(&self, name: &RelationName) -> i64 {
        self.oid(Object::Relation(name.clone()))
    }

    pub(super) fn type_oid(&self, sql_type: &SqlType) -> i64 {
        match (sql_type, &sql_type.enums()[..]) {
            (SqlType::Enum(members), _) => self.relation_oid(&RelationName::of_enum(members)),
            (SqlType::List(item), [members]) if matches!(**item, SqlType::Enum(_)) => {
                self.oid(Object::Array(RelationName::of_enum(members)))
            }
            _ => super::oid_of(sql_type).into(),
        }
    }

    pub(super) fn schema_oid(&self, name: &str) -> i64 {
        self.oid(Object::Schema(name.to_owned()))
    }

    pub(super) fn get(&self, oid: i64) -> Option<&Object> {
        self.by_oid.get(&oid)
    }

    pub(super) fn relation_name(&self, oid: i64) -> Option<&RelationName> {
        match self.get(oid)? {
            Object::Relation(name) => Some(name),
            _ => None,
        }
    }

    pub(super) fn index(
        &self,
        name: &RelationName,
    ) -> Option<(&TableDefinition, &IndexDefinition)> {
        let table = self.tables_of_indexes.get(name)?;
        Some((
            table,
            table
                .indexes()
                .iter()
                .find(|index| index.name == name.name)?,
        ))
    }

    pub(super) fn owner(&self, object: Securable) -> String {
        self.catalog
            .rights(&object)
            .owner
            .unwrap_or_else(|| ADMINISTRATOR.to_owned())
    }

    pub(super) fn owner_oid(&self, object: Securable) -> i64 {
        self.oid(Object::User(self.owner(object)))
    }
}
