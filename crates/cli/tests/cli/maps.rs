//! `plait maps`.

use std::path::Path;

use crate::support::{Finished, Sandbox};

fn attempt(sandbox: &Sandbox, line: &str) -> Finished {
    sandbox.run(
        &["maps", "db"]
            .into_iter()
            .chain(line.split(' '))
            .collect::<Vec<_>>(),
    )
}

fn output(sandbox: &Sandbox, line: &str) -> String {
    let finished = attempt(sandbox, line);
    assert!(
        finished.status == Some(0) && finished.err.contains("Pages read: "),
        "{line}: {finished:?}"
    );
    finished.out.lines().collect::<Vec<_>>().join(" ")
}

#[test]
fn commands_insert_query_join_and_sort() {
    let sandbox = &Sandbox::new();
    sandbox.write(
        "a.csv",
        "\u{feff}p,n,10,001\r\nq,n,9,002\r\nq,m,\"x,y\",003\r\ns,m,z,004",
    );
    sandbox.write("b.csv", "Row,Column,Timestamp,Value\nu,n,7,9\nu,m,8,w\n");
    assert!(
        attempt(sandbox, "batchinsert a.csv 1 a")
            .err
            .contains("read as row,column,value,timestamp")
    );
    assert!(
        attempt(sandbox, "BatchInsert b.csv 5 b 128")
            .err
            .contains("read as row,column,timestamp,value (as the header says)")
    );
    output(sandbox, "mapinsert p k -1 -5 3 a");
    assert_eq!(
        output(sandbox, "getCounts a"),
        "maps,5 distinct_rows,3 distinct_columns,3"
    );
    assert_eq!(
        output(sandbox, "query a 5 [p, q] * * 500"),
        "p,k,-5,-1 p,n,1,10 q,n,2,9 q,m,3,\"x,y\""
    );
    assert_eq!(output(sandbox, "query a 1 * n [1,5]"), "p,n,1,10");
    assert_eq!(
        output(sandbox, "query a 1 * * [2,10] --numeric"),
        "p,n,1,10 q,n,2,9"
    );
    output(sandbox, "rowjoin a b joined n");
    assert_eq!(
        output(sandbox, "query joined 1 * * *"),
        "q:u,m_left,3,\"x,y\" q:u,m_right,8,w q:u,n,2,9 q:u,n,7,9"
    );
    output(sandbox, "rowsort a sorted asc n --numeric");
    assert_eq!(
        output(sandbox, "query sorted 0 * [m,n] *"),
        "q,m,3,\"x,y\" q,n,2,9 p,n,1,10 s,m,4,z"
    );
    assert_eq!(sandbox.rows("SELECT count(*) FROM sorted"), ["5"]);
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let sandbox = &Sandbox::new();
    sandbox.write("bad.csv", "a,b,c,1\n\na,b,c,soon\n");
    sandbox.write(
        "inches.csv",
        "\"a\"\"\",\"b\",c,1\na,5\" pipe,1,2\nc,6\" pipe,1,2\n",
    );
    sandbox.write(
        "clashes.csv",
        "a,k,1,1\na,x,1,1\na,x_left,1,1\nb,k,1,1\nb,x,1,1\nc,m,1,1\nc:c,m,1,1\n",
    );
    output(sandbox, "batchinsert clashes.csv 2 clashes");
    output(sandbox, "mapinsert r c v 1 2 t");
    for (line, message) in [
        ("batchinsert bad.csv 1 t", "bad.csv, line 3"),
        ("batchinsert inches.csv 1 t", "inches.csv, line 2"),
        (
            "rowjoin clashes clashes out k",
            "two columns named \"x_left\"",
        ),
        (
            "rowjoin clashes clashes out m",
            "both be labelled \"c:c:c\"",
        ),
        ("batchinsert absent.csv 1 t", "absent.csv"),
        ("batchinsert bad.csv 6 t", "from 1 to 5"),
        ("getcounts t 5", "the minimum is 128"),
        ("getcounts absent", "absent"),
        ("query t 1 [a,b,c] * *", "[lo,hi]"),
        ("rowsort t t asc c", "already exists"),
        ("mapinsert r c v 2 2 t --versions 5", "keeps 3 versions"),
    ] {
        let finished = attempt(sandbox, line);
        assert!(
            finished.status != Some(0) && finished.err.contains(message),
            "{line}: {finished:?}"
        );
    }
    assert_eq!(output(sandbox, "query t 1 * * *"), "r,c,1,v");
}

#[test]
fn without_a_command_lines_are_read() {
    let sandbox = Sandbox::new();
    let mut shell = sandbox.start(&["maps", "db"]);
    shell.send("mapinsert \"New Zealand\" Kiwi 5 1 4 t\n\nQUERY t 2 \"*\" [A, L] * 200");
    assert_eq!(shell.line(), "New Zealand,Kiwi,1,5");
    assert_eq!(shell.finish().status, Some(0));
}

/// Reads public files from beside the repository.
#[test]
fn course_files_keep_as_many_maps_as_they_should() {
    let directory = Path::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/data/cse510"
    ));
    if !directory.exists() {
        return eprintln!("skipped: {} is absent", directory.display());
    }
    let sandbox = &Sandbox::new();
    let files = [
        ("test_data1", "", 6639),
        ("Data1", "", 9777),
        ("project2_testdata", "", 28251),
        (
            "test_data_1a",
            " --columns row,column,timestamp,value",
            20913,
        ),
    ];
    for (position, (name, flags, maps)) in files.into_iter().enumerate() {
        std::fs::copy(
            directory.join(format!("{name}.csv")),
            sandbox.0.path().join(name),
        )
        .unwrap();
        for layout in [position + 1, 5] {
            output(
                sandbox,
                &format!("batchinsert {name} {layout} {name} 128{flags}"),
            );
            assert!(
                output(sandbox, &format!("getCounts {name} 128"))
                    .starts_with(&format!("maps,{maps} "))
            );
        }
    }
}

#[test]
fn a_limit_on_file_size_fails_the_command_and_not_the_process() {
    let sandbox = Sandbox::new();
    let mut limited = std::process::Command::new("sh");
    limited.args([
        "-c",
        r#"ulimit -f 0; exec "$0" maps db mapinsert p k v 1 1 a"#,
        env!("CARGO_BIN_EXE_plait"),
    ]);
    let output = limited.current_dir(sandbox.0.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
}
