//! The schema `plait`, whose tables describe the running database.

use super::postgres::definitions::key_parts;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, new_empty_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{Result, ScalarValue};
use datafusion::datasource::{MemTable, ViewTable, provider_as_source};
use datafusion::logical_expr::LogicalPlanBuilder;
use plaitdb_tables::{IndexKind, Securable};

use super::{Binding, activity, blends, cluster};

pub(super) const TEXT: DataType = DataType::Utf8View;
pub(super) const NUMBER: DataType = DataType::Int64;

const TABLE_NAMES: [&str; 11] = [
    "blends",
    "counters",
    "indexes",
    "locks",
    "privileges",
    "remote_tables",
    "sessions",
    "shards",
    "storage",
    "transactions",
    "workers",
];

#[derive(Debug)]
pub(super) struct SystemSchema {
    pub binding: Arc<Binding>,
}

impl SystemSchema {
    fn counters(&self) -> Result<Arc<dyn TableProvider>> {
        let counters = self.binding.database.counters().into_iter();
        let rows = counters.map(|(name, value)| [text(name), number(value)]);
        listing([("name", TEXT), ("value", NUMBER)], rows)
    }

    fn remote_tables(&self) -> Result<Arc<dyn TableProvider>> {
        let (session, catalog) = (&self.binding.session, self.binding.session.catalog());
        let seen = catalog
            .remote_tables()
            .filter(|remote| session.can_see(&remote.name));
        let rows = seen.flat_map(|remote| {
            let (name, table) = (&remote.name, &remote.table);
            table.urls().map(move |url| {
                [
                    text(&name.schema),
                    text(&name.name),
                    text(&table.placement()),
                    text(url),
                ]
            })
        });
        listing(
            [
                ("table_schema", TEXT),
                ("table_name", TEXT),
                ("placement", TEXT),
                ("server", TEXT),
            ],
            rows,
        )
    }

    fn indexes(&self) -> Result<Arc<dyn TableProvider>> {
        let (session, mut rows) = (&self.binding.session, Vec::new());
        for table in session
            .catalog()
            .tables()
            .filter(|table| session.can_see(table.name()))
        {
            for index in table.indexes() {
                let columns = match &index.computed {
                    Some(_) => key_parts(table, index),
                    None => index
                        .columns
                        .iter()
                        .map(|column| table.columns()[*column].name.clone())
                        .collect(),
                };
                let is_primary = index.kind == IndexKind::PrimaryKey;
                rows.push([
                    text(&table.name().schema),
                    text(&table.name().name),
                    text(&index.name),
                    text(&columns.join(", ")),
                    index.is_unique().into(),
                    is_primary.into(),
                ]);
            }
        }
        let columns = [
            ("table_schema", TEXT),
            ("table_name", TEXT),
            ("index_name", TEXT),
            ("columns", TEXT),
            ("is_unique", DataType::Boolean),
            ("is_primary", DataType::Boolean),
        ];
        listing(columns, rows)
    }

    fn privileges(&self) -> Result<Arc<dyn TableProvider>> {
        let mut rows = Vec::new();
        for (object, rights) in self.binding.session.catalog().all_rights() {
            let (schema, relation) = match &object {
                Securable::Schema(name) => (name, ScalarValue::Utf8View(None)),
                Securable::Relation(name) => (&name.schema, text(&name.name)),
            };
            let owner = rights.owner.map(|owner| (Some(owner), "OWNER".to_owned()));
            let grants = rights
                .grants
                .into_iter()
                .map(|(user, privilege)| (user, format!("{privilege:?}").to_uppercase()));
            rows.extend(owner.into_iter().chain(grants).map(|(user, privilege)| {
                [
                    text(schema),
                    relation.clone(),
                    text(user.as_deref().unwrap_or("public")),
                    text(&privilege),
                ]
            }));
        }
        listing(
            [
                ("table_schema", TEXT),
                ("table_name", TEXT),
                ("user_name", TEXT),
                ("privilege", TEXT),
            ],
            rows,
        )
    }

    async fn storage(&self) -> Result<Arc<dyn TableProvider>> {
        let on_workers = cluster::sizes(&self.binding.session).await;
        let (session, snapshot) = (
            &self.binding.session,
            self.binding.database.tables().store().snapshot(),
        );
        let mut rows = Vec::new();
        for table in session
            .tables()
            .catalog()
            .tables()
            .filter(|table| session.can_see(table.name()))
        {
            // It may be newer than the snapshot.
            let Ok(view) = snapshot.table(table.id()) else {
                continue;
            };
            let stats = match table.is_spread() {
                true => cluster::total_size(table, &on_workers),
                false => table.count_in(&view)?,
            };
            rows.push([
                text(&table.name().schema),
                text(&table.name().name),
                number(stats.rows),
                number(stats.heap_rows),
                number(stats.segments as u64),
                number(stats.bytes),
            ]);
        }
        let columns = [
            ("table_schema", TEXT),
            ("table_name", TEXT),
            ("total_rows", NUMBER),
            ("heap_rows", NUMBER),
            ("segments", NUMBER),
            ("bytes", NUMBER),
        ];
        listing(columns, rows)
    }
}

#[async_trait]
impl SchemaProvider for SystemSchema {
    fn table_names(&self) -> Vec<String> {
        TABLE_NAMES.map(str::to_owned).into()
    }

    fn table_exist(&self, name: &str) -> bool {
        TABLE_NAMES.contains(&name)
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        match name {
            "blends" => blends::blends(&self.binding.session).await.map(Some),
            "counters" => self.counters().map(Some),
            "remote_tables" => self.remote_tables().map(Some),
            "indexes" => self.indexes().map(Some),
            "locks" => activity::locks(&self.binding.session).await.map(Some),
            "privileges" => self.privileges().map(Some),
            "sessions" => self
                .binding
                .database
                .presences()
                .table(&self.binding.session)
                .map(Some),
            "shards" => cluster::shards(&self.binding.session).await.map(Some),
            "storage" => self.storage().await.map(Some),
            "transactions" => activity::transactions(&self.binding.session)
                .await
                .map(Some),
            "workers" => cluster::workers(&self.binding.session).await.map(Some),
            _ => Ok(None),
        }
    }
}

pub(super) fn text(value: &str) -> ScalarValue {
    ScalarValue::Utf8View(Some(value.to_owned()))
}

pub(super) fn number(value: u64) -> ScalarValue {
    ScalarValue::Int64(i64::try_from(value).ok())
}

/// A read-only table of `rows`.
pub(super) fn listing(
    columns: impl AsRef<[(&'static str, DataType)]>,
    rows: impl IntoIterator<Item = impl AsRef<[ScalarValue]>>,
) -> Result<Arc<dyn TableProvider>> {
    let columns = columns.as_ref();
    let rows: Vec<_> = rows.into_iter().collect();
    let mut arrays = Vec::new();
    for (position, (_, data_type)) in columns.iter().enumerate() {
        arrays.push(match rows.is_empty() {
            true => new_empty_array(data_type),
            false => {
                ScalarValue::iter_to_array(rows.iter().map(|row| row.as_ref()[position].clone()))?
            }
        });
    }
    let fields = columns
        .iter()
        .map(|(name, data_type)| Field::new(*name, data_type.clone(), true));
    let batch = RecordBatch::try_new(Arc::new(Schema::new(fields.collect::<Vec<_>>())), arrays)?;
    read_only(batch)
}

pub(super) fn read_only(batch: RecordBatch) -> Result<Arc<dyn TableProvider>> {
    // A bare memory table would accept writes, and then forget them.
    let table = provider_as_source(Arc::new(MemTable::try_new(
        batch.schema(),
        vec![vec![batch]],
    )?));
    Ok(Arc::new(ViewTable::new(
        LogicalPlanBuilder::scan("listing", table, None)?.build()?,
        None,
    )))
}
