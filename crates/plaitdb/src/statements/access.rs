//! CREATE, ALTER and DROP USER, OWNER TO, GRANT and REVOKE.

use datafusion::sql::sqlparser::ast;
use plaitdb_tables::{AccessChange, Definition, Privilege, RelationKind, Securable};

use super::Dispatcher;
use crate::internal::ADMINISTRATOR;
use crate::sql::{AccessStatement, GrantTarget, single_name};
use crate::{Outcome, Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn change_access(&self, statement: AccessStatement) -> Result<Outcome> {
        let (session, catalog) = (&self.binding.session, self.binding.session.catalog());
        let or_own = |name: Option<String>| {
            name.unwrap_or_else(|| {
                session
                    .user()
                    .map_or(ADMINISTRATOR, |user| &user.name)
                    .to_owned()
            })
        };
        let (command, changes) = match statement {
            AccessStatement::CreateUser(name, options, if_not_exists) => {
                let is_wanted = !if_not_exists || catalog.user(&name).is_err();
                (
                    "CREATE ROLE",
                    Vec::from_iter(is_wanted.then_some(AccessChange::CreateUser(name, options))),
                )
            }
            AccessStatement::AlterUser(name, options) => (
                "ALTER ROLE",
                vec![AccessChange::AlterUser(or_own(name), options)],
            ),
            AccessStatement::DropUsers { names, if_exists } => (
                "DROP ROLE",
                names
                    .into_iter()
                    .map(|name| AccessChange::DropUser { name, if_exists })
                    .collect(),
            ),
            AccessStatement::SetOwner {
                command,
                object,
                if_exists,
                owner,
            } => {
                let object = match command {
                    "ALTER SCHEMA" => Securable::Schema(single_name(&object)?),
                    _ => Securable::Relation(self.stored_name(&object)?),
                };
                let owner = or_own(owner);
                let is_absent = if_exists
                    && matches!(&object, Securable::Relation(name) if catalog.kind_of(name).is_none());
                // A dump names the users of the server that it comes from.
                let is_skipped = is_absent
                    || (catalog.user(&owner).is_err()
                        && self.client.warn(format!(
                            "role \"{owner}\" does not exist, so the owner stays as it is"
                        )));
                (
                    command,
                    Vec::from_iter((!is_skipped).then_some(AccessChange::SetOwner(object, owner))),
                )
            }
            AccessStatement::Grant {
                revokes,
                privileges,
                target,
                names,
                grantees,
            } => {
                let grantees: Vec<_> = grantees
                    .into_iter()
                    .map(|name| Some(or_own(name)).filter(|name| name != "public"))
                    .collect();
                let mut changes = Vec::new();
                for (object, possible) in self.granted_objects(target, &names)? {
                    let chosen = privileges.as_deref().unwrap_or(possible);
                    if let Some(other) = chosen
                        .iter()
                        .find(|privilege| !possible.contains(privilege))
                    {
                        let other = format!("{other:?}").to_uppercase();
                        return Err(SqlState::WRONG_OBJECT_TYPE.error(format!(
                            "the privilege {other} does not exist for this kind of object"
                        )));
                    }
                    let grants = grantees.iter().flat_map(|grantee| {
                        chosen.iter().map(|privilege| (grantee.clone(), *privilege))
                    });
                    changes.push(AccessChange::Grant {
                        object,
                        grants: grants.collect(),
                        revokes,
                    });
                }
                (if revokes { "REVOKE" } else { "GRANT" }, changes)
            }
        };
        for change in changes {
            self.define(command, Definition::Access(change)).await?;
        }
        Ok(Outcome::done(command))
    }

    /// Each with the privileges that there are on it.
    fn granted_objects(
        &self,
        target: GrantTarget,
        names: &[ast::ObjectName],
    ) -> Result<Vec<(Securable, &'static [Privilege])>> {
        let (catalog, mut objects) = (self.binding.session.catalog(), Vec::new());
        let is_sequence = |name: &_| catalog.kind_of(name) == Some(RelationKind::Sequence);
        let relation = |name| match is_sequence(&name) {
            true => (Securable::Relation(name), &Privilege::ON_SEQUENCES[..]),
            false => (Securable::Relation(name), &Privilege::ON_TABLES[..]),
        };
        for name in names {
            match target {
                GrantTarget::Relations => objects.push(relation(self.stored_name(name)?)),
                GrantTarget::Schemas => objects.push((
                    Securable::Schema(single_name(name)?),
                    &Privilege::ON_SCHEMAS,
                )),
                GrantTarget::TablesInSchemas | GrantTarget::SequencesInSchemas => {
                    let (schema, wants_sequences) = (
                        single_name(name)?,
                        matches!(target, GrantTarget::SequencesInSchemas),
                    );
                    if !catalog.has_schema(&schema) {
                        return Err(SqlState::INVALID_SCHEMA_NAME
                            .error(format!("schema \"{schema}\" does not exist")));
                    }
                    let all = catalog
                        .relations_in(&schema)
                        .filter(|found| found.kind() != RelationKind::Enum)
                        .map(|found| found.name().clone());
                    objects.extend(
                        all.filter(|name| is_sequence(name) == wants_sequences)
                            .map(relation),
                    );
                }
            }
        }
        Ok(objects)
    }
}
