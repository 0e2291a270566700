//! The rows of `pg_catalog`'s tables, with each value as text.

use super::definitions::{current_text, key_parts, key_positions, predicate_of};
use crate::sql::with_enum_names;
use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::TableReference;
use plaitdb_functions::SqlType;
use plaitdb_tables::{
    ColumnDefinition, INFORMATION_SCHEMA, Identity, IndexDefinition, IndexKind, POSTGRES_SCHEMA,
    Relation, RelationName, Securable, Session, TableDefinition,
};

use super::definitions::{index_definition, qualified_name, spelling, visible_name};
use super::objects::{Object, Objects};
use super::types::{TYPES, item_type, oid_of, type_length, type_modifier};
use crate::internal::ADMINISTRATOR;
use crate::session::settings::{setting, setting_names};
use crate::session::{Binding, CATALOG_NAME};

const HEAP: i64 = 2;
const BTREE: i64 = 403;
const DEFAULT_COLLATION: i64 = 100;

pub(super) type Row = Vec<(&'static str, String)>;

macro_rules! row {
    ($($column:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($column), $value.to_string())),*]
    };
}

pub(super) use row;

/// The catalog as one session sees it.
pub(super) struct Source<'a> {
    session: &'a Session,
    pub(super) objects: Arc<Objects>,
}

impl<'a> From<&'a Binding> for Source<'a> {
    fn from(binding: &'a Binding) -> Self {
        Self {
            session: &binding.session,
            objects: Objects::of(binding),
        }
    }
}

pub(super) fn source_of(table: &str) -> Option<fn(&Source) -> Vec<Row>> {
    Some(match table {
        "pg_am" => |_| {
            vec![
                row![oid: HEAP, amname: "heap", amtype: 't'],
                row![oid: BTREE, amname: "btree", amtype: 'i'],
            ]
        },
        "pg_attrdef" => |source| source.defaults(),
        "pg_attribute" => |source| source.attributes(),
        "pg_class" => |source| source.classes(),
        "pg_collation" => |_| vec![row![oid: DEFAULT_COLLATION, collname: "default"]],
        "pg_constraint" => |source| {
            source
                .tables()
                .flat_map(|table| source.constraints(table))
                .collect()
        },
        "pg_database" => |_| vec![row![oid: 5, datname: CATALOG_NAME]],
        "pg_depend" => |source| source.dependencies(),
        "pg_description" => |source| source.descriptions(),
        "pg_enum" => |source| source.labels(),
        "pg_index" => |source| {
            source
                .indexes()
                .map(|(table, index)| source.index(table, index))
                .collect()
        },
        "pg_indexes" => |source| source.listed_indexes(),
        "pg_namespace" => |source| source.namespaces(),
        "pg_roles" => |source| source.roles(),
        "pg_sequence" => |source| source.sequences(),
        "pg_settings" => |source| {
            let all = setting_names().flat_map(|name| setting(source.session, name));
            all.map(|(name, value)| row![name: name, setting: value])
                .collect()
        },
        "pg_tables" => |source| source.listed_tables(),
        "pg_tablespace" => |_| vec![row![oid: 1663, spcname: "pg_default"]],
        "pg_type" => |source| [types(), source.enum_types()].concat(),
        "pg_views" => |source| source.listed_views(),
        _ => return None,
    })
}

fn list(items: impl Iterator<Item = usize>, separator: &str) -> String {
    items
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(separator)
}

fn column_numbers(positions: &[usize]) -> String {
    format!(
        "{{{}}}",
        list(positions.iter().map(|position| position + 1), ",")
    )
}

fn collation_of(category: char) -> i64 {
    if category == 'S' {
        DEFAULT_COLLATION
    } else {
        0
    }
}

/// An identity column has none to show.
fn shown_default(column: &ColumnDefinition) -> Option<&String> {
    column
        .default
        .as_ref()
        .filter(|_| column.identity.is_none())
}

fn types() -> Vec<Row> {
    let both = TYPES.iter().map(|known| {
        let (name, collation) = (known.name, collation_of(known.category));
        [
            row![oid: known.oid, typname: name, typlen: known.length, typcategory: known.category, typarray: known.array_oid,
                typinput: format!("{name}in"), typcollation: collation],
            row![oid: known.array_oid, typname: format!("_{name}"), typlen: -1, typcategory: 'A', typelem: known.oid,
                typinput: "array_in", typcollation: collation],
        ]
    });
    both.flatten().collect()
}

impl Source<'_> {
    fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.objects.catalog.relations().filter(|relation| {
            self.session.can_see(relation.name()) && !matches!(relation, Relation::Enum(_))
        })
    }

    fn tables(&self) -> impl Iterator<Item = &TableDefinition> {
        self.objects
            .catalog
            .tables()
            .map(Arc::as_ref)
            .filter(|table| self.session.can_see(table.name()))
    }

    fn indexes(&self) -> impl Iterator<Item = (&TableDefinition, &IndexDefinition)> {
        self.tables()
            .flat_map(|table| table.indexes().iter().map(move |index| (table, index)))
    }

    fn oid(&self, name: &RelationName) -> i64 {
        self.objects.relation_oid(name)
    }

    fn owner(&self, name: &RelationName) -> String {
        self.objects.owner(Securable::Relation(name.clone()))
    }

    fn class(&self, name: &RelationName, owned: &RelationName, kind: char, columns: usize) -> Row {
        row![
            oid: self.oid(name),
            relname: name.name,
            relnamespace: self.objects.schema_oid(&name.schema),
            relowner: self.objects.owner_oid(Securable::Relation(owned.clone())),
            relam: match kind { 'r' => HEAP, 'i' => BTREE, _ => 0 },
            relpersistence: if name.is_temporary() { 't' } else { 'p' },
            relkind: kind,
            relnatts: columns,
        ]
    }

    fn classes(&self) -> Vec<Row> {
        let parents: BTreeSet<_> = self
            .tables()
            .flat_map(TableDefinition::foreign_keys)
            .map(|key| key.parent())
            .collect();
        let relations = self.relations().map(|relation| {
            let class = |kind| self.class(relation.name(), relation.name(), kind, relation.columns().len());
            let Relation::Table(table) = relation else {
                return class(match relation {
                    Relation::View(_) => 'v',
                    Relation::Remote(_) => 'r',
                    _ => 'S',
                });
            };
            // PostgreSQL keeps foreign keys with triggers, and psql looks for them only behind this flag.
            let has_keys = !table.foreign_keys().is_empty() || parents.contains(&table.id());
            let own = row![relhasindex: !table.indexes().is_empty(), relchecks: table.checks().len(), relhastriggers: has_keys, relreplident: 'd'];
            [class('r'), own].concat()
        });
        let indexes = self.indexes().map(|(table, index)| {
            self.class(
                &table.name().sibling(&index.name),
                table.name(),
                'i',
                key_positions(index).len(),
            )
        });
        relations.chain(indexes).collect()
    }

    fn attributes(&self) -> Vec<Row> {
        let attribute = |relation: i64, position: usize, column: &ColumnDefinition| {
            let (item, is_list) = (
                item_type(&column.sql_type),
                matches!(column.sql_type, SqlType::List(_)),
            );
            let length = type_length(&column.sql_type);
            row![
                attrelid: relation,
                attname: column.name,
                atttypid: self.objects.type_oid(&column.sql_type),
                attlen: length,
                attnum: position + 1,
                attndims: i32::from(is_list),
                atttypmod: type_modifier(&column.sql_type),
                attstorage: if length < 0 { 'x' } else { 'p' },
                attnotnull: !column.nullable,
                atthasdef: shown_default(column).is_some() || column.generated.is_some(),
                attgenerated: if column.generated.is_some() { "s" } else { "" },
                attidentity: column.identity.map_or("", |identity| if identity == Identity::Always { "a" } else { "d" }),
                attcollation: if column.sql_type.enums().is_empty() { collation_of(item.category) } else { 0 },
            ]
        };
        let mut rows = Vec::new();
        for relation in self.relations() {
            let columns = relation.columns().iter().enumerate();
            rows.extend(
                columns.map(|(position, column)| {
                    attribute(self.oid(relation.name()), position, column)
                }),
            );
        }
        for (table, index) in self.indexes() {
            let types = table
                .key_types(self.session.tables(), index)
                .unwrap_or_default();
            for (position, (column, sql_type)) in
                key_positions(index).into_iter().zip(types).enumerate()
            {
                let bare = ColumnDefinition::new(
                    column.map_or("expr", |column| &table.columns()[column].name),
                    sql_type,
                );
                rows.push(attribute(
                    self.oid(&table.name().sibling(&index.name)),
                    position,
                    &bare,
                ));
            }
        }
        rows
    }

    fn columns(&self) -> impl Iterator<Item = (&RelationName, usize, &ColumnDefinition)> {
        self.tables().flat_map(|table| {
            (1..)
                .zip(table.columns())
                .map(|(number, column)| (table.name(), number, column))
        })
    }

    /// A stored default names its sequence in full.
    fn with_visible_sequence(&self, default: &str) -> String {
        let quoted = default
            .strip_prefix("nextval('")
            .and_then(|rest| rest.strip_suffix("')"))
            .filter(|name| !name.contains('\''));
        match quoted.map(TableReference::parse_str) {
            Some(TableReference::Partial { schema, table }) => {
                let name = visible_name(
                    self.session,
                    &self.objects.catalog,
                    &RelationName::new(&*schema, &*table),
                );
                format!("nextval('{name}'::regclass)")
            }
            _ => with_enum_names(default),
        }
    }

    fn defaults(&self) -> Vec<Row> {
        let default = |(table, number, column): (&RelationName, usize, &ColumnDefinition)| {
            let oid = self
                .objects
                .oid(Object::Default(table.clone(), column.name.clone()));
            let text = match &column.generated {
                Some(value) => current_text(self.objects.catalog.relation(table)?.columns(), value),
                None => self.with_visible_sequence(shown_default(column)?),
            };
            Some(row![oid: oid, adrelid: self.oid(table), adnum: number, adbin: text])
        };
        self.columns().filter_map(default).collect()
    }

    fn dependencies(&self) -> Vec<Row> {
        let dependency = |(table, number, column): (&RelationName, usize, &ColumnDefinition)| {
            let kind = if column.identity.is_some() { 'i' } else { 'a' };
            Some(
                row![objid: self.oid(column.sequence.as_ref()?), refobjid: self.oid(table), refobjsubid: number, deptype: kind],
            )
        };
        self.columns().filter_map(dependency).collect()
    }

    fn constraints(&self, table: &TableDefinition) -> Vec<Row> {
        let (name, mut rows) = (table.name(), Vec::new());
        let mut add = |constraint: &String, kind: char, columns: &[usize], own: Row| {
            let common = row![
                oid: self.objects.oid(Object::Constraint(name.clone(), constraint.clone())),
                conname: constraint,
                connamespace: self.objects.schema_oid(&name.schema),
                contype: kind,
                conrelid: self.oid(name),
                conkey: column_numbers(columns),
            ];
            rows.push([common, own].concat());
        };
        for index in table.indexes().iter().filter(|index| index.is_constraint()) {
            let kind = if index.kind == IndexKind::PrimaryKey {
                'p'
            } else {
                'u'
            };
            add(
                &index.name,
                kind,
                &index.columns,
                row![conindid: self.oid(&name.sibling(&index.name))],
            );
        }
        for check in table.checks() {
            add(
                &check.name,
                'c',
                &Vec::from_iter(check.condition.positions()),
                Vec::new(),
            );
        }
        for key in table.foreign_keys() {
            if let Some(parent) = self.objects.catalog.table_by_id(key.parent())
                && let Some(index) = parent.index(key.parent_index())
            {
                let own = row![
                    conindid: self.oid(&parent.name().sibling(&index.name)),
                    confrelid: self.oid(parent.name()),
                    confupdtype: spelling(key.on_update).0,
                    confdeltype: spelling(key.on_delete).0,
                    confmatchtype: 's',
                    confkey: column_numbers(&index.columns),
                ];
                add(&key.name, 'f', &key.columns, own);
            }
        }
        rows
    }

    fn index(&self, table: &TableDefinition, index: &IndexDefinition) -> Row {
        let positions = key_positions(index);
        let zeros = |separator| list(positions.iter().map(|_| 0), separator);
        let expressions = key_parts(table, index)
            .into_iter()
            .zip(&positions)
            .filter(|(_, column)| column.is_none());
        let expressions = expressions
            .map(|(text, _)| text)
            .reduce(|all, next| format!("{all}, {next}"));
        let mut row = row![
            indexrelid: self.oid(&table.name().sibling(&index.name)),
            indrelid: self.oid(table.name()),
            indnatts: positions.len(),
            indnkeyatts: positions.len(),
            indisunique: index.is_unique(),
            indisprimary: index.kind == IndexKind::PrimaryKey,
            indkey: format!("{{{}}}", list(positions.iter().map(|column| column.map_or(0, |column| column + 1)), ",")),
            indclass: format!("{{{}}}", zeros(",")),
            indoption: zeros(" "),
        ];
        row.extend(expressions.map(|text| ("indexprs", text)));
        row.extend(predicate_of(table, index).map(|text| ("indpred", text)));
        row
    }

    fn namespaces(&self) -> Vec<Row> {
        let stored = self
            .objects
            .catalog
            .schemas()
            .chain(self.relations().map(|relation| &relation.name().schema));
        let names: BTreeSet<_> = stored
            .map(String::as_str)
            .chain([POSTGRES_SCHEMA, INFORMATION_SCHEMA])
            .collect();
        let namespace = |name: &str| row![oid: self.objects.schema_oid(name), nspname: name, nspowner: self.objects.owner_oid(Securable::Schema(name.to_owned()))];
        names.into_iter().map(namespace).collect()
    }

    fn roles(&self) -> Vec<Row> {
        let catalog = &self.objects.catalog;
        let users = catalog
            .users()
            .map(|user| (user.name.as_str(), user.is_superuser, user.can_login));
        // It owns what was made before any server ran.
        let implied = catalog
            .user(ADMINISTRATOR)
            .is_err()
            .then_some((ADMINISTRATOR, true, false));
        let role = |(name, is_superuser, can_login): (&str, bool, bool)| {
            let oid = self.objects.oid(Object::User(name.to_owned()));
            row![oid: oid, rolname: name, rolsuper: is_superuser, rolcreaterole: is_superuser, rolcanlogin: can_login]
        };
        users.chain(implied).map(role).collect()
    }

    fn sequences(&self) -> Vec<Row> {
        let sequence = |relation: &Relation| match relation {
            Relation::Sequence(sequence) => Some(row![
                seqrelid: self.oid(&sequence.name),
                seqtypid: oid_of(&sequence.sql_type),
                seqstart: sequence.start,
                seqincrement: sequence.increment,
                seqmax: sequence.maximum,
                seqmin: sequence.minimum,
                seqcycle: sequence.cycles,
            ]),
            _ => None,
        };
        self.relations().filter_map(sequence).collect()
    }

    fn listed_tables(&self) -> Vec<Row> {
        let listed = |table: &TableDefinition| {
            let name = table.name();
            row![schemaname: name.schema, tablename: name.name, tableowner: self.owner(name), hasindexes: !table.indexes().is_empty()]
        };
        self.tables().map(listed).collect()
    }

    fn listed_views(&self) -> Vec<Row> {
        let listed = |relation: &Relation| match relation {
            Relation::View(view) => Some(
                row![schemaname: view.name.schema, viewname: view.name.name, viewowner: self.owner(&view.name), definition: with_enum_names(&view.query)],
            ),
            _ => None,
        };
        self.relations().filter_map(listed).collect()
    }

    fn listed_indexes(&self) -> Vec<Row> {
        let listed = |(table, index): (&TableDefinition, &IndexDefinition)| {
            let name = table.name();
            let definition = index_definition(table, &qualified_name(name), index);
            row![schemaname: name.schema, tablename: name.name, indexname: index.name, indexdef: definition]
        };
        self.indexes().map(listed).collect()
    }
}
