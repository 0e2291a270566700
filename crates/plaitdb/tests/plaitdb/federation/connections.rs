//! Snapshots, logins, TLS, cancelling and lost servers.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use plaitdb::{Database, Outcome};
use tokio_postgres::Client;

use super::{assert_fails, attached, failure, url};
use crate::postgres::{Postgres, answer};
use crate::support::{number, rows, run};

const SLEEPER: &str = "CREATE VIEW sleeper AS SELECT 1 AS x FROM pg_sleep(600)";

/// Waits until that many of Plait's connections meet the condition.
async fn await_backends(client: &Client, condition: &str, count: usize) {
    let sql = format!(
        "SELECT pid FROM pg_stat_activity WHERE application_name = 'plait' AND {condition}"
    );
    let deadline = Instant::now() + Duration::from_secs(30);
    while answer(client, &sql).await.unwrap().0.len() != count {
        assert!(Instant::now() < deadline, "never {count} with {condition}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn all_scans_of_a_query_share_a_snapshot() {
    let script = "CREATE TABLE a AS SELECT 100 AS x; CREATE TABLE b AS SELECT 0 AS x;
        CREATE VIEW gated AS SELECT x FROM a, pg_advisory_xact_lock_shared(1)";
    let (_server, client, connection) = attached(script).await;
    run(&connection, "SET plait.remote_pushdown = off").await;
    client
        .batch_execute("SELECT pg_advisory_lock(1)")
        .await
        .unwrap();
    // The scan of `b` starts only when the subquery has ended.
    let query = rows(&connection, "SELECT x + (SELECT x FROM gated) FROM b");
    let transfer = async {
        await_backends(&client, "wait_event = 'advisory'", 1).await;
        client
            .batch_execute("UPDATE a SET x = x - 30; UPDATE b SET x = x + 30")
            .await
            .unwrap();
        client
            .batch_execute("SELECT pg_advisory_unlock(1)")
            .await
            .unwrap();
    };
    assert_eq!(tokio::join!(query, transfer).0, ["100"]);
    assert_eq!(number(&connection, "SELECT x FROM b").await, 30);
    await_backends(&client, "state <> 'idle'", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelling_ends_the_query_on_the_server() {
    let (_server, client, connection) = attached(&format!(
        "{SLEEPER}; CREATE VIEW endless AS SELECT generate_series(1, 2000000000) AS x"
    ))
    .await;
    let cancel = async {
        await_backends(&client, "wait_event = 'PgSleep'", 1).await;
        connection.monitor().cancel();
    };
    tokio::join!(
        assert_fails(&connection, "SELECT * FROM sleeper", &["57014"]),
        cancel
    );
    await_backends(&client, "state <> 'idle'", 0).await;

    let Ok(Outcome::Rows(mut abandoned)) = connection.run("SELECT * FROM endless").await else {
        panic!()
    };
    assert!(abandoned.next_batch().await.unwrap().is_some());
    drop(abandoned);
    await_backends(&client, "state <> 'idle'", 0).await;
    assert_eq!(
        rows(&connection, "SELECT * FROM endless LIMIT 2").await,
        ["1", "2"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_server_fails_the_query_by_name() {
    let script = format!(
        "{SLEEPER}; CREATE TABLE t AS SELECT generate_series(1, 50000) AS x; CREATE VIEW stalling AS SELECT x FROM t UNION ALL SELECT x FROM sleeper"
    );
    let (server, client, connection) = attached(&script).await;
    let name = server.name_of("one");
    let crash = async {
        await_backends(&client, "wait_event = 'PgSleep'", 1).await;
        server.crash();
    };
    let parts = ["08006", &name];
    tokio::join!(
        assert_fails(
            &connection,
            "CREATE TABLE copied AS SELECT * FROM stalling",
            &parts
        ),
        crash
    );
    assert_fails(&connection, "SELECT * FROM copied", &["42P01"]).await;
    assert_fails(
        &connection,
        "SELECT count(*) FROM t",
        &["could not connect", &name],
    )
    .await;
    server.resume();
    assert_eq!(number(&connection, "SELECT count(*) FROM t").await, 50000);
    // The pool's connections are dead now, which no query should notice.
    server.crash();
    server.resume();
    assert_eq!(number(&connection, "SELECT count(*) FROM t").await, 50000);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scans_of_a_statement_take_turns() {
    let script = "CREATE VIEW slow AS SELECT 1 AS x FROM pg_sleep(0.05); CREATE USER reader CONNECTION LIMIT 20; GRANT SELECT ON slow TO reader";
    let (server, _client, connection) = attached(script).await;
    run(
        &connection,
        &format!(
            "ATTACH POSTGRES 'postgresql://reader@{}' AS limited",
            server.name_of("one")
        ),
    )
    .await;
    let scans =
        Vec::from_iter((0..30).map(|part| format!("SELECT x FROM limited.slow WHERE x > -{part}")));
    assert_eq!(
        rows(&connection, &scans.join(" UNION ALL ")).await.len(),
        30
    );
}

fn has_bytes(directory: &Path, wanted: &[u8]) -> bool {
    directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .any(|path| match path.is_dir() {
            true => has_bytes(&path, wanted),
            false => std::fs::read(path)
                .is_ok_and(|bytes| memchr::memmem::find(&bytes, wanted).is_some()),
        })
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_logs_in_with_a_password_that_is_never_stored() {
    let (server, directory) = (Postgres::start(), tempfile::tempdir().unwrap());
    let script = "CREATE TABLE t AS SELECT 1 AS x; CREATE TABLE private (x int); CREATE USER reader PASSWORD 'open:sesame';
        GRANT SELECT ON t TO reader; REVOKE TEMP, CREATE ON DATABASE one FROM PUBLIC";
    server
        .connect("one")
        .await
        .batch_execute(script)
        .await
        .unwrap();
    server.crash();
    server.put_file("pg_hba.conf", "host all all 127.0.0.1/32 scram-sha-256");
    server.resume();

    let (files, passwords, name) = (
        directory.path().join("database"),
        directory.path().join("passwords"),
        server.name_of("one"),
    );
    let connection = Database::open(&files).unwrap().connect();
    for url in [
        format!("postgresql://reader:sesame@{name}"),
        format!("postgresql://reader@{name}?password=sesame"),
    ] {
        let error = failure(&connection, &format!("ATTACH POSTGRES '{url}' AS shop")).await;
        assert!(
            error.to_string().contains("password") && !format!("{error:?}").contains("sesame"),
            "{error}"
        );
    }
    let attach = format!(
        "ATTACH POSTGRES 'postgresql://reader@{name}?passfile={}' AS shop",
        passwords.display()
    );
    assert_fails(&connection, &attach, &["cannot be read"]).await;
    for (line, mode, cause) in [
        ("*:*:*:reader:wrong", 0o600, "28P01"),
        ("*:*:two:reader:open\\:sesame", 0o600, "no line"),
        ("*:*:one:reader:open\\:sesame", 0o644, "chmod 600"),
    ] {
        std::fs::write(&passwords, line).unwrap();
        std::fs::set_permissions(&passwords, PermissionsExt::from_mode(mode)).unwrap();
        assert_fails(&connection, &attach, &[cause]).await;
    }
    std::fs::set_permissions(&passwords, PermissionsExt::from_mode(0o600)).unwrap();
    run(&connection, &attach).await;
    assert_eq!(rows(&connection, "SELECT x FROM shop.t").await, ["1"]);
    assert_fails(&connection, "SELECT x FROM shop.private", &["42501", &name]).await;
    drop(connection);
    assert!(has_bytes(&files, name.as_bytes()) && !has_bytes(&files, b"sesame"));
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_follows_sslmode() {
    let (server, directory) = (Postgres::start(), tempfile::tempdir().unwrap());
    let script = "CREATE VIEW own AS SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    server
        .connect("one")
        .await
        .batch_execute(script)
        .await
        .unwrap();
    let attempt = async |options: &str| {
        let connection = Database::open_in_memory().unwrap().connect();
        match connection
            .execute(&format!(
                "ATTACH POSTGRES '{}?sslmode={options}' AS shop",
                url(&server, "one")
            ))
            .await
        {
            Ok(_) => format!(
                "ssl={}",
                rows(&connection, "SELECT ssl FROM shop.own").await[0]
            ),
            Err(error) => error.to_string(),
        }
    };
    assert_eq!(attempt("prefer").await, "ssl=f");
    assert!(attempt("require").await.contains("does not offer"));

    let [own, other] = [("own", "IP:127.0.0.1"), ("other", "DNS:other.invalid")].map(|(name, subject)| {
        let request = format!("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -addext subjectAltName={subject} -out {name}.crt -keyout {name}.key");
        assert!(Command::new("openssl").args(request.split(' ')).current_dir(&directory).output().unwrap().status.success());
        directory.path().join(format!("{name}.crt"))
    });
    let trusting = |mode: &str, root: &Path| format!("{mode}&sslrootcert={}", root.display());
    let rounds = [
        (
            &own,
            vec![
                ("disable".to_owned(), "ssl=f"),
                ("allow".to_owned(), "ssl=f"),
                ("prefer".to_owned(), "ssl=t"),
                ("require".to_owned(), "ssl=t"),
                (trusting("verify-full", &own), "ssl=t"),
                (trusting("verify-ca", &other), "certificate"),
                (trusting("require", &other), "certificate"),
            ],
        ),
        (
            &other,
            vec![
                (trusting("verify-ca", &other), "ssl=t"),
                (trusting("verify-full", &other), "not valid for name"),
            ],
        ),
    ];
    for (certificate, cases) in rounds {
        server.crash();
        server.put_file("server.crt", std::fs::read(certificate).unwrap());
        server.put_file(
            "server.key",
            std::fs::read(certificate.with_extension("key")).unwrap(),
        );
        server.put_file("postgresql.auto.conf", "ssl = on");
        server.resume();
        for (options, expected) in cases {
            let outcome = attempt(&options).await;
            assert!(outcome.contains(expected), "{options}: {outcome}");
        }
    }
}
