"""Clusters of real processes, each of which a test can kill and start again."""

import os
import signal
import socket
import subprocess
import time

import psycopg


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it has not come about"
        time.sleep(0.02)
    return outcome


class Node:
    def __init__(self, directory, *arguments, prefix=()):
        self.directory, self.process = directory, None
        self.command = [*prefix, os.environ["PLAIT_BIN"], *map(str, arguments), str(directory)]
        self.log_file = directory.with_suffix(".log")

    def start(self, crash_at=None):
        environment = os.environ | ({"PLAIT_CRASH_AT": crash_at} if crash_at else {})
        with self.log_file.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, env=environment)
        return self

    def stop(self, how=signal.SIGKILL):
        if self.process.poll() is None:
            self.process.send_signal(how)
        return self.process.wait(60)

    def log(self):
        return self.log_file.read_text()

    def temporary_files(self):
        return [name for _, _, names in os.walk(self.directory / "work") for name in names]


def connect(port):
    def attempt():
        try:
            address = f"postgresql://admin@127.0.0.1:{port}/plait"
            return psycopg.connect(address, autocommit=True)
        except psycopg.OperationalError:
            return None

    return eventually(attempt)


class Cluster:
    """`prefixes` has, for each node, what its command line begins with."""

    def __init__(self, directory, workers, host="127.0.0.1", prefixes=None):
        self.port, self.secret = free_port(), directory / "secret"
        self.address = f"{host}:{free_port()}"
        self.secret.write_text("a secret that is long enough")
        shared = ("--secret-file", self.secret, "--memory=1GB", "--threads=2")
        prefixes = prefixes or [()] * (workers + 1)
        self.coordinator = Node(
            directory / "coordinator",
            *("coordinator", "--workers", workers, "--cluster-listen", self.address),
            *("--listen", self.port, "--trust-loopback", *shared),
            prefix=prefixes[0],
        )
        self.workers = [
            Node(directory / f"w{number}", "worker", "--join", self.address, *shared, prefix=prefix)
            for number, prefix in enumerate(prefixes[1:], 1)
        ]
        self.nodes = [self.coordinator, *self.workers]

    def start(self):
        self.coordinator.start()
        # One at a time, so that their numbers follow their order.
        for count, worker in enumerate(self.workers, 1):
            worker.start()
            self.wait(count)
        return self

    def connect(self):
        return connect(self.port)

    def wait(self, count=None):
        up = "SELECT count(*) FROM plait.workers WHERE state = 'up'"
        with self.connect() as db:
            eventually(lambda: value(db, up) == (count or len(self.workers)))

    def close(self):
        started = [node for node in self.nodes if node.process]
        for node in started:
            node.stop()
        for node in started:
            assert "panicked" not in node.log(), node.log()


def value(db, sql, *parameters):
    return db.execute(sql, parameters or None).fetchone()[0]


def key_on(db, worker):
    """An account's id that the worker of this number holds."""
    holder = "plait_bucket(i) % (SELECT count(*) FROM plait.workers) + 1"
    return value(db, f"SELECT min(i) FROM generate_series(1, 100) s (i) WHERE {holder} = {worker}")
