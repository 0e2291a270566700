//! Map tables from Rust, with no SQL to parse or plan.

mod by_sql;
pub mod commands;
mod file;
mod query;

use std::sync::Arc;

use plaitdb_tables::{
    Access, Map, MapFilter, MapLayout, MapOrder, Pause, Privilege, RelationName, Statement, Step,
    TableDefinition, run_blocking,
};
pub use query::MapQuery;
use tokio::task::coop::consume_budget;

use crate::client::{Client, MOST_ATTEMPTS};
use crate::{Connection, Result};

/// A scan takes that many steps on the caller's thread, and the rest on one that may block.
const QUICK_STEPS: usize = 64;

/// Made by [`Connection::map_table`]. Each call is a statement of that connection, which must not have been dropped.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> plaitdb::Result<()> {
/// # let connection = plaitdb::Database::open_in_memory()?.connect();
/// connection.execute("CREATE MAP TABLE pages WITH (versions = 2)").await?;
/// let pages = connection.map_table("pages")?;
/// for (time, title) in [(1, "Draft"), (2, "Home"), (3, "Welcome")] {
///     pages.put("org.example", "title", time, title).await?;
/// }
/// let versions = pages.get("org.example", "title").await?;
/// assert_eq!((versions.len(), &*versions[0].value), (2, "Welcome"));
///
/// let query = plaitdb::MapQuery::new().rows("org.".."org/").timestamps(..3);
/// assert_eq!(pages.scan(&query).await?[0].value, "Home");
/// assert_eq!(pages.delete("org.example", "title", None).await?, 2);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct MapTable {
    client: Arc<Client>,
    name: RelationName,
    layout: Option<MapLayout>,
    is_spread: bool,
}

impl Connection {
    /// The map table of this name, which is read as SQL reads it.
    pub fn map_table(&self, name: &str) -> Result<MapTable> {
        let table = self.client.table_named(name)?;
        table.needed_map()?;
        Ok(MapTable {
            client: self.client.clone(),
            name: table.name().clone(),
            layout: None,
            is_spread: table.is_spread(),
        })
    }
}

impl MapTable {
    /// Has [`Self::put`] store maps in this layout.
    #[must_use]
    pub fn with_layout(self, layout: MapLayout) -> Self {
        Self {
            layout: Some(layout),
            ..self
        }
    }

    /// Replaces any version with this timestamp, and drops the cell's oldest if it has too many.
    pub async fn put(&self, row: &str, column: &str, timestamp: i64, value: &str) -> Result<()> {
        if self.is_spread {
            return self.put_by_sql(row, column, timestamp, value).await;
        }
        let layout = self.layout.or(self.client.session().settings().map_layout);
        let put = |statement: &Statement, table: &TableDefinition| {
            statement.write_on_this_thread(false, |writer| {
                let (table, usual) = (writer.open(table)?, table.needed_map()?.options.layout);
                writer.complete(|writer| {
                    writer.put_map(
                        &table,
                        layout.unwrap_or(usual),
                        [row.as_bytes(), column.as_bytes()],
                        timestamp,
                        value.as_bytes(),
                    )
                })
            })
        };
        self.run(Privilege::Insert, put).await
    }

    /// The versions of a cell, from the newest.
    pub async fn get(&self, row: &str, column: &str) -> Result<Vec<Map>> {
        let mut versions = match self.is_spread {
            true => {
                self.scan_by_sql(&MapQuery::new().row(row).column(column))
                    .await?
            }
            false => self.read(|| query::cell(row, column), None).await?,
        };
        versions.sort_unstable_by_key(|map| std::cmp::Reverse(map.timestamp));
        Ok(versions)
    }

    /// Collects the maps that a query wants. To stream them, use SQL.
    pub async fn scan(&self, query: &MapQuery) -> Result<Vec<Map>> {
        match self.is_spread {
            true => self.scan_by_sql(query).await,
            false => self.read(|| query.filter(), Some(query.order)).await,
        }
    }

    /// Removes one version of a cell, or with no timestamp all. Returns how many.
    pub async fn delete(&self, row: &str, column: &str, timestamp: Option<i64>) -> Result<u64> {
        if self.is_spread {
            return self.delete_by_sql(row, column, timestamp).await;
        }
        let delete = |statement: &Statement, table: &TableDefinition| {
            statement.write_on_this_thread(false, |writer| {
                writer.delete_from_cell(
                    &*writer.open(table)?,
                    [row.as_bytes(), column.as_bytes()],
                    timestamp,
                )
            })
        };
        self.run(Privilege::Delete, delete).await
    }

    async fn read(
        &self,
        filter: impl Fn() -> MapFilter,
        order: Option<MapOrder>,
    ) -> Result<Vec<Map>> {
        let start = |statement: &Statement, table: &TableDefinition| {
            Ok((
                statement.scan_maps(table, filter(), order)?,
                statement.control().clone(),
            ))
        };
        let ((mut scan, control), mut maps) =
            (self.run(Privilege::Select, start).await?, Vec::new());
        for _ in 0..QUICK_STEPS {
            if !scan.step(&mut |map| map.to_map().map(|map| maps.push(map)))? {
                return Ok(maps);
            }
        }
        run_blocking(move || {
            while scan.step(&mut |map| map.to_map().map(|map| maps.push(map)))? {
                control.check()?;
            }
            Ok(maps)
        })
        .await
    }

    /// Runs `work` as a statement. To wait for a lock it undoes it, and starts again.
    async fn run<T>(
        &self,
        privilege: Privilege,
        work: impl Fn(&Statement, &TableDefinition) -> Step<T>,
    ) -> Result<T> {
        consume_budget().await;
        let (session, access) = (
            self.client.session(),
            if privilege == Privilege::Select {
                Access::Read
            } else {
                Access::Write
            },
        );
        let outcome = async {
            session.require(privilege, &self.name)?;
            let (mut scope, mut failures) = (
                session.open(
                    access,
                    self.client.start(session.settings().statement_timeout)?,
                )?,
                0,
            );
            let outcome = loop {
                let statement = scope.statement()?;
                let error = match statement
                    .catalog()
                    .table(&self.name)
                    .map_err(Pause::from)
                    .and_then(|table| work(&statement, &table))
                {
                    Ok(result) => break Ok(result),
                    Err(Pause::Wait(wait)) => match Box::pin(statement.wait(wait)).await {
                        Ok(()) => {
                            Box::pin(scope.undo(&statement)).await?;
                            continue;
                        }
                        Err(error) => error,
                    },
                    Err(other) => other.into_error(),
                };
                failures += 1;
                let recovered = if failures < MOST_ATTEMPTS {
                    Box::pin(scope.recover(&statement, error)).await
                } else {
                    Err(error)
                };
                if let Err(error) = recovered {
                    break Err(error);
                }
            };
            // A read that has succeeded has nothing to end.
            if access == Access::Read && outcome.is_ok() {
                outcome
            } else {
                Box::pin(scope.end(outcome)).await
            }
        };
        self.client.failing(outcome.await).await
    }
}

impl std::fmt::Debug for MapTable {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("MapTable")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
