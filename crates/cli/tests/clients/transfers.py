"""Moves money between accounts from several threads, while another checks every snapshot."""

import random
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
from clusters import value

ACCOUNTS = 100
TOTAL = ACCOUNTS * 1000
SCHEMA = f"""
    CREATE TABLE accounts (id integer PRIMARY KEY, balance bigint);
    CREATE TABLE transfers (name text PRIMARY KEY, source integer, target integer);
    INSERT INTO accounts SELECT i, 1000 FROM generate_series(1, {ACCOUNTS}) s (i)"""
# Each account's balance follows from the transfers that have committed.
UNEXPLAINED = """
    SELECT count(*) FROM accounts WHERE balance <> 1000
        + (SELECT count(*) FROM transfers WHERE target = id)
        - (SELECT count(*) FROM transfers WHERE source = id)"""


def transfer(db, name, source, target):
    with db.transaction():
        db.execute("UPDATE accounts SET balance = balance - 1 WHERE id = %s", [source])
        db.execute("UPDATE accounts SET balance = balance + 1 WHERE id = %s", [target])
        db.execute("INSERT INTO transfers VALUES (%s, %s, %s)", [name, source, target])


def repeat(cluster, stop, work):
    while not stop.is_set():
        try:
            with cluster.connect() as db:
                while not stop.is_set():
                    work(db)
        except psycopg.OperationalError:
            stop.wait(0.02)


@contextmanager
def transferring(cluster, writers=3):
    """Gives the names of the transfers acknowledged so far, and checks them at the end."""
    stop, acknowledged, totals, choice = threading.Event(), [], [], random.Random(1)

    def write(db):
        name = uuid.uuid4().hex
        transfer(db, name, *choice.sample(range(1, ACCOUNTS + 1), 2))
        acknowledged.append(name)

    def read(db):
        totals.append(value(db, "SELECT sum(balance) FROM accounts"))

    with ThreadPoolExecutor(writers + 1) as pool:
        threads = [pool.submit(repeat, cluster, stop, work) for work in [read] + [write] * writers]
        try:
            yield acknowledged
        finally:
            stop.set()
    for thread in threads:
        thread.result()
    cluster.wait()
    with cluster.connect() as db:
        read(db)
        assert set(totals) == {TOTAL}
        assert value(db, UNEXPLAINED) == 0
        stored = {name for (name,) in db.execute("SELECT name FROM transfers")}
        assert stored >= set(acknowledged)
