//! SQL statements on a disk that loses power or fills up. The storage crate has the long runs;
//! these add the catalog and primary keys.

use std::sync::Arc;

use plaitdb::{Connection, Database, OpenOptions, SqlState};
use plaitdb_storage::disk::FaultyDisk;
use rand::prelude::*;

use crate::support::{rows, run};

const SCRIPT: [&str; 13] = [
    "CREATE TABLE t (id bigint PRIMARY KEY, note text)",
    "INSERT INTO t VALUES (-1, 'first'), (-2, repeat('long', 5000))",
    "INSERT INTO t SELECT v, 'bulk' FROM generate_series(1, 8200) AS series (v)",
    "CREATE VIEW v AS SELECT * FROM t",
    "UPDATE t SET id = id + 10000, note = 'moved' WHERE id % 500 = 0",
    "CHECKPOINT",
    "CREATE TABLE u AS SELECT * FROM t WHERE id < 50",
    "DELETE FROM t WHERE id BETWEEN 100 AND 6000",
    "VACUUM",
    "TRUNCATE u",
    "CREATE OR REPLACE TABLE u AS SELECT * FROM t WHERE id > 8000",
    "DROP TABLE t CASCADE",
    "INSERT INTO u VALUES (1, 'last')",
];

fn open(disk: &FaultyDisk) -> plaitdb::Result<Database> {
    OpenOptions::new()
        .buffer_pool_bytes(1 << 20)
        .open_disk(Arc::new(disk.clone()))
}

async fn contents(connection: &Connection) -> Vec<String> {
    let mut summary = Vec::new();
    for table in rows(
        connection,
        "SELECT table_name FROM information_schema.tables",
    )
    .await
    {
        summary.extend(
            rows(
                connection,
                &format!("SELECT '{table}', count(*), sum(id), sum(length(note)) FROM {table}"),
            )
            .await,
        );
    }
    summary
}

/// The contents, and the disk's count of operations, before the script and after each statement.
async fn faultless_run() -> Vec<(Vec<String>, u64)> {
    let disk = FaultyDisk::new(0);
    let connection = open(&disk).unwrap().connect();
    let mut states = vec![(Vec::new(), disk.operations())];
    for statement in SCRIPT {
        run(&connection, statement).await;
        states.push((contents(&connection).await, disk.operations()));
    }
    states
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_cut_leaves_each_statement_whole_or_absent() {
    let states = faultless_run().await;
    for seed in 0..65 {
        let (disk, victim) = (FaultyDisk::new(seed), seed as usize % SCRIPT.len());
        let connection = open(&disk).unwrap().connect();
        run(&connection, &SCRIPT[..victim].join(";")).await;
        disk.cut_power_after(
            StdRng::seed_from_u64(seed).random_range(0..=states[victim + 1].1 - states[victim].1),
        );
        let acknowledged = connection.execute(SCRIPT[victim]).await.is_ok();
        disk.cut_power();
        drop(connection);
        disk.restart();

        let database = open(&disk).unwrap();
        let found = contents(&database.connect()).await;
        assert!(
            found == states[victim + 1].0 || (!acknowledged && found == states[victim].0),
            "seed {seed}: {found:?}"
        );
        assert!(database.check().await.is_empty(), "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_fails_the_statement_and_nothing_else() {
    let states = faultless_run().await;
    let disk = FaultyDisk::new(1);
    let database = open(&disk).unwrap();
    let connection = database.connect();
    let mut refusals = 0;
    for (index, statement) in SCRIPT.iter().enumerate() {
        for spare_bytes in std::iter::once(0).chain((12..40).map(|shift| 1 << shift)) {
            disk.set_capacity(Some(disk.used_bytes() + spare_bytes));
            let Err(error) = connection.execute(statement).await else {
                break;
            };
            assert_eq!(
                error.sqlstate(),
                SqlState::DISK_FULL,
                "{statement}: {error}"
            );
            assert_eq!(contents(&connection).await, states[index].0, "{statement}");
            refusals += 1;
        }
        assert_eq!(
            contents(&connection).await,
            states[index + 1].0,
            "{statement}"
        );
    }
    assert!(refusals > SCRIPT.len());
    disk.set_capacity(None);
    assert!(database.check().await.is_empty());
}
