//! Single rows beside SQLite. Both engines get the same keys, in turns, and must give the same sums.

mod plait;
mod sqlite;

use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use rand::prelude::*;

use crate::report::{Report, Target};
use crate::{Result, median};

const CACHE_BYTES: usize = 1 << 30;
const READS: usize = 200_000;
const UPDATES: usize = 2000;
const CLIENTS: usize = 8;
const INSERTS: usize = 1_000_000;
/// A shared machine's speed drifts within seconds, so the engines' turns are much shorter.
const SLICES: usize = 10;

const READ: &str = "SELECT balance, owner FROM accounts WHERE id = ";
const UPDATE: &str = "UPDATE accounts SET balance = balance + 1 WHERE id = $1";
const INSERT: &str = "INSERT INTO accounts VALUES ($1, $2, $3)";
const TOTAL: &str = "SELECT sum(balance) + count(*) FROM accounts";

fn account(id: i64) -> (i64, String) {
    (id * 7919 % 100_000, format!("owner number {id}"))
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    PreparedRead,
    TextRead,
    Update,
    ConcurrentUpdate,
    Insert,
}

enum Work {
    PreparedRead(Vec<i64>),
    TextRead(Vec<String>),
    /// The keys of each client.
    Update(Vec<Vec<i64>>),
    Insert(Range<i64>),
    Statement(&'static str),
}

impl Kind {
    /// One run, in the slices by which the engines take turns, and its number of statements.
    fn work(self, rows: i64, run: u32) -> (Vec<Work>, usize) {
        let mut random = StdRng::seed_from_u64(u64::from(run) << 8 | self as u64);
        let count = match self {
            Self::PreparedRead | Self::TextRead => READS,
            Self::Update => UPDATES,
            Self::ConcurrentUpdate => CLIENTS * UPDATES / 4,
            Self::Insert => INSERTS,
        };
        // SQLite's waiting clients sleep, which would weigh on the end of a short turn.
        let turns = if self == Self::ConcurrentUpdate {
            1
        } else {
            SLICES
        };
        let each = count / turns;
        let mut keys = |count: usize| {
            (0..count)
                .map(|_| random.random_range(0..rows))
                .collect::<Vec<_>>()
        };
        let new_id = |slice: usize| rows + (run as usize * count + slice * each) as i64;
        let slices = (0..turns).map(|slice| match self {
            Self::PreparedRead => Work::PreparedRead(keys(each)),
            Self::TextRead => Work::TextRead(
                keys(each)
                    .iter()
                    .map(|key| format!("{READ}{key}"))
                    .collect(),
            ),
            Self::Update => Work::Update(vec![keys(each)]),
            Self::ConcurrentUpdate => {
                Work::Update((0..CLIENTS).map(|_| keys(each / CLIENTS)).collect())
            }
            Self::Insert => Work::Insert(new_id(slice)..new_id(slice + 1)),
        });
        let slices = slices.collect();
        (
            if self == Self::Insert {
                in_one_transaction(slices)
            } else {
                slices
            },
            count,
        )
    }
}

fn in_one_transaction(mut slices: Vec<Work>) -> Vec<Work> {
    slices.insert(0, Work::Statement("BEGIN"));
    slices.push(Work::Statement("COMMIT"));
    slices
}

/// The seconds that Plait and SQLite have taken.
async fn race(
    ours: &plait::Accounts,
    theirs: &mut sqlite::Accounts,
    slices: &[Work],
) -> Result<[f64; 2]> {
    let mut seconds = [0.0; 2];
    for slice in slices {
        let started = Instant::now();
        let (our_sum, between) = (ours.run(slice).await?, Instant::now());
        let their_sum = theirs.run(slice)?;
        seconds = [
            seconds[0] + (between - started).as_secs_f64(),
            seconds[1] + between.elapsed().as_secs_f64(),
        ];
        if our_sum != their_sum {
            return Err(format!("Plait's sum is {our_sum}, and SQLite's {their_sum}").into());
        }
    }
    Ok(seconds)
}

pub async fn benchmark(directory: &Path, sizes: &[i64], runs: u32) -> Result<()> {
    let mut report = Report::default();
    for (rows, is_frozen) in sizes
        .iter()
        .flat_map(|rows| [(*rows, false), (*rows, true)])
    {
        let state = format!(
            "{} M {}",
            rows as f64 / 1e6,
            if is_frozen { "frozen" } else { "fresh" }
        );
        eprintln!("Loading {state}");
        let place = tempfile::tempdir_in(directory)?;
        let ours = plait::Accounts::create(&place.path().join("plait"), is_frozen).await?;
        let mut theirs = sqlite::Accounts::create(&place.path().join("sqlite"))?;
        race(
            &ours,
            &mut theirs,
            &in_one_transaction(vec![Work::Insert(0..rows)]),
        )
        .await?;
        ours.run(&Work::Statement(if is_frozen {
            "VACUUM"
        } else {
            "CHECKPOINT"
        }))
        .await?;
        theirs.run(&Work::Statement("PRAGMA wal_checkpoint(RESTART)"))?;
        // Every page is read once, so that both caches are warm.
        race(
            &ours,
            &mut theirs,
            &[Work::PreparedRead((0..rows).step_by(16).collect())],
        )
        .await?;
        for (kind, name, target) in [
            (
                Kind::PreparedRead,
                "prepared read by key",
                Target::AtMost(1.0),
            ),
            (Kind::TextRead, "read by key, as text", Target::AtMost(1.5)),
            (
                Kind::Update,
                "durable update, 1 client",
                Target::AtMost(1.1),
            ),
            (
                Kind::ConcurrentUpdate,
                "durable updates, 8 clients",
                Target::AtLeast(3.0),
            ),
            (
                Kind::Insert,
                "prepared inserts, 1 M in a transaction",
                Target::AtMost(1.5),
            ),
        ] {
            let (mut our_times, mut their_times) = (Vec::new(), Vec::new());
            for run in 0..runs {
                let (slices, count) = kind.work(rows, run);
                let [our_time, their_time] = race(&ours, &mut theirs, &slices).await?;
                our_times.push(our_time / count as f64);
                their_times.push(their_time / count as f64);
            }
            let (name, our_time, their_time) = (
                format!("{name}, {state}"),
                median(our_times),
                median(their_times),
            );
            match kind {
                Kind::ConcurrentUpdate => {
                    report.rate(&name, 1.0 / our_time, "SQLite", 1.0 / their_time, target)
                }
                _ => report.seconds(&name, our_time, "SQLite", their_time, target),
            }
        }
        if ours.total().await? != theirs.total()? {
            return Err("the tables differ at the end".into());
        }
    }
    println!(
        "SQLite {}, median of {runs} runs\n\n{report}",
        rusqlite::version()
    );
    Ok(())
}
