//! Plait's benchmarks. Each runs Plait beside its peers, and checks every answer.

mod answers;
mod duckdb;
mod engines;
mod loading;
mod logic_tests;
mod queries;
mod report;
mod rows;
mod tpch;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
#[command(about)]
struct Arguments {
    /// Threads for each engine [default: one for each core]
    #[arg(long, global = true)]
    threads: Option<usize>,
    /// Timed runs of each piece of work; the median counts
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// A Python that has the packages of requirements.txt
    #[arg(long, global = true, default_value = "python3")]
    python: PathBuf,
    /// Where to make the working directory [default: the system's place for temporary files]
    #[arg(long, global = true)]
    directory: Option<PathBuf>,
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Loading and queries, beside DataFusion and DuckDB
    Tpch {
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
    },
    /// Reads and writes of single rows, beside SQLite
    Rows {
        /// The sizes of the table
        #[arg(long, value_delimiter = ',', default_values_t = [1_000_000, 10_000_000], value_parser = clap::value_parser!(i64).range(1..))]
        rows: Vec<i64>,
    },
    /// The pass rate on SQLite's logic tests
    LogicTests {
        /// A .test file, or a directory of them
        path: PathBuf,
        /// An empty scratch database for psql, on which to try what fails
        #[arg(long)]
        postgres: Option<String>,
    },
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
    let directory = tempfile::tempdir_in(
        arguments
            .directory
            .clone()
            .unwrap_or_else(std::env::temp_dir),
    )?;
    runtime.block_on(async {
        match &arguments.benchmark {
            Benchmark::Tpch { scale } => {
                tpch::benchmark(&arguments, directory.path(), *scale, threads).await
            }
            Benchmark::Rows { rows } => {
                rows::benchmark(directory.path(), rows, arguments.runs).await
            }
            Benchmark::LogicTests { path, postgres } => {
                logic_tests::run(path, postgres.as_deref()).await
            }
        }
    })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
