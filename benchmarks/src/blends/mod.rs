//! Pages about movies and actors, read through blends and beside PostgreSQL and SQLite.

mod data;
mod load;
mod pages;

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use data::Sizes;
use pages::{Browser, Page};
use plaitdb::{Database, OpenOptions};

use rand::prelude::*;

use crate::engines::counter;
use crate::loading::Workspace;
use crate::postgres::Postgres;
use crate::report::{Report, Target};
use crate::{Result, Setup, median};

const POOL_BYTES: usize = 30 << 20;
const PAGES: usize = 500;
const INSERTS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Blends,
    Indexes,
    Postgres,
    Views,
    Sqlite,
}

const SIDES: [(Side, &str); 5] = [
    (Side::Blends, "Plait"),
    (Side::Postgres, "PostgreSQL, indexes"),
    (Side::Views, "PostgreSQL, views"),
    (Side::Sqlite, "SQLite"),
    (Side::Indexes, "Plait without blends"),
];

struct Bench {
    workspace: Workspace,
    server: Postgres,
    sizes: Sizes,
}

pub async fn benchmark(setup: &Setup, scale: f64) -> Result<()> {
    let bench = Bench::load(setup, scale).await?;
    let mut report = Report::default();
    let (blended, unblended) = (
        bench.workspace.bytes_of("blends")?,
        bench.postgres_bytes().await?,
    );
    println!(
        "Median of {} runs. Page reads for a movie's page: {:.2}\n",
        setup.runs,
        bench.reads_per_page().await?
    );

    for (name, is_walk) in [("movie pages", false), ("a walk", true)] {
        // For each side, cold and warm.
        let mut rates = SIDES.map(|_| [Vec::new(), Vec::new()]);
        for run in 0..setup.runs {
            let (pages, mut sums) = (bench.pages(run.into(), is_walk)?, Vec::new());
            for ((side, _), rates) in SIDES.iter().zip(&mut rates) {
                let (sum, seconds) = bench.browse(*side, &pages).await?;
                rates
                    .iter_mut()
                    .zip(seconds)
                    .for_each(|(rates, seconds)| rates.push(pages.len() as f64 / seconds));
                sums.push(sum);
            }
            if sums.iter().any(|sum| *sum != sums[0]) {
                return Err(format!("the engines' sums differ: {sums:?}").into());
            }
        }
        let rates = rates.map(|rates| rates.map(median));
        let (none, at_least) = (Target::None, Target::AtLeast);
        for (state, peer, target) in [
            (0, 1, at_least(6.0)),
            (0, 2, at_least(1.0)),
            (0, 3, none),
            (0, 4, none),
            (1, 3, at_least(2.0)),
            (1, 4, none),
        ] {
            report.rate(
                &format!("{name}, {}", ["cold", "warm"][state]),
                rates[0][state],
                SIDES[peer].1,
                rates[peer][state],
                target,
            );
        }
    }
    report.bytes(
        "size, with both blends",
        blended,
        SIDES[1].1,
        unblended,
        Target::AtMost(1.5),
    );
    let [with, without] = bench.inserts(setup.runs).await?;
    report.seconds(
        "a durable insert of a role",
        with,
        SIDES[4].1,
        without,
        Target::AtMost(1.5),
    );
    println!("{report}");
    Ok(())
}

impl Bench {
    async fn load(setup: &Setup, scale: f64) -> Result<Self> {
        Postgres::admit_to(&setup.directory)?;
        let workspace = Workspace::new(std::path::absolute(
            setup.directory.join(format!("films-{scale}")),
        )?)?;
        let (files, sizes, server) = (
            workspace.path(""),
            Sizes::at(scale),
            Postgres::new(workspace.path("postgres"))?,
        );
        for part in ["files", "blends", "indexes", "postgres", "sqlite"]
            .into_iter()
            .filter(|part| workspace.lacks(part))
        {
            eprintln!("Making {part}");
            match part {
                "files" => sizes.write(&files)?,
                "postgres" => load::postgres(&files, &server).await?,
                "sqlite" => load::sqlite(&files, &workspace.path(part))?,
                _ => load::plait(&files, &workspace.path(part), part == "blends").await?,
            }
            workspace.note_made(part)?;
        }
        Ok(Self {
            workspace,
            server,
            sizes,
        })
    }

    fn open(&self, name: &str) -> Result<Database> {
        Ok(OpenOptions::new()
            .buffer_pool_bytes(POOL_BYTES)
            .open(self.workspace.path(name))?)
    }

    /// Of its tables and their indexes, without the views.
    async fn postgres_bytes(&self) -> Result<u64> {
        let sql = "SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace";
        let bytes: i64 = self
            .server
            .start(POOL_BYTES)
            .await?
            .query_one(sql, &[])
            .await?
            .try_get(0)?;
        self.server.stop().map(|()| bytes as u64)
    }

    /// Random movies, or a walk in which each page is one that the last has shown.
    fn pages(&self, seed: u64, is_walk: bool) -> Result<Vec<Page>> {
        let (random, links) = (
            &mut StdRng::seed_from_u64(seed),
            rusqlite::Connection::open(self.workspace.path("sqlite"))?,
        );
        let mut pages = Vec::new();
        while pages.len() < PAGES {
            let (sql, id, page): (_, _, fn(i32) -> Page) = match pages.last().filter(|_| is_walk) {
                Some(Page::Movie(id)) => (
                    "SELECT actorid FROM acted WHERE movieid = ?",
                    *id,
                    Page::Actor,
                ),
                Some(Page::Actor(id)) => (
                    "SELECT movieid FROM acted WHERE actorid = ?",
                    *id,
                    Page::Movie,
                ),
                None => ("SELECT ? WHERE false", 0, Page::Movie),
            };
            let shown: Vec<i32> = links
                .prepare(sql)?
                .query_map([id], |row| row.get(0))?
                .collect::<rusqlite::Result<_>>()?;
            let next = shown.choose(random).copied().map(page);
            pages.push(
                next.unwrap_or_else(|| Page::Movie(random.random_range(0..self.sizes.movies))),
            );
        }
        Ok(pages)
    }

    /// The sum of what it has read, and the seconds for the pages when cold and then again.
    async fn browse(&self, side: Side, pages: &[Page]) -> Result<(i64, [f64; 2])> {
        // Prepared statements end with their connection.
        let (mut database, mut connection) = (None, None);
        let (browser, files) = match side {
            Side::Blends | Side::Indexes => {
                let name = if side == Side::Blends {
                    "blends"
                } else {
                    "indexes"
                };
                (
                    Browser::plait(connection.insert(database.insert(self.open(name)?).connect()))
                        .await?,
                    self.workspace.path(name),
                )
            }
            Side::Postgres | Side::Views => (
                Browser::postgres(self.server.start(POOL_BYTES).await?, side == Side::Views)
                    .await?,
                self.server.data().join("base"),
            ),
            Side::Sqlite => {
                let connection = rusqlite::Connection::open(self.workspace.path("sqlite"))?;
                connection.execute_batch(&format!("PRAGMA cache_size = -{}", POOL_BYTES / 1024))?;
                (Browser::Sqlite(connection), self.workspace.path("sqlite"))
            }
        };
        // Pages that have no rows let each engine plan its statements.
        browser
            .visit(&[[Page::Movie(-1), Page::Actor(-1)]; 8].concat())
            .await?;
        forget_cached(&files)?;
        let (mut sum, mut seconds) = (0, [0.0; 2]);
        for seconds in &mut seconds {
            let started = Instant::now();
            sum += browser.visit(pages).await?;
            *seconds = started.elapsed().as_secs_f64();
        }
        match (database, side) {
            (Some(database), _) => database.close().await?,
            (None, Side::Sqlite) => {}
            (None, _) => self.server.stop()?,
        }
        Ok((sum, seconds))
    }

    /// After enough other pages to have read the tree's inner pages.
    async fn reads_per_page(&self) -> Result<f64> {
        let database = self.open("blends")?;
        let connection = database.connect();
        let browser = Browser::plait(&connection).await?;
        for seed in 100..104 {
            browser.visit(&self.pages(seed, false)?).await?;
        }
        let before = counter(&connection, "pages_read").await?;
        browser.visit(&self.pages(104, false)?).await?;
        let reads = counter(&connection, "pages_read").await? - before;
        database.close().await?;
        Ok(reads as f64 / PAGES as f64)
    }

    /// Seconds for one, with blends and without. The roles are deleted again.
    async fn inserts(&self, runs: u32) -> Result<[f64; 2]> {
        // The cold runs have left the system's cache with an arbitrary part of each side's files.
        for name in ["blends", "indexes"] {
            for entry in self.workspace.path(name).read_dir()? {
                std::io::copy(
                    &mut std::fs::File::open(entry?.path())?,
                    &mut std::io::sink(),
                )?;
            }
        }
        let databases = [self.open("blends")?, self.open("indexes")?];
        let (connections, mut times) = (
            databases.each_ref().map(Database::connect),
            [Vec::new(), Vec::new()],
        );
        let random = &mut StdRng::seed_from_u64(0);
        for run in 0..=runs {
            let roles: Vec<_> = (0..INSERTS)
                .map(|_| {
                    [self.sizes.movies, self.sizes.actors]
                        .map(|count| random.random_range(0..count).into())
                })
                .collect();
            for (connection, times) in connections.iter().zip(&mut times) {
                let insert = connection
                    .prepare("INSERT INTO acted VALUES ($1, $2, 'a new role')")
                    .await?;
                let started = Instant::now();
                for role in &roles {
                    insert.execute(role).await?;
                }
                times.extend((run > 0).then_some(started.elapsed().as_secs_f64() / INSERTS as f64));
            }
        }
        for (connection, database) in connections.into_iter().zip(databases) {
            connection
                .execute("DELETE FROM acted WHERE role = 'a new role'")
                .await?;
            database.close().await?;
        }
        Ok(times.map(median))
    }
}

/// Has the system drop what it has cached of these files.
fn forget_cached(path: &Path) -> Result<()> {
    let each = [
        "-type",
        "f",
        "-size",
        "+64k",
        "-exec",
        "dd",
        "if={}",
        "iflag=nocache",
        "count=0",
        "status=none",
        ";",
    ];
    match Command::new("sync").status()?.success()
        && Command::new("find")
            .arg(path)
            .args(each)
            .status()?
            .success()
    {
        true => Ok(()),
        false => Err("the system's cache could not be dropped".into()),
    }
}
