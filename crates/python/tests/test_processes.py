"""Threads, signals, forks, and other processes on the same directory."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import plaitdb
import pytest
from conftest import ids

ENDLESS = "SELECT sum(value % 7) FROM generate_series(1, 100000000000000)"
CREATE = "CREATE TABLE t (id integer PRIMARY KEY); INSERT INTO t VALUES (1)"


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_package_needs_no_other(output_of):
    script = """
        import sys
        for name in ("numpy", "pandas", "polars", "pyarrow"):
            sys.modules[name] = None
        result = plaitdb.connect().sql("SELECT 7 AS n")
        print(result.fetchall(), "7" in result._repr_html_())
        try:
            result.to_arrow()
        except ImportError as error:
            print(error)
    """
    assert output_of(script) == ("[(7,)] True\nthis needs pyarrow: pip install pyarrow", "")


def test_bad_targets(tmp_path, server):
    with pytest.raises(plaitdb.OperationalError, match="no database"):
        plaitdb.connect(tmp_path / "missing", create=False)
    with pytest.raises(plaitdb.DataError, match="plait://"):
        plaitdb.connect("postgresql://127.0.0.1/db")
    with pytest.raises(plaitdb.DataError, match="lots"):
        plaitdb.connect(memory="lots")
    with pytest.raises(plaitdb.OperationalError) as raised:
        plaitdb.connect(server.url, password="wrong")
    assert raised.value.sqlstate == "28P01"


def test_a_thread_that_waits_for_a_lock_lets_the_others_run(directory):
    with plaitdb.connect(directory) as holder, plaitdb.connect(directory) as waiter:
        waiter.create_function("local", lambda: 1, returns=int)
        holder.execute(f"{CREATE}; BEGIN; UPDATE t SET id = 5")
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(waiter.execute, "UPDATE t SET id = id + local()")
            wait_until(
                lambda: holder.execute("SELECT 1 FROM plait.locks WHERE NOT granted").rowcount
            )
            holder.commit()
            assert waiting.result().rowcount == 1
        assert ids(holder) == [6]


def test_threads_may_share_a_connection(con):
    def add(start):
        con.executemany("INSERT INTO t VALUES (?)", [(start + n,) for n in range(1500)])
        con.execute("INSERT INTO t VALUES (?)", [-start])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(2000, 10000, 2000)))
    assert len(ids(con)) == 2 + 4 * 1501


@pytest.mark.parametrize("stop", ["interrupt", "close"])
def test_another_thread_can_stop_a_query(con, stop):
    threading.Timer(0.5, getattr(con, stop)).start()
    with pytest.raises(plaitdb.OperationalError) as raised:
        con.execute(ENDLESS)
    assert raised.value.sqlstate == "57014"


@pytest.mark.parametrize(
    "work",
    [
        lambda con: con.execute(f"INSERT INTO t {ENDLESS}"),
        lambda con: con.sql(
            "SELECT * FROM generate_series(1, 100000000000000) WHERE value % 1000000000000 < 99999"
        ).to_arrow(),
        lambda con: con.executemany(
            "UPDATE t SET id = id + 2 WHERE id > ?", iter(lambda: [1], None)
        ),
    ],
)
def test_ctrl_c_cancels_and_changes_nothing(con, work):
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        work(con)
    assert (ids(con), con.in_transaction) == ([1, 2], False)


def test_ctrl_c_stops_a_slow_function(local):
    local.create_function("slow", lambda: time.sleep(0.05), returns=int)
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        local.execute("SELECT count(slow()) FROM generate_series(1, 100000)")
    assert local.execute("SELECT 1").fetchone() == (1,)


@pytest.mark.parametrize("progress", [True, False])
def test_long_work_shows_progress(capsys, progress):
    with plaitdb.connect(progress=progress) as con, pytest.raises(plaitdb.OperationalError):
        con.execute(f"SET statement_timeout = '2s'; {ENDLESS}")
    shown = capsys.readouterr()
    assert (shown.out, "1 s" in shown.err, shown.err.endswith("\r")) == ("", progress, progress)


def test_a_second_process_shares_the_directory_and_takes_it_over(directory, python):
    owner = python(f"con = plaitdb.connect('db'); con.execute({CREATE!r}); print('open'); input()")
    assert owner.stdout.readline() == "open\n"
    with plaitdb.connect(directory) as con:
        con.execute("INSERT INTO t VALUES (?)", [2])
        con.execute("BEGIN; INSERT INTO t VALUES (3)")
        owner.kill()
        owner.wait()
        with pytest.raises(plaitdb.OperationalError) as raised:
            con.execute("INSERT INTO t VALUES (?)", [4])
        assert raised.value.is_retryable
        con.rollback()
        shell = [sys.executable, "-m", "plaitdb", directory, "-c", "INSERT INTO t VALUES (5)"]
        assert ids(con) == [1, 2]
        assert subprocess.run(shell, capture_output=True, text=True).stderr == "INSERT 0 1\n"
        assert subprocess.run(shell, capture_output=True).returncode == 1
        assert ids(con) == [1, 2, 5]


def test_a_forked_child_harms_nothing(output_of):
    script = f"""
        import os, sys
        con = plaitdb.connect("db")
        con.execute({CREATE!r} + "; BEGIN; INSERT INTO t VALUES (2)")
        large = con.sql("SELECT * FROM generate_series(1, 200000)")
        if os.fork() == 0:
            for use in (con.commit, large.fetchall):
                try:
                    use()
                except plaitdb.InterfaceError as error:
                    print("forked" in str(error))
            con.close()
            del con, large, use
            plaitdb.connect("db").execute("INSERT INTO t VALUES (3)")
            sys.exit()
        print(os.wait()[1], len(large.fetchall()))
        con.commit()
        print(con.execute("SELECT id FROM t ORDER BY id").fetchall())
    """
    assert output_of(script)[0].splitlines() == ["True", "True", "0 200000", "[(1,), (2,), (3,)]"]


def test_a_child_does_not_keep_the_database_of_a_killed_parent(directory, python):
    parent = python(f"""
        import os
        con = plaitdb.connect("db")
        con.execute({CREATE!r})
        if os.fork() == 0:
            print("forked")
        input()
    """)
    assert parent.stdout.readline() == "forked\n"
    parent.kill()
    parent.wait()
    with plaitdb.connect(directory) as con:
        assert ids(con) == [1]


def test_the_interpreter_can_end_in_the_middle_of_a_query(output_of):
    script = f"""
        import threading, time
        con = plaitdb.connect("db")
        con.create_function("same", lambda n: n, returns=int)
        query = {ENDLESS.replace("value %", "same(value) %")!r}
        threading.Thread(target=con.execute, args=[query], daemon=True).start()
        time.sleep(0.5)
        print("ending")
    """
    assert output_of(script)[0] == "ending"


def test_a_directory_that_is_removed_and_made_again_is_a_new_database(directory):
    old = plaitdb.connect(directory)
    old.execute(CREATE)
    shutil.rmtree(directory)
    with plaitdb.connect(directory) as new:
        new.execute(CREATE.replace("(1)", "(2)"))
        old.close()
    assert ids(plaitdb.connect(directory)) == [2]
