//! The time to plan the Join Order Benchmark's queries, beside DataFusion's own planner.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use plaitdb::OpenOptions;
use plaitdb::datafusion::datasource::MemTable;
use plaitdb::datafusion::prelude::SessionContext;

use crate::engines::stock_context;
use crate::report::{Report, Target};
use crate::{Result, Setup, median};

/// The benchmark comes without rows. These give the planner samples to try its filters on.
const ROWS: usize = 20_000;

pub async fn measure(setup: &Setup, directory: &Path, report: &mut Report) -> Result<()> {
    let database = OpenOptions::new().threads(setup.threads).open(":memory:")?;
    let (connection, ours, stock) = (
        database.connect(),
        database.session_context(),
        stock_context(setup.threads),
    );
    connection
        .execute(&std::fs::read_to_string(directory.join("schema.sql"))?)
        .await?;
    let schema = ours
        .catalog("plait")
        .and_then(|catalog| catalog.schema("public"));
    for table in schema.ok_or("the schema is missing")?.table_names() {
        let columns = ours.table(&table).await?.schema().inner().clone();
        let values = columns
            .fields()
            .iter()
            .enumerate()
            .map(|(index, field)| match index {
                0 => "value".to_owned(),
                _ if field.data_type().is_integer() => format!("value * 7919 % {}", ROWS / index),
                _ => "(value % 10)::text".to_owned(),
            });
        let values: Vec<_> = values
            .enumerate()
            .map(|(index, value)| format!("{value} AS c{index}"))
            .collect();
        connection
            .execute(&format!(
                "INSERT INTO {table} SELECT {} FROM generate_series(1, {ROWS})",
                values.join(", ")
            ))
            .await?;
        let rows = connection.query(&format!("SELECT * FROM {table}")).await?;
        stock.register_table(&table, Arc::new(MemTable::try_new(columns, vec![rows])?))?;
    }

    let mut times = Vec::new();
    for entry in std::fs::read_dir(directory)? {
        let path = entry?.path();
        let name = path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        if name.starts_with(|first: char| first.is_ascii_digit()) {
            let (sql, mut runs) = (std::fs::read_to_string(&path)?, [Vec::new(), Vec::new()]);
            for _ in 0..setup.runs {
                for (context, runs) in [&ours, &stock].into_iter().zip(&mut runs) {
                    runs.push(time_planning(context, &sql).await?);
                }
            }
            times.push((name, runs.map(median)));
        }
    }
    let total = |engine: usize| times.iter().map(|(_, seconds)| seconds[engine]).sum();
    report.seconds(
        &format!("planning {} queries", times.len()),
        total(0),
        "DataFusion",
        total(1),
        Target::AtMost(10.0),
    );
    let worst = times
        .iter()
        .max_by(|(_, one), (_, other)| (one[0] / one[1]).total_cmp(&(other[0] / other[1])));
    let (name, [ours, theirs]) = worst.ok_or("there are no queries")?;
    report.seconds(
        &format!("the worst of them, {name}"),
        *ours,
        "DataFusion",
        *theirs,
        Target::AtMost(10.0),
    );
    Ok(())
}

async fn time_planning(context: &SessionContext, sql: &str) -> Result<f64> {
    let started = Instant::now();
    context.sql(sql).await?.create_physical_plan().await?;
    Ok(started.elapsed().as_secs_f64())
}
