//! The same queries on attached servers, against one that has all the rows.

use plaitdb::OpenOptions;

use super::generator::Generator;
use super::{QUERIES, Subject, TIMEOUT, comparable, shown};
use crate::federation::{Spread, scatter};
use crate::postgres::{Postgres, answer};
use crate::support::{run, seeds};
use crate::workers::fresh_database_with;

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_on_attached_servers_agree_with_pushdown_on_and_off() {
    let (server, mut failures) = (Postgres::start(), Vec::new());
    for seed in seeds(4) {
        let ((generator, script), whole) = (Generator::new(seed), format!("seed{seed}"));
        let loader = server.connect(&whole).await;
        for sql in &script {
            loader.batch_execute(sql).await.unwrap();
        }
        let names = answer(
            &loader,
            "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1",
        )
        .await
        .unwrap()
        .0;
        drop(loader);
        let spreads = [
            Spread::Randomly,
            Spread::By("a"),
            Spread::Replicated,
            Spread::By("id"),
            Spread::By("a"),
        ];
        let tables: Vec<_> = names
            .iter()
            .map(String::as_str)
            .zip(spreads.into_iter().cycle().skip(seed as usize))
            .collect();
        let attach = scatter(&server, &whole, [2, 1, 3][seed as usize % 3], &tables).await;

        let (oracle, database) = (
            server.connect_to(&whole).await,
            fresh_database_with(OpenOptions::new().threads(2)),
        );
        oracle
            .batch_execute(&format!("SET jit = off; ANALYZE; {TIMEOUT}"))
            .await
            .unwrap();
        run(&database.connect(), &attach).await;
        let setup = "SET search_path = shop";
        let subjects = [
            Subject::new(&database, setup, &[]).await,
            Subject::new(&database, setup, &["plait.remote_pushdown"]).await,
        ];
        for _ in 0..QUERIES {
            let sql = generator.query();
            let expected = comparable(&answer(&oracle, &sql).await.unwrap().0);
            for subject in &subjects {
                let actual = subject.answer(&sql).await;
                if actual.as_ref() != Ok(&expected) {
                    failures.push(format!(
                        "seed {seed}, off {:?}:\n{sql};\n{}",
                        subject.rules_off,
                        shown(&expected, &actual)
                    ));
                }
            }
        }
    }
    failures.sort_by_key(String::len);
    assert!(
        failures.is_empty(),
        "{} differ:\n{}",
        failures.len(),
        failures[..failures.len().min(super::MISMATCHES_SHOWN)].join("\n\n")
    );
}
