"""Passwords, TLS, privileges, and the server's files."""

import itertools
import select
import socket
import stat
from contextlib import ExitStack, closing

import adbc_driver_flightsql.dbapi
import adbc_driver_manager as adbc
import psycopg
import pytest
from psycopg import errors
from servers import HOST, PATIENCE, Plait, rows, run, scalar

PASSWORD = "it's a sécret"
QUOTED_PASSWORD = "'it''s a sécret'"
user_numbers = itertools.count()


class PostgresUser:
    def __init__(self, name, connect):
        self.name = name
        self.connection = connect(user=name, password=PASSWORD)

    def run(self, sql, *parameters):
        cursor = psycopg.RawCursor(self.connection)
        cursor.execute(sql, parameters, prepare=bool(parameters))
        return cursor.fetchall() if cursor.description else None

    def may(self, sql, *parameters):
        """Whether the statement runs. Any error but a lack of privilege is raised."""
        try:
            self.run(sql, *parameters)
        except errors.InsufficientPrivilege:
            return False
        return True


class FlightUser:
    def __init__(self, name, connect):
        self.name = name
        # A cursor keeps its statement prepared for as long as the text stays the same.
        self.cursor = connect(user=name, password=PASSWORD).cursor()

    def run(self, sql, *parameters):
        return self.cursor.execute(sql, parameters).fetchall()

    def may(self, sql, *parameters):
        try:
            self.run(sql, *parameters)
        except adbc.Error as error:
            if error.status_code != adbc.AdbcStatusCode.UNAUTHORIZED:
                raise
            # After a refusal to prepare, the cursor would not try to prepare that text again.
            self.run("SELECT 1 AS n")
            return False
        return True


@pytest.fixture
def create_user(db):
    def create(options=""):
        name = f"user_{next(user_numbers)}"
        db.execute(f"CREATE USER {name} WITH PASSWORD {QUOTED_PASSWORD} {options}")
        return name

    return create


@pytest.fixture(params=["postgresql", pytest.param("flight", marks=pytest.mark.plait_only)])
def user(request, db, create_user, connect, connect_flight):
    """A new user without privileges, on each protocol, and the administrator's table `t`."""
    db.execute("CREATE TABLE t (id integer PRIMARY KEY, n integer)")
    db.execute("INSERT INTO t VALUES (1, 10), (2, 20)")
    if request.param == "flight":
        return FlightUser(create_user(), connect_flight)
    return PostgresUser(create_user(), connect)


def logs_in(server, user, password):
    try:
        with server.connect(user=user, password=password) as connection:
            return scalar(connection, "SELECT current_user") == user
    except psycopg.OperationalError:
        return False


def test_the_life_of_a_user(server, db, create_user):
    name = create_user()
    assert logs_in(server, name, PASSWORD)
    assert not logs_in(server, name, "wrong")
    assert not logs_in(server, name, "")
    with pytest.raises(errors.DuplicateObject):
        db.execute(f"CREATE USER {name} PASSWORD 'other'")

    db.execute(f"ALTER USER {name} PASSWORD 'new'")
    assert not logs_in(server, name, PASSWORD)
    assert logs_in(server, name, "new")
    db.execute(f"ALTER USER {name} NOLOGIN")
    assert not logs_in(server, name, "new")
    db.execute(f"ALTER USER {name} LOGIN")
    assert logs_in(server, name, "new")

    db.execute(f"DROP USER {name}")
    assert not logs_in(server, name, "new")
    db.execute(f"DROP USER IF EXISTS {name}")
    with pytest.raises(errors.UndefinedObject):
        db.execute(f"DROP USER {name}")


def test_logins_use_scram(connect):
    assert connect(require_auth="scram-sha-256").pgconn.used_password


def test_a_password_can_be_set_without_being_sent(server, db, create_user):
    """As psql's \\password does it."""
    name = create_user()
    verifier = db.pgconn.encrypt_password(b"unseen", name.encode(), b"scram-sha-256").decode()
    db.execute(f"ALTER USER {name} PASSWORD '{verifier}'")
    assert logs_in(server, name, "unseen")
    assert not logs_in(server, name, verifier)


def test_users_and_grants_survive_a_crash(start_server):
    server = start_server()
    password = server.password
    with server.connect() as admin:
        admin.execute("CREATE TABLE t (id integer); CREATE USER kept PASSWORD 'kept'")
        admin.execute("GRANT SELECT ON t TO kept")
        with admin.transaction(force_rollback=True):
            admin.execute("CREATE USER undone PASSWORD 'undone'; GRANT DELETE ON t TO kept")
    server.crash()
    server.start()
    assert logs_in(server, "admin", password)
    assert not logs_in(server, "undone", "undone")
    with server.connect(user="kept", password="kept") as kept:
        assert rows(kept, "SELECT id FROM t") == []
        with pytest.raises(errors.InsufficientPrivilege):
            kept.execute("DELETE FROM t")


@pytest.mark.plait_only
def test_flight_needs_a_password(server, create_user):
    def select_one(connect):
        with connect() as connection, connection.cursor() as cursor:
            return cursor.execute("SELECT 1 AS n").fetchall()

    def without_login(**options):
        uri = f"grpc://{HOST}:{server.flight_port}"
        return adbc_driver_flightsql.dbapi.connect(uri, db_kwargs=options, autocommit=True)

    name, barred = create_user(), create_user("NOLOGIN")
    assert select_one(lambda: server.flight(name, PASSWORD)) == [(1,)]
    for connect in [
        lambda: server.flight(name, "wrong"),
        lambda: server.flight("stranger", PASSWORD),
        lambda: server.flight(barred, PASSWORD),
        without_login,
        lambda: without_login(**{"adbc.flight.sql.authorization_header": "Bearer made-up"}),
    ]:
        with pytest.raises(adbc.Error) as raised:
            select_one(connect)
        assert raised.value.status_code == adbc.AdbcStatusCode.UNAUTHENTICATED

    assert server.remote_shell("SELECT 1 AS n", name, PASSWORD).stdout == "n\n1\n"
    refused = server.remote_shell("SELECT 1 AS n", name, "wrong", check=False)
    assert (refused.returncode, refused.stdout) == (1, "")


@pytest.mark.plait_only
def test_the_first_password_is_random_and_private(server, start_server):
    assert stat.S_IMODE((server.data / "admin-password").stat().st_mode) == 0o600
    assert len(server.password) >= 16
    assert start_server().password != server.password


@pytest.mark.plait_only
def test_any_database_name_is_accepted(connect):
    assert scalar(connect(dbname="whatever"), "SELECT 1") == 1


@pytest.mark.plait_only
def test_trust_loopback_lets_anyone_in_as_the_administrator(start_server):
    server = start_server(trust_loopback=True)
    with server.connect(user="anyone", dbname="anything", password="") as connection:
        assert scalar(connection, "SELECT current_user") == "admin"
    with server.flight("anyone", "anything") as connection, connection.cursor() as cursor:
        assert cursor.execute("SELECT current_user AS name").fetchall() == [("admin",)]


@pytest.mark.plait_only
@pytest.mark.parametrize("listener", ["listen", "flight"])
def test_another_address_needs_tls(tmp_path, listener):
    command = Plait(tmp_path, **{listener: "0.0.0.0:0"}).command()
    done = run(*command, check=False, timeout=PATIENCE)
    assert done.returncode == 1
    assert "--insecure-no-tls" in done.stderr


def test_tls(start_server, make_certificate):
    (certificate, key), (other, _) = make_certificate(), make_certificate()
    server = start_server(tls_cert=certificate, tls_key=key)
    with server.connect(sslmode="verify-full", sslrootcert=certificate) as connection:
        assert connection.pgconn.ssl_in_use
        assert scalar(connection, "SELECT repeat('x', 100000)") == "x" * 100000
    with pytest.raises(psycopg.OperationalError, match="certificate verify failed"):
        server.connect(sslmode="verify-full", sslrootcert=other)


def test_a_server_without_a_certificate_declines_tls(server):
    with pytest.raises(psycopg.OperationalError, match="does not support SSL"):
        server.connect(sslmode="require")


@pytest.mark.plait_only
def test_tls_for_flight_and_the_shell(start_server, make_certificate):
    (certificate, key), (other, _) = make_certificate(), make_certificate()
    server = start_server(tls_cert=certificate, tls_key=key)
    with server.flight(root_certificate=certificate) as connection, connection.cursor() as cursor:
        assert cursor.execute("SELECT 1 AS n").fetchall() == [(1,)]

    def shell(root):
        query = f"?sslmode=require&sslrootcert={root}"
        done = server.remote_shell("SELECT 1 AS n", query=query, check=False)
        return done.returncode, done.stdout

    assert shell(certificate) == (0, "n\n1\n")
    assert shell(other) == (1, "")


def test_each_privilege_allows_its_statement_alone(db, user):
    statements = {
        "SELECT": "SELECT n FROM t",
        "INSERT": "INSERT INTO t VALUES (3, 30)",
        "UPDATE": "UPDATE t SET n = 0",
        "DELETE": "DELETE FROM t",
        "TRUNCATE": "TRUNCATE t",
    }

    def allowed():
        return [privilege for privilege, sql in statements.items() if user.may(sql)]

    assert allowed() == []
    assert rows(db, "SELECT * FROM t ORDER BY id") == [(1, 10), (2, 20)]
    for privilege in statements:
        db.execute(f"GRANT {privilege} ON TABLE t TO {user.name}")
        assert allowed() == [privilege]
        db.execute(f"REVOKE {privilege} ON t FROM {user.name}")
    db.execute(f"GRANT ALL ON t TO {user.name}")
    assert allowed() == list(statements)


def test_a_write_that_reads_needs_select(db, user):
    db.execute(f"GRANT INSERT, UPDATE, DELETE ON t TO {user.name}")
    statements = [
        "UPDATE t SET n = n + 1",
        "UPDATE t SET n = 0 WHERE id = 1",
        "DELETE FROM t WHERE id = 2",
        "INSERT INTO t VALUES (3, 30) RETURNING n",
        "INSERT INTO t VALUES (1, 0) ON CONFLICT (id) DO UPDATE SET n = t.n + 1",
    ]
    assert [sql for sql in statements if user.may(sql)] == []
    db.execute(f"GRANT SELECT ON t TO {user.name}")
    assert [sql for sql in statements if user.may(sql)] == statements


def test_a_table_is_guarded_wherever_it_is_named(db, user):
    db.execute(f"CREATE TABLE u (id integer); GRANT ALL ON u TO {user.name}")
    statements = [
        "SELECT count(*) AS c FROM t",
        "SELECT u.id FROM u JOIN t ON t.id = u.id",
        "SELECT (SELECT max(n) FROM t) AS n",
        "SELECT id FROM u WHERE EXISTS (SELECT 1 FROM t WHERE t.id = u.id)",
        "WITH w AS (SELECT n FROM public.t) SELECT n FROM w",
        "WITH w AS (DELETE FROM t RETURNING n) SELECT n FROM w",
        "INSERT INTO u SELECT n FROM t",
        "UPDATE u SET id = t.n FROM t",
        "CREATE TEMP TABLE mine AS SELECT * FROM t",
        "EXPLAIN ANALYZE SELECT n FROM t",
    ]
    assert [sql for sql in statements if user.may(sql)] == []


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT n FROM t WHERE id = $1",
        "UPDATE t SET n = n + 1 WHERE id = $1",
        "DELETE FROM t WHERE id = $1",
        "INSERT INTO t VALUES ($1, 0) ON CONFLICT DO NOTHING",
    ],
    ids=lambda sql: sql.split()[0],
)
def test_a_revoke_reaches_a_repeated_point_statement(db, user, sql):
    for statement in [(sql, 1), (sql.replace("$1", "1"),)]:
        db.execute(f"GRANT ALL ON t TO {user.name}")
        assert all(user.may(*statement) for _ in range(4))
        db.execute(f"REVOKE ALL ON t FROM {user.name}")
        assert not user.may(*statement)


def test_grants_to_public(db, user):
    db.execute("GRANT SELECT ON t TO PUBLIC")
    db.execute(f"REVOKE SELECT ON t FROM {user.name}")
    assert user.run("SELECT n FROM t WHERE id = 1") == [(10,)]
    db.execute("REVOKE SELECT ON t FROM PUBLIC")
    assert not user.may("SELECT n FROM t WHERE id = 1")


def test_a_grant_goes_with_its_table(db, user):
    db.execute(f"GRANT SELECT ON t TO {user.name}; ALTER TABLE t RENAME TO u")
    db.execute("CREATE TABLE t (n integer)")
    assert user.may("SELECT n FROM u")
    assert not user.may("SELECT n FROM t")


def test_only_an_owner_changes_a_definition(db, user):
    db.execute(f"GRANT ALL ON t TO {user.name}")
    statements = [
        "ALTER TABLE t ADD extra integer",
        "CREATE INDEX ON t (n)",
        "DROP TABLE t",
        "CREATE TABLE u (id integer)",
        "CREATE SCHEMA mine",
    ]
    assert [sql for sql in statements if user.may(sql)] == []


def test_schemas_and_owners(db, connect, create_user, user):
    schema = f"of_{user.name}"
    db.execute(f"CREATE SCHEMA {schema}; CREATE TABLE {schema}.a (id integer)")
    db.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA {schema} TO {user.name}")
    assert not user.may(f"SELECT id FROM {schema}.a")
    db.execute(f"GRANT USAGE ON SCHEMA {schema} TO PUBLIC")
    assert user.may(f"SELECT id FROM {schema}.a")

    create = f"CREATE TABLE {schema}.b (id integer)"
    assert not user.may(create)
    db.execute(f"GRANT CREATE ON SCHEMA {schema} TO {user.name}")
    assert user.may(create)
    assert user.may(f"INSERT INTO {schema}.b VALUES (1)")

    refer = f"ALTER TABLE {schema}.b ADD FOREIGN KEY (id) REFERENCES t"
    assert not user.may(refer)
    db.execute(f"GRANT REFERENCES ON t TO {user.name}")
    assert user.may(refer)

    other = PostgresUser(create_user(), connect)
    assert not other.may(f"SELECT id FROM {schema}.b")
    user.run(f"GRANT SELECT ON {schema}.b TO {other.name}")
    assert other.run(f"SELECT id FROM {schema}.b") == [(1,)]
    assert user.may(f"DROP TABLE {schema}.b")


def test_a_view_reads_with_its_owners_rights(db, user):
    db.execute("CREATE VIEW first AS SELECT n FROM t WHERE id = 1")
    assert not user.may("SELECT n FROM first")
    db.execute(f"GRANT SELECT ON first TO {user.name}")
    assert user.run("SELECT n FROM first") == [(10,)]
    # It is refused when it is created or when it is read.
    assert not (
        user.may("CREATE TEMP VIEW mine AS SELECT n FROM t") and user.may("SELECT n FROM mine")
    )


def test_sequences(db, user):
    db.execute(f"CREATE TABLE u (id serial, n integer); GRANT INSERT ON u TO {user.name}")
    statements = ["INSERT INTO u (n) VALUES (1)", "SELECT nextval('u_id_seq') AS n"]
    assert [sql for sql in statements if user.may(sql)] == []
    db.execute(f"GRANT USAGE ON SEQUENCE u_id_seq TO {user.name}")
    assert [sql for sql in statements if user.may(sql)] == statements
    assert not user.may("SELECT setval('u_id_seq', 1) AS n")


def test_a_user_cannot_promote_itself(server, db, user):
    statements = [
        f"ALTER USER {user.name} SUPERUSER",
        "ALTER USER admin PASSWORD 'taken'",
        "CREATE USER accomplice PASSWORD 'x'",
        "DROP USER admin",
        f"GRANT SELECT ON t TO {user.name}",
        "CHECKPOINT",
    ]
    assert [sql for sql in statements if user.may(sql)] == []
    assert user.may(f"ALTER USER {user.name} PASSWORD 'changed'")
    assert logs_in(server, user.name, "changed")


def test_a_superuser_needs_no_grants_until_demoted(db, connect, create_user):
    db.execute("CREATE TABLE t (id integer PRIMARY KEY)")
    user = PostgresUser(create_user("SUPERUSER"), connect)
    assert all(user.may("SELECT id FROM t WHERE id = $1", 1) for _ in range(3))
    db.execute(f"ALTER USER {user.name} NOSUPERUSER")
    assert not user.may("SELECT id FROM t WHERE id = $1", 1)


def test_copy_through_the_client_needs_the_tables_privileges(db, connect, create_user):
    db.execute("CREATE TABLE t (id integer)")
    name = create_user()
    cursor = connect(user=name, password=PASSWORD).cursor()
    for sql in ["COPY t FROM STDIN", "COPY t TO STDOUT"]:
        with pytest.raises(errors.InsufficientPrivilege), cursor.copy(sql):
            pass
    db.execute(f"GRANT SELECT, INSERT ON t TO {name}")
    with cursor.copy("COPY t FROM STDIN") as copy:
        copy.write("1\n")
    with cursor.copy("COPY t TO STDOUT") as copy:
        assert b"".join(copy) == b"1\n"


@pytest.mark.plait_only
def test_ingest_needs_privileges(db, connect_flight, create_user):
    db.execute("CREATE TABLE t (id integer); INSERT INTO t VALUES (1)")
    connection = connect_flight(user=create_user(), password=PASSWORD)
    data = connection.cursor().execute("SELECT 2::integer AS id").fetch_arrow_table()
    for table, mode in [("t", "append"), ("t", "replace"), ("u", "create")]:
        with connection.cursor() as cursor, pytest.raises(adbc.Error) as raised:
            cursor.adbc_ingest(table, data, mode=mode)
        assert raised.value.status_code == adbc.AdbcStatusCode.UNAUTHORIZED
    assert rows(db, "SELECT id FROM t") == [(1,)]


def test_only_a_superuser_copies_with_the_servers_files(server, db, user):
    db.execute(f"GRANT ALL ON t TO {user.name}")
    path = server.directory / f"{user.name}.csv"
    assert not user.may(f"COPY t TO '{path}' (FORMAT csv)")
    assert not path.exists()
    db.execute(f"COPY t TO '{path}' (FORMAT csv)")
    db.execute("DELETE FROM t")
    assert not user.may(f"COPY t FROM '{path}' (FORMAT csv)")
    assert db.execute(f"COPY t FROM '{path}' (FORMAT csv)").rowcount == 2


@pytest.mark.plait_only
def test_only_a_superuser_has_datafusions_files_and_settings(db, user, tmp_path):
    path = tmp_path / "private.csv"
    path.write_text("id,n\n7,70\n")
    db.execute(f"GRANT ALL ON t TO {user.name}")
    with socket.create_server((HOST, 0)) as listener:
        url = f"http://{HOST}:{listener.getsockname()[1]}/private.csv"
        statements = [
            f"SELECT * FROM '{path}'",
            f"SELECT * FROM '{tmp_path}/missing.csv'",
            f"SELECT * FROM '{url}'",
            f"SELECT id FROM t WHERE id IN (SELECT id FROM '{path}')",
            f"INSERT INTO t SELECT * FROM '{path}'",
            f"EXPLAIN SELECT * FROM '{path}'",
            f"DESCRIBE '{path}'",
            f"CREATE EXTERNAL TABLE outside STORED AS CSV LOCATION '{path}'",
            f"COPY t TO '{tmp_path}/out' STORED AS PARQUET",
            "CALL tpch(0.01)",
            "SET datafusion.execution.batch_size = 1",
        ]
        assert [sql for sql in statements if user.may(sql)] == []
        assert select.select([listener], [], [], 0)[0] == []
    assert list(tmp_path.iterdir()) == [path]
    assert rows(db, f"SELECT * FROM '{path}'") == [(7, 70)]


@pytest.mark.plait_only
def test_no_password_is_logged_shown_or_stored(start_server):
    server = start_server(slow_query="1ms")
    secret = "hush-hush-4711"
    seen = []
    with ExitStack() as stack:
        admin, watcher = (stack.enter_context(closing(server.connect())) for _ in range(2))
        admin.execute(f"CREATE USER clerk PASSWORD '{secret}'")
        seen.append(rows(watcher, "SELECT * FROM plait.sessions"))
        seen.append(rows(watcher, "SELECT * FROM pg_catalog.pg_roles"))
        for sql in [
            f"CREATE USER clerk PASSWORD '{secret}'",
            f"ALTER USER stranger PASSWORD '{secret}'",
            f"ALTER USER clerk PASWORD '{secret}'",
            f"ALTER USER clerk '{secret}'",
            f"ALTER USER clerk PASSWORD '{secret}",
        ]:
            with pytest.raises(psycopg.Error) as raised:
                admin.execute(sql)
            seen.append(str(raised.value))
    with pytest.raises(psycopg.OperationalError) as raised:
        server.connect(password=secret)
    seen.append(str(raised.value))
    seen.append(server.remote_shell("SELECT 1", password=secret, check=False).stderr)
    server.remote_shell("SELECT 1", "clerk", secret)
    assert server.stop() == 0

    for text in map(str, [*seen, server.log()]):
        assert secret not in text
        assert server.password not in text
    files = [path for path in server.data.rglob("*") if path.is_file()]
    assert [path for path in files if secret.encode() in path.read_bytes()] == []


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT n FROM t WHERE id = {}",
        "UPDATE t SET n = 0 WHERE id = {}",
        "INSERT INTO t VALUES ({} + 10, 0)",
    ],
)
def test_a_revocation_reaches_an_open_snapshot(db, user, sql):
    db.execute(f"GRANT ALL ON t TO {user.name}")
    user.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    assert user.may(sql.format("$1"), 1)
    db.execute(f"REVOKE ALL ON t FROM {user.name}")
    with pytest.raises((psycopg.Error, adbc.Error), match="permission denied"):
        user.run(sql.format("$1"), 2)
    user.run("ROLLBACK")


@pytest.mark.parametrize(
    "sql",
    [
        "UPDATE u SET n = -1",
        "UPDATE u SET n = NULL",
        "UPDATE u SET n = 1",
        "DELETE FROM u",
    ],
)
def test_an_error_shows_no_values_that_the_user_may_not_read(db, user, sql):
    db.execute(
        "CREATE TABLE u (word text, n integer NOT NULL CHECK (n > 0), UNIQUE (word, n));"
        "INSERT INTO u VALUES ('private', 1), ('private', 2);"
        "ALTER TABLE t ADD word text, ADD FOREIGN KEY (word, n) REFERENCES u (word, n);"
        "INSERT INTO t VALUES (3, 1, 'private')"
    )
    for privileges, is_shown in [("UPDATE, DELETE", False), ("SELECT", True)]:
        db.execute(f"GRANT {privileges} ON u TO {user.name}")
        with pytest.raises((psycopg.Error, adbc.Error), match="violates") as raised:
            user.run(sql)
        assert ("private" in str(raised.value)) == is_shown


def test_an_owner_needs_the_use_of_the_schema(db, user):
    db.execute(f"CREATE SCHEMA yard; GRANT ALL ON SCHEMA yard TO {user.name}")
    user.run("CREATE TABLE yard.t (id integer)")
    db.execute(f"REVOKE USAGE ON SCHEMA yard FROM {user.name}; GRANT SELECT ON t TO {user.name}")
    assert not user.may("DROP TABLE yard.t")
    user.run("SET search_path = yard, public")
    assert user.run("SELECT count(*) FROM t") == [(2,)]
    db.execute("DROP SCHEMA yard CASCADE")


def test_restarting_an_identity_takes_its_owner(db, user):
    db.execute(f"CREATE TABLE u (id serial); GRANT TRUNCATE ON u TO {user.name}")
    assert user.may("TRUNCATE u")
    assert not user.may("TRUNCATE u RESTART IDENTITY")


@pytest.mark.plait_only
def test_privileges_are_listed(db, user):
    db.execute(f"GRANT SELECT ON t TO {user.name}, PUBLIC")
    listed = rows(db, "SELECT user_name, privilege FROM plait.privileges WHERE table_name = 't'")
    assert sorted(listed) == [("admin", "OWNER"), ("public", "SELECT"), (user.name, "SELECT")]


@pytest.mark.plait_only
@pytest.mark.parametrize(
    "sql",
    [
        'SELECT 1; ALTER USER admin PASSWORD "hush" 7',
        "/* new */ CREATE USER clerk PASSWORD hush",
        'CREATE USER clerk IDENTIFIED BY "hush"',
        "SELECT * FROM 'http://clerk:hush@127.0.0.1:1/rows.csv'",
    ],
)
def test_a_mistyped_password_is_not_shown(start_server, sql):
    server = start_server(slow_query=0)
    with server.connect() as connection, server.connect() as watcher:
        with pytest.raises(psycopg.Error) as raised:
            connection.execute(sql)
        shown = rows(watcher, "SELECT query FROM plait.sessions")
    assert server.stop() == 0
    assert "slow query" in server.log()
    assert "hush" not in f"{shown} {raised.value} {server.log()}"


@pytest.mark.plait_only
def test_a_new_database_is_private(server):
    assert stat.S_IMODE(server.data.stat().st_mode) == 0o700
