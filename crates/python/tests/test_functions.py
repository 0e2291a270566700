"""Functions written in Python."""

from decimal import Decimal

import plaitdb
import pyarrow.compute
import pytest

ROWS = "generate_series(1, 30000)"


def test_types_come_from_annotations(local):
    def scale(value: float, by: int | None) -> list[float]:
        return [value * by, by]

    local.create_function("Scale", scale)
    assert local.execute("SELECT scale(1.5, '2'), scale(1, NULL)").fetchone() == ([3, 2], None)
    with pytest.raises(plaitdb.ProgrammingError, match="takes 2 arguments"):
        local.execute("SELECT scale(1)")
    with pytest.raises(TypeError, match="returns"):
        local.create_function("untyped", lambda: 1)


def test_nulls_and_results_of_mixed_types(local):
    results = {None: 1, 1: Decimal("2.345"), 2: None, 3: "4.5"}
    local.create_function("pick", results.get, ["integer"], "numeric(3,2)", takes_nulls=True)
    found = local.execute("SELECT pick(n) FROM (VALUES (NULL), (1), (2), (3)) v (n)").fetchall()
    assert found == [(1,), (Decimal("2.35"),), (None,), (Decimal("4.5"),)]


def test_a_function_is_called_for_each_row_and_can_be_replaced(local):
    counter = iter(range(10**6))
    local.create_function("next_one", lambda: next(counter), returns=int)
    assert local.execute(f"SELECT count(DISTINCT next_one()) FROM {ROWS}").fetchone() == (30000,)
    local.create_function("next_one", lambda: "a", returns=str)
    assert local.execute("SELECT next_one()").fetchone() == ("a",)
    with pytest.raises(plaitdb.ProgrammingError, match="built in"):
        local.create_function("sum", lambda: 1, returns=int)


def test_a_vectorized_function(local):
    local.create_function("size", pyarrow.compute.utf8_length, [str], int, vectorized=True)
    expected = sum(len(str(n)) for n in range(1, 30001))
    assert local.execute(f"SELECT sum(size(value)) FROM {ROWS}").fetchone() == (expected,)
    local.create_function("short", lambda values: values[1:], returns=int, vectorized=True)
    with pytest.raises(plaitdb.Error, match="values were returned"):
        local.execute(f"SELECT short(value) FROM {ROWS}")


def test_an_exception_is_the_cause_of_the_error(local):
    local.execute("CREATE TABLE t (id integer)")
    local.create_function("invert", lambda n: 1 // (n - 20000), returns=int)
    with pytest.raises(plaitdb.OperationalError, match="invert") as raised:
        local.execute(f"INSERT INTO t SELECT invert(value) FROM {ROWS}")
    assert isinstance(raised.value.__cause__, ZeroDivisionError)
    assert local.execute("SELECT count(*) FROM t").fetchone() == (0,)


def test_a_function_cannot_wait_for_its_own_connection(local):
    local.create_function("nested", lambda: local.execute("SELECT 1").fetchone()[0], returns=int)
    with pytest.raises(plaitdb.OperationalError, match="cannot use a connection"):
        local.execute(f"SELECT sum(nested()) FROM {ROWS}")


class WeightedSum:
    def __init__(self):
        self.total = 0

    def step(self, value: int, weight: int):
        self.total += value * weight

    def finalize(self) -> int:
        return self.total


@pytest.mark.parametrize(
    ("mine", "usual"),
    [
        ("weighted(value, NULLIF(value % 5, 0))", "sum(value * NULLIF(value % 5, 0))"),
        ("weighted(DISTINCT value % 10, 1)", "sum(DISTINCT value % 10)"),
        (
            "weighted(value, 2) FILTER (WHERE value < 99)",
            "2 * sum(value) FILTER (WHERE value < 99)",
        ),
    ],
)
@pytest.mark.parametrize("groups", ["", "GROUP BY value % 7"])
def test_an_aggregate_agrees_with_sum(local, mine, usual, groups):
    local.create_aggregate("weighted", WeightedSum)
    found = local.execute(f"SELECT {mine} AS a, {usual} AS b FROM {ROWS} {groups}").fetchall()
    assert len(found) == (7 if groups else 1)
    assert all(a == b for a, b in found)


def test_an_aggregate_of_nothing_and_in_a_window(local):
    local.create_aggregate("weighted", WeightedSum)
    assert local.execute("SELECT weighted(1, 1) WHERE false").fetchone() == (0,)
    running = "SELECT weighted(value, 2) OVER (ORDER BY value) FROM generate_series(1, 3)"
    assert local.execute(running).fetchall() == [(2,), (6,), (12,)]


def test_a_server_cannot_call_back(server):
    with server.connect() as con, pytest.raises(plaitdb.NotSupportedError, match="this process"):
        con.create_function("one", lambda: 1, returns=int)
