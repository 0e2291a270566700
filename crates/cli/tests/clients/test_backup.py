"""`plait backup`, `restore` and `dump`, in directories and on an S3 server (PLAIT_WEED_BIN)."""

import json
import os
import re
import signal
import subprocess
from contextlib import closing

import pytest
from clusters import Cluster, eventually, free_port
from commands import plait, query, refusal
from servers import HOST, Plait, plait_binary, run
from transfers import SCHEMA, TOTAL, UNEXPLAINED, transferring

pytestmark = pytest.mark.plait_only
EVERYTHING = r"""
    CREATE SCHEMA "Odd one"; CREATE USER clerk PASSWORD 'a password';
    CREATE SEQUENCE tickets START 5; SELECT nextval('tickets');
    CREATE TABLE parent (id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY, name text UNIQUE,
        price numeric(8, 2) DEFAULT 1 CHECK (price > 0), tags text[], body jsonb, gone integer);
    CREATE TABLE "Odd one".child (id serial, parent integer REFERENCES parent, at timestamptz);
    CREATE INDEX ON "Odd one".child (parent);
    INSERT INTO parent (name) SELECT 'n' || i FROM generate_series(1, 3000) s (i);
    VACUUM; ALTER TABLE parent DROP COLUMN gone;
    ALTER TABLE parent ADD COLUMN flag boolean DEFAULT true;
    UPDATE parent SET name = E'it''s\n\x1b', tags = '{a,"b c"}', body = '{"a": [1]}' WHERE id = 7;
    DELETE FROM parent WHERE id % 100 = 0;
    INSERT INTO "Odd one".child (parent, at) VALUES (7, '2025-01-02 03:04:05.678+00'), (8, NULL);
    CREATE VIEW dear AS SELECT name FROM parent WHERE id < 3; GRANT SELECT ON dear TO clerk;
    CREATE TYPE mood AS ENUM ('sad', 'it''s fine'); COMMENT ON TYPE mood IS 'How it''s going';
    CREATE TABLE diary (day integer, mood mood DEFAULT 'sad', note text,
        week integer GENERATED ALWAYS AS (day / 7) STORED);
    CREATE UNIQUE INDEX ON diary (lower(note)) WHERE mood <> 'sad';
    COMMENT ON TABLE diary IS 'Days'; COMMENT ON COLUMN diary.day IS 'From 0';
    INSERT INTO diary VALUES (8, 'it''s fine', 'Sun'), (15, DEFAULT, 'sun');
    CREATE BLEND family ON parent; CREATE MAP TABLE cells;
    INSERT INTO cells VALUES ('r', 'c', 1, 'old'), ('r', 'c', 2, 'new')"""
CONTENTS = [
    "SELECT * FROM parent ORDER BY id",
    'SELECT * FROM "Odd one".child ORDER BY id',
    "SELECT * FROM dear ORDER BY 1",
    "SELECT * FROM diary ORDER BY mood",
    "SELECT description FROM pg_description ORDER BY 1",
    "SELECT * FROM cells ORDER BY 3",
    "SELECT indexdef FROM pg_indexes ORDER BY 1",
    "SELECT count(*) FROM plait.blends",
    "SELECT * FROM plait.privileges ORDER BY 1, 2, 3",
]
BALANCED = ["SELECT sum(balance) FROM accounts", UNEXPLAINED]


@pytest.fixture
def original(tmp_path):
    query(tmp_path / "db", EVERYTHING)
    return tmp_path / "db"


def assert_same(original, copy):
    assert query(copy, *CONTENTS) == query(original, *CONTENTS)
    assert int(query(copy, "SELECT nextval('tickets')").split()[1]) > 5
    assert "check constraint" in refusal(copy, "-c", "UPDATE parent SET price = 0")
    assert "foreign key" in refusal(copy, "-c", "DELETE FROM parent WHERE id = 7")
    query(copy, "INSERT INTO parent (name) VALUES ('next')")
    plait("check", copy)


def backup(database, url, **options):
    """The bytes that it sends."""
    return int(re.search(r"\((\d+) bytes", plait("backup", database, url, **options).stderr)[1])


def test_a_dump_rebuilds_the_database(original, tmp_path):
    script = plait("dump", original).stdout
    assert "\x1b" not in script
    plait(tmp_path / "copy", input=script)
    assert_same(original, tmp_path / "copy")


def test_each_backup_restores_as_it_was_and_later_ones_are_small(original, tmp_path):
    query(
        original,
        "CREATE TABLE big AS SELECT i, md5(i::text) AS md5 FROM generate_series(1, 50000) i",
    )
    first, before = backup(original, tmp_path / "b"), query(original, *CONTENTS)
    query(original, "UPDATE big SET md5 = 'new' WHERE i % 100 = 1; DELETE FROM parent WHERE id = 9")
    assert backup(original, tmp_path / "b") < first / 10
    plait("restore", tmp_path / "b", tmp_path / "old", "--number=1")
    assert query(tmp_path / "old", *CONTENTS) == before
    plait("restore", tmp_path / "b", tmp_path / "new")
    big = "SELECT * FROM big ORDER BY i"
    assert query(tmp_path / "new", big) == query(original, big)
    assert_same(original, tmp_path / "new")
    assert "never overwrites" in refusal("restore", tmp_path / "b", original)


def test_damage_to_any_file_is_found_and_leaves_no_database(original, tmp_path):
    backup(original, tmp_path / "b")
    files = list((tmp_path / "b").glob("*/*"))
    assert len(files) > 2
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
        assert "damaged" in refusal("restore", tmp_path / "b", tmp_path / "copy")
        assert not (tmp_path / "copy").exists()
        file.write_bytes(whole)


def test_an_interrupted_backup_leaves_the_earlier_one_good(original, tmp_path):
    backup(original, tmp_path / "b")
    objects = tmp_path / "b" / "objects"
    known = len(os.listdir(objects))
    query(
        original,
        *(f"CREATE TABLE t{n} AS SELECT * FROM generate_series({n}, 5000)" for n in range(60)),
    )
    with subprocess.Popen([plait_binary(), "backup", original, tmp_path / "b"]) as process:
        while len(os.listdir(objects)) == known and process.poll() is None:
            pass
        process.kill()
    assert process.returncode == -signal.SIGKILL
    plait("restore", tmp_path / "b", tmp_path / "copy", "--number=1")
    assert_same(original, tmp_path / "copy")
    backup(original, tmp_path / "b")
    plait("restore", tmp_path / "b", tmp_path / "whole")
    assert query(tmp_path / "whole", "SELECT count(*) FROM t59") == "count\n4942\n"


def back_up_during_transfers(owner, directory, url):
    """For each backup, how many transfers had been acknowledged before it."""
    with owner.connect() as db:
        db.execute(SCHEMA)
    counts = [0]
    with transferring(owner) as acknowledged:
        for _ in range(3):
            eventually(lambda: len(acknowledged) > counts[-1] + 20)
            counts.append(len(acknowledged))
            backup(directory, url)
    return counts[1:]


def test_backups_of_a_served_database_during_transfers(start_server, tmp_path):
    server = start_server()
    server.wait = lambda: None
    for number, count in enumerate(
        back_up_during_transfers(server, server.data, tmp_path / "b"), 1
    ):
        copy = tmp_path / f"copy{number}"
        plait("restore", tmp_path / "b", copy, "--number", number)
        enough = f"SELECT count(*) >= {count} FROM transfers"
        assert query(copy, *BALANCED, enough).split()[1::2] == [str(TOTAL), "0", "t"]


def test_a_cluster_restores_onto_another_number_of_workers(tmp_path):
    with closing(Cluster(tmp_path, 2)) as cluster:
        counts = back_up_during_transfers(cluster.start(), tmp_path / "coordinator", tmp_path / "b")
    enough = f"SELECT count(*) >= {counts[-1]} FROM transfers"
    plait("restore", tmp_path / "b", tmp_path / "single")
    assert query(tmp_path / "single", *BALANCED, enough).split()[1::2] == [str(TOTAL), "0", "t"]

    plait("restore", tmp_path / "b", tmp_path / "three", "--workers=3")
    port, log = free_port(), tmp_path / "three.log"
    command = [
        plait_binary(),
        "cluster",
        "up",
        tmp_path / "three",
        "--listen",
        str(port),
        "--trust-loopback",
    ]
    with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out) as process:
        try:
            eventually(lambda: "Ready" in log.read_text())
            cluster.port = port
            with cluster.connect() as db:
                checks = [*BALANCED, enough, "SELECT count(*) FROM plait.workers"]
                assert [db.execute(sql).fetchone()[0] for sql in checks] == [TOTAL, 0, True, 3]
        finally:
            process.terminate()


@pytest.fixture
def s3(tmp_path):
    """The environment that leads to an S3 server with the bucket `tests`."""
    if not os.environ.get("PLAIT_WEED_BIN"):
        pytest.skip("PLAIT_WEED_BIN does not name SeaweedFS's weed")
    weed, keys = os.environ["PLAIT_WEED_BIN"], {"accessKey": "test-key", "secretKey": "test-secret"}
    identity = {
        "name": "tester",
        "credentials": [keys],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [identity]}))
    (tmp_path / "weed").mkdir()
    ports = {part: free_port() for part in ["master", "volume", "filer", "s3"]}
    command = [
        weed,
        "server",
        "-s3",
        f"-ip={HOST}",
        f"-ip.bind={HOST}",
        f"-dir={tmp_path / 'weed'}",
    ]
    command += [
        f"-s3.config={tmp_path / 's3.json'}",
        "-master.volumeSizeLimitMB=64",
        "-master.telemetry=false",
        "-s3.port.iceberg=0",
    ]
    for part, port in ports.items():
        command += [f"-{part}.port={port}", f"-{part}.port.grpc={free_port()}"]
    endpoint = f"http://{HOST}:{ports['s3']}"
    clean = {name: text for name, text in os.environ.items() if not name.startswith("AWS_")}
    signed = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", ":".join(keys.values())]
    create = ["curl", "--noproxy", "*", "--fail", "-X", "PUT", *signed, f"{endpoint}/tests"]
    with (
        (tmp_path / "weed.log").open("w") as log,
        subprocess.Popen(command, stderr=log, env=clean) as process,
    ):
        try:
            eventually(lambda: run(*create, check=False).returncode == 0, seconds=60)
            yield clean | {
                "AWS_ENDPOINT": endpoint,
                "AWS_REGION": "us-east-1",
                "AWS_ACCESS_KEY_ID": keys["accessKey"],
                "AWS_SECRET_ACCESS_KEY": keys["secretKey"],
            }
        finally:
            process.kill()


def test_backups_and_files_on_s3(original, s3, tmp_path):
    first = backup(original, "s3://tests/backups", env=s3)
    query(original, "DELETE FROM parent WHERE id = 9")
    assert backup(original, "s3://tests/backups", env=s3) < first
    plait("restore", "s3://tests/backups", tmp_path / "copy", env=s3)
    assert_same(original, tmp_path / "copy")

    names = query(original, "SELECT name FROM dear ORDER BY 1")
    for file in ["one.parquet", "one.csv.gz"]:
        query(original, f"COPY (SELECT * FROM dear) TO 's3://tests/files/{file}'", env=s3)
        assert (
            query(original, f"SELECT * FROM 's3://tests/files/{file}' ORDER BY 1", env=s3) == names
        )
    plait("import", original, "s3://tests/files/*.gz", "--table=names", env=s3)
    assert query(original, "SELECT count(*) FROM names") == "count\n2\n"
    wrong = s3 | {"AWS_SECRET_ACCESS_KEY": "not-the-secret"}
    message = refusal("backup", original, "s3://tests/backups", env=wrong)
    assert "s3://tests/backups" in message and "not-the-secret" not in message


def test_a_database_with_blends_moves_to_a_cluster_and_back(tmp_path):
    schema = """
        CREATE TABLE people (id integer PRIMARY KEY, name text);
        CREATE TABLE films (id integer PRIMARY KEY, title text);
        CREATE TABLE roles (id serial PRIMARY KEY, film integer REFERENCES films, person integer);
        CREATE TABLE notes (id serial PRIMARY KEY, film integer REFERENCES films);
        INSERT INTO people SELECT n, 'p' || n FROM generate_series(1, 30) s (n);
        INSERT INTO films SELECT * FROM people;
        INSERT INTO roles (film, person)
            SELECT n % 30 + 1, n % 7 + 1 FROM generate_series(1, 99) s (n);
        INSERT INTO notes (film) SELECT film FROM roles;
        CREATE BLEND casts ON films PATH (JOIN notes ON film = films.id)
            PATH (JOIN roles ON film = films.id JOIN people ON people.id = person);
        CREATE BLEND careers ON people PATH (JOIN roles ON person = people.id)"""
    cast = """SELECT title, name FROM films f JOIN roles ON film = f.id
              JOIN people p ON p.id = person
              WHERE f.id = 5 ORDER BY 2"""
    query(tmp_path / "db", schema)
    plait("backup", tmp_path / "db", tmp_path / "out")
    plait("restore", tmp_path / "out", tmp_path / "cluster", "--workers=2")
    plait("check", tmp_path / "cluster")
    with closing(Plait(tmp_path)) as cluster:
        cluster.subcommand, cluster.data = ["cluster", "up"], tmp_path / "cluster"
        cluster.start()
        copied = "SELECT DISTINCT table_name FROM plait.shards WHERE placement ~* 'repl' ORDER BY 1"
        assert query(cluster.data, copied).split() == ["table_name", "people", "roles"]
        assert query(cluster.data, cast) == query(tmp_path / "db", cast)
        plait("backup", cluster.data, tmp_path / "back")
    plait("restore", tmp_path / "back", tmp_path / "again")
    assert query(tmp_path / "again", "SELECT count(*) FROM plait.blends").split()[1] == "2"
    assert query(tmp_path / "again", cast) == query(tmp_path / "db", cast)
