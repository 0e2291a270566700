//! How the catalog is stored: one JSON value for each schema, relation, user, comment and set of rights in the store's catalog
//! tree, so that it commits or rolls back with the rows.

use super::EnumDefinition;
use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::Transaction;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{
    Blend, Relation, RelationKind, RelationName, RemoteDefinition, Rights, Securable,
    TableDefinition, User,
};
use crate::error::SqlResult;

const SCHEMA_TAG: u8 = b's';
const TABLE_TAG: u8 = b't';
const VIEW_TAG: u8 = b'v';
const SEQUENCE_TAG: u8 = b'q';
const REMOTE_TAG: u8 = b'f';
const BLEND_TAG: u8 = b'b';
const USER_TAG: u8 = b'u';
const RIGHTS_TAG: u8 = b'r';
const ENUM_TAG: u8 = b'e';
const COMMENT_TAG: u8 = b'c';

/// One change to the catalog.
#[derive(Clone, Debug)]
pub(crate) enum Edit {
    AddSchema(String),
    RemoveSchema(String),
    Put(Relation),
    Remove(RelationKind, RelationName),
    PutBlend(Arc<Blend>),
    RemoveBlend(RelationName),
    PutUser(User),
    RemoveUser(String),
    PutRights(Securable, Rights),
    RemoveRights(Securable),
    Comment(Securable, Option<String>),
}

impl Edit {
    /// The change that a stored entry stands for.
    pub(super) fn read(key: &[u8], value: &[u8]) -> Result<Self, Error> {
        Ok(match key.first() {
            Some(&SCHEMA_TAG) => Self::AddSchema(decode(value)?),
            Some(&TABLE_TAG) => Self::Put(Relation::Table(TableDefinition::new(decode(value)?))),
            Some(&VIEW_TAG) => Self::Put(Relation::View(Arc::new(decode(value)?))),
            Some(&SEQUENCE_TAG) => Self::Put(Relation::Sequence(Arc::new(decode(value)?))),
            Some(&REMOTE_TAG) => {
                let (schema, table): (String, _) = decode(value)?;
                Self::Put(Relation::Remote(RemoteDefinition::new(&schema, table)))
            }
            Some(&BLEND_TAG) => Self::PutBlend(Blend::new(decode(value)?)?),
            Some(&ENUM_TAG) => Self::Put(EnumDefinition::relation(Arc::new(decode(value)?))),
            Some(&COMMENT_TAG) => {
                decode(value).map(|(object, text)| Self::Comment(object, text))?
            }
            Some(&USER_TAG) => Self::PutUser(decode(value)?),
            Some(&RIGHTS_TAG) => {
                decode(value).map(|(object, rights)| Self::PutRights(object, rights))?
            }
            _ => return Err(unreadable("it is of an unknown kind")),
        })
    }

    /// Its key, and its value unless it is a removal.
    pub(super) fn entry(&self) -> Result<(Vec<u8>, Option<Vec<u8>>), Error> {
        Ok(match self {
            Self::AddSchema(name) => (key(SCHEMA_TAG, &[name]), Some(encode(name)?)),
            Self::RemoveSchema(name) => (key(SCHEMA_TAG, &[name]), None),
            Self::Put(relation) => {
                let value = match relation {
                    Relation::Table(table) => encode(&table.stored)?,
                    Relation::View(view) => encode(view.as_ref())?,
                    Relation::Enum(definition) => encode(definition.members.as_ref())?,
                    Relation::Sequence(sequence) => encode(sequence.as_ref())?,
                    Relation::Remote(remote) => encode(&(&remote.name.schema, &remote.table))?,
                };
                (relation_key(relation.kind(), relation.name()), Some(value))
            }
            Self::Remove(kind, name) => (relation_key(*kind, name), None),
            Self::PutBlend(blend) => (blend_key(blend.name()), Some(encode(&blend.stored)?)),
            Self::RemoveBlend(name) => (blend_key(name), None),
            Self::PutUser(user) => (key(USER_TAG, &[&user.name]), Some(encode(user)?)),
            Self::Comment(object, text) => (
                object_key(COMMENT_TAG, object),
                text.as_ref()
                    .map(|text| encode(&(object, text)))
                    .transpose()?,
            ),
            Self::RemoveUser(name) => (key(USER_TAG, &[name]), None),
            Self::PutRights(object, rights) => (
                object_key(RIGHTS_TAG, object),
                Some(encode(&(object, rights))?),
            ),
            Self::RemoveRights(object) => (object_key(RIGHTS_TAG, object), None),
        })
    }

    pub(crate) fn write(&self, storage: &mut Transaction) -> Result<(), Error> {
        match self.entry()? {
            (key, Some(value)) => storage.put_catalog_entry(&key, &value),
            (key, None) => storage.delete_catalog_entry(&key),
        }
        .sql()
    }
}

fn relation_key(kind: RelationKind, name: &RelationName) -> Vec<u8> {
    let tag = match kind {
        RelationKind::Table | RelationKind::Index => TABLE_TAG,
        RelationKind::View => VIEW_TAG,
        RelationKind::Sequence => SEQUENCE_TAG,
        RelationKind::Remote => REMOTE_TAG,
        RelationKind::Enum => ENUM_TAG,
    };
    key(tag, &[&name.schema, &name.name])
}

fn blend_key(name: &RelationName) -> Vec<u8> {
    key(BLEND_TAG, &[&name.schema, &name.name])
}

fn object_key(tag: u8, object: &Securable) -> Vec<u8> {
    match object {
        Securable::Schema(name) => key(tag, &[name]),
        Securable::Relation(name) => key(tag, &[&name.schema, &name.name]),
    }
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
