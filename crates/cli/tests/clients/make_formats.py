"""Stores `testdata/formats/N.sql` as `N.tar.xz`: `PLAIT_BIN=… python make_formats.py N`.

An archive of a released format is never made again. A new format gets a new number.
"""

import shutil
import sys
import tarfile
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import psycopg
from clusters import Cluster
from commands import plait
from servers import HERE, HOST, PATIENCE, Plait, Postgres

FORMATS = HERE.parents[3] / "testdata" / "formats"
# The nodes are stored as `plait cluster up` keeps them.
PARTS = {
    "db": "db",
    "backup": "backup",
    "coordinator": "cluster/coordinator",
    "secret": "cluster/secret",
    "w1": "cluster/worker-1",
    "w2": "cluster/worker-2",
}
UNFINISHED = "BEGIN; DELETE FROM pets; INSERT INTO owners VALUES (99, 'never')"


def leave_unfinished(server):
    connection = server.connect()
    connection.execute(UNFINISHED)
    # A later commit takes those changes into the log.
    with server.connect() as other:
        other.execute("UPDATE other.late SET one = 1")
    return connection


def run_script(server, script):
    with server.connect() as connection:
        for statement in script.split(";\n"):
            connection.execute(statement)


def make_database(directory, script):
    with closing(Plait(directory)) as server, closing(Postgres()) as postgres:
        server.start()
        postgres.start()
        run_script(server, script)
        run_script(server, "UPDATE other.late SET one = 0")
        plait("backup", server.data, directory / "backup")
        run_script(server, "UPDATE other.late SET one = 1")
        postgres.psql("-c", "CREATE TABLE far (id integer)")
        passwords = postgres.private_file("pgpass", f"*:*:*:*:{postgres.password}")
        shutil.copy(passwords, directory / "pgpass")
        url = f"postgresql://admin@{HOST}:{postgres.port}/plait?passfile={directory / 'pgpass'}"
        run_script(server, f"ATTACH POSTGRES '{url}' AS attached")
        plait("backup", server.data, directory / "backup")
        with closing(leave_unfinished(server)):
            server.crash()
    for name in ("socket", "admin-password"):
        (server.data / name).unlink()


def make_cluster(directory, script):
    with closing(Cluster(directory, 2)) as cluster:
        run_script(cluster.start(), script)
        cluster.coordinator.stop()
        cluster.coordinator.start(crash_at="after-decision")
        cluster.wait()
        # The workers are left with a prepared transaction, and the coordinator with its decision.
        with closing(cluster.connect()) as unfinished:
            unfinished.execute(UNFINISHED)
            with suppress(psycopg.OperationalError):
                run_script(cluster, "INSERT INTO everywhere VALUES (4)")
            assert cluster.coordinator.process.wait(PATIENCE)


def main(number):
    script = (FORMATS / f"{number}.sql").read_text()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        make_database(directory, script)
        make_cluster(directory, script)
        with tarfile.open(FORMATS / f"{number}.tar.xz", "w:xz") as archive:
            for part, name in PARTS.items():
                archive.add(directory / part, name)


if __name__ == "__main__":
    main(*sys.argv[1:])
