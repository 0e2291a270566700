//! The bytes that the 22 queries send between nodes.

use plaitdb::Connection;

use super::{Cluster, Placement};
use crate::engines::{as_text, counter};
use crate::loading::Workspace;
use crate::race::Query;
use crate::report::{Report, Target};
use crate::{Result, Setup, answers, queries};

/// Of one query.
struct Sent {
    with_filters: u64,
    without_filters: u64,
    is_directed: bool,
}

pub async fn traffic(setup: &Setup, scale: f64, worker_counts: &[u16]) -> Result<()> {
    let workspace = Workspace::new(setup.directory.join(format!("tpch-{scale}")))?;
    let (mut report, mut queries) = (Report::default(), queries::all(scale)?);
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

        let directed: Vec<_> = all.iter().filter(|sent| sent.is_directed).collect();
        for (work, part, target) in [
            (
                format!("22 queries on {count} workers, scale {scale}"),
                all.iter().collect(),
                Target::AtMost(0.333),
            ),
            (
                format!("the {} with a Bloom-directed join", directed.len()),
                directed,
                Target::None,
            ),
        ] {
            let with = part.iter().map(|sent| sent.with_filters).sum();
            let without = part.iter().map(|sent| sent.without_filters).sum();
            report.bytes(&work, with, "Bloom joins off", without, target);
        }
    }
    println!("TPC-H, placed randomly\n\n{report}");
    Ok(())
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
