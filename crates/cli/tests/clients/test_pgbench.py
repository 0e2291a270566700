"""pgbench's own initialization and scripts, unchanged."""

import pytest
from psycopg import errors
from servers import rows, scalar


def totals(db):
    """The sums of the accounts', tellers' and branches' balances."""
    balances = {"accounts": "abalance", "tellers": "tbalance", "branches": "bbalance"}
    return [
        scalar(db, f"SELECT sum({column}) FROM pgbench_{table}")
        for table, column in balances.items()
    ]


def assert_initialized(db):
    counts = {"accounts": 100_000, "tellers": 10, "branches": 1, "history": 0}
    assert {name: scalar(db, f"SELECT count(*) FROM pgbench_{name}") for name in counts} == counts
    assert rows(db, "SELECT bid, abalance FROM pgbench_accounts WHERE aid = 100000") == [(1, 0)]
    with pytest.raises(errors.UniqueViolation):
        db.execute("INSERT INTO pgbench_accounts (aid, bid) VALUES (1, 1)")


def transact(server, *arguments):
    report = server.client("pgbench", "--client=3", "--transactions=5", *arguments).stdout
    assert "number of transactions actually processed: 15/15" in report
    assert "number of failed transactions: 0 " in report


@pytest.fixture(scope="module")
def bank(server):
    server.client("pgbench", "-i")
    with server.connect() as connection:
        assert_initialized(connection)
    return server


@pytest.mark.parametrize("mode", ["simple", "extended", "prepared"])
@pytest.mark.parametrize(
    ("script", "changes"),
    [("tpcb-like", [1, 1, 1]), ("simple-update", [1, 0, 0]), ("select-only", [0, 0, 0])],
    ids=["tpcb-like", "simple-update", "select-only"],
)
def test_built_in_script(bank, db, script, changes, mode):
    before = totals(db)
    transact(bank, f"--builtin={script}", f"--protocol={mode}")
    # pgbench empties the history before each run.
    history = [delta for (delta,) in rows(db, "SELECT delta FROM pgbench_history")]
    assert len(history) == (15 if any(changes) else 0)
    moved = [new - old for old, new in zip(before, totals(db), strict=True)]
    assert moved == [sum(history) * changed for changed in changes]


def test_initializing_again_on_the_server_and_with_foreign_keys(bank, db):
    bank.client("pgbench", "-i", "-I", "dtGvp", "--foreign-keys")
    assert_initialized(db)
    with pytest.raises(errors.ForeignKeyViolation):
        db.execute("INSERT INTO pgbench_history (tid, bid, aid) VALUES (1, 1, 100001)")
    transact(bank, "--protocol=prepared")
    assert totals(db) == [scalar(db, "SELECT sum(delta) FROM pgbench_history")] * 3
