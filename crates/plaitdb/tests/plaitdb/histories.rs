//! Random concurrent transactions at SERIALIZABLE, against a model that runs them one by one.
//!
//! Each transaction ends by taking a ticket from one row, so tickets are in commit order, and a
//! snapshot's ticket says which prefix of that order it must equal.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use plaitdb::{Connection, Database, OpenOptions, Result};
use plaitdb_storage::disk::FaultyDisk;
use rand::prelude::*;

use crate::support::{lines, run, seeds};
use crate::workers::{fresh_database, worker_count};

const KEYS: i64 = 40;
const VALUES: i64 = 20;
/// Rows that no transaction touches, so that indexes are worth using and segments worth making.
const SCHEMA: &str = "
    CREATE TABLE items (k bigint PRIMARY KEY, v bigint NOT NULL);
    CREATE INDEX ON items (v);
    INSERT INTO items SELECT -n, -1000 FROM generate_series(1, 600) AS numbers (n);
    CREATE TABLE tickets (id integer PRIMARY KEY, taken bigint);
    INSERT INTO tickets VALUES (1, 0)";

type Answers = Vec<(Operation, Vec<String>)>;
type Model = BTreeMap<i64, i64>;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get(i64),
    WithValues(i64),
    Total,
    Put(i64, i64),
    PutIfAbsent(i64, i64),
    Raise(i64),
    DeleteValue(i64),
    Delete(i64),
    /// A change that is rolled back to a savepoint.
    Undone(i64),
}

impl Operation {
    fn random(random: &mut StdRng) -> Self {
        let (key, value) = (random.random_range(0..KEYS), random.random_range(0..VALUES));
        match random.random_range(0..20) {
            0..3 => Self::Get(key),
            3..6 => Self::WithValues(value),
            6 => Self::Total,
            7..11 => Self::Put(key, value),
            11..14 => Self::PutIfAbsent(key, value),
            14..16 => Self::Raise(key),
            16 => Self::DeleteValue(value),
            17..19 => Self::Delete(key),
            _ => Self::Undone(key),
        }
    }

    async fn run(self, connection: &Connection) -> Result<Vec<String>> {
        let sql = match self {
            Self::Get(key) => format!("SELECT k, v FROM items WHERE k = {key}"),
            Self::WithValues(low) => format!("SELECT k, v FROM items WHERE v BETWEEN {low} AND {}", low + 2),
            Self::Total => "SELECT count(*), coalesce(sum(v), 0) FROM items WHERE k + 0 >= 0".to_owned(),
            Self::Put(key, value) => format!("INSERT INTO items VALUES ({key}, {value}) ON CONFLICT (k) DO UPDATE SET v = (items.v + excluded.v) % {VALUES} RETURNING *"),
            Self::PutIfAbsent(key, value) => format!("INSERT INTO items VALUES ({key}, {value}) ON CONFLICT DO NOTHING RETURNING *"),
            Self::Raise(key) => format!("UPDATE items SET v = (v + 1) % {VALUES} WHERE k >= {key} AND k < {} RETURNING *", key + 4),
            Self::DeleteValue(value) => format!("DELETE FROM items WHERE v = {value} RETURNING *"),
            Self::Delete(key) => format!("DELETE FROM items WHERE k = {key} RETURNING *"),
            Self::Undone(key) => return connection.execute(&format!("SAVEPOINT s; UPDATE items SET k = k + 100, v = 0 WHERE k = {key}; ROLLBACK TO s")).await.map(|_| Vec::new()),
        };
        Ok(sorted(lines(&connection.query(&sql).await?)))
    }

    fn apply(self, model: &mut Model) -> Vec<String> {
        let chosen = |model: &Model, test: &dyn Fn(i64, i64) -> bool| -> Vec<(i64, i64)> {
            model
                .iter()
                .map(|(k, v)| (*k, *v))
                .filter(|(k, v)| test(*k, *v))
                .collect()
        };
        let rows = match self {
            Self::Get(key) | Self::Delete(key) => chosen(model, &|k, _| k == key),
            Self::WithValues(low) => chosen(model, &|_, v| (low..=low + 2).contains(&v)),
            Self::DeleteValue(value) => chosen(model, &|_, v| v == value),
            Self::Total => vec![(model.len() as i64, model.values().sum())],
            Self::Put(key, value) => vec![(key, (model.get(&key).unwrap_or(&0) + value) % VALUES)],
            Self::PutIfAbsent(key, value) if !model.contains_key(&key) => vec![(key, value)],
            Self::Raise(key) => model
                .range(key..key + 4)
                .map(|(k, v)| (*k, (v + 1) % VALUES))
                .collect(),
            Self::PutIfAbsent(..) | Self::Undone(_) => Vec::new(),
        };
        match self {
            Self::Put(..) | Self::PutIfAbsent(..) | Self::Raise(_) => {
                model.extend(rows.iter().copied())
            }
            Self::Delete(_) | Self::DeleteValue(_) => {
                model.retain(|key, _| rows.iter().all(|(k, _)| k != key))
            }
            _ => {}
        }
        shown(rows)
    }
}

fn sorted(mut rows: Vec<String>) -> Vec<String> {
    rows.sort();
    rows
}

fn shown(rows: impl IntoIterator<Item = (i64, i64)>) -> Vec<String> {
    sorted(rows.into_iter().map(|(k, v)| format!("{k}|{v}")).collect())
}

#[derive(Default)]
struct History {
    /// By ticket: each transaction that reached its COMMIT, and what it was told.
    transactions: Mutex<BTreeMap<usize, Answers>>,
    acknowledged: Mutex<usize>,
    snapshots: Mutex<Vec<(usize, Vec<String>)>>,
    is_over: AtomicBool,
}

async fn ticket(connection: &Connection, sql: &str) -> Result<usize> {
    Ok(lines(&connection.query(sql).await?)[0].parse().unwrap())
}

impl History {
    async fn write(&self, connection: Connection, seed: u64, count: usize) -> Result<()> {
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..count {
            let operations: Vec<_> = (0..random.random_range(1..5))
                .map(|_| Operation::random(&mut random))
                .collect();
            let (short_path, commits) = (random.random_bool(0.8), random.random_bool(0.9));
            let transaction = async {
                connection
                    .execute(&format!("BEGIN; SET LOCAL plait.short_path = {short_path}"))
                    .await?;
                let mut answers = Vec::new();
                for operation in operations {
                    answers.push((operation, operation.run(&connection).await?));
                    tokio::task::yield_now().await;
                }
                if commits {
                    let ticket = ticket(
                        &connection,
                        "UPDATE tickets SET taken = taken + 1 WHERE id = 1 RETURNING taken",
                    )
                    .await?;
                    // After a commit that failed for the disk, its ticket is taken again but in vain.
                    self.transactions.lock().entry(ticket).or_insert(answers);
                    connection.execute("COMMIT").await?;
                    let mut acknowledged = self.acknowledged.lock();
                    *acknowledged = ticket.max(*acknowledged);
                }
                Ok::<_, plaitdb::Error>(())
            };
            match transaction.await {
                Err(error) if !error.is_retryable() => return Err(error),
                _ => connection.execute("ROLLBACK").await?,
            };
        }
        Ok(())
    }

    async fn look(&self, connection: &Connection) -> Result<usize> {
        connection.execute("BEGIN READ ONLY").await?;
        let ticket = ticket(connection, "SELECT taken FROM tickets").await?;
        for condition in ["k >= 0", "v >= 0", "k + 0 >= 0"] {
            let rows = lines(
                &connection
                    .query(&format!("SELECT k, v FROM items WHERE {condition}"))
                    .await?,
            );
            self.snapshots.lock().push((ticket, sorted(rows)));
        }
        connection.execute("COMMIT").await.map(|_| ticket)
    }

    /// Returns the first error of any writer.
    async fn record(self: &Arc<Self>, database: &Database, seed: u64, count: usize) -> Result<()> {
        let writers = (0..4).map(|writer| {
            let (history, connection) = (self.clone(), database.connect());
            tokio::spawn(async move { history.write(connection, seed * 4 + writer, count).await })
        });
        let writers: Vec<_> = writers.collect();
        let others = ["", "VACUUM; CHECKPOINT"].map(|maintenance| {
            let (history, connection) = (self.clone(), database.connect());
            tokio::spawn(async move {
                while !history.is_over.load(SeqCst) {
                    history.look(&connection).await?;
                    connection.execute(maintenance).await?;
                    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
                }
                Ok(())
            })
        });
        let mut outcomes = futures::future::try_join_all(writers).await.unwrap();
        self.is_over.store(true, SeqCst);
        outcomes.extend(futures::future::try_join_all(others).await.unwrap());
        outcomes.into_iter().collect()
    }

    /// Replays the first `committed` transactions.
    fn verify(&self, committed: usize, seed: u64) {
        let (mut model, mut states, transactions) =
            (Model::new(), vec![Vec::new()], self.transactions.lock());
        for ticket in 1..=committed {
            for (operation, answer) in &transactions[&ticket] {
                assert_eq!(
                    *answer,
                    operation.apply(&mut model),
                    "seed {seed}, ticket {ticket}: {operation:?}"
                );
            }
            states.push(shown(model.clone()));
        }
        for (ticket, rows) in self.snapshots.lock().iter() {
            assert_eq!(
                *rows, states[*ticket],
                "seed {seed}, snapshot at ticket {ticket}"
            );
        }
    }
}

fn open(disk: &FaultyDisk) -> Database {
    OpenOptions::new()
        .buffer_pool_bytes(1 << 20)
        .open_disk(Arc::new(disk.clone()))
        .unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_history_equals_a_serial_run_in_commit_order() {
    for seed in seeds(3) {
        let (database, history) = (
            worker_count().map_or_else(|| open(&FaultyDisk::new(seed)), |_| fresh_database()),
            Arc::new(History::default()),
        );
        run(&database.connect(), SCHEMA).await;
        history.record(&database, seed, 80).await.unwrap();
        let committed = history.look(&database.connect()).await.unwrap();
        assert!(committed > 100, "seed {seed}: only {committed} committed");
        assert_eq!(committed, *history.acknowledged.lock());
        history.verify(committed, seed);
        assert!(database.check().await.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_power_cut_leaves_a_prefix_with_every_acknowledged_commit() {
    for seed in seeds(12) {
        let (disk, history) = (FaultyDisk::new(seed), Arc::new(History::default()));
        let database = open(&disk);
        run(&database.connect(), SCHEMA).await;
        disk.cut_power_after(StdRng::seed_from_u64(seed).random_range(10..400));
        history.record(&database, seed, 10_000).await.unwrap_err();
        drop(database);
        disk.restart();

        let database = open(&disk);
        let committed = history.look(&database.connect()).await.unwrap();
        assert!(committed >= *history.acknowledged.lock(), "seed {seed}");
        history.verify(committed, seed);
        assert!(database.check().await.is_empty(), "seed {seed}");
    }
}
