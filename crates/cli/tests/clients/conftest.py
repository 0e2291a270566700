"""Tests of `plait serve` from outside, through the clients that people use.

Install requirements.txt with pip and package.json with `npm install --prefix DIR`, and run pytest
on this directory with:

PLAIT_BIN               The plait program.
NODE_PATH               DIR/node_modules.
PLAIT_POSTGRES_BIN      PostgreSQL 15's programs, if they are not where Debian puts them.
PLAIT_WEED_BIN          SeaweedFS's program, for the tests on S3.
PLAIT_TRANSFER_SECONDS  How long money is transferred; 6 by default.
PLAIT_TEST_ORACLE=1     Puts PostgreSQL in Plait's place, to check the tests' own expectations.

The tests of a file share one server. They call their tables `t` and `u`, which `db` drops.
"""

import os
from contextlib import ExitStack, closing, contextmanager

import pytest
from servers import HERE, ORACLE, Plait, Postgres, run


def pytest_configure():
    # The developer's own settings must not send a client elsewhere.
    for name in list(os.environ):
        if name.startswith("PG") or name == "PLAIT_PASSWORD":
            del os.environ[name]


def pytest_collection_modifyitems(items):
    for item in items:
        if ORACLE and item.get_closest_marker("plait_only"):
            item.add_marker(pytest.mark.skip(reason="PostgreSQL has no counterpart"))


@contextmanager
def running(tmp_path_factory, **options):
    server = Postgres(**options) if ORACLE else Plait(tmp_path_factory.mktemp("plait"), **options)
    with closing(server):
        server.start()
        yield server
        assert "panicked" not in server.log(), server.log()


@pytest.fixture(scope="module")
def server_options():
    """A file overrides this to give its shared server options."""
    return {}


@pytest.fixture(scope="module")
def server(tmp_path_factory, server_options):
    with running(tmp_path_factory, **server_options) as server:
        yield server


@pytest.fixture
def start_server(tmp_path_factory):
    """Starts a server for this test alone."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(running(tmp_path_factory, **options))


@pytest.fixture
def db(server):
    """The administrator's connection, in autocommit mode."""
    with closing(server.connect()) as connection:
        yield connection
        connection.rollback()
        connection.execute("DROP TABLE IF EXISTS t, u CASCADE")


@pytest.fixture
def connect(server, db):
    """Opens further connections, which are closed before `db` drops the tables."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(closing(server.connect(**options)))


@pytest.fixture
def connect_flight(server, db):
    """The same over Flight SQL."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(server.flight(**options))


@pytest.fixture(scope="module")
def shop(server):
    """The shared server, holding shop.sql."""
    server.psql("-f", HERE / "shop.sql")
    return server


@pytest.fixture(scope="session")
def postgres_shop():
    """A real PostgreSQL holding shop.sql, to compare with."""
    with closing(Postgres()) as postgres:
        postgres.start()
        postgres.psql("-f", HERE / "shop.sql")
        yield postgres


@pytest.fixture(scope="session")
def make_certificate(tmp_path_factory):
    """Makes a self-signed certificate for 127.0.0.1, and returns its path and its key's."""

    def make():
        directory = tmp_path_factory.mktemp("tls")
        certificate, key = directory / "cert.pem", directory / "key.pem"
        run(
            *"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split(),
            *("-subj", f"/CN={directory.name}"),
            *("-addext", "subjectAltName=IP:127.0.0.1"),
            # rustls does not accept an authority's certificate as a server's.
            *("-addext", "basicConstraints=critical,CA:FALSE"),
            *("-out", certificate, "-keyout", key),
        )
        return certificate, key

    return make
