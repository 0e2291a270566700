"""All features at once on a real server, against a model, while it is cancelled, filled and killed.

PLAIT_SOAK_SECONDS  How long to go on once each fault has had its round; 0 by default. The second
                    half has no kills, and from 600 on the use of resources must level off in it.
PLAIT_SOAK_SEED     Chooses the work. When a fault strikes also depends on the machine.

The disk is a tmpfs, which takes root. Without one, it is never full.
"""

import os
import random
import shutil
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path

import psycopg
import pytest
from commands import plait
from servers import Plait, run, scalar
from soak_steps import SCHEMA, STEPS, Model, assert_holds

SECONDS = int(os.environ.get("PLAIT_SOAK_SECONDS") or 0)
SEED = int(os.environ.get("PLAIT_SOAK_SEED") or 0)
ROOM = 2 << 30
ACCOUNTS, TELLERS = 50, 2
BANK = f"""
    CREATE TABLE accounts (id integer PRIMARY KEY, cents integer);
    INSERT INTO accounts SELECT n, 0 FROM generate_series(1, {ACCOUNTS}) s (n);
    CREATE TABLE tellers (id integer PRIMARY KEY, done integer);
    INSERT INTO tellers SELECT n, 0 FROM generate_series(0, {TELLERS - 1}) s (n)"""
CANCELED, DISK_FULL, RETRYABLE = "57014", "53100", ("40001", "40P01")

pytestmark = [pytest.mark.plait_only, pytest.mark.timeout(SECONDS + 600)]


@pytest.fixture
def disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if run("mount", "-t", "tmpfs", "-o", f"size={ROOM}", "soak", disk, check=False).returncode:
        warnings.warn("no tmpfs could be mounted, so the disk is never full", stacklevel=1)
    yield disk
    if disk.is_mount():
        run("umount", disk)


class Soak:
    def __init__(self, server, disk):
        self.server, self.disk, self.rng = server, disk, random.Random(SEED)
        self.model, self.tally = Model(), Counter()
        self.acknowledged = [0] * TELLERS
        self.tolerated, self.is_killed = set(), False

    def attempt(self, connection, statements):
        """Whether it has committed, or None if the server has gone without saying."""
        try:
            for sql in statements:
                connection.execute(sql)
            return True
        except psycopg.Error as error:
            if self.is_killed and connection.broken:
                return None
            assert error.sqlstate in (*self.tolerated, *RETRYABLE), f"{sql}: {error}"
            self.tally[error.sqlstate] += 1
            while connection.info.transaction_status and not connection.broken:
                with suppress(psycopg.Error):
                    connection.execute("ROLLBACK")
            return False

    def transfer(self, connection, teller, is_over):
        rng = random.Random(f"{SEED} {self.model.step} {teller}")
        while not is_over.wait(0.005):
            giver, taker = rng.sample(range(1, ACCOUNTS + 1), 2)
            level = rng.choice(["SERIALIZABLE", "REPEATABLE READ", "READ COMMITTED"])
            statements = [
                f"BEGIN ISOLATION LEVEL {level}",
                f"UPDATE accounts SET cents = cents - 7 WHERE id = {giver}",
                f"UPDATE accounts SET cents = cents + 7 WHERE id = {taker}",
                f"UPDATE tellers SET done = done + 1 WHERE id = {teller}",
                "COMMIT",
            ]
            if (outcome := self.attempt(connection, statements)) is None:
                return
            self.acknowledged[teller] += outcome

    def work(self, connection):
        """Returns the model after a transaction that may or may not have committed."""
        steps = [*STEPS, "VACUUM", "CHECKPOINT"]
        for step in self.rng.sample(steps, len(steps)):
            after, statements = self.model, [step]
            if callable(step):
                after = self.model.next()
                changes = [*step(after, self.rng), f"UPDATE progress SET step = {after.step}"]
                statements = ["BEGIN", *changes, "COMMIT"]
            if (outcome := self.attempt(connection, statements)) is None:
                return after
            self.model = after if outcome else self.model
            self.history[self.model.step] = self.model
            self.tally["steps"] += outcome
        return self.model

    @contextmanager
    def cancelling(self, connection):
        def cancel():
            while not is_over.wait(rng.uniform(0, 0.1)):
                connection.cancel_safe()

        self.tolerated = {CANCELED}
        is_over, rng = threading.Event(), random.Random(self.rng.random())
        with ThreadPoolExecutor() as pool:
            cancelling = pool.submit(cancel)
            try:
                yield
            finally:
                is_over.set()
            cancelling.result()

    @contextmanager
    def filling(self, _):
        def resize(size):
            return (
                run("mount", "-o", f"remount,size={size}", self.disk, check=False).returncode == 0
            )

        self.tolerated, spare = {DISK_FULL}, self.rng.choice([0, 1 << 16, 1 << 20])
        spare = spare if self.tally[DISK_FULL] else 0
        while not resize(shutil.disk_usage(self.disk).used + spare):
            pass
        yield
        assert resize(ROOM)

    @contextmanager
    def killing(self, _):
        def kill():
            self.is_killed = True
            self.server.crash()

        timer = threading.Timer(self.rng.uniform(0, self.round_seconds), kill)
        timer.start()
        yield
        timer.join()

    @contextmanager
    def backing_up(self, _):
        """A backup among the writes holds what some step has left."""
        backups, copy = self.disk.parent / "backups", Plait(self.disk.parent)
        if self.tally["backing_up"] % 4 == 0:
            shutil.rmtree(backups, ignore_errors=True)
        with ThreadPoolExecutor() as pool:
            backup = pool.submit(plait, "backup", self.server.data, backups)
            yield
            backup.result()
        plait("restore", backups, copy.data)
        with closing(copy):
            shutil.copy(self.server.data / "admin-password", copy.data)
            copy.start()
            with copy.connect() as connection:
                step = scalar(connection, "SELECT step FROM progress")
                assert_holds(connection, self.history[step], self.rng)
                assert scalar(connection, "SELECT sum(cents) FROM accounts") == 0
        shutil.rmtree(copy.data)

    def round(self, fault):
        started, is_over = time.monotonic(), threading.Event()
        self.history = {self.model.step: self.model}
        own, *tellers = connections = [self.server.connect() for _ in range(1 + TELLERS)]
        with ThreadPoolExecutor() as pool:
            transfers = [pool.submit(self.transfer, c, n, is_over) for n, c in enumerate(tellers)]
            try:
                with fault(own) if fault else nullcontext():
                    uncertain = self.work(own)
            finally:
                is_over.set()
            for transfer in transfers:
                transfer.result()
        for connection in connections:
            connection.close()
        if not fault:
            self.round_seconds = time.monotonic() - started
        self.tally[fault.__name__ if fault else "calm"] += 1
        self.verify(uncertain)

    def verify(self, uncertain):
        assert "panicked" not in self.server.log(), self.server.log()
        if self.is_killed:
            if self.rng.random() < 0.5:
                plait("check", self.server.data)
            self.server.start()
        with self.server.connect() as connection:
            if scalar(connection, "SELECT step FROM progress") == uncertain.step:
                self.model = uncertain
            assert_holds(connection, self.model, self.rng)
            assert scalar(connection, "SELECT sum(cents) FROM accounts") == 0
            for teller, done in connection.execute("SELECT id, done FROM tellers").fetchall():
                assert 0 <= done - self.acknowledged[teller] <= self.is_killed
                self.acknowledged[teller] = done
        self.tolerated, self.is_killed = set(), False

    def resources(self):
        process = Path(f"/proc/{self.server.process.pid}")
        pages = int((process / "statm").read_text().split()[1])
        disk_kib = int(run("du", "-sk", self.server.data, check=False).stdout.split()[0])
        return {
            "memory in MB": pages * os.sysconf("SC_PAGESIZE") >> 20,
            "open files": len(os.listdir(process / "fd")),
            "disk in MB": disk_kib >> 10,
        }


def assert_level(samples):
    quarter = len(samples) // 4
    for name in samples[0]:
        peaks = [max(s[name] for s in samples[n * quarter :][:quarter]) for n in range(4)]
        print(f"The most {name}, in each quarter of the time without kills: {peaks}")
        assert peaks[3] <= 1.1 * max(peaks[1:3]) + 8, name


def test_nothing_is_lost_and_resources_level_off(tmp_path, disk):
    server = Plait(tmp_path, memory="256MB", buffer_pool="8MB")
    server.data = disk / "db"
    with closing(server):
        server.start()
        with server.connect() as connection:
            connection.execute(f"{SCHEMA}; {BANK}")
        soak, samples = Soak(server, disk), []
        gentle = [None, soak.cancelling, soak.backing_up] + [soak.filling] * disk.is_mount()
        for fault in [*gentle, soak.killing]:
            soak.round(fault)
        started = time.monotonic()
        while time.monotonic() - started < SECONDS / 2:
            soak.round(soak.rng.choice([*gentle, soak.killing, soak.killing]))
        while time.monotonic() - started < SECONDS:
            soak.round(soak.rng.choice(gentle))
            samples.append(soak.resources())
        assert server.stop() == 0
        plait("check", server.data)
    print(dict(soak.tally), f"and {sum(soak.acknowledged)} transfers")
    assert soak.tally[CANCELED] and (soak.tally[DISK_FULL] or not disk.is_mount())
    if SECONDS >= 600:
        assert_level(samples)
