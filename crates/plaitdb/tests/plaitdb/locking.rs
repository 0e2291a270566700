//! Who waits for whom: locks on rows, keys and names, and every way that a wait can end.

use std::time::Duration;

use plaitdb::{Database, SqlState};

use crate::support::{number, rows, run};
use crate::turns::Turns;
use crate::workers::fresh_database;

const SCHEMA: &str = "
    CREATE TABLE teams (id integer PRIMARY KEY, name text UNIQUE, wins integer);
    CREATE TABLE players (id integer PRIMARY KEY, team integer REFERENCES teams ON DELETE CASCADE, age integer);
    CREATE INDEX ON players (age);
    INSERT INTO teams VALUES (1, 'ants', 0), (2, 'bees', 0), (3, 'cods', 0);
    INSERT INTO players SELECT n, 1, n * 10 FROM generate_series(1, 500) AS numbers (n)";

async fn new_database() -> Database {
    let database = fresh_database();
    run(&database.connect(), SCHEMA).await;
    database
}

/// On heap rows by the short path, and on frozen rows by the long one, at each of `levels`.
async fn play_at(levels: &[&str], script: &str) {
    for (level, is_long) in levels
        .iter()
        .flat_map(|level| [(level, false), (level, true)])
    {
        let database = new_database().await;
        let mut whole = String::from(if is_long { "0: VACUUM\n" } else { "" });
        for who in 0..4 {
            whole += &format!(
                "{who}: SET plait.short_path = {}\n{who}: SET default_transaction_isolation = '{level}'\n",
                !is_long
            );
        }
        Turns::play(&database, &(whole + script)).await;
        assert!(database.check().await.is_empty());
    }
}

async fn play(script: &str) {
    play_at(&["read committed", "serializable"], script).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_of_different_rows_and_readers_do_not_wait() {
    play(
        "
        1: BEGIN
        2: BEGIN
        1: UPDATE players SET age = 11 WHERE id = 1 => UPDATE 1
        2: UPDATE players SET age = 21 WHERE id = 2 => UPDATE 1
        2: INSERT INTO players VALUES (901, 2, 5)
        1: INSERT INTO players VALUES (900, 2, 5)
        3: SELECT sum(age) FROM players WHERE id < 3 OR id > 800 => [30]
        3: BEGIN READ ONLY
        3: SELECT count(*) FROM players => [500]
        1: COMMIT
        2: COMMIT
        3: SELECT nextval('none') => 42P01
        0: SELECT sum(age) FROM players WHERE id < 3 OR id > 800 => [42]
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_younger_of_a_deadlock_fails_and_frees_its_locks_at_once() {
    play(
        "
        1: BEGIN
        2: BEGIN
        1: UPDATE players SET age = 1 WHERE id = 1
        2: UPDATE players SET age = 2 WHERE id = 2
        2: UPDATE players SET age = 2 WHERE id = 1 => ~40P01
        1: UPDATE players SET age = 1 WHERE id = 2 => UPDATE 1
        2: SELECT 1 => 25P02
        1: COMMIT => COMMIT
        2: COMMIT => ROLLBACK
        0: SELECT age FROM players WHERE id <= 2 => [1 1]
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_waits_for_whoever_is_adding_or_removing_it() {
    play("
        1: BEGIN
        1: INSERT INTO teams VALUES (4, 'dabs', 0)
        2: INSERT INTO teams VALUES (5, 'dabs', 0) => ~23505
        3: INSERT INTO teams VALUES (4, 'eels', 1) ON CONFLICT (id) DO UPDATE SET wins = teams.wins + 7 RETURNING * => ~[4|dabs|7]
        1: COMMIT
        1: BEGIN
        1: DELETE FROM teams WHERE id = 4
        2: INSERT INTO teams VALUES (4, 'fins', 0) => ~23505
        1: ROLLBACK
        1: BEGIN
        1: INSERT INTO teams VALUES (6, 'gars', 0)
        2: INSERT INTO teams VALUES (6, 'hens', 0) ON CONFLICT DO NOTHING => ~INSERT 0 1
        1: ROLLBACK
    ").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_foreign_key_holds_whichever_side_comes_first() {
    play(
        "
        1: BEGIN
        1: INSERT INTO players VALUES (900, 2, 5)
        2: DELETE FROM teams WHERE id = 2 => ~DELETE 1
        1: COMMIT
        0: SELECT count(*) FROM players WHERE id = 900 => [0]
        1: BEGIN
        1: DELETE FROM teams WHERE id = 3
        2: INSERT INTO players VALUES (901, 3, 5) => ~23503
        1: COMMIT
    ",
    )
    .await;
    play_at(
        &["read committed"],
        "
        1: BEGIN
        1: INSERT INTO players VALUES (900, 2, 5)
        2: UPDATE teams SET wins = 1 WHERE id = 2 => UPDATE 1
        2: UPDATE teams SET id = 7 WHERE id = 2 => ~23503
        1: COMMIT
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_that_was_read_admits_no_phantom() {
    play_at(
        &["serializable"],
        "
        1: BEGIN
        1: SELECT id FROM players WHERE age BETWEEN 15 AND 35 => [2 3]
        1: SELECT id FROM players WHERE id = 777 => []
        2: INSERT INTO players VALUES (900, 1, 45) => INSERT 0 1
        2: INSERT INTO players VALUES (901, 1, 25) => ~INSERT 0 1
        3: INSERT INTO players VALUES (777, 1, 99) => ~INSERT 0 1
        0: UPDATE players SET age = 16 WHERE id = 9 => ~UPDATE 1
        1: SELECT id FROM players WHERE age BETWEEN 15 AND 35 => [2 3]
        1: COMMIT
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn for_update_waits_fails_or_skips() {
    play("
        1: BEGIN
        1: SELECT id FROM players WHERE id IN (1, 3) FOR UPDATE => [1 3]
        2: SELECT id FROM players WHERE id = 1 FOR UPDATE NOWAIT => 55P03
        2: SELECT id FROM players WHERE id = 1 => [1]
        2: BEGIN
        2: SELECT id FROM players ORDER BY id LIMIT 2 FOR UPDATE SKIP LOCKED => [2 4]
        3: UPDATE players SET age = 0 WHERE id = (SELECT id FROM players ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING id => [5]
        3: WITH next AS (SELECT id FROM players WHERE age > 0 ORDER BY id LIMIT 2 FOR NO KEY UPDATE SKIP LOCKED) DELETE FROM players USING next WHERE players.id = next.id RETURNING players.id => [6 7]
        3: SELECT age FROM players WHERE id = 1 FOR SHARE => ~[77]
        1: UPDATE players SET age = 77 WHERE id = 1
        1: COMMIT
        1: BEGIN
        1: SELECT p.id FROM players p JOIN teams t ON t.id = p.team WHERE p.id = 9 FOR SHARE OF t => [9]
        3: SELECT id FROM teams WHERE id = 1 FOR SHARE NOWAIT => [1]
        3: UPDATE teams SET wins = 1 WHERE id = 1 => ~UPDATE 1
        1: SELECT count(*) FROM players FOR UPDATE => 0A000
    ").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_has_waited_sees_what_was_committed() {
    play(
        "
        1: BEGIN
        1: UPDATE teams SET wins = wins + 1
        2: UPDATE teams SET wins = wins + 10 WHERE id = 1 RETURNING wins => ~[11]
        3: DELETE FROM teams WHERE id = 3 AND wins = 0 => ~DELETE 0
        0: WITH won AS (UPDATE teams SET wins = wins + 900 WHERE id = 2 RETURNING wins) INSERT INTO players (id) VALUES ((SELECT wins FROM won)) RETURNING id => ~[901]
        1: COMMIT
        1: CREATE TABLE cups (id serial PRIMARY KEY)
        2: INSERT INTO cups DEFAULT VALUES RETURNING id => [1]
        1: BEGIN
        1: TRUNCATE cups RESTART IDENTITY
        2: INSERT INTO cups DEFAULT VALUES RETURNING id => ~[1]
        3: SELECT nextval('cups_id_seq') => 40001
        1: COMMIT
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn repeatable_read_refuses_to_act_on_what_it_cannot_see() {
    for (change, attempt) in [
        (
            "DELETE FROM teams WHERE id = 3",
            "INSERT INTO teams VALUES (3, 'new', 0)",
        ),
        (
            "INSERT INTO teams VALUES (4, 'dabs', 0)",
            "INSERT INTO teams VALUES (4, 'new', 0) ON CONFLICT DO NOTHING",
        ),
        (
            "INSERT INTO players VALUES (900, 2, 5)",
            "DELETE FROM teams WHERE id = 2",
        ),
        (
            "UPDATE teams SET wins = 1 WHERE id = 2",
            "SELECT 1 FROM teams WHERE id = 2 FOR UPDATE",
        ),
        (
            "ALTER TABLE teams DROP COLUMN wins",
            "UPDATE teams SET name = 'new' WHERE id = 2",
        ),
        ("TRUNCATE players", "DELETE FROM players WHERE id = 1"),
    ] {
        let script = format!(
            "
            1: BEGIN
            1: SELECT count(*) FROM teams => [3]
            2: {change}
            1: SELECT count(wins), (SELECT count(*) FROM players) FROM teams => [3|500]
            1: {attempt} => 40001
        "
        );
        play_at(&["repeatable read"], &script).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn definitions_wait_for_writers_and_are_unseen_until_committed() {
    play(
        "
        1: BEGIN
        1: INSERT INTO teams VALUES (4, 'dabs', 0)
        2: BEGIN
        2: ALTER TABLE teams DROP COLUMN name, ADD COLUMN city text DEFAULT 'oslo' => ~ALTER TABLE
        1: COMMIT
        2: CREATE TABLE cups (id integer)
        1: SELECT * FROM teams WHERE id = 4 => [4|dabs|0]
        1: SELECT * FROM cups => 42P01
        3: CREATE TABLE cups (other text) => ~42P07
        1: UPDATE teams SET wins = 2 WHERE id = 4 RETURNING * => ~[4|2|oslo]
        2: COMMIT
        2: BEGIN
        2: CREATE UNIQUE INDEX by_age ON players (age)
        1: INSERT INTO players VALUES (900, 1, 10) => ~23505
        2: COMMIT
        2: BEGIN
        2: DROP TABLE players
        1: DELETE FROM players WHERE id = 1 => ~42P01
        2: COMMIT
    ",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_system_tables_show_who_waits_for_whom() {
    play("
        1: BEGIN
        1: INSERT INTO teams VALUES (4, 'dabs', 0)
        2: INSERT INTO teams VALUES (4, 'eels', 0) => ~INSERT 0 1
        0: SELECT kind, table_name, index_name, target FROM plait.locks WHERE NOT granted => [key|teams|teams_pkey|Key (id)=(4)]
        0: SELECT w.state, h.state, h.rows_written FROM plait.transactions w JOIN plait.transactions h ON w.blocked_by[1] = h.transaction_id => [waiting|active|1]
        1: ROLLBACK
        0: SELECT (SELECT count(*) FROM plait.locks WHERE table_name IS NOT NULL) AS held, count(*) FROM plait.transactions => [0|0]
    ").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_of_giving_up_a_wait_changes_nothing_and_frees_the_locks() {
    for blocked in [
        "UPDATE teams SET wins = 5 WHERE id = 1",
        "UPDATE teams SET wins = 5",
        "CREATE INDEX ON teams (wins)",
    ] {
        let database = new_database().await;
        let (holder, waiter) = (database.connect(), database.connect());
        run(
            &holder,
            "BEGIN ISOLATION LEVEL READ COMMITTED; UPDATE teams SET wins = 1 WHERE id = 1",
        )
        .await;
        let start = "BEGIN; DELETE FROM players WHERE id = 1";
        for (setting, state) in [
            ("lock_timeout", SqlState::LOCK_NOT_AVAILABLE),
            ("statement_timeout", SqlState::QUERY_CANCELED),
        ] {
            run(&waiter, &format!("{start}; SET LOCAL {setting} = '50ms'")).await;
            assert_eq!(
                waiter.execute(blocked).await.unwrap_err().sqlstate(),
                state,
                "{blocked}"
            );
            assert_eq!(
                rows(
                    &holder,
                    "SELECT id FROM players WHERE id = 1 FOR SHARE SKIP LOCKED"
                )
                .await,
                ["1"]
            );
            run(
                &holder,
                "ROLLBACK AND CHAIN; UPDATE teams SET wins = 1 WHERE id = 1",
            )
            .await;
            run(&waiter, "ROLLBACK").await;
        }

        run(&waiter, start).await;
        let cancel = async {
            while number(
                &database.connect(),
                "SELECT count(*) FROM plait.locks WHERE NOT granted",
            )
            .await
                == 0
            {}
            waiter.monitor().cancel();
        };
        assert_eq!(
            tokio::join!(waiter.execute(blocked), cancel)
                .0
                .unwrap_err()
                .sqlstate(),
            SqlState::QUERY_CANCELED
        );
        run(&waiter, &format!("ROLLBACK; {start}")).await;
        assert!(
            tokio::time::timeout(Duration::from_millis(100), waiter.execute(blocked))
                .await
                .is_err()
        );
        assert_eq!(
            waiter.execute("SELECT 1").await.unwrap_err().sqlstate(),
            SqlState::IN_FAILED_SQL_TRANSACTION
        );

        drop(holder);
        assert_eq!(run(&database.connect(), "SET lock_timeout = '20s'; UPDATE players SET age = 0 FROM teams WHERE team = teams.id AND wins = 0").await, 500);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_and_an_insert_cannot_both_have_a_key() {
    let load = "INSERT INTO cups SELECT * FROM generate_series(1, 9000)";
    play(&format!(
        "
        0: CREATE TABLE cups (id integer PRIMARY KEY)
        1: BEGIN
        1: {load}
        2: INSERT INTO cups VALUES (77) => ~INSERT 0 1
        1: ROLLBACK
        0: DELETE FROM cups
        2: BEGIN
        2: INSERT INTO cups VALUES (8000)
        1: {load} => ~23505
        2: COMMIT
        0: SELECT * FROM cups => [8000]
    "
    ))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn many_clients_on_few_rows_all_get_through() {
    for level in ["read committed", "repeatable read", "serializable"] {
        let database = new_database().await;
        let clients = (0..64).map(|client| {
            let connection = database.connect();
            tokio::spawn(async move {
                run(
                    &connection,
                    &format!(
                        "SET default_transaction_isolation = '{level}'; SET plait.short_path = {}",
                        client % 8 != 0
                    ),
                )
                .await;
                for step in 0..5 {
                    let (one, other) = ((client + step) % 10 + 1, (client * 3 + step) % 10 + 1);
                    run(
                        &connection,
                        &format!("UPDATE players SET age = age + 1 WHERE id = {one}"),
                    )
                    .await;
                    run(
                        &connection,
                        &format!("SELECT age FROM players WHERE id IN ({one}, {other}) FOR UPDATE"),
                    )
                    .await;
                }
            })
        });
        futures::future::try_join_all(clients.collect::<Vec<_>>())
            .await
            .unwrap();
        assert_eq!(
            number(
                &database.connect(),
                "SELECT sum(age - id * 10) FROM players"
            )
            .await,
            64 * 5,
            "{level}"
        );
    }
}
