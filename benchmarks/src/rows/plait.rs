//! Plait's side of the benchmark of single rows.

use std::path::Path;

use plaitdb::datafusion::arrow::array::{AsArray, RecordBatch};
use plaitdb::datafusion::arrow::datatypes::Int64Type;
use plaitdb::{Connection, OpenOptions};

use super::{CACHE_BYTES, CLIENTS, INSERT, READ, TOTAL, UPDATE, Work, account};
use crate::Result;

pub struct Accounts {
    connection: Connection,
    clients: Vec<plaitdb::Prepared>,
    _others: Vec<Connection>,
}

impl Accounts {
    /// Fresh rows stay in heap pages, where new rows are until they are frozen.
    pub async fn create(path: &Path, is_frozen: bool) -> Result<Self> {
        let database = OpenOptions::new()
            .buffer_pool_bytes(CACHE_BYTES)
            .freezing(is_frozen)
            .open(path)?;
        let (connection, others) = (
            database.connect(),
            (0..CLIENTS).map(|_| database.connect()).collect::<Vec<_>>(),
        );
        connection.execute("CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL, owner text NOT NULL)").await?;
        let mut clients = Vec::new();
        for other in &others {
            clients.push(other.prepare(UPDATE).await?);
        }
        Ok(Self {
            connection,
            clients,
            _others: others,
        })
    }

    pub async fn run(&self, work: &Work) -> Result<i64> {
        let mut sum = 0;
        match work {
            Work::PreparedRead(keys) => {
                let read = self.connection.prepare(&format!("{READ}$1")).await?;
                for key in keys {
                    sum += digest(&read.query(&[(*key).into()]).await?);
                }
            }
            Work::TextRead(statements) => {
                for statement in statements {
                    sum += digest(&self.connection.query(statement).await?);
                }
            }
            Work::Update(keys) => {
                let client = |(update, keys): (plaitdb::Prepared, Vec<i64>)| {
                    tokio::spawn(async move {
                        let mut count = 0;
                        for key in keys {
                            count += update.execute(&[key.into()]).await?;
                        }
                        Ok::<_, plaitdb::Error>(count as i64)
                    })
                };
                for task in self
                    .clients
                    .iter()
                    .cloned()
                    .zip(keys.clone())
                    .map(client)
                    .collect::<Vec<_>>()
                {
                    sum += task.await??;
                }
            }
            Work::Insert(ids) => {
                let insert = self.connection.prepare(INSERT).await?;
                for id in ids.clone() {
                    let (balance, owner) = account(id);
                    sum += insert
                        .execute(&[id.into(), balance.into(), owner.into()])
                        .await? as i64;
                }
            }
            Work::Statement(sql) => drop(self.connection.execute(sql).await?),
        }
        Ok(sum)
    }

    pub async fn total(&self) -> Result<i64> {
        let total = self
            .connection
            .query(&format!("SELECT ({TOTAL})::bigint"))
            .await?;
        Ok(total[0].column(0).as_primitive::<Int64Type>().value(0))
    }
}

fn digest(found: &[RecordBatch]) -> i64 {
    found[0].column(0).as_primitive::<Int64Type>().value(0)
        + found[0].column(1).as_string_view().value(0).len() as i64
}
