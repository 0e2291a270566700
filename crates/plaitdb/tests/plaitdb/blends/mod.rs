//! Blends change no answer. The oracle is the same query with `plait.blends` off.

mod definitions;
mod histories;
mod queries;

use plaitdb::Connection;

use crate::support::{number, rows, run};
use crate::turns::answer;

const FILMS: &str = "
    CREATE TABLE movie (id integer PRIMARY KEY, title text, studio integer);
    CREATE INDEX ON movie (title);
    CREATE TABLE actor (id bigint PRIMARY KEY, name text, born integer) DISTRIBUTED REPLICATED;
    CREATE TABLE casts (mid integer, pid integer, role text) DISTRIBUTED BY (mid);
    CREATE TABLE genre (mid bigint, genre text) DISTRIBUTED BY (mid);
    INSERT INTO movie SELECT i, 'film ' || i % 90, i % 7 FROM generate_series(1, 100) s (i);
    INSERT INTO actor SELECT i, 'actor ' || i, nullif(1900 + i % 90, 1905) FROM generate_series(1, 200) s (i);
    INSERT INTO casts SELECT i % 103, nullif(i * 7 % 211, 0), 'role ' || i FROM generate_series(1, 600) s (i);
    INSERT INTO genre SELECT i % 80, 'genre ' || i % 3 FROM generate_series(1, 130) s (i)";

const MOVIE_PAGE: &str = "
    CREATE BLEND movie_page ON movie (id)
        PATH (JOIN casts ON casts.mid = movie.id JOIN actor ON actor.id = casts.pid)
        PATH (JOIN genre ON genre.mid = movie.id)";

const CAST_OF_7: &str =
    "SELECT role, name FROM casts JOIN actor ON actor.id = casts.pid WHERE casts.mid = 7";

async fn plan(connection: &Connection, sql: &str) -> String {
    rows(connection, &format!("EXPLAIN {sql}")).await.join("\n")
}

async fn short_statements(connection: &Connection) -> i64 {
    number(
        connection,
        "SELECT value FROM plait.counters WHERE name = 'short_path_statements'",
    )
    .await
}

/// The answer, which must be the same on both paths and without blends.
async fn agreed(connection: &Connection, sql: &str) -> String {
    let mut answers = Vec::new();
    for (blends, short_path) in [("off", "off"), ("on", "off"), ("on", "on")] {
        run(
            connection,
            &format!("SET plait.blends = {blends}; SET plait.short_path = {short_path}"),
        )
        .await;
        answers.push(answer(connection, sql).await);
    }
    assert!(
        answers[0].starts_with('[') && answers.iter().all(|answer| *answer == answers[0]),
        "{sql}: {answers:#?}"
    );
    answers.swap_remove(0)
}
