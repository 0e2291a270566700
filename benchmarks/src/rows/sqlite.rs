//! SQLite's side of the benchmark of single rows. Its key is the rowid, its quickest.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, Row};

use super::{CACHE_BYTES, CLIENTS, INSERT, READ, TOTAL, UPDATE, Work, account};
use crate::Result;

pub struct Accounts {
    /// One for each client. The first does the work of one.
    connections: Vec<Connection>,
}

impl Accounts {
    pub fn create(path: &Path) -> Result<Self> {
        let connect = |_| {
            let connection = Connection::open(path)?;
            connection.busy_timeout(Duration::from_secs(600))?;
            let kibibytes = CACHE_BYTES / 1024;
            connection.execute_batch(&format!("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -{kibibytes}"))?;
            Ok(connection)
        };
        let accounts = Self {
            connections: (0..CLIENTS).map(connect).collect::<Result<_>>()?,
        };
        accounts.connections[0].execute_batch("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL, owner TEXT NOT NULL)")?;
        Ok(accounts)
    }

    pub fn run(&mut self, work: &Work) -> Result<i64> {
        match work {
            Work::PreparedRead(keys) => {
                let mut read = self.connections[0].prepare(&format!("{READ}$1"))?;
                keys.iter()
                    .map(|key| Ok(read.query_row([key], digest)?))
                    .sum()
            }
            Work::TextRead(statements) => statements
                .iter()
                .map(|statement| Ok(self.connections[0].query_row(statement, [], digest)?))
                .sum(),
            Work::Update(keys) => std::thread::scope(|scope| {
                let clients = self
                    .connections
                    .iter_mut()
                    .zip(keys)
                    .map(|(connection, keys)| {
                        scope.spawn(move || -> Result<i64> {
                            let mut update = connection.prepare(UPDATE)?;
                            keys.iter()
                                .map(|key| Ok(update.execute([key])? as i64))
                                .sum()
                        })
                    });
                clients
                    .collect::<Vec<_>>()
                    .into_iter()
                    .map(|client| client.join().map_err(|_| "a client panicked")?)
                    .sum()
            }),
            Work::Insert(ids) => {
                let mut insert = self.connections[0].prepare(INSERT)?;
                let rows = ids.clone().map(|id| (id, account(id)));
                rows.map(|(id, (balance, owner))| Ok(insert.execute((id, balance, owner))? as i64))
                    .sum()
            }
            Work::Statement(sql) => Ok(self.connections[0].execute_batch(sql).map(|()| 0)?),
        }
    }

    pub fn total(&self) -> Result<i64> {
        Ok(self.connections[0].query_row(TOTAL, [], |row| row.get(0))?)
    }
}

fn digest(row: &Row) -> rusqlite::Result<i64> {
    Ok(row.get::<_, i64>(0)? + row.get_ref(1)?.as_str()?.len() as i64)
}
