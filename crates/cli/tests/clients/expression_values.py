"""The values that expressions.txt is filled with: edges written out, and others drawn at random."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from json import dumps


@dataclass(frozen=True)
class Kind:
    type: str
    edges: list[str]
    random: Callable | None = None

    def draw(self, rng):
        """A value as text, or None for NULL."""
        chance = rng.random()
        if chance < 0.08:
            return None
        if chance < 0.5 and self.random:
            return str(self.random(rng))
        return rng.choice(self.edges)


def integers(type, bits):
    limit = 2 ** (bits - 1)
    edges = [0, 1, -1, 2, 3, -7, 12, limit - 1, -limit]

    def random(rng):
        size = 2 ** rng.randrange(1, bits)
        return rng.randrange(-size, size)

    return Kind(type, [str(edge) for edge in edges], random)


def floats(type, extremes):
    edges = f"0 -0 1 -1 0.5 2.5 -3.5 0.1 1e10 NaN Infinity -Infinity {extremes}".split()
    return Kind(type, edges, lambda rng: f"{rng.uniform(-1, 1) * 10 ** rng.randint(-2, 4):.6g}")


def decimal(rng, digits):
    """Ends in no zero, which a plain `numeric` would not print."""
    size = 10 ** rng.randint(0, digits)
    return f"{rng.randint(-size, size)}.{rng.choice(['', '0', '4', '99'])}{rng.randint(1, 9)}"


def text(rng, longest=8):
    return "".join(rng.choices("aabbcAZ019 ,._%'\"\\éÉ日😀", k=rng.randint(1, longest)))


def moment(rng):
    seconds = rng.randrange(200 * 365 * 86400)
    micros = rng.choice([0, 250000, rng.randrange(10**6)])
    return datetime(1900, 1, 1) + timedelta(seconds=seconds, microseconds=micros)


def interval(rng):
    parts = {"months": 30, "days": 70, "minutes": 3000, "milliseconds": 90000}
    chosen = rng.sample(list(parts), rng.randint(1, 4))
    return " ".join(f"{rng.randint(-parts[unit], parts[unit]):+} {unit}" for unit in chosen)


def document(rng, depth=2):
    size = rng.randint(0, 3)
    match rng.randrange(3) if depth else None:
        case 0:
            return [document(rng, depth - 1) for _ in range(size)]
        case 1:
            keys = rng.sample(["a", "b", "abc", "é"], size)
            return {key: document(rng, depth - 1) for key in keys}
    return rng.choice([None, True, False, rng.randint(-9, 9), 2.5, "b", text(rng)])


def documents(type):
    edges = ['{"b": {"c": [1, 2.50]}, "abc": null}', '[1, "b", [3]]', '"b"', "{}", "[]", "7"]
    edges += ["null", '{"b":1,  "a":"\\u00e9\\n", "b":2}', "[1e2, -0, 12345678901234567890.5]"]
    return Kind(type, edges, lambda rng: dumps(document(rng), ensure_ascii=False))


def arrays(type, edges, elements):
    def random(rng):
        return "{" + ",".join(rng.choices([*elements, "NULL"], k=rng.randint(1, 5))) + "}"

    return Kind(type, ["{}", "{NULL}", *edges], random)


def words(listed):
    return Kind("text", listed.split(";"))


KINDS = {
    "int2": integers("smallint", 16),
    "int4": integers("int", 32),
    "int8": integers("bigint", 64),
    "decimal": Kind(
        "numeric(10,3)",
        "0 1 -1 2.5 -2.5 0.125 0.001 1234.567 9999999.999 -9999999.999".split(),
        lambda rng: decimal(rng, 6),
    ),
    "numeric": Kind(
        "numeric",
        "0 1 -1 2 0.5 -2.5 100 0.00000000000000001 99999999999999999999.5".split(),
        lambda rng: decimal(rng, 9),
    ),
    "float4": floats("real", "3.4028235e38 1e-45"),
    "float8": floats("float8", "1.7976931348623157e308 5e-324"),
    "bool": Kind("bool", ["true", "false"]),
    "text": Kind(
        "text",
        ["", "abc", "a,b,,c", "It's É", " b ", "b", ",", "日本😀", "a\tb\nc", "a_b cD"],
        text,
    ),
    "varchar": Kind("varchar(5)", ["", "abc", "b ", "é日", "abcde"], lambda rng: text(rng, 5)),
    "char": Kind("char(5)", ["", "abc", " b ", "é日", "abcde"], lambda rng: text(rng, 5)),
    "bytea": Kind(
        "bytea",
        ["", r"\x00", r"\xff00fe", "abc", "b", r"\xc3a9", r"\x5c27"],
        lambda rng: r"\x" + rng.randbytes(rng.randint(1, 70)).hex(),
    ),
    "date": Kind(
        "date",
        "2024-02-29 2023-12-31 2021-01-03 1970-01-01 0001-01-01 9999-12-31".split()
        + ["infinity", "-infinity"],
        lambda rng: moment(rng).date(),
    ),
    "time": Kind(
        "time", ["00:00", "12:00", "23:59:59.999999", "01:02:03.5"], lambda rng: moment(rng).time()
    ),
    "timestamp": Kind(
        "timestamp",
        ["2024-01-31 23:59:59.5", "2024-03-31 02:30", "1969-07-20 20:17:40", "2000-01-01"]
        + ["0001-01-01", "9999-12-31 23:59:59.999999", "infinity", "-infinity"],
        moment,
    ),
    "timestamptz": Kind(
        "timestamptz",
        ["2024-03-31 00:30+00", "2024-10-27 01:30+00", "1999-12-31 23:00-08"]
        + ["1969-12-31 23:59:59.999999+00", "infinity", "-infinity"],
        lambda rng: f"{moment(rng)}{rng.choice(['+00', '-08', '+05:30'])}",
    ),
    "interval": Kind(
        "interval",
        ["1 mon", "30 days", "36 hours", "-1 year 2 days -03:04:05.5", "0", "1.5 days"]
        + ["00:00:00.000001", "1000 years"],
        interval,
    ),
    "uuid": Kind(
        "uuid",
        [str(uuid.UUID(int=0)), str(uuid.UUID(int=2**128 - 1)).upper()],
        lambda rng: uuid.UUID(int=rng.getrandbits(128)),
    ),
    "json": documents("json"),
    "jsonb": documents("jsonb"),
    "ints": arrays("int[]", ["{1,NULL,3}", "{3}", "{2147483647,-2147483648}"], "0123"),
    "texts": arrays("text[]", ["{b}", '{"","a,b","NULL",é," b "}'], ["a", "b", "abc", '""']),
    # Arguments that mean something only in a narrow range, or that size the result.
    "small": Kind("int", "0 1 1 2 2 3 -1 -2 5 12".split()),
    "count": Kind("int", "1 1 1 2 2 3 0".split()),
    "bit": Kind("int", ["0", "1"]),
    "year": Kind("int", "2023 2024 1900 1 9999 0 -44".split()),
    "sixty": Kind("int", "0 1 23 24 29 31 59 60 -1".split()),
    "seconds": Kind("float8", "0 1.5 59.999999 0.0000005 60 -1 NaN".split()),
    "fraction": Kind("float8", "0 1 -1 0.5".split(), lambda rng: round(rng.uniform(-1, 1), 4)),
    "code": Kind("int", "0 -1 10 65 127 233 26085 55296 128512 1114112".split()),
    "path": Kind("text[]", "{} {b} {b,c} {b,c,1} {0} {-1} {2,0} {9} {x,y} {b,NULL}".split()),
    "like": words(r";%;_;a%;%b%;_b_;%\%%;%\_%;A%;%é;%\\%;abc;a\bc;%c"),
    "similar": words(r";%;(a|b)%;_b_;[a-c]+;a{1,2}%;a.c;%\_%;(a;a*b?c"),
    "regex": words(r";b;^a;c$;(a).(b);(a)|(b);[A-Z];\s+;\w+;\d;b*;,;.;a|ab;a.*?;(;\yb;É"),
    "flags": words(";i;g;gi;c;n;x;z"),
    "replacement": words(r";-;<\1>;\&\&;$1;\\;é"),
    "numeral": words("0;12; 12 ;-7;+3;1.5;1e3;.5;;abc;1_000;99999999999;NaN;-inf"),
    "truth": words("t;TRUE;yes;on;1;f;No;off;0; true ;tr;o;2;"),
    "when": words(
        "2024-02-29;2023-02-29;2024-2-9;20240229;2024-02-29T01:02:03Z;2024-02-29 24:00;"
        "2024-02-29 01:02:03.1234567+05:30;2024-13-01;epoch;01:02;1:02 pm;25:00;;x"
    ),
    "span": words("1 day ago;1.5 years;P1Y2M3DT4H;1-2;1 02:03;@ 1 min;2 weeks;90;-01:02;1 foo;"),
    "encoded": words(r";YWJj;YQ==;YQ;616263;6;C3A9;a\000b;a\\b;é"),
}

NUMBER = "int2 int4 int8 decimal numeric float4 float8"
ORDERED = f"{NUMBER} bool text char bytea date time timestamp timestamptz interval uuid jsonb"
FAMILIES = {
    "integer": "int2 int4 int8",
    "exact": "decimal numeric",
    "float": "float4 float8",
    "number": NUMBER,
    "measure": "int4 decimal float8",
    "string": "text varchar char",
    "chars": "text bytea",
    "instant": "timestamp timestamptz",
    "dated": "date timestamp timestamptz",
    "document": "json jsonb",
    "array": "ints texts",
    "ordered": f"{ORDERED} ints texts",
    "any": f"{ORDERED} ints texts varchar json",
    "some": "int4 decimal float8 text timestamp",
}


def quoted(listed):
    return [f"'{word}'" for word in listed.split(";")]


FIELDS = """century day decade dow doy epoch hour isodow isoyear julian microseconds millennium
    milliseconds minute month quarter second timezone week year""".split()
WORDS = {
    "FIELD": FIELDS,
    "UNIT": [f"'{field}'" for field in FIELDS],
    "ZONE": quoted("UTC;Europe/Berlin;America/New_York;Asia/Kolkata;EST;+02;Nowhere"),
    "ENCODING": quoted("hex;base64;escape;none"),
    "PORTION": "0 0.25 0.5 0.9 1 1.5".split(),
    "STRIDE": quoted("15 minutes;1 day;7 days;0.5 seconds;1 mon;0;-1 hour"),
    "TIME_PATTERN": quoted(
        'YYYY-MM-DD HH12:MI:SS.MS am;FMDay, DDth FMMonth IYYY-IW Q "Q";HH24:MI:SS.US;'
        "Dy DY Mon MONTH YY;DDD D ID W WW CC J;SSSS TZ OF;Y,YYY BC RM FF3;"
    ),
    "NUMBER_PATTERN": quoted("FM9,990.00;000;999D99;S9999;9999MI;999PR;9.99EEEE;FM999.99;RN;99th"),
    "FRAME": [
        "",
        "ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING",
        "ROWS BETWEEN 2 PRECEDING AND 1 PRECEDING",
        "ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    ],
    "STEP": "0 1 2 -1 9".split(),
}
