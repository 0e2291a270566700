//! The engines that answer queries. A time covers planning and collecting the whole result.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::datasource::MemTable;
use plaitdb::datafusion::execution::SessionStateBuilder;
use plaitdb::datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use plaitdb::{Connection, TextFormatter};

use crate::Result;
use crate::answers::Rows;
use crate::loading::Workspace;
use crate::peer::Peer;

pub enum Engine {
    Plait(Connection),
    DataFusion(SessionContext),
    Peer(Peer, PathBuf),
}

impl Engine {
    /// With its name.
    pub fn duckdb(mut peer: Peer, path: PathBuf) -> Result<(String, Self)> {
        let (_, version) = peer.query(&path, "SELECT ltrim(version(), 'v')")?;
        Ok((
            format!("DuckDB {}", version.concat().concat()),
            Self::Peer(peer, path),
        ))
    }

    pub async fn on_parquet(workspace: &Workspace, context: SessionContext) -> Result<Self> {
        for table in workspace.tables() {
            let path = workspace.parquet(table).display().to_string();
            context
                .register_parquet(table, path, ParquetReadOptions::new())
                .await?;
        }
        Ok(Self::DataFusion(context))
    }

    pub async fn in_memory(workspace: &Workspace, threads: usize) -> Result<Self> {
        let context = stock_context(threads);
        for table in workspace.tables() {
            let path = workspace.parquet(table).display().to_string();
            let rows = context
                .read_parquet(path, ParquetReadOptions::new())
                .await?;
            let schema = rows.schema().inner().clone();
            context.register_table(
                table,
                Arc::new(MemTable::try_new(
                    schema,
                    rows.collect_partitioned().await?,
                )?),
            )?;
        }
        Ok(Self::DataFusion(context))
    }

    pub async fn run(&mut self, sql: &str) -> Result<(f64, Rows)> {
        let started = Instant::now();
        let batches = match self {
            Self::Plait(connection) => connection.query(sql).await?,
            Self::DataFusion(context) => context.sql(sql).await?.collect().await?,
            Self::Peer(peer, path) => return peer.query(path, sql),
        };
        Ok((started.elapsed().as_secs_f64(), as_text(&batches, "")?))
    }
}

/// Stock DataFusion with nothing but the optimizer crate added.
pub fn optimized_context(threads: usize) -> SessionContext {
    let builder = SessionStateBuilder::from(stock_context(threads).state());
    plaitdb_optimizer::with_optimizer(builder).build().into()
}

pub fn stock_context(threads: usize) -> SessionContext {
    let mut config = SessionConfig::new().with_target_partitions(threads);
    // With floats, `0.06 + 0.01` falls short of 0.07 and query 6 gives a wrong answer.
    config.options_mut().sql_parser.parse_float_as_decimal = true;
    SessionContext::new_with_config(config)
}

pub fn as_text(batches: &[RecordBatch], null: &str) -> Result<Rows> {
    let mut rows = Vec::new();
    for batch in batches {
        let columns = TextFormatter::for_columns(batch.columns())?;
        for row in 0..batch.num_rows() {
            let values = columns
                .iter()
                .map(|column| Ok(column.text(row)?.unwrap_or_else(|| null.to_owned())));
            rows.push(values.collect::<Result<_>>()?);
        }
    }
    Ok(rows)
}

pub async fn counter(connection: &Connection, name: &str) -> Result<u64> {
    let read = connection
        .prepare("SELECT value FROM plait.counters WHERE name = $1")
        .await?;
    Ok(as_text(&read.query(&[name.into()]).await?, "")?
        .concat()
        .concat()
        .parse()?)
}
