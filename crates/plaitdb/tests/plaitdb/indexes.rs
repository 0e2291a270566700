//! Which plans use an index, and that they answer as a scan does.

use crate::support::{rows, run};
use crate::workers::{fresh_database, worker_count};

#[tokio::test(flavor = "multi_thread")]
async fn an_index_is_used_where_it_is_cheaper_and_changes_no_answer() {
    let connection = fresh_database().connect();
    run(&connection, "
        SET plait.short_path = off;
        CREATE TABLE visits (id bigint PRIMARY KEY, site integer, day date, cost numeric(8,2), note text);
        CREATE INDEX by_site ON visits (site, day);
        CREATE INDEX by_cost ON visits (cost);
        INSERT INTO visits SELECT n, n * 7 % 5000, DATE '2020-01-01' + (n % 900)::integer, nullif(n * 37 % 60001, 74) / 100.0, 'n' || n FROM generate_series(1, 60000) AS numbers (n);
        CREATE INDEX by_note ON visits (upper(note));
        CREATE TYPE state AS ENUM ('open', 'late', 'done');
        CREATE TABLE jobs (id integer, state state, owner integer);
        CREATE INDEX by_state ON jobs (state);
        CREATE INDEX open_ones ON jobs (owner) WHERE id > 100;
        INSERT INTO jobs SELECT n, CASE WHEN n % 9000 = 0 THEN 'late' ELSE 'done' END::state, n % 7000 FROM generate_series(1, 60000) AS numbers (n);
        CREATE TABLE few AS VALUES (5), (77), (NULL), (77), (999999);
        DELETE FROM visits WHERE id % 1000 = 7;
        UPDATE visits SET site = 70, cost = -1 WHERE id IN (3, 59999)").await;
    for (sql, index) in [
        ("SELECT * FROM visits WHERE id = 77", Some("visits_pkey")),
        (
            "SELECT * FROM visits WHERE id IN (7, 8, 50000, 70000, NULL)",
            Some("visits_pkey"),
        ),
        (
            "SELECT * FROM visits WHERE site = 70 AND day >= '2020-06-01'",
            Some("by_site"),
        ),
        (
            "SELECT * FROM visits WHERE cost BETWEEN 10.005 AND 10.3",
            Some("by_cost"),
        ),
        ("SELECT id FROM visits WHERE cost IS NULL", Some("by_cost")),
        (
            "SELECT cost FROM visits ORDER BY cost LIMIT 4",
            Some("by_cost"),
        ),
        (
            "SELECT cost FROM visits ORDER BY cost DESC LIMIT 4 OFFSET 1",
            Some("by_cost"),
        ),
        (
            "SELECT max(day), min(day) FROM visits WHERE site = 14",
            Some("by_site"),
        ),
        ("SELECT min(cost), max(cost) FROM visits", Some("by_cost")),
        (
            "SELECT note FROM few JOIN visits ON id = column1",
            Some("visits_pkey"),
        ),
        (
            "SELECT column1, id FROM few LEFT JOIN visits ON site = column1",
            Some("by_site"),
        ),
        (
            "SELECT note FROM visits WHERE id IN (SELECT column1 FROM few)",
            Some("visits_pkey"),
        ),
        (
            "UPDATE visits SET note = 'seen' WHERE site = 21 RETURNING id",
            Some("by_site"),
        ),
        (
            "UPDATE visits SET note = 'few' FROM few WHERE id = column1 RETURNING id",
            Some("visits_pkey"),
        ),
        (
            "DELETE FROM visits WHERE cost < 0.05 RETURNING id",
            Some("by_cost"),
        ),
        (
            "SELECT id FROM visits WHERE upper(note) = 'N77'",
            Some("by_note"),
        ),
        ("SELECT id FROM jobs WHERE state = 'late'", Some("by_state")),
        (
            "SELECT id FROM jobs WHERE owner = 50 AND id > 100",
            Some("open_ones"),
        ),
        ("SELECT id FROM jobs WHERE owner = 50", None),
        ("SELECT sum(cost) FROM visits WHERE site > 100", None),
        (
            "SELECT count(*) FROM visits a JOIN visits b ON a.id = b.site",
            None,
        ),
    ] {
        let plan = rows(&connection, &format!("EXPLAIN {sql}"))
            .await
            .join("\n");
        // Workers choose their indexes as they run.
        if worker_count().is_none() {
            assert_eq!(
                plan.split_once("index=")
                    .and_then(|(_, rest)| rest.split([',', '\n', ' ']).next()),
                index,
                "{sql}\n{plan}"
            );
        }
        let mut answers = Vec::new();
        for (level, indexes) in [
            ("SERIALIZABLE", "off"),
            ("SERIALIZABLE", "on"),
            ("READ COMMITTED", "on"),
        ] {
            run(
                &connection,
                &format!("BEGIN ISOLATION LEVEL {level}; SET LOCAL plait.index_scans = {indexes}"),
            )
            .await;
            let mut answer = rows(&connection, sql).await;
            if !sql.contains("ORDER BY") {
                answer.sort();
            }
            answers.push(answer);
            run(&connection, "ROLLBACK").await;
        }
        assert!(
            !answers[0].is_empty() && answers.iter().all(|answer| *answer == answers[0]),
            "{sql}: {answers:?}"
        );
    }
}
