//! TPC-H beside DataFusion and DuckDB: load time, size on disk, the 22 queries, and opening.
//! Every engine reads the same Parquet files and gets the same threads, and every answer is checked.

use std::path::Path;

use plaitdb::OpenOptions;

use crate::duckdb::DuckDb;
use crate::engines::Engine;
use crate::loading::{self, Keys, Workspace};
use crate::report::{self, Report, Target};
use crate::{Arguments, Result, answers, median, queries};

/// Changes every hundredth order with its items, and no answer: half are updated in columns that no
/// query reads, and half are deleted and inserted again. Order keys are sparse, hence the prime.
const CHANGE_ONE_PERCENT: &str = "
    UPDATE orders SET o_clerk = 'changed' WHERE o_orderkey % 199 = 0;
    UPDATE lineitem SET l_comment = 'changed' WHERE l_orderkey % 199 = 0;
    WITH old AS (DELETE FROM orders WHERE o_orderkey % 199 = 99 RETURNING *) INSERT INTO orders SELECT * FROM old;
    WITH old AS (DELETE FROM lineitem WHERE l_orderkey % 199 = 99 RETURNING *) INSERT INTO lineitem SELECT * FROM old";

pub async fn benchmark(
    arguments: &Arguments,
    directory: &Path,
    scale: f64,
    threads: usize,
) -> Result<()> {
    let options = OpenOptions::new().threads(threads);
    eprintln!("Generating Parquet files");
    let mut duckdb = DuckDb::start(&arguments.python, threads)?;
    let workspace = Workspace::generate(directory, scale, &options, &mut duckdb).await?;
    let mut report = Report::default();

    // The load with keys comes last, and its databases stay for the queries.
    for (keys, size_target) in [(Keys::None, 1.1), (Keys::Primary, 1.0)] {
        eprintln!("Loading, {keys}");
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..arguments.runs {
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
    let duckdb_name = format!("DuckDB {}", duckdb.version);
    let mut engines = [
        (
            "Plait",
            Engine::Plait(options.open(workspace.path("plait"))?.connect()),
        ),
        (
            "DataFusion on Parquet",
            Engine::on_parquet(&workspace, threads).await?,
        ),
        (
            "DataFusion in memory",
            Engine::in_memory(&workspace, threads).await?,
        ),
        (
            duckdb_name.as_str(),
            Engine::DuckDb(duckdb, workspace.path(loading::DUCKDB_FILE)),
        ),
        (
            "Plait, heap only",
            Engine::Plait(heap_options.open(workspace.path("heap"))?.connect()),
        ),
        ("Plait, 1% changed", Engine::Plait(changed)),
    ];
    let times = time_queries(&mut engines, arguments, scale).await?;
    let total = |engine: usize| times.iter().map(|query| query[engine]).sum();
    let names = engines.each_ref().map(|(name, _)| *name);
    report.seconds(
        "22 queries",
        total(0),
        names[1],
        total(1),
        Target::AtMost(0.75),
    );
    report.seconds("22 queries", total(0), names[2], total(2), Target::None);
    report.seconds("22 queries", total(0), names[3], total(3), Target::None);
    report.seconds(
        "22 queries, all rows in heap pages",
        total(4),
        names[1],
        total(1),
        Target::None,
    );

    report.seconds(
        "22 queries, 1% of orders and items changed",
        total(5),
        "Plait, unchanged",
        total(0),
        Target::AtMost(1.15),
    );

    println!(
        "TPC-H SF{}, {threads} threads, median of {} runs\n",
        scale, arguments.runs
    );
    println!("{report}\n{}", report::per_query(&names, &times));
    Ok(())
}

/// Seconds for each query and engine. Engines take turns, so that a slow spell hits them alike.
async fn time_queries(
    engines: &mut [(&str, Engine)],
    arguments: &Arguments,
    scale: f64,
) -> Result<Vec<Vec<f64>>> {
    let mut times = Vec::new();
    for number in 1..=22 {
        eprintln!("Query {number}");
        let sql = queries::text(number, scale)?;
        let mut expected = answers::official(number, scale);
        let mut runs = vec![Vec::new(); engines.len()];
        // The first run warms the caches and is not counted.
        for run in 0..=arguments.runs {
            for ((name, engine), runs) in engines.iter_mut().zip(&mut runs) {
                let (seconds, rows) = engine.run(&sql).await?;
                let expected = expected.get_or_insert_with(|| rows.clone());
                answers::compare(&rows, expected)
                    .map_err(|difference| format!("query {number} on {name}: {difference}"))?;
                runs.extend((run > 0).then_some(seconds));
            }
        }
        times.push(runs.into_iter().map(median).collect());
    }
    Ok(times)
}
