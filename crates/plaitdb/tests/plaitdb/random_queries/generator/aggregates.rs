//! Aggregates, `GROUP BY` and `HAVING`.

use super::scope::{Column, Relation, Role, Scope, listed};
use super::selects::Source;
use super::values::Kind;
use super::{Generator, Size};

impl Generator {
    /// The name of an aggregate whose result is of its argument's kind.
    pub(super) fn aggregate_keeping(&self, kind: Kind) -> &'static str {
        self.dice.pick::<&str>(match kind {
            Kind::Boolean => &["bool_and", "bool_or"],
            Kind::Date | Kind::Text => &["min", "max"],
            _ => &["sum", "sum", "min", "max"],
        })
    }

    fn argument(&self, scope: &Scope, kind: Kind) -> String {
        let value = self.value(scope, kind).sql;
        if !self.nests(scope, 12) {
            return value;
        }
        match self.dice.below(3) {
            0 => format!(
                "CASE WHEN {} THEN {value} END",
                self.subquery_condition(scope)
            ),
            // With no query around this one, the aggregate cannot belong to another.
            1 if scope.enclosing().is_empty() => self.scalar_subquery(scope, kind),
            _ => format!("coalesce({}, {value})", self.scalar_subquery(scope, kind)),
        }
    }

    pub(super) fn aggregate(&self, scope: &Scope, kind: Kind) -> Column {
        let filter = match self.dice.chance(12) {
            true => format!(" FILTER (WHERE {})", self.condition(scope)),
            false => String::new(),
        };
        let anything = || self.argument(scope, self.column(scope.local()).kind);
        let sql = match (kind, self.dice.below(20)) {
            (Kind::Integer, 0..6) => format!("count(*){filter}"),
            (Kind::Integer, 6..9) => format!("count({}){filter}", anything()),
            (Kind::Integer, 9..11) => format!("count(DISTINCT {}){filter}", anything()),
            (Kind::Integer | Kind::Decimal, 11) => {
                format!("sum(DISTINCT {}){filter}", self.argument(scope, kind))
            }
            (Kind::Decimal, 0..8) => {
                let argument = self.argument(scope, self.dice.pick(&[Kind::Integer, kind]));
                format!("round(avg({argument}){filter}, 2)")
            }
            _ => {
                let name = self.aggregate_keeping(kind);
                format!("{name}({}){filter}", self.argument(scope, kind))
            }
        };
        match self.dice.chance(8) {
            true => Column::computed(
                format!("coalesce({sql}, {})", kind.literal(&self.dice)),
                kind,
            ),
            false => Column::computed(sql, kind),
        }
    }

    fn any_aggregate(&self, scope: &Scope) -> Column {
        let kinds = [
            Kind::Integer,
            Kind::Decimal,
            self.column(scope.local()).kind,
        ];
        self.aggregate(scope, kinds[self.dice.pick(&[0, 0, 1, 2, 2])])
    }

    /// A table's primary key or one of its unique columns, and then others of its columns. Only
    /// the primary key determines those, since NULLs make one group.
    fn key_and_dependents(&self, columns: &[Column]) -> Option<Vec<Column>> {
        let keys = columns.iter().filter(|column| column.role != Role::Plain);
        let key = self.dice.choose(keys)?;
        let (mut group, others): (Vec<Column>, Vec<Column>) = columns
            .iter()
            .filter(|column| column.owner == key.owner)
            .cloned()
            .partition(|column| match key.role {
                Role::PrimaryKey => column.role == Role::PrimaryKey,
                _ => column.sql == key.sql,
            });
        // Half of a composite key determines nothing.
        if group.len() > 1 && self.dice.chance(25) {
            group.remove(self.dice.below(group.len()));
        }
        group.extend((0..self.dice.within(1..=2)).map(|_| self.column(&others).clone()));
        Some(group)
    }

    fn group_keys(&self, scope: &Scope, kinds: &[Kind]) -> Vec<Column> {
        let any_value = || self.value(scope, self.column(scope.local()).kind);
        let mut keys = match self.dice.below(20) {
            0..3 => return Vec::new(),
            3..8 => self.key_and_dependents(scope.local()).unwrap_or_default(),
            8..15 if !kinds.is_empty() => vec![self.value(scope, kinds[0])],
            _ => vec![any_value()],
        };
        if self.dice.chance(25) {
            keys.push(any_value());
        }
        keys.sort_by(|one, other| one.sql.cmp(&other.sql));
        keys.dedup_by(|one, other| one.sql == other.sql);
        self.dice.shuffle(&mut keys);
        if let [only] = &mut keys[..] {
            only.repeats = 1;
        }
        keys
    }

    /// `groups` has the columns that a subquery may refer to once the rows are grouped.
    pub(super) fn having(&self, rows: &Scope, groups: &Scope) -> String {
        let has_keys = groups.levels.len() == rows.levels.len();
        let compared = |with: &dyn Fn(&Column) -> String| {
            let aggregate = self.any_aggregate(rows);
            format!(
                "{} {} {}",
                aggregate.sql,
                self.inequality(),
                with(&aggregate)
            )
        };
        let condition = if has_keys && self.nests(groups, 30) {
            self.subquery_condition(groups)
        } else if self.nests(groups, 30) {
            compared(&|total| self.scalar_subquery(groups, total.kind))
        } else {
            match self.dice.below(20) {
                0 if has_keys => self.condition(groups),
                1..3 => format!("count(*) {} {}", self.comparison(), self.dice.below(3)),
                3..5 => compared(&|total| self.operand(groups, total.kind, &total.sql)),
                _ => return String::new(),
            }
        };
        format!(" HAVING {condition}")
    }

    pub(super) fn unordered_groups(
        &self,
        outer: &Scope,
        source: &Source,
        kinds: &[Kind],
    ) -> Relation {
        let (scope, keys) = (&source.scope, self.group_keys(&source.scope, kinds));
        let rows = if keys.is_empty() { 1 } else { source.rows };
        // PostgreSQL does not recognize a grouped expression inside a subquery.
        let plain_keys: Vec<Column> = keys
            .iter()
            .filter(|key| !key.owner.is_empty())
            .cloned()
            .collect();
        let groups = match plain_keys.is_empty() {
            true => Scope {
                evaluations: outer.evaluations * rows.max(1),
                ..outer.clone()
            },
            false => outer.enter(&plain_keys, rows),
        };

        let mut outputs = Vec::new();
        for &kind in kinds {
            outputs.push(match self.column_of(&keys, kind) {
                Some(key) if self.dice.chance(60) => key.clone(),
                _ => self.aggregate(scope, kind),
            });
        }
        if kinds.is_empty() {
            outputs.extend(keys.iter().filter(|_| self.dice.chance(90)).cloned());
            outputs.extend((0..self.dice.within(1..=3)).map(|_| self.any_aggregate(scope)));
            if self.nests(&groups, 20) {
                let sql = self.scalar_subquery(&groups, Kind::Integer);
                outputs.push(Column::computed(sql, Kind::Integer));
            }
        }
        let group_by = match keys.is_empty() {
            true => String::new(),
            false => format!(" GROUP BY {}", listed(&keys)),
        };
        let rest = format!("{}{group_by}{}", source.sql, self.having(scope, &groups));
        self.project("SELECT", &outputs, &rest, rows)
    }

    pub(super) fn grouped_select(&self, outer: &Scope, size: Size, kinds: &[Kind]) -> Relation {
        let query = self.unordered_groups(outer, &self.source(outer, size), kinds);
        match self.dice.chance(12) {
            true => self.limited(query, None, self.dice.within(1..=6)),
            false => query,
        }
    }
}
