//! Killing the process, sharing its directory, and damaging its files.

use std::io::Write;

use crate::support::Sandbox;

#[test]
fn a_killed_process_loses_no_acknowledged_statement() {
    let sandbox = Sandbox::new();
    sandbox.rows("CREATE TABLE t (batch integer, n bigint, PRIMARY KEY (batch, n))");
    let size = |batch: usize| if batch % 7 == 3 { 9000 } else { 40 };
    let mut next = 0;
    for acknowledged_in_round in [2, 3, 9, 13, 20] {
        let mut running = sandbox.start(&["db", "--format", "csv", "--buffer-pool", "1MB"]);
        let mut input = running.process.stdin.take().unwrap();
        let feeder = std::thread::spawn(move || {
            (next..).try_for_each(|batch: usize| {
                let upkeep = ["", "CHECKPOINT;", "", "", "VACUUM;"][batch % 5];
                writeln!(input, "INSERT INTO t SELECT {batch}, * FROM generate_series(1, {}); SELECT {batch} AS done; {upkeep}", size(batch))
            })
        });
        for batch in next..next + acknowledged_in_round {
            assert_eq!(
                [running.line(), running.line()],
                ["done".to_owned(), batch.to_string()]
            );
        }
        std::thread::sleep(std::time::Duration::from_millis(
            acknowledged_in_round as u64,
        ));
        running.process.kill().unwrap();
        let acknowledged =
            next + acknowledged_in_round + running.finish().out.matches("done").count();
        feeder.join().unwrap().unwrap_err();

        let stored = sandbox.rows("SELECT batch, count(*) FROM t GROUP BY batch ORDER BY batch");
        assert!(
            [acknowledged, acknowledged + 1].contains(&stored.len()),
            "{acknowledged}: {stored:?}"
        );
        assert_eq!(
            stored,
            (0..stored.len())
                .map(|batch| format!("{batch},{}", size(batch)))
                .collect::<Vec<_>>()
        );
        assert_eq!(sandbox.run(&["check", "db"]).status, Some(0));
        next = stored.len();
    }
}

#[test]
fn a_second_process_is_told_who_has_the_database() {
    let sandbox = Sandbox::new();
    let mut owner = sandbox.start(&["db", "--format", "csv"]);
    owner.send("SELECT 1 AS up;");
    assert_eq!(owner.line(), "up");
    let second = sandbox.run(&["check", "db"]);
    assert!(
        second.status == Some(1)
            && second
                .err
                .contains(&format!("process {}", owner.process.id())),
        "{second:?}"
    );
    assert_eq!(owner.finish().status, Some(0));
    assert_eq!(sandbox.rows("SELECT 1"), ["1"]);
}

#[test]
fn a_limit_on_file_size_fails_the_statement_only() {
    let sandbox = Sandbox::new();
    sandbox.rows("CREATE TABLE t (hash text); INSERT INTO t VALUES ('kept')");
    let load = "INSERT INTO t SELECT md5(v::text) FROM generate_series(1, 200000) AS series (v)";
    let mut limited = std::process::Command::new("sh");
    limited.args([
        "-c",
        r#"ulimit -f 2048; exec "$0" db -c "$1""#,
        env!("CARGO_BIN_EXE_plait"),
        load,
    ]);
    let output = limited.current_dir(sandbox.0.path()).output().unwrap();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stderr).contains("53100"),
        "{output:?}"
    );
    assert_eq!(sandbox.rows("SELECT * FROM t"), ["kept"]);
}

#[test]
fn what_is_not_a_database_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.txt", "mine");
    for arguments in [
        &[".", "-c", "SELECT 1"][..],
        &["notes.txt", "-c", "SELECT 1"],
        &["check", "."],
        &["check", "absent"],
    ] {
        assert_eq!(sandbox.run(arguments).status, Some(1), "{arguments:?}");
    }
    assert_eq!(sandbox.0.path().read_dir().unwrap().count(), 1);
    assert_eq!(
        std::fs::read_to_string(sandbox.0.path().join("notes.txt")).unwrap(),
        "mine"
    );
}

#[test]
fn check_names_the_file_and_offset_of_a_flipped_bit() {
    let sandbox = Sandbox::new();
    sandbox.rows("CREATE TABLE t (id bigint PRIMARY KEY); INSERT INTO t SELECT * FROM generate_series(1, 20000); INSERT INTO t VALUES (0)");
    let files = sandbox
        .0
        .path()
        .join("db")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap());
    let mut damaged = 0;
    for file in files.collect::<Vec<_>>() {
        let name = file.file_name().into_string().unwrap();
        if !name.starts_with("pages") && !name.starts_with("segment") {
            continue;
        }
        let original = std::fs::read(file.path()).unwrap();
        let mut bytes = original.clone();
        bytes[original.len() * 3 / 4] ^= 4;
        std::fs::write(file.path(), bytes).unwrap();
        let check = sandbox.run(&["check", "db"]);
        assert!(
            check.status == Some(1)
                && check
                    .err
                    .contains(&format!("{name}\" is damaged at offset")),
            "{check:?}"
        );
        std::fs::write(file.path(), original).unwrap();
        damaged += 1;
    }
    assert!(damaged >= 3);
    assert_eq!(sandbox.run(&["check", "db"]).status, Some(0));
}
