"""What each format version has stored still opens whole, and a newer one is refused."""

import tarfile
from contextlib import closing

import pytest
from clusters import Cluster
from commands import plait, query, records, refusal
from make_formats import FORMATS
from servers import rows

pytestmark = pytest.mark.plait_only
CONTENTS = [
    "SELECT * FROM kinds ORDER BY id",
    "SELECT id FROM kinds WHERE word = 'w3' AND day = '2020-01-05'",
    "SELECT * FROM owners JOIN pets ON owner = id WHERE id IN (1, 5) ORDER BY grams",
    "SELECT * FROM pets ORDER BY grams",
    "SELECT * FROM other.heavy, other.late ORDER BY kilos",
    "SELECT * FROM cells ORDER BY 1, 3",
    "SELECT indexdef FROM pg_indexes ORDER BY 1",
    "SELECT description FROM pg_description ORDER BY 1",
    "SELECT has_table_privilege('other.heavy', 'select'), nextval('other.tickets') % 2",
]
TOTALS = """SELECT count(*), sum(id), (SELECT count(*) FROM owners), (SELECT count(*) FROM pets),
                   (SELECT count(*) FROM cells) FROM kinds"""
EXPECTED_TOTALS = (8999, 40549725, 39, 295, 5)


@pytest.fixture(scope="module", params=sorted(path.stem for path in FORMATS.glob("*.sql")))
def version(request):
    return request.param


@pytest.fixture
def stored(version, tmp_path):
    with tarfile.open(FORMATS / f"{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture(scope="module")
def expected(version, tmp_path_factory):
    fresh = tmp_path_factory.mktemp("fresh") / "db"
    plait(fresh, "-f", FORMATS / f"{version}.sql")
    return query(fresh, *CONTENTS)


def assert_whole(database, expected):
    assert tuple(map(int, records(query(database, TOTALS))[1])) == EXPECTED_TOTALS
    assert query(database, *CONTENTS) == expected
    assert "check constraint" in refusal(database, "-c", "INSERT INTO pets VALUES (1, 0)")
    assert "already exists" in refusal(database, "-c", "CREATE USER clerk")
    query(database, "INSERT INTO pets VALUES (2, 5); DELETE FROM kinds WHERE id < 9; VACUUM")
    plait("check", database)


def test_a_database_with_an_unreplayed_log_opens(stored, expected):
    was_closed = [(stored / "db/control").read_bytes()[sector + 8] for sector in (512, 1024)]
    assert was_closed == [0, 0]
    assert_whole(stored / "db", expected)
    assert "far" in query(stored / "db", "SELECT * FROM plait.remote_tables")


def test_a_backup_restores(stored, expected):
    plait("restore", stored / "backup", stored / "copy")
    assert_whole(stored / "copy", expected)


def test_a_killed_cluster_starts(stored):
    with closing(Cluster(stored, 2)) as cluster:
        for node in cluster.nodes:
            node.start()
        cluster.wait()
        with cluster.connect() as connection:
            assert rows(connection, TOTALS) == [EXPECTED_TOTALS]
            by_key = "SELECT count(*) FROM owners WHERE id = %s"
            assert sum(rows(connection, by_key, [id])[0][0] for id in range(1, 41)) == 39


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def test_a_newer_format_is_refused_and_left_alone(stored):
    control = stored / "db/control"
    content = bytearray(control.read_bytes())
    content[8:12] = (1000).to_bytes(4, "little")
    content[24:28] = crc32c(content[:24]).to_bytes(4, "little")
    control.write_bytes(content)
    before = {path: path.read_bytes() for path in (stored / "db").iterdir()}
    message = refusal(stored / "db", "-c", "SELECT 1")
    assert "format version 1000, and this release reads up to" in message
    assert {path: path.read_bytes() for path in (stored / "db").iterdir()} == before
