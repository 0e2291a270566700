//! Seeded random tables, and queries over them.
//!
//! A query has one right answer as a multiset, and no part of it can fail, so any plan must agree
//! with any other. Its joins and subqueries are chosen by their worst case, to keep it small.

mod aggregates;
mod dice;
mod expressions;
mod joins;
mod scope;
mod selects;
mod subqueries;
mod tables;
mod values;

use std::cell::Cell;

use self::dice::Dice;
use self::scope::{Relation, Scope};

const MOST_ROWS: usize = 2000;
/// No subquery is put where it would be evaluated more often.
const MOST_EVALUATIONS: usize = 2000;
const MOST_LEVELS: usize = 4;

/// The limits of a `FROM` clause.
#[derive(Clone, Copy)]
struct Size {
    tables: usize,
    rows: usize,
}

pub struct Generator {
    dice: Dice,
    tables: Vec<Relation>,
    names_taken: Cell<usize>,
    nested_queries_left: Cell<usize>,
}

impl Generator {
    /// Also returns the statements that make the tables.
    pub fn new(seed: u64) -> (Self, Vec<String>) {
        let dice = Dice::new(seed);
        let (tables, script) = tables::schema(&dice);
        let generator = Self {
            dice,
            tables,
            names_taken: Cell::new(0),
            nested_queries_left: Cell::new(0),
        };
        (generator, script)
    }

    pub fn query(&self) -> String {
        self.names_taken.set(0);
        self.nested_queries_left.set(self.dice.pick(&[0, 0, 1, 2]));
        let scope = Scope::outermost(Vec::new());
        let size = |tables| Size {
            tables: self.dice.within(tables),
            rows: MOST_ROWS,
        };
        match self.dice.below(100) {
            0..20 => self.plain_select(&scope, size(2..=7), &[]).sql,
            20..38 => self.grouped_select(&scope, size(2..=5), &[]).sql,
            38..43 => self.select(&scope, size(2..=4), &[]).sql,
            43..49 => self.set_operation(&scope, size(1..=2), &[]).sql,
            49..56 => self.query_with_common_table(size(1..=3)),
            _ => self.query_with_subqueries(&scope),
        }
    }

    fn query_with_common_table(&self, size: Size) -> String {
        let size = Size { rows: 300, ..size };
        let body = self.select(&Scope::outermost(Vec::new()), size, &[]);
        let scope = Scope::outermost(vec![Relation {
            sql: "common".to_owned(),
            ..body
        }]);
        loop {
            self.nested_queries_left.set(self.dice.below(3));
            let size = Size {
                tables: self.dice.within(1..=3),
                rows: MOST_ROWS,
            };
            let query = self.select(&scope, size, &[]).sql;
            if query.matches("common").count() >= 2 {
                return format!("WITH common AS ({}) {query}", body.sql);
            }
        }
    }

    fn query_with_subqueries(&self, scope: &Scope) -> String {
        let count = self.dice.pick(&[1, 1, 1, 2, 2, 3, 3, 4]);
        loop {
            self.nested_queries_left.set(count);
            let size = Size {
                tables: self.dice.pick(&[1, 1, 1, 2, 2, 3]),
                rows: self.dice.pick(&[50, 120, 400]),
            };
            let query = match self.dice.chance(40) {
                true => self.plain_select(scope, size, &[]).sql,
                false => self.select(scope, size, &[]).sql,
            };
            if self.nested_queries_left.get() == 0 {
                return query;
            }
        }
    }

    fn new_name(&self, prefix: &str) -> String {
        self.names_taken.set(self.names_taken.get() + 1);
        format!("{prefix}{}", self.names_taken.get())
    }

    /// Whether to put a nested query here. If so, it is counted.
    fn nests(&self, scope: &Scope, percent: usize) -> bool {
        let left = self.nested_queries_left.get();
        let nests = left > 0
            && scope.evaluations <= MOST_EVALUATIONS
            && scope.levels.len() < MOST_LEVELS
            && self.dice.chance(percent);
        self.nested_queries_left.set(left - usize::from(nests));
        nests
    }
}
