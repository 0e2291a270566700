//! Users, owners and privileges. These structs are a stored format.

use std::collections::BTreeSet;
use std::fmt;

use plaitdb_functions::{Error, SqlState};
use serde::{Deserialize, Serialize};

use super::{Catalog, DEFAULT_SCHEMA, RelationName, is_built_in};

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    /// Never reused, so a session does not pass to a new user of its user's name.
    pub id: u64,
    pub is_superuser: bool,
    pub can_login: bool,
    /// In PostgreSQL's text form for SCRAM-SHA-256.
    pub verifier: Option<String>,
}

impl fmt::Debug for User {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("User").field(&self.name).finish()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Privilege {
    Insert,
    Select,
    Update,
    Delete,
    Truncate,
    References,
    Usage,
    Create,
}

impl Privilege {
    pub const ON_TABLES: [Self; 6] = [
        Self::Insert,
        Self::Select,
        Self::Update,
        Self::Delete,
        Self::Truncate,
        Self::References,
    ];
    pub const ON_SEQUENCES: [Self; 3] = [Self::Select, Self::Update, Self::Usage];
    pub const ON_SCHEMAS: [Self; 2] = [Self::Usage, Self::Create];

    pub fn named(word: &str) -> Option<Self> {
        let mut all = Self::ON_TABLES.into_iter().chain(Self::ON_SCHEMAS);
        all.find(|privilege| format!("{privilege:?}").eq_ignore_ascii_case(word))
    }
}

/// Something that has an owner.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Securable {
    Schema(String),
    Relation(RelationName),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    /// `None` for what was made without logging in.
    pub owner: Option<String>,
    /// `None` stands for every user.
    pub grants: BTreeSet<(Option<String>, Privilege)>,
}

impl Catalog {
    pub fn users(&self) -> impl Iterator<Item = &User> {
        self.users.values()
    }

    pub fn user(&self, name: &str) -> Result<&User, Error> {
        (self.users.get(name)).ok_or_else(|| {
            SqlState::UNDEFINED_OBJECT.error(format!("role \"{name}\" does not exist"))
        })
    }

    pub fn rights(&self, object: &Securable) -> Rights {
        self.rights.get(object).cloned().unwrap_or_else(|| Rights {
            owner: None,
            grants: match object {
                Securable::Schema(name) if name == DEFAULT_SCHEMA => {
                    [(None, Privilege::Usage)].into()
                }
                _ => BTreeSet::new(),
            },
        })
    }

    pub fn all_rights(&self) -> Vec<(Securable, Rights)> {
        let public = Securable::Schema(DEFAULT_SCHEMA.to_owned());
        let others = self
            .rights
            .iter()
            .map(|(object, _)| object)
            .filter(|object| **object != public);
        std::iter::once(&public)
            .chain(others)
            .map(|object| (object.clone(), self.rights(object)))
            .collect()
    }

    /// Something that `user` owns or has a privilege on.
    pub(crate) fn dependent_on(&self, user: &str) -> Option<&Securable> {
        let is_user = |name: &Option<String>| name.as_deref() == Some(user);
        let mut all = self.rights.iter();
        all.find(|(_, rights)| {
            is_user(&rights.owner) || rights.grants.iter().any(|(name, _)| is_user(name))
        })
        .map(|(object, _)| object)
    }

    pub(crate) fn describe(&self, object: &Securable) -> String {
        match object {
            Securable::Schema(name) => format!("schema {name}"),
            Securable::Relation(name) => match self.kind_of(name) {
                Some(kind) => format!("{kind} {name}"),
                None => format!("relation {name}"),
            },
        }
    }

    /// What `user` may do. `None` is a program that has opened the database itself, and may do all.
    pub fn powers_of(&self, user: Option<&User>) -> Powers<'_> {
        let current =
            user.and_then(|user| self.users.get(&user.name).filter(|now| now.id == user.id));
        Powers {
            catalog: self,
            is_superuser: user.is_none() || current.is_some_and(|user| user.is_superuser),
            user: current.map(|user| user.name.as_str()),
        }
    }
}

/// What one user may do, by one version of the catalog.
#[derive(Clone, Copy)]
pub struct Powers<'a> {
    catalog: &'a Catalog,
    /// Also `None` for a user who has been dropped.
    pub user: Option<&'a str>,
    pub is_superuser: bool,
}

impl Powers<'_> {
    pub fn owns(&self, object: &Securable) -> bool {
        let owner = self
            .catalog
            .rights
            .get(object)
            .and_then(|rights| rights.owner.as_deref());
        self.is_superuser
            || (owner.is_some() && owner == self.user)
            // Only its own session can name it.
            || matches!(object, Securable::Relation(name) if name.is_temporary())
    }

    pub fn has(&self, privilege: Privilege, object: &Securable) -> bool {
        if self.owns(object) {
            return true;
        }
        let grants = self.catalog.rights(object).grants;
        self.user.is_some_and(|user| {
            grants.contains(&(None, privilege))
                || grants.contains(&(Some(user.to_owned()), privilege))
        })
    }

    pub fn require_superuser(&self, action: &str) -> Result<(), Error> {
        allowed(self.is_superuser, || {
            format!("must be superuser to {action}")
        })
    }

    pub fn require_owner(&self, object: &Securable) -> Result<(), Error> {
        allowed(self.owns(object), || {
            format!("must be owner of {}", self.catalog.describe(object))
        })
    }

    pub(crate) fn require_on(&self, privilege: Privilege, object: &Securable) -> Result<(), Error> {
        allowed(self.has(privilege, object), || {
            format!("permission denied for {}", self.catalog.describe(object))
        })
    }

    /// On the schema that `name` is in.
    pub(crate) fn require_around(
        &self,
        privilege: Privilege,
        name: &RelationName,
    ) -> Result<(), Error> {
        match self.is_superuser || name.is_temporary() || is_built_in(&name.schema) {
            true => Ok(()),
            false => self.require_on(privilege, &Securable::Schema(name.schema.clone())),
        }
    }

    /// With the use of its schema, which it takes to name it.
    pub fn require(&self, privilege: Privilege, name: &RelationName) -> Result<(), Error> {
        if self.is_superuser {
            return Ok(());
        }
        self.require_around(Privilege::Usage, name)?;
        self.require_on(privilege, &Securable::Relation(name.clone()))
    }
}

fn allowed(is_allowed: bool, message: impl FnOnce() -> String) -> Result<(), Error> {
    match is_allowed {
        true => Ok(()),
        false => Err(SqlState::INSUFFICIENT_PRIVILEGE.error(message())),
    }
}
