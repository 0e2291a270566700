//! TPC-H over four PostgreSQL databases, through Plait and through `postgres_fdw`.

mod load;

use std::time::Instant;

use futures::TryStreamExt;
use plaitdb::{Connection, OpenOptions};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::engines::{Engine, counter};
use crate::loading::Workspace;
use crate::postgres::Postgres;
use crate::race::{self, Query, Race};
use crate::report::{Report, Target, per_query};
use crate::{Result, Setup, answers, median, queries};

const PARTS: [&str; 4] = ["a", "b", "c", "d"];
const REPLICATED: [&str; 2] = ["nation", "region"];
const CACHE_BYTES: usize = 3 << 30;

pub async fn benchmark(setup: &Setup, scale: f64, cap_seconds: u32) -> Result<()> {
    Postgres::admit_to(&setup.directory)?;
    let workspace = Workspace::for_tpch(&setup.directory, scale)?;
    let server = Postgres::new(workspace.path("postgres"))?;
    if workspace.lacks("postgres") {
        eprintln!("Generating and loading scale {scale}");
        load::load(&workspace, &server, scale).await?;
        workspace.note_made("postgres")?;
    }
    let (front, files) = (
        server.start(CACHE_BYTES).await?,
        tempfile::tempdir_in(workspace.path(""))?,
    );
    let database = OpenOptions::new()
        .threads(setup.threads)
        .open(files.path())?;
    let socket: String = server
        .socket_directory()
        .as_os_str()
        .as_encoded_bytes()
        .iter()
        .map(|byte| format!("%{byte:02X}"))
        .collect();
    let urls = PARTS
        .map(|part| format!("'postgresql://bench@{socket}/{part}'"))
        .join(", ");
    let (connection, racer) = (database.connect(), database.connect());
    connection
        .execute(&format!(
            "ATTACH POSTGRES {urls} AS shop REPLICATED ({})",
            REPLICATED.join(", ")
        ))
        .await?;
    for each in [&connection, &racer] {
        each.execute("SET search_path = shop").await?;
    }

    let mut races = [Race {
        queries: queries::all(scale)?,
        engines: vec![("Plait".to_owned(), Engine::Plait(racer))],
    }];
    let [mut times] = race::run(&mut races, setup.runs).await?;
    let [Race { queries, .. }] = races;
    let (mut peer_seconds, mut capped) = (Vec::new(), 0);
    front
        .batch_execute(&format!(
            "SET statement_timeout = '{cap_seconds}s'; SET jit = off"
        ))
        .await?;
    for (query, number) in queries.iter().zip(1..) {
        eprintln!("Query {number} on the peer");
        let seconds = time_peer(&front, query)
            .await
            .map_err(|error| format!("query {number} on the peer: {error}"))?;
        capped += usize::from(seconds.is_none());
        peer_seconds.push(seconds.unwrap_or(cap_seconds.into()));
    }
    times.engines.push("postgres_fdw".to_owned());
    times.seconds.push(peer_seconds);

    let mut report = Report::default();
    report.seconds(
        &format!("22 queries, scale {scale}"),
        times.total(0),
        &format!("postgres_fdw, with {capped} queries stopped at {cap_seconds} s"),
        times.total(1),
        Target::AtMost(0.333),
    );
    let (with, without) = (
        bytes_for(&connection, &queries, "on").await?,
        bytes_for(&connection, &queries, "off").await?,
    );
    report.bytes(
        "bytes from the servers",
        with,
        "Bloom joins off",
        without,
        Target::AtMost(0.333),
    );
    let [ours, bare] = time_copies(&connection, &server, setup.runs).await?;
    report.seconds(
        "copying lineitem into Plait",
        ours,
        "COPY TO STDOUT alone",
        bare,
        Target::AtMost(1.5),
    );
    println!(
        "Median of {} runs. The peer ran once.\n\n{report}\n{}",
        setup.runs,
        per_query(&times)
    );
    Ok(())
}

/// `None` if it is stopped.
async fn time_peer(front: &Client, query: &Query) -> Result<Option<f64>> {
    let started = Instant::now();
    let messages = match front.simple_query(&query.sql).await {
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => return Ok(None),
        other => other.map_err(|error| format!("{error:?}"))?,
    };
    let seconds = started.elapsed().as_secs_f64();
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(
            (0..row.len())
                .map(|column| row.get(column).unwrap_or("").to_owned())
                .collect(),
        ),
        _ => None,
    });
    answers::compare(
        &rows.collect(),
        query.answer.as_ref().ok_or("no answer to compare with")?,
        query.tolerance,
    )?;
    Ok(Some(seconds))
}

async fn bytes_for(connection: &Connection, queries: &[Query], bloom_joins: &str) -> Result<u64> {
    connection
        .execute(&format!("SET plait.bloom_joins = {bloom_joins}"))
        .await?;
    let mut total = 0;
    for (query, number) in queries.iter().zip(1..) {
        // This renews the samples, which would otherwise count now and then.
        connection.query(&format!("EXPLAIN {}", query.sql)).await?;
        let before = counter(connection, "remote_bytes").await?;
        connection.query(&query.sql).await?;
        let bytes = counter(connection, "remote_bytes").await? - before;
        eprintln!("Query {number}, Bloom joins {bloom_joins}: {bytes} bytes");
        total += bytes;
    }
    Ok(total)
}

/// Seconds to store the table, and to only receive it from all databases at once.
async fn time_copies(connection: &Connection, server: &Postgres, runs: u32) -> Result<[f64; 2]> {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..runs {
        let started = Instant::now();
        let stored = connection
            .execute("CREATE TABLE public.copied AS SELECT * FROM lineitem")
            .await?;
        times[0].push(started.elapsed().as_secs_f64());
        connection
            .execute("DROP TABLE public.copied; CHECKPOINT")
            .await?;

        let started = Instant::now();
        let receive = async |part| {
            let client = server.connect(part).await?;
            let messages = client
                .copy_out("COPY lineitem TO STDOUT (FORMAT binary)")
                .await?;
            // One of them is the trailer.
            Result::Ok(
                tokio::spawn(messages.try_fold(0, async |count, _| Ok(count + 1))).await?? - 1,
            )
        };
        let received: u64 = futures::future::try_join_all(PARTS.map(receive))
            .await?
            .iter()
            .sum();
        times[1].push(started.elapsed().as_secs_f64());
        if stored != received {
            return Err(format!("{stored} rows were stored of {received}").into());
        }
    }
    Ok(times.map(median))
}
