//! Which queries use a blend, and what they cost.

use plaitdb::{Database, OpenOptions};

use super::{CAST_OF_7, FILMS, MOVIE_PAGE, agreed, plan, short_statements};
use crate::support::{number, plain, rows, run, shared};
use crate::workers::start_cluster;

/// Each query, how many of its tables come from the blend, and whether it takes the short path.
const QUERIES: [(&str, usize, bool); 22] = [
    ("SELECT * FROM movie WHERE id = 7", 1, true),
    (CAST_OF_7, 2, true),
    (
        "SELECT * FROM actor, casts WHERE mid = 102 AND pid = id",
        2,
        true,
    ),
    (
        "SELECT * FROM movie m JOIN casts c ON c.mid = m.id JOIN actor a ON a.id = c.pid JOIN genre g ON g.mid = c.mid WHERE m.id = 9",
        4,
        true,
    ),
    (
        "SELECT title, role, name FROM actor a JOIN casts c ON a.id = pid JOIN movie m ON m.id = mid WHERE 9 = mid AND born > 1920",
        3,
        true,
    ),
    (
        "SELECT * FROM movie m LEFT JOIN genre g ON g.mid = m.id WHERE m.id = 95",
        2,
        true,
    ),
    (
        "SELECT role, name FROM casts LEFT JOIN actor ON id = pid AND born < 1950 WHERE mid = 5",
        2,
        true,
    ),
    (
        "SELECT role FROM actor RIGHT JOIN casts ON id = pid WHERE mid = 29 AND name IS NULL",
        2,
        true,
    ),
    (
        "SELECT role, genre FROM casts JOIN genre USING (mid) WHERE mid = 7 ORDER BY role DESC, genre LIMIT 3 OFFSET 1",
        2,
        true,
    ),
    (
        "SELECT 1 FROM (SELECT mid AS m, pid AS p FROM casts) c, actor WHERE m = 7 AND p = actor.id",
        2,
        true,
    ),
    (
        "SELECT a.role, b.role FROM casts a JOIN casts b ON a.mid = b.mid AND a.pid < b.pid WHERE a.mid = 7",
        2,
        true,
    ),
    (
        "SELECT title, genre FROM movie LEFT JOIN genre ON mid = id WHERE id IN (3, 4, 90, 1000)",
        2,
        true,
    ),
    (
        "SELECT name FROM casts JOIN actor ON id = pid WHERE mid IN (1, 2, 3, 5, 6, 7, 8, 9)",
        2,
        true,
    ),
    (
        "SELECT id, role FROM movie JOIN casts ON mid = id WHERE title = 'film 7'",
        2,
        true,
    ),
    (
        "SELECT count(*), min(name) FROM casts JOIN actor ON id = pid WHERE mid = 7",
        2,
        false,
    ),
    (
        "SELECT name FROM actor WHERE id IN (SELECT pid FROM casts WHERE mid = 7)",
        2,
        false,
    ),
    (
        "SELECT role FROM casts WHERE mid = 29 AND NOT EXISTS (SELECT 1 FROM actor WHERE id = pid)",
        2,
        false,
    ),
    (
        "SELECT title, name FROM movie m LEFT JOIN (casts JOIN actor a ON a.id = pid) ON mid = m.id WHERE m.id = 7",
        3,
        false,
    ),
    // These need rows from outside the group.
    (
        "SELECT name, role FROM actor LEFT JOIN casts ON pid = id AND mid = 7",
        1,
        false,
    ),
    (
        "SELECT name, role FROM actor FULL JOIN (SELECT * FROM casts WHERE mid = 7) c ON pid = id",
        1,
        false,
    ),
    (
        "SELECT name FROM casts JOIN actor ON born = pid + 1900 WHERE mid = 7",
        1,
        false,
    ),
    (
        "SELECT * FROM casts JOIN actor ON id = pid WHERE mid IS NULL OR mid > 100",
        0,
        false,
    ),
];

#[tokio::test(flavor = "multi_thread")]
async fn queries_use_the_blend_however_they_are_spelled() {
    let database = Database::open_in_memory().unwrap();
    let connection = database.connect();
    run(&connection, &format!("{FILMS}; {MOVIE_PAGE}")).await;
    for (sql, tables, is_short) in QUERIES {
        let shown = plan(&connection, sql).await;
        assert_eq!(
            shown.matches("blend=movie_page").count(),
            tables,
            "{sql}\n{shown}"
        );
        assert_ne!(agreed(&connection, sql).await, "[]", "{sql}");
        let before = short_statements(&connection).await;
        connection
            .prepare(sql)
            .await
            .unwrap()
            .query(&[])
            .await
            .unwrap();
        assert_eq!(
            short_statements(&connection).await - before,
            i64::from(is_short),
            "{sql}"
        );
    }
    let hits = "SELECT hits FROM plait.blends";
    let before = number(&connection, hits).await;
    assert_eq!(
        plain(&database.session_context(), CAST_OF_7)
            .await
            .unwrap()
            .len(),
        6
    );
    assert_eq!(number(&connection, hits).await, before + 2);

    run(&connection, "SET plait.blends = off").await;
    rows(&connection, QUERIES[0].0).await;
    assert!(!plan(&connection, CAST_OF_7).await.contains("blend="));
    assert_eq!(number(&connection, hits).await, before + 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_blends_the_tables_that_lie_together() {
    let database = start_cluster(3, OpenOptions::new().threads(2));
    let connection = database.connect();
    run(&connection, &format!("{FILMS}; {MOVIE_PAGE}")).await;
    for change in [
        "UPDATE actor SET name = upper(name); UPDATE casts SET mid = mid + 1 WHERE pid % 3 = 0",
        "TRUNCATE genre; INSERT INTO genre VALUES (7, 'new'); ALTER TABLE actor ADD COLUMN tall boolean DEFAULT true",
    ] {
        run(&connection, change).await;
        for (sql, ..) in QUERIES {
            agreed(&connection, sql).await;
        }
    }
    assert_eq!(
        plan(&connection, CAST_OF_7)
            .await
            .matches("blend=movie_page")
            .count(),
        2
    );
    assert!(number(&connection, "SELECT hits FROM plait.blends").await > 20);
    assert!(database.check().await.is_empty());
    let error = connection
        .execute("CREATE BLEND actor_page ON actor PATH (JOIN casts ON pid = id)")
        .await
        .unwrap_err();
    assert!(
        error
            .message()
            .contains("\"casts\" is neither replicated nor distributed by"),
        "{error}"
    );
    run(&connection, "DROP TABLE movie").await;
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_a_cold_database_takes_few_reads() {
    let directory = tempfile::tempdir().unwrap();
    let database = Database::open(directory.path()).unwrap();
    let more = "
        INSERT INTO movie SELECT i, 'film ' || i, 0 FROM generate_series(1000, 4000) s (i);
        INSERT INTO actor SELECT i, 'actor ' || i, 0 FROM generate_series(1000, 21000) s (i);
        INSERT INTO casts SELECT 1000 + i % 3000, 1000 + i * 7919 % 20000, 'role' FROM generate_series(1, 24000) s (i)";
    // The last load is large enough to build the blend again, and the others change it in place.
    run(
        &database.connect(),
        &format!("{FILMS}; {MOVIE_PAGE}; {more}"),
    )
    .await;
    database.close().await.unwrap();

    let connection = Database::open(directory.path()).unwrap().connect();
    let reads =
        "SELECT sum(value) FROM plait.counters WHERE name IN ('pages_read', 'segment_bytes_read')";
    let page = async |movie: i64| {
        let of_movie = rows(
            &connection,
            &format!("SELECT * FROM movie WHERE id = {movie}"),
        )
        .await;
        [
            of_movie.len(),
            rows(&connection, &CAST_OF_7.replace('7', &movie.to_string()))
                .await
                .len(),
        ]
    };
    page(1).await;
    let before = number(&connection, reads).await;
    for movie in (1000..4000).step_by(100) {
        assert_eq!(page(movie).await, [1, 8]);
    }
    let read = number(&connection, reads).await - before;
    assert!((30..=45).contains(&read), "{read}");
}

#[tokio::test(flavor = "multi_thread")]
async fn large_groups_and_much_copied_rows_are_suppressed() {
    let database = Database::open_in_memory().unwrap();
    let connection = database.connect();
    let studios = "CREATE TABLE studio AS SELECT i AS id, 'studio ' || i AS name FROM generate_series(0, 0) s (i)";
    let options = "PATH (JOIN studio ON studio.id = movie.studio) WITH (max_group_rows = 30, max_copies = 10)";
    run(
        &connection,
        &format!("{FILMS}; {studios}; {MOVIE_PAGE} {options}"),
    )
    .await;
    let suppressed = "SELECT suppressed_groups, suppressed_keys FROM plait.blends";
    assert_eq!(rows(&connection, suppressed).await, ["0|1"]);
    agreed(
        &connection,
        "SELECT title, name FROM movie JOIN studio ON studio.id = studio WHERE movie.id = 7",
    )
    .await;

    run(
        &connection,
        "INSERT INTO casts SELECT i, 5, 'star' FROM generate_series(1, 100) s (i)",
    )
    .await;
    let written = "SELECT value FROM plait.counters WHERE name = 'log_bytes_written'";
    let before = number(&connection, written).await;
    run(
        &connection,
        "UPDATE actor SET name = repeat('long name ', 20) WHERE id = 5",
    )
    .await;
    assert!(number(&connection, written).await - before < 5000);
    assert!(
        agreed(&connection, CAST_OF_7)
            .await
            .contains("star|long name")
    );

    run(
        &connection,
        "INSERT INTO casts SELECT 7, i, 'extra' FROM generate_series(100, 120) s (i)",
    )
    .await;
    assert_eq!(rows(&connection, suppressed).await, ["1|2"]);
    assert_eq!(
        agreed(&connection, CAST_OF_7)
            .await
            .matches("extra")
            .count(),
        21
    );
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_suggested_blend_serves_the_joins_that_ran() {
    let connection = Database::open_in_memory().unwrap().connect();
    run(&connection, FILMS).await;
    assert_eq!(rows(&connection, "SUGGEST BLENDS").await, [""; 0]);
    let queries = [
        QUERIES[3].0,
        QUERIES[5].0,
        "SELECT title FROM actor a JOIN casts ON pid = a.id JOIN movie m ON m.id = mid WHERE a.id = 7",
    ];
    for sql in queries {
        rows(&connection, sql).await;
    }
    let suggested = rows(&connection, "SUGGEST BLENDS").await;
    let [movie, actor] = [0, 1].map(|line| suggested[line].split('|').collect::<Vec<_>>());
    assert_eq!((suggested.len(), movie[2], actor[2]), (2, "2", "1"));
    assert_eq!(
        actor[0],
        "CREATE BLEND actor_page ON actor (id) PATH (JOIN casts ON casts.pid = actor.id JOIN movie ON movie.id = casts.mid)"
    );
    run(&connection, &format!("{}; {}", movie[0], actor[0])).await;
    for sql in queries {
        assert!(!plan(&connection, sql).await.contains("PlaitScan"), "{sql}");
    }
    let bytes = number(
        &connection,
        "SELECT bytes FROM plait.blends WHERE blend_name = 'movie_page'",
    )
    .await;
    assert!(
        (bytes / 3..bytes * 2).contains(&movie[1].parse().unwrap()),
        "{bytes} and {}",
        movie[1]
    );
    assert_eq!(rows(&connection, "SUGGEST BLENDS").await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn chinook_is_blended_along_its_foreign_keys() {
    let Some(script) = shared("data/chinook/Chinook_PostgreSql.sql") else {
        return;
    };
    let (script, database) = (
        std::fs::read_to_string(script).unwrap(),
        Database::open_in_memory().unwrap(),
    );
    let connection = database.connect();
    run(&connection, &script[script.find("CREATE TABLE").unwrap()..]).await;
    run(&connection, "
        CREATE BLEND album_page ON album; CREATE BLEND invoice_page ON invoice; CREATE BLEND employee_page ON employee;
        UPDATE track SET name = upper(name), album_id = album_id % 300 + 1 WHERE track_id % 5 = 0; UPDATE genre SET name = name || '!'").await;
    for (blend, tables, sql) in [
        (
            "album_page",
            4,
            "SELECT a.title, r.name, t.name, g.name FROM album a JOIN artist r USING (artist_id) JOIN track t USING (album_id) LEFT JOIN genre g USING (genre_id) WHERE a.album_id = 12",
        ),
        (
            "invoice_page",
            3,
            "SELECT total, name FROM invoice JOIN invoice_line USING (invoice_id) JOIN track USING (track_id) WHERE invoice_id = 5",
        ),
        (
            "employee_page",
            3,
            "SELECT boss.title, report.title FROM employee e JOIN employee boss ON boss.employee_id = e.reports_to JOIN employee report ON report.reports_to = e.employee_id WHERE e.employee_id = 2",
        ),
    ] {
        assert_eq!(
            plan(&connection, sql).await.matches(blend).count(),
            tables,
            "{sql}"
        );
        assert_ne!(agreed(&connection, sql).await, "[]");
    }
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_imdb_sample_is_blended_to_a_movies_actors_other_movies() {
    let Some(directory) = shared("data/imdb-small/sample-0.001") else {
        return;
    };
    let database = Database::open_in_memory().unwrap();
    let connection = database.connect();
    run(&connection, "
        CREATE TABLE movie (id integer PRIMARY KEY, name text, year integer);
        CREATE TABLE actor (id integer PRIMARY KEY, fname text, lname text, gender text);
        CREATE TABLE casts (pid integer, mid integer, role text);
        CREATE BLEND deep ON movie PATH (JOIN casts ON casts.mid = movie.id JOIN actor (lname) ON actor.id = casts.pid
            JOIN casts ON casts.pid = actor.id JOIN movie ON movie.id = casts.mid)").await;
    for table in ["Casts", "Movie", "Actor"] {
        run(
            &connection,
            &format!(
                "COPY {table} FROM '{}/{table}.txt' (FORMAT csv, DELIMITER '|', QUOTE '~')",
                directory.display()
            ),
        )
        .await;
    }
    let busiest = "SELECT a.mid FROM casts a JOIN casts b ON a.pid = b.pid AND a.mid <> b.mid GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT 3";
    for movie in rows(&connection, busiest).await {
        let sql = format!(
            "SELECT lname, m.name FROM casts c JOIN actor a ON a.id = c.pid JOIN casts o ON o.pid = c.pid JOIN movie m ON m.id = o.mid WHERE c.mid = {movie} AND o.mid <> c.mid"
        );
        assert_eq!(
            plan(&connection, &sql).await.matches("blend=deep").count(),
            4
        );
        assert_ne!(agreed(&connection, &sql).await, "[]");
        assert_eq!(
            plan(&connection, &sql.replace("lname", "fname"))
                .await
                .matches("blend=deep")
                .count(),
            1
        );
    }
    assert!(database.check().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_of_composite_keys_uses_the_blend() {
    let connection = Database::open_in_memory().unwrap().connect();
    run(&connection, "CREATE TABLE o (a int, b text, PRIMARY KEY (a, b)); CREATE TABLE l (a int, b text, n int);
        INSERT INTO o SELECT i / 2, 'b' || i % 2 FROM generate_series(-4, 995) s (i) WHERE i <> -1 AND i <> -3;
        INSERT INTO l SELECT a, b, n FROM o, generate_series(1, 2) s (n);
        CREATE BLEND ob ON o PATH (JOIN l USING (a, b))").await;
    for (filter, expected) in [
        ("(a, b) = (1, 'b1')", "[1|b1]"),
        ("(a, b) IN ((1, 'b1'), (-2, 'b0'))", "[-2|b0 1|b1]"),
        ("a = 1 AND b = 'b1' OR b = 'b0' AND a = 9", "[1|b1 9|b0]"),
    ] {
        let sql = format!("SELECT a, b FROM o JOIN l USING (a, b) WHERE n = 2 AND ({filter})");
        assert_eq!(agreed(&connection, &sql).await, expected);
        assert_eq!(
            plan(&connection, &sql)
                .await
                .matches("PlaitBlendScan")
                .count(),
            2,
            "{sql}"
        );
    }
}
