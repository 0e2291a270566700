"""Starts Plait and PostgreSQL on free loopback ports, behind one interface."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import adbc_driver_flightsql.dbapi
import psycopg
from adbc_driver_flightsql import DatabaseOptions

HERE = Path(__file__).parent
HOST = "127.0.0.1"
FREE_PORT = f"{HOST}:0"
ORACLE = os.environ.get("PLAIT_TEST_ORACLE") == "1"
POSTGRES_BIN = Path(os.environ.get("PLAIT_POSTGRES_BIN") or "/usr/lib/postgresql/15/bin")
NOBODY = 65534
# Seconds to wait for what should happen at once. A debug build on a busy machine must fit.
PATIENCE = 30


def plait_binary():
    if not os.environ.get("PLAIT_BIN"):
        raise RuntimeError("set PLAIT_BIN to the plait program, or PLAIT_TEST_ORACLE=1")
    return os.path.abspath(os.environ["PLAIT_BIN"])


def run(*command, check=True, **options):
    """Runs a program to its end. Unless `check` is false, it must succeed."""
    options.setdefault("input", "")
    done = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    if check and done.returncode != 0:
        raise AssertionError(f"{command} ended with {done.returncode}:\n{done.stderr}")
    return done


def wait_until(condition, what):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return value


def rows(connection, sql, parameters=None, **options):
    return connection.execute(sql, parameters, **options).fetchall()


def scalar(connection, sql, parameters=None, **options):
    [(value,)] = rows(connection, sql, parameters, **options)
    return value


class Server:
    """A server with a superuser `admin`, who has a password."""

    def __init__(self, directory):
        self.directory = directory
        self.data = directory / "db"
        self.log_path = directory / "server.log"
        self.process = None

    def launch(self, command, **options):
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
            )

    def log(self):
        """All that the server has printed since it last started."""
        return self.log_path.read_text(encoding="utf-8", errors="replace")

    def wait_for_log(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log(), re.MULTILINE)
            assert match or not ended, f"the server ended:\n{self.log()}"
            return match

        return wait_until(found, f"{pattern!r} in the log")

    def end(self, signal_number):
        self.process.send_signal(signal_number)
        return self.process.wait(PATIENCE)

    def close(self):
        if self.process and self.process.poll() is None:
            self.crash()

    def connect(self, **options):
        """A psycopg connection, by default the administrator's and in autocommit mode."""
        defaults = {
            "host": HOST,
            "port": self.port,
            "dbname": "plait",
            "user": "admin",
            "password": self.password,
            "autocommit": True,
            "connect_timeout": PATIENCE,
        }
        return psycopg.connect(**defaults | options)

    def environment(self):
        return os.environ | {
            "PGHOST": HOST,
            "PGPORT": str(self.port),
            "PGDATABASE": "plait",
            "PGUSER": "admin",
            "PGPASSWORD": self.password,
            "PGCLIENTENCODING": "UTF8",
            "LC_ALL": "C",
        }

    def client(self, program, *arguments, **options):
        """Runs one of PostgreSQL's programs against this server."""
        return run(POSTGRES_BIN / program, *arguments, env=self.environment(), **options)

    def psql(self, *arguments, **options):
        return self.client("psql", "-X", "-w", "-v", "ON_ERROR_STOP=1", *arguments, **options)

    def wait_for_lock_waiters(self, connection, count):
        wait_until(
            lambda: scalar(connection, self.LOCK_WAITERS) == count,
            f"{count} connections to wait for a lock",
        )


class Plait(Server):
    """`plait serve`. An option `a_b=1` is the flag `--a-b 1`, and `None` leaves a flag out."""

    LOCK_WAITERS = "SELECT count(DISTINCT connection_id) FROM plait.locks WHERE NOT granted"

    def __init__(self, directory, **options):
        super().__init__(directory)
        self.subcommand = ["serve"]
        self.options = {"listen": FREE_PORT, "flight": FREE_PORT} | options

    def command(self):
        command = [plait_binary(), *self.subcommand, self.data]
        for name, value in self.options.items():
            flag = "--" + name.replace("_", "-")
            if value is True:
                command.append(flag)
            elif value is not None:
                command += [flag, str(value)]
        return command

    def start(self):
        self.launch(self.command())
        self.wait_for_log(r"^Ready$")

        def port(pattern):
            match = re.search(pattern, self.log())
            return match and int(match[1])

        self.port = port(r"postgresql://admin@127\.0\.0\.1:(\d+)/plait")
        self.flight_port = port(r"plait://admin@127\.0\.0\.1:(\d+)")
        self.metrics_port = port(r"http://127\.0\.0\.1:(\d+)/metrics")
        self.password = (self.data / "admin-password").read_text().strip()

    def stop(self):
        return self.end(signal.SIGTERM)

    def crash(self):
        self.end(signal.SIGKILL)

    def flight(self, user="admin", password=None, autocommit=True, root_certificate=None):
        """An ADBC connection over Flight SQL, with TLS if there is a certificate to trust."""
        options = {
            "username": user,
            "password": self.password if password is None else password,
            DatabaseOptions.TIMEOUT_FETCH.value: str(PATIENCE),
            DatabaseOptions.TIMEOUT_QUERY.value: str(PATIENCE),
            DatabaseOptions.TIMEOUT_UPDATE.value: str(PATIENCE),
        }
        scheme = "grpc"
        if root_certificate:
            scheme = "grpc+tls"
            options[DatabaseOptions.TLS_ROOT_CERTS.value] = root_certificate.read_text()
        return adbc_driver_flightsql.dbapi.connect(
            f"{scheme}://{HOST}:{self.flight_port}", db_kwargs=options, autocommit=autocommit
        )

    def remote_shell(self, sql, user="admin", password=None, query="", check=True):
        """Runs the shell against the Flight SQL port."""
        url = f"plait://{user}@{HOST}:{self.flight_port}{query}"
        environment = os.environ | {"PLAIT_PASSWORD": password or self.password}
        return run(plait_binary(), url, "-c", sql, "--format", "csv", env=environment, check=check)


class Postgres(Server):
    """PostgreSQL, given the settings that correspond to Plait's options."""

    LOCK_WAITERS = "SELECT count(DISTINCT pid) FROM pg_locks WHERE NOT granted"
    password = "password-of-the-oracle"

    def __init__(
        self,
        max_connections=500,
        login_timeout="60s",
        idle_in_transaction_session_timeout=0,
        tls_cert=None,
        tls_key=None,
    ):
        # PostgreSQL refuses to run as root, and another user cannot enter pytest's directories.
        super().__init__(Path(tempfile.mkdtemp(prefix="plait-oracle-")))
        self.account = {"cwd": self.directory}
        if os.geteuid() == 0:
            os.chown(self.directory, NOBODY, NOBODY)
            self.account |= {"user": NOBODY, "group": NOBODY, "extra_groups": []}
        self.settings = {
            "listen_addresses": HOST,
            "unix_socket_directories": "",
            "fsync": "off",
            "timezone": "UTC",
            "max_connections": max_connections,
            "superuser_reserved_connections": 0,
            "authentication_timeout": login_timeout,
            "idle_in_transaction_session_timeout": idle_in_transaction_session_timeout,
        }
        if tls_cert:
            self.settings |= {
                "ssl": "on",
                "ssl_cert_file": self.private_file("cert.pem", tls_cert.read_text()),
                "ssl_key_file": self.private_file("key.pem", tls_key.read_text()),
            }

    def private_file(self, name, text):
        path = self.directory / name
        path.touch(mode=0o600)
        path.write_text(text)
        os.chown(path, self.directory.stat().st_uid, -1)
        return path

    def start(self):
        fresh = not self.data.exists()
        if fresh:
            run(
                POSTGRES_BIN / "initdb",
                f"--pgdata={self.data}",
                f"--pwfile={self.private_file('password', self.password)}",
                *"--username=admin --auth=scram-sha-256 --encoding=UTF8 --locale=C -N".split(),
                **self.account,
            )
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        settings = [f"--{name}={value}" for name, value in self.settings.items()]
        self.launch(
            [POSTGRES_BIN / "postgres", "-D", self.data, "-p", str(self.port), *settings],
            **self.account,
        )
        self.wait_for_log("ready to accept connections")
        if fresh:
            with self.connect(dbname="postgres") as connection:
                connection.execute("CREATE DATABASE plait")

    def crash(self):
        # SIGKILL would leave the backends running. This ends them all without a checkpoint.
        self.end(signal.SIGQUIT)

    def close(self):
        super().close()
        shutil.rmtree(self.directory)
