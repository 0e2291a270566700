//! Creating and dropping blends, and changing their tables.

use plaitdb::Database;

use super::{CAST_OF_7, FILMS, MOVIE_PAGE, agreed, plan};
use crate::support::{number, rows, run};
use crate::turns::{Turns, answer};

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_definition_is_refused_with_its_cause() {
    let connection = Database::open_in_memory().unwrap().connect();
    run(&connection, &format!("{FILMS}; {MOVIE_PAGE}; CREATE TEMP TABLE scratch (id integer); CREATE TABLE score (points real)")).await;
    let path = |join: &str| format!("CREATE BLEND b ON movie PATH (JOIN {join})");
    for (sql, state, cause) in [
        (MOVIE_PAGE.to_owned(), "42710", "already exists"),
        (
            "CREATE BLEND b ON casts".to_owned(),
            "42P17",
            "no primary key",
        ),
        (
            "CREATE BLEND b ON movie".to_owned(),
            "42P17",
            "needs a PATH",
        ),
        (
            "CREATE BLEND b ON movie (nothing)".to_owned(),
            "42703",
            "nothing",
        ),
        (
            "CREATE BLEND b ON score (points) PATH (JOIN score s USING (points))".to_owned(),
            "0A000",
            "real",
        ),
        (path("nothing ON nothing.id = movie.id"), "42P01", "nothing"),
        (path("casts ON actor.id = casts.pid"), "42P01", "actor"),
        (path("casts ON role = id"), "42804", "type text"),
        (path("casts ON mid < id"), "42601", "equal columns"),
        (path("casts ON mid = 7"), "42601", "equal columns"),
        (path("casts ON mid = id AND pid = id"), "42P17", "twice"),
        (path("casts (nothing) ON mid = id"), "42703", "nothing"),
        (path("actor ON id = studio"), "42702", "ambiguous"),
        (
            path("movie ON movie.studio = movie.id"),
            "42P17",
            "one earlier table",
        ),
        (path("scratch USING (id)"), "0A000", "temporary"),
        (
            path("casts ON mid = id") + " WITH (fill_factor = 5)",
            "22023",
            "from 10 to 100",
        ),
        (
            path("casts ON mid = id") + " WITH (depth = 1)",
            "22023",
            "depth",
        ),
        ("DROP BLEND nothing".to_owned(), "42704", "nothing"),
        ("DROP TABLE actor".to_owned(), "2BP01", "blend movie_page"),
        (
            "DROP INDEX casts_pid_idx".to_owned(),
            "2BP01",
            "blend movie_page",
        ),
        (
            "ALTER TABLE casts DROP COLUMN pid".to_owned(),
            "2BP01",
            "blend movie_page",
        ),
        (
            "ALTER TABLE casts ALTER pid TYPE text".to_owned(),
            "42804",
            "movie_page",
        ),
    ] {
        let error = connection.execute(&sql).await.expect_err(&sql);
        let text = format!("{error} {}", error.detail().unwrap_or_default());
        assert!(
            error.sqlstate().code() == state && text.contains(cause),
            "{sql}: {} {text}",
            error.sqlstate().code()
        );
    }
    assert_eq!(
        rows(
            &connection,
            "SELECT blend_name, total_groups FROM plait.blends"
        )
        .await,
        ["movie_page|103"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blend_follows_its_tables_and_outlives_reopening() {
    let directory = tempfile::tempdir().unwrap();
    let mut database = Database::open(directory.path()).unwrap();
    run(
        &database.connect(),
        &format!("{FILMS}; {MOVIE_PAGE} WITH (fill_factor = 50)"),
    )
    .await;
    let all = "SELECT * FROM movie m JOIN casts c ON mid = m.id LEFT JOIN actor a ON a.id = pid WHERE m.id = 7";
    for change in [
        "ALTER TABLE actor ADD COLUMN tall boolean DEFAULT true",
        "ALTER TABLE actor DROP COLUMN name, ALTER born TYPE text",
        "ALTER TABLE casts ALTER pid TYPE bigint, RENAME COLUMN role TO part",
        "ALTER TABLE genre RENAME TO kind",
        "CREATE INDEX ON casts (pid, mid); DROP INDEX casts_pid_idx; UPDATE actor SET tall = false",
        "BEGIN; TRUNCATE actor; DROP BLEND movie_page; ROLLBACK",
        "TRUNCATE actor; INSERT INTO actor VALUES (49, 'long ago', NULL); VACUUM",
    ] {
        let connection = database.connect();
        run(&connection, change).await;
        assert_eq!(
            plan(&connection, all).await.matches("blend=").count(),
            3,
            "{change}"
        );
        let before = agreed(&connection, all).await;
        drop(connection);
        database.close().await.unwrap();
        database = Database::open(directory.path()).unwrap();
        assert_eq!(answer(&database.connect(), all).await, before, "{change}");
        assert!(database.check().await.is_empty(), "{change}");
    }

    let connection = database.connect();
    let definition = rows(&connection, "SELECT definition FROM plait.blends").await;
    run(
        &connection,
        &format!(
            "DROP BLEND movie_page; DROP BLEND IF EXISTS movie_page; {}",
            definition[0]
        ),
    )
    .await;
    assert_eq!(
        rows(&connection, "SELECT definition FROM plait.blends").await,
        definition
    );
    for dropping in [
        "DROP TABLE movie",
        "DROP TABLE kind CASCADE",
        "ALTER TABLE casts DROP COLUMN mid CASCADE",
    ] {
        run(&connection, &format!("BEGIN; {dropping}")).await;
        assert_eq!(
            number(&connection, "SELECT count(*) FROM plait.blends").await,
            0
        );
        run(&connection, "ROLLBACK").await;
    }
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_meet_at_the_join_key_whether_or_not_it_has_a_row() {
    let role = "INSERT INTO casts VALUES (500, 900, 'lead')";
    let of_500 = CAST_OF_7.replace('7', "500");
    for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        for (setup, actor) in [
            ("SELECT 1", "INSERT INTO actor VALUES (900, 'new')"),
            (
                "INSERT INTO actor VALUES (900, 'old')",
                "UPDATE actor SET name = 'new' WHERE id = 900",
            ),
        ] {
            for (first, second) in [(role, actor), (actor, role)] {
                let database = Database::open_in_memory().unwrap();
                run(
                    &database.connect(),
                    &format!("{FILMS}; {MOVIE_PAGE}; {setup}"),
                )
                .await;
                let tag = if second.starts_with("INSERT") {
                    "INSERT 0 1"
                } else {
                    "UPDATE 1"
                };
                Turns::play(
                    &database,
                    &format!(
                        "
                    1: BEGIN ISOLATION LEVEL {level}
                    2: BEGIN ISOLATION LEVEL {level}
                    1: {first}
                    2: {second} => ~{tag}
                    1: COMMIT
                    2: COMMIT
                    0: {of_500} => [lead|new]"
                    ),
                )
                .await;
                assert!(database.check().await.is_empty());
            }
        }
    }
}

const CITY_OF_1: &str = "SELECT city.name FROM casts JOIN actor ON actor.id = pid JOIN city ON city.id = actor.city WHERE mid = 1";

async fn movie_with_a_city() -> Database {
    let database = Database::open_in_memory().unwrap();
    run(&database.connect(), "CREATE TABLE movie (id int PRIMARY KEY); CREATE TABLE casts (mid int, pid int);
        CREATE TABLE actor (id int PRIMARY KEY, city int); CREATE TABLE city (id int PRIMARY KEY, name text);
        INSERT INTO movie VALUES (1); INSERT INTO casts VALUES (1, 1); INSERT INTO city VALUES (1, 'old');
        INSERT INTO actor SELECT i, 1 FROM generate_series(1, 100) s (i);
        CREATE BLEND b ON movie PATH (JOIN casts ON mid = movie.id JOIN actor ON actor.id = pid JOIN city ON city.id = actor.city)").await;
    database
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_finds_a_group_that_is_taking_another_way_to_it() {
    let database = movie_with_a_city().await;
    let (mover, renamer) = (database.connect(), std::sync::Arc::new(database.connect()));
    for round in 0..100 {
        run(&mover, &format!("BEGIN; INSERT INTO actor VALUES ({0}, 1); UPDATE casts SET pid = {0} WHERE pid = {1}", 1001 + round, if round == 0 { 1 } else { 1000 + round })).await;
        let (renamer, sql) = (
            renamer.clone(),
            format!("UPDATE city SET name = '{round}' WHERE id = 1"),
        );
        let renaming = tokio::spawn(async move { run(&renamer, &sql).await });
        std::thread::sleep(std::time::Duration::from_micros(round % 20 * 100));
        run(&mover, "COMMIT").await;
        renaming.await.unwrap();
        assert_eq!(rows(&mover, CITY_OF_1).await, [round.to_string()]);
    }

    let database = movie_with_a_city().await;
    Turns::play(&database, &format!("
        1: BEGIN ISOLATION LEVEL READ COMMITTED
        2: BEGIN ISOLATION LEVEL READ COMMITTED
        1: INSERT INTO casts VALUES (1, 2)
        2: WITH moved AS (UPDATE actor SET city = 2 WHERE id = 1) UPDATE city SET name = 'new' WHERE id = 1 => ~UPDATE 1
        1: COMMIT
        2: COMMIT
        0: {CITY_OF_1} => [new]")).await;
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_keep_their_isolation() {
    let database = Database::open_in_memory().unwrap();
    run(
        &database.connect(),
        &format!(
            "{FILMS}; {MOVIE_PAGE} WITH (max_copies = 4); INSERT INTO actor VALUES (900, 'old')"
        ),
    )
    .await;
    let of_500 = CAST_OF_7.replace('7', "500");
    Turns::play(
        &database,
        &format!(
            "
        1: BEGIN ISOLATION LEVEL REPEATABLE READ
        1: {of_500} => []
        0: UPDATE actor SET name = 'new' WHERE id = 900
        1: INSERT INTO casts VALUES (500, 900, 'lead')
        1: {of_500} => [lead|old]
        1: COMMIT
        1: BEGIN
        1: {of_500} => [lead|new]
        2: INSERT INTO casts VALUES (500, 901, 'phantom') => ~INSERT 0 1
        3: INSERT INTO casts SELECT i, 900, 'star' FROM generate_series(600, 610) s (i)
        3: UPDATE actor SET name = 'famous' WHERE id = 900 => ~UPDATE 1
        1: {of_500} => [lead|new]
        1: COMMIT
        0: {of_500} => [lead|famous]"
        ),
    )
    .await;
}
