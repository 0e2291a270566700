//! Checked arithmetic on random operands, against 256-bit integers.

use plaitdb::SqlState;
use plaitdb::datafusion::arrow::datatypes::i256;
use rand::prelude::*;

use crate::support::{lines, run};
use crate::workers::fresh_database;

fn decimal_text(unscaled: i256, scale: usize) -> String {
    let digits = format!(
        "{:0>width$}",
        unscaled.wrapping_abs().to_string(),
        width = scale + 1
    );
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    format!(
        "{}{whole}.{fraction}",
        if unscaled.is_negative() { "-" } else { "" }
    )
}

#[tokio::test]
async fn decimals_are_exact_or_refused() {
    let connection = fresh_database().connect();
    run(
        &connection,
        "CREATE TABLE pairs (a numeric(38,2), b numeric(38,5))",
    )
    .await;
    let number = i256::from_i128;
    let (mut exact, mut refused) = (0, 0);
    for seed in 0..60 {
        let random = &mut StdRng::seed_from_u64(seed);
        // Operands on both sides of the 64-bit fast path's edge.
        let [a, b] = [0; 2].map(|_| {
            let bits = *[3, 40, 63, 64, 100, 126].choose(random).unwrap();
            let magnitude = random.random_range(1..=1i128 << bits);
            number(if random.random() {
                magnitude
            } else {
                -magnitude
            })
        });
        let values = format!(
            "('{}', '{}'), (NULL, 0)",
            decimal_text(a, 2),
            decimal_text(b, 5)
        );
        run(
            &connection,
            &format!("INSERT OVERWRITE pairs VALUES {values}"),
        )
        .await;

        let aligned = a * number(1000);
        let doubled_quotient = a * number(2 * 10i128.pow(19)) / b;
        let quotient = (doubled_quotient + doubled_quotient.signum()) / number(2);
        for (operator, unscaled, scale) in [
            ("+", aligned + b, 5),
            ("-", aligned - b, 5),
            ("*", a * b, 7),
            ("%", aligned % b, 5),
            ("/", quotient, 16),
        ] {
            let found = connection
                .query(&format!("SELECT a {operator} b FROM pairs ORDER BY a"))
                .await;
            if unscaled.wrapping_abs() < number(10i128.pow(38)) {
                assert_eq!(
                    lines(&found.unwrap()),
                    [decimal_text(unscaled, scale), "NULL".into()],
                    "{values} {operator}"
                );
                exact += 1;
            } else {
                assert_eq!(
                    found.unwrap_err().sqlstate(),
                    SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
                    "{values} {operator}"
                );
                refused += 1;
            }
        }
    }
    assert!(
        exact > 100 && refused > 20,
        "{exact} exact, {refused} refused"
    );
}

/// With many groups DataFusion skips the first stage of an aggregate, or spills it.
#[tokio::test(flavor = "multi_thread")]
async fn totals_of_many_groups_survive_every_stage() {
    let options = plaitdb::OpenOptions::new()
        .threads(2)
        .buffer_pool_bytes(1 << 20)
        .memory_bytes(25 << 20);
    let connection = options.open(":memory:").unwrap().connect();
    let query = "SELECT count(*), sum(total), sum(mean)::bigint, count(total) FROM (
        SELECT sum(v) FILTER (WHERE v % 2 = 0) AS total, avg(nullif(v, 1)) AS mean FROM generate_series(1, 600000) AS series (v) GROUP BY v % 300000)";
    assert_eq!(
        lines(&connection.query(query).await.unwrap()),
        ["300000|90000300000|90000300000|150000"]
    );
}
