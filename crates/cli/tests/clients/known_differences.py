"""How expressions differ from PostgreSQL's. docs/sql.md has the same list for users.

Each pattern is searched in a report: `way: statement gives Plait's outcome, not PostgreSQL's`.
"""

import re

REFUSED = "^(an error for a value|another class of error): .*"
ACCEPTED = "^a value for an error: .*"
TYPE = "^another type: .*"
VALUE = "^another value: .*"
CODE = "^another error of the same class: .*"

PATTERNS = [
    # Values that a type of Plait's cannot hold.
    REFUSED + r'(type numeric: "(NaN|-?[Ii]nf\w*)"|a numeric cannot be infinite)',
    REFUSED + r"('294276-12-31'|'3000000 hours'|interval out of range.* not .*\d{7}:\d\d:)",
    REFUSED + r"date out of range.* not \[\('\d{6}",
    REFUSED + r"\bexp\(.*overflows numeric",
    VALUE + r"(::numeric .*e-324|extract\(julian)",
    REFUSED + r"('\{\{1,2\},\{3,4\}\}'|'\[0:1\]=)",
    # Forms that are refused.
    REFUSED + r"(backreferences|LATIN1|V, RN and EEEE|~<~|SIMILAR '|bytea\)?.* LIKE|LIKE .*bytea)",
    REFUSED + r"(width_bucket\(.*ARRAY|generate_series\(0\.5|rank\(2\) WITHIN)",
    REFUSED + r"(to_char of NaN or infinity|array_to_json\(integer\[\], boolean)",
    REFUSED + r"(percentile_cont.*::interval|string_agg\(a, b|only support Literal types)",
    REFUSED + r"unnest\(\(NULL::int\[\]\), \(NULL",
    "string_agg.*::bytea",
    # PostgreSQL passes over a bad argument beside infinity, or computes with it as a number.
    REFUSED + r"(age|date_trunc|timezone)\(.*infinity|'Nowhere'.*infinity|infinity.*'Nowhere'",
    # It does so too beside an empty array.
    REFUSED + r"('\[\]'::jsonb.*path element|array_position.*'\{\}')",
    # Errors that Plait does not raise.
    ACCEPTED + r"(json = json|must not end with escape|argument of nth_value|cannot accumulate)",
    ACCEPTED + r"(percentile value|(covar|corr|regr|var|stddev).*overflow)",
    CODE + r"'25:00'",
    # Types.
    TYPE + r"(generate_series|ntile|nullif\(.*smallint|sum\(a\).*::real|stddev|variance)",
    TYPE + r"array_agg.*::int\[\]",
    # Values at the edges of floats.
    VALUE + r"\b(corr|var|stddev).*'NaN'",
    VALUE + r"(to_char\(.*(e308|'-0')|sum\(a\).*'-0'|date_part\('julian')",
    VALUE + r"ARRAY\[.*\..*numeric\[\]",
]


def is_known(report):
    return any(re.search(pattern, report, re.DOTALL) for pattern in PATTERNS)
