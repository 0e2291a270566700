//! The bytes that the 22 queries send between nodes.

use plaitdb::Connection;

use super::{Cluster, Placement};
use crate::engines::{as_text, counter};
use crate::loading::Workspace;
use crate::race::Query;
use crate::report::Target;

use crate::{Result, Setup, answers, queries};

const HEADING: &str = "| Workers | With Bloom joins | Without | Ratio | Target | Queries with a Bloom-directed join | Their ratio |\n|--:|--:|--:|--:|---|--:|--:|";

/// Of one query.
struct Sent {
    with_filters: u64,
    without_filters: u64,
    is_directed: bool,
}

pub async fn traffic(setup: &Setup, scale: f64, worker_counts: &[u16]) -> Result<()> {
    let workspace = Workspace::new(setup.directory.join(format!("tpch-{scale}")))?;
    let mut queries = queries::all(scale)?;
    println!("TPC-H at scale {scale}, placed randomly\n\n{HEADING}");
    for count in worker_counts {
        let cluster =
            Cluster::with_tpch(&workspace, scale, usize::from(*count), Placement::Random).await?;
        let connection = cluster.connect();
        let mut all = Vec::new();
        for (query, number) in queries.iter_mut().zip(1..) {
            let sent = measure(&connection, query)
                .await
                .map_err(|error| format!("query {number}: {error}"))?;
            eprintln!(
                "Query {number}: {} bytes, or {} without filters",
                sent.with_filters, sent.without_filters
            );
            all.push(sent);
        }
        drop(connection);
        cluster.stop().await?;

        let [with, without] = megabytes(&all);
        all.retain(|sent| sent.is_directed);
        let [directed_with, directed_without] = megabytes(&all);
        println!(
            "| {count} | {with:.0} MB | {without:.0} MB | {:.2} | {} | {} | {:.2} |",
            with / without,
            Target::AtMost(0.333).verdict(with / without),
            all.len(),
            directed_with / directed_without
        );
    }
    Ok(())
}

/// With filters and without.
fn megabytes(queries: &[Sent]) -> [f64; 2] {
    let total = |bytes: fn(&Sent) -> u64| queries.iter().map(bytes).sum::<u64>() as f64 / 1e6;
    [
        total(|sent| sent.with_filters),
        total(|sent| sent.without_filters),
    ]
}

async fn measure(connection: &Connection, query: &mut Query) -> Result<Sent> {
    connection.execute("SET plait.bloom_joins = on").await?;
    // This also fetches the statistics, which the first query would otherwise pay for.
    let plan = as_text(
        &connection.query(&format!("EXPLAIN {}", query.sql)).await?,
        "",
    )?;
    let with_filters = bytes_for(connection, query).await?;
    connection.execute("SET plait.bloom_joins = off").await?;
    Ok(Sent {
        with_filters,
        without_filters: bytes_for(connection, query).await?,
        is_directed: plan.concat().concat().contains("bloom-directed"),
    })
}

async fn bytes_for(connection: &Connection, query: &mut Query) -> Result<u64> {
    let before = counter(connection, "shuffle_bytes").await?;
    let rows = as_text(&connection.query(&query.sql).await?, "")?;
    answers::compare(
        &rows,
        query.answer.get_or_insert_with(|| rows.clone()),
        query.tolerance,
    )?;
    Ok(counter(connection, "shuffle_bytes").await? - before)
}
