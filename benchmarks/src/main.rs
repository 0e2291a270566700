//! TPC-H beside DataFusion and DuckDB: load time, size on disk, the 22 queries, and opening.
//! Every engine reads the same Parquet files and gets the same threads, and every answer is checked.

mod answers;
mod duckdb;
mod engines;
mod loading;
mod queries;
mod report;

use std::path::PathBuf;

use clap::Parser;
use plaitdb::OpenOptions;

use duckdb::DuckDb;
use engines::Engine;
use loading::{Keys, Workspace};
use report::{Report, Target};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
#[command(about)]
struct Arguments {
    /// The TPC-H scale factor
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Threads for each engine [default: one for each core]
    #[arg(long)]
    threads: Option<usize>,
    /// Timed runs of each query and load; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// A Python that has the packages of requirements.txt
    #[arg(long, default_value = "python3")]
    python: PathBuf,
    /// Where to make the working directory [default: the system's place for temporary files]
    #[arg(long)]
    directory: Option<PathBuf>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let threads = arguments
        .threads
        .map_or_else(|| std::thread::available_parallelism().map(usize::from), Ok)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()?;
    runtime.block_on(benchmark(&arguments, threads))
}

async fn benchmark(arguments: &Arguments, threads: usize) -> Result<()> {
    let directory = tempfile::tempdir_in(
        arguments
            .directory
            .clone()
            .unwrap_or_else(std::env::temp_dir),
    )?;
    let options = OpenOptions::new().threads(threads);
    eprintln!("Generating Parquet files");
    let mut duckdb = DuckDb::start(&arguments.python, threads)?;
    let workspace =
        Workspace::generate(directory.path(), arguments.scale, &options, &mut duckdb).await?;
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
    ];
    let times = time_queries(&mut engines, arguments).await?;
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

    println!(
        "TPC-H SF{}, {threads} threads, median of {} runs\n",
        arguments.scale, arguments.runs
    );
    println!("{report}\n{}", report::per_query(&names, &times));
    Ok(())
}

/// Seconds for each query and engine. Engines take turns, so that a slow spell hits them alike.
async fn time_queries(
    engines: &mut [(&str, Engine)],
    arguments: &Arguments,
) -> Result<Vec<Vec<f64>>> {
    let mut times = Vec::new();
    for number in 1..=22 {
        eprintln!("Query {number}");
        let sql = queries::text(number, arguments.scale)?;
        let mut expected = answers::official(number, arguments.scale);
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

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
