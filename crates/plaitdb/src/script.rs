//! The statements that rebuild a catalog: those that come before the rows, and those after.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::sql::sqlparser::ast;
use plaitdb_federation::RemoteTable;
use plaitdb_tables::{
    Adoption, Catalog, DEFAULT_SCHEMA, Distribution, Identity, IndexKind, Relation, RelationKind,
    RelationName, Securable, SequenceDefinition, TableDefinition, User, ViewDefinition,
};

use crate::Result;
use crate::session::postgres::definitions::{
    column_list, constraint_text, current_text, index_definition, qualified_name, quote_identifier,
};
use crate::sql::{Node, parse_query, reference, walk, with_enum_names};

pub struct Step {
    pub sql: String,
    /// What a restore does in its place.
    pub adoption: Option<Adoption>,
}

impl From<String> for Step {
    fn from(sql: String) -> Self {
        Self {
            sql,
            adoption: None,
        }
    }
}

pub struct Script {
    /// With their names, as some may exist already.
    pub users: Vec<(String, String)>,
    pub before_rows: Vec<Step>,
    pub after_rows: Vec<Step>,
}

/// With no control character left raw, so that it is safe on a terminal and stays on one line.
pub fn quote_literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if !text.contains(char::is_control) {
        return format!("'{quoted}'");
    }
    let escaped = quoted.chars().map(|next| match next {
        '\\' => "\\\\".to_owned(),
        '\n' => "\\n".to_owned(),
        _ if next.is_control() => format!("\\u{:04x}", next as u32),
        _ => next.to_string(),
    });
    format!("E'{}'", escaped.collect::<String>())
}

fn create_user(user: &User) -> String {
    let not = |is_so: bool| if is_so { "" } else { "NO" };
    let password = user
        .verifier
        .as_deref()
        .map_or("NULL".to_owned(), quote_literal);
    format!(
        "CREATE USER {} {}SUPERUSER {}LOGIN PASSWORD {password}",
        quote_identifier(&user.name),
        not(user.is_superuser),
        not(user.can_login)
    )
}

fn sequence_options(sequence: &SequenceDefinition) -> String {
    let SequenceDefinition {
        increment,
        minimum,
        maximum,
        start,
        cycles,
        ..
    } = sequence;
    format!(
        "INCREMENT BY {increment} MINVALUE {minimum} MAXVALUE {maximum} START WITH {start} {}CYCLE",
        if *cycles { "" } else { "NO " }
    )
}

fn create_table(catalog: &Catalog, table: &TableDefinition) -> String {
    let name = qualified_name(table.name());
    if let Some(map) = table.map() {
        return format!(
            "CREATE MAP TABLE {name} WITH (versions = {}, layout = {})",
            map.options.versions, map.options.layout as u8
        );
    }
    let mut parts = Vec::new();
    for column in table.columns() {
        let mut part = format!(
            "{} {}",
            quote_identifier(&column.name),
            column.sql_type.sql_name()
        );
        part += if column.nullable { "" } else { " NOT NULL" };
        part.extend(
            column
                .default
                .iter()
                .filter(|default| !default.contains("nextval"))
                .map(|default| format!(" DEFAULT {}", with_enum_names(default))),
        );
        part.extend(column.generated.iter().map(|value| {
            format!(
                " GENERATED ALWAYS AS ({}) STORED",
                current_text(table.columns(), value)
            )
        }));

        parts.push(part);
    }
    let key = table.primary_key().and_then(|key| {
        Some((
            &key.name,
            constraint_text(catalog, table, &key.name, &qualified_name)?,
        ))
    });
    parts.extend(key.map(|(name, text)| format!("CONSTRAINT {} {text}", quote_identifier(name))));
    let placement = match &catalog.distribution_for(table) {
        Some(Distribution::Hashed(columns)) => {
            format!(" DISTRIBUTED BY ({})", column_list(table, columns))
        }
        Some(Distribution::Replicated) => " DISTRIBUTED REPLICATED".to_owned(),
        Some(Distribution::Random) => " DISTRIBUTED RANDOMLY".to_owned(),
        Some(Distribution::Undecided) | None => String::new(),
    };
    format!(
        "CREATE TABLE {name} (\n    {}\n){placement}",
        parts.join(",\n    ")
    )
}

/// Its query names its sources as they were once called, and is made to name them as they are now.
fn create_view(view: &ViewDefinition) -> Result<String> {
    let mut query = parse_query(&view.query)?;
    walk(&mut query, &mut |node| {
        let Node::Table(factor) = node else {
            return Ok(());
        };
        let ast::TableFactor::Table {
            name,
            alias,
            args: None,
            ..
        } = factor
        else {
            return Ok(());
        };
        let written = reference(name)?;
        let is_named = |name: &RelationName| {
            name.name == written.table() && name.schema == written.schema().unwrap_or_default()
        };
        let Some(source) = view.reads.iter().find(|source| is_named(&source.written)) else {
            return Ok(());
        };
        let is_on_path = source.written.schema.is_empty()
            && source.current == RelationName::new(DEFAULT_SCHEMA, &source.written.name);
        if (source.written == source.current || is_on_path) && !source.is_altered {
            return Ok(());
        }
        let columns = source.columns.iter().map(|(written, now)| {
            format!("{} AS {}", quote_identifier(now), quote_identifier(written))
        });
        let rows = match source.is_altered {
            true => format!(
                "(SELECT {} FROM {})",
                columns
                    .reduce(|all, next| format!("{all}, {next}"))
                    .unwrap_or("1".to_owned()),
                qualified_name(&source.current)
            ),
            false => qualified_name(&source.current),
        };
        let alias = alias
            .as_ref()
            .map_or_else(|| quote_identifier(written.table()), ToString::to_string);
        if let ast::SetExpr::Select(mut select) =
            *parse_query(&format!("SELECT 1 FROM {rows} {alias}"))?.body
        {
            *factor = select.from.swap_remove(0).relation;
        }
        Ok(())
    })?;
    let columns: Vec<_> = view
        .columns
        .iter()
        .map(|column| quote_identifier(&column.name))
        .collect();
    Ok(format!(
        "CREATE VIEW {} ({}) AS {}",
        qualified_name(&view.name),
        columns.join(", "),
        with_enum_names(&query.to_string())
    ))
}

impl Script {
    /// `positions` has the last value of each sequence, and whether that has been given out.
    pub fn new(catalog: &Catalog, positions: &[(RelationName, i64, bool)]) -> Result<Self> {
        let users = catalog
            .users()
            .map(|user| (user.name.clone(), create_user(user)))
            .collect();
        let mut script = Self {
            users,
            before_rows: Vec::new(),
            after_rows: Vec::new(),
        };
        script.add_schemas(catalog);
        for definition in catalog.enums() {
            let labels = Vec::from_iter(
                definition
                    .members
                    .labels()
                    .iter()
                    .map(|label| quote_literal(label)),
            );
            script.before_rows.push(
                format!(
                    "CREATE TYPE {} AS ENUM ({})",
                    qualified_name(&definition.name),
                    labels.join(", ")
                )
                .into(),
            );
        }
        script.add_sequences(catalog);
        for table in catalog.tables() {
            script.before_rows.push(create_table(catalog, table).into());
            script.add_table_parts(catalog, table);
        }
        for (table, key) in catalog
            .tables()
            .flat_map(|table| table.foreign_keys().iter().map(move |key| (table, key)))
        {
            script.add_constraint(catalog, table, &key.name, None);
        }
        for (name, value, is_used) in positions {
            script.after(format!(
                "SELECT setval({}, {value}, {is_used})",
                quote_literal(&qualified_name(name))
            ));
        }
        script.add_views(catalog)?;
        script.after_rows.extend(
            catalog
                .blends()
                .filter_map(|blend| blend.definition(catalog))
                .map(Step::from),
        );

        script.add_comments(catalog);
        script.add_rights(catalog);
        Ok(script)
    }

    fn after(&mut self, sql: String) {
        self.after_rows.push(sql.into());
    }

    fn add_schemas(&mut self, catalog: &Catalog) {
        for schema in catalog.schemas().filter(|schema| *schema != DEFAULT_SCHEMA) {
            let tables: Vec<_> = catalog
                .relations_in(schema)
                .filter_map(|relation| match relation {
                    Relation::Remote(remote) => Some(remote.table.clone()),
                    _ => None,
                })
                .collect();
            self.before_rows.push(match tables.is_empty() {
                true => format!("CREATE SCHEMA {}", quote_identifier(schema)).into(),
                false => Step {
                    sql: RemoteTable::attach_statement(schema, &tables),
                    adoption: Some(Adoption::Attachment(schema.clone(), tables)),
                },
            });
        }
    }

    fn add_sequences(&mut self, catalog: &Catalog) {
        let mut owners = BTreeMap::new();
        for table in catalog.tables() {
            for column in table.columns() {
                if let Some(sequence) = &column.sequence {
                    owners
                        .entry(sequence.clone())
                        .or_insert((qualified_name(table.name()), column));
                }
            }
        }
        for relation in catalog.relations() {
            let Relation::Sequence(sequence) = relation else {
                continue;
            };
            let (owner, name, options) = (
                owners.remove(&sequence.name),
                qualified_name(&sequence.name),
                sequence_options(sequence),
            );
            if let Some((table, column)) = &owner
                && let Some(identity) = column.identity
            {
                let (column, when) = (
                    quote_identifier(&column.name),
                    if identity == Identity::Always {
                        "ALWAYS"
                    } else {
                        "BY DEFAULT"
                    },
                );
                self.after(format!("ALTER TABLE {table} ALTER COLUMN {column} ADD GENERATED {when} AS IDENTITY (SEQUENCE NAME {name} {options})"));
                continue;
            }
            self.before_rows
                .push(format!("CREATE SEQUENCE {name} AS {} {options}", sequence.sql_type).into());
            self.after_rows.extend(owner.map(|(table, column)| {
                format!(
                    "ALTER SEQUENCE {name} OWNED BY {table}.{}",
                    quote_identifier(&column.name)
                )
                .into()
            }));
        }
    }

    fn add_constraint(
        &mut self,
        catalog: &Catalog,
        table: &TableDefinition,
        name: &str,
        adoption: Option<Adoption>,
    ) {
        let text = constraint_text(catalog, table, name, &qualified_name).unwrap_or_default();
        let sql = format!(
            "ALTER TABLE {} ADD CONSTRAINT {} {text}",
            qualified_name(table.name()),
            quote_identifier(name)
        );
        self.after_rows.push(Step { sql, adoption });
    }

    fn add_table_parts(&mut self, catalog: &Catalog, table: &TableDefinition) {
        let name = qualified_name(table.name());
        for column in table
            .columns()
            .iter()
            .filter(|column| column.identity.is_none())
        {
            if let Some(default) = column
                .default
                .as_ref()
                .filter(|default| default.contains("nextval"))
            {
                self.after(format!(
                    "ALTER TABLE {name} ALTER COLUMN {} SET DEFAULT {default}",
                    quote_identifier(&column.name)
                ));
            }
        }
        for index in table
            .indexes()
            .iter()
            .filter(|index| index.kind != IndexKind::PrimaryKey)
        {
            match index.is_constraint() {
                true => self.add_constraint(catalog, table, &index.name, None),
                false => self.after(index_definition(table, &name, index)),
            }
        }
        for check in table.checks() {
            self.add_constraint(
                catalog,
                table,
                &check.name,
                Some(Adoption::Check(table.name().clone(), check.clone())),
            );
        }
    }

    /// Each after those that it reads.
    fn add_views(&mut self, catalog: &Catalog) -> Result<()> {
        let view_of = |relation: &Relation| match relation {
            Relation::View(view) => Some(view.clone()),
            _ => None,
        };
        let mut waiting: Vec<_> = catalog.relations().filter_map(view_of).collect();
        loop {
            let names: BTreeSet<_> = waiting.iter().map(|view| view.name.clone()).collect();
            let ready: Vec<_> = waiting
                .extract_if(.., |view| {
                    view.reads
                        .iter()
                        .all(|source| !names.contains(&source.current))
                })
                .collect();
            if ready.is_empty() {
                return Ok(());
            }
            for view in ready {
                self.after_rows.push(Step {
                    sql: create_view(&view)?,
                    adoption: Some(Adoption::View(ViewDefinition::clone(&view))),
                });
            }
        }
    }

    fn add_comments(&mut self, catalog: &Catalog) {
        let mut add = |subject: String, text: Option<&String>| {
            self.after_rows.extend(
                text.map(|text| format!("COMMENT ON {subject} IS {}", quote_literal(text)).into()),
            )
        };
        for (object, text) in catalog.comments() {
            let subject = match object {
                Securable::Schema(name) => format!("SCHEMA {}", quote_identifier(name)),
                Securable::Relation(name) => format!(
                    "{} {}",
                    catalog
                        .kind_of(name)
                        .unwrap_or(RelationKind::Table)
                        .to_string()
                        .to_uppercase(),
                    qualified_name(name)
                ),
            };
            add(subject, Some(text));
        }
        for relation in catalog.relations() {
            for column in relation.columns() {
                add(
                    format!(
                        "COLUMN {}.{}",
                        qualified_name(relation.name()),
                        quote_identifier(&column.name)
                    ),
                    column.comment.as_ref(),
                );
            }
        }
        for table in catalog.tables() {
            table.indexes().iter().for_each(|index| {
                add(
                    format!(
                        "INDEX {}",
                        qualified_name(&table.name().sibling(&index.name))
                    ),
                    index.comment.as_ref(),
                )
            });
        }
    }

    fn add_rights(&mut self, catalog: &Catalog) {
        for (object, rights) in catalog.all_rights() {
            let subject = match &object {
                Securable::Schema(name) => format!("SCHEMA {}", quote_identifier(name)),
                Securable::Relation(name) => match catalog.relation(name) {
                    Some(Relation::Sequence(_)) => format!("SEQUENCE {}", qualified_name(name)),
                    Some(Relation::Enum(_)) => format!("TYPE {}", qualified_name(name)),
                    Some(_) => format!("TABLE {}", qualified_name(name)),
                    None => continue,
                },
            };
            self.after_rows.extend(rights.owner.iter().map(|owner| {
                format!("ALTER {subject} OWNER TO {}", quote_identifier(owner)).into()
            }));
            let defaults = Catalog::default().rights(&object).grants;
            let changes = rights
                .grants
                .difference(&defaults)
                .map(|grant| (["GRANT", "TO"], grant));
            for ([verb, way], (user, privilege)) in changes.chain(
                defaults
                    .difference(&rights.grants)
                    .map(|grant| (["REVOKE", "FROM"], grant)),
            ) {
                let (privilege, user) = (
                    format!("{privilege:?}").to_uppercase(),
                    user.as_deref()
                        .map_or("PUBLIC".to_owned(), quote_identifier),
                );
                self.after(format!("{verb} {privilege} ON {subject} {way} {user}"));
            }
        }
    }
}
