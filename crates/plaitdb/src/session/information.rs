//! `information_schema`, with the declared SQL types and keys that DataFusion's own lacks.

use super::postgres::definitions::current_text;
use super::postgres::type_label;
use crate::sql::with_enum_names;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::information_schema::InformationSchemaProvider;
use datafusion::catalog::{MemoryCatalogProviderList, SchemaProvider, TableProvider};
use datafusion::common::{Result, ScalarValue};
use plaitdb_functions::SqlType;
use plaitdb_tables::{
    ColumnDefinition, INFORMATION_SCHEMA, Identity, Relation, RelationName, SYSTEM_SCHEMA,
};

use super::system::{NUMBER, TEXT, listing, number, text};
use super::{Binding, SessionTables};

const OWN_TABLES: [&str; 9] = [
    "check_constraints",
    "columns",
    "key_column_usage",
    "referential_constraints",
    "schemata",
    "sequences",
    "table_constraints",
    "tables",
    "views",
];
/// These describe the session, which DataFusion knows best.
const DATAFUSION_TABLES: [&str; 3] = ["df_settings", "parameters", "routines"];

#[derive(Debug)]
pub(super) struct InformationSchema {
    pub catalog_name: String,
    pub binding: Arc<Binding>,
    pub session_tables: Arc<SessionTables>,
}

/// A table or view, stored or registered with the session.
struct Listed {
    name: RelationName,
    table_type: &'static str,
    columns: Vec<ColumnDefinition>,
}

impl InformationSchema {
    fn listed(&self) -> Vec<Listed> {
        let catalog = self.binding.session.catalog();
        let is_listed = |relation: &&Relation| {
            relation.has_rows() && self.binding.session.can_see(relation.name())
        };
        let stored = catalog
            .relations()
            .filter(is_listed)
            .map(|relation| Listed {
                name: relation.name().clone(),
                table_type: match relation {
                    Relation::View(_) => "VIEW",
                    Relation::Remote(_) => "FOREIGN",
                    _ if relation.name().is_temporary() => "LOCAL TEMPORARY",
                    _ => "BASE TABLE",
                },
                columns: relation.columns().to_vec(),
            });
        let registered = self.session_tables.all().into_iter().map(|(name, table)| {
            let schema = table.schema();
            let columns = schema.fields().iter().filter_map(|field| {
                let column = ColumnDefinition::new(field.name(), SqlType::for_field(field).ok()?);
                Some(ColumnDefinition {
                    nullable: field.is_nullable(),
                    ..column
                })
            });
            Listed {
                name,
                table_type: "LOCAL TEMPORARY",
                columns: columns.collect(),
            }
        });
        stored.chain(registered).collect()
    }

    pub(super) fn place(&self, name: &RelationName) -> [ScalarValue; 3] {
        [
            text(&self.catalog_name),
            text(&name.schema),
            text(&name.name),
        ]
    }

    fn schemata(&self) -> Result<Arc<dyn TableProvider>> {
        let catalog = self.binding.session.catalog();
        let names = catalog
            .schemas()
            .map(String::as_str)
            .chain([INFORMATION_SCHEMA, SYSTEM_SCHEMA]);
        let rows = names.map(|name| [text(&self.catalog_name), text(name)]);
        listing([("catalog_name", TEXT), ("schema_name", TEXT)], rows)
    }

    fn tables(&self) -> Result<Arc<dyn TableProvider>> {
        let rows = self.listed().into_iter().map(|table| {
            let [catalog, schema, name] = self.place(&table.name);
            [catalog, schema, name, text(table.table_type)]
        });
        listing(
            ["table_catalog", "table_schema", "table_name", "table_type"].map(|name| (name, TEXT)),
            rows,
        )
    }

    fn views(&self) -> Result<Arc<dyn TableProvider>> {
        let catalog = self.binding.session.catalog();
        let rows = catalog
            .relations()
            .filter(|relation| self.binding.session.can_see(relation.name()))
            .filter_map(|relation| {
                let Relation::View(view) = relation else {
                    return None;
                };
                let [catalog, schema, name] = self.place(&view.name);
                Some([catalog, schema, name, text(&with_enum_names(&view.query))])
            });
        listing(
            [
                "table_catalog",
                "table_schema",
                "table_name",
                "view_definition",
            ]
            .map(|name| (name, TEXT)),
            rows,
        )
    }

    fn columns(&self) -> Result<Arc<dyn TableProvider>> {
        let mut rows = Vec::new();
        for table in self.listed() {
            for (column, position) in table.columns.iter().zip(1..) {
                let [catalog, schema, name] = self.place(&table.name);
                let [length, precision, scale, second_digits] =
                    limits(&column.sql_type).map(ScalarValue::Int64);
                rows.push([
                    catalog,
                    schema,
                    name,
                    text(&column.name),
                    number(position),
                    ScalarValue::Utf8View(
                        column
                            .default
                            .as_deref()
                            .filter(|_| column.identity.is_none())
                            .map(with_enum_names),
                    ),
                    yes_or_no(column.nullable),
                    text(column.sql_type.base_name()),
                    length,
                    precision,
                    scale,
                    second_digits,
                    text(&column.sql_type.sql_name()),
                    yes_or_no(column.identity.is_some()),
                    ScalarValue::Utf8View(column.identity.map(|identity| {
                        if identity == Identity::Always {
                            "ALWAYS"
                        } else {
                            "BY DEFAULT"
                        }
                        .to_owned()
                    })),
                    text(if column.generated.is_some() {
                        "ALWAYS"
                    } else {
                        "NEVER"
                    }),
                    ScalarValue::Utf8View(
                        column
                            .generated
                            .as_ref()
                            .map(|value| current_text(&table.columns, value)),
                    ),
                    text(&type_label(&column.sql_type)),
                ]);
            }
        }
        let columns = [
            ("table_catalog", TEXT),
            ("table_schema", TEXT),
            ("table_name", TEXT),
            ("column_name", TEXT),
            ("ordinal_position", NUMBER),
            ("column_default", TEXT),
            ("is_nullable", TEXT),
            ("data_type", TEXT),
            ("character_maximum_length", NUMBER),
            ("numeric_precision", NUMBER),
            ("numeric_scale", NUMBER),
            ("datetime_precision", NUMBER),
            ("declared_type", TEXT),
            ("is_identity", TEXT),
            ("identity_generation", TEXT),
            ("is_generated", TEXT),
            ("generation_expression", TEXT),
            ("udt_name", TEXT),
        ];
        listing(columns, rows)
    }

    fn sequences(&self) -> Result<Arc<dyn TableProvider>> {
        let (session, mut rows) = (&self.binding.session, Vec::new());
        for relation in session
            .catalog()
            .relations()
            .filter(|relation| session.can_see(relation.name()))
        {
            if let Relation::Sequence(sequence) = relation {
                let numbers = [
                    sequence.start,
                    sequence.minimum,
                    sequence.maximum,
                    sequence.increment,
                ]
                .map(|value| text(&value.to_string()));
                rows.push(
                    [
                        &self.place(&sequence.name)[..],
                        &[text(sequence.sql_type.base_name())],
                        &numbers,
                        &[yes_or_no(sequence.cycles)],
                    ]
                    .concat(),
                );
            }
        }
        let columns = [
            "sequence_catalog",
            "sequence_schema",
            "sequence_name",
            "data_type",
            "start_value",
            "minimum_value",
            "maximum_value",
            "increment",
            "cycle_option",
        ];
        listing(columns.map(|name| (name, TEXT)), rows)
    }
}

fn yes_or_no(truth: bool) -> ScalarValue {
    text(if truth { "YES" } else { "NO" })
}

/// Length, precision, scale, and digits of a second.
fn limits(sql_type: &SqlType) -> [Option<i64>; 4] {
    match *sql_type {
        SqlType::Varchar(length) | SqlType::Char(length) => [Some(length.into()), None, None, None],
        SqlType::Decimal { precision, scale } => {
            [None, Some(precision.into()), Some(scale.into()), None]
        }
        SqlType::SmallInt => [None, Some(16), Some(0), None],
        SqlType::Integer => [None, Some(32), Some(0), None],
        SqlType::BigInt => [None, Some(64), Some(0), None],
        SqlType::Real => [None, Some(24), None, None],
        SqlType::Double => [None, Some(53), None, None],
        SqlType::Time(digits) | SqlType::Timestamp(digits) | SqlType::TimestampTz(digits) => {
            [None, None, None, Some(digits.into())]
        }
        _ => [None; 4],
    }
}

#[async_trait]
impl SchemaProvider for InformationSchema {
    fn table_names(&self) -> Vec<String> {
        OWN_TABLES
            .iter()
            .chain(&DATAFUSION_TABLES)
            .map(|name| (*name).to_owned())
            .collect()
    }

    fn table_exist(&self, name: &str) -> bool {
        OWN_TABLES.contains(&name) || DATAFUSION_TABLES.contains(&name)
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let table = match name {
            "schemata" => self.schemata(),
            "tables" => self.tables(),
            "views" => self.views(),
            "columns" => self.columns(),
            "sequences" => self.sequences(),
            "table_constraints" => self.table_constraints(),
            "key_column_usage" => self.key_column_usage(),
            "check_constraints" => self.check_constraints(),
            "referential_constraints" => self.referential_constraints(),
            _ => {
                return InformationSchemaProvider::new(Arc::new(MemoryCatalogProviderList::new()))
                    .table(name)
                    .await;
            }
        };
        table.map(Some)
    }
}
