"""What each format version has stored still opens whole, and a newer one is refused."""

import hashlib
import json
import tarfile
from contextlib import closing

import pytest
from commands import plait, query, records, refusal
from make_formats import FORMATS
from servers import Plait, rows, scalar

pytestmark = pytest.mark.plait_only
CONTENTS = [
    "SELECT * FROM kinds ORDER BY id",
    "SELECT id FROM kinds WHERE word = 'w3' AND day = '2020-01-05'",
    "SELECT * FROM owners JOIN pets ON owner = id WHERE id IN (1, 5) ORDER BY grams",
    "SELECT * FROM pets ORDER BY grams",
    "SELECT * FROM other.heavy, other.late ORDER BY kilos",
    "SELECT * FROM cells ORDER BY 1, 3",
    "SELECT * FROM placed, everywhere WHERE id < 4 ORDER BY 1, 2, 3, id",
    "SELECT * FROM anywhere ORDER BY 1",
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


def test_an_earlier_backup_restores(stored):
    plait("restore", "--number=1", stored / "backup", stored / "copy")
    assert records(query(stored / "copy", "SELECT one FROM other.late"))[1] == ["0"]


def test_a_stored_password_logs_in(stored):
    with closing(Plait(stored)) as server:
        (server.data / "admin-password").write_text("unknown")
        server.start()
        with server.connect(user="clerk", password="a password") as connection:
            assert scalar(connection, "SELECT count(*) FROM other.heavy") > 0


def test_a_killed_cluster_starts_and_finishes_its_commit(stored, expected):
    with closing(Plait(stored)) as cluster:
        cluster.data, cluster.options["trust_loopback"] = stored / "cluster", True
        cluster.subcommand = ["cluster", "up"]
        (cluster.data / "admin-password").write_text("unknown")
        cluster.start()
        assert query(cluster.data, *CONTENTS) == expected
        with cluster.connect() as connection:
            assert rows(connection, TOTALS) == [EXPECTED_TOTALS]
            assert scalar(connection, "SELECT sum(id) FROM everywhere") == 10
            by_id = "SELECT count(*) FROM owners WHERE id = %s"
            assert sum(scalar(connection, by_id, [id]) for id in range(1, 41)) == 39
            by_key = "SELECT * FROM placed WHERE word = %s AND day = %s AND price = %s AND tag = %s"
            for row in rows(connection, "SELECT * FROM placed"):
                assert rows(connection, by_key, row) == [row]
        assert cluster.stop() == 0
    plait("check", cluster.data)


def test_check_names_a_damaged_file_of_a_worker(stored):
    segment = max((stored / "cluster/worker-2").rglob("segment-*"), key=lambda f: f.stat().st_size)
    content = bytearray(segment.read_bytes())
    content[len(content) // 2] ^= 1
    segment.write_bytes(content)
    assert segment.name in refusal("check", stored / "cluster")


@pytest.mark.parametrize("node", ["coordinator", "worker-2"])
def test_a_node_whose_data_has_been_emptied_is_refused(stored, node):
    data = stored / "cluster" / node / "data"
    for path in data.iterdir():
        path.unlink()
    assert "has lost its data" in refusal("check", stored / "cluster")
    assert not list(data.iterdir())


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


def test_a_newer_node_is_refused(stored):
    path = stored / "cluster/coordinator/node.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 1000}))
    assert "newer version" in refusal("cluster", "up", stored / "cluster", "--listen=0")


def test_a_newer_backup_is_refused(stored):
    manifest = max((stored / "backup/backups").iterdir())
    content = json.dumps(json.loads(manifest.read_text()) | {"format": 1000}).encode()
    digest = hashlib.sha256(content).hexdigest()[:32]
    manifest.with_name(f"00000009-{digest}.json").write_bytes(content)
    assert "newer version" in refusal("restore", stored / "backup", stored / "copy")
