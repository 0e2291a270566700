"""Measures `plait serve` beside PostgreSQL 15, and prints a Markdown table.

Both servers have the same cache, sync every commit, and are reached over loopback TCP with a
password. They take turns in each run, and a figure is the median of the runs. PostgreSQL's programs
come from PLAIT_POSTGRES_BIN, or from where Debian puts them.
"""

import argparse
import os
import re
import secrets
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import adbc_driver_flightsql.dbapi
import psycopg
import pyarrow  # type: ignore[import-untyped]

HOST = "127.0.0.1"
POSTGRES_BIN = Path(os.environ.get("PLAIT_POSTGRES_BIN") or "/usr/lib/postgresql/15/bin")
PEER = "PostgreSQL 15"
HEADING = "| Work | Plait | Peer | Peer's figure | Ratio | Target |\n|---|--:|---|--:|--:|---|"
NOBODY = 65534
CACHE_MB = 1024
# For running statements, on top of the cache.
WORK_MB = 1024
ACCOUNTS_PER_SCALE = 100_000

AGGREGATE = "SELECT bid, count(*) AS n, sum(abalance) AS total FROM pgbench_accounts GROUP BY bid"
# Not pgbench's accounts: PostgreSQL would send their filler as 84 blanks, and Plait as nothing.
CREATE_EVENTS = """
    CREATE TABLE events AS
    SELECT aid::bigint AS id, bid AS branch, aid::double precision / 8 AS amount,
           'event number ' || aid::text AS name
    FROM pgbench_accounts
"""
EVENTS = "SELECT id, branch, amount, name FROM events"

Connection = psycopg.Connection[tuple[Any, ...]]


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise RuntimeError(complaint)


def run(command: Sequence[str | Path], **options: Any) -> str:
    done = subprocess.run(command, capture_output=True, text=True, **options)
    require(done.returncode == 0, f"{command[0]} failed:\n{done.stderr}")
    return str(done.stdout)


def scalar(connection: Connection, sql: str) -> int:
    [(value,)] = connection.execute(sql).fetchall()
    return int(value)


class Server(ABC):
    port: int
    password: str
    stop_signal: signal.Signals

    def __init__(self, directory: Path, scale: int) -> None:
        directory.mkdir()
        self.directory = directory
        self.scale = scale
        self.accounts = scale * ACCOUNTS_PER_SCALE
        self.process: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def fetch_events(self) -> tuple[Any, float, float]:
        """An Arrow table, and the seconds until the client had the rows and until it had that."""

    def launch(self, command: Sequence[str | Path], ready: str, **options: Any) -> str:
        """Starts the server, and returns what it has printed once that includes `ready`."""
        path = self.directory / "log"
        with path.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)
        deadline = time.monotonic() + 60
        while ready not in (printed := path.read_text()):
            alive = self.process.poll() is None and time.monotonic() < deadline
            require(alive, f"{command[0]} did not start:\n{path.read_text()}")
            time.sleep(0.05)
        return printed

    def close(self) -> None:
        if self.process:
            self.process.send_signal(self.stop_signal)
            self.process.wait()

    def address(self) -> str:
        return f"host={HOST} port={self.port} user=admin dbname=postgres sslmode=disable"

    def connect(self) -> Connection:
        return psycopg.connect(self.address(), password=self.password, autocommit=True)

    def pgbench(self, *arguments: str) -> str:
        environment = os.environ | {"PGPASSWORD": self.password, "LC_ALL": "C"}
        return run([POSTGRES_BIN / "pgbench", *arguments, self.address()], env=environment)

    def load(self) -> None:
        self.pgbench("--initialize", f"--scale={self.scale}")
        with self.connect() as connection:
            connection.execute(CREATE_EVENTS)
            connection.execute("VACUUM ANALYZE events")

    def settle(self) -> None:
        """Writes out what is pending, which would otherwise fall into the other server's turn."""
        with self.connect() as connection:
            connection.execute("CHECKPOINT")


class Plait(Server):
    stop_signal = signal.SIGTERM
    command: Sequence[str] = ["serve"]

    def __init__(self, directory: Path, scale: int, binary: Path) -> None:
        super().__init__(directory, scale)
        self.binary = binary

    def start(self) -> None:
        data = self.directory / "data"
        listeners = ["--listen", f"{HOST}:0", "--flight", f"{HOST}:0"]
        memory = ["--buffer-pool", f"{CACHE_MB}MB", "--memory", f"{CACHE_MB + WORK_MB}MB"]
        command: list[str | Path] = [self.binary, *self.command, data, *listeners, *memory]
        printed = self.launch(command, "\nReady\n")
        ports = dict(re.findall(r"(\w+)://admin@[\d.]+:(\d+)", printed))
        self.port, self.flight_port = int(ports["postgresql"]), int(ports["plait"])
        self.password = (data / "admin-password").read_text().strip()

    def fetch_events(self) -> tuple[Any, float, float]:
        uri = f"grpc://{HOST}:{self.flight_port}"
        login = {"username": "admin", "password": self.password}
        with (
            adbc_driver_flightsql.dbapi.connect(uri, login, autocommit=True) as connection,
            connection.cursor() as cursor,
        ):
            started = time.perf_counter()
            table = cursor.execute(EVENTS).fetch_arrow_table()
            seconds = time.perf_counter() - started
        return table, seconds, seconds


class Cluster(Plait):
    command = ["cluster", "up", "--workers=2"]


class Postgres(Server):
    stop_signal = signal.SIGINT

    def start(self) -> None:
        self.password = secrets.token_hex(16)
        password_file = self.directory / "password"
        password_file.touch(mode=0o600)
        password_file.write_text(self.password)
        account: dict[str, Any] = {"cwd": self.directory}
        if os.geteuid() == 0:
            # PostgreSQL refuses to run as root.
            account |= {"user": NOBODY, "group": NOBODY, "extra_groups": []}
            self.directory.parent.chmod(0o711)
            for path in (self.directory, password_file):
                os.chown(path, NOBODY, NOBODY)

        data = self.directory / "data"
        flags = "--username=admin --auth=scram-sha-256 --encoding=UTF8 --locale=C".split()
        run([POSTGRES_BIN / "initdb", *flags, "--pwfile", password_file, data], **account)
        with socket.create_server((HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        settings = {
            "port": self.port,
            "listen_addresses": HOST,
            "unix_socket_directories": "",
            "shared_buffers": f"{CACHE_MB}MB",
            # It is for each sort or hash table, where Plait's limit is for all together.
            "work_mem": f"{WORK_MB // 4}MB",
            "maintenance_work_mem": f"{WORK_MB // 4}MB",
            "max_wal_size": "4GB",
            "fsync": "on",
            "synchronous_commit": "on",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        command: list[str | Path] = [POSTGRES_BIN / "postgres", "-D", data, *flags]
        self.launch(command, "ready to accept connections", **account)

    def fetch_events(self) -> tuple[Any, float, float]:
        types = [pyarrow.int64(), pyarrow.int32(), pyarrow.float64(), pyarrow.string()]
        fields = list(zip(["id", "branch", "amount", "name"], types, strict=True))
        with self.connect() as connection:
            started = time.perf_counter()
            rows = connection.execute(EVENTS, binary=True).fetchall()
            fetched = time.perf_counter()
            batch = pyarrow.RecordBatch.from_struct_array(
                pyarrow.array(rows, pyarrow.struct(fields))
            )
            converted = time.perf_counter()
        return pyarrow.table(batch), fetched - started, converted - started


def transact(server: Server, script: str, clients: int, seconds: int) -> tuple[float, int]:
    """Runs one of pgbench's scripts, and returns the rate and the number of its transactions."""
    report = server.pgbench(
        f"--builtin={script}",
        "--protocol=prepared",
        "--no-vacuum",
        f"--client={clients}",
        f"--jobs={min(clients, os.cpu_count() or 1)}",
        f"--time={seconds}",
    )

    def figure(label: str) -> float:
        return float(re.findall(rf"^{label} ([\d.]+)", report, re.MULTILINE)[0])

    require(figure("number of failed transactions:") == 0, f"transactions failed:\n{report}")
    return figure("tps ="), int(figure("number of transactions actually processed:"))


def prepare_for_writes(server: Server) -> None:
    """What pgbench does before a run, here kept out of the time of a query beside it."""
    with server.connect() as connection:
        connection.execute("VACUUM pgbench_branches")
        connection.execute("VACUUM pgbench_tellers")
        connection.execute("TRUNCATE pgbench_history")


def check_books(server: Server, transactions: int) -> None:
    with server.connect() as connection:
        recorded = scalar(connection, "SELECT count(*) FROM pgbench_history")
        totals = {
            scalar(connection, f"SELECT sum({table[0]}balance) FROM pgbench_{table}")
            for table in ("accounts", "tellers", "branches")
        }
    require(recorded == transactions, f"{recorded} of {transactions} transactions are recorded")
    require(len(totals) == 1, f"accounts, tellers and branches disagree: {totals}")


def tpcb(server: Server, clients: int, seconds: int) -> list[float]:
    prepare_for_writes(server)
    rate, transactions = transact(server, "tpcb-like", clients, seconds)
    check_books(server, transactions)
    return [rate]


def select_only(server: Server, seconds: int) -> list[float]:
    return [transact(server, "select-only", 8, seconds)[0]]


def tpcb_beside_aggregates(server: Server, seconds: int) -> list[float]:
    """The rate of the transactions, and the mean time of the aggregate."""
    finished = threading.Event()

    def aggregate(connection: Connection) -> float:
        started, count = time.perf_counter(), 0
        while count == 0 or not finished.is_set():
            seen = sum(n for _, n, _ in connection.execute(AGGREGATE).fetchall())
            require(seen == server.accounts, f"the aggregate saw {seen} accounts")
            count += 1
        return (time.perf_counter() - started) / count

    prepare_for_writes(server)
    with server.connect() as connection, ThreadPoolExecutor(1) as pool:
        aggregates = pool.submit(aggregate, connection)
        try:
            rate, transactions = transact(server, "tpcb-like", 8, seconds)
        finally:
            finished.set()
    check_books(server, transactions)
    return [rate, aggregates.result()]


def export(server: Server) -> list[float]:
    table, fetched, converted = server.fetch_events()
    count = server.accounts
    require(table.num_rows == count, f"{table.num_rows} of {count} rows were fetched")
    require(sum(table["id"].to_pylist()) == count * (count + 1) // 2, "wrong rows were fetched")
    return [converted, fetched]


def compare(
    servers: Sequence[Server], runs: int, measure: Callable[[Server], list[float]]
) -> list[list[float]]:
    """For each figure that `measure` gives, each server's median."""
    results: dict[Server, list[list[float]]] = {server: [] for server in servers}
    for number in range(runs):
        for server in servers if number % 2 == 0 else reversed(servers):
            results[server].append(measure(server))
            server.settle()
    medians = [map(statistics.median, zip(*results[server], strict=True)) for server in servers]
    return [list(figure) for figure in zip(*medians, strict=True)]


def print_row(work: str, shown: Sequence[str], peer: str, ratio: float, target: str) -> None:
    print(f"| {work} | {shown[0]} | {peer} | {shown[1]} | {ratio:.2f} | {target} |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def print_rates(work: str, rates: Sequence[float], at_least: float) -> None:
    ratio = rates[0] / rates[1]
    target = f"at least {at_least:g}: {verdict(ratio >= at_least)}"
    print_row(work, [f"{rate:.0f}/s" for rate in rates], PEER, ratio, target)


def shown_time(seconds: float) -> str:
    if seconds < 0.0005:
        return f"{seconds * 1e6:.0f} µs"
    return f"{seconds * 1000:.2f} ms" if seconds < 0.1 else f"{seconds:.2f} s"


def print_times(work: str, times: Sequence[float], at_most: float | None, peer: str = PEER) -> None:
    ratio = times[0] / times[1]
    target = "none" if at_most is None else f"at most {at_most:g}: {verdict(ratio <= at_most)}"
    print_row(work, [shown_time(seconds) for seconds in times], peer, ratio, target)


def benchmark(plait: Server, postgres: Server, seconds: int, runs: int) -> None:
    servers = [plait, postgres]
    for server in servers:
        print(f"Loading {type(server).__name__}", file=sys.stderr)
        server.start()
        server.load()
        # Not counted: these warm the caches.
        select_only(server, 1)
        export(server)
        server.settle()

    print(HEADING)
    for clients in (1, 8, 64):
        [rates] = compare(servers, runs, partial(tpcb, clients=clients, seconds=seconds))
        print_rates(f"TPC-B-like, {clients} client{'s' if clients > 1 else ''}", rates, 1.3)

    [rates] = compare(servers, runs, partial(select_only, seconds=seconds))
    print_rates("select-only, 8 clients", rates, 1.2)

    rates, times = compare(servers, runs, partial(tpcb_beside_aggregates, seconds=seconds))
    print_rates("TPC-B-like, 8 clients, beside a looping aggregate", rates, 1)
    print_times("that aggregate, of all accounts", times, 1)

    converted, fetched = compare(servers, runs, export)
    work = f"{plait.accounts / 1e6:g} M rows to Arrow over Flight SQL"
    print_times(work, converted, 0.2, f"psycopg from {PEER}")
    print_times("the same", fetched, None, "psycopg, only as far as tuples")


def benchmark_cluster(cluster: Server, alone: Server, seconds: int, runs: int) -> None:
    servers = [cluster, alone]
    for server in servers:
        server.start()
        server.load()
        select_only(server, 1)
        server.settle()

    def read_by_key(server: Server) -> list[float]:
        return [1 / transact(server, "select-only", 1, seconds)[0]]

    def transfer(server: Server) -> list[float]:
        return [1 / tpcb(server, 1, seconds)[0]]

    print(HEADING)
    [times] = compare(servers, runs, read_by_key)
    print_times("a read by key through the coordinator", times, 3, "`plait serve`")
    [times] = compare(servers, runs, transfer)
    print_times("a TPC-B-like transaction", times, None, "`plait serve`")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plait", type=Path, required=True, help="a release build of plait")
    parser.add_argument("--seconds", type=positive, default=10, help="of each run (default 10)")
    parser.add_argument("--runs", type=positive, default=5, help="of each work (default 5)")
    parser.add_argument("--scale", type=positive, default=10, help="pgbench's (default 10)")
    parser.add_argument(
        "--directory",
        type=Path,
        help="where to put the databases (default: the temporary directory); it should be on a "
        f"real disk, and under root PostgreSQL must be able to reach it as user {NOBODY}",
    )
    parser.add_argument("--cluster", action="store_true", help="compare 2 workers with plait serve")
    arguments = parser.parse_args()
    # They could redirect a client or change its settings.
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]
    if arguments.directory:
        arguments.directory.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory(prefix="plait-server-", dir=arguments.directory) as name:
        directory = Path(name).resolve()
        binary = arguments.plait.resolve()
        with closing(Plait(directory / "plait", arguments.scale, binary)) as plait:
            if arguments.cluster:
                with closing(Cluster(directory / "cluster", arguments.scale, binary)) as cluster:
                    benchmark_cluster(cluster, plait, arguments.seconds, arguments.runs)
            else:
                with closing(Postgres(directory / "postgres", arguments.scale)) as postgres:
                    benchmark(plait, postgres, arguments.seconds, arguments.runs)


if __name__ == "__main__":
    main()
