//! Plait's benchmarks. Each runs Plait beside its peers, and checks every answer.

mod answers;
mod blends;
mod chart;
mod cluster;
mod engines;
mod federation;
mod joins;
mod limits;
mod loading;
mod logic_tests;
mod maps;
mod peer;
mod postgres;
mod queries;
mod race;
mod report;
mod rows;
mod scaling;
mod tpcds;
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
    /// Keep the data in --directory, and use what an earlier run has left there
    #[arg(long, global = true, requires = "directory")]
    keep: bool,
    /// A directory for charts of each query's time
    #[arg(long, global = true)]
    charts: Option<PathBuf>,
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
    /// TPC-H beside DuckDB at this scale and at a tenth of it, and within 1 GB of memory
    Scaling {
        #[arg(long, default_value_t = 10.0)]
        scale: f64,
    },
    /// Pages about movies and actors, beside PostgreSQL and SQLite
    Blends {
        /// The share of the full size, which is a million movies
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
    },
    /// The bytes that map commands move, and large map tables beside SQLite
    Maps {
        /// The size of the large table
        #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
        maps: u64,
    },
    /// The 99 queries of TPC-DS, beside DuckDB
    Tpcds {
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
    },
    /// The time to order joins, and the chosen order beside random ones
    Joins {
        /// The directory of the Join Order Benchmark's queries and schema
        job: Option<PathBuf>,
    },
    #[command(hide = true)]
    Peer { memory_bytes: usize },
    /// TPC-H on workers, beside Ballista, one worker and no cluster
    Cluster {
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
    },
    /// The bytes that TPC-H sends between nodes, with Bloom joins and without
    Traffic {
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
        #[arg(long, value_delimiter = ',', default_values_t = [2, 4, 8, 16], value_parser = clap::value_parser!(u16).range(1..))]
        workers: Vec<u16>,
    },
    #[command(hide = true)]
    Worker(cluster::WorkerArguments),
    #[command(hide = true)]
    Executor(cluster::ExecutorArguments),
    /// TPC-H over four PostgreSQL databases, beside postgres_fdw
    Federation {
        #[arg(long, default_value_t = 1.0)]
        scale: f64,
        /// A query of the peer's is stopped after this long, and counts as that
        #[arg(long, default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
        cap_seconds: u32,
    },
    /// Reads and writes of single rows, beside SQLite
    Rows {
        /// The sizes of the table
        #[arg(long, value_delimiter = ',', default_values_t = [1_000_000, 10_000_000], value_parser = clap::value_parser!(i64).range(1..))]
        rows: Vec<i64>,
    },
    /// Large statements, tables and values, each beside a tenth of its size
    Limits,
    /// The pass rate on SQLite's logic tests
    LogicTests {
        /// A .test file, or a directory of them
        path: PathBuf,
        /// An empty scratch database for psql, on which to try what fails
        #[arg(long)]
        postgres: Option<String>,
    },
}

/// The arguments, with every default filled in.
struct Setup {
    threads: usize,
    runs: u32,
    python: PathBuf,
    directory: PathBuf,
    charts: Option<PathBuf>,
}

impl Setup {
    fn describe(&self) -> String {
        format!("{} threads, median of {} runs", self.threads, self.runs)
    }

    fn draw(&self, name: &str, title: &str, times: &race::Times) -> Result<()> {
        let path = self
            .charts
            .as_ref()
            .map(|directory| directory.join(format!("{name}.svg")));
        Ok(path.map_or(Ok(()), |path| {
            std::fs::write(path, chart::draw(title, times))
        })?)
    }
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
    let parent = arguments.directory.unwrap_or_else(std::env::temp_dir);
    let temporary = (!arguments.keep)
        .then(|| tempfile::tempdir_in(&parent))
        .transpose()?;
    let setup = Setup {
        threads,
        runs: arguments.runs,
        python: arguments.python,
        directory: temporary
            .as_ref()
            .map_or(parent, |directory| directory.path().to_owned()),
        charts: arguments.charts,
    };
    runtime.block_on(async {
        match &arguments.benchmark {
            Benchmark::Tpch { scale } => tpch::benchmark(&setup, *scale).await,
            Benchmark::Scaling { scale } => scaling::benchmark(&setup, *scale).await,
            Benchmark::Tpcds { scale } => tpcds::benchmark(&setup, *scale).await,
            Benchmark::Joins { job } => joins::benchmark(&setup, job.as_deref()).await,
            Benchmark::Peer { memory_bytes } => {
                peer::serve(
                    plaitdb::OpenOptions::new()
                        .threads(threads)
                        .memory_bytes(*memory_bytes),
                )
                .await
            }
            Benchmark::Cluster { scale } => cluster::speed(&setup, *scale).await,
            Benchmark::Traffic { scale, workers } => {
                cluster::traffic(&setup, *scale, workers).await
            }
            Benchmark::Federation { scale, cap_seconds } => {
                federation::benchmark(&setup, *scale, *cap_seconds).await
            }
            Benchmark::Limits => limits::benchmark(&setup).await,
            Benchmark::Worker(worker) => cluster::work(worker).await,
            Benchmark::Executor(executor) => cluster::execute(executor).await,
            Benchmark::Blends { scale } => blends::benchmark(&setup, *scale).await,
            Benchmark::Maps { maps } => {
                maps::traffic(&setup.directory).await?;
                maps::speed(&setup, *maps).await
            }
            Benchmark::Rows { rows } => rows::benchmark(&setup.directory, rows, setup.runs).await,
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
