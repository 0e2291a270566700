//! Flight SQL's commands that list what the server and the database have.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::{Command, SqlInfo, SqlSupportedTransaction};
use plaitdb::datafusion::arrow::array::{
    ArrayRef, Int32Array, RecordBatch, StringArray, UInt8Array,
};
use plaitdb::datafusion::arrow::datatypes::Schema;
use plaitdb::internal::{
    CATALOG_NAME, Catalog, ColumnDefinition, ReferentialAction, Relation, Session, TableDefinition,
};
use plaitdb::{Result, SqlState};
use plaitdb_client::internal::portable;

use super::batches::malformed;

const TABLE: &str = "TABLE";
const VIEW: &str = "VIEW";

/// A schema, if one is named, and a table.
type Wanted<'a> = (&'a Option<String>, &'a String);

fn is_wanted(table: &TableDefinition, wanted: Option<Wanted>) -> bool {
    wanted.is_none_or(|(schema, name)| {
        table.name().name == *name
            && schema
                .as_ref()
                .is_none_or(|schema| *schema == table.name().schema)
    })
}

pub(super) fn listing(session: &Session, command: Command) -> Result<RecordBatch> {
    let catalog = session.catalog();
    let relations = || {
        catalog
            .relations()
            .filter(|relation| session.can_see(relation.name()))
    };
    let built = match command {
        Command::CommandGetCatalogs(command) => {
            let mut builder = command.into_builder();
            builder.append(CATALOG_NAME);
            builder.build()
        }
        Command::CommandGetDbSchemas(command) => {
            let (mut builder, names) = (
                command.into_builder(),
                catalog
                    .schemas()
                    .chain(relations().map(|relation| &relation.name().schema)),
            );
            BTreeSet::from_iter(names)
                .into_iter()
                .for_each(|name| builder.append(CATALOG_NAME, name));
            builder.build()
        }
        Command::CommandGetTableTypes(command) => {
            let mut builder = command.into_builder();
            [TABLE, VIEW]
                .into_iter()
                .for_each(|kind| builder.append(kind));
            builder.build()
        }
        Command::CommandGetTables(command) => {
            let mut builder = command.into_builder();
            for relation in relations().filter(|relation| relation.has_rows()) {
                let (name, kind) = (
                    relation.name(),
                    if matches!(relation, Relation::View(_)) {
                        VIEW
                    } else {
                        TABLE
                    },
                );
                let schema = Schema::new(
                    relation
                        .columns()
                        .iter()
                        .map(ColumnDefinition::field)
                        .collect::<Vec<_>>(),
                );
                builder
                    .append(
                        CATALOG_NAME,
                        &name.schema,
                        &name.name,
                        kind,
                        &portable(&schema),
                    )
                    .map_err(malformed)?;
            }
            builder.build()
        }
        Command::CommandGetSqlInfo(command) => server_facts()
            .build()
            .and_then(|facts| command.into_builder(&facts).build()),
        Command::CommandGetPrimaryKeys(keys) => {
            return primary_keys(session, &catalog, (&keys.db_schema, &keys.table));
        }
        Command::CommandGetExportedKeys(keys) => {
            return foreign_keys(
                session,
                &catalog,
                Some((&keys.db_schema, &keys.table)),
                None,
            );
        }
        Command::CommandGetImportedKeys(keys) => {
            return foreign_keys(
                session,
                &catalog,
                None,
                Some((&keys.db_schema, &keys.table)),
            );
        }
        Command::CommandGetCrossReference(keys) => {
            return foreign_keys(
                session,
                &catalog,
                Some((&keys.pk_db_schema, &keys.pk_table)),
                Some((&keys.fk_db_schema, &keys.fk_table)),
            );
        }
        other => {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!("{} is not supported here", other.type_url())));
        }
    };
    built.map_err(malformed)
}

fn server_facts() -> SqlInfoDataBuilder {
    let mut facts = SqlInfoDataBuilder::new();
    facts.append(SqlInfo::FlightSqlServerName, "Plait");
    facts.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    facts.append(
        SqlInfo::FlightSqlServerArrowVersion,
        plaitdb::datafusion::arrow::ARROW_VERSION,
    );
    facts.append(SqlInfo::FlightSqlServerReadOnly, false);
    facts.append(SqlInfo::FlightSqlServerSql, true);
    facts.append(SqlInfo::FlightSqlServerSubstrait, false);
    facts.append(
        SqlInfo::FlightSqlServerTransaction,
        SqlSupportedTransaction::Transaction as i32,
    );
    facts.append(SqlInfo::FlightSqlServerCancel, false);
    facts.append(SqlInfo::FlightSqlServerBulkIngestion, true);
    facts.append(SqlInfo::FlightSqlServerIngestTransactionsSupported, true);
    facts.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
    facts
}

fn texts<'a, Row>(rows: &'a [Row], text: impl Fn(&'a Row) -> &'a str) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(rows.iter().map(text)))
}

fn primary_keys(session: &Session, catalog: &Catalog, wanted: Wanted) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for table in catalog
        .tables()
        .filter(|table| session.can_see(table.name()) && is_wanted(table, Some(wanted)))
    {
        if let Some(key) = table.primary_key() {
            rows.extend((1..).zip(&key.columns).map(|(sequence, column)| {
                (
                    table.name(),
                    &table.columns()[*column].name,
                    &key.name,
                    sequence,
                )
            }));
        }
    }
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("catalog_name", texts(&rows, |_| CATALOG_NAME), true),
        ("db_schema_name", texts(&rows, |row| &row.0.schema), true),
        ("table_name", texts(&rows, |row| &row.0.name), false),
        ("column_name", texts(&rows, |row| row.1), false),
        ("key_name", texts(&rows, |row| row.2), true),
        (
            "key_sequence",
            Arc::new(Int32Array::from_iter_values(rows.iter().map(|row| row.3))),
            false,
        ),
    ])?)
}

fn foreign_keys(
    session: &Session,
    catalog: &Catalog,
    parents: Option<Wanted>,
    children: Option<Wanted>,
) -> Result<RecordBatch> {
    let mut rows = Vec::new();
    for child in catalog
        .tables()
        .filter(|table| session.can_see(table.name()) && is_wanted(table, children))
    {
        for key in child.foreign_keys() {
            if let Some(parent) = catalog
                .table_by_id(key.parent())
                .filter(|table| is_wanted(table, parents))
                && let Some(index) = parent.index(key.parent_index())
            {
                rows.extend(
                    (0..key.columns.len()).map(|position| (parent, index, child, key, position)),
                );
            }
        }
    }
    let rules = |actions: Vec<ReferentialAction>| -> ArrayRef {
        Arc::new(UInt8Array::from_iter_values(actions.into_iter().map(
            |action| match action {
                ReferentialAction::Cascade => 0,
                ReferentialAction::Restrict => 1,
                ReferentialAction::SetNull => 2,
                ReferentialAction::NoAction => 3,
            },
        )))
    };
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("pk_catalog_name", texts(&rows, |_| CATALOG_NAME), true),
        (
            "pk_db_schema_name",
            texts(&rows, |row| &row.0.name().schema),
            true,
        ),
        (
            "pk_table_name",
            texts(&rows, |row| &row.0.name().name),
            false,
        ),
        (
            "pk_column_name",
            texts(&rows, |row| &row.0.columns()[row.1.columns[row.4]].name),
            false,
        ),
        ("fk_catalog_name", texts(&rows, |_| CATALOG_NAME), true),
        (
            "fk_db_schema_name",
            texts(&rows, |row| &row.2.name().schema),
            true,
        ),
        (
            "fk_table_name",
            texts(&rows, |row| &row.2.name().name),
            false,
        ),
        (
            "fk_column_name",
            texts(&rows, |row| &row.2.columns()[row.3.columns[row.4]].name),
            false,
        ),
        (
            "key_sequence",
            Arc::new(Int32Array::from_iter_values(
                rows.iter().map(|row| row.4 as i32 + 1),
            )),
            false,
        ),
        ("fk_key_name", texts(&rows, |row| &row.3.name), true),
        ("pk_key_name", texts(&rows, |row| &row.1.name), true),
        (
            "update_rule",
            rules(rows.iter().map(|row| row.3.on_update).collect()),
            false,
        ),
        (
            "delete_rule",
            rules(rows.iter().map(|row| row.3.on_delete).collect()),
            false,
        ),
    ])?)
}
