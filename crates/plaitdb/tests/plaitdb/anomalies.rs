//! The scenarios of Martin Kleppmann's Hermitage suite, at each isolation level.
//!
//! Below SERIALIZABLE the answers are PostgreSQL's, but for one: there a READ COMMITTED statement
//! that has waited rechecks only the rows that it had found, where Plait runs it again. At
//! SERIALIZABLE, the committed transactions must answer as they do when run one after another.

use plaitdb::Database;

use crate::support::run;
use crate::turns::{Turns, answer};
use crate::workers::fresh_database;

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
const ALL: &str = "SELECT * FROM cells";
const THIRDS: &str = "SELECT * FROM cells WHERE v % 3 = 0";
const ONE: &str = "SELECT * FROM cells WHERE k = 1";
const TWO: &str = "SELECT * FROM cells WHERE k = 2";
const BOTH: &str = "SELECT * FROM cells WHERE k IN (1, 2)";

/// Who takes the step, its SQL, and its answer at READ COMMITTED and at REPEATABLE READ.
type Step = (usize, &'static str, &'static str, &'static str);

macro_rules! set {
    ($key:literal, $value:literal) => {
        concat!("UPDATE cells SET v = ", $value, " WHERE k = ", $key)
    };
}

const fn both(who: usize, sql: &'static str, answer: &'static str) -> Step {
    (who, sql, answer, answer)
}

const fn commit(who: usize) -> Step {
    both(who, "COMMIT", "COMMIT")
}

const SCENARIOS: [(&str, &[Step]); 14] = [
    (
        "G0",
        &[
            both(1, set!(1, 11), "UPDATE 1"),
            (2, set!(1, 12), "~UPDATE 1", "~40001"),
            both(1, set!(2, 21), "UPDATE 1"),
            commit(1),
            (2, set!(2, 22), "UPDATE 1", "25P02"),
            (2, "COMMIT", "COMMIT", "ROLLBACK"),
            (3, ALL, "[1|12 2|22]", "[1|11 2|21]"),
            commit(3),
        ],
    ),
    (
        "G1a",
        &[
            both(1, set!(1, 101), "UPDATE 1"),
            both(2, ALL, "[1|10 2|20]"),
            both(1, "ABORT", "ROLLBACK"),
            both(2, ALL, "[1|10 2|20]"),
            commit(2),
        ],
    ),
    (
        "G1b",
        &[
            both(1, set!(1, 101), "UPDATE 1"),
            both(2, ALL, "[1|10 2|20]"),
            both(1, set!(1, 11), "UPDATE 1"),
            commit(1),
            (2, ALL, "[1|11 2|20]", "[1|10 2|20]"),
            commit(2),
        ],
    ),
    (
        "G1c",
        &[
            both(1, set!(1, 11), "UPDATE 1"),
            both(2, set!(2, 22), "UPDATE 1"),
            both(1, TWO, "[2|20]"),
            both(2, ONE, "[1|10]"),
            commit(1),
            commit(2),
        ],
    ),
    (
        "OTV",
        &[
            both(1, set!(1, 11), "UPDATE 1"),
            both(1, set!(2, 19), "UPDATE 1"),
            (2, set!(1, 12), "~UPDATE 1", "~40001"),
            commit(1),
            both(3, ONE, "[1|11]"),
            (2, set!(2, 18), "UPDATE 1", "25P02"),
            both(3, TWO, "[2|19]"),
            (2, "COMMIT", "COMMIT", "ROLLBACK"),
            (3, TWO, "[2|18]", "[2|19]"),
            (3, ONE, "[1|12]", "[1|11]"),
            commit(3),
        ],
    ),
    (
        "PMP",
        &[
            both(1, "SELECT * FROM cells WHERE v = 30", "[]"),
            both(2, "INSERT INTO cells VALUES (3, 30)", "INSERT 0 1"),
            commit(2),
            (1, THIRDS, "[3|30]", "[]"),
            commit(1),
        ],
    ),
    (
        "PMP on writing",
        &[
            both(1, "UPDATE cells SET v = v + 10", "UPDATE 2"),
            (2, "DELETE FROM cells WHERE v = 20", "~DELETE 1", "~40001"),
            commit(1),
            (2, "SELECT * FROM cells WHERE v = 20", "[]", "25P02"),
            (2, "COMMIT", "COMMIT", "ROLLBACK"),
        ],
    ),
    (
        "P4",
        &[
            both(1, ONE, "[1|10]"),
            both(2, ONE, "[1|10]"),
            both(1, set!(1, 11), "UPDATE 1"),
            (2, set!(1, 11), "~UPDATE 1", "~40001"),
            commit(1),
            (2, "COMMIT", "COMMIT", "ROLLBACK"),
        ],
    ),
    (
        "G-single",
        &[
            both(1, ONE, "[1|10]"),
            both(2, ONE, "[1|10]"),
            both(2, TWO, "[2|20]"),
            both(2, set!(1, 12), "UPDATE 1"),
            both(2, set!(2, 18), "UPDATE 1"),
            commit(2),
            (1, TWO, "[2|18]", "[2|20]"),
            commit(1),
        ],
    ),
    (
        "G-single on predicates",
        &[
            both(1, "SELECT * FROM cells WHERE v % 5 = 0", "[1|10 2|20]"),
            both(2, "UPDATE cells SET v = 12 WHERE v = 10", "UPDATE 1"),
            commit(2),
            (1, THIRDS, "[1|12]", "[]"),
            commit(1),
        ],
    ),
    (
        "G-single on writing",
        &[
            both(1, ONE, "[1|10]"),
            both(2, ALL, "[1|10 2|20]"),
            both(2, set!(1, 12), "UPDATE 1"),
            both(2, set!(2, 18), "UPDATE 1"),
            commit(2),
            (1, "DELETE FROM cells WHERE v = 20", "DELETE 0", "40001"),
            (1, "COMMIT", "COMMIT", "ROLLBACK"),
        ],
    ),
    (
        "G2-item",
        &[
            both(1, BOTH, "[1|10 2|20]"),
            both(2, BOTH, "[1|10 2|20]"),
            both(1, set!(1, 11), "UPDATE 1"),
            both(2, set!(2, 21), "UPDATE 1"),
            commit(1),
            commit(2),
        ],
    ),
    (
        "G2",
        &[
            both(1, THIRDS, "[]"),
            both(2, THIRDS, "[]"),
            both(1, "INSERT INTO cells VALUES (3, 30)", "INSERT 0 1"),
            both(2, "INSERT INTO cells VALUES (4, 42)", "INSERT 0 1"),
            commit(1),
            commit(2),
            both(3, THIRDS, "[3|30 4|42]"),
            commit(3),
        ],
    ),
    (
        "G2 with two edges",
        &[
            both(1, ALL, "[1|10 2|20]"),
            both(2, "UPDATE cells SET v = v + 5 WHERE k = 2", "UPDATE 1"),
            commit(2),
            both(3, ALL, "[1|10 2|25]"),
            commit(3),
            both(1, set!(1, 0), "UPDATE 1"),
            commit(1),
        ],
    ),
];

/// What is done to the table, and to each connection, before a scenario. It must change no answer.
const VARIANTS: [(&str, &str); 4] = [
    ("", "RESET ALL"),
    ("CREATE INDEX ON cells (v); VACUUM", "RESET ALL"),
    ("CREATE INDEX ON cells (v)", "SET plait.short_path = off"),
    ("VACUUM", "SET plait.index_scans = off"),
];

async fn new_database(preparation: &str) -> Database {
    let database = fresh_database();
    run(&database.connect(), &format!("CREATE TABLE cells (k integer PRIMARY KEY, v integer); INSERT INTO cells VALUES (1, 10), (2, 20); {preparation}")).await;
    database
}

async fn play(database: &Database, setting: &str, level: &str, steps: &[Step]) -> Turns {
    let mut turns = Turns::new(database);
    for who in 1..=3 {
        turns.take(who, setting).await;
        turns.take(who, "BEGIN").await;
        turns
            .take(who, &format!("SET TRANSACTION ISOLATION LEVEL {level}"))
            .await;
    }
    (turns.turns, turns.finished) = Default::default();
    for (who, sql, ..) in steps {
        turns.take(*who, sql).await;
    }
    turns.finish().await;
    turns
}

#[tokio::test(flavor = "multi_thread")]
async fn the_weaker_levels_allow_just_their_anomalies() {
    for (name, steps) in SCENARIOS {
        for (preparation, setting) in VARIANTS {
            for (position, level) in LEVELS[..2].iter().enumerate() {
                let turns = play(&new_database(preparation).await, setting, level, steps).await;
                let found: Vec<_> = turns.turns.iter().map(|turn| turn.shown()).collect();
                let expected: Vec<_> = steps
                    .iter()
                    .map(|step| [step.2, step.3][position])
                    .collect();
                assert_eq!(found, expected, "{name}, {level}, {preparation}, {setting}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn serializable_allows_no_anomaly() {
    for (name, steps) in SCENARIOS {
        for (preparation, setting) in VARIANTS {
            let database = new_database(preparation).await;
            let Turns {
                turns, finished, ..
            } = play(&database, setting, LEVELS[2], steps).await;
            let context = format!("{name}, {preparation}, {setting}: {turns:#?}");
            assert_eq!(finished.len(), steps.len(), "{context}");
            let commits = finished
                .iter()
                .map(|turn| &turns[*turn])
                .filter(|turn| turn.answer.as_deref() == Some("COMMIT"));
            let committed: Vec<usize> = commits.map(|turn| turn.who).collect();
            assert!(!committed.is_empty(), "{context}");

            let serial = new_database("").await.connect();
            for turn in committed
                .iter()
                .flat_map(|who| turns.iter().filter(move |turn| turn.who == *who))
            {
                assert_eq!(
                    Some(answer(&serial, &turn.sql).await),
                    turn.answer,
                    "{context}"
                );
            }
            assert_eq!(
                answer(&database.connect(), ALL).await,
                answer(&serial, ALL).await,
                "{context}"
            );
        }
    }
}
