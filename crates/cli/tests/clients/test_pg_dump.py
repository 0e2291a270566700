"""A plain dump of a PostgreSQL database restores through psql."""

import pytest
from psycopg import errors
from servers import rows, scalar


@pytest.fixture(scope="module")
def restored(server, postgres_shop):
    done = server.psql(input=postgres_shop.client("pg_dump").stdout)
    assert done.stderr == ""
    return server


@pytest.mark.parametrize("relation", ["customers", "orders", "lines", "spending", "archive.events"])
def test_rows_are_equal(restored, postgres_shop, db, relation):
    sql = f"SELECT * FROM {relation} ORDER BY 1, 2"
    with postgres_shop.connect() as original:
        expected = rows(original, sql)
    assert expected
    assert rows(db, sql) == expected


@pytest.mark.parametrize("command", [r"\d", r"\di", r"\dtis archive.*", r"\d customers_id_seq"])
def test_objects_are_the_same(restored, postgres_shop, command):
    assert restored.psql("-c", command).stdout == postgres_shop.psql("-c", command).stdout


@pytest.mark.parametrize(
    ("sql", "error"),
    [
        ("UPDATE lines SET line = 1", errors.UniqueViolation),
        ("UPDATE lines SET ticket = 1", errors.UniqueViolation),
        ("UPDATE customers SET email = 'same'", errors.UniqueViolation),
        ("UPDATE customers SET name = NULL", errors.NotNullViolation),
        ("UPDATE orders SET total = 0", errors.CheckViolation),
        ("UPDATE archive.events SET customer_id = 99", errors.ForeignKeyViolation),
        ("INSERT INTO orders (id, customer_id, total) VALUES (9, 1, 1)", errors.GeneratedAlways),
    ],
)
def test_constraints_hold(restored, db, sql, error):
    with pytest.raises(error):
        db.execute(sql)


def test_defaults_and_sequences_go_on(restored, db):
    with db.transaction(force_rollback=True):
        customer = "INSERT INTO customers (email) VALUES ('new') RETURNING id, name, active"
        assert rows(db, customer) == [(4, "anonymous", True)]
        assert scalar(db, "INSERT INTO orders (customer_id, total) VALUES (4, 1) RETURNING id") == 4
        assert scalar(db, "INSERT INTO lines VALUES (4, 1) RETURNING ticket") == 115
        assert scalar(db, "INSERT INTO archive.events DEFAULT VALUES RETURNING id") == 3
