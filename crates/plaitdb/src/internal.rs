//! What Plait's own servers and clients need beyond the public API. It may change in any release.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use futures::stream::BoxStream;
pub use plaitdb_formats::Records;
pub use plaitdb_functions::{
    CastContext, JsonFormatter, SqlType, Zone, cast_array, cast_in_zone, is_built_in, is_enum,
    is_json, normalize_identifier, revealed_batch, revealed_schema,
};
pub use plaitdb_storage::{Arbiter, Error as StorageError};
pub use plaitdb_tables::{
    Catalog, ColumnDefinition, ReferentialAction, Relation, Session, Settings, TableDefinition,
    User,
};
use tokio::runtime::Handle;

pub use crate::files::{
    CsvOptions, Destination, FileRows, Files, Loading, Location, Staged, append_csv_field,
    file_error, store_error,
};
pub use crate::maps::commands as maps;
pub use crate::options::default_memory_bytes;
pub use crate::outcome::{completion, panicked};
pub use crate::script::{Script, Step, quote_literal};
pub use crate::session::CATALOG_NAME;
pub use crate::session::postgres::{
    oid_of, quote_identifier, type_length, type_modifier, type_with_oid,
};
pub use crate::session::presence::Presence;
pub use crate::session::settings::{REPORTED_SETTINGS, change_setting, parse_time, setting};
use crate::short::Shape;
pub use crate::sql::{
    first_word, mentions_secret, number_placeholders, split_statements, tokens_of, without_literals,
};
pub use crate::statements::{Column, DeclaredTypes, columns_of};
pub use crate::threads::{STACK_BYTES, Threads};
use crate::{Connection, Database, Prepared, Result, Rows};

/// What a program that has opened the database itself is called, and a server's first user.
pub const ADMINISTRATOR: &str = "admin";

/// Who a connection is for, and where it runs.
#[derive(Clone, Debug, Default)]
pub struct Login {
    /// `None` may do anything.
    pub user: Option<User>,
    pub protocol: Option<&'static str>,
    pub address: Option<String>,
    /// Where relative paths start, if not in this process's directory.
    pub directory: Option<PathBuf>,
    /// For another account of the machine, which must not reach this one's files.
    pub is_without_files: bool,
    /// Runs the tasks of planned statements. Their planning then holds up no other task.
    pub query_runtime: Option<Handle>,
    pub takes_warnings: bool,
}

pub fn connect_as(database: &Database, login: Login) -> Connection {
    Connection::new(database, login)
}

pub fn catalog_of(database: &Database) -> Arc<Catalog> {
    database.tables().catalog()
}

pub fn counters_of(database: &Database) -> Vec<(&'static str, u64)> {
    database.counters()
}

/// Fails if the database can take no more writes.
pub fn check_health(database: &Database) -> Result<()> {
    use plaitdb_tables::SqlResult;
    database.tables().store().check_writable().sql()
}

pub fn session_of(connection: &Connection) -> &Arc<Session> {
    connection.client.session()
}

pub fn presence_of(connection: &Connection) -> &Arc<Presence> {
    &connection.client.presence
}

pub fn take_warnings(connection: &Connection) -> Vec<String> {
    connection.client.take_warnings()
}

/// Unlike [`Connection::prepare`], this looks up no names. Like the functions below, it leaves it to
/// the caller to fail the transaction.
pub fn parse(connection: &Connection, sql: &str) -> Result<Prepared> {
    let client = connection.client.clone();
    let shape = Arc::new(Shape::new(client.parse_one(sql)?));
    Ok(Prepared { client, shape })
}

/// The types of the statement's parameters. Those that are not `declared` come from their places.
pub async fn parameter_types(
    statement: &Prepared,
    declared: &[Option<SqlType>],
) -> Result<Vec<SqlType>> {
    statement
        .client
        .parameter_types(&statement.shape.template, declared)
        .await
}

/// The columns that the statement would give for parameters of these types, with no rows.
pub async fn describe(statement: &Prepared, parameters: &[SqlType]) -> Result<Option<Rows>> {
    statement
        .client
        .describe(&statement.shape.template.statement, parameters)
        .await
}

pub fn describe_cursor(connection: &Connection, name: &str) -> Result<Rows> {
    connection.client.describe_cursor(name)
}

pub async fn end_transaction(connection: &Connection, commits: bool) -> Result<()> {
    connection
        .client
        .end_transaction(commits, false)
        .await
        .map(drop)
}

/// Runs work that may take long without holding up other connections.
pub fn apart<T>(connection: &Connection, work: impl FnOnce() -> T) -> T {
    connection.client.apart.call(work)
}

/// Makes the query behind `rows` the one that a cancellation reaches.
pub fn resume(connection: &Connection, rows: &Rows) {
    if let Some(control) = &rows.control {
        connection.client.monitor.watch(control.clone());
    }
}

/// The list of columns of a CREATE TABLE for such batches.
pub fn column_declarations(schema: &Schema) -> Result<String> {
    let declared = schema.fields().iter().map(|field| {
        Ok(format!(
            "{} {}",
            quote_identifier(field.name()),
            SqlType::for_field(field)?
        ))
    });
    Ok(declared.collect::<Result<Vec<_>>>()?.join(", "))
}

/// The list of columns that a COPY of a whole table stands for.
pub fn copied_columns(connection: &Connection, table: &str) -> String {
    match connection.client.table_named(table) {
        Ok(table) => Vec::from_iter(
            table
                .given_columns()
                .map(|(_, column)| quote_identifier(&column.name)),
        )
        .join(", "),
        Err(_) => "*".to_owned(),
    }
}

/// Gives `name` to a table of the session, or with `None` frees it. Returns whether it was in use.
pub fn register_table(
    connection: &Connection,
    name: &str,
    table: Option<Arc<dyn TableProvider>>,
) -> Result<bool> {
    connection.client.register_table(name, table)
}

pub fn declared_types_of(rows: &Rows) -> DeclaredTypes {
    rows.declared.clone()
}

/// Rows that come from elsewhere.
pub fn rows_from(schema: SchemaRef, batches: BoxStream<'static, Result<RecordBatch>>) -> Rows {
    Rows::streamed(schema, batches)
}

/// It marks the directory of a cluster's node.
pub const NODE_FILE: &str = "node.json";
/// Within the directory of a cluster on one machine.
pub const COORDINATOR_DIRECTORY: &str = "coordinator";

pub enum Role {
    Alone,
    Coordinator(Arc<dyn plaitdb_tables::Network>),
    Worker(Arc<dyn Arbiter>),
}

pub fn open_as(
    options: &crate::OpenOptions,
    directory: &std::path::Path,
    role: Role,
) -> Result<Database> {
    options.open_as(directory, role)
}

pub fn tables_of(database: &Database) -> &Arc<plaitdb_tables::Tables> {
    database.tables()
}

/// What every session starts from.
pub fn template_of(database: &Database) -> &datafusion::execution::SessionState {
    database.template()
}
