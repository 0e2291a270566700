"""Many connections at once: money survives crashes, and waiting sessions hold nobody up."""

import os
import random
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest
from psycopg import errors
from servers import PATIENCE, rows, scalar, wait_until

SECONDS = float(os.environ.get("PLAIT_TRANSFER_SECONDS", "6"))
CLIENTS = 200
ACCOUNTS = 500
OPENING_BALANCE = 1000
TOTAL = ACCOUNTS * OPENING_BALANCE


class Bank:
    """Moves money from many connections, and remembers what the server has promised."""

    def __init__(self, server):
        self.server = server
        self.crashing = threading.Event()
        self.acknowledged = set()
        # Transfers whose COMMIT was sent. Those that got no answer may have happened or not.
        self.submitted = set()
        self.totals = []
        with server.connect() as connection:
            connection.execute(f"""
                CREATE TABLE accounts (id integer PRIMARY KEY, balance bigint NOT NULL);
                CREATE TABLE transfers (
                    id uuid PRIMARY KEY, source integer, target integer, amount integer);
                INSERT INTO accounts
                SELECT n, {OPENING_BALANCE} FROM generate_series(0, {ACCOUNTS - 1}) AS s (n)
            """)

    def transfer(self, connection):
        source, target = random.sample(range(ACCOUNTS), 2)
        amount = random.randint(1, 100)
        transfer = (uuid.uuid4(), source, target, amount)
        with connection.transaction():
            for id, change in sorted([(source, -amount), (target, amount)]):
                connection.execute(
                    "UPDATE accounts SET balance = balance + %s WHERE id = %s", [change, id]
                )
            connection.execute("INSERT INTO transfers VALUES (%s, %s, %s, %s)", transfer)
            self.submitted.add(transfer)
        self.acknowledged.add(transfer)

    def audit_in_one_statement(self, connection):
        self.totals.append(scalar(connection, "SELECT sum(balance) FROM accounts"))

    def audit_in_two_statements(self, connection):
        half = "SELECT sum(balance) FROM accounts WHERE id %% 2 = %s"
        connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        self.totals.append(scalar(connection, half, [0]) + scalar(connection, half, [1]))
        connection.execute("COMMIT")

    def repeat(self, work, connection, start):
        start.wait()
        while not connection.closed:
            try:
                work(connection)
            except (errors.SerializationFailure, errors.DeadlockDetected):
                connection.rollback()
            except psycopg.OperationalError:
                if not self.crashing.is_set():
                    raise
                return

    def work_until_a_crash(self, seconds):
        jobs = [self.audit_in_one_statement, self.audit_in_two_statements]
        jobs += [self.transfer] * CLIENTS
        transfers, audits = len(self.acknowledged), len(self.totals)
        self.crashing.clear()
        # Starting a thread is slow once others are busy.
        start = threading.Barrier(len(jobs), timeout=PATIENCE)
        with ExitStack() as stack, ThreadPoolExecutor(len(jobs)) as pool:
            connections = [stack.enter_context(closing(self.server.connect())) for _ in jobs]
            try:
                workers = [
                    pool.submit(self.repeat, job, connection, start)
                    for job, connection in zip(jobs, connections, strict=True)
                ]
                time.sleep(seconds)
                wait_until(
                    lambda: (
                        any(worker.done() for worker in workers)
                        or (
                            len(self.acknowledged) >= transfers + CLIENTS
                            and len(self.totals) >= audits + 4
                        )
                    ),
                    "transfers and audits to make progress",
                )
            finally:
                self.crashing.set()
                self.server.crash()
        for worker in workers:
            worker.result()


@pytest.mark.timeout(SECONDS + 180)
def test_transfers_keep_the_total_and_survive_crashes(start_server):
    server = start_server()
    bank = Bank(server)
    for _ in range(2):
        bank.work_until_a_crash(SECONDS / 2)
        assert set(bank.totals) == {TOTAL}

        server.start()
        with server.connect() as connection:
            recorded = set(rows(connection, "SELECT * FROM transfers"))
            balances = dict(rows(connection, "SELECT id, balance FROM accounts"))
        assert bank.acknowledged - recorded == set()
        assert recorded - bank.submitted == set()
        expected = dict.fromkeys(range(ACCOUNTS), OPENING_BALANCE)
        for _, source, target, amount in recorded:
            expected[source] -= amount
            expected[target] += amount
        assert balances == expected


@pytest.mark.parametrize("key", ["1", "(SELECT min(id) FROM u)"], ids=["short path", "planned"])
def test_64_sessions_waiting_for_a_lock_do_not_hold_up_another(server, db, connect, key):
    db.execute("""
        CREATE TABLE t (id integer PRIMARY KEY, n integer);
        INSERT INTO t VALUES (1, 0), (2, 0);
        CREATE TABLE u AS SELECT id FROM t
    """)
    increment = f"UPDATE t SET n = n + 1 WHERE id = {key}"
    holder = connect()
    with ThreadPoolExecutor(64) as pool, holder.transaction():
        holder.execute(increment)
        waiters = [pool.submit(connect().execute, increment) for _ in range(64)]
        server.wait_for_lock_waiters(db, 64)

        other = connect()
        assert other.execute("UPDATE t SET n = 7 WHERE id = 2").rowcount == 1
        assert scalar(other, "SELECT n FROM t WHERE id = 1") == 0
        assert scalar(other, "SELECT sum(n) FROM t JOIN u USING (id)") == 7
        assert not any(waiter.done() for waiter in waiters)

    assert [waiter.result().rowcount for waiter in waiters] == [1] * 64
    assert scalar(db, "SELECT n FROM t WHERE id = 1") == 65
