//! Seeded random writes by several connections, with rollbacks and power cuts.

use std::sync::Arc;

use plaitdb::{Connection, Database, OpenOptions, Result, SqlState};
use plaitdb_storage::disk::FaultyDisk;
use rand::prelude::*;

use super::agreed;
use crate::support::{number, run, seeds};
use crate::turns::answer;

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

fn schema(random: &mut StdRng) -> String {
    let options = format!(
        "WITH (max_group_rows = {}, max_copies = {})",
        [14, 40, 1000].choose(random).unwrap(),
        [2, 5, 1000].choose(random).unwrap()
    );
    format!("
        CREATE TABLE movie (id integer PRIMARY KEY, title text, land text, town integer);
        CREATE TABLE actor (id bigint PRIMARY KEY, name text, unread integer);
        CREATE TABLE casts (mid integer, pid integer, role text);
        CREATE TABLE review (mid integer REFERENCES movie ON DELETE CASCADE ON UPDATE CASCADE, pid integer REFERENCES actor ON DELETE SET NULL ON UPDATE CASCADE);
        CREATE TABLE cinema (town smallint, land text, seats integer);
        INSERT INTO movie SELECT i, 't' || i % 4, 'l' || i % 2, i % 3 FROM generate_series(0, 7) s (i);
        INSERT INTO casts SELECT i % 9, i * 7 % 11, 'r' || i FROM generate_series(1, 14) s (i);
        CREATE INDEX ON movie (title);
        CREATE BLEND movie_page ON movie
            PATH (JOIN casts ON mid = id JOIN actor (name) ON actor.id = pid JOIN casts ON casts.pid = actor.id JOIN movie ON movie.id = casts.mid)
            PATH (JOIN cinema USING (land, town)) PATH (JOIN review ON mid = id) {options};
        CREATE BLEND actor_page ON actor {options}")
}

fn change(random: &mut StdRng) -> String {
    let [a, b, c] = [(); 3].map(|()| random.random_range(0..10));
    let word = random.random_range(0..1000);
    match random.random_range(0..21) {
        0..=2 => format!("INSERT INTO casts VALUES ({a}, {b}, 'r{word}')"),
        3 => format!(
            "INSERT INTO casts VALUES (nullif({a}, 0), {b}, 'r{word}'), ({c}, nullif({a}, 1), NULL)"
        ),
        4 => format!("UPDATE casts SET pid = {c} WHERE mid = {a} AND pid <= {b}"),
        5 => format!("UPDATE casts SET mid = (mid + {c}) % 10, role = 'r{word}' WHERE pid = {a}"),
        6 | 7 => format!("DELETE FROM casts WHERE {} = {a}", ["mid", "pid"][b % 2]),
        8 | 9 => format!(
            "INSERT INTO actor VALUES ({a}, 'n{word}') ON CONFLICT (id) DO UPDATE SET name = excluded.name"
        ),
        10 => format!(
            "UPDATE actor SET {} WHERE id = {a}",
            [format!("name = 'n{word}'"), format!("unread = {word}")][b % 2]
        ),
        11 => format!("UPDATE actor SET id = 9 - id WHERE id IN ({a}, 9 - {a})"),
        12 => format!("DELETE FROM {} WHERE id = {a}", ["actor", "movie"][b % 2]),
        13 => format!(
            "INSERT INTO movie VALUES ({a}, 't{}', 'l{}', {}) ON CONFLICT DO NOTHING",
            b % 4,
            c % 2,
            b % 3
        ),
        14 => format!(
            "UPDATE movie SET id = 9 - id, town = nullif({}, 3) WHERE id IN ({a}, 9 - {a})",
            b % 4
        ),
        15 => format!(
            "INSERT INTO review SELECT movie.id, actor.id FROM movie, actor WHERE movie.id = {a} AND actor.id = {b}"
        ),
        16 => format!(
            "INSERT INTO cinema VALUES ({}, 'l{}', {word})",
            a % 3,
            b % 2
        ),
        17 => format!(
            "UPDATE cinema SET town = (town + 1) % 3, seats = {word} WHERE land = 'l{}' AND town = {}",
            a % 2,
            b % 3
        ),
        18 if c < 2 => "TRUNCATE cinema".to_owned(),
        _ => format!(
            "WITH gone AS (DELETE FROM casts WHERE mid = {a} AND pid > {c}) UPDATE actor SET name = 'n{word}' WHERE id > {c} AND id <= {c} + {b}"
        ),
    }
}

fn query(random: &mut StdRng) -> String {
    let [a, b] = [(); 2].map(|()| random.random_range(0..10));
    let join = *["JOIN", "LEFT JOIN"].choose(random).unwrap();
    let fixed = [format!("= {a}"), format!("IN ({a}, {b})")]
        .choose(random)
        .unwrap()
        .clone();
    match random.random_range(0..7) {
        0 => format!("SELECT * FROM casts WHERE mid {fixed}"),
        1 | 2 => format!("SELECT role, name FROM casts {join} actor ON id = pid WHERE mid {fixed}"),
        3 => format!(
            "SELECT c.role, name, o.role, title FROM casts c {join} actor a ON a.id = c.pid {join} casts o ON o.pid = a.id {join} movie m ON m.id = o.mid WHERE c.mid {fixed}"
        ),
        4 => format!(
            "SELECT id, seats, pid FROM movie m {join} cinema c ON c.town = m.town AND c.land = m.land LEFT JOIN review ON mid = id WHERE id {fixed}"
        ),
        5 => format!(
            "SELECT id, role FROM movie {join} casts ON mid = id WHERE title = 't{}'",
            a % 4
        ),
        _ => format!(
            "SELECT * FROM actor a {join} review ON pid = a.id {join} movie m ON m.id = mid WHERE a.id {fixed}"
        ),
    }
}

fn open(disk: &FaultyDisk) -> Database {
    OpenOptions::new()
        .buffer_pool_bytes(1 << 20)
        .open_disk(Arc::new(disk.clone()))
        .unwrap()
}

/// One thread makes the turns, so nothing commits between the two ways of asking.
#[tokio::test(flavor = "multi_thread")]
async fn open_transactions_see_the_same_with_blends_and_without() {
    let mut compared = 0;
    for seed in seeds(6) {
        let (database, random) = (
            Database::open_in_memory().unwrap(),
            &mut StdRng::seed_from_u64(seed),
        );
        run(&database.connect(), &schema(random)).await;
        let connections = LEVELS.map(|_| database.connect());
        for connection in &connections {
            run(connection, "SET lock_timeout = 1").await;
        }
        for step in 0..250 {
            let connection = connections.choose(random).unwrap();
            let sql = match random.random_range(0..20) {
                0..=2 => format!(
                    "COMMIT; BEGIN ISOLATION LEVEL {}",
                    LEVELS.choose(random).unwrap()
                ),
                3 | 4 => "COMMIT".to_owned(),
                5 => ["ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "VACUUM"]
                    .choose(random)
                    .unwrap()
                    .to_string(),
                6..=15 => change(random),
                _ => {
                    let (sql, mut answers) = (query(random), Vec::new());
                    for (blends, short_path) in [("on", "on"), ("on", "off"), ("off", "on")] {
                        if connection
                            .execute(&format!(
                                "SET plait.blends = {blends}; SET plait.short_path = {short_path}"
                            ))
                            .await
                            .is_ok()
                        {
                            answers.push(answer(connection, &sql).await);
                        }
                    }
                    answers.retain(|answer| answer != "55P03" && answer != "40001");
                    compared += answers.len() / 3;
                    assert!(
                        answers
                            .iter()
                            .all(|answer| answer.starts_with('[') && *answer == answers[0]),
                        "seed {seed}, step {step}: {sql}: {answers:#?}"
                    );
                    "SET plait.blends = on".to_owned()
                }
            };
            if let Err(error) = connection.execute(&sql).await {
                assert!(
                    !error.sqlstate().code().starts_with(['X', '4'])
                        || error.sqlstate().code() == "40001",
                    "seed {seed}, step {step}: {sql}: {error}"
                );
                run(connection, "ROLLBACK").await;
            }
        }
        drop(connections);
        let faults = database.check().await;
        assert!(faults.is_empty(), "seed {seed}: {faults:?}");
    }
    assert!(compared > 150, "{compared}");
}

async fn write_until_failure(connection: Connection, seed: u64) -> Result<()> {
    let random = &mut StdRng::seed_from_u64(seed);
    loop {
        let sql = match random.random_bool(0.5) {
            true => change(random),
            false => format!(
                "BEGIN ISOLATION LEVEL {}; {}; {}; COMMIT",
                LEVELS.choose(random).unwrap(),
                change(random),
                change(random)
            ),
        };
        match connection.execute(&sql).await {
            Err(error)
                if [SqlState::SERIALIZATION_FAILURE, SqlState::DEADLOCK_DETECTED]
                    .contains(&error.sqlstate())
                    || error.sqlstate().code().starts_with("23") =>
            {
                connection.execute("ROLLBACK").await?
            }
            outcome => outcome?,
        };
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn blends_are_whole_after_concurrent_writes_and_power_cuts() {
    for seed in seeds(6) {
        let (disk, random) = (FaultyDisk::new(seed), &mut StdRng::seed_from_u64(seed));
        let mut database = open(&disk);
        run(&database.connect(), &schema(random)).await;
        for _ in 0..2 {
            disk.cut_power_after(random.random_range(50..300));
            let writers: Vec<_> = (0..4)
                .map(|_| tokio::spawn(write_until_failure(database.connect(), random.random())))
                .collect();
            for writer in writers {
                let error = writer.await.unwrap().unwrap_err();
                assert!(
                    error.sqlstate().code().starts_with('5'),
                    "seed {seed}: {error:?}"
                );
            }
            drop(database);
            disk.restart();
            database = open(&disk);
            let faults = database.check().await;
            assert!(faults.is_empty(), "seed {seed}: {faults:?}");
            let connection = database.connect();
            for _ in 0..8 {
                agreed(&connection, &query(random)).await;
            }
            assert!(number(&connection, "SELECT sum(total_groups) FROM plait.blends").await > 0);
        }
    }
}
