"""Runs the `plait` program, and finds the public test files beside the repository."""

import csv
import io

import pytest
from servers import HERE, plait_binary, run


def plait(*arguments, **options):
    return run(plait_binary(), *map(str, arguments), **options)


def refusal(*arguments, **options):
    done = plait(*arguments, check=False, **options)
    assert done.returncode == 1, done.stderr
    return done.stderr


def query(database, *statements, **options):
    """What the statements print, as CSV."""
    commands = [word for sql in statements for word in ("-c", sql)]
    return plait(database, "--format=csv", *commands, **options).stdout


def records(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def shared(path):
    found = HERE.parents[4] / "shared" / path
    if not found.exists():
        pytest.skip(f"../shared/{path} is absent")
    return found
