"""psql's describing commands and \\copy, against what it prints for PostgreSQL."""

import re

import pytest
from servers import rows


def lines(server, command):
    return server.psql("--no-align", "-c", command).stdout.splitlines()


def records(server, command):
    output = server.psql("--no-align", "--tuples-only", "-c", command).stdout
    return [line.split("|") for line in output.splitlines()]


def without_casts(line):
    """PostgreSQL prints an expression from its tree, with the casts and brackets that implies."""
    line = re.sub(r"::\w+", "", line)
    return re.sub(r"[()]", "", line) if " CHECK " in line else line


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (r"\dt", "public|orders|table|admin"),
        (r"\dt archive.*", "archive|events|table|admin"),
        (r"\dt cust*", "public|customers|table|admin"),
        (r"\di", "public|orders_by_customer|index|admin|orders"),
        (r"\dv", "public|spending|view|admin"),
        (r"\ds", "public|tickets|sequence|admin"),
        (r"\d", "public|orders_id_seq|sequence|admin"),
        (r"\d customers", '    "customers_email_key" UNIQUE CONSTRAINT, btree (email)'),
        (r"\d orders", "id|bigint||not null|generated always as identity"),
        (r"\d lines", '    "lines_pkey" PRIMARY KEY, btree (order_id, line)'),
        (r"\d archive.events", "happened|timestamp(3) without time zone|||"),
        (r"\d tickets", "bigint|100|1|9223372036854775807|5|no|1"),
        (r"\d customers_id_seq", "Owned by: public.customers.id"),
        (r"\d orders_by_customer", 'btree, for table "public.orders"'),
    ],
    ids=lambda text: text[1:] if text.startswith("\\") else "",
)
def test_describes_as_postgres_does(shop, postgres_shop, command, expected):
    ours, theirs = lines(shop, command), lines(postgres_shop, command)
    assert expected in ours
    assert list(map(without_casts, ours)) == list(map(without_casts, theirs))


@pytest.mark.parametrize("command", [r"\dt+", r"\d+"])
def test_lists_with_sizes(shop, postgres_shop, command):
    ours, theirs = records(shop, command), records(postgres_shop, command)
    assert [record[:5] for record in ours] == [record[:5] for record in theirs]
    assert all(re.fullmatch(r"\d+ (bytes|kB|MB)", record[6]) for record in ours), ours


def test_describes_a_table_at_length(shop, postgres_shop):
    ours, theirs = records(shop, r"\d+ orders"), records(postgres_shop, r"\d+ orders")
    assert [record[:5] for record in ours] == [record[:5] for record in theirs]


def test_describes_a_view(shop):
    title, _, email, spent = lines(shop, r"\d spending")
    assert title == 'View "public.spending"'
    assert email == "email|character varying(80)|||"
    assert spent.startswith("spent|numeric")
    _, definition = "\n".join(lines(shop, r"\d+ spending")).split("View definition:")
    assert "GROUP BY" in definition


def test_lists_schemas_users_and_databases(shop):
    schemas = dict(records(shop, r"\dn"))
    assert schemas["archive"] == "admin"
    assert "public" in schemas
    assert "pg_catalog" not in schemas

    shop.psql("-c", "CREATE USER clerk PASSWORD 'x'", "-c", "CREATE USER gone PASSWORD 'x' NOLOGIN")
    users = {record[0]: record[1] for record in records(shop, r"\du")}
    assert "Superuser" in users.pop("admin")
    assert users == {"clerk": "", "gone": "Cannot login"}

    assert ["plait", "admin", "UTF8"] in [record[:3] for record in records(shop, r"\l")]


def test_a_missing_table_is_not_found(shop):
    done = shop.psql("-c", r"\d missing", check=False)
    assert 'Did not find any relation named "missing"' in done.stderr


@pytest.mark.parametrize("table", ["customers", "orders", "archive.events"])
@pytest.mark.parametrize("options", ["", "csv header", "(FORMAT csv, DELIMITER ';', NULL 'none')"])
def test_copies_out_as_postgres_does_and_back_in(shop, postgres_shop, db, tmp_path, table, options):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    source = f"(SELECT * FROM {table} ORDER BY id)"
    postgres_shop.psql("-c", rf"\copy {source} to '{theirs}' {options}")
    db.execute(f"CREATE TABLE t AS SELECT * FROM {table} WHERE false")
    done = shop.psql(
        *("-c", rf"\copy {source} to '{ours}' {options}"),
        *("-c", rf"\copy t from '{theirs}' {options}"),
    )
    assert ours.read_bytes() == theirs.read_bytes()
    expected = rows(db, source[1:-1])
    assert rows(db, "SELECT * FROM t ORDER BY id") == expected
    assert done.stdout.splitlines() == [f"COPY {len(expected)}"] * 2


def test_a_script_prints_command_tags(server, db):
    script = """
        CREATE TABLE t (id integer PRIMARY KEY, n integer);
        BEGIN;
        INSERT INTO t VALUES (1, 0), (2, 0);
        UPDATE t SET n = 1;
        DELETE FROM t WHERE id = 2;
        COMMIT;
        CREATE INDEX ON t (n);
        ALTER TABLE t ADD note text;
        TRUNCATE t;
        DROP TABLE t;
    """
    assert server.psql(input=script).stdout.splitlines() == [
        *("CREATE TABLE", "BEGIN", "INSERT 0 2", "UPDATE 2", "DELETE 1", "COMMIT"),
        *("CREATE INDEX", "ALTER TABLE", "TRUNCATE TABLE", "DROP TABLE"),
    ]
