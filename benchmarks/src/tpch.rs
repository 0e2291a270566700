//! TPC-H: loading and opening beside DuckDB, and the 22 queries beside DataFusion.
//! Every engine reads the same Parquet files and gets the same threads, and every answer is checked.

use plaitdb::OpenOptions;

use crate::engines::{Engine, optimized_context, stock_context};
use crate::loading::{self, Keys, Workspace};
use crate::peer::Peer;
use crate::race::{self, Race};
use crate::report::{Report, Target, per_query};
use crate::{Result, Setup, median, queries};

/// Changes every hundredth order with its items, and no answer: half are updated in columns that no
/// query reads, and half are deleted and inserted again. Order keys are sparse, hence the prime.
const CHANGE_ONE_PERCENT: &str = "
    UPDATE orders SET o_clerk = 'changed' WHERE o_orderkey % 199 = 0;
    UPDATE lineitem SET l_comment = 'changed' WHERE l_orderkey % 199 = 0;
    WITH old AS (DELETE FROM orders WHERE o_orderkey % 199 = 99 RETURNING *) INSERT INTO orders SELECT * FROM old;
    WITH old AS (DELETE FROM lineitem WHERE l_orderkey % 199 = 99 RETURNING *) INSERT INTO lineitem SELECT * FROM old";

pub async fn benchmark(setup: &Setup, scale: f64) -> Result<()> {
    let threads = setup.threads;
    let options = OpenOptions::new().threads(threads);
    eprintln!("Generating Parquet files");
    let mut duckdb = Peer::duckdb(&setup.python, threads)?;
    let workspace = Workspace::tpch(&setup.directory, scale, &options, &mut duckdb).await?;
    let mut report = Report::default();

    // The load with keys comes last, and its databases stay for the queries.
    for (keys, size_target) in [(Keys::None, 1.1), (Keys::Primary, 1.0)] {
        eprintln!("Loading, {keys}");
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..setup.runs {
            ours.push(workspace.load_plait("plait", &options, keys).await?);
            theirs.push(workspace.load_duckdb(&mut duckdb, keys)?);
        }
        report.seconds(
            &format!("load, {keys}"),
            median(ours),
            "DuckDB",
            median(theirs),
            Target::AtMost(1.0),
        );
        let sizes = (
            workspace.bytes_of("plait")?,
            workspace.bytes_of(loading::DUCKDB_FILE)?,
        );
        report.bytes(
            &format!("size, {keys}"),
            sizes.0,
            "DuckDB",
            sizes.1,
            Target::AtMost(size_target),
        );
    }

    eprintln!("Opening");
    let (full, empty) = workspace.time_opening("plait", &options).await?;
    report.seconds(
        "open and `SELECT 1`",
        full,
        "an empty database",
        empty,
        Target::AtMost(2.0),
    );

    eprintln!("Loading heap pages and memory tables");
    let heap_options = options.clone().freezing(false);
    workspace
        .load_plait("heap", &heap_options, Keys::Primary)
        .await?;
    workspace
        .load_plait("changed", &options, Keys::Primary)
        .await?;
    let changed = options.open(workspace.path("changed"))?.connect();
    changed.execute(CHANGE_ONE_PERCENT).await?;
    let engines = [
        (
            "Plait",
            Engine::Plait(options.open(workspace.path("plait"))?.connect()),
        ),
        (
            "DataFusion on Parquet",
            Engine::on_parquet(&workspace, stock_context(threads)).await?,
        ),
        (
            "The same with the optimizer",
            Engine::on_parquet(&workspace, optimized_context(threads)).await?,
        ),
        (
            "DataFusion in memory",
            Engine::in_memory(&workspace, threads).await?,
        ),
        (
            "Plait, heap only",
            Engine::Plait(heap_options.open(workspace.path("heap"))?.connect()),
        ),
        ("Plait, 1% changed", Engine::Plait(changed)),
    ];
    let engines = engines
        .map(|(name, engine)| (name.to_owned(), engine))
        .into();
    let [times] = race::run(
        &mut [Race {
            queries: queries::all(scale)?,
            engines,
        }],
        setup.runs,
    )
    .await?;
    for (work, engine, peer, target) in [
        ("22 queries", 0, 1, Target::AtMost(0.75)),
        ("22 queries", 0, 3, Target::None),
        (
            "22 queries, the optimizer alone on Parquet",
            2,
            1,
            Target::AtMost(0.769),
        ),
        ("22 queries, all rows in heap pages", 4, 1, Target::None),
        (
            "22 queries, 1% of orders and items changed",
            5,
            0,
            Target::AtMost(1.15),
        ),
    ] {
        report.seconds(
            work,
            times.total(engine),
            &times.engines[peer],
            times.total(peer),
            target,
        );
    }
    println!(
        "TPC-H SF{scale}, {}\n\n{report}\n{}",
        setup.describe(),
        per_query(&times)
    );
    Ok(())
}
