//! `FROM` clauses.

use super::scope::{Column, Relation, Role, Scope};
use super::{Generator, Size};

/// A join's condition, and the most rows of each side that match one row of the other.
struct Link {
    sql: String,
    left_matches: usize,
    right_matches: usize,
}

impl Link {
    fn of_any_rows(sql: String, left: &Relation, right: &Relation) -> Self {
        Self {
            sql,
            left_matches: left.rows,
            right_matches: right.rows,
        }
    }

    fn rows(&self, left: &Relation, right: &Relation) -> usize {
        (left.rows * self.right_matches).min(right.rows * self.left_matches)
    }

    fn join(&self, sql: String, operator: &str, left: &Relation, right: &Relation) -> Relation {
        let (mut columns, mut rows) = (Vec::new(), self.rows(left, right));
        for (side, matches, keeping) in [
            (left, self.right_matches, "LEFT JOIN"),
            (right, self.left_matches, "RIGHT JOIN"),
        ] {
            columns.extend(side.columns.iter().map(|column| Column {
                repeats: column.repeats.min(side.rows) * matches.max(1),
                ..column.clone()
            }));
            if operator == keeping || operator == "FULL JOIN" {
                rows += side.rows;
            }
        }
        Relation { sql, columns, rows }
    }
}

impl Generator {
    /// Also returns the conditions that its commas leave to `WHERE`.
    pub(super) fn table_list(&self, outer: &Scope, size: Size) -> (Relation, Vec<String>) {
        if !self.dice.chance(25) {
            return (self.join_tree(outer, size), Vec::new());
        }
        let (mut list, mut conditions) = (self.table(outer, size.rows), Vec::new());
        let mut missing = size.tables - 1;
        while missing > 0 {
            let tables = self.dice.pick(&[1, 1, 1, 2]).min(missing);
            missing -= tables;
            let item = self.join_tree(outer, Size { tables, ..size });
            if let Some(link) = self.link(&list, &item, size, false) {
                list = link.join(format!("{}, {}", list.sql, item.sql), ",", &list, &item);
                conditions.push(link.sql);
            }
        }
        (list, conditions)
    }

    pub(super) fn stored_table(&self, most_rows: usize) -> Relation {
        // An empty table would empty most queries.
        let fewest_rows = if self.dice.chance(8) { 0 } else { 2 };
        let sizes = fewest_rows..=most_rows;
        let fitting = self.tables.iter().filter(|it| sizes.contains(&it.rows));
        self.aliased(self.dice.choose(fitting).unwrap().clone())
    }

    fn table(&self, outer: &Scope, most_rows: usize) -> Relation {
        let common_tables = outer.common_tables.iter();
        let common = self
            .dice
            .choose(common_tables.filter(|it| it.rows <= most_rows));
        match common {
            Some(table) if self.dice.chance(60) => self.aliased(table.clone()),
            _ if self.nests(outer, 10) => self.derived_table(outer, most_rows),
            _ => self.stored_table(most_rows),
        }
    }

    fn derived_table(&self, outer: &Scope, most_rows: usize) -> Relation {
        let size = self.nested_size(outer);
        let rows = size.rows.min(most_rows);
        let size = Size { rows, ..size };
        let query = match self.dice.chance(30) {
            true => self.grouped_select(outer, size, &[]),
            false => self.select(outer, size, &[]),
        };
        self.aliased(Relation {
            sql: format!("({})", query.sql),
            ..query
        })
    }

    fn aliased(&self, mut table: Relation) -> Relation {
        let alias = self.new_name("r");
        table.sql = format!("{} {alias}", table.sql);
        for column in &mut table.columns {
            column.sql = format!("{alias}.{}", column.sql);
            column.owner.clone_from(&alias);
        }
        table
    }

    /// It has fewer tables than `size` asks for if more would make it too large.
    fn join_tree(&self, outer: &Scope, size: Size) -> Relation {
        let (mut tree, mut missing) = (self.table(outer, size.rows), size.tables - 1);
        while missing > 0 {
            let tables = self.dice.pick(&[1, 1, 1, 1, 1, 2, 3]).min(missing);
            missing -= tables;
            let beside = outer.enter(&tree.columns, tree.rows);
            let joined = match self.nests(&beside, 15) {
                true => self.lateral_join(&beside, &tree, size),
                false => {
                    let right = self.join_tree(outer, Size { tables, ..size });
                    self.join(outer, &tree, &right, size)
                }
            };
            tree = joined.unwrap_or(tree);
        }
        tree
    }

    fn lateral_join(&self, beside: &Scope, left: &Relation, size: Size) -> Option<Relation> {
        let right = self.derived_table(beside, usize::MAX);
        let (operator, condition) = match self.dice.below(6) {
            0..2 => ("CROSS JOIN", String::new()),
            2..4 => ("LEFT JOIN", " ON true".to_owned()),
            _ => {
                let test = self.test(&beside.enter(&right.columns, right.rows));
                let operator = self.dice.pick(&["JOIN", "LEFT JOIN"]);
                (operator, format!(" ON {test}"))
            }
        };
        let sql = format!("{} {operator} LATERAL {}{condition}", left.sql, right.sql);
        let joined =
            Link::of_any_rows(String::new(), left, &right).join(sql, operator, left, &right);
        (joined.rows <= size.rows * 4).then_some(joined)
    }

    fn join(
        &self,
        outer: &Scope,
        left: &Relation,
        right: &Relation,
        size: Size,
    ) -> Option<Relation> {
        let (first, last) = (&right.columns[0], right.columns.last().unwrap());
        let operand = match first.owner == last.owner {
            true => right.sql.clone(),
            false => format!("({})", right.sql),
        };
        let pairs = left.rows * right.rows;
        let operator = match self.dice.below(20) {
            0 if pairs <= size.rows => {
                let sql = format!("{} CROSS JOIN {operand}", left.sql);
                let link = Link::of_any_rows(String::new(), left, right);
                return Some(link.join(sql, "CROSS JOIN", left, right));
            }
            0..11 => "JOIN",
            11..16 => "LEFT JOIN",
            16..18 => "RIGHT JOIN",
            _ => "FULL JOIN",
        };
        // PostgreSQL runs a full join only by hashing or merging.
        let mut link = self.link(left, right, size, operator == "FULL JOIN")?;
        let scope = outer.enter(&[&left.columns[..], &right.columns[..]].concat(), pairs);
        if matches!(operator, "JOIN" | "LEFT JOIN") && self.nests(&scope, 20) {
            link.sql += &format!(" AND {}", self.subquery_condition(&scope));
        } else if self.dice.chance(15) {
            link.sql += &format!(" AND {}", self.condition(&scope));
        }
        let sql = format!("{} {operator} {operand} ON {}", left.sql, link.sql);
        Some(link.join(sql, operator, left, right))
    }

    fn link(
        &self,
        left: &Relation,
        right: &Relation,
        size: Size,
        needs_equality: bool,
    ) -> Option<Link> {
        let mut link = (0..30).find_map(|_| {
            let link = match self.dice.below(20) {
                0..3 if !needs_equality => self.loose_link(left, right),
                3..6 => self.link_by_primary_key(left, right),
                _ => self.equality_link(left, right),
            };
            link.filter(|link| link.rows(left, right) <= size.rows)
        })?;
        // A second key, or with another of the tables on the left a cycle.
        if self.dice.chance(14)
            && let Some((one, other)) = self.pair(&left.columns, &right.columns)
        {
            let operator = self.dice.pick(&["=", self.inequality()]);
            link.sql += &format!(" AND {} {operator} {}", one.sql, other.sql);
        }
        Some(link)
    }

    fn equality_link(&self, left: &Relation, right: &Relation) -> Option<Link> {
        let (one, other) = self.pair(&left.columns, &right.columns)?;
        let [one, other] = [one, other].map(|column| match self.dice.chance(8) {
            true => self.function_of(column),
            false => column.clone(),
        });
        Some(Link {
            sql: match self.dice.chance(50) {
                true => format!("{} = {}", one.sql, other.sql),
                false => format!("{} = {}", other.sql, one.sql),
            },
            left_matches: one.repeats.min(left.rows),
            right_matches: other.repeats.min(right.rows),
        })
    }

    fn link_by_primary_key(&self, left: &Relation, right: &Relation) -> Option<Link> {
        let owner = &self.column(&right.columns).owner;
        let is_key = |column: &&Column| column.role == Role::PrimaryKey && column.owner == *owner;
        let (mut link, mut equalities) =
            (Link::of_any_rows(String::new(), left, right), Vec::new());
        for key in right.columns.iter().filter(is_key) {
            let partner = self.partner(&left.columns, key.kind)?;
            equalities.push(format!("{} = {}", partner.sql, key.sql));
            link.left_matches = link.left_matches.min(partner.repeats);
            link.right_matches = link.right_matches.min(key.repeats);
        }
        link.sql = equalities.join(" AND ");
        (!equalities.is_empty()).then_some(link)
    }

    /// A condition that is more than an equality, and might match any rows.
    fn loose_link(&self, left: &Relation, right: &Relation) -> Option<Link> {
        let (one, other) = self.pair(&left.columns, &right.columns)?;
        let (one, other) = (&one.sql, &other.sql);
        let sql = match self.dice.below(8) {
            0..3 => format!("({one} IS NOT DISTINCT FROM {other})"),
            3..5 => format!("{one} {} {other}", self.inequality()),
            5 => format!("({one} = {other} OR {other} IS NULL)"),
            _ => format!(
                "({one} = {other} OR {})",
                self.equality_link(left, right)?.sql
            ),
        };
        Some(Link::of_any_rows(sql, left, right))
    }
}
