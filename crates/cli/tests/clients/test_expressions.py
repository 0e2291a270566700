"""Functions and operators on ordinary and edge values give PostgreSQL's values and errors."""

import itertools
import math
import random
from contextlib import closing
from decimal import Decimal

import psycopg
import pytest
from psycopg.types.json import Json, Jsonb
from servers import Postgres

VALUES = {
    "int": ["0", "1", "-1", "3", "-7", "12"],
    "numeric(10,3)": ["0", "2.5", "-2.5", "0.125", "1234.567"],
    "float8": ["0", "2.5", "-3.5", "0.125", "1e10"],
    "text": ["", "abc", "a,b,,c", "It's É", " b ", "b"],
    "date": ["2024-02-29", "2023-12-31", "2021-01-03", "0001-01-01", "9999-12-31"],
    "timestamp": ["2024-01-31 23:59:59.5", "2024-03-31 01:30", "1969-07-20 20:17:40", "2000-01-01"],
    "timestamptz": ["2024-03-31 00:30+00", "2024-10-27 01:30+00", "1999-12-31 23:00-08"],
    "interval": ["1 mon", "30 days", "36 hours", "-1 year 2 days -03:04:05.5", "0", "1.5 days"],
    "jsonb": ['{"b": {"c": [1, 2.50]}, "abc": null}', '[1, "b", [3]]', '"b"', "{}", "7"],
    "int[]": ["{}", "{1,NULL,3}", "{3}"],
}
TYPES = dict(zip("INFTDSZVJA", VALUES, strict=True))
# `$I` stands for an integer, and so on.
EXPRESSIONS = r"""
    $D + $V; $D - $V; $D - $D; $D + $I; $S + $V; $S - $S; $Z - $V; $Z - $Z; $V + $V; $V - $V; - $V
    $V * $I; $V / $I; $V < $V; $V = $V; $S - $S > $V; $D < $S; greatest($V, $V); age($S, $S)
    justify_interval($V); make_interval(days => $I, hours => $I); make_date(2023, $I, 29)
    extract(year FROM $D); extract(week FROM $D); extract(dow FROM $S); extract(epoch FROM $S)
    extract(epoch FROM $V); extract(second FROM $S); date_part('hour', $V); date_part('doy', $Z)
    date_trunc('week', $S); date_trunc('quarter', $Z); $Z AT TIME ZONE 'Europe/Berlin'
    $S AT TIME ZONE 'America/New_York'; $S::date; $S::time; $D::timestamp; - interval '1 mon 2 days'
    to_char($S, 'YYYY-MM-DD HH12:MI:SS.MS am'); to_char($S, 'FMDay, DDth FMMonth IYYY-IW Q "Q"')
    to_date(to_char($D, 'DD Mon YYYY'), 'DD Mon YYYY'); to_char($N, 'FM9,990.00')
    to_char($I, '000')
    $I ^ $I; -2 ^ 2 * $I; mod($I, $I); $I / $I; $N::int; $F::int; round($F); round($N); round($N, 1)
    trunc($N, 1); ceil($N); floor($F); ceil($I); sqrt($F); ln($F); sqrt($N); power($F, $I); sign($N)
    abs($N); div($N, $N); $N / $N; $N % $N; width_bucket($F, 0, 10, $I); $I & $I | 8
    $T || $I; $T || $D; length($T); left($T, $I); right($T, $I); lpad($T, $I, 'xy'); reverse($T)
    split_part($T, ',', $I); substr($T, $I); strpos($T, $T); replace($T, $T, '-'); btrim($T, $T)
    concat($T, $I, $V); concat_ws('-', $T, $N); format('%s %I %L', $I, 'a b', $T); quote_literal($T)
    md5($T); string_to_array($T, $T); $T SIMILAR TO '(a|b)%'; $T NOT SIMILAR TO '_b_'
    regexp_replace($T, '(b)', '<\1>', 'g'); regexp_match($T, '(a).(b)'); substring($T FROM 'b.')
    regexp_split_to_array($T, ','); $I = ANY('{1,3,NULL}'); $I <> ALL('{}'); $I ISNULL
    $J -> $T; $J ->> $I; $J #> '{b,c,1}'; $J @> $J; $J ? $T; $J ?| '{b,x}'; $J || $J; $J - $T
    $J = $J; $J < $J; $J ->> 'b' = 'x'; jsonb_typeof($J); jsonb_array_length($J); $J::text
    jsonb_set($J, '{b}', $J); jsonb_strip_nulls($J); jsonb_build_object('k', $T, 'n', $N, 'd', $D)
    to_jsonb($S); json_build_array($I, $T, $A)::text; cardinality($A); array_length($A, 1)
    array_to_string($A, ',', '*'); $A || $A; $A && '{3}'
    (SELECT jsonb_agg(t ORDER BY a) FROM (VALUES (1, 'x'), (2, NULL)) t (a, b))
    (SELECT jsonb_object_agg(b, a) FROM (VALUES (1, 'x'), (2, 'y')) t (a, b))
    (SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY a DESC) FROM unnest(ARRAY[1, 2, NULL]) a)
    (SELECT mode() WITHIN GROUP (ORDER BY a) FROM (VALUES (3), (2), (3), (2), (1)) t (a))
    (SELECT sum(a * n) FROM unnest(ARRAY[5, 7]) WITH ORDINALITY t (a, n))
    (SELECT string_agg(key || value, ',' ORDER BY key) FROM jsonb_each_text('{"a": 1, "b": "x"}'))
    (SELECT sum(extract(year FROM d)) FROM (VALUES ($D), ($D - 1)) t (d))
    (SELECT sum(n) FROM (SELECT generate_series(1, 3) * 2 AS n) t)
    (SELECT a FROM (VALUES (1), (2), (3)) t (a) ORDER BY a OFFSET 1 FETCH FIRST ROW ONLY)
"""
SAMPLES = 10


@pytest.fixture(scope="module")
def sides(server):
    with closing(Postgres()) as postgres:
        postgres.start()
        with server.connect() as own, postgres.connect(options="-c TimeZone=UTC") as oracle:
            yield own, oracle


def outcome(connection, sql):
    """The value as text, or the class of the error."""
    try:
        return connection.execute(sql).pgresult.get_value(0, 0)
    except psycopg.Error as error:
        return f"error {error.sqlstate[:2]}"


def agree(own, expected):
    """Numbers may differ in how many digits they show: a quotient has 16 after the point."""
    try:
        return math.isclose(
            Decimal(own.decode()), Decimal(expected.decode()), rel_tol=1e-14, abs_tol=1e-16
        )
    except (AttributeError, ArithmeticError):
        return own == expected


@pytest.mark.parametrize("template", EXPRESSIONS.strip().replace("\n    ", "; ").split("; "))
def test_it_means_what_it_does_in_postgres(sides, template):
    first, *pieces = template.split("$")
    choices = [[*VALUES[TYPES[piece[0]]], None] for piece in pieces]
    every = list(itertools.product(*choices))
    for values in random.Random(template).sample(every, min(SAMPLES, len(every))):
        sql = f"SELECT {first}"
        for value, piece in zip(values, pieces, strict=True):
            literal = "NULL" if value is None else "'" + value.replace("'", "''") + "'"
            sql += f"({literal}::{TYPES[piece[0]]}){piece[1:]}"
        own, expected = (outcome(side, sql) for side in sides)
        assert agree(own, expected), f"{sql} gives {own}, not {expected}"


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
