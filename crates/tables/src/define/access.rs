//! Changes users, owners and privileges, and checks who may change anything else.
//!
//! Whoever changes an object's rights locks its name. Whoever names a user in them shares the lock
//! on that user's name, so the user cannot be dropped meanwhile.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget};
use serde::{Deserialize, Serialize};

use super::names::{check_name, undefined_schema};
use crate::catalog::{
    Edit, Powers, Privilege, Relation, RelationName, Rights, Securable, TableDefinition, User,
};
use crate::session::Step;
use crate::write::Writer;

/// What a statement says about a user. The rest stays as it is, or takes its default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UserOptions {
    pub is_superuser: Option<bool>,
    pub can_login: Option<bool>,
    /// The inner `None` removes the password.
    pub verifier: Option<Option<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AccessChange {
    CreateUser(String, UserOptions),
    AlterUser(String, UserOptions),
    DropUser {
        name: String,
        if_exists: bool,
    },
    SetOwner(Securable, String),
    /// A grantee of `None` is every user.
    Grant {
        object: Securable,
        grants: Vec<(Option<String>, Privilege)>,
        revokes: bool,
    },
}

impl Writer<'_> {
    pub(super) fn authorize(&self, check: impl FnOnce(Powers) -> Result<(), Error>) -> Step<()> {
        Ok(check(
            self.catalog().powers_of(self.statement.session.user()),
        )?)
    }

    /// Locks the name of something that, if it exists, the user must own.
    pub(super) fn lock_owned(&self, object: &Securable) -> Step<()> {
        let check = || {
            let catalog = self.catalog();
            let owned = match object {
                Securable::Schema(name) if !catalog.has_schema(name) => return Ok(()),
                Securable::Relation(name) => match catalog.table_of_index(name) {
                    Some(table) => Securable::Relation(table.name().clone()),
                    None if catalog.relation(name).is_none() => return Ok(()),
                    None => object.clone(),
                },
                _ => object.clone(),
            };
            if let Securable::Relation(name) = &owned {
                self.authorize(|powers| powers.require_around(Privilege::Usage, name))?;
            }
            self.authorize(|powers| powers.require_owner(&owned))
        };
        // Before, so that nobody else can make the owner wait. After, as it may have changed hands.
        check()?;
        match object {
            Securable::Schema(name) => self.lock(LockTarget::Name(name), LockMode::EXCLUSIVE)?,
            Securable::Relation(name) => self.lock_name(name, LockMode::EXCLUSIVE)?,
        }
        check()
    }

    pub fn lock_owned_table(&self, name: &RelationName) -> Step<Arc<TableDefinition>> {
        self.lock_owned(&Securable::Relation(name.clone()))?;
        self.lock_table(name)
    }

    pub(super) fn is_taken_for_creation(&self, name: &RelationName) -> Step<bool> {
        if self.catalog().has_schema(&name.schema) {
            self.authorize(|powers| powers.require_around(Privilege::Create, name))?;
        }
        self.is_taken(name)
    }

    /// Gives something new to the session's user.
    pub(super) fn own(&mut self, object: Securable) -> Step<()> {
        let is_temporary = matches!(&object, Securable::Relation(name) if name.is_temporary());
        match self.statement.session.user().filter(|_| !is_temporary) {
            Some(user) => self.put_owner(object, Some(user.name.clone())),
            None => Ok(()),
        }
    }

    pub(super) fn share_owner(
        &mut self,
        table: &RelationName,
        sequence: &RelationName,
    ) -> Step<()> {
        let owner = self
            .catalog()
            .rights(&Securable::Relation(table.clone()))
            .owner;
        self.put_owner(Securable::Relation(sequence.clone()), owner)
    }

    pub(super) fn move_rights(&mut self, from: &RelationName, to: &RelationName) -> Step<()> {
        let from = Securable::Relation(from.clone());
        self.put_rights(
            Securable::Relation(to.clone()),
            self.catalog().rights(&from),
        )?;
        self.forget_rights(from)
    }

    pub(super) fn forget_rights(&mut self, object: Securable) -> Step<()> {
        match self.catalog().rights(&object) == Rights::default() {
            true => Ok(()),
            false => self.edit(Edit::RemoveRights(object)),
        }
    }

    fn put_rights(&mut self, object: Securable, rights: Rights) -> Step<()> {
        match self.catalog().rights(&object) {
            old if old == rights => Ok(()),
            _ if rights == Rights::default() && matches!(object, Securable::Relation(_)) => {
                self.forget_rights(object)
            }
            _ => self.edit(Edit::PutRights(object, rights)),
        }
    }

    fn put_owner(&mut self, object: Securable, owner: Option<String>) -> Step<()> {
        owner
            .iter()
            .try_for_each(|owner| self.depend_on_user(owner))?;
        let rights = Rights {
            owner,
            ..self.catalog().rights(&object)
        };
        self.put_rights(object, rights)
    }

    fn lock_user(&self, name: &str, mode: LockMode) -> Step<()> {
        // No schema's name starts so.
        self.lock(LockTarget::Name(&format!("pg_user {name}")), mode)
    }

    fn depend_on_user(&self, name: &str) -> Step<()> {
        self.lock_user(name, LockMode::SHARED)?;
        Ok(self.catalog().user(name).map(drop)?)
    }

    fn lock_existing(&self, object: &Securable) -> Step<()> {
        self.lock_owned(object)?;
        match object {
            Securable::Schema(name) if !self.catalog().has_schema(name) => {
                Err(undefined_schema(name).into())
            }
            Securable::Relation(name) if self.catalog().relation(name).is_none() => {
                Err(name.undefined().into())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn set_owner(&mut self, object: Securable, owner: String) -> Step<()> {
        self.lock_existing(&object)?;
        self.authorize(|powers| match powers.user == Some(&owner) {
            true => Ok(()),
            false => powers.require_superuser("give something to another user"),
        })?;
        self.put_owner(object.clone(), Some(owner))?;
        if let Securable::Relation(name) = &object
            && let Some(Relation::Table(table)) = self.catalog().relation(name)
        {
            for sequence in table.columns().iter().flat_map(|column| &column.sequence) {
                self.lock_name(sequence, LockMode::EXCLUSIVE)?;
                self.share_owner(name, sequence)?;
            }
        }
        Ok(())
    }

    pub(super) fn change_access(&mut self, change: AccessChange) -> Step<()> {
        match change {
            AccessChange::CreateUser(name, options) => self.create_user(name, options),
            AccessChange::AlterUser(name, options) => {
                let is_only_password = options.is_superuser.or(options.can_login).is_none();
                self.authorize(
                    |powers| match is_only_password && powers.user == Some(&name) {
                        true => Ok(()),
                        false => {
                            powers.require_superuser("alter a user, except for one's own password")
                        }
                    },
                )?;
                self.lock_user(&name, LockMode::EXCLUSIVE)?;
                self.put_user(self.catalog().user(&name)?.clone(), options)
            }
            AccessChange::DropUser { name, if_exists } => self.drop_user(name, if_exists),
            AccessChange::SetOwner(object, owner) => self.set_owner(object, owner),
            AccessChange::Grant {
                object,
                grants,
                revokes,
            } => {
                self.lock_existing(&object)?;
                let mut rights = self.catalog().rights(&object);
                for grant in grants {
                    grant
                        .0
                        .iter()
                        .try_for_each(|user| self.depend_on_user(user))?;
                    match revokes {
                        true => rights.grants.remove(&grant),
                        false => rights.grants.insert(grant),
                    };
                }
                self.put_rights(object, rights)
            }
        }
    }

    fn create_user(&mut self, name: String, options: UserOptions) -> Step<()> {
        self.authorize(|powers| powers.require_superuser("create a user"))?;
        check_name(&name)?;
        if name == "public" || name.starts_with("pg_") {
            return Err(SqlState::RESERVED_NAME
                .error(format!("role name \"{name}\" is reserved"))
                .into());
        }
        self.lock_user(&name, LockMode::EXCLUSIVE)?;
        if self.catalog().user(&name).is_ok() {
            return Err(SqlState::DUPLICATE_OBJECT
                .error(format!("role \"{name}\" already exists"))
                .into());
        }
        let id = self.store().new_sequence()?.0;
        self.put_user(
            User {
                name,
                id,
                is_superuser: false,
                can_login: false,
                verifier: None,
            },
            options,
        )
    }

    fn put_user(&mut self, old: User, options: UserOptions) -> Step<()> {
        self.edit(Edit::PutUser(User {
            is_superuser: options.is_superuser.unwrap_or(old.is_superuser),
            can_login: options.can_login.unwrap_or(old.can_login),
            verifier: options.verifier.unwrap_or(old.verifier),
            ..old
        }))
    }

    fn drop_user(&mut self, name: String, if_exists: bool) -> Step<()> {
        self.authorize(|powers| match powers.user == Some(&name) {
            true => Err(SqlState::OBJECT_IN_USE.error("current user cannot be dropped")),
            false => powers.require_superuser("drop a user"),
        })?;
        self.lock_user(&name, LockMode::EXCLUSIVE)?;
        let catalog = self.catalog();
        match (catalog.user(&name), catalog.dependent_on(&name)) {
            (Err(_), _) if if_exists => Ok(()),
            (Err(error), _) => Err(error.into()),
            (_, Some(object)) => Err(SqlState::DEPENDENT_OBJECTS_STILL_EXIST
                .error(format!(
                    "role \"{name}\" cannot be dropped because some objects depend on it"
                ))
                .with_detail(format!(
                    "it owns or has privileges on {}",
                    catalog.describe(object)
                ))
                .into()),
            _ => self.edit(Edit::RemoveUser(name)),
        }
    }
}
