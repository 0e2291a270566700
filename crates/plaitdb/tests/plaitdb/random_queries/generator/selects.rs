//! Whole queries. Each takes the kinds of the columns it must have, or none to choose its own.

use super::scope::{Column, Relation, Scope, listed};
use super::values::Kind;
use super::{Generator, Size};

/// A query's `FROM` and `WHERE`.
pub struct Source {
    pub sql: String,
    pub rows: usize,
    pub scope: Scope,
}

impl Generator {
    pub(super) fn select(&self, outer: &Scope, size: Size, kinds: &[Kind]) -> Relation {
        match self.dice.below(20) {
            0..11 => self.plain_select(outer, size, kinds),
            11..16 => self.grouped_select(outer, size, kinds),
            16..18 => self.windowed_select(outer, size, kinds),
            _ => self.set_operation(outer, size, kinds),
        }
    }

    pub(super) fn source(&self, outer: &Scope, size: Size) -> Source {
        let (from, mut conditions) = self.table_list(outer, size);
        let mut rows = from.rows;
        for percent in [88, 10 * outer.levels.len()] {
            if self.dice.chance(percent)
                && let Some((condition, matches)) = self.correlation(outer, &from.columns)
            {
                conditions.push(condition);
                rows = rows.min(matches);
            }
        }
        let scope = outer.enter(&from.columns, rows);
        for percent in [30, 5] {
            if self.dice.chance(percent) {
                conditions.push(self.condition(&scope));
            }
        }
        // Subqueries tend to nest, so that references reach several levels up.
        for percent in [35 + 25 * outer.levels.len(), 10] {
            if self.nests(&scope, percent) {
                conditions.push(self.subquery_condition(&scope));
            }
        }
        self.dice.shuffle(&mut conditions);
        let sql = match conditions.is_empty() {
            true => format!("FROM {}", from.sql),
            false => format!("FROM {} WHERE {}", from.sql, conditions.join(" AND ")),
        };
        Source { sql, rows, scope }
    }

    /// Gives each output a name of its own. `rest` is what follows the select list.
    pub(super) fn project(
        &self,
        verb: &str,
        outputs: &[Column],
        rest: &str,
        rows: usize,
    ) -> Relation {
        let (mut items, mut columns) = (Vec::new(), Vec::new());
        for output in outputs {
            let name = self.new_name("c");
            items.push(format!("{} AS {name}", output.sql));
            columns.push(Column {
                repeats: output.repeats,
                ..Column::computed(name, output.kind)
            });
        }
        let sql = format!("{verb} {} {rest}", items.join(", "));
        Relation { sql, columns, rows }
    }

    fn kinds_or_any(&self, kinds: &[Kind], scope: &Scope) -> Vec<Kind> {
        match kinds {
            [] => (0..self.dice.within(1..=4))
                .map(|_| self.column(scope.local()).kind)
                .collect(),
            _ => kinds.to_vec(),
        }
    }

    /// A value that may hold a subquery.
    pub(super) fn output(&self, scope: &Scope, kind: Kind) -> Column {
        match self.nests(scope, 20) {
            true => Column::computed(self.subquery_value(scope, kind), kind),
            false => self.value(scope, kind),
        }
    }

    pub(super) fn unordered_select(&self, verb: &str, source: &Source, kinds: &[Kind]) -> Relation {
        let outputs: Vec<Column> = self
            .kinds_or_any(kinds, &source.scope)
            .into_iter()
            .map(|kind| self.output(&source.scope, kind))
            .collect();
        self.project(verb, &outputs, &source.sql, source.rows)
    }

    pub(super) fn plain_select(&self, outer: &Scope, size: Size, kinds: &[Kind]) -> Relation {
        let (source, is_distinct) = (self.source(outer, size), self.dice.chance(15));
        let verb = if is_distinct {
            "SELECT DISTINCT"
        } else {
            "SELECT"
        };
        let query = self.unordered_select(verb, &source, kinds);
        if !self
            .dice
            .chance(if outer.levels.is_empty() { 15 } else { 25 })
        {
            return query;
        }
        let sortable = (!is_distinct).then_some(&source.scope);
        self.limited(
            query,
            sortable,
            self.dice.pick(&[0, 1, 1, 2, 2, 3, 3, 5, 5, 20]),
        )
    }

    pub(super) fn direction(&self) -> &'static str {
        self.dice
            .pick(&["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }

    /// Sorts by every output, so that rows which tie are alike, and maybe first by a value that
    /// `sortable` offers.
    pub(super) fn limited(
        &self,
        mut query: Relation,
        sortable: Option<&Scope>,
        limit: usize,
    ) -> Relation {
        let mut keys: Vec<String> = query.columns.iter().map(|it| it.sql.clone()).collect();
        self.dice.shuffle(&mut keys);
        if let Some(scope) = sortable {
            let kind = self.column(scope.local()).kind;
            if self.nests(scope, 80) {
                keys.insert(0, self.subquery_value(scope, kind));
            } else if self.dice.chance(40) {
                keys.insert(0, self.value(scope, kind).sql);
            }
        }
        let keys: Vec<String> = keys.into_iter().map(|key| key + self.direction()).collect();
        let offset = self.dice.pick(&["", "", "", " OFFSET 1", " OFFSET 2"]);
        query.sql += &format!(" ORDER BY {} LIMIT {limit}{offset}", keys.join(", "));
        query.rows = query.rows.min(limit);
        query
    }

    fn windowed_select(&self, outer: &Scope, size: Size, kinds: &[Kind]) -> Relation {
        let source = self.source(outer, size);
        let scope = &source.scope;
        let mut wanted = self.kinds_or_any(kinds, scope);
        let window_kind = match kinds {
            [] => Kind::Integer,
            _ => wanted.pop().unwrap(),
        };
        let mut outputs: Vec<Column> = wanted.iter().map(|&it| self.value(scope, it)).collect();

        let any_value = || self.value(scope, self.column(scope.local()).kind).sql;
        let mut window = Vec::new();
        if self.dice.chance(65) {
            window.push(format!("PARTITION BY {}", any_value()));
        }
        let order = format!("ORDER BY {}{}", any_value(), self.direction());
        let function = match (window_kind, self.dice.below(5)) {
            // Rows that tie look alike, so it does not matter which gets which number.
            (Kind::Integer, 0) if !outputs.is_empty() => {
                window.push(format!("ORDER BY {}", listed(&outputs)));
                "row_number()".to_owned()
            }
            (Kind::Integer, 0..2) => {
                window.push(order);
                self.dice.pick(&["rank()", "dense_rank()"]).to_owned()
            }
            _ => {
                window.extend(self.dice.chance(50).then_some(order));
                let argument = self.value(scope, window_kind).sql;
                format!("{}({argument})", self.aggregate_keeping(window_kind))
            }
        };
        let sql = format!("{function} OVER ({})", window.join(" "));
        outputs.push(Column::computed(sql, window_kind));
        self.project("SELECT", &outputs, &source.sql, source.rows)
    }

    pub(super) fn set_operation(&self, outer: &Scope, size: Size, kinds: &[Kind]) -> Relation {
        let operand = |kinds: &[Kind]| {
            let source = self.source(outer, size);
            match self.dice.chance(15) {
                true => self.unordered_groups(outer, &source, kinds),
                false => self.unordered_select("SELECT", &source, kinds),
            }
        };
        let mut query = operand(kinds);
        let kinds: Vec<Kind> = query.columns.iter().map(|column| column.kind).collect();
        for _ in 0..self.dice.pick(&[1, 1, 1, 1, 2]) {
            let operator = self.dice.pick(&["UNION", "UNION", "INTERSECT", "EXCEPT"]);
            let (all, other) = (self.dice.pick(&["", " ALL"]), operand(&kinds));
            query.sql += &format!(" {operator}{all} {}", other.sql);
            query.rows += if operator == "UNION" { other.rows } else { 0 };
        }
        for column in &mut query.columns {
            column.repeats = usize::MAX;
        }
        match self.dice.chance(12) {
            true => self.limited(query, None, self.dice.within(1..=6)),
            false => query,
        }
    }
}
