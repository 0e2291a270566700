//! Values and conditions without subqueries.
//!
//! Each refers to a column of the innermost query, which makes it safe as the argument of an
//! aggregate: one of outer columns alone would belong to the outer query.

use super::Generator;
use super::scope::{Column, Scope};
use super::values::Kind;

impl Generator {
    /// Integers are the commonest keys, and the only ones that every table has.
    pub(super) fn column<'a>(&self, columns: &'a [Column]) -> &'a Column {
        let integer = self.column_of(columns, Kind::Integer);
        integer
            .filter(|_| self.dice.chance(25))
            .unwrap_or_else(|| self.dice.choose(columns).unwrap())
    }

    pub(super) fn column_of<'a>(&self, columns: &'a [Column], kind: Kind) -> Option<&'a Column> {
        let fitting = columns.iter().filter(|column| column.kind == kind);
        self.dice.choose(fitting)
    }

    /// A column to compare with a value of `kind`, and usually of that very kind.
    pub(super) fn partner<'a>(&self, columns: &'a [Column], kind: Kind) -> Option<&'a Column> {
        if self.dice.chance(85) {
            return self.column_of(columns, kind);
        }
        let fitting = columns.iter().filter(|it| it.kind.compares_with(kind));
        self.dice.choose(fitting)
    }

    /// A column from each list, such that the two can be compared.
    pub(super) fn pair<'a>(
        &self,
        left: &'a [Column],
        right: &'a [Column],
    ) -> Option<(&'a Column, &'a Column)> {
        (0..10).find_map(|_| {
            let other = self.column(right);
            Some((self.partner(left, other.kind)?, other))
        })
    }

    /// The columns of one of the levels, more often of the innermost.
    pub(super) fn level<'a>(&self, levels: &'a [Vec<Column>]) -> Option<&'a [Column]> {
        let level = match self.dice.chance(15) {
            true => levels.last(),
            false => self.dice.choose(levels),
        };
        level.map(Vec::as_slice)
    }

    pub(super) fn inequality(&self) -> &'static str {
        self.dice.pick(&["<", "<=", ">", ">=", "<>"])
    }

    pub(super) fn comparison(&self) -> &'static str {
        match self.dice.chance(25) {
            true => "=",
            false => self.inequality(),
        }
    }

    pub(super) fn maybe_not(&self) -> &'static str {
        self.dice.pick(&["", "NOT "])
    }

    /// A column of this query or of an enclosing one, other than `beside`, or else a literal.
    pub(super) fn operand(&self, scope: &Scope, kind: Kind, beside: &str) -> String {
        let column = self
            .level(&scope.levels)
            .and_then(|columns| self.column_of(columns, kind));
        match column {
            Some(column) if column.sql != beside && self.dice.chance(80) => column.sql.clone(),
            _ => kind.literal(&self.dice),
        }
    }

    pub(super) fn value(&self, scope: &Scope, kind: Kind) -> Column {
        let Some(column) = self.column_of(scope.local(), kind) else {
            let [one, other] = [(); 2].map(|()| kind.literal(&self.dice));
            let sql = format!("CASE WHEN {} THEN {one} ELSE {other} END", self.test(scope));
            return Column::computed(sql, kind);
        };
        let is_nested = !scope.enclosing().is_empty();
        if !self.dice.chance(if is_nested { 25 } else { 15 }) {
            return column.clone();
        }
        let (name, other) = (&column.sql, self.operand(scope, kind, &column.sql));
        let sql = match (kind, self.dice.below(6)) {
            (_, 0) => format!("coalesce({name}, {other})"),
            (_, 1) => format!(
                "CASE WHEN {} THEN {name} ELSE {other} END",
                self.test(scope)
            ),
            (Kind::Decimal, 2) => {
                format!("({name} * {})", self.operand(scope, Kind::Integer, name))
            }
            (_, 2..5) if kind.is_small_number() => {
                format!("({name} {} {other})", self.dice.pick(&["+", "-"]))
            }
            (Kind::Text, 2) => format!("({name} || {other})"),
            _ => return self.function_of(column),
        };
        Column::computed(sql, kind)
    }

    /// An expression of the column alone, with values that other columns also have.
    pub(super) fn function_of(&self, column: &Column) -> Column {
        let (name, kind) = (&column.sql, column.kind);
        let (sql, repeats) = match (kind, self.dice.below(4)) {
            (Kind::Integer, 0) => (format!("({name} % 4)"), usize::MAX),
            (Kind::Integer | Kind::Decimal, 1) => (format!("({name} * 2)"), column.repeats),
            (Kind::Float, 0..2) => (format!("(-{name})"), column.repeats),
            (Kind::Integer | Kind::Decimal | Kind::Negative, 2) | (Kind::Date, 0..3) => {
                (format!("({name} + 1)"), column.repeats)
            }
            (Kind::Text, 0) => (format!("left({name}, 12)"), usize::MAX),
            (Kind::Text, 1) => (format!("lower({name})"), column.repeats),
            (Kind::Boolean, 0..2) => (format!("(NOT {name})"), column.repeats),
            // Not NULL for the rows that an outer join adds.
            _ => {
                let substitute = kind.literal(&self.dice);
                (format!("coalesce({name}, {substitute})"), usize::MAX)
            }
        };
        Column {
            repeats,
            ..Column::computed(sql, kind)
        }
    }

    pub(super) fn test(&self, scope: &Scope) -> String {
        let column = self.column(scope.local());
        let (name, not) = (&column.sql, self.maybe_not());
        let literal = || column.kind.literal(&self.dice);
        match (column.kind, self.dice.below(14)) {
            (_, 0) => format!("{name} IS {not}NULL"),
            (Kind::Boolean, 1..=5) => format!("{not}{name}"),
            (Kind::Boolean, _) => format!("{name} IS {not}{}", self.dice.pick(&["TRUE", "FALSE"])),
            (Kind::Text, 1..4) => {
                let pattern = self.dice.pick(&["keys%", "%1", "%end%", "k_"]);
                format!("{name} {not}LIKE '{pattern}'")
            }
            (_, 4..=5) => format!(
                "{name} {not}IN ({}, {}, {})",
                literal(),
                literal(),
                literal()
            ),
            (Kind::Integer | Kind::Decimal | Kind::Float, 6) => {
                let (low, high) = (self.dice.below(5), self.dice.within(4..=40));
                format!("{name} {not}BETWEEN {low} AND {high}")
            }
            (_, 7) => format!("({name} IS DISTINCT FROM {})", literal()),
            (_, 8..11) => {
                let other = self.operand(scope, column.kind, name);
                format!("{name} {} {other}", self.inequality())
            }
            // The literals are mostly low, and a test should keep a fair share of the rows.
            (_, 11..) => format!("{name} {} {}", self.dice.pick(&[">", ">="]), literal()),
            _ => format!("{name} {} {}", self.comparison(), literal()),
        }
    }

    pub(super) fn condition(&self, scope: &Scope) -> String {
        let test = || self.test(scope);
        match self.dice.below(12) {
            0..2 => format!("({} OR {})", test(), test()),
            2 => format!("NOT ({} AND {})", test(), test()),
            3 => format!("({} AND {} OR {} AND {})", test(), test(), test(), test()),
            _ => test(),
        }
    }
}
