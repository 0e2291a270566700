//! TPC-H on a cluster on this machine: how fast it is, and how much it sends.

mod nodes;
mod stock;
mod traffic;

use nodes::{Cluster, Placement};
pub use nodes::{WorkerArguments, work};
use plaitdb::OpenOptions;
use stock::Ballista;
pub use stock::{ExecutorArguments, execute};
pub use traffic::traffic;

use crate::engines::Engine;
use crate::loading::{Keys, Workspace};
use crate::peer::Peer;
use crate::race::{self, Race};
use crate::report::{Report, Target, per_query};
use crate::{Result, Setup, queries};

/// Of each engine, which its nodes share out.
const MEMORY_BYTES: usize = 12 << 30;

pub async fn speed(setup: &Setup, scale: f64) -> Result<()> {
    eprintln!("Generating and loading scale {scale}");
    let options = OpenOptions::new().threads(2).memory_bytes(MEMORY_BYTES);
    let mut duckdb = Peer::duckdb(&setup.python, 2)?;
    let workspace = Workspace::tpch(&setup.directory, scale, &options, &mut duckdb).await?;
    drop(duckdb);
    if workspace.lacks("embedded") {
        workspace
            .load_plait("embedded", &options, Keys::Primary)
            .await?;
        workspace.note_made("embedded")?;
    }
    let two = Cluster::with_tpch(&workspace, scale, 2, Placement::ByKey).await?;
    let one = Cluster::with_tpch(&workspace, scale, 1, Placement::ByKey).await?;
    let ballista = Ballista::start(&workspace, 2).await?;
    let engines = [
        ("2 workers", Engine::Plait(two.connect())),
        ("1 worker", Engine::Plait(one.connect())),
        (
            "embedded",
            Engine::Plait(options.open(workspace.path("embedded"))?.connect()),
        ),
        (
            "Ballista",
            Engine::on_parquet(&workspace, ballista.context.clone()).await?,
        ),
    ];
    let mut races = [Race {
        queries: queries::all(scale)?,
        engines: engines
            .into_iter()
            .map(|(name, engine)| (name.to_owned(), engine))
            .collect(),
    }];
    let [times] = race::run(&mut races, setup.runs).await?;

    let mut report = Report::default();
    let work = format!("22 queries on 2 workers, scale {scale}");
    let beside_embedded = if scale >= 10.0 {
        Target::AtMost(1.5)
    } else {
        Target::None
    };
    for (peer, engine, target) in [
        ("Ballista, 2 executors", 3, Target::AtMost(0.5)),
        ("1 worker", 1, Target::AtMost(0.625)),
        ("embedded Plait", 2, beside_embedded),
    ] {
        report.seconds(&work, times.total(0), peer, times.total(engine), target);
    }
    println!(
        "TPC-H, median of {} runs\n\n{report}\n{}",
        setup.runs,
        per_query(&times)
    );
    drop(races);
    one.stop().await?;
    two.stop().await
}
