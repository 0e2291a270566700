"""Functions and operators on random and edge values give PostgreSQL's values, types and errors.

The templates are in expressions.txt. Each gets its values as constants, which the planner folds,
and as columns. The values depend only on the template, so a failure repeats.

PLAIT_EXPRESSION_ROUNDS  How often each template is filled anew; 1 by default.
"""

import itertools
import math
import os
import random
import re
import struct
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal

import psycopg
import pytest
from expression_values import FAMILIES, KINDS, WORDS
from known_differences import is_known
from psycopg.postgres import types
from psycopg.types.json import Json, Jsonb
from servers import HERE, Postgres, rows

ROUNDS = int(os.environ.get("PLAIT_EXPRESSION_ROUNDS") or 1)
ROWS = 12


# Functions of both that no template calls.
EXEMPT = re.compile(
    r"""
    random | gen_random_uuid | now | clock_timestamp        # differ from call to call
    | nextval | currval | lastval | setval                  # need a sequence
    | version | pg_.* | current_.* | session_user | set_config | has_.*_privilege
    | .*_description | format_type | to_reg.*               # describe the server
    | enum_range | interval | interval_avg                  # share only the name
    """,
    re.VERBOSE,
)
# Operators of PostgreSQL, on types that Plait has, that no template uses.
EXEMPT_OPERATORS = {"@@"}  # text search

# `%1$s` belongs to `format`.
PLACEHOLDER = re.compile(r"(?<!%\d)\$(\w+)")


@dataclass(frozen=True)
class Template:
    section: str

    text: str

    @property
    def kinds(self):
        return [KINDS[name] for name in PLACEHOLDER.findall(self.text) if name in KINDS]

    def draw(self, rng):
        return [kind.draw(rng) for kind in self.kinds]

    def select(self, words, arguments):
        remaining = iter(arguments)

        def fill(match):
            name = match[1]
            if name in WORDS:
                return words[name]
            return arguments[int(name) - 1] if name.isdigit() else next(remaining)

        return "SELECT " + PLACEHOLDER.sub(fill, self.text)

    def on_constants(self, words, values, bare=False):
        constants = [literal(*pair, bare) for pair in zip(self.kinds, values, strict=True)]
        return self.select(words, [f"({constant})" for constant in constants])

    def on_columns(self, words, table):
        names = "abcdefgh"[: len(self.kinds)]
        listed = ", ".join(
            "(" + ", ".join([str(n), *map(literal, self.kinds, values)]) + ")"
            for n, values in enumerate(table or [[None] * len(names)])
        )
        columns = ", ".join(["n", *names])
        where = "" if table else " WHERE n > 0"
        order = "" if self.section == "aggregates" else " ORDER BY n"
        return f"{self.select(words, names)} FROM (VALUES {listed}) t ({columns}){where}{order}"


def literal(kind, value, bare=False):
    """A bare literal is written as people write it, and leaves its type to the server."""
    if value is None:
        return f"NULL::{kind.type}"
    quoted = "'" + value.replace("'", "''") + "'"
    if bare and kind.type == "text":
        return quoted
    if bare and (kind.type in ("int", "bool") or kind.type.startswith("numeric") and "." in value):
        return value
    return f"{quoted}::{kind.type}"


def members(written):
    """The template once for each choice of a kind from its families."""
    families = sorted(FAMILIES.keys() & PLACEHOLDER.findall(written))
    for kinds in itertools.product(*(FAMILIES[family].split() for family in families)):
        text = written
        for family, kind in zip(families, kinds, strict=True):
            text = re.sub(rf"\${family}\b", f"${kind}", text)
        yield text


def read_templates():
    templates = {}
    for line in (HERE / "expressions.txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            section = line.strip("[]")
        elif line and not line.startswith("#"):
            for written in line.split("; "):
                for text in members(written):
                    templates.setdefault(text, Template(section, text))
    return list(templates.values())


TEMPLATES = read_templates()
SHARED_TYPES = sorted({kind.type for kind in KINDS.values()}) + [
    *"anyelement anyarray anynonarray anycompatible anycompatiblearray".split(),
    '"any"',
]


@dataclass(frozen=True)
class Outcome:
    types: tuple = ()
    rows: tuple = ()
    sqlstate: str | None = None
    message: str = ""

    def __str__(self):
        if self.sqlstate:
            return f"{self.sqlstate} ({self.message})"
        return f"{list(self.rows)} of {', '.join(self.types)}"


def type_name(oid):
    type = types[oid]
    return type.name if type.oid == oid else f"{type.name}[]"


def outcome(connection, sql):
    try:
        result = connection.execute(sql, prepare=False).pgresult
    except psycopg.Error as error:
        if not error.sqlstate:
            raise
        return Outcome(sqlstate=error.sqlstate, message=str(error).partition("\n")[0])

    def value(row, column):
        found = result.get_value(row, column)
        return found if found is None else found.decode()

    columns = range(result.nfields)
    return Outcome(
        tuple(type_name(result.ftype(column)) for column in columns),
        tuple(tuple(value(row, column) for column in columns) for row in range(result.ntuples)),
    )


NUMBERS = {"int2", "int4", "int8", "numeric", "float4", "float8"}
ROUNDED = re.compile(r" [/^] |\b(avg|sqrt|exp|ln|log|log10|pow|power)\(")
# A column has one scale, where each of PostgreSQL's values has its own.
ONE_SCALE = re.compile(r"[$:]numeric\b(?!\()|\b(CASE|coalesce|greatest)\b|\$small\)")
# The last digits of these depend on the C library, or on the order of the additions.
INEXACT = re.compile(
    r" \^ |\|\|/|\b(a?(sin|cos|tan)h?|atan2|cot|cbrt|exp|ln|log(10)?|pow(er)?|degrees|radians"
    r"|sum|avg|corr|covar_\w+|regr_\w+|stddev\w*|var\w+|percentile_cont|date_part)\("
)


def same_number(template, own, expected, own_type, expected_type):
    """Whether two numbers that are written differently differ only as docs/sql.md allows."""
    own, expected = Decimal(own), Decimal(expected)
    if not (own.is_finite() and expected.is_finite()):
        return False
    if own_type != expected_type:
        # The type is reported, and need not be again for the digits that it has.
        digits = 1e-6 if "float4" in (own_type, expected_type) else 1e-14
        place = 10.0 ** expected.as_tuple().exponent if expected_type == "numeric" else 0
        return math.isclose(own, expected, rel_tol=digits, abs_tol=place)
    if own_type == "numeric" and ROUNDED.search(template.text):
        # Each side rounds to a last place of its own.
        place = max(-16, expected.as_tuple().exponent)
        return abs(own - expected) <= Decimal(10) ** place
    if own_type == "numeric":
        return own == expected and bool(ONE_SCALE.search(template.text))
    if not own_type.startswith("float") or own == expected:
        return False
    if own_type == "float8" and INEXACT.search(template.text):
        return math.isclose(own, expected, rel_tol=1e-13)
    # Two spellings of one float, which differ in a last digit that reading it back ignores.
    layout = "f" if own_type == "float4" else "d"
    return struct.pack(layout, own) == struct.pack(layout, expected)


def beyond_38_digits(expected):
    return any(
        type == "numeric" and value and len(Decimal(value).as_tuple().digits) > 38
        for row in expected.rows
        for type, value in zip(expected.types, row, strict=True)
    )


def differences(template, own, expected):
    """Names each way in which the outcomes differ."""
    if own.sqlstate and expected.sqlstate:
        if own.sqlstate[:2] != expected.sqlstate[:2]:
            yield "another class of error"
        elif own.sqlstate != expected.sqlstate:
            yield "another error of the same class"
    elif expected.sqlstate:
        yield "a value for an error"
    elif own.sqlstate:
        if not (own.sqlstate == "22003" and beyond_38_digits(expected)):
            yield "an error for a value"
    elif (len(own.rows), len(own.types)) != (len(expected.rows), len(expected.types)):
        yield "another value"
    else:
        for at, both in enumerate(zip(own.types, expected.types, strict=True)):
            # `text` and `varchar` are one type in Plait.
            if both[0] != both[1] and set(both) != {"text", "varchar"}:
                yield "another type"
            for own_row, expected_row in zip(own.rows, expected.rows, strict=True):
                values = own_row[at], expected_row[at]
                numbers = None not in values and NUMBERS.issuperset(both)
                if values[0] != values[1] and not (
                    numbers and same_number(template, *values, *both)
                ):
                    yield "another value"


def compare(sides, template, sql):
    own, expected = (outcome(side, sql) for side in sides)
    return [(way, sql, own, expected) for way in set(differences(template, own, expected))]


def try_constants(sides, template, words, values, bare):
    sql = template.on_constants(words, values, bare)
    if bare and (outcome(sides[1], sql).sqlstate or "").startswith("42"):
        # PostgreSQL cannot tell the types of these literals.
        sql = template.on_constants(words, values)
    return compare(sides, template, sql)


def try_scalar(sides, template, words, rng):
    """One statement takes all the rows that PostgreSQL has a value for, since planning is slow."""
    table = [template.draw(rng) for _ in range(ROWS)]
    good = [v for v in table if not outcome(sides[1], template.on_constants(words, v)).sqlstate]
    bad = [values for values in table if values not in good]
    if good and compare(sides, template, sql := template.on_columns(words, good)):
        singly = [
            found
            for values in good
            for found in compare(sides, template, template.on_columns(words, [values]))
        ]
        yield from singly or compare(sides, template, sql)
    if good:
        yield from try_constants(sides, template, words, good[0], bare=rng.random() < 0.5)
    if bad and rng.random() < 0.5:
        yield from compare(sides, template, template.on_columns(words, bad[:1]))
    elif bad:
        yield from try_constants(sides, template, words, bad[0], bare=rng.random() < 0.5)


def try_template(sides, template):
    """Yields the way, the statement and both outcomes for each difference."""
    if not PLACEHOLDER.search(template.text):
        yield from compare(sides, template, template.select({}, []))
        return
    rng = random.Random(template.text)
    worded = WORDS.keys() & PLACEHOLDER.findall(template.text)
    for _ in range(ROUNDS * (1 if template.section == "scalars" and not worded else 3)):
        words = {name: rng.choice(WORDS[name]) for name in sorted(worded)}
        if template.section == "scalars":
            yield from try_scalar(sides, template, words, rng)
        elif template.section == "sets":
            yield from try_constants(sides, template, words, template.draw(rng), rng.random() < 0.5)
        else:
            table = [template.draw(rng) for _ in range(rng.choice([0, 1, 2, 3, 4, 5, 6, 7]))]
            yield from compare(sides, template, template.on_columns(words, table))


def open_oracle(postgres):
    """Compares text by bytes and knows the case of every letter, as Plait does."""
    with postgres.connect() as connection:
        connection.execute("CREATE DATABASE unicode TEMPLATE template0 LC_CTYPE 'C.UTF-8'")
    return postgres.connect(dbname="unicode")


@pytest.fixture(scope="module")
def sides(server):
    with closing(Postgres()) as postgres:
        postgres.start()
        with server.connect() as own, open_oracle(postgres) as oracle:
            yield own, oracle


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda template: template.text)
def test_it_means_what_it_does_in_postgres(sides, template):
    shortest = {}
    for way, sql, own, expected in sorted(try_template(sides, template), key=lambda f: len(f[1])):
        if not is_known(f"{way}: {sql} gives {own}, not {expected}"):
            shortest.setdefault(way, f"{way}: {sql}\n  gives {own}\n  not   {expected}")
    if shortest:
        pytest.fail("\n".join(shortest.values()), pytrace=False)


def test_every_function_of_both_has_a_template(sides):
    own, oracle = sides
    called = {name for t in TEMPLATES for name in re.findall(r"(\w+)\(", t.text)}
    listed = {name for (name,) in rows(own, "SELECT routine_name FROM information_schema.routines")}
    # Plait rewrites some calls without listing the function. Those that PostgreSQL offers to users
    # are tried: the others implement its operators, aggregates and types.
    functions = rows(
        oracle,
        """SELECT proname, min(pronargs), bool_or(
                    prorettype = ANY(%(types)s::regtype[])
                    AND proargtypes::regtype[] <@ %(types)s::regtype[]
                    AND obj_description(oid) !~ '^(implementation of|aggregate|convert|hash|less-)')
           FROM pg_proc GROUP BY proname""",
        {"types": SHARED_TYPES},
    )

    def answers(name, arity):
        found = outcome(own, f"SELECT {name}({', '.join(['NULL'] * arity)})")
        return not found.message.startswith("Invalid function")

    missing = [
        name
        for name, arity, offered in functions
        if name not in called and not EXEMPT.fullmatch(name)
        if name in listed or (offered and answers(name, arity))
    ]
    assert not missing


def test_every_operator_has_a_template(sides):
    used = {word for template in TEMPLATES for word in template.text.split()}
    operators = rows(
        sides[1],
        """SELECT oprname FROM pg_operator
           WHERE ARRAY[oprleft, oprright]::regtype[] <@ %s::regtype[]""",
        [["-", *SHARED_TYPES]],
    )
    assert not {name for (name,) in operators} - used - EXEMPT_OPERATORS


@pytest.mark.parametrize("style", ["t", "b"])
def test_json_and_infinity_travel_as_text_and_in_binary(sides, style):
    sql = f"SELECT %{style} -> 'a', %{style}, 'infinity'::date, '-infinity'::timestamp"
    values = [Jsonb({"a": [1, "é"]}), Json({"b": None})]
    found = []
    for side in sides:
        result = side.execute(sql, values, binary=style == "b").pgresult
        found.append([(result.ftype(at), result.get_value(0, at)) for at in range(4)])
    assert found[0] == found[1]


def test_every_session_gets_the_same_functions(server):
    for _ in range(20):
        with server.connect() as db:
            sql = "SELECT array_length('{}'::int[], 1), char_length('é'), pow(2, 0.5) > 1.4"
            assert db.execute(sql).fetchone() == (None, 1, True)


def test_every_server_gets_the_same_functions(start_server):
    """DataFusion has functions of these names too, and hashing differs from process to process."""
    sql = r"""SELECT to_char(date '2024-01-01', 'YYYY'), date_part('second', time '01:02:03.5'),
                     length('\xc3a9'::bytea), array_length('{}'::int[], 1)"""
    for _ in range(3):
        with start_server().connect() as db:
            assert rows(db, sql) == [("2024", 3.5, 2, None)]
