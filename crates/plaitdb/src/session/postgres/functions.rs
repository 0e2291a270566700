//! The functions of `pg_catalog` that tell of the session and the catalog.

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{ScalarUDF, Volatility};
use plaitdb_functions::SqlType::{self, BigInt, Boolean, Integer, List, Text};

use plaitdb_tables::{POSTGRES_SCHEMA, Privilege, Relation, RelationName, Securable, User};

use super::definitions::{
    constraint_definition, index_definition, is_visible, key_parts, qualified_name,
    quote_identifier, visible_name,
};
use super::objects::Object;
use super::scalar::{Body, Call, SessionFunction};
use super::tables::TABLE_OIDS;
use super::types::{format_type, oid_named};
use crate::internal::ADMINISTRATOR;
use crate::session::settings::{SERVER_VERSION, change_setting, setting};
use crate::session::{Binding, CATALOG_NAME, resolve};
use crate::sql::with_enum_names;
use crate::{Result, SqlState};

const VOLATILE: [&str; 3] = ["pg_cancel_backend", "pg_terminate_backend", "set_config"];

type Found = Result<Option<ScalarValue>>;

fn value(found: Option<impl Into<ScalarValue>>) -> Found {
    Ok(found.map(Into::into))
}

/// `None` if there is none of that name, or the user has registered one.
pub(in crate::session) fn function(
    binding: &Arc<Binding>,
    name: &str,
    state: &SessionState,
) -> Option<Arc<ScalarUDF>> {
    if let Some(lock) = super::advisory::function(&binding.session, name) {
        return Some(lock);
    }
    let declared = declaration(name)?;
    let volatility = if VOLATILE.contains(&name) {
        Volatility::Volatile
    } else {
        Volatility::Stable
    };
    let is_free = state.scalar_functions().get(name)
        == binding.database.template().scalar_functions().get(name);
    is_free.then(|| SessionFunction::create(binding, name, volatility, declared))
}

fn declaration(name: &str) -> Option<(RangeInclusive<usize>, SqlType, Body)> {
    Some(match name {
        "version" => (0..=0, Text, |_| {
            value(Some(format!(
                "PostgreSQL {SERVER_VERSION} (Plait {})",
                env!("CARGO_PKG_VERSION")
            )))
        }),
        "current_user" | "session_user" | "current_role" | "user" => (0..=0, Text, |call| {
            value(Some(
                setting(&call.binding.session, "session_authorization")?.1,
            ))
        }),
        "current_database" | "current_catalog" => (0..=0, Text, |_| value(Some(CATALOG_NAME))),
        "current_schema" => (0..=0, Text, |call| {
            value(searched_schemas(call).into_iter().next())
        }),
        "current_schemas" => (1..=1, List(Box::new(Text)), |call| {
            let implied = call.flag(0).then(|| POSTGRES_SCHEMA.to_owned());
            let names: Vec<_> = implied
                .into_iter()
                .chain(searched_schemas(call))
                .map(ScalarValue::from)
                .collect();
            Ok(Some(ScalarValue::List(ScalarValue::new_list_nullable(
                &names,
                &DataType::Utf8,
            ))))
        }),
        "current_setting" => (1..=2, Text, |call| {
            match call
                .text(0)
                .map(|name| setting(&call.binding.session, name))
            {
                Some(Err(_)) if call.flag(1) => Ok(None),
                found => value(found.transpose()?.map(|(_, text)| text)),
            }
        }),
        "set_config" => (3..=3, Text, |call| {
            let (session, name) = (&call.binding.session, call.text(0).unwrap_or_default());
            change_setting(session, name, call.text(1), call.flag(2))?;
            value(setting(session, name).ok().map(|(_, text)| text))
        }),
        "pg_backend_pid" => (0..=0, Integer, |call| {
            value(Some(call.binding.session.id()))
        }),
        "pg_cancel_backend" => (1..=1, Boolean, |call| signal(call, false)),
        "pg_terminate_backend" => (1..=1, Boolean, |call| signal(call, true)),
        "pg_is_in_recovery" => (0..=0, Boolean, |_| value(Some(false))),
        "pg_encoding_to_char" => (1..=1, Text, |call| {
            value(
                call.number(0)
                    .map(|code| if code == 6 { "UTF8" } else { "" }),
            )
        }),
        "has_table_privilege" => (2..=3, Boolean, |call| {
            has_privilege(call, securable_relation)
        }),
        "has_schema_privilege" => (2..=3, Boolean, |call| {
            has_privilege(call, |call| Ok(schema_name(call).map(Securable::Schema)))
        }),

        "format_type" => (2..=2, Text, |call| {
            value(type_name(call, call.number(0), call.number(1)))
        }),
        "pg_get_userbyid" => (1..=1, Text, |call| match object(call) {
            Some(Object::User(name)) => value(Some(name.as_str())),
            _ => Ok(None),
        }),
        "pg_table_is_visible" => (1..=1, Boolean, |call| {
            value(
                relation_name(call)
                    .map(|name| is_visible(&call.binding.session, &call.objects().catalog, name)),
            )
        }),
        "pg_type_is_visible" => (1..=1, Boolean, |call| match object(call) {
            Some(Object::Relation(name) | Object::Array(name)) => value(Some(is_visible(
                &call.binding.session,
                &call.objects().catalog,
                name,
            ))),
            _ => value(call.number(0).map(|_| true)),
        }),
        "pg_collation_is_visible" => (1..=1, Boolean, |call| value(call.number(0).map(|_| true))),
        // Expressions are stored as text.
        "pg_get_expr" => (2..=3, Text, |call| value(call.text(0))),
        "pg_get_indexdef" => (1..=3, Text, |call| value(indexdef(call))),
        "pg_get_constraintdef" => (1..=2, Text, |call| {
            let (Some(Object::Constraint(table, name)), catalog) =
                (object(call), &call.objects().catalog)
            else {
                return Ok(None);
            };
            value(constraint_definition(
                &call.binding.session,
                catalog,
                &*catalog.table(table)?,
                name,
            ))
        }),
        "pg_get_viewdef" => (1..=2, Text, |call| match relation(call)? {
            Some(Relation::View(view)) => {
                value(Some(format!(" {};", with_enum_names(&view.query))))
            }
            _ => Ok(None),
        }),
        "obj_description" => (1..=2, Text, |call| comment(call, Some(0))),
        "col_description" => (2..=2, Text, |call| comment(call, call.number(1))),
        // The database and its users have no comments, and no table has partitions.
        "shobj_description" => (2..=2, Text, |_| Ok(None)),
        "pg_partition_ancestors" => (1..=1, BigInt, |_| Ok(None)),
        "pg_table_size" | "pg_relation_size" | "pg_total_relation_size" => (1..=1, BigInt, size),
        "pg_size_pretty" => (1..=1, Text, |call| value(call.number(0).map(pretty_size))),

        "plait_regclass_oid" => (1..=1, BigInt, |call| value(relation_oid(call)?)),
        "plait_regclass_name" => (1..=1, Text, |call| {
            value(relation_oid(call)?.map(|oid| shown_relation(call, oid)))
        }),
        "to_regclass" => (1..=1, BigInt, |call| {
            value(relation_oid(call).unwrap_or_default())
        }),
        "plait_regtype_oid" => (1..=1, BigInt, |call| value(type_oid(call)?)),
        "plait_regtype_name" => (1..=1, Text, |call| {
            value(type_name(call, type_oid(call)?, None))
        }),
        "to_regtype" => (1..=1, BigInt, |call| {
            value(type_oid(call).unwrap_or_default())
        }),
        "plait_regnamespace_oid" => (1..=1, BigInt, |call| {
            value(schema_name(call).map(|name| call.objects().schema_oid(&name)))
        }),
        "plait_regnamespace_name" => (1..=1, Text, |call| {
            value(schema_name(call).map(|name| quote_identifier(&name)))
        }),

        "like_escape" => (2..=2, Text, like_escape),

        _ => return None,
    })
}

fn comment(call: &Call, column: Option<i64>) -> Found {
    let place = call
        .number(0)
        .zip(column.and_then(|column| column.try_into().ok()));
    value(place.and_then(|(oid, column)| call.objects().comment(oid, column).cloned()))
}

fn searched_schemas(call: &Call) -> Vec<String> {
    call.binding
        .session
        .searched_schemas(&call.binding.session.catalog())
}

fn signal(call: &Call, terminates: bool) -> Found {
    let id = call.number(0).and_then(|id| id.try_into().ok());
    let Some(presence) = id.and_then(|id| call.binding.database.presences().get(id)) else {
        return value(Some(false));
    };
    presence.check_in_reach_of(&call.binding.session)?;
    match terminates {
        true => presence.terminate(),
        false => presence.cancel(),
    }
    value(Some(true))
}

fn securable_relation(call: &Call) -> Result<Option<Securable>> {
    let name = relation_oid(call)?.and_then(|oid| call.objects().relation_name(oid));
    Ok(name.cloned().map(Securable::Relation))
}

/// With three arguments, the first is the user's name or number.
fn has_privilege(call: &Call, find: fn(&Call) -> Result<Option<Securable>>) -> Found {
    if call.arguments.len() == 2 {
        return privilege_of(call.binding.session.user(), call, find(call)?);
    }
    let name = match (object(call), call.text(0)) {
        (Some(Object::User(name)), _) => name.as_str(),
        (_, Some(name)) => name,
        _ => return Ok(None),
    };
    let user = match call.objects().catalog.user(name) {
        // Until a server has made that user, it stands for the program that has the database open.
        Err(_) if name == ADMINISTRATOR => None,
        found => Some(found?),
    };
    let rest = call.without_first();
    privilege_of(user, &rest, find(&rest)?)
}

fn privilege_of(user: Option<&User>, call: &Call, object: Option<Securable>) -> Found {
    let Some((object, words)) = object.zip(call.text(1)) else {
        return Ok(None);
    };
    let powers = call.objects().catalog.powers_of(user);
    let mut privileges = words
        .split(',')
        .filter_map(|word| Privilege::named(word.trim()));
    value(Some(
        privileges.any(|privilege| powers.has(privilege, &object)),
    ))
}

fn object<'a>(call: &'a Call) -> Option<&'a Object> {
    call.objects().get(call.number(0)?)
}

fn relation_name<'a>(call: &'a Call) -> Option<&'a RelationName> {
    call.objects().relation_name(call.number(0)?)
}

fn relation<'a>(call: &'a Call) -> Result<Option<&'a Relation>> {
    let objects = call.objects();
    Ok(relation_oid(call)?.and_then(|oid| objects.catalog.relation(objects.relation_name(oid)?)))
}

/// The first argument is the number or the name, here and below.
fn relation_oid(call: &Call) -> Result<Option<i64>> {
    let (None, Some(name)) = (call.number(0), call.text(0)) else {
        return Ok(call.number(0));
    };
    let (reference, objects) = (TableReference::parse_str(name), call.objects());
    if let Some((_, oid)) = TABLE_OIDS
        .iter()
        .find(|(known, _)| *known == reference.table())
    {
        return Ok(Some(*oid));
    }
    let name = resolve(&call.binding.session, &objects.catalog, &reference)?;
    match objects.relation_oid(&name) {
        0 => Err(name.undefined()),
        oid => Ok(Some(oid)),
    }
}

fn shown_relation(call: &Call, oid: i64) -> String {
    match (
        call.objects().relation_name(oid),
        TABLE_OIDS.iter().find(|(_, known)| *known == oid),
    ) {
        (Some(name), _) => visible_name(&call.binding.session, &call.objects().catalog, name),
        (_, Some((name, _))) => (*name).to_owned(),
        _ => oid.to_string(),
    }
}

fn schema_name(call: &Call) -> Option<String> {
    match object(call) {
        Some(Object::Schema(name)) => Some(name.clone()),
        _ => call
            .text(0)
            .filter(|name| call.objects().schema_oid(name) != 0)
            .map(str::to_owned),
    }
}

fn type_oid(call: &Call) -> Result<Option<i64>> {
    match (call.number(0), call.text(0)) {
        (None, Some(name)) => match oid_named(name) {
            Some(oid) => Ok(Some(oid.into())),
            None => match call.binding.enum_named(&TableReference::parse_str(name)) {
                Some(found) => Ok(Some(call.objects().type_oid(&found))),
                None => {
                    Err(SqlState::UNDEFINED_OBJECT.error(format!("type \"{name}\" does not exist")))
                }
            },
        },
        (oid, _) => Ok(oid),
    }
}

fn type_name(call: &Call, oid: Option<i64>, modifier: Option<i64>) -> Option<String> {
    let shown = |name| visible_name(&call.binding.session, &call.objects().catalog, name);
    match call.objects().get(oid?) {
        Some(Object::Relation(name)) => return Some(shown(name)),
        Some(Object::Array(name)) => return Some(shown(name) + "[]"),
        _ => {}
    }
    Some(
        format_type(oid?.try_into().ok()?, modifier.unwrap_or(-1))
            .unwrap_or_else(|| "-".to_owned()),
    )
}

fn indexdef(call: &Call) -> Option<String> {
    let (table, index) = call.objects().index(relation_name(call)?)?;
    let table_name = match call.flag(2) {
        true => visible_name(&call.binding.session, &call.objects().catalog, table.name()),
        false => qualified_name(table.name()),
    };
    Some(match usize::try_from(call.number(1).unwrap_or(0)).ok()? {
        0 => index_definition(table, &table_name, index),
        number => key_parts(table, index)
            .into_iter()
            .nth(number - 1)
            .unwrap_or_default(),
    })
}

fn size(call: &Call) -> Found {
    match relation(call)? {
        Some(Relation::Table(table)) => {
            if table.is_spread() {
                return value(Some(call.binding.session.tables().bytes_on_workers(table)?));
            }
            let counted = call
                .binding
                .session
                .estimating_view(table)
                .map(|view| table.count_in(&view));
            value(counted.transpose()?.map(|counted| counted.bytes))
        }
        other => value(other.map(|_| 0)),
    }
}

fn pretty_size(bytes: i64) -> String {
    let (mut size, mut unit) = (bytes as f64, "bytes");
    for larger in ["kB", "MB", "GB", "TB"] {
        if size.abs() >= 10240.0 {
            (size, unit) = (size / 1024.0, larger);
        }
    }
    format!("{} {unit}", size.round())
}

/// The pattern with backslashes in the place of its own escape character.
fn like_escape(call: &Call) -> Found {
    let Some((pattern, escape)) = call.text(0).zip(call.text(1)) else {
        return Ok(None);
    };
    if escape.chars().nth(1).is_some() {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error("an escape string must be empty or one character"));
    }
    let (mut characters, mut respelled) = (pattern.chars(), String::new());
    while let Some(character) = characters.next() {
        match character {
            _ if escape.starts_with(character) => {
                let dangling = || {
                    SqlState::INVALID_PARAMETER_VALUE
                        .error("LIKE pattern must not end with escape character")
                };
                respelled.extend(['\\', characters.next().ok_or_else(dangling)?]);
            }
            '\\' => respelled.push_str("\\\\"),
            _ => respelled.push(character),
        }
    }
    value(Some(respelled))
}
