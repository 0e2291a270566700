//! `plait.transactions` and `plait.locks`: what is running, and who waits for whom.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue};
use plaitdb_functions::SqlType;
use plaitdb_storage::{LockInfo, LockSubject};
use plaitdb_tables::{Privilege, Session};

use super::system::{NUMBER, TEXT, listing, number, text};

fn numbers_type() -> DataType {
    DataType::new_list(NUMBER, true)
}

fn numbers(values: impl IntoIterator<Item = u64>) -> ScalarValue {
    let mut values: Vec<u64> = values.into_iter().collect();
    values.sort_unstable();
    values.dedup();
    ScalarValue::List(ScalarValue::new_list_nullable(
        &values.into_iter().map(number).collect::<Vec<_>>(),
        &NUMBER,
    ))
}

pub(super) async fn transactions(session: &Session) -> Result<Arc<dyn TableProvider>> {
    let (locks, moment) = (
        session.tables().locks().await,
        SqlType::TimestampTz(6).arrow(),
    );
    let mut rows = Vec::new();
    for open in session.tables().transactions() {
        let blockers: Vec<u64> = locks
            .iter()
            .filter(|lock| lock.locker == open.id)
            .flat_map(|lock| lock.blocked_by.clone())
            .collect();
        let started = open
            .started
            .duration_since(UNIX_EPOCH)
            .ok()
            .and_then(|since| since.as_micros().try_into().ok());
        rows.push([
            number(open.id),
            number(open.session),
            text(match (open.has_failed, blockers.is_empty()) {
                (true, _) => "failed",
                (false, true) => "active",
                (false, false) => "waiting",
            }),
            text(&open.mode.isolation.to_string()),
            open.mode.read_only.into(),
            ScalarValue::Int64(started).cast_to(&moment)?,
            number(open.rows_written),
            numbers(blockers),
        ]);
    }
    let columns = [
        ("transaction_id", NUMBER),
        ("connection_id", NUMBER),
        ("state", TEXT),
        ("isolation", TEXT),
        ("read_only", DataType::Boolean),
        ("started", moment),
        ("rows_written", NUMBER),
        ("blocked_by", numbers_type()),
    ];
    listing(columns, rows)
}

pub(super) async fn locks(session: &Session) -> Result<Arc<dyn TableProvider>> {
    let locks = session.tables().locks().await;
    let (catalog, transactions) = (session.catalog(), session.tables().transactions());
    let optional = ScalarValue::Utf8View;
    let row = |LockInfo {
                   locker,
                   subject,
                   mode,
                   blocked_by,
                   ..
               }: LockInfo| {
        let blend = match &subject {
            LockSubject::Table(id) | LockSubject::Key(id, ..) => {
                catalog.blend_by_id(*id).map(|blend| blend.name())
            }
            _ => None,
        };
        let (kind, table, index, target) = match subject {
            LockSubject::Database => ("database", None, None, None),
            LockSubject::Name(name) => ("name", None, None, Some(name)),
            LockSubject::Table(table) => ("table", catalog.table_by_id(table), None, None),
            LockSubject::Row(table, row) => (
                "row",
                catalog.table_by_id(table),
                None,
                Some(row.0.to_string()),
            ),
            LockSubject::Keys(table, index, ..) => {
                ("key range", catalog.table_by_id(table), Some(index), None)
            }
            LockSubject::Key(table, index, key) => {
                let table = catalog.table_by_id(table);
                (
                    "key",
                    table,
                    Some(index),
                    table
                        .filter(|table| session.require(Privilege::Select, table.name()).is_ok())
                        .and_then(|table| {
                            table
                                .describe_index_key(session.tables(), table.index(index)?, &key)
                                .ok()
                        }),
                )
            }
        };
        let index = table
            .zip(index)
            .and_then(|(table, index)| Some(table.index(index)?.name.clone()));
        let name = table.map(|table| table.name()).or(blend);
        let connection = transactions
            .iter()
            .find(|open| open.id == locker)
            .map(|open| open.session);
        [
            number(locker),
            connection.map_or(ScalarValue::Int64(None), number),
            text(kind),
            optional(name.map(|name| name.schema.clone())),
            optional(name.map(|name| name.name.clone())),
            optional(index),
            optional(target),
            text(mode.name()),
            blocked_by.is_empty().into(),
            numbers(blocked_by),
        ]
    };
    let columns = [
        ("transaction_id", NUMBER),
        ("connection_id", NUMBER),
        ("kind", TEXT),
        ("table_schema", TEXT),
        ("table_name", TEXT),
        ("index_name", TEXT),
        ("target", TEXT),
        ("mode", TEXT),
        ("granted", DataType::Boolean),
        ("blocked_by", numbers_type()),
    ];
    listing(columns, locks.into_iter().map(row))
}
