//! TPC-H at two scales beside DuckDB, and at the larger within a memory limit.

use plaitdb::OpenOptions;

use crate::engines::Engine;
use crate::loading::{DUCKDB_FILE, Keys, Workspace};
use crate::peer::Peer;
use crate::race::{self, Race};
use crate::report::{Report, Target, per_query};
use crate::{Result, Setup, queries};

const MEMORY_BYTES: usize = 1 << 30;

pub async fn benchmark(setup: &Setup, scale: f64) -> Result<()> {
    let (small, _) = prepare(setup, scale / 10.0).await?;
    let (mut large, workspace) = prepare(setup, scale).await?;
    // One process at a time can have a database open.
    let options = OpenOptions::new().threads(setup.threads);
    if workspace.lacks("limited") {
        workspace
            .load_plait("limited", &options, Keys::Primary)
            .await?;
        workspace.note_made("limited")?;
    }
    let limited = Engine::Peer(
        Peer::plait(MEMORY_BYTES, setup.threads)?,
        workspace.path("limited"),
    );
    large.engines.push(("Plait, 1 GB".to_owned(), limited));

    let mut races = [small, large];
    let [small, large] = race::run(&mut races, setup.runs).await?;
    let mut report = Report::default();
    for (times, scale) in [(&small, scale / 10.0), (&large, scale)] {
        let peer = &times.engines[1];
        report.seconds(
            &format!("22 queries, scale {scale}"),
            times.total(0),
            peer,
            times.total(1),
            Target::AtMost(1.0),
        );
        let (number, ours, theirs) = times.worst(0, 1);
        report.seconds(
            &format!("the worst of them, query {number}"),
            ours,
            peer,
            theirs,
            Target::AtMost(2.0),
        );
        setup.draw(
            &format!("tpch-{scale}"),
            &format!("TPC-H, scale {scale}"),
            times,
        )?;
    }
    let (work, tenth) = (
        format!("scale {scale}"),
        format!("Plait, scale {}", scale / 10.0),
    );
    report.seconds(
        &work,
        large.total(0),
        &tenth,
        small.total(0),
        Target::AtMost(11.0),
    );
    report.seconds(
        &format!("{work} in 1 GB"),
        large.total(2),
        "Plait, no limit",
        large.total(0),
        Target::AtMost(3.0),
    );
    if let Engine::Peer(limited, _) = &races[1].engines[2].1 {
        report.bytes(
            "its peak resident memory",
            limited.peak_bytes()?,
            "the limit",
            MEMORY_BYTES as u64,
            Target::AtMost(1.3),
        );
    }
    println!(
        "TPC-H, {}\n\n{report}\n{}\n\n{}",
        setup.describe(),
        per_query(&small),
        per_query(&large)
    );
    Ok(())
}

async fn prepare(setup: &Setup, scale: f64) -> Result<(Race, Workspace)> {
    eprintln!("Generating and loading scale {scale}");
    let options = OpenOptions::new().threads(setup.threads);
    let mut duckdb = Peer::duckdb(&setup.python, setup.threads)?;
    let workspace = Workspace::tpch(&setup.directory, scale, &options, &mut duckdb).await?;
    workspace.load_both(&options, &mut duckdb).await?;
    let engines = vec![
        (
            "Plait".to_owned(),
            Engine::Plait(options.open(workspace.path("plait"))?.connect()),
        ),
        Engine::duckdb(duckdb, workspace.path(DUCKDB_FILE))?,
    ];
    Ok((
        Race {
            queries: queries::all(scale)?,
            engines,
        },
        workspace,
    ))
}
