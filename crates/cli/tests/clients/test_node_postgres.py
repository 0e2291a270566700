"""node-postgres, which speaks the protocol itself and sends parameters without types."""

import json

import pytest
from servers import HERE, run


@pytest.fixture(scope="module")
def seen(server):
    return json.loads(run("node", HERE / "node_postgres.js", env=server.environment()).stdout)


def test_types(seen):
    assert seen["types"] == [
        {
            "id": 1,
            "name": "żółw",
            "big": "9007199254740993",
            "price": "1.50",
            "ratio": 0.1,
            "ok": True,
            "at": "2024-01-02T03:04:05.678Z",
            "bytes": "00ff",
            "tags": ['a "b"', None],
        }
    ]


def test_a_named_statement(seen):
    assert seen["prepared"] == [[{"name": "żółw"}], [], [{"name": "żółw"}]]


def test_an_error_and_a_rollback(seen):
    expected = {"command": "INSERT", "rowCount": 1, "code": "23505", "rows": [{"n": "1"}]}
    assert seen["rollback"] == expected


def test_a_pool_loses_no_update(seen):
    assert seen["pooled"] == [{"price": "21.50"}]
