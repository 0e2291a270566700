//! Subqueries in expressions, and what correlates them.

use super::scope::{Column, Role, Scope};
use super::tables::SMALL_TABLE_ROWS;
use super::values::Kind;
use super::{Generator, MOST_ROWS, Size};

/// The rows of a nested query, over all its evaluations.
const MOST_NESTED_ROWS: usize = 20_000;

impl Generator {
    pub(super) fn nested_size(&self, outer: &Scope) -> Size {
        Size {
            tables: self.dice.pick(&[1, 1, 1, 1, 2, 2, 3]),
            rows: (MOST_NESTED_ROWS / outer.evaluations).clamp(SMALL_TABLE_ROWS, MOST_ROWS / 4),
        }
    }

    /// A condition between `columns` and an enclosing query, and the most rows that it keeps.
    pub(super) fn correlation(&self, outer: &Scope, columns: &[Column]) -> Option<(String, usize)> {
        let enclosing = self.level(&outer.levels)?;
        let (inner, other) = self.pair(columns, enclosing)?;
        let (name, other_name) = (&inner.sql, &other.sql);
        let sql = match self.dice.below(20) {
            0..8 => return Some((format!("{name} = {other_name}"), inner.repeats)),
            8..11 => return Some((format!("{other_name} = {name}"), inner.repeats)),
            11 => format!("{name} = {}", self.function_of(other).sql),
            12 => format!("({name} IS NOT DISTINCT FROM {other_name})"),
            13 => {
                let test = self.test(&outer.enter(columns, 1));
                format!("({name} = {other_name} OR {test})")
            }
            // It keeps all of the rows or none.
            14 => self.test(&outer.enter(enclosing, 1)),
            _ => format!("{name} {} {other_name}", self.inequality()),
        };
        Some((sql, usize::MAX))
    }

    /// It never has two rows.
    pub(super) fn scalar_subquery(&self, outer: &Scope, kind: Kind) -> String {
        let size = self.nested_size(outer);
        if self.dice.chance(25)
            && let Some(lookup) = self.lookup(outer, kind)
        {
            return format!("({lookup})");
        }
        let source = self.source(outer, size);
        let query = match self.dice.below(10) {
            0..2 => {
                let query = self.unordered_select("SELECT", &source, &[kind]);
                self.limited(query, Some(&source.scope), 1)
            }
            2 => self.limited(self.unordered_groups(outer, &source, &[kind]), None, 1),
            _ => {
                let total = self.aggregate(&source.scope, kind);
                let having = match self.dice.chance(40) {
                    true => self.having(&source.scope, outer),
                    false => String::new(),
                };
                self.project("SELECT", &[total], &(source.sql + &having), 1)
            }
        };
        format!("({})", query.sql)
    }

    /// A query that only a key, or grouping by the column it looks in, keeps to one row.
    fn lookup(&self, outer: &Scope, kind: Kind) -> Option<String> {
        let table = self.stored_table(MOST_ROWS);
        let with_role = |role: Role| table.columns.iter().filter(move |it| it.role == role);
        let role = self.dice.pick(&[
            Role::PrimaryKey,
            Role::PrimaryKey,
            Role::Unique,
            Role::Plain,
        ]);
        let keys: Vec<&Column> = match role {
            Role::PrimaryKey => with_role(role).collect(),
            _ => Vec::from_iter(self.dice.choose(with_role(role))),
        };
        let first_key = *keys.first()?;
        let mut conditions = Vec::new();
        for key in keys {
            let partner = self.partner(self.level(&outer.levels)?, key.kind)?;
            conditions.push(format!("{} = {}", key.sql, partner.sql));
        }
        let scope = outer.enter(&table.columns, first_key.repeats);
        if self.dice.chance(25) {
            conditions.push(self.condition(&scope));
        }
        let mut rest = format!("FROM {} WHERE {}", table.sql, conditions.join(" AND "));
        let output = match role {
            Role::Plain => {
                rest += &format!(" GROUP BY {}", first_key.sql);
                self.aggregate(&scope, kind)
            }
            _ => self.output(&scope, kind),
        };
        Some(self.project("SELECT", &[output], &rest, 1).sql)
    }

    /// A truth value, which may be NULL.
    fn subquery_test(&self, scope: &Scope) -> String {
        let (size, not) = (self.nested_size(scope), self.maybe_not());
        let value = self.value(scope, self.column(scope.local()).kind);
        let kind = match value.kind.is_small_number() && self.dice.chance(10) {
            true => self.dice.pick(&[Kind::Integer, Kind::Decimal, Kind::Float]),
            false => value.kind,
        };
        let (value, query) = (value.sql, || self.select(scope, size, &[kind]).sql);
        match self.dice.below(20) {
            0..4 => format!("{not}EXISTS (SELECT 1 {})", self.source(scope, size).sql),
            4..6 => format!("{not}EXISTS ({})", query()),
            6..11 => format!("{value} {not}IN ({})", query()),
            11..15 => {
                let quantifier = self.dice.pick(&["ANY", "ALL"]);
                format!("{value} {} {quantifier} ({})", self.comparison(), query())
            }
            15 => format!("{} IS {not}NULL", self.scalar_subquery(scope, kind)),
            16 => {
                let (number, operator) = (self.dice.below(3), self.comparison());
                format!(
                    "{} {operator} {number}",
                    self.scalar_subquery(scope, Kind::Integer)
                )
            }
            _ => format!(
                "{value} {} {}",
                self.comparison(),
                self.scalar_subquery(scope, kind)
            ),
        }
    }

    /// Often the test is put where NULL and false have different effects.
    pub(super) fn subquery_condition(&self, scope: &Scope) -> String {
        let test = self.subquery_test(scope);
        match self.dice.below(20) {
            0..2 if self.nests(scope, 40) => format!("({test} OR {})", self.subquery_test(scope)),
            0..3 => format!("({} OR {test})", self.test(scope)),
            3 => format!("NOT ({test})"),
            4 => format!("NOT ({test} AND {})", self.test(scope)),
            5 => format!("({test}) IS {}NULL", self.maybe_not()),
            6 => format!("({test}) IS NOT {}", self.dice.pick(&["TRUE", "FALSE"])),
            7 => {
                let (one, other) = (self.test(scope), self.test(scope));
                format!("CASE WHEN {one} THEN {test} ELSE {other} END")
            }
            _ => test,
        }
    }

    pub(super) fn subquery_value(&self, scope: &Scope, kind: Kind) -> String {
        let value = || self.value(scope, kind).sql;
        match (kind, self.dice.below(10)) {
            (Kind::Boolean, 0..8) => format!("({})", self.subquery_test(scope)),
            (_, 0..3) => {
                let (test, other) = (self.subquery_test(scope), kind.literal(&self.dice));
                format!(
                    "CASE ({test}) WHEN true THEN {} WHEN false THEN {other} END",
                    value()
                )
            }
            (_, 3) => {
                let (test, subquery) = (self.test(scope), self.scalar_subquery(scope, kind));
                format!("CASE WHEN {test} THEN {subquery} ELSE {} END", value())
            }
            (_, 4) => format!(
                "coalesce({}, {})",
                self.scalar_subquery(scope, kind),
                value()
            ),
            _ => self.scalar_subquery(scope, kind),
        }
    }
}
